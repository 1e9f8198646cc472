"""Making a finding's test again, on fewer scans or with more covariates.

A repeat asks what share of the effect is kept, since a true finding near the threshold loses its p
under any small change. An omnibus test's effect is measured along the direction in which it was
found.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import fit_variances
from lica_nipype.stats.design.contrasts import Contrast, scan_shares
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.families import spread_of
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import ALPHA

LOSS = 1 / 3
"""A finding fails any check that takes this share of its effect."""
LOSS_WITH_P = 0.2
"""A finding also fails if it loses this share of its effect and its p reaches 0.05."""
_BLURRED = 2.0
"""A check that multiplies the standard error by this much has too little left to go on."""


@dataclass(frozen=True)
class Repeat:
    """A test made again. Arrays have a value for each finding."""

    kept: FloatArray
    """The new effect, as a share of the original."""
    p: FloatArray
    is_blurred: bool

    @property
    def fails(self) -> BoolArray:
        return (self.kept <= 1 - LOSS) | ((self.kept <= 1 - LOSS_WITH_P) & (self.p >= ALPHA))

    @property
    def is_lost(self) -> BoolArray:
        """Whether the covariates so nearly coincide with the contrast that its p is gone."""
        return self.is_blurred & (self.p >= ALPHA)


class Tests:
    """One contrast on some findings' `values` (scans, findings), which can be made again."""

    def __init__(self, values: FloatArray, design: Design, contrast: Contrast) -> None:
        self.design, self.contrast, self.weights = design, contrast, contrast.weights
        self._scales = spread_of(values)
        self.values = values / self._scales
        maps = self.values[:, None].astype(np.float32)
        self.variances = fit_variances(maps, design.matrix, design.subjects, True).of(0)
        model = design.matrix, design.subjects, self.variances, self.weights
        self.original = Sandwich(*model, clusters=design.clusters)
        self.white = design.subjects.whiten(self.values, *self.variances)
        effects = self.original.weights.T @ self.white
        self.gauge = effects / np.maximum(np.square(effects).sum(axis=0), 1e-30)
        """(k, findings) takes standardised effects to shares of the original effect."""

    def on(self, values: FloatArray) -> "Tests":
        """Return the same contrast on other `values`."""
        return Tests(values, self.design, self.contrast)

    def effects_on(self, values: FloatArray) -> FloatArray:
        """Return the effects (k, n) of the contrast's rows on other `values` (scans, n)."""
        return self.original.scale.T @ self.original.estimate(values - values.mean(axis=0))[0]

    @cached_property
    def shares(self) -> FloatArray:
        """Each scan's weight (rows, scans) in the contrast."""
        return scan_shares(self.design, self.contrast)

    @cached_property
    def by_row(self) -> tuple[FloatArray, FloatArray]:
        """The effects of the contrast's rows and their standard errors, (k, findings)."""
        scale, (effects, covariance) = self.original.scale, self.original.estimate(self.values)
        errors = np.sqrt(np.einsum("sk,stf,tk->kf", scale, covariance, scale) + 1e-30)
        return scale.T @ effects * self._scales, errors * self._scales

    @property
    def deviations(self) -> FloatArray:
        """Each finding's residual standard deviation under the design, in its own units."""
        matrix = self.design.matrix
        residuals = self.values - matrix @ np.linalg.lstsq(matrix, self.values)[0]
        return residuals.std(axis=0) * self._scales

    def again(
        self, scans: IntArray, covariates: list[FloatArray], which: slice = slice(None)
    ) -> Repeat | None:
        """Test some scans with more covariates, or return None if the contrast is then lost."""
        if not len(scans):
            return None
        design = self.design
        matrix = np.column_stack([design.matrix, *covariates])[scans]
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-7 * sizes.max(initial=0))
        weights = np.pad(self.weights, [(0, 0), (0, matrix.shape[1] - self.weights.shape[1])])
        along = weights @ right[:rank].T
        if np.abs(along @ right[:rank] - weights).max() > 1e-6 * np.abs(weights).max():
            return None
        people, clusters = (Subjects(x.of_scan[scans]) for x in (design.subjects, design.clusters))
        model = left[:, :rank], people, self.variances, along / sizes[:rank]
        sandwich = Sandwich(*model, clusters=clusters)
        if (freedom := sandwich.freedom + sandwich.n_rows - 1) < 1:
            return None
        change = sandwich.scale @ np.linalg.inv(self.original.scale)
        effects, covariance = sandwich.estimate(self.values[scans, which])
        gauge = change @ self.gauge[:, which]
        kept = (gauge * effects).sum(axis=0)
        error = np.sqrt(np.einsum("sf,stf,tf->f", gauge, covariance, gauge))
        p = 2 * special.stdtr(freedom, -np.abs(kept) / np.maximum(error, 1e-30))
        return Repeat(kept, p, np.linalg.svd(change, compute_uv=False).min() > _BLURRED)

    def losses(self, units: Subjects) -> FloatArray:
        """Return the share (units, findings) of the effect that goes when each unit is left out."""
        basis, found = self.original.basis, np.empty((len(units), self.values.shape[1]))
        residuals = self.white - basis @ (basis.T @ self.white)
        for own in units.of_equal_size():
            vectors, singular, _ = np.linalg.svd(basis[own], full_matrices=False)
            free = np.where(singular**2 < 1 - 1e-9, 1 - singular**2, np.inf)[..., None]
            weights = vectors @ (vectors.mT @ self.original.weights[own] / free)
            moved = np.einsum("usk,usf,kf->uf", weights, residuals[own], self.gauge)
            found[units.of_scan[own[:, 0]]] = moved
        return found
