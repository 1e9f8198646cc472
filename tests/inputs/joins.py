"""Short ways to read a study's tables."""

from lica_nipype.inputs.tables import covariates, visit_order
from lica_nipype.inputs.tables.joining import StudyTables, TableSources


def write(path, *lines):
    """Write a table whose cells are separated by `|`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n".replace("|", "\t") for line in lines))
    return path


def tables_of(visits, columns=(), **where):
    return StudyTables(visits, TableSources(**where), columns)


def load_covariates(visits, columns, categorical=(), optional=(), order=(), **where):
    tables = tables_of(visits, columns, **where)
    tables.look_in_phenotypes(columns)
    tables.check_key_options()
    return covariates.load_covariates(
        tables, columns, order=order, categorical=categorical, optional=optional
    )


def order_visits(visits, time_column=None, **where):
    return visit_order.order_visits(tables_of(visits, **where), time_column)
