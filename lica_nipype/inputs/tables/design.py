"""From a study's tables to its design."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, Problems
from lica_nipype.inputs.tables.covariates import load_covariates
from lica_nipype.inputs.tables.joining import StudyTables, TableSources
from lica_nipype.inputs.tables.losses import Lost, check_sessions_kept, check_shared_sessions
from lica_nipype.inputs.tables.visit_order import VisitOrder, order_visits
from lica_nipype.settings import Modelling
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.parsing.formula import BUILT_IN, parse_formula


@dataclass(frozen=True)
class StudyDesign:
    """The visits' covariates and order, and the design that they give."""

    table: pd.DataFrame
    """A row for each visit, also for those that `design` leaves out."""
    order: VisitOrder
    design: Design
    tables: StudyTables | None = None
    """The tables, if they were read for this design."""

    @classmethod
    def of(cls, table: pd.DataFrame, order: VisitOrder, modelling: Modelling) -> "StudyDesign":
        return cls(table, order, Design(table, parse_formula(modelling), order.labels or ("",)))

    def by_visit(self, values: FloatArray, columns: Sequence[str]) -> pd.DataFrame:
        """Return a table of `values`, which has a row for each visit, with the visits' names."""
        visits = with_session_ids(self.table[[SUBJECT, SESSION]])
        return pd.concat([visits, pd.DataFrame(values, columns=columns)], axis=1)


def with_session_ids(table: pd.DataFrame) -> pd.DataFrame:
    """Spell sessions as BIDS tables do, so that users can join all the tables that they get."""
    ids = [f"ses-{label}" if label else None for label in table[SESSION]]
    return table.assign(**{SESSION: ids}).rename(columns={SESSION: "session_id"})


@contextmanager
def as_files(tables: Sequence[Path | pd.DataFrame]) -> Iterator[list[str]]:
    """Yield the tables' paths. A data frame is saved for the while, to be checked as files are."""
    with TemporaryDirectory() as folder:
        paths = [f"{folder}/DataFrame-{n}.tsv" for n in range(len(tables))]
        for n, table in enumerate(tables):
            if isinstance(table, pd.DataFrame):
                table.to_csv(paths[n], sep="\t", index=any(table.index.names), na_rep="n/a")
            else:
                paths[n] = str(table)
        yield paths


def read_design(
    visits: Sequence[Mapping[str, Any]],
    tables: TableSources,
    modelling: Modelling,
    order: VisitOrder | None = None,
    lost: Lost | None = None,
) -> StudyDesign:
    """Read the covariates of visits, each of which has a `subject`, a `session` and `BUILT_IN`.

    `lost` are the visits that were meant to be analysed but cannot be, with the reasons.
    """
    formula = parse_formula(modelling)
    labels = [(visit["subject"], visit["session"]) for visit in visits]
    columns = [name for name in formula.columns if name not in (SUBJECT, SESSION, "session_id")]
    check_shared_sessions(labels, formula)
    joined, problems = StudyTables(labels, tables, columns), Problems()
    joined.look_in_phenotypes([name for name in columns if name not in BUILT_IN])
    joined.check_key_options()
    with problems.gather():
        order = order or order_visits(joined, formula.time)
    with problems.gather():
        table = load_covariates(
            joined,
            columns,
            order=order.labels if order else (),
            time=formula.time,
            categorical=formula.text_columns,
            optional=BUILT_IN,
        )
    problems.raise_any()
    for name in (name for name in BUILT_IN if name in columns and name not in table):
        table[name] = pd.Series([visit[name] for visit in visits], dtype=float)
        if table[name].isna().all():
            raise InputError(
                f"{name} comes from confounds files, and these runs have none. Take it out."
            )
    table.insert(0, SUBJECT, [f"sub-{subject}" for subject, _ in labels])
    table.insert(1, SESSION, [session or "" for _, session in labels])
    assert order is not None
    check_sessions_kept(joined, table[columns], order, lost or {}, formula.time)
    study = replace(StudyDesign.of(table, order, modelling), tables=joined)
    study.design.announce(table)
    return study
