"""The groups and occasions that figures show, and the model's prediction for each pair.

An occasion is a session or, if the design has a time covariate, a point in time. A cell is one
group at one occasion.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.model.variances import fit_variances, gls_weights
from lica_nipype.stats.design.curves import Curve
from lica_nipype.stats.design.factors import Categorical, Factor, Numeric
from lica_nipype.stats.design.matrix import SESSION, Design
from lica_nipype.stats.models.families import spread_of
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import critical_value

MOST_GROUPS = 8
_MOST_MAPPED = 4
_POINTS_OF_A_LINE, _POINTS_OF_A_CURVE = 7, 25


@dataclass(frozen=True)
class Level:
    """One group or one occasion."""

    label: str
    setting: tuple[tuple[str, str], ...]
    """The (covariate, value) pairs that select it, as in `[group=AD]`."""


def _levels(factor: Numeric, values: FloatArray) -> list[Level]:
    return [Level(f"{factor.name} = {x}", ((factor.name, x),)) for x in factor.rounded(values)]


class Cells:
    """The groups and occasions of a design. The groups come from the formula's first term.

    Given `along`, a numeric variable, its values take the place of the occasions. `by` names
    another variable to group by.
    """

    def __init__(self, design: Design, along: str | None = None, by: str | None = None) -> None:
        self.design = design
        self.axis = occasion = design.factors[along] if along else design.occasion
        first = next((design.factors[name] for name in design.formula.first), None)
        if by:
            first = design.factors[by]
        elif along and (across := design.groups_across(along)):
            first = design.factors[across[0].name]
        elif along and not (first and first.groups):
            first = None
        self.factor: Factor | None = None
        if first and first is not occasion:
            self.factor = first.groups or first
        self.groups = [Level("everyone", ())]
        self.group_of: IntArray = np.zeros(len(design.rows), int)
        """Each scan's group, or -1 if the scan belongs to no group that is shown."""
        self.note = ""
        if isinstance(self.factor, Categorical):
            name, levels = self.factor.name, self.factor.levels
            prefix = "" if self.factor is first else f"{name} = "
            self.groups = [Level(prefix + x, ((name, x),)) for x in levels[:MOST_GROUPS]]
            self.group_of = np.where(self.factor.codes < MOST_GROUPS, self.factor.codes, -1)
            if len(levels) > MOST_GROUPS:
                self.note = f"The first {MOST_GROUPS} of {name}'s {len(levels)} levels are shown."
        elif self.factor is not None:
            name, values = self.factor.name, self.factor.values
            self.groups = _levels(self.factor, np.percentile(values, [10, 50, 90]))
            self.group_of = self.group_of - 1
            self.note = f"Predictions are at the 10th, 50th and 90th percentiles of {name}."
        self.is_timed = not isinstance(occasion, Categorical)
        self.places: FloatArray
        self.place_of: FloatArray
        if isinstance(occasion, Categorical):
            self.occasions = [
                Level(f"session {x}" if x else "", ((SESSION, x),)) for x in occasion.levels
            ]
            self.places = np.arange(len(occasion.levels), dtype=float)
            self.place_of = occasion.codes.astype(float)
        else:
            self.place_of = times = occasion.values
            n_points = _POINTS_OF_A_CURVE if isinstance(occasion, Curve) else _POINTS_OF_A_LINE
            self.occasions = _levels(occasion, np.linspace(times.min(), times.max(), n_points))
            self.places = np.array([float(each.setting[0][1]) for each in self.occasions])
        count = min(len(self.occasions), 3 if self.is_timed else _MOST_MAPPED)
        self.mapped = np.linspace(0, len(self.occasions) - 1, count).round().astype(int).tolist()
        """The occasions for which there is room to draw maps."""

    @cached_property
    def rows(self) -> dict[tuple[int, int], FloatArray]:
        """The design row of each cell that can be estimated, by (group, occasion)."""
        rows = {
            (g, o): self.design.row(group.setting + occasion.setting)
            for g, group in enumerate(self.groups)
            for o, occasion in enumerate(self.occasions)
        }
        return {cell: row for cell, row in rows.items() if self.design.is_estimable(row)}

    def weights(self, cells: list[tuple[int, int]], variances: tuple[float, float]) -> FloatArray:
        """Return the generalised least squares weights (cells, scans) that predict each cell."""
        design = self.design
        rows = np.array([design.in_coefficients(self.rows[cell]) for cell in cells])
        solver = gls_weights(design.matrix, design.subjects, variances)[0]
        return rows.reshape(len(cells), len(solver)) @ solver

    def predict(self, values: FloatArray) -> FloatArray:
        """Predict each column of `values` (scans, measures) in each cell, as the tests do.

        Returns the estimates and their lower and upper 95% limits, with shape (3, groups,
        occasions, measures). A cell with too few people to estimate a variance has no limits.
        """
        design, scale = self.design, spread_of(values)
        values = values / scale
        variances = fit_variances(values[:, None], design.matrix, design.subjects, True).of(0)
        found = np.full((3, len(self.groups), len(self.occasions), values.shape[1]), np.nan)
        for (g, o), row in self.rows.items():
            model = design.matrix, design.subjects, variances, design.in_coefficients(row[None])
            sandwich = Sandwich(*model, clusters=design.clusters)
            effect, variance = sandwich.estimate(values)
            margin = np.nan
            if sandwich.freedom >= 0.999:
                margin = critical_value(np.array(sandwich.freedom)) * np.sqrt(variance[0, 0])
            estimate, margin = sandwich.scale[0, 0] * effect[0], abs(sandwich.scale[0, 0]) * margin
            found[:, g, o] = estimate, estimate - margin, estimate + margin
        return found * scale
