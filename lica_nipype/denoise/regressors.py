"""Confounds that are computed from other confounds, as fMRIPrep defines them."""

import numpy as np

from lica_nipype.arrays import FloatArray

HEAD_RADIUS_MM = 50.0


def backward_difference(series: FloatArray) -> FloatArray:
    """Return each frame minus the one before it, with NaN for the first."""
    with np.errstate(invalid="ignore"):
        return np.diff(series, axis=0, prepend=np.nan)


def framewise_displacement(motion: FloatArray) -> FloatArray:
    """Compute framewise displacement in mm (Power et al. 2012).

    `motion` (frames, 6) holds translations in mm and then rotations in radians.
    """
    steps = np.abs(backward_difference(motion))
    return steps[:, :3].sum(axis=1) + HEAD_RADIUS_MM * steps[:, 3:].sum(axis=1)


def expand(signals: dict[str, FloatArray], *, squares: bool) -> dict[str, FloatArray]:
    """Add each signal's difference and the squares. Computing them is quicker than reading them."""
    terms: dict[str, FloatArray] = {}
    for name, signal in signals.items():
        change = backward_difference(signal)
        change[0] = change[:2][-1]  # The first frame takes the second's difference, as in nilearn.
        terms |= {name: signal, f"{name}_derivative1": change}
        if squares:
            terms |= {f"{name}_power2": signal**2, f"{name}_derivative1_power2": change**2}
    return terms
