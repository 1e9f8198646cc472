"""Finding a run's bad volumes in a sample of its voxels, whatever its confounds say."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lica_nipype.arrays import BoolArray, FloatArray, IntArray

_FEWEST_VOXELS = 200
_FEWEST_VOLUMES = 12
_MOST_TYPICAL, _PATTERNS, _STRETCH = 200, 10, 40
_LARGEST_SCORE = 10
"""Scores are cut here, so that a few wild voxels cannot pass for a bad volume."""
_FOREIGN = 3.0
"""A volume stands out if it holds this many typical volumes' variance in patterns of its own."""
_SLICE_SHARE, _SLICE_DEVIATIONS, _SMALLEST_SLICE = 0.2, 8.0, 10
"""A slice does if its mean holds this share of a volume's variance, and is that far out in time."""
_LONGEST_SPIKE = 3


class Judged(NamedTuple):
    """What a run's volumes show. Each mask has a value for each volume that was given."""

    blank: BoolArray
    """Those that are blank or pure noise."""
    outlying: BoolArray
    """Others in which the whole volume, or a slice, stands far out."""
    noise: float = np.nan
    """The standard deviation that the leading patterns leave in a typical voxel."""
    spikes: float = np.nan
    """The share of variance in spikes that are too small to censor."""


def _correlations(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the correlation of each row of `left` with that of `right`, or 0 if one is flat."""
    left, right = (x - x.mean(axis=-1, keepdims=True) for x in (left, right))
    sizes = np.linalg.norm(left, axis=-1) * np.linalg.norm(right, axis=-1)
    return np.vecdot(left, right) / np.maximum(sizes, 1e-30)


def _quantile(values: FloatArray, share: float) -> FloatArray:
    """Return a quantile of each column. Sorting is several times quicker than np.quantile."""
    return np.sort(values.T.copy(), axis=1)[:, int(share * len(values))]


def _scores(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each voxel's robust z-scores, and its robust standard deviation."""
    changes = values - _quantile(values, 0.5)
    scale = _quantile(np.abs(changes), 0.75) / 1.15
    scale = np.where(scale > 0, scale, np.maximum(changes.std(axis=0), 1e-30))
    return np.clip(changes / scale, -_LARGEST_SCORE, _LARGEST_SCORE), scale


def _blank(values: FloatArray) -> BoolArray:
    """Mark the volumes that are flat, repeat the last, or have lost half of their brightness."""
    found, levels = np.ptp(values, axis=1) == 0, values.mean(axis=1)
    found[1:] |= (values[1:] == values[:-1]).all(axis=1)
    bright = ~found & (levels >= 0.5 * abs(np.percentile(levels, 90)))
    if bright.mean() >= 0.1 and levels[bright].mean() > 3 * np.median(values[bright].std(axis=0)):
        return ~bright
    return found


def _is_noise(changes: FloatArray, beside: FloatArray, foreign: FloatArray) -> BoolArray:
    """Mark the volumes that have more noise than the others, and no likeness of neighbours."""
    smoothness, sizes = _correlations(changes, beside), changes.std(axis=1)
    is_large = sizes > 4 * np.median(sizes)
    is_odd = (np.median(smoothness) > 0.6) & (foreign > 1.5 * np.median(foreign))
    is_rough = (is_odd & (smoothness < 0.1)) | (is_large & (smoothness < 0.15))
    lasts = np.abs(_correlations(changes[:-1], changes[1:])) > 0.3  # as after a movement
    return is_rough & ~(np.append(lasts, False) | np.append(False, lasts))


def _unexplained(scores: FloatArray, energy: FloatArray) -> FloatArray:
    """Return what is left of each volume by the leading patterns of the typical volumes.

    Networks and drifts are in those patterns, however strong they are. A spike is not.
    """
    typical = scores[energy <= np.quantile(energy, 0.75)]
    typical = typical[:: -(-len(typical) // _MOST_TYPICAL)]
    vectors = np.linalg.eigh((typical @ typical.T).astype(float))[1]
    leading = vectors[:, -max(1, min(_PATTERNS, len(typical) // 4)) :].astype(np.float32)
    patterns = np.linalg.qr(typical.T @ leading)[0]
    return scores - (scores @ patterns) @ patterns.T


def _has_odd_slice(scores: FloatArray, slices: IntArray) -> BoolArray:
    """Mark the volumes in which the mean of a slice along any axis, or of all, stands out."""
    axes = np.zeros(scores.shape[1]), *slices
    members = np.vstack([own == np.unique(own)[:, None] for own in axes])
    members = members[members.sum(axis=1) >= _SMALLEST_SLICE].astype(np.float32)
    means = scores @ members.T / members.sum(axis=1)
    means = np.abs(means - _quantile(means, 0.5))
    is_far = means > _SLICE_DEVIATIONS * 1.4826 * _quantile(means, 0.5)
    return (is_far & (means**2 * members.mean(axis=1) > _SLICE_SHARE)).any(axis=1)


def _passing(outlying: BoolArray, denoised: FloatArray, usual: float) -> BoolArray:
    """Spare a long stretch that denoising leaves near the `usual` variance, as after a movement."""
    stretches, energy = ndimage.label(outlying)[0], np.square(denoised).mean(axis=1)
    is_long = np.bincount(stretches)[stretches] > _LONGEST_SPIKE
    left = np.bincount(stretches, energy)[stretches] / np.bincount(stretches)[stretches]
    return outlying & ~(is_long & (left < 1.5 * usual))


def _noise(scores: FloatArray, scale: FloatArray) -> float:
    """Return the noise in stretches of a fixed length, so that the run's own does not matter."""
    found = []
    for start in np.unique(np.linspace(0, max(0, len(scores) - _STRETCH), 5).astype(int)):
        own = scores[start : start + _STRETCH] - scores[start : start + _STRETCH].mean(axis=0)
        rest = np.linalg.eigh((own @ own.T).astype(float))[1][:, : len(own) * 3 // 4]
        left = np.square(rest.T.astype(np.float32) @ own).mean(axis=0)
        found.append(np.median(scale * np.sqrt(left)))
    return float(np.median(found))


def judge_volumes(
    values: FloatArray,
    neighbours: FloatArray,
    slices: IntArray,
    basis: FloatArray,
    spared: BoolArray,
) -> Judged:
    """Judge the volumes of `values` (volumes, sampled voxels), which are all finite.

    `neighbours` holds the voxel beside each, `slices` (axes, voxels) where each lies, and `basis`
    (volumes, dimensions) the time courses that denoising keeps. `spared` volumes are never spikes.
    """
    blank, outlying = _blank(values), np.zeros(len(values), bool)
    rest = ~blank
    if rest.sum() < _FEWEST_VOLUMES or values.shape[1] < _FEWEST_VOXELS:
        return Judged(blank & rest.any(), outlying)
    scores, scale = _scores(values[rest])
    energy = np.square(scores).mean(axis=1)
    foreign = np.square(_unexplained(scores, energy)).mean(axis=1)
    excess = (foreign - np.median(foreign)) / max(float(np.median(energy)), 1e-3)
    is_noise = _is_noise(scores, _scores(neighbours[rest])[0], foreign)
    is_out = ((excess > _FOREIGN) | _has_odd_slice(scores, slices)) & ~is_noise & ~spared[rest]
    if is_out.any():
        own = basis[rest].astype(np.float32)
        denoised = own @ (own.T @ np.where(is_noise[:, None], 0, scores))
        is_out = _passing(is_out, denoised, float(np.median(energy)))
    blank[rest], outlying[rest], good = is_noise, is_out, ~(is_noise | is_out)
    spikes = float((np.maximum(excess - 0.5, 0) * ~spared[rest])[good].mean())
    return Judged(blank, outlying, _noise(scores[good], scale), spikes)
