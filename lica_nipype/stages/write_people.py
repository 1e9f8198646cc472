"""Writing the tables of who was analysed, who left, and how alike their scans were."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.inputs.ledger.flow import in_short
from lica_nipype.settings import Testing
from lica_nipype.stats.checks import dropout
from lica_nipype.stats.checks.quality import Visits, balance_table, imbalances, scan_qualities
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.measures import of_networks
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.store.names import Names
from lica_nipype.store.writing import write_table


def write_participants(names: Names, design: Design, motion: FloatArray) -> None:
    """Write the table of who was analysed, with a row for each group at each session."""
    first = design.groups
    groups = (
        {level: first.codes == code for code, level in enumerate(first.levels)} if first else {}
    )
    columns, rows = dropout.covariate_columns(design) | {"mean_fd": motion}, []
    for group, is_member in [*groups.items(), ("everyone", np.ones(len(motion), bool))]:
        for session in design.sessions:
            own = is_member & (design.table[SESSION] == session).to_numpy()
            row: dict[str, Any] = {
                "group": group,
                "session_id": f"ses-{session}" if session else None,
            }
            row["n"] = int(own.sum())
            for name, values in columns.items():
                if name in design.table or name == "mean_fd":
                    series = pd.Series(values[own])
                    row |= {f"{name}_mean": series.mean(), f"{name}_sd": series.std()}
                elif not (first and name.startswith(f"{first.name} = ")):
                    row[f"n with {name}"] = int(values[own].sum())
            rows.append(row)
    write_table(
        names.group("participants"),
        pd.DataFrame(rows),
        "The people analysed in each group at each session, with their covariates and head motion.",
    )


def write_flow(names: Names, table: pd.DataFrame) -> list[str]:
    """Write the counts of people at each stage of the study, and return them in sentences."""
    write_table(
        names.group("flow"),
        table,
        "People by group and visit. Those enrolled were scanned, lost or not due, and those "
        "scanned were analysed or left out. The ledger says why each was left out.",
    )
    return in_short(table)


def write_balance(
    names: Names,
    model: GroupModel,
    contrasts: Sequence[Contrast],
    visits: Visits,
    quality: dict[str, FloatArray],
) -> list[dict[str, Any]]:
    """Write each contrast's effects on the scans' quality, and return those worth saying."""
    qualities = scan_qualities(model, visits, quality)
    table = balance_table(model.design, contrasts, qualities)
    write_table(
        names.group("balance"),
        table,
        "Each contrast, tested on the scans' quality: motion (mean framewise displacement in mm), "
        "volumes kept, noise (in the units of strength) and fit (the mean r with the population "
        "maps). d is the effect in standard deviations, and p is uncorrected.",
    )
    return list(imbalances(model.design, contrasts, qualities, table))


def write_dropout(
    names: Names,
    came: dropout.Attendance,
    quality: dict[str, FloatArray],
    model: GroupModel,
    testing: Testing,
) -> dict[str, Any]:
    """Write the comparison of those who left with those who stayed, and return its summary."""
    design = model.design
    tested = of_networks(model, testing).items()
    measures = {f"{kind.name} {name}": x for kind, own in tested for name, x in own.items()}
    fits = {"fit to the networks": model.fit.scan_fits[design.rows].mean(axis=1)}
    kinds = {
        dropout.COVARIATE: dropout.covariate_columns(design),
        dropout.QUALITY: quality | fits,
        dropout.NETWORK: measures,
    }
    table = dropout.compare_at_baseline(design, came.has_left, kinds, testing.random_seed)
    last = design.table.iloc[np.array([own[-1] for own in design.visit_order])[came.has_left]]
    summary = {
        "Summary": dropout.in_sentences(design, came, table),
        "LastSessions": dict(zip(last[SUBJECT], last[SESSION], strict=True)),
    }
    write_table(
        names.group("dropout"),
        table,
        "The first visits of the people who left, beside those of the people who stayed: each "
        "side's mean, and their difference in standard deviations. p comes from shuffling who "
        "left, and p_fwe is corrected over all rows. LastSessions says who left, and when.",
        **summary,
    )
    return summary
