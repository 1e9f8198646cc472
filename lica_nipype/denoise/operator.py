"""One projection that removes confounds, out-of-band frequencies and censored frames together.

Filtering after regression would put nuisance back; a joint projection does not, and its rank is
the exact number of dimensions that are left.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from lica_nipype.arrays import BoolArray, FloatArray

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

    def project(self, series: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the denoised coordinates (dimensions, voxels) and the voxels' means.

        `series` (frames, voxels) is overwritten. Frames that are not kept are set to zero first, so
        that nothing in them reaches a result. One frame is subtracted from all, which keeps float32
        accurate when the baseline is far above the signal.
        """
        rows = np.zeros((1 + self.n_dimensions, len(self.kept)), series.dtype)
        rows[0, self.kept], rows[1:, self.kept] = 1 / self.kept.sum(), self.basis.T
        first = series[self.kept.argmax()].copy()
        with np.errstate(invalid="ignore", over="ignore"):
            series -= first
            series[~self.kept] = 0
            products = rows @ series
            return products[1:], products[0] + first

    def expand(self, coordinates: FloatArray, fill: float = np.nan) -> FloatArray:
        """Turn coordinates into series (frames, columns), with `fill` in the frames not kept."""
        series = np.full((len(self.kept), coordinates.shape[1]), fill, coordinates.dtype)
        series[self.kept] = self.basis.astype(coordinates.dtype) @ coordinates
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
