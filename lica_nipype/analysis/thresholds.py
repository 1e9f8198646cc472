"""Deciding which of a contrast's results are significant."""

from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.errors import InputError
from lica_nipype.labels import component_names
from lica_nipype.stats.significance import ALPHA, are_enough

_CORRECTIONS = {
    "fwe": ("p_fwe", "family-wise", ALPHA),
    "fdr": ("p_fdr", "FDR-adjusted", ALPHA),
    "none": ("p", "uncorrected", 0.001),
}
"""Each correction's column of p-values, the word for them, and their level."""


class Thresholded:
    """A contrast's result, judged under one correction: "fwe", "fdr" or "none"."""

    def __init__(self, result: ContrastResult, correction: str | None = None) -> None:
        """Check `correction`, or choose one if it is None.

        The default is "fwe", or "fdr" if there are too few resamples for a family-wise p-value to
        fall under 0.05.
        """
        resamples = result.summary["Testing"]["n_permutations"]
        if correction not in (None, *_CORRECTIONS):
            raise InputError(
                f"correction is {correction!r}: choose one of {', '.join(_CORRECTIONS)}."
            )
        if correction == "fwe" and not resamples:
            raise InputError(f"{result.name} was tested with no resamples. Use correction='fdr'.")
        self.result = result
        self.correction = correction or ("fwe" if are_enough(resamples) else "fdr")
        self.column, kind, self._level = _CORRECTIONS[self.correction]
        self.criterion = f"{kind} p < {self._level:g}"

    @property
    def z(self) -> FloatArray:
        return self.result._values("z")

    @cached_property
    def significant(self) -> BoolArray:
        """(q, voxels) whether each voxel of a network is significant."""
        counts = self.result.summary.get(f"Significant{self.correction.upper()}")
        if counts is not None and not any(counts):
            return np.zeros(self.z.shape, bool)
        is_artefact = np.isin(component_names(len(self.z)), self.result._artefacts)
        return (self.result._values(self.column) < self._level) & ~is_artefact[:, None]

    def passing(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the networks' significant rows of a contrast's table, the strongest first."""
        table = self.result._of_networks(table)
        return table[table[self.column].astype(float) < self._level].sort_values("p", kind="stable")
