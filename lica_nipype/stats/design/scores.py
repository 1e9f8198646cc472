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
        """Mark the scans that are in a pattern's groups and session."""
        found = np.ones(len(self._design.rows), bool)
        for name, value in pattern.items():
            factor = self._design.factors[name]
            if isinstance(factor, Categorical):
                found &= factor.codes == factor.levels.index(factor.spelt(value))
            elif factor.groups and (factor.values == float(value)).any():
                found &= factor.values == float(value)
        return found

    def _within(self) -> tuple[Factor, list[tuple[float, str]]] | None:
        """Return the variable in which people are compared with themselves, and its steps."""
        design, (_, first) = self._design, self._terms[0]
        people = design.subjects
        for name in sorted(first, key=lambda name: name != design.occasion.name):
            factor = design.factors[name]
            values = factor.codes if isinstance(factor, Categorical) else factor.values
            moved = people.sum(np.abs(people.split(values * 1.0)[1])) > _ROUNDING * np.ptp(values)
            same = (x for x in self._terms if name in x[1] and {**x[1], name: first[name]} == first)
            steps = [(weight, pattern[name]) for weight, pattern in same]
            is_a_difference = abs(sum(weight for weight, _ in steps)) < _ROUNDING
            if is_a_difference and 2 * moved.sum() > (people.n_visits > 1).sum():
                return factor, steps
        return None

    def _means(self, chosen: BoolArray) -> FloatArray:
        """Return the weights (scans,) of each person's mean over some scans; NaN without any."""
        people = self._design.subjects
        counts = people.sum(chosen * 1.0)[people.of_scan]
        return chosen / np.where(counts > 0, counts, np.nan)

    def _weights(self) -> tuple[FloatArray, bool]:
        """Return each scan's weight in its person's score, and whether the scores are slopes."""
        within, patterns = self._within(), [pattern for _, pattern in self._terms]
        if within:
            patterns = [{k: x for k, x in own.items() if k != within[0].name} for own in patterns]
        chosen = np.any(list(map(self._matches, patterns)), axis=0)
        if not within:
            return self._means(chosen), False
        (factor, steps), people = within, self._design.subjects
        size = sum(abs(weight) for weight, _ in steps) / 2
        if isinstance(factor, Categorical):
            parts = (w * self._means(chosen & self._matches({factor.name: x})) for w, x in steps)
            return np.sum(list(parts), axis=0) / size, False
        centres = people.sum(self._means(chosen) * factor.values)[people.of_scan]
        spans = (factor.values - centres) * chosen
        squares = people.sum(spans**2)[people.of_scan]
        squares[squares <= (_ROUNDING * np.ptp(factor.values)) ** 2] = np.nan
        return spans / squares * sum(w * float(x) for w, x in steps) / size, True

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
