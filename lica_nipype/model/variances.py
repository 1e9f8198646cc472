"""Estimate the subject and scan variances by REML, with the mixing matrices fixed.

Maximum likelihood would treat each voxel's coefficients as known, and so shrink the variances by
about p / N. The scans split into strata with one variance each: differences within people have
w, and the means of people with k visits have w + k nu^2. One pass over the data leaves a few
sums a stratum, and the iterations run on those.
"""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, Stack, blocks, cross, parallel_map
from lica_nipype.model.subjects import Subjects

_VALUES_IN_A_BLOCK = 2**20
_MOST_IN_A_BLOCK = 2**24
_TINY = 1e-12


@dataclass(frozen=True)
class Variances:
    """Each component's variance between people, and between one person's scans."""

    subject: FloatArray
    """(q,) nu^2, the diagonal of D."""
    scan: FloatArray
    """(q,) w = tau^2 + sigma0^2."""

    def of(self, component: int) -> tuple[float, float]:
        return float(self.subject[component]), float(self.scan[component])


def voxel_blocks(maps: Stack) -> list[slice]:
    """Return blocks of voxels that are small enough to hold in memory for all scans at once."""
    size = max(2048, _VALUES_IN_A_BLOCK // maps.shape[0])  # Narrower reads from disk are slow.
    return blocks(maps.shape[2], min(size, _MOST_IN_A_BLOCK // maps.shape[0]))


def column_basis(matrix: FloatArray, scale: float = 1.0) -> FloatArray:
    """Return an orthonormal basis of a matrix's columns. Its entries are of order `scale`."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, singular > 1e-8 * scale]


class _Strata:
    def __init__(self, design: FloatArray, subjects: Subjects) -> None:
        self.subjects = subjects
        self.counts = np.concatenate([[0], np.unique(subjects.n_visits)])
        """The multiple of nu^2 in each stratum's variance; the first is within people."""
        design = column_basis(design)
        means = subjects.mean(design)[subjects.of_scan]
        visits = subjects.n_visits[subjects.of_scan, None]
        parts = [design - means, *(means * (visits == count) for count in self.counts[1:])]
        bases = [column_basis(part) for part in parts]
        self.basis = np.hstack(bases).T
        self.design = self.basis @ design
        self.membership = np.repeat(np.eye(len(bases)), [b.shape[1] for b in bases], axis=0)
        self.people = (subjects.n_visits[:, None] == self.counts).astype(float)
        self.sizes = self.people.sum(axis=0)
        self.sizes[0] = len(design) - len(subjects)

    def sums(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Gram matrix of the design's part, and each stratum's sum of squares."""
        values = values - values.mean(axis=0)
        scores = self.basis.astype(values.dtype) @ values
        means = self.subjects.mean(values)
        squares = (self.subjects.n_visits * np.vecdot(means, means)) @ self.people
        values -= means[self.subjects.of_scan]
        squares[0] = np.einsum("nv,nv->n", values, values).sum(dtype=float)
        return cross(scores, scores).astype(float), squares


def fit_variances(maps: Stack, design: FloatArray, subjects: Subjects, pooled: bool) -> Variances:
    """Estimate each component's variances by REML over all its voxels.

    `pooled` gives all components one w, as in Eq. 2. `design` (scans, p) spans the intercept. If
    the design leaves no degrees of freedom within people, nu^2 is 0.
    """
    strata = _Strata(design, subjects)
    _, q, n_voxels = maps.shape

    def component_sums(component: int) -> tuple[FloatArray, FloatArray]:
        parts = [strata.sums(maps[:, component, block]) for block in voxel_blocks(maps)]
        grams, squares = zip(*parts, strict=True)
        return np.sum(grams, axis=0) / n_voxels, np.sum(squares, axis=0) / n_voxels

    grams, squares = map(np.array, zip(*parallel_map(component_sums, range(q)), strict=True))
    residual = np.maximum(squares - np.diagonal(grams, 0, 1, 2) @ strata.membership, 0)
    freedom = strata.sizes - strata.membership.sum(axis=0)
    scan = np.maximum(squares.sum(axis=1) / len(design) / 2, _TINY)
    subject = scan * (freedom[0] > 0)
    if pooled:
        scan = np.full(q, scan.mean())
    for _ in range(1000 * (strata.design.shape[1] < len(design))):  # Else no residual is left.
        # Each variance is scaled by the ratio of its observed to its expected quadratic form.
        level = scan[:, None] + subject[:, None] * strata.counts
        precision = 1 / (level @ strata.membership.T)
        weighted = precision[:, :, None] * strata.design
        projector = -weighted @ np.linalg.solve(strata.design.T @ weighted, weighted.mT)
        projector += precision[:, :, None] * np.eye(precision.shape[1])
        observed = np.vecdot(projector @ grams, projector) @ strata.membership + residual / level**2
        expected = np.diagonal(projector, 0, 1, 2) @ strata.membership + freedom / level
        axis = None if pooled else 1
        new_scan = np.maximum(scan * observed.sum(axis) / expected.sum(axis), _TINY)
        new_subject = subject * (observed @ strata.counts) / (expected @ strata.counts + _TINY)
        change = (np.abs(new_scan - scan) + np.abs(new_subject - subject)) / (scan + subject)
        scan, subject = new_scan, np.maximum(new_subject, 0)
        if change.max() < 1e-8:
            break
    return Variances(subject, scan)


def gls_weights(
    design: FloatArray, subjects: Subjects, variances: tuple[float, float]
) -> tuple[FloatArray, FloatArray]:
    """Return the matrix (p, scans) that turns data into GLS coefficients, and their covariance."""
    inverse = np.linalg.pinv(subjects.whiten(design, *variances))
    return subjects.whiten(inverse.T, *variances).T, inverse @ inverse.T


def weighted_sums(maps: Stack, weights: FloatArray) -> FloatArray:
    """Apply each component's weights (q, k, scans) to its maps, giving (k, q, voxels)."""

    def apply(component: int) -> FloatArray:
        own = weights[component].astype(np.float32)
        return np.hstack([own @ maps[:, component, block] for block in voxel_blocks(maps)])

    return np.stack(list(parallel_map(apply, range(len(weights)))), axis=1)
