"""Breathing in the motion parameters: finding it, and filtering it out.

The chest moves the magnetic field, which shifts the image although the head is still (Fair et al.
2020). Rates are in breaths a minute.
"""

import numpy as np

from lica_nipype.arrays import FloatArray

_SLOWEST, _HALF_WIDTH = 6.0, 3.0


def sampled_band(low: float, high: float, repetition_time: float) -> tuple[float, float]:
    """Return the rates at which a band shows, since faster ones than can be sampled fold back.

    A `high` of 0 stands for every rate above `low` that can be sampled.
    """
    limit = 30 / repetition_time
    rates = np.linspace(low, high or max(low, limit), 1001)
    folded = np.abs((rates + limit) % (2 * limit) - limit)
    return float(folded.min()), float(folded.max())


def band_stop(motion: FloatArray, band: tuple[float, float], repetition_time: float) -> FloatArray:
    """Filter a `sampled_band` out of `motion` (frames, k), with no delay.

    As in XCP-D it is a notch of second order, or a Butterworth low-pass, run in both directions.
    """
    from scipy import signal  # which is slow to import

    low, high = np.array(band) * repetition_time / 30
    if high > 0.99:
        coefficients = signal.butter(2, min(low, 0.99))
    else:
        coefficients = signal.iirnotch((low + high) / 2, (low + high) / 2 / (high - low))
    return signal.filtfilt(
        *coefficients, motion, axis=0, padtype="constant", padlen=len(motion) - 1
    )


def breathing_rate(translations: FloatArray, repetition_time: float) -> float | None:
    """Return the rate of an oscillation that makes up most of the steps between frames, if any."""
    steps = np.diff(translations, axis=0)
    largest = np.quantile(np.abs(steps), 0.9, axis=0)  # A few true movements would drown it.
    power = np.square(np.abs(np.fft.rfft(np.clip(steps, -largest, largest), axis=0))).sum(axis=1)
    rates = 60 * np.fft.rfftfreq(len(steps), repetition_time)
    near = np.abs(rates - rates[:, None]) <= min(_HALF_WIDTH, rates[-1] / 16)
    shares = near @ power / max(power.sum(), 1e-30) * (rates >= _SLOWEST)
    own = near[shares.argmax()]
    return float(np.average(rates[own], weights=power[own])) if shares.max() > 0.5 else None
