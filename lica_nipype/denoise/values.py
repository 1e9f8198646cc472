"""Signs that a run's values were spoilt as they were stored: clipped, wrapped round or rounded."""

import numpy as np

from lica_nipype.arrays import FloatArray


def storage_faults(values: FloatArray) -> dict[str, float]:
    """Measure each sign in `values` (volumes, sampled voxels).

    `clipped` is the share of values that pile up at their voxel's highest or lowest. `wrapped` is
    the share that are far below zero in data with a baseline. `rounding` is the variance that
    rounding to the smallest step adds in a typical voxel, as a share of that voxel's.
    """
    ordered = np.sort(values.T.copy(), axis=1)
    ordered = ordered[ordered[:, 0] < ordered[:, -1]]
    if not len(ordered):
        return {}
    gaps, middles = np.diff(ordered, axis=1), ordered[:, len(values) // 2]
    steps, deviations = np.where(gaps > 0, gaps, np.inf).min(axis=1), ordered.std(axis=1)
    level = np.median(middles)
    has_baseline = level > 3 * np.median(deviations)
    rounding = float(np.median(steps / np.maximum(deviations, 1e-30)) ** 2 / 12)
    return {  # With two or three values in a voxel, its commonest is often its highest too.
        "clipped": _piled_up(ordered) + _piled_up(ordered[:, ::-1]) if rounding < 0.25 else 0.0,
        "wrapped": float(np.mean(ordered < -0.5 * level)) if has_baseline else 0.0,
        "rounding": rounding,
    }


def _piled_up(ordered: FloatArray) -> float:
    """Return the share of values by which each row's first is more common than its second.

    Rounding repeats values too, but the extremes least.
    """
    first = (ordered == ordered[:, :1]).sum(axis=1)
    second = (ordered == ordered[np.arange(len(ordered)), first, None]).sum(axis=1)
    return float(np.where(first > 2 * second + 2, first - second, 0).sum() / ordered.size)
