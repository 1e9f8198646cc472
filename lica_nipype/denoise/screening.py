"""What a run's own values say about it: bad volumes, its dimensions, and where the head is."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from lica_nipype.arrays import BoolArray, FloatArray

SIGNATURE_LENGTH = 48
_SAMPLE = 1500
_FEWEST_PAIRS = 200


def _correlations(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the correlation of each row of `left` with that of `right`, or 0 if one is flat."""
    left, right = (x - x.mean(axis=-1, keepdims=True) for x in (left, right))
    sizes = np.linalg.norm(left, axis=-1) * np.linalg.norm(right, axis=-1)
    return np.vecdot(left, right) / np.maximum(sizes, 1e-30)


def bad_volumes(series: FloatArray, kept: BoolArray) -> BoolArray:
    """Mark the kept volumes of `series` (frames, voxels) that are blank or pure noise.

    A volume is blank if it is flat or mostly not finite. It is noise if it has lost what the others
    share: their brightness, their anatomy, or the likeness of neighbouring voxels.
    """
    columns = np.arange(0, series.shape[1] - 1, max(1, series.shape[1] // _SAMPLE))
    pairs = (
        series.take([columns, columns + 1], axis=1)[kept]
        .transpose(1, 0, 2)
        .astype(float, order="C")
    )
    finite = np.isfinite(pairs)
    pairs[~finite] = 0
    has_data = (pairs != 0).any(axis=1).all(axis=0)
    pairs, finite = pairs[..., has_data], finite[..., has_data]
    bad = np.zeros(len(kept), bool)
    if pairs.size == 0 or pairs.shape[2] < 2:
        return bad
    own = (finite[0].mean(axis=1) < 0.5) | (np.ptp(pairs[0], axis=1) == 0)
    levels = pairs[0].mean(axis=1)
    bright = ~own & (levels >= 0.5 * np.percentile(levels, 90))
    if bright.any() and levels[bright].mean() > 3 * np.median(pairs[0, bright].std(axis=0)):
        own |= ~bright  # The data have a baseline, and these volumes have lost half of it.
    if (~own).sum() > 2 and pairs.shape[2] >= _FEWEST_PAIRS:
        own[~own] = _is_noise(pairs[:, ~own])
    bad[kept] = own & ~own.all()
    return bad


def _is_noise(pairs: FloatArray) -> BoolArray:
    """Judge volumes from `pairs` (2, frames, n): a sample of voxels, and each one's neighbour."""
    middle = [(pairs.shape[1] - 1) // 2, pairs.shape[1] // 2]  # Sorting beats np.median here.
    usual = np.sort(pairs.mT.copy(), axis=2)[..., middle].mean(axis=2)[:, None]
    changes = pairs - usual
    anatomy, smoothness = _correlations(pairs[0], usual[0]), _correlations(*changes)
    sizes = changes[0].std(axis=1)
    is_rough = ((np.median(smoothness) > 0.6) & (smoothness < 0.1)) | (
        (sizes > 4 * np.median(sizes)) & (smoothness < 0.15)
    )
    if is_rough.any():  # A movement leaves a rough change too, but one that lasts.
        lasts = np.abs(_correlations(changes[0, :-1], changes[0, 1:])) > 0.3
        is_rough &= ~(np.append(lasts, False) | np.append(False, lasts))
    return is_rough | ((np.median(anatomy) > 0.8) & (anatomy < 0.3))


def clear_eigenvalues(values: FloatArray) -> FloatArray:
    """Return the eigenvalues of the dimensions that hold more than a trace of variance.

    An earlier filter or regression leaves the others empty or, if its edges are soft, nearly so.
    """
    values = values[values >= 1e-3 * values.mean()]
    for _ in range(3):
        values = values[values >= 0.05 * np.median(values)]
    return values


def count_dimensions(coordinates: FloatArray) -> int:
    """Count the dimensions of (rows, voxels) that an earlier denoising has left."""
    sample = coordinates[:, :: max(1, coordinates.shape[1] // max(4000, 4 * len(coordinates)))]
    return len(clear_eigenvalues(np.linalg.eigvalsh(sample.astype(float) @ sample.T)))


def _squared(step: FloatArray) -> float:
    """Return the sum of squares of the finite values."""
    total = np.vecdot(step, step)
    return (
        total if np.isfinite(total) else np.vecdot(own := np.nan_to_num(step, False, 0, 0, 0), own)
    )


def signature(series: FloatArray) -> list[int]:
    """Rank a run's first steps from one volume to the next by size. Only copies rank them alike."""
    if len(series) <= SIGNATURE_LENGTH // 2:
        return []
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.array([_squared(b - a) for a, b in pairwise(series[: SIGNATURE_LENGTH + 1])])
    return sizes.argsort().argsort().tolist() if len(set(sizes)) > len(sizes) // 2 else []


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
