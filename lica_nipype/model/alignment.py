"""Align the scans for `blind-em`, by estimating each scan's mixing matrix.

The model is u = s0 + b_i + noise, with no covariates and no visits. A "sweep" updates every scan's
mixing matrix once.

With exact whitening a scan's own quadratic term is constant, so its best mixing matrix is
polar(Y M'), where M is what the other scans predict for it. M combines one running sum over the
study with the person's other scans, whose small cross-products are computed once. A sweep
therefore costs two matrix products a scan.
"""

import numpy as np

from lica_nipype.arrays import FloatArray, Stack, blocks, cross, parallel_map
from lica_nipype.model.iteration import (
    Checkpoints,
    Convergence,
    has_settled,
    must_settle,
    nearest_orthonormal,
)
from lica_nipype.model.subjects import Subjects
from lica_nipype.progress import Ticker

TOLERANCE = 1e-3
_SMALLEST_VARIANCE = 1e-6
_OVER_RELAXATION = 1.5
_SWEEPS_FOR_A_START = 50
_VOXELS_IN_CACHE = 4096


class Aligner:
    """Holds the mixing matrices and the running sums that the sweeps update."""

    def __init__(self, data: Stack, subjects: Subjects, mixing: FloatArray) -> None:
        self.data, self.subjects, self.mixing = data, subjects, mixing.copy()
        self.weights = np.ones(len(subjects))
        """Each person's weight in `total`: the precision of their mean map."""
        self.total = np.zeros((mixing.shape[2], data.shape[2]), np.float32)
        """The weighted sum of people's mean maps."""
        self.cross_products: list[FloatArray] = []
        """For each person, Y_j Y_k' / V as (visits, visits, r, r)."""
        for products, mean_map in parallel_map(self._read_subject, range(len(subjects))):
            self.cross_products.append(products)
            self.total += mean_map

    def _read_subject(self, subject: int) -> tuple[FloatArray, FloatArray]:
        own = self.subjects.scans[subject]
        scans = [self.data[index] for index in own]
        _, size, n_voxels = self.data.shape
        products = np.zeros((len(own), len(own), size, size))
        for j in range(len(own)):
            for k in range(j):
                products[j, k] = cross(scans[j], scans[k]) / n_voxels
                products[k, j] = products[j, k].T
        return products, _unmixed_sum(self.mixing[own] / len(own), scans)

    def variances(self) -> tuple[float, float]:
        """Estimate (nu^2, w) from how maps correlate within and between people.

        nu^2 is pooled: one for each component would make the fit decorrelate people instead.
        """
        q = self.mixing.shape[2]
        n_visits, mixings = self.subjects.n_visits, [self.mixing[x] for x in self.subjects.scans]
        people = zip(mixings, self.cross_products, strict=True)
        pair_sums = np.array([np.vdot(own, (pairs @ own).sum(axis=1)) / q for own, pairs in people])
        own_part = self.weights**2 @ ((n_visits + pair_sums) / n_visits**2)
        pair_weight = self.weights.sum() ** 2 - self.weights @ self.weights
        between = (np.mean(np.square(self.total), dtype=float) - own_part) / pair_weight
        n_repeats = (n_visits - 1).sum()
        within = (pair_sums / n_visits).sum() / n_repeats if n_repeats else between
        return max(within - between, 0.0), max(1 - within, _SMALLEST_VARIANCE)

    def _update_subject(
        self, subject: int, variances: tuple[float, float], step: float
    ) -> FloatArray:
        """Move one person's mixing matrices, and return what that adds to `total`."""
        subject_variance, scan_variance = variances
        own, products = self.subjects.scans[subject], self.cross_products[subject]
        scans = [self.data[index] for index in own]
        old, old_weight, n_visits = self.mixing[own], self.weights[subject], len(own)
        others_weight = self.weights.sum() - old_weight
        n_voxels = self.data.shape[2]
        with_total = np.array([cross(self.total, scan) for scan in scans], float).mT / n_voxels
        with_own = old + (products @ old).sum(axis=1)
        with_others = (with_total - old_weight / n_visits * with_own) / others_weight
        # How far the person's other visits move the prediction from the population's.
        pull = subject_variance / (subject_variance * (n_visits - 1) + scan_variance)
        new = old.copy()
        for j in range(n_visits):
            target = (1 - pull * (n_visits - 1)) * with_others[j]
            best = nearest_orthonormal(target + pull * (products[j] @ new).sum(axis=0))
            new[j] = nearest_orthonormal(old[j] + step * (best - old[j])) if step != 1 else best
        self.mixing[own] = new
        weight = 1 / (subject_variance + scan_variance / n_visits)
        return _unmixed_sum((weight * new - old_weight * old) / n_visits, scans)

    def sweep(self, step: float = 1.0) -> float:
        """Update every scan; return the root mean square change of A, where it `must_settle`.

        People are updated in fixed batches that see the same running sum, so that threads can
        share a batch without changing the result.
        """
        before = self.mixing.copy()
        subject_variance, scan_variance = variances = self.variances()
        weights = 1 / (subject_variance + scan_variance / self.subjects.n_visits)
        n_subjects = len(self.subjects)
        for batch in blocks(n_subjects, 1 if n_subjects < 8 else 2 * (n_subjects // 8)):
            total = self.total.copy()
            people = range(batch.start, batch.stop)
            for change in parallel_map(lambda i: self._update_subject(i, variances, step), people):
                total += change
            self.total = total
            self.weights[batch] = weights[batch]
        shares, axes = np.linalg.eigh(cross(self.total, self.total).astype(float))
        changes = (self.mixing - before) @ axes[:, must_settle(shares)]
        return float(np.sqrt(np.square(changes).sum(axis=1).mean()))


def _unmixed_sum(mixing: FloatArray, scans: list[FloatArray]) -> FloatArray:
    unmixing = mixing.transpose(0, 2, 1).astype(np.float32)
    total = np.empty((unmixing.shape[1], scans[0].shape[1]), np.float32)
    for block in blocks(total.shape[1], _VOXELS_IN_CACHE):
        part = unmixing[0] @ scans[0][:, block]
        for matrix, scan in zip(unmixing[1:], scans[1:], strict=True):
            part += matrix @ scan[:, block]
        total[:, block] = part
    return total


def _step(changes: list[float]) -> float:
    """Return the step size, which exceeds 1 (over-relaxation) once plain sweeps slow down."""
    return _OVER_RELAXATION if len(changes) >= 3 and changes[-1] > 0.5 * changes[-2] else 1.0


def aligned_subspace(data: Stack, subjects: Subjects, start: FloatArray) -> FloatArray:
    """Return uncorrelated maps of unit variance that span the scans' mean after some sweeps.

    A group PCA may prefer a few scans' strong artefact to a weak network, and the sweeps undo that.
    """
    aligner, changes = Aligner(data, subjects, start), list[float]()
    while len(changes) < _SWEEPS_FOR_A_START and not has_settled(changes, 10 * TOLERANCE):
        changes.append(aligner.sweep(_step(changes)))
    return nearest_orthonormal(aligner.total) * np.float32(np.sqrt(data.shape[2]))


def align(
    data: Stack, subjects: Subjects, start: FloatArray, max_sweeps: int, checkpoints: Checkpoints
) -> tuple[FloatArray, FloatArray, Convergence]:
    """Sweep from `start` until the mixing matrices settle, up to a rotation common to all.

    Returns the mixing matrices A (scans, r, q), with orthonormal columns; the precision-weighted
    mean (q, voxels) of the unmixed scans; and the record of convergence.
    """
    aligner = Aligner(data, subjects, start)
    changes: list[float] = []
    if saved := checkpoints.load("alignment"):
        aligner.mixing, aligner.weights = saved["mixing"], saved["weights"]
        aligner.total, changes = saved["total"], list(saved["changes"])
    ticker = Ticker()
    while len(changes) < max_sweeps and not has_settled(changes, TOLERANCE):
        changes.append(aligner.sweep(_step(changes)))
        state = {"mixing": aligner.mixing, "weights": aligner.weights, "total": aligner.total}
        checkpoints.save("alignment", state | {"changes": changes})
        ticker.tick(f"Alignment: sweep {len(changes)}, change {changes[-1]:.2g} of {TOLERANCE:g}")
    mean_maps = aligner.total / aligner.weights.sum()
    return aligner.mixing, mean_maps, Convergence.of(changes, TOLERANCE, [])
