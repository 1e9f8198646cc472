"""Putting voxels on one scale, so that neither bright nor noisy places dominate the fit.

Two scales are needed. A scan's own mean image removes the gain of its coil. One noise map for the
whole study then weighs the voxels. A scan's own noise only chooses its time courses: as the scale
of its maps, it would turn a noisier visit into a change of map.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, cross
from lica_nipype.denoise.screening import clear_eigenvalues

_SIGNAL_DIMENSIONS = 15
_FLOOR = 0.2
"""No voxel's mean or noise counts as less than this share of the brain's."""
_NEXT_TO_NO_NOISE = 0.01
_VOXELS_IN_A_SAMPLE = 4000


@dataclass(frozen=True)
class VoxelScale:
    """The mean and the noise (voxels,) of a scan or a study. Both are 1 in a typical voxel."""

    mean: FloatArray
    """It is NaN for data whose mean had been removed."""
    noise: FloatArray
    """The standard deviation of the noise, before any division by the mean."""

    @classmethod
    def of_study(cls, scans: Iterable["VoxelScale"]) -> "VoxelScale":
        """Return the geometric mean, at each voxel, over the scans that have a value there."""
        total, count = np.zeros(1), np.zeros(1)
        for scan in scans:
            logs = np.log([scan.mean, scan.noise])
            total, count = total + np.nan_to_num(logs), count + ~np.isnan(logs)
        return cls(*np.exp(total / np.where(count, count, np.nan)).astype(np.float32))

    def divisor(self, own: "VoxelScale") -> FloatArray:
        """Return what a scan is divided by in this study. One with no mean takes the study's."""
        return self.noise * np.nan_to_num(own.mean / self.mean, nan=1)


def unit_of(study: VoxelScale | None) -> FloatArray:
    """Return the factors that take a study's weighted maps back to a share of each voxel's mean."""
    return (
        np.ones(1, np.float32) if study is None else study.noise / np.nan_to_num(study.mean, nan=1)
    )


def signal_level(mean: FloatArray, deviation: FloatArray) -> float | None:
    """Return the mean signal in the head, or None if the data's mean has been removed."""
    bright = mean >= min(0.25 * np.quantile(mean, 0.98), mean.max())
    level = float(mean[bright].mean(dtype=float))
    return level if level > 3 * np.median(deviation[bright]) else None


def relative_mean(mean: FloatArray, level: float | None) -> FloatArray:
    """Return a mean image as a share of its `signal_level`, or NaN if it has none."""
    return np.maximum(mean / (level or np.nan), _FLOOR).astype(np.float32)


def relative_noise(data: FloatArray) -> FloatArray:
    """Return each voxel's noise in `data` (dimensions, voxels), as a multiple of the median's.

    Noise is what the leading components leave. Those are found with every voxel at unit variance.
    They are 15, or a third of the dimensions of a short or band-passed scan.
    """
    squares = np.einsum("dv,dv->v", data, data)
    step = max(1, data.shape[1] // max(_VOXELS_IN_A_SAMPLE, 4 * len(data)))
    sample = data[:, ::step] / np.sqrt(np.where(squares > 0, squares, 1)[::step])
    values, vectors = np.linalg.eigh(cross(sample, sample).astype(float))
    count = min(_SIGNAL_DIMENSIONS, len(clear_eigenvalues(values)) // 3)
    leading = vectors[:, len(values) - count :].T.astype(data.dtype) @ data
    left = squares - np.einsum("dv,dv->v", leading, leading)
    noise = np.sqrt(np.maximum(left, _NEXT_TO_NO_NOISE**2 * squares.mean()))
    return np.maximum(noise / max(float(np.median(noise)), 1e-30), _FLOOR).astype(np.float32)
