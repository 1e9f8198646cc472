"""Probabilistic PCA of one scan, with voxels as the samples: the paper's appendix 5."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import (
    BoolArray,
    Columns,
    FloatArray,
    blocks,
    column_blocks,
    cross,
    parallel_each,
    parallel_sum,
)
from lica_nipype.model.eigen import leading_eigenvectors
from lica_nipype.model.voxel_scale import VoxelScale, relative_noise

# In float32, an eigenvalue this far below the largest is rounding error.
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Reduction:
    """A scan's leading principal components: data ~ mixing @ components."""

    components: FloatArray
    """(r, voxels), unwhitened."""
    mixing: FloatArray
    """(dimensions, r) with orthonormal columns: U in Eq. 16."""
    eigenvalues: FloatArray
    """Every eigenvalue above rounding error, largest first."""
    scale: VoxelScale | None
    """The scan's mean and noise, unless its voxels are to stay in the scanner's units."""


class JoinedRuns:
    """Runs (dimensions, own voxels), one below the other, on the voxels that they all have.

    `shared` marks those among each run's own, and `factors` (runs, voxels) scale them. Columns are
    made as they are read, so the runs are never copied whole.
    """

    def __init__(
        self, runs: Sequence[Columns], shared: Sequence[BoolArray], factors: FloatArray
    ) -> None:
        self._runs, self._factors = runs, factors
        self._columns = list(map(np.flatnonzero, shared))
        self._ends = np.cumsum([run.shape[0] for run in runs])
        self.shape = int(self._ends[-1]), factors.shape[1]

    def __getitem__(self, index: tuple[slice, slice]) -> FloatArray:
        factors = self._factors[index]
        found = np.empty((self.shape[0], factors.shape[1]), np.float32)
        for run, columns, factor, rows in zip(
            self._runs, self._columns, factors, np.split(found, self._ends[:-1]), strict=True
        ):
            wanted = columns[index[1]]
            values = run[:, wanted[0] : wanted[-1] + 1]
            if values.shape[1] > len(wanted):
                values = values[:, wanted - wanted[0]]
            np.multiply(values, factor, out=rows)
        return found


def spectrum(
    data: Columns, weights: FloatArray | None = None, n_vectors: int | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues and eigenvectors of the rows' covariance in `data` (rows, voxels).

    Each voxel is first multiplied by its weight. Eigenvalues come largest first, and each vector's
    largest entry is positive. Given `n_vectors`, only the first vectors are returned.
    """
    (n_rows, n_voxels), parts = data.shape, column_blocks(data)
    sizes = np.array([block.stop - block.start for block in parts])
    means = np.empty((n_rows, len(parts)))

    def scatter(number: int) -> FloatArray:
        block = parts[number]
        part = data[:, block] * (1 if weights is None else weights[block])
        means[:, number] = mean = part.mean(axis=1)
        part -= mean[:, None]
        return cross(part, part)

    covariance = parallel_sum(scatter, range(len(parts)))
    between = (means - (means @ sizes / n_voxels)[:, None]) * np.sqrt(sizes)
    covariance += cross(between, between)
    values, vectors = leading_eigenvectors(covariance, n_vectors or n_rows)
    values = values[values > _RANK_TOLERANCE * max(values[0], 0)] / n_voxels
    vectors = vectors[:, : len(values)]
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], axis=0)
    return values, vectors * np.sign(largest)


def principal_components(data: Columns, n_kept: int, mean: FloatArray | None = None) -> Reduction:
    """Compute the leading principal components of (dimensions, voxels) from its Gram matrix.

    Given the scan's `relative_mean`, its time courses are chosen with each voxel divided by its
    noise. Their maps stay in the units of `data`, since the study's scale is not known yet.
    """
    scale = None if mean is None else VoxelScale(mean, relative_noise(data))
    eigenvalues, mixing = spectrum(data, None if scale is None else 1 / scale.noise, n_kept)
    rows = mixing.T.astype(np.float32)
    components = np.empty((len(rows), data.shape[1]), np.float32)
    parallel_each(lambda x: np.matmul(rows, data[:, x], out=components[:, x]), column_blocks(data))
    return Reduction(components, mixing, eigenvalues, scale)


def minka_order(eigenvalues: FloatArray, n_samples: float) -> int:
    """Return the number of components with the most evidence by Minka's (2000) Laplace method."""
    size = len(eigenvalues)
    if size < 3:
        return min(size, 1)
    order = np.arange(1, size)
    residual = np.cumsum(eigenvalues[::-1])[::-1][1:] / (size - order)
    half = (size - order + 1) / 2
    prior = np.cumsum([math.lgamma(x) for x in half] - half * np.log(np.pi) - np.log(2))
    log_kept = np.cumsum(np.log(eigenvalues))[:-1]
    likelihood = -n_samples / 2 * (log_kept + (size - order) * np.log(residual))

    def log_gaps(left: FloatArray, right: FloatArray, offset: int) -> FloatArray:
        """Sum log |left[k] - right[i]| over i up to k + `offset`, for each k."""
        parts = (
            np.tril(np.log(np.maximum(np.abs(left[x, None] - right), 1e-300)), x.start + offset)
            for x in blocks(len(left), 256)
        )
        return np.concatenate([part.sum(axis=1) for part in parts])

    inverse, backwards = 1 / eigenvalues, eigenvalues[::-1]
    hessian = np.cumsum(log_gaps(backwards, backwards, -1)[::-1] + log_gaps(inverse, inverse, -1))[
        :-1
    ] + (size - order) * log_gaps(1 / residual, inverse[:-1], 0)
    n_parameters = size * order - order * (order + 1) / 2 + order
    evidence = prior + likelihood - hessian / 2 + n_parameters / 2 * np.log(2 * np.pi / n_samples)
    return int(order[evidence.argmax()])
