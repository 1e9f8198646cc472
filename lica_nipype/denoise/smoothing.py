"""Gaussian smoothing inside a mask, by small matrix products along each axis."""

from collections.abc import Iterator

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, blocks

FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))
_ROWS_IN_A_BAND = 12


def _bands(length: int, sigma: float) -> Iterator[tuple[slice, slice, FloatArray]]:
    """Yield the parts of a kernel's matrix that are not zero, with their rows and columns."""
    distance = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    reach = int(4 * sigma + 0.5)
    weights = (np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= reach)).astype(np.float32)
    for rows in blocks(length, _ROWS_IN_A_BAND):
        columns = slice(max(rows.start - reach, 0), rows.stop + reach)
        yield rows, columns, weights[rows, columns].copy()


def smooth(maps: FloatArray, mask: BoolArray, voxel_sizes: FloatArray, fwhm: float) -> None:
    """Smooth (maps, voxels) in place; the voxels are `volume[mask]` of a 3D mask.

    Weights are renormalised inside the mask, so nothing outside it leaks in and its edge keeps
    its level.
    """
    if fwhm == 0:
        return
    spans = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    box = mask[tuple(slice(span[0], span[-1] + 1) for span in spans)]
    inside = np.flatnonzero(box)
    sigmas = fwhm / FWHM_IN_SIGMAS / voxel_sizes
    slow, middle, fast = map(_bands, box.shape, sigmas)
    volume, first, second = np.zeros((3, *box.shape), np.float32)
    lines, new_lines = (x.reshape(-1, box.shape[2]) for x in (volume, first))
    planes, new_planes = (x.reshape(len(box), -1) for x in (second, first))
    products = [
        *((lines[:, old], part.T.copy(), new_lines[:, new]) for new, old, part in fast),
        *((part, first[:, old], second[:, new]) for new, old, part in middle),
        *((part, planes[old], new_planes[new]) for new, old, part in slow),
    ]

    def blur(values: FloatArray) -> FloatArray:
        volume.ravel()[inside] = values
        for left, right, result in products:
            np.matmul(left, right, out=result)
        return first.take(inside, mode="clip")

    gain = 1 / blur(np.ones(len(inside), np.float32))
    for values in maps:
        np.multiply(blur(values), gain, out=values)


def voxels_per_sample(voxel_sizes: FloatArray, fwhm: float) -> float:
    """Return how many smoothed voxels count as one independent sample.

    That many voxels of smoothed white noise tell as much about a covariance as one raw voxel.
    """
    sigmas = fwhm / FWHM_IN_SIGMAS / voxel_sizes
    return float(np.prod(np.maximum(1, np.sqrt(2 * np.pi) * sigmas)))
