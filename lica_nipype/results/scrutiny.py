"""What is asked of an analysis once it is tested: a verdict on each finding, and who left."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.results.contrasts import ContrastResult
from lica_nipype.results.values import cluster_means
from lica_nipype.settings import Testing
from lica_nipype.stats.checks import dropout
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES, Checks
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.findings import findings_table
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.store.fits import FitRecord
from lica_nipype.store.names import Names
from lica_nipype.store.writing import with_text, write_table


def visit_quality(
    runs: Sequence[Mapping[str, Any]], visits: Sequence[Mapping[str, Any]], design: Design
) -> dict[str, FloatArray]:
    """Return each modelled visit's mean motion and its number of usable volumes.

    `runs` are the rows of the QC table, and `visits` those that were fitted.
    """
    volumes = Counter[tuple[str, str | None]]()
    for run in (run for run in runs if run["included"]):
        session = run["session_id"] and run["session_id"].removeprefix("ses-")
        visit = run[SUBJECT].removeprefix("sub-"), session
        volumes[visit] += run["n_volumes"] - run["n_dummy"] - run["n_censored"]
    modelled = [visits[row] for row in design.rows]
    return {
        MOTION: np.array([visit["mean_fd"] for visit in modelled], float),
        VOLUMES: np.array([volumes[x["subject"], x["session"]] for x in modelled], float),
    }


def families_of(model: GroupModel, result: ContrastResult) -> dict[tuple[str, str], Family]:
    """Return a new result's tests by contrast and measure, with the values that verdicts need."""
    clusters = replace(result._families["cluster"], significant=cluster_means(model, result))
    own = {**result._families, "cluster": clusters}
    return {(result.name, measure): family for measure, family in own.items()}


def judged_findings(
    families: Mapping[tuple[str, str], Family],
    contrasts: Sequence[Contrast],
    design: Design,
    quality: Mapping[str, FloatArray],
) -> pd.DataFrame:
    """Return the findings of all `families`, with the columns `robust` and `caveat`."""
    findings, checks = findings_table(families), Checks(design, quality)
    by_name = {contrast.name: contrast for contrast in contrasts}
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
            own,
            values.T,
            model.are_tested(own, testing) & ~model.hold_artefacts(own, testing),
            strict=True,
        )
        if is_tested
    }
    fits = {"fit to the networks": model.fit.scan_fits[design.rows].mean(axis=1)}
    kinds = {
        dropout.COVARIATE: dropout.covariate_columns(design),
        dropout.QUALITY: visit_quality(record.runs, record.visits, design) | fits,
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
