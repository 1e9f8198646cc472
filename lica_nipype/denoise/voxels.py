"""Finding the voxels of a run that hold no brain signal, and the head in an unmasked image."""

import numpy as np
from scipy import ndimage

from lica_nipype.arrays import BoolArray, FloatArray, IntArray

_DARK, _STILL = 0.05, 0.01
"""A voxel is empty below these shares of the mean signal and of the variation in the core."""
_WILD, _WILD_SHARE = 10.0, 0.2
"""It is wild if it varies this many times more, unless networks explain that and it varies by
less than this share of the mean signal. Large vessels stay under the first."""
_PATTERNS = 15


def core_of(places: IntArray) -> BoolArray:
    """Mark the tenth of some `places` (voxels, 3) nearest to their middle.

    They are brain even when most of a mask is air, so the other voxels are compared with them.
    """
    distances = np.linalg.norm(places - places.mean(axis=0), axis=1)
    return distances <= np.quantile(distances, 0.1 if len(places) > 500 else 1)


def bad_voxels(
    coordinates: FloatArray, mean: FloatArray, deviation: FloatArray, core: IntArray
) -> tuple[BoolArray, BoolArray]:
    """Mark the voxels that are empty, and those that are wild.

    `coordinates` (dimensions, voxels) are denoised. They have this standard `deviation`, and had
    this `mean`. `core` numbers some voxels that are surely brain.
    """
    usual, level = np.median(deviation[core]), np.median(mean[core])
    has_baseline = level > 3 * usual
    is_empty = (deviation < _STILL * usual) | (has_baseline & (mean < _DARK * level))
    is_wild = (deviation > _WILD * usual) & np.isfinite(deviation)
    if len(
        doubted := np.flatnonzero(is_wild & ~(has_baseline & (deviation > _WILD_SHARE * level)))
    ):
        # A network or an artefact, however strong, is shared among the voxels that vary most.
        sample = np.flatnonzero((deviation > _WILD / 4 * usual) & np.isfinite(deviation))
        sample = sample[:: -(-len(sample) // 1000)]
        patterns = np.linalg.svd(coordinates[:, sample] / deviation[sample], full_matrices=False)[0]
        patterns = patterns[:, : min(_PATTERNS, len(patterns) // 10, len(sample) // 3)]
        shared = np.square(patterns.T @ coordinates[:, doubted]).sum(axis=0) / len(coordinates)
        is_wild[doubted] = deviation[doubted] ** 2 - shared > (_WILD * usual) ** 2 / 2
    return is_empty & ~is_wild, is_wild


def find_head(image: FloatArray, varies: BoolArray) -> BoolArray:
    """Return the voxels of a 3D image that stand out from the air around them.

    If the image has been masked already, or shows no air, that is all the voxels that vary.
    """
    inner = tuple(slice(1, -1) if length > 2 else slice(None) for length in image.shape)
    is_edge = np.ones(image.shape, bool)
    is_edge[inner] = False
    if not is_edge.any() or varies[is_edge].mean() < 0.5:
        return varies
    air, head = np.median(image[is_edge & varies]), np.percentile(image[varies], 90)
    found = ndimage.binary_fill_holes(image > air + 0.3 * (head - air)) & varies
    labels = ndimage.label(found)[0]
    sizes = np.bincount(labels[found], minlength=1)
    found &= sizes[labels] >= 0.1 * sizes.max()
    return found if air < 0.6 * head and found.mean() > 0.12 else varies
