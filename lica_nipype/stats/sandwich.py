"""Generalised least squares with a sandwich variance for each voxel, clustered by person or family.

The correction is CR2 (Bell and McCaffrey 2002). The degrees of freedom are theirs for one row,
and those of the approximate Hotelling test (Pustejovsky and Tipton 2018) for several. Both depend
on the design alone, so they are computed once for all voxels.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.model.subjects import Subjects
from lica_nipype.stats.significance import calibrated_freedom

_FULL_LEVERAGE = 1e-9
# With few people one dense product is quicker than the sparse ones, which stay linear in the scans.
_DENSE_UP_TO = 64
_ENOUGH_FREEDOM = 30
_EIGENVALUES_UP_TO = 500


class Sandwich:
    """The estimator of a contrast (k, p) under the working covariance `variances`, (nu^2, w)."""

    def __init__(
        self,
        design: FloatArray,
        subjects: Subjects,
        variances: tuple[float, float],
        contrast: FloatArray,
        is_slope: bool = False,
        clusters: Subjects | None = None,
    ) -> None:
        self.subjects, self.variances = subjects, variances
        self.clusters = clusters = clusters or subjects
        """The independent units. Each holds all the scans of one or more people."""
        self.basis, triangle = np.linalg.qr(subjects.whiten(design, *variances))
        """(scans, p) an orthonormal basis of the whitened design."""
        directions, self.scale = np.linalg.qr(np.linalg.solve(triangle.T, contrast.T))
        self.weights = self.basis @ directions
        """(scans, k) orthonormal weights that turn whitened data into standardised effects.

        `scale` takes those effects back to the contrast's units.
        """
        self.adjusted = np.empty_like(self.weights)
        """(scans, k): each cluster's weights times (I - H_ii)^(-1/2)."""
        lost = 0.0
        for own in clusters.of_equal_size():
            vectors, singular, _ = np.linalg.svd(self.basis[own], full_matrices=False)
            values = 1 - singular**2
            parts, full = vectors.mT @ self.weights[own], values < _FULL_LEVERAGE
            lost += np.square(parts[full]).sum()
            roots = np.sqrt(np.where(full, np.inf, values))
            self.adjusted[own] = vectors @ (parts / roots[..., None])
        self.rests_on_one_person = bool(lost > 1e-8)
        """Whether part of the effect has no residual, so that its variance would be too small."""
        self.leverage = clusters.sum(self.adjusted[:, :, None] * self.basis[:, None])
        """(clusters, k, p): how the fitted coefficients enter each cluster's score."""
        self.n_rows = len(contrast)
        self.freedom = 0.0 if self.rests_on_one_person else self._freedom(is_slope)
        """Denominator degrees of freedom of the F statistic."""

    @property
    def shares(self) -> FloatArray:
        """Each cluster's share of the variance of the effects."""
        return self.clusters.sum(np.vecdot(self.weights, self.weights)) / self.n_rows

    @property
    def null_basis(self) -> FloatArray:
        """(scans, p) the basis without the contrast's directions. It spans the null model."""
        return self.basis - self.weights @ (self.weights.T @ self.basis)

    def unwhitened(self, weights: FloatArray) -> FloatArray:
        """Turn weights (scans, k) on whitened data into weights (k, scans) on the data."""
        return self.subjects.whiten(weights, *self.variances).T

    @cached_property
    def _operators(self) -> tuple[FloatArray, Any, FloatArray | None]:
        """Three matrices: data to effects and coefficients, data to scores, coefficients to scores.

        For few people the second includes the third, and the first gives the effects only.
        """
        effects, fitting = self.unwhitened(self.weights), self.unwhitened(self.basis)
        scoring = self.clusters.summing(self.unwhitened(self.adjusted))
        fitted = self.leverage.reshape(-1, len(fitting))
        if len(self.clusters) <= _DENSE_UP_TO:
            return effects.astype(np.float32), (scoring - fitted @ fitting).astype(np.float32), None
        dense = np.vstack([effects, fitting]).astype(np.float32)
        return dense, scoring.astype(np.float32), fitted.astype(np.float32)

    def _freedom(self, is_slope: bool) -> float:
        """Compute the degrees of freedom, without forming N x N matrices.

        They match the variance estimate's own variance to that of a Wishart distribution.
        """
        k, leverage = self.n_rows, self.leverage
        own = self.clusters.sum(self.adjusted[:, :, None] * self.adjusted[:, None])
        shared = leverage @ leverage.mT
        cross = np.einsum("isp,itq->stpq", leverage, leverage, optimize=True)

        def squares(matrices: FloatArray) -> float:
            return float(np.square(matrices).sum() + np.square(np.trace(matrices, 0, 1, 2)).sum())

        pairs = np.vdot(cross, cross.transpose(1, 0, 2, 3)) + np.vdot(cross, cross)
        freedom = k * (k + 1) / (pairs + squares(own - shared) - squares(shared)) - k + 1
        # A small group keeps its few degrees of freedom: it may also be the more variable one.
        if k > 1 or not is_slope or freedom > _ENOUGH_FREEDOM:
            return freedom
        if len(own) > _EIGENVALUES_UP_TO:
            return calibrated_freedom(freedom, (own - shared).ravel())
        scores = np.diag(own.ravel()) - leverage[:, 0] @ leverage[:, 0].T
        return calibrated_freedom(freedom, np.maximum(np.linalg.eigvalsh(scores), 0))

    def estimate(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return standardised effects (k, voxels) and their covariance (k, k, voxels)."""
        dense, scoring, fitted = self._operators
        estimates, scores = dense @ values, scoring @ values
        if fitted is not None:
            scores -= fitted @ estimates[self.n_rows :]
        scores = scores.reshape(len(self.clusters), self.n_rows, -1)
        return estimates[: self.n_rows], np.einsum("isv,itv->stv", scores, scores)

    def f_statistic(self, wald: FloatArray) -> FloatArray:
        """Return F on (k, `freedom`) degrees of freedom. For one row it is the square of t."""
        return wald * (self.freedom / (self.freedom + self.n_rows - 1) / self.n_rows)


def wald(effects: FloatArray, covariance: dict[tuple[int, int], FloatArray]) -> FloatArray:
    """Compute the Wald statistic d' V^-1 d at each element, from the lower triangle of V.

    An effect with zero variance adds 0.
    """
    left, rest = list(effects), dict(covariance)
    total = np.zeros_like(left[0])
    for j in range(len(left)):
        pivot = rest[j, j]
        inverse = np.divide(1, pivot, out=np.zeros_like(pivot), where=pivot > 1e-12)
        total += left[j] * left[j] * inverse
        for s in range(j + 1, len(left)):
            slope = rest[s, j] * inverse
            left[s] = left[s] - slope * left[j]
            for t in range(j + 1, s + 1):
                rest[s, t] = rest[s, t] - slope * rest[t, j]
    return total


def lower_triangle(k: int) -> list[tuple[int, int]]:
    """Return the (row, column) pairs of a k x k matrix on and below its diagonal."""
    return [(s, t) for s in range(k) for t in range(s + 1)]
