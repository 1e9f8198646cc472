"""An analysis's findings, each with a verdict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.analysis.values import cluster_means
from lica_nipype.arrays import FloatArray
from lica_nipype.inputs.ledger.accounts import visit_of
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES, Checks
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.findings import findings_table
from lica_nipype.stats.models.group import GroupModel


def visit_quality(
    runs: Sequence[Mapping[str, Any]], visits: Sequence[Mapping[str, Any]], design: Design
) -> dict[str, FloatArray]:
    """Return each modelled visit's mean motion and its number of usable volumes.

    `runs` are the rows of the QC table, and `visits` those that were fitted.
    """
    volumes = Counter[tuple[str, str | None]]()
    for run in (run for run in runs if run["included"]):
        volumes[visit_of(run)] += run["n_volumes"] - run["n_dummy"] - run["n_censored"]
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
    concerns: Sequence[Concern],
) -> pd.DataFrame:
    """Return the findings of all `families`, with the columns `robust` and `caveat`."""
    findings, checks = findings_table(families), Checks(design, quality)
    by_name = {contrast.name: contrast for contrast in contrasts}
    verdicts = {
        key: checks.judge(
            own.significant, by_name[key[0]], [x for x in concerns if x.could_explain(*key)]
        )
        for key, own in families.items()
    }
    rows = findings[["contrast", "measure", "name"]].itertuples(index=False)
    found = [verdicts[contrast, measure][name] for contrast, measure, name in rows]
    return findings.assign(
        robust=["true" if each.robust else "false" for each in found],
        caveat=[each.caveat for each in found],
    )
