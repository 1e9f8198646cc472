"""The findings: a study's significant results, with p-values corrected over all its tests.

The correction is Westfall and Young's smallest p. Every family is resampled with the same signs.
In each resample, each family's largest statistic is turned into its own family-wise p, and the
smallest of these is kept. So a family of a million voxels counts no more than one of 25 regions.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.significance import ALPHA, family_wise_p

COLUMNS = ["contrast", "measure", "name", "effect", "ci_low", "ci_high", "p_fwe", "p_study"]
VERDICT_COLUMNS = ["robust", "caveat"]
_TAIL_SHARE = 0.1


def surprise(statistics: FloatArray, maxima: FloatArray, power: float) -> FloatArray:
    """Return minus the logarithm of the family-wise p of `statistics`, with a fitted tail.

    Counted by rank, every family has some resample at the smallest possible p, so the study's p
    could not fall under families / resamples. The top tenth of the maxima is therefore replaced by
    an exponential tail in `statistics ** power`.
    """
    n_tail = max(1, round(_TAIL_SHARE * len(maxima)))
    start, *tail = np.sort(np.append(maxima, 0))[-n_tail - 1 :] ** power
    mean_excess = max(np.mean(tail) - start, 1e-12)
    excess = statistics.astype(float) ** power - start
    fitted = np.log((1 + len(maxima)) / (1 + n_tail)) + excess / mean_excess
    return np.where(excess > 0, fitted, -np.log(family_wise_p(statistics, maxima)))


def findings_table(families: Mapping[tuple[str, str], Family]) -> pd.DataFrame:
    """List the results with `p_fwe` under 0.05, given each family by its contrast and measure."""
    # The observed maximum shapes a family's curve just as a resampled one does, and all pass
    # through the same curve. A poor fit therefore costs power, and leaves the error rate alone.
    resampled = [
        (key, family, np.append(family.statistics.max(initial=0), family.maxima))
        for key, family in zip(families, map(Family.of_networks, families.values()), strict=True)
        if family.maxima is not None
    ]
    if not resampled:
        return pd.DataFrame(columns=COLUMNS)
    counted = [surprise(own[1:], own, x.tail_power) for _, x, own in resampled if x.counts]
    parts = []
    for (contrast, measure), family, maxima in resampled:
        observed = surprise(family.statistics, maxima, family.tail_power)
        p_study = family_wise_p(observed, np.max(counted, axis=0)) if family.counts else np.nan
        p_study = np.maximum(p_study, family.table["p_fwe"])
        part = family.table.assign(
            contrast=contrast, measure=measure, name=family.names, p_study=p_study, order=-observed
        )
        parts.append(part[[*COLUMNS, "order"]])
    table = pd.concat([part for part in parts if len(part)] or parts)
    table = table[table["p_fwe"] < ALPHA].sort_values(["p_study", "order"], kind="stable")
    return table[COLUMNS].reset_index(drop=True)
