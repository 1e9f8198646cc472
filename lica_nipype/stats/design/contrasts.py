"""Build contrasts, and check that the design can estimate them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, Problems
from lica_nipype.labels import as_names
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.design.scores import Scores
from lica_nipype.stats.parsing.expressions import (
    WeightedBrackets,
    parse_expression,
    split_name,
)
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import ALPHA

FEWEST_PEOPLE = 1 - np.log2(ALPHA)
"""The signs of n people have 2^(n - 1) patterns, and no resampled p is under 1 in that many."""
_MOST_OF_A_SLOPE, _FEW = 0.85, 3


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of a design's coefficients or, for an omnibus test, several such sums."""

    name: str
    expression: str
    weights: FloatArray
    """(k, p) over the coefficients of `Design.matrix`; k is 1 unless the test is an omnibus."""
    omnibus: bool = False
    is_slope: bool = False
    """Whether it compares values of a numeric covariate that is neither time nor two groups."""
    apart: tuple[FloatArray, ...] = ()
    """Sets of rows that together span `weights`. An omnibus test reports the strongest set."""
    n_people: float = np.inf
    """About how many people, or clusters, carry it."""
    scores: Scores | None = None
    """Each person's part in it, by whose spread effects are standardised. An omnibus has none."""

    def standardised(self, effects: FloatArray, values: FloatArray) -> FloatArray:
        """Return d, given the effects on each column of `values` (scans, measures)."""
        return effects / (self.scores.deviations(values) if self.scores else np.nan)

    @property
    def has_too_few(self) -> bool:
        """Whether no family-wise p could reach 0.05, so that none is given."""
        return self.n_people <= FEWEST_PEOPLE

    @property
    def is_level(self) -> bool:
        """Whether it is a predicted value, such as [group=AD], and not a difference between two."""
        return not np.allclose(self.weights[:, 0], 0)

    @property
    def parts(self) -> tuple[FloatArray, ...]:
        """The sets of rows that are tested separately."""
        return self.apart or (self.weights,)


def scan_shares(design: Design, contrast: Contrast) -> FloatArray:
    """Return each scan's weight in the contrast (rows, scans). A row's absolute sum is 1."""
    weights = contrast.weights @ np.linalg.pinv(design.matrix)
    return weights / np.abs(weights).sum(axis=1, keepdims=True)


def combined_row(design: Design, brackets: WeightedBrackets) -> FloatArray:
    """Return the weighted sum of the brackets' design rows. Refuse a sum that is zero."""
    parts = np.array([weight * design.row(bracket) for weight, bracket in brackets])
    row = parts.sum(axis=0)
    if np.abs(row).max() <= 1e-12 * np.abs(parts).max():
        raise InputError("its brackets cancel, so it is zero whatever the data")
    return row


def checked_weights(
    design: Design, rows: FloatArray, is_slope: bool = False
) -> tuple[FloatArray, float]:
    """Return the rows as weights on the coefficients, and `Contrast.n_people`, or refuse them."""
    if not all(map(design.is_estimable, rows)):
        raise InputError(
            "it needs a cell of the design that has no scans (a covariate or session that a "
            "bracket leaves out is averaged over all its levels)"
        )
    weights = design.in_coefficients(rows)
    sandwich = Sandwich(design.matrix, design.subjects, (0.0, 1.0), weights, False, design.clusters)
    if sandwich.rests_on_one_person:
        unit = design.formula.cluster_by or "person's scan"
        raise InputError(f"it rests on one {unit}, from which no variance can be estimated")
    if sandwich.freedom < 0.999:
        raise InputError("too few people inform it")
    # Everybody has a part in a slope, unless a few make nearly all of it.
    largest = np.sort(sandwich.shares)[::-1][: min(_FEW, 1 + len(design.clusters) // 10)]
    if is_slope and largest.sum() < _MOST_OF_A_SLOPE:
        return weights, float(np.count_nonzero(sandwich.shares > 1e-9))
    return weights, sandwich.freedom + len(rows)


def single_contrast(
    design: Design, name: str, expression: str, brackets: WeightedBrackets
) -> Contrast:
    """Build a contrast with one row from parsed brackets."""
    row = combined_row(design, brackets)
    patterns = [{design.variable(column): value for column, value in b} for _, b in brackets]
    numeric = (f for f in design.factors.values() if not f.groups and f is not design.occasion)
    is_slope = any(len({pattern.get(f.name) for pattern in patterns}) > 1 for f in numeric)
    weights, n_people = checked_weights(design, row[None], is_slope)
    scores = Scores(design, [(w, x) for (w, _), x in zip(brackets, patterns, strict=True)])
    return Contrast(name, expression, weights, False, is_slope, (), n_people, scores)


def make_contrast(
    design: Design, name: str, expression: str, option: str = "--contrast"
) -> Contrast:
    """Parse an expression and build its contrast. Error messages name `option`."""
    brackets = parse_expression(expression, option)
    try:
        return single_contrast(design, name, expression, brackets)
    except InputError as error:
        raise InputError(f"{option} {name}: {error}. Change its brackets, or the model.") from None


def named_contrasts(design: Design, texts: Sequence[str], option: str) -> list[Contrast]:
    """Build a contrast from each text of the form 'NAME: EXPRESSION'."""
    named = zip(as_names([text.partition(":")[0] for text in texts]), texts, strict=True)
    return Problems.each(
        lambda x: make_contrast(design, x[0], split_name(x[1], option)[1], option), named
    )
