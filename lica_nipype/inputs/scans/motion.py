"""A run's head motion without its breathing: --band-stop-min and --band-stop-max."""

from dataclasses import replace

import numpy as np

from lica_nipype.denoise.breathing import band_stop, breathing_rate, sampled_band
from lica_nipype.denoise.regressors import expand, framewise_displacement
from lica_nipype.errors import InputError, warn
from lica_nipype.inputs.scans.confounds import MOTION, Confounds
from lica_nipype.settings import Denoising

_SLOW = 2.0
"""Rates below this, in cycles a minute, are a head's slow drift."""
_FEWEST_FRAMES = 40
_MANY_CENSORED = 0.1


def with_true_motion(
    confounds: Confounds, settings: Denoising, repetition_time: float, source: str
) -> Confounds:
    """Filter the motion parameters if that is asked for, and otherwise warn if it should be."""
    motion = confounds.motion
    if settings.band_stop_min:
        return _filtered(confounds, settings, repetition_time, source)
    if motion is None or confounds.displacement is None or len(motion) < _FEWEST_FRAMES:
        return confounds
    share = np.mean(confounds.displacement > (settings.fd_thresh or np.inf))
    if share < _MANY_CENSORED or not (rate := breathing_rate(motion[:, :3], repetition_time)):
        return confounds
    low = max(3, round(rate) - 6)
    warn(
        f"{source} loses {share:.0%} of its volumes to --fd-thresh, but its displacement is mostly "
        f"breathing, which shows at {rate:.0f} cycles a minute. Filter that out with a band that "
        f"holds everyone's rate, such as --band-stop-min {low} --band-stop-max {low + 14}."
    )
    return replace(confounds, is_breathing=True)


def _filtered(confounds: Confounds, settings: Denoising, step: float, source: str) -> Confounds:
    """Filter the parameters, and compute their regressors and the displacement again."""
    if confounds.motion is None:
        if confounds.displacement is None and not confounds.names:
            return confounds
        raise InputError(
            f"--band-stop-min needs all six motion parameters at every volume of {source}. "
            "Restore its confounds file, or leave the option out."
        )
    if (band := sampled_band(settings.band_stop_min, settings.band_stop_max, step))[0] < _SLOW:
        raise InputError(
            f"At the repetition time of {source}, {step:g} s, the band of --band-stop-min cannot "
            f"be told from slow head motion. Keep it {_SLOW:g} away from 0 and {60 / step:.3g}."
        )
    motion = band_stop(confounds.motion, band, step)
    terms = expand(dict(zip(MOTION, motion.T, strict=True)), squares=True)
    regressors = confounds.regressors.copy()
    for column, name in enumerate(confounds.names):
        regressors[:, column] = terms.get(name, regressors[:, column])
    displacement = np.nan_to_num(framewise_displacement(motion))
    return replace(confounds, regressors=regressors, displacement=displacement)
