"""Probabilistic PCA of one scan, with voxels as the samples: the paper's appendix 5."""

import math
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, blocks, cross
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


def spectrum(data: FloatArray, weights: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues and eigenvectors of the rows' covariance in `data` (rows, voxels).

    Each voxel is first multiplied by its weight. Eigenvalues come largest first, and each vector's
    largest entry is positive.
    """
    mean = data.mean(axis=1) if weights is None else data @ weights / len(weights)
    covariance = np.zeros((len(data), len(data)))
    for block in blocks(data.shape[1], 4096):
        part = data[:, block] if weights is None else data[:, block] * weights[block]
        centred = part - mean[:, None]
        covariance += cross(centred, centred)
    values, vectors = np.linalg.eigh(covariance / data.shape[1])
    real = np.flatnonzero(values > _RANK_TOLERANCE * max(values[-1], 0))[::-1]
    values, vectors = values[real], vectors[:, real]
    return values, vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(real))])


def principal_components(
    data: FloatArray, n_kept: int, mean: FloatArray | None = None
) -> Reduction:
    """Compute the leading principal components of (dimensions, voxels) from its Gram matrix.

    Given the scan's `relative_mean`, its time courses are chosen with each voxel divided by its
    noise. Their maps stay in the units of `data`, since the study's scale is not known yet.
    """
    scale = None if mean is None else VoxelScale(mean, relative_noise(data))
    eigenvalues, vectors = spectrum(data, None if scale is None else 1 / scale.noise)
    mixing = vectors[:, :n_kept]
    return Reduction(mixing.T.astype(data.dtype) @ data, mixing, eigenvalues, scale)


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

    def log_upper(differences: FloatArray, offset: int) -> FloatArray:
        return np.triu(np.log(np.maximum(differences, 1e-300)), offset)

    inverse = 1 / eigenvalues
    hessian = (
        np.cumsum(log_upper(eigenvalues[:, None] - eigenvalues, 1).sum(axis=1))[:-1]
        + np.cumsum(log_upper(inverse - inverse[:, None], 1).sum(axis=0))[:-1]
        + (size - order) * log_upper(1 / residual - inverse[:-1, None], 0).sum(axis=0)
    )
    n_parameters = size * order - order * (order + 1) / 2 + order
    evidence = prior + likelihood - hessian / 2 + n_parameters / 2 * np.log(2 * np.pi / n_samples)
    return int(order[evidence.argmax()])
