"""One projection that removes confounds, out-of-band frequencies and censored frames together.

Filtering after regression would put nuisance back; a joint projection does not, and its rank is
the exact number of dimensions that are left.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from lica_nipype.arrays import BoolArray, FloatArray, column_blocks, parallel_each

# Confounds files round their values, so a column that repeats others does so only this closely.
_RANK_TOLERANCE = 1e-6
NETWORK_BAND = (0.01, 0.1)
"""The frequencies, in Hz, that hold most of a resting network's power."""


@dataclass(frozen=True)
class TemporalOperator:
    """The projection that denoises a run, stored as a basis of what it keeps."""

    kept: BoolArray
    """(frames,) False for dummy and censored frames."""
    basis: FloatArray
    """(kept frames, dimensions) orthonormal time courses that span what is left."""
    band_share: float = 1.0
    """The share of frequencies that the filter passes."""

    @property
    def n_dimensions(self) -> int:
        return self.basis.shape[1]

    def without(self, frames: BoolArray) -> "TemporalOperator":
        """Return the operator that also censors `frames`, which is as if it always had."""
        lost = frames[self.kept]
        basis = self.basis[~lost] @ null_space(self.basis[lost], 1e-9)
        return TemporalOperator(self.kept & ~frames, basis, self.band_share)

    def _as_correction(self) -> tuple[FloatArray, FloatArray] | None:
        """Return thin L and R such that the coordinates are a series's last frames plus L R series.

        LAPACK builds a basis from one reflection for each column removed, so these usually exist.
        In a long run they save most of the arithmetic. Returns None if they would not.
        """
        n_frames, n_removed = len(self.basis), len(self.basis) - self.n_dimensions
        if 2 * n_removed > self.n_dimensions:
            return None
        rest = self.basis.T - np.eye(self.n_dimensions, n_frames, n_removed)
        left = np.linalg.qr(rest[:, :n_removed])[0]
        right = left.T @ rest
        return (left, right) if np.abs(left @ right - rest).max() < 1e-9 else None

    def project(self, series: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the denoised coordinates (dimensions, voxels) and the voxels' means.

        The coordinates overwrite `series` (frames, voxels). Frames that are not kept are never
        read. One frame is subtracted from all, which keeps float32 accurate when the baseline is
        far above the signal.
        """
        frames, size = np.flatnonzero(self.kept), self.n_dimensions
        left, right = self._as_correction() or (None, self.basis.T)
        rows = np.vstack([np.full(len(frames), 1 / len(frames)), right]).astype(series.dtype)
        left = None if left is None else left.astype(series.dtype)
        means = series[frames[0]].copy()

        def project_block(block: slice) -> None:
            with np.errstate(invalid="ignore", over="ignore"):
                part = series[frames, block]
                part -= means[block]
                products = rows @ part
                means[block] += products[0]
                if left is None:
                    series[:size, block] = products[1:]
                else:
                    np.add(left @ products[1:], part[-size:], out=series[:size, block])

        parallel_each(project_block, column_blocks(series))
        return series[:size], means

    def expand(self, coordinates: FloatArray, fill: float = np.nan) -> FloatArray:
        """Turn coordinates into series (frames, columns), with `fill` in the frames not kept."""
        rows = np.zeros((len(self.kept), self.n_dimensions), coordinates.dtype)
        rows[self.kept] = self.basis
        series = rows @ coordinates
        series[~self.kept] = fill
        return series


def effective_frames(
    operator: TemporalOperator, repetition_time: float, band: tuple[float, float]
) -> float:
    """Return the sum of squares that denoising leaves of a network's signal of unit variance.

    Confounds are slow, as networks are, so each takes more of a network than of white noise, and
    in a short run they take much more. Counting dimensions would make short runs seem weak.
    """
    passed = band[0], min(band[1] or np.inf, 0.5 / repetition_time)
    low, high = max(passed[0], NETWORK_BAND[0]), min(passed[1], NETWORK_BAND[1])
    frequencies = np.linspace(*((low, high) if low < high else passed), 200)
    times = np.flatnonzero(operator.kept) * repetition_time
    waves = np.exp(2j * np.pi * np.outer(frequencies, times))
    return float(np.square(np.abs(waves @ operator.basis)).sum(axis=1).mean())


def kept_frames(
    n_frames: int, n_dummy: int, displacement: FloatArray | None, threshold: float
) -> BoolArray:
    """Return a mask of the frames that follow the dummy scans and move at most `threshold` mm.

    A frame whose displacement is NaN is dropped. A threshold of 0 allows any motion.
    """
    kept = np.arange(n_frames) >= n_dummy
    if displacement is not None and threshold > 0:
        kept &= displacement <= threshold
    return kept


def stop_band(n_frames: int, repetition_time: float, lower: float, upper: float) -> FloatArray:
    """Return the cosines (frames, k) below `lower` or above `upper` Hz. 0 turns an edge off."""
    orders = np.arange(1, n_frames)
    frequencies = orders / (2 * n_frames * repetition_time)
    unwanted = (frequencies < lower) | ((frequencies > upper) & (upper > 0))
    return np.cos(np.pi / n_frames * np.outer(np.arange(n_frames) + 0.5, orders[unwanted]))


@dataclass(frozen=True, repr=False)
class Nuisance:
    """What denoising removes from a run. It is far smaller than the operator that it defines."""

    kept: BoolArray
    """(frames,) False for dummy and censored frames."""
    regressors: FloatArray
    """(frames, k) the confounds."""
    repetition_time: float
    band: tuple[float, float] = (0.0, 0.0)
    """The frequencies, in Hz, between which the signal is kept; 0 turns an edge off."""
    n_dummy: int = 0
    spared: Collection[int] = ()
    """Frames that the confounds flag, and that the options leave to the regressors."""

    def _columns(self) -> tuple[FloatArray, float]:
        """Return the unit time courses to remove, and the share of frequencies that is kept."""
        n_steady = len(self.kept) - self.n_dummy
        cosines = stop_band(n_steady, self.repetition_time, *self.band)
        columns = np.hstack([self.regressors[self.kept], cosines[self.kept[self.n_dummy :]]])
        columns = columns[:, np.ptp(columns, axis=0) > 0]
        columns = np.hstack([np.ones((len(columns), 1)), columns - columns.mean(axis=0)])
        return columns / np.linalg.norm(columns, axis=0), 1 - cosines.shape[1] / n_steady

    def dimensions_left(self) -> int:
        """Count the dimensions that the operator will leave, without building it."""
        if not self.kept.any():
            return 0
        return int(self.kept.sum() - np.linalg.matrix_rank(self._columns()[0], _RANK_TOLERANCE))

    def operator(self) -> TemporalOperator:
        """Build the projection that removes the mean, confounds and filtered frequencies."""
        if not self.kept.any():
            return TemporalOperator(self.kept, np.empty((0, 0)))
        columns, band_share = self._columns()
        left, singular, _ = np.linalg.svd(columns)
        rank = (singular > _RANK_TOLERANCE).sum()
        return TemporalOperator(self.kept, left[:, rank:], band_share)
