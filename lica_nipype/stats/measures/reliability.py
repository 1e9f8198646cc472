"""How alike a person's visits are in each measure, after the design's effects.

The intraclass correlation (ICC) is the share of the variance that lies between people. The two
variances come from an analysis of variance in which people are fitted last (Henderson's third
method), so that missed visits and covariates are allowed for.
"""

import numpy as np
import pandas as pd
from scipy import special

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError
from lica_nipype.model.variances import column_basis
from lica_nipype.settings import Testing
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures import measured
from lica_nipype.stats.models.group import GroupModel

COLUMNS = ["measure", "name", "icc", "ci_low", "ci_high"]


def _left_by(basis: FloatArray, values: FloatArray) -> FloatArray:
    return np.square(values - basis @ (basis.T @ values)).sum(axis=0)


class Reliability:
    """The ICC under one design, which must have repeated visits."""

    def __init__(self, design: Design) -> None:
        self._people = people = design.subjects
        self._whole = column_basis(design.matrix)
        self._within = column_basis(people.split(self._whole)[1])
        n_scans, n_effects = self._whole.shape
        within = n_scans - len(people) - self._within.shape[1]
        self._freedom = n_scans - n_effects - within, within
        if min(self._freedom) < 1:
            raise InputError(
                "--reliability needs more people with two visits than the design has effects. "
                "Leave it out, or use a simpler --formula."
            )
        self._n_visits = (n_scans - np.square(people.sum(self._whole)).sum()) / self._freedom[0]

    def of(self, values: FloatArray) -> FloatArray:
        """Return the ICC and its 95% limits, (measures, 3), of `values` (scans, measures)."""
        values, (between, within) = values.astype(float), self._freedom
        error = _left_by(self._within, self._people.split(values)[1])
        people = _left_by(self._whole, values) - error
        quantiles = np.append(1, special.fdtri(between, within, [0.975, 0.025]))
        people, error = people[:, None] / between / quantiles, error[:, None] / within
        total = people + (self._n_visits - 1) * error
        varies = np.ptp(values, axis=0)[:, None] > 1e-7 * np.abs(values).max(axis=0)[:, None]
        return (people - error) / np.where(varies & (total > 0), total, np.nan)


def reliability_table(model: GroupModel, testing: Testing) -> pd.DataFrame:
    """Return a row for each measure of the table of values, except the clusters."""
    reliability = Reliability(model.design)
    rows = (
        (kind.name, name, *found)
        for kind, (names, values) in measured(model, testing).items()
        for name, found in zip(names, reliability.of(values), strict=True)
    )
    return pd.DataFrame(rows, columns=COLUMNS)
