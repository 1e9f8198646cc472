"""The findings: a study's significant results, with p-values corrected over all its tests.

The correction is Westfall and Young's smallest p. Every family is resampled with the same signs.
In each resample, each family's largest statistic is turned into its own family-wise p, and the
smallest of these is kept. So a family of a million voxels counts no more than one of 25 regions.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.significance import ALPHA, family_wise_p

COLUMNS = ["contrast", "measure", "name", "effect", "ci_low", "ci_high", "p_fwe", "p_study"]
STORED_COLUMNS = [*COLUMNS, "robust", "caveat", "anatomy", "d"]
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


class StudyCorrection:
    """The correction over a study's `families`, each given by its contrast and measure."""

    def __init__(self, families: Mapping[tuple[str, str], Family]) -> None:
        resampled = ((key, x.of_networks()) for key, x in families.items() if x.maxima is not None)
        self.families = dict(resampled)
        """Those that were resampled, without their artefacts."""
        counted = (self.surprise(x, x.maxima) for x in self.families.values() if x.counts)
        self._largest = np.max(list(counted) or [np.zeros(1)], axis=0)

    @staticmethod
    def surprise(family: Family, statistics: Any) -> FloatArray:
        # The observed maximum shapes a family's curve just as a resampled one does, and all pass
        # through the same curve. A poor fit therefore costs power, and leaves the error rate alone.
        assert family.maxima is not None
        maxima = np.append(family.statistics.max(initial=0), family.maxima)
        return surprise(statistics, maxima, family.tail_power)

    def p_study(self, family: Family, statistics: FloatArray) -> FloatArray:
        """Return the p that such statistics would have in one family; NaN if it does not count."""
        p = family_wise_p(self.surprise(family, statistics), self._largest)
        return p if family.counts else p * np.nan


def findings_table(families: Mapping[tuple[str, str], Family]) -> pd.DataFrame:
    """List the results with `p_fwe` under 0.05, given each family by its contrast and measure."""
    study, columns, parts = StudyCorrection(families), [*COLUMNS, "d"], []
    for (contrast, measure), family in study.families.items():
        part = family.table.assign(
            contrast=contrast,
            measure=measure,
            name=family.names,
            p_study=np.maximum(study.p_study(family, family.statistics), family.table["p_fwe"]),
            order=-study.surprise(family, family.statistics),
        )
        parts.append(part.reindex(columns=[*columns, "order"]))
    if not parts:
        return pd.DataFrame(columns=columns)
    table = pd.concat([part for part in parts if len(part)] or parts)
    table = table[table["p_fwe"] < ALPHA].sort_values(["p_study", "order"], kind="stable")
    return table[columns].reset_index(drop=True)
