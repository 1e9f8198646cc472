"""Nuisance terms that follow from others, as fMRIPrep defines them."""

import numpy as np

from lica_nipype.arrays import FloatArray

HEAD_RADIUS_MM = 50.0


def backward_difference(series: FloatArray) -> FloatArray:
    """Each frame minus the one before it; NaN for the first."""
    with np.errstate(invalid="ignore"):
        return np.diff(series, axis=0, prepend=np.nan)


def framewise_displacement(motion: FloatArray) -> FloatArray:
    """Power et al. (2012), from (frames, 6) translations in mm and then rotations in radians."""
    steps = np.abs(backward_difference(motion))
    return steps[:, :3].sum(axis=1) + HEAD_RADIUS_MM * steps[:, 3:].sum(axis=1)
