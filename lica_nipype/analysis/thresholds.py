"""Deciding which of a contrast's results are significant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.errors import InputError
from lica_nipype.labels import component_names
from lica_nipype.stats.significance import ALPHA

_COLUMNS = {"fwe": "p_fwe", "fdr": "p_fdr", "none": "p"}


@dataclass(frozen=True, eq=False)
class Thresholded:
    """A contrast's result, judged under one correction: "fwe", "fdr" or "none"."""

    result: ContrastResult
    correction: str

    @classmethod
    def of(cls, result: ContrastResult, correction: str | None = None) -> "Thresholded":
        """Check `correction`, or choose one if it is None.

        The default is "fwe", or "fdr" if there are too few resamples for a family-wise p-value to
        fall under 0.05.
        """
        resamples = result.summary["Testing"]["n_permutations"]
        if correction not in (None, *_COLUMNS):
            raise InputError(f"correction is {correction!r}: choose one of {', '.join(_COLUMNS)}.")
        if correction == "fwe" and not resamples:
            raise InputError(f"{result.name} was tested with no resamples. Use correction='fdr'.")
        return cls(result, correction or ("fwe" if 1 / (1 + resamples) < ALPHA else "fdr"))

    @property
    def column(self) -> str:
        return _COLUMNS[self.correction]

    @property
    def level(self) -> float:
        return 0.001 if self.correction == "none" else ALPHA

    @property
    def criterion(self) -> str:
        kind = {"fwe": "family-wise", "fdr": "FDR-adjusted", "none": "uncorrected"}
        return f"{kind[self.correction]} p < {self.level:g}"

    def _values(self, stat: str) -> FloatArray:
        values = self.result.values(stat)
        assert values is not None
        return values

    @property
    def z(self) -> FloatArray:
        return self._values("z")

    @cached_property
    def significant(self) -> BoolArray:
        """(q, voxels) whether each voxel of a network is significant."""
        counts = self.result.summary.get(f"Significant{self.correction.upper()}")
        if counts is not None and not any(counts):
            return np.zeros(self.z.shape, bool)
        is_artefact = np.isin(component_names(len(self.z)), self.result._artefacts)
        return (self._values(self.column) < self.level) & ~is_artefact[:, None]

    def passing(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the networks' significant rows of a contrast's table, the strongest first."""
        table = self.result._of_networks(table)
        return table[table[self.column].astype(float) < self.level].sort_values("p", kind="stable")
