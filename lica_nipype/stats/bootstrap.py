"""The wild bootstrap, which flips the signs of each cluster's residuals under the null model.

The CR2 variance is recomputed in every resample. It is quadratic in the signs f, and factors as
D + sum_m (f . a_m)(f . b_m) with m no larger than the design's width, so that a block of voxels
and resamples is a few matrix products.
"""

from collections.abc import Iterator

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, blocks
from lica_nipype.model.variances import column_basis
from lica_nipype.stats.sandwich import Sandwich, lower_triangle, wald

_VOXELS = 128
_RESAMPLES = 256


def draw_signs(n_resamples: int, n_subjects: int, seed: int) -> IntArray:
    """Draw a random sign, -1 or 1, for each resample and person: (resamples, subjects)."""
    signs = np.random.default_rng(seed).integers(0, 2, (n_resamples, n_subjects), dtype=np.int8)
    return 2 * signs - 1


class WildBootstrap:
    """Resamples the F statistic of one sandwich estimator."""

    def __init__(self, sandwich: Sandwich) -> None:
        self.sandwich = sandwich
        clusters, p = sandwich.clusters, sandwich.basis.shape[1]
        used = column_basis(sandwich.leverage.reshape(-1, p).T)
        self._leverage = (sandwich.leverage @ used).astype(np.float32)
        self._pairs = lower_triangle(sandwich.n_rows)
        weights = np.hstack([sandwich.weights, sandwich.adjusted, sandwich.basis @ used])
        self._summing = clusters.summing(weights.T.astype(np.float32))

    def _null_residuals(self, values: FloatArray) -> FloatArray:
        weights, basis = self.sandwich.weights, self.sandwich.basis
        white = self.sandwich.subjects.whiten(values.astype(float), *self.sandwich.variances)
        white += weights @ (weights.T @ white) - basis @ (basis.T @ white)
        return white.astype(np.float32)

    def resample(
        self, values: FloatArray, signs: IntArray
    ) -> Iterator[tuple[slice, slice, FloatArray, FloatArray]]:
        """Resample `values` (scans, voxels), one block of resamples and voxels at a time.

        Yields the slice of resamples, the slice of voxels, the F statistics and the effects of the
        contrast's first row. The last two are (resamples, voxels).
        """
        k, leverage = self.sandwich.n_rows, self._leverage
        n_subjects, _, m = leverage.shape
        residuals = self._null_residuals(values)
        batches = [(b, signs[b].astype(np.float32)) for b in blocks(len(signs), _RESAMPLES)]
        for voxels in blocks(values.shape[1], _VOXELS):
            sums = (self._summing @ residuals[:, voxels]).reshape(n_subjects, 2 * k + m, -1)
            effects, scores, fitted = map(np.ascontiguousarray, np.split(sums, [k, 2 * k], axis=1))
            factors = {
                (s, t): (leverage[:, s].T @ leverage[:, t]) @ fitted
                - leverage[:, s, :, None] * scores[:, t, None]
                - leverage[:, t, :, None] * scores[:, s, None]
                for s, t in self._pairs
            }
            fixed = np.einsum("isv,itv->stv", scores, scores)
            for batch, flips in batches:
                first = _flipped_sum(flips, fitted)
                covariance = {
                    pair: fixed[pair] + np.einsum("bmv,bmv->bv", first, _flipped_sum(flips, factor))
                    for pair, factor in factors.items()
                }
                flipped = _flipped_sum(flips, effects).transpose(1, 0, 2)
                f = self.sandwich.f_statistic(wald(flipped, covariance))
                yield batch, voxels, f, flipped[0]


def _flipped_sum(flips: FloatArray, parts: FloatArray) -> FloatArray:
    return (flips @ parts.reshape(len(parts), -1)).reshape(len(flips), *parts.shape[1:])
