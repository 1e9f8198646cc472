"""Each person's score on a contrast. The standardised effect d is the effect over their spread.

If a contrast compares a person with themselves, as a change does, the score is that person's own
difference or slope. Otherwise it is their mean over the visits that the contrast names.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.model.variances import column_basis
from lica_nipype.stats.design.factors import Categorical, Factor
from lica_nipype.stats.design.matrix import Design

Pattern = Mapping[str, str]
_ROUNDING = 1e-7


class Scores:
    """The scores on a contrast, which is given as each bracket's weight and covariate values."""

    def __init__(self, design: Design, terms: Sequence[tuple[float, Pattern]]) -> None:
        self._design, self._terms = design, terms

    def _matches(self, pattern: Pattern) -> BoolArray:
        """Mark the scans in a pattern's groups, at its session or nearest to its time."""
        found = np.ones(len(self._design.rows), bool)
        for name, value in pattern.items():
            factor = self._design.factors[name]
            if isinstance(factor, Categorical):
                found &= factor.codes == factor.levels.index(factor.spelt(value))
            elif factor.groups and (factor.values == float(value)).any():
                found &= factor.values == float(value)
            elif factor is self._design.occasion:
                gaps = np.abs(factor.values - float(value))
                nearest = [own[gaps[own].argmin()] for own in self._design.subjects.scans]
                found &= np.isin(np.arange(len(found)), nearest)
        return found

    def _within(self) -> Factor | None:
        """Return the variable in which the contrast compares people with themselves, if any."""
        design, (_, first) = self._design, self._terms[0]
        for name in sorted(first, key=lambda name: name != design.occasion.name):
            factor = design.factors[name]
            values = factor.codes * 1.0 if isinstance(factor, Categorical) else factor.values
            least = _ROUNDING if factor is design.occasion else 0.5
            is_within = design.subjects.split(values)[1].var() > least * values.var()
            if is_within and abs(sum(weight for weight, _ in self._steps(name))) < _ROUNDING:
                return factor
        return None

    def _steps(self, name: str) -> list[tuple[float, str]]:
        """Return the weights and values of the brackets that are the first but for one variable."""
        (size, first), terms = self._terms[0], (x for x in self._terms if name in x[1])
        return [(w / (size or 1), x[name]) for w, x in terms if {**x, name: first[name]} == first]

    def _size(self, within: Factor | None) -> float:
        """Return the total weight on one side, so that a contrast's multiples share its d."""
        name, (_, first) = within.name if within else "", self._terms[0]
        weights = np.array([w for w, x in self._terms if x.get(name) == first.get(name)])
        return max(weights[weights > 0].sum(), -weights[weights < 0].sum())

    def _means(self, chosen: BoolArray) -> FloatArray:
        """Return the weights (scans,) of each person's mean over some scans; NaN without any."""
        people = self._design.subjects
        counts = people.sum(chosen * 1.0)[people.of_scan]
        return chosen / np.where(counts > 0, counts, np.nan)

    def _weights(self) -> tuple[FloatArray, bool]:
        """Return each scan's weight in its person's score, and whether the scores are slopes."""
        within, patterns = self._within(), [pattern for _, pattern in self._terms]
        if within:
            patterns = [{k: x for k, x in own.items() if k != within.name} for own in patterns]
        chosen, size = np.any(list(map(self._matches, patterns)), axis=0), self._size(within)
        if not within:
            return self._means(chosen) * size, False
        factor, steps, people = within, self._steps(within.name), self._design.subjects
        if isinstance(factor, Categorical):
            parts = (w * self._means(chosen & self._matches({factor.name: x})) for w, x in steps)
            return np.sum(list(parts), axis=0) * size, False
        centres = people.sum(self._means(chosen) * factor.values)[people.of_scan]
        spans = (factor.values - centres) * chosen
        squares = people.sum(spans**2)[people.of_scan]
        squares[squares <= (_ROUNDING * np.ptp(factor.values)) ** 2] = np.nan
        return spans / squares * sum(w * float(x) for w, x in steps) * size, True

    @cached_property
    def _operators(self) -> tuple[Any, FloatArray]:
        """The matrix that takes scans to scores, and a basis of the design's effects on those."""
        people, (weights, are_slopes) = self._design.subjects, self._weights()
        norms = np.sqrt(people.sum(weights**2))
        if are_slopes and (norms > 0).any():  # Each is scaled to the typical person's follow-up.
            weights = weights / norms[people.of_scan] * np.nanmean(norms**-2) ** -0.5
        scoring = people.summing(weights[None])[np.flatnonzero(norms > 0)]
        effects = scoring @ self._design.matrix
        return scoring, column_basis(effects, float(np.linalg.norm(effects)))

    def deviations(self, values: FloatArray) -> FloatArray:
        """Return the scores' pooled standard deviation for each column of `values` (scans, n)."""
        scoring, basis = self._operators
        scores, freedom = scoring @ values.astype(float), len(basis) - basis.shape[1]
        residuals = scores - basis @ (basis.T @ scores)
        found = np.sqrt(np.square(residuals).sum(axis=0) / (freedom or np.nan))
        return np.where(found > _ROUNDING * np.abs(scores).max(axis=0, initial=0), found, np.nan)
