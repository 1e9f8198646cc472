"""A network's strength, and connectivity between networks, from a visit's time courses."""

import numpy as np

from lica_nipype.arrays import FloatArray


def amplitudes(loadings: FloatArray, n_dimensions: FloatArray) -> FloatArray:
    """(scans, q) each time course's standard deviation.

    The divisor is the scan's `n_dimensions` after denoising and not its length, so that losing
    frames to motion does not look like losing strength.
    """
    return np.sqrt(np.square(loadings).sum(axis=1) / n_dimensions[:, None])


def correlations(loadings: FloatArray) -> FloatArray:
    """(scans, q, q) between time courses, given in an orthonormal basis of centred series."""
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    return np.clip(unit.mT @ unit, -1, 1)
