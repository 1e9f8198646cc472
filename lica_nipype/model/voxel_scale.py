"""Putting voxels on one scale, so that neither bright nor noisy places dominate the fit.

Two scales are needed. A scan's own mean image removes the gain of its coil. One noise map for the
whole study then weighs the voxels. A scan's own noise only chooses its time courses: as the scale
of its maps, it would turn a noisier visit into a change of map.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import (
    Columns,
    FloatArray,
    blocks,
    column_blocks,
    cross,
    parallel_map,
    parallel_sum,
)
from lica_nipype.denoise.screening import clear_eigenvalues
from lica_nipype.model.eigen import leading_eigenvectors

_SIGNAL_DIMENSIONS = 15
_FLOOR = 0.2
"""No voxel's mean or noise counts as less than this share of the brain's."""
_NEXT_TO_NO_NOISE = 0.01
_VOXELS_IN_A_SAMPLE, _SAMPLED_AT_ONCE = 4000, 1400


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


def _squares(columns: FloatArray) -> FloatArray:
    return np.einsum("dv,dv->v", columns, columns)


def relative_noise(data: Columns) -> FloatArray:
    """Return each voxel's noise in `data` (dimensions, voxels), as a multiple of the median's.

    Noise is what the leading components leave. Those are found with every voxel at unit variance.
    They are 15, or a third of the dimensions of a short or band-passed scan.
    """
    n_rows, n_voxels = data.shape
    step = max(1, n_voxels // max(_VOXELS_IN_A_SAMPLE, 4 * n_rows))

    def scatter(block: slice) -> FloatArray:
        sample = np.ascontiguousarray(data[:, block.start : block.stop : step])
        sample = sample / np.sqrt(np.where((own := _squares(sample)) > 0, own, 1))
        return cross(sample, sample)

    parts = blocks(n_voxels, _SAMPLED_AT_ONCE * step)
    values, vectors = leading_eigenvectors(parallel_sum(scatter, parts), _SIGNAL_DIMENSIONS)
    leading = vectors[:, : len(clear_eigenvalues(values)) // 3].T.astype(np.float32)

    def sums(block: slice) -> FloatArray:
        part = data[:, block]
        return np.array([own := _squares(part), own - _squares(leading @ part)])

    squares, left = np.hstack(list(parallel_map(sums, column_blocks(data))))
    noise = np.sqrt(np.maximum(left, _NEXT_TO_NO_NOISE**2 * squares.mean()))
    return np.maximum(noise / max(float(np.median(noise)), 1e-30), _FLOOR).astype(np.float32)
