"""What a run's own values say about it: how many dimensions it has, and which runs it copies."""

from itertools import pairwise

import numpy as np

from lica_nipype.arrays import FloatArray

SIGNATURE_LENGTH = 48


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
