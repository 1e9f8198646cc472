"""What is asked of an analysis once it is tested: a verdict on each finding, and who left."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.settings import Testing
from lica_nipype.stats import dropout
from lica_nipype.stats.contrasts import Contrast
from lica_nipype.stats.design import SESSION, SUBJECT
from lica_nipype.stats.group_model import GroupModel
from lica_nipype.stats.measures import Family
from lica_nipype.stats.verdicts import MOTION, VOLUMES, Checks
from lica_nipype.store.fits import FitRecord
from lica_nipype.store.names import Names
from lica_nipype.store.writing import with_text, write_table


def visit_quality(record: FitRecord, model: GroupModel) -> dict[str, FloatArray]:
    """Return each modelled visit's mean motion and its number of usable volumes."""
    volumes = Counter[tuple[str, str]]()
    for run in (run for run in record.runs if run["included"]):
        visit = run[SUBJECT], (run["session_id"] or "").removeprefix("ses-")
        volumes[visit] += run["n_volumes"] - run["n_dummy"] - run["n_censored"]
    visits = model.design.table[[SUBJECT, SESSION]].itertuples(index=False, name=None)
    return {
        MOTION: np.array([record.visits[row]["mean_fd"] for row in model.design.rows], float),
        VOLUMES: np.array([volumes[visit] for visit in visits], float),
    }


def with_verdicts(
    findings: pd.DataFrame,
    families: Mapping[tuple[str, str], Family],
    contrasts: Sequence[Contrast],
    record: FitRecord,
    model: GroupModel,
) -> pd.DataFrame:
    """Add `robust` and `caveat` to the findings. `families` are keyed by contrast and measure."""
    checks, by_name = (
        Checks(model.design, visit_quality(record, model)),
        {x.name: x for x in contrasts},
    )
    verdicts = {
        key: checks.judge(own.significant, by_name[key[0]]) for key, own in families.items()
    }
    rows = findings[["contrast", "measure", "name"]].itertuples(index=False)
    found = [verdicts[contrast, measure][name] for contrast, measure, name in rows]
    return findings.assign(
        robust=["true" if each.robust else "false" for each in found],
        caveat=[each.caveat for each in found],
    )


def write_dropout(
    names: Names, record: FitRecord, model: GroupModel, testing: Testing
) -> dict[str, Any]:
    """Write the comparison of those who left with those who stayed, and return its summary."""
    design = model.design
    measures = {
        f"{kind} {name}": column
        for kind, (own, values) in model.measures(testing).items()
        for name, column, is_tested in zip(
            own, values.T, model.are_tested(own, testing), strict=True
        )
        if is_tested
    }
    fits = {"fit to the networks": model.fit.scan_fits[design.rows].mean(axis=1)}
    kinds = {
        dropout.COVARIATE: dropout.covariate_columns(design),
        dropout.QUALITY: visit_quality(record, model) | fits,
        dropout.NETWORK: measures,
    }
    table = dropout.compare_at_baseline(design, kinds, testing.random_seed)
    has_left = dropout.attendance(design).has_left
    last = design.table.iloc[np.array([own[-1] for own in design.visit_order])[has_left]]
    summary = {
        "Summary": dropout.in_sentences(design, table),
        "LastSessions": dict(zip(last[SUBJECT], last[SESSION], strict=True)),
    }
    write_table(
        names.group("dropout"),
        with_text(table, "name"),
        "The first visits of the people who left, beside those of the people who stayed: each "
        "side's mean, and their difference in standard deviations. p comes from shuffling who "
        "left, and p_fwe is corrected over all rows. LastSessions says who left, and when.",
        **summary,
    )
    return summary
