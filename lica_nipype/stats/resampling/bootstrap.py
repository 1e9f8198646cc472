"""The wild bootstrap, which flips the signs of each cluster's residuals under the null model.

The CR2 variance is recomputed in every resample. It is quadratic in the signs f, and factors as
D + sum_m (f . a_m)(f . b_m) with m no larger than the design's width, so that a block of voxels
and resamples is a few matrix products.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from lica_nipype.arrays import FloatArray, blocks
from lica_nipype.model.variances import column_basis
from lica_nipype.stats.sandwich import Sandwich, lower_triangle, wald

# A tile of this many voxels and resamples stays in the processor's cache.
_VOXELS, _RESAMPLES = 256, 125
_PREPARED_VALUES = 2**18
_DENSE_UP_TO = 150
_MOST_IN_TABLES = 1000
_LEAST_VARIANCE = np.float32(1e-20)


class WildBootstrap:
    """Resamples the Wald statistic of one sandwich estimator, by `signs` (resamples, clusters).

    `is_large` says that the work is enough to be worth loading compiled code for. `added` is a
    variance that is added to that of each standardised effect.
    """

    def __init__(
        self, sandwich: Sandwich, signs: FloatArray, is_large: bool = False, added: float = 0.0
    ) -> None:
        self.sandwich, self.signs, self.added = sandwich, signs, added
        clusters, p = sandwich.clusters, sandwich.basis.shape[1]
        used = column_basis(sandwich.leverage.reshape(-1, p).T)
        self._leverage = (sandwich.leverage @ used).astype(np.float32)
        self._pairs = lower_triangle(sandwich.n_rows)
        weights = np.hstack([sandwich.weights, sandwich.adjusted, sandwich.basis @ used])
        self._summing = clusters.summing(weights.T.astype(np.float32))

        self._n_terms = sandwich.n_rows + used.shape[1] * (1 + len(self._pairs))
        fits_in_cache = len(clusters) * self._n_terms <= _MOST_IN_TABLES
        self._uses_tables = is_large and sandwich.n_rows == 1 and fits_in_cache
        n_scans, self._dense = len(weights), None
        if n_scans <= _DENSE_UP_TO:  # One product then takes the data to each cluster's sums.
            self._dense = self._sums(np.eye(n_scans))

    def _sums(self, values: FloatArray) -> FloatArray:
        """Return each cluster's weighted sums of the residuals under the null model."""
        if self._dense is not None:
            return self._dense @ values
        weights, basis = self.sandwich.weights, self.sandwich.basis
        white = self.sandwich.subjects.whiten(values.astype(float), *self.sandwich.variances)
        white += weights @ (weights.T @ white) - basis @ (basis.T @ white)
        return self._summing @ white.astype(np.float32)

    def _terms(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what the signs multiply (terms, clusters, voxels), and D (pairs, voxels).

        The terms are the k effects, the m columns a, and the m columns b of each pair of rows.
        """
        k, leverage = self.sandwich.n_rows, self._leverage
        sums = self._sums(values).reshape(len(leverage), -1, values.shape[1]).transpose(1, 0, 2)
        effects, scores, fitted = np.split(sums, [k, 2 * k])
        terms = [effects, fitted]
        for s, t in self._pairs:
            mixed = np.tensordot(leverage[:, s].T @ leverage[:, t], fitted, 1)
            mixed -= (
                leverage[:, s].T[..., None] * scores[t] + leverage[:, t].T[..., None] * scores[s]
            )
            terms.append(mixed)
        fixed = np.array([np.einsum("iv,iv->v", scores[s], scores[t]) for s, t in self._pairs])
        fixed[[s == t for s, t in self._pairs]] += self.added
        # As in `wald`, a voxel without variance gets 0. The margin is for rounding, which must not
        # leave a resample that repeats the data short of their statistic.
        if k == 1:
            fixed = np.where(fixed > 1e-12, fixed * np.float32(1 - 2e-6), np.inf)
        return np.concatenate(terms), fixed

    def _prepared(self, values: FloatArray) -> Iterator[tuple[int, FloatArray, FloatArray]]:
        """Yield the first voxel and the `_terms` of each part of `values` (scans, voxels)."""
        size = _VOXELS * max(1, _PREPARED_VALUES // len(values) // _VOXELS)
        for part in blocks(values.shape[1], size):
            yield part.start, *self._terms(values[:, part])

    def _tiles(self, values: FloatArray) -> Iterator[tuple[slice, slice, FloatArray, FloatArray]]:
        """Resample by matrix products, one tile of resamples and voxels at a time.

        Yields the slice of resamples, the slice of voxels, the Wald statistics and the effects of
        the contrast's first row. The next tile overwrites the last two.
        """
        # With many clusters the products outweigh all else, and larger ones are quicker.
        batches = blocks(len(self.signs), max(_RESAMPLES, self.signs.shape[1]))
        room = np.empty(self._n_terms * batches[0].stop * _VOXELS, np.float32)
        for start, terms, fixed in self._prepared(values):
            for own, batch in product(blocks(terms.shape[2], _VOXELS), batches):
                shape = len(terms), batch.stop - batch.start, own.stop - own.start
                flipped = room[: math.prod(shape)].reshape(shape)
                np.matmul(self.signs[batch], terms[..., own], out=flipped)
                voxels = slice(start + own.start, start + own.stop)
                yield batch, voxels, self._wald(flipped, fixed[:, own]), flipped[0]

    def _by_tables(
        self, values: FloatArray, largest: FloatArray, maps: FloatArray, offset: int
    ) -> None:
        from lica_nipype.stats.resampling import sign_tables

        entries = sign_tables.entries_of(self.signs)
        for start, terms, fixed in self._prepared(values):
            terms = np.ascontiguousarray(terms)
            sign_tables.resample(terms, fixed[0], entries, largest, maps, offset + start)

    def largest(self, values: FloatArray) -> FloatArray:
        """Return each resample's largest Wald statistic over `values` (scans, voxels)."""
        found = np.zeros(len(self.signs), np.float32)
        if self._uses_tables:
            self._by_tables(values, found, np.empty((0, 0), np.float32), 0)
            return found
        for batch, _, statistics, _ in self._tiles(values):
            np.maximum(found[batch], statistics.max(axis=1), out=found[batch])
        return found

    def fill(self, values: FloatArray, maps: FloatArray, offset: int = 0) -> None:
        """Write the resamples' Wald statistics into the columns of `maps` from `offset`.

        Each has the sign of the effect of the contrast's first row.
        """
        if self._uses_tables:
            self._by_tables(values, np.empty(0, np.float32), maps, offset)
            return
        for batch, voxels, statistics, effects in self._tiles(values):
            np.copysign(statistics, effects, out=maps[batch, offset:][:, voxels])

    def _wald(self, flipped: FloatArray, fixed: FloatArray) -> FloatArray:
        k, m = self.sandwich.n_rows, self._leverage.shape[2]
        first, covariance = flipped[k : k + m], {}
        for number, pair in enumerate(self._pairs):
            products = flipped[k + m * (number + 1) :][:m]
            products *= first
            for each in (*products[1:], fixed[number]):
                products[0] += each
            covariance[pair] = products[0]
        if k > 1:
            return wald(flipped[:k], covariance)
        variance = np.maximum(covariance[0, 0], _LEAST_VARIANCE, out=covariance[0, 0])
        return np.divide(np.square(flipped[0], out=first[0]), variance, out=first[0])
