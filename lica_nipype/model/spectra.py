"""How slow each network's time course is, whatever denoising took from it and noise added.

Denoising takes more of the slow power than of the fast, the more so in a short or censored run, and
spreads some of the rest over all frequencies. A run's `band_responses` say how. Nothing here sees
covariates or visit labels.
"""

import numpy as np
from scipy.fft import dct

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.denoise.operator import NETWORK_BAND

_EDGES = np.linspace(*NETWORK_BAND, 4)
"""The edges, in Hz, of the three bands that are measured. A fourth holds all that is faster."""
_LEAST_SHARE = 0.02
_SMALL_DIFFERENCE = 0.05
"""Differences in quality are allowed for in full only if they are well above this."""


def _bands(n_frames: int, repetition_time: float) -> BoolArray:
    """Mark the cosines (4, frames) of each band."""
    hertz = np.arange(n_frames) / (2 * n_frames * repetition_time)
    return np.digitize(hertz, _EDGES) == np.c_[1:5]


def can_be_measured(lower: float, upper: float) -> bool:
    """Return whether a filter's band, in Hz with 0 for an open edge, reaches two of the bands."""
    return lower < _EDGES[2] and (upper or np.inf) > _EDGES[1]


def band_powers(series: FloatArray, repetition_time: float) -> FloatArray:
    """Return the power (4, columns) in each band of series that are NaN where censored."""
    cosines = dct(np.nan_to_num(series), axis=0, norm="ortho")
    return _bands(len(series), repetition_time) @ np.square(cosines)


def band_responses(basis: FloatArray, kept: BoolArray, repetition_time: float) -> FloatArray:
    """Return how a run's denoising moves power between the four bands, as a (4, 4) matrix.

    Each entry is the power left in one band, of a signal that lay in another with a power of 1 in
    every cosine.
    """
    spread = np.zeros((len(kept), basis.shape[1]), np.float32)
    spread[kept] = basis
    cosines, bands = dct(spread, axis=0, norm="ortho"), _bands(len(kept), repetition_time)
    return bands @ np.square(cosines @ cosines.T, dtype=float) @ bands.T


def log_periods(powers: FloatArray, responses: FloatArray) -> FloatArray | None:
    """Return the mean log period (scans, q) of `powers` (scans, 4, q), or None if one band is left.

    Each band's power is first rescaled to what the study's average run would have left of it, given
    `responses` (scans, 4, 4) and the study's own spectrum for that network.
    """
    powers = powers / np.maximum(powers.sum(axis=1, keepdims=True), 1e-30)
    responses = responses / responses.sum(axis=(1, 2), keepdims=True)
    spectra = np.linalg.lstsq(responses.mean(axis=0), powers.mean(axis=0), 1e-3)[0]
    expected = responses @ np.maximum(spectra, _LEAST_SHARE * spectra.max(axis=0)) + 1e-12
    weights = (powers * expected.mean(axis=0) / expected)[:, :3] + 1e-30
    weights /= weights.sum(axis=1, keepdims=True)
    if np.count_nonzero(weights.mean(axis=(0, 2)) > _LEAST_SHARE) < 2:
        return None
    return -np.log((_EDGES[1:] + _EDGES[:-1]) / 2) @ weights


def without_quality(values: FloatArray, qualities: FloatArray, networks: BoolArray) -> FloatArray:
    """Take from `values` (scans, q) what the logarithms of the scans' `qualities` (scans, n) add.

    The slopes are the median over the `networks`, so a change in a few of them is not absorbed.
    """
    centred = qualities - qualities.mean(axis=0)
    ridge = len(values) * _SMALL_DIFFERENCE**2 * np.eye(centred.shape[1])
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ values)
    return values - centred @ np.median(slopes[:, networks | ~networks.any()], 1, keepdims=True)
