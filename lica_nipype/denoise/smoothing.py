"""Gaussian smoothing inside a mask, by three small matrix products for each volume."""

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray

FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))


def _kernel(length: int, sigma: float) -> FloatArray:
    distance = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    weights = np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= int(4 * sigma + 0.5))
    return weights.astype(np.float32)


def smooth(maps: FloatArray, mask: BoolArray, voxel_sizes: FloatArray, fwhm: float) -> None:
    """Smooth (maps, voxels) in place; the voxels are `volume[mask]` of a 3D mask.

    Weights are renormalised inside the mask, so nothing outside it leaks in and its edge keeps
    its level.
    """
    if fwhm == 0:
        return
    box = mask[tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(mask))]
    inside = np.flatnonzero(box)
    sigmas = fwhm / FWHM_IN_SIGMAS / voxel_sizes
    slow, middle, fast = map(_kernel, box.shape, sigmas)
    volume = np.zeros(box.size, np.float32)

    def blur(values: FloatArray) -> FloatArray:
        volume[inside] = values
        planes = middle @ (volume.reshape(box.shape) @ fast)
        return (slow @ planes.reshape(len(slow), -1)).take(inside)

    gain = 1 / blur(np.ones(len(inside), np.float32))
    for values in maps:
        np.multiply(blur(values), gain, out=values)


def voxels_per_sample(voxel_sizes: FloatArray, fwhm: float) -> float:
    """Return how many smoothed voxels count as one independent sample.

    That many voxels of smoothed white noise tell as much about a covariance as one raw voxel.
    """
    sigmas = fwhm / FWHM_IN_SIGMAS / voxel_sizes
    return float(np.prod(np.maximum(1, np.sqrt(2 * np.pi) * sigmas)))
