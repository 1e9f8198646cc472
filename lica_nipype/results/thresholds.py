"""Deciding which of a contrast's results are significant, and describing it in words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.errors import InputError
from lica_nipype.results.contrasts import ContrastResult
from lica_nipype.stats.design import SESSION, Design
from lica_nipype.stats.expressions import parse_expression
from lica_nipype.stats.factors import Numeric
from lica_nipype.stats.significance import ALPHA

_COLUMNS = {"fwe": "p_fwe", "fdr": "p_fdr", "none": "p"}


def _difference(name: str, plus: str, minus: str, design: Design) -> str:
    if name == SESSION:
        return f"change from session {minus} to {plus}"
    if isinstance(design.factors.get(name), Numeric):
        if float(plus) - float(minus) == 1 and name not in design.formula.curves:
            if part := design.formula.parts.get(name):
                return f"slope per unit of {part.column}, {part.kind} people"
            return f"{'change' if name == design.formula.time else 'slope'} per unit of {name}"
        if name == design.formula.time:
            return f"change from {name} {minus} to {plus}"
        return f"{name} {plus} minus {minus}"
    return f"{plus} minus {minus}"


def in_words(result: ContrastResult, design: Design) -> str:
    """Describe a contrast in a phrase, such as "AD minus CN".

    This works for omnibus tests, differences and differences of differences. Any other contrast is
    described by its name.
    """
    if result.summary["Omnibus"]:
        return result.expression.partition(": [")[0]
    terms = [(weight, dict(bracket)) for weight, bracket in parse_expression(result.expression)]
    first = next((pattern for weight, pattern in terms if weight == 1), None)
    if first is None or any(pattern.keys() != first.keys() for _, pattern in terms):
        return result.name
    others = {name: {p[name] for _, p in terms} - {value} for name, value in first.items()}
    varied = [name for name in first if others[name]]
    is_crossed = (
        len(varied) in (1, 2)
        and len(terms) == 2 ** len(varied) == len({tuple(p[n] for n in varied) for _, p in terms})
        and all(len(others[name]) == 1 for name in varied)
        and all(w == (-1) ** sum(p[name] != first[name] for name in varied) for w, p in terms)
    )
    if not is_crossed:
        return result.name
    varied.sort(key=lambda name: name != design.occasion.name)
    parts = [_difference(name, first[name], min(others[name]), design) for name in varied]
    held = [f"{name} {value}" for name, value in first.items() if name not in varied]
    return ", ".join([(": " if varied[0] == design.occasion.name else " by ").join(parts), *held])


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
        """(q, voxels) whether each voxel is significant."""
        counts = self.result.summary.get(f"Significant{self.correction.upper()}")
        if counts is not None and not any(counts):
            return np.zeros(self.z.shape, bool)
        return self._values(self.column) < self.level

    def passing(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the significant rows of one of the contrast's tables, the strongest first."""
        return table[table[self.column].astype(float) < self.level].sort_values("p", kind="stable")
