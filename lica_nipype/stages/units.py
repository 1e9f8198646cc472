"""The units of a network's strength: per frame of signal, and in percent of the mean."""

from collections.abc import Sequence

import numpy as np

from lica_nipype.errors import warn
from lica_nipype.phrases import some
from lica_nipype.store.reductions import VisitRecord

_UNLIKE_LENGTHS = 1.3


def signal_frames(records: Sequence[VisitRecord]) -> np.ndarray:
    """Return how many frames' worth of a network's signal each visit has after denoising."""
    visits = [record.usable_runs for record in records]
    if all(run.effective_frames for runs in visits for run in runs):
        return np.array([sum(run.effective_frames or 0 for run in runs) for runs in visits])
    frames = np.array([sum(run.n_dimensions / run.band_share for run in runs) for runs in visits])
    if np.percentile(frames, 90) > _UNLIKE_LENGTHS * np.percentile(frames, 10):
        warn(
            "These visits differ in length, and some were reduced by release 0.1.0, which did not "
            "record how much signal denoising left. Shorter visits can therefore seem weaker in "
            "the tests of strength. Run `participant` on the images again to correct that."
        )
    return frames


def percent_per_frame(records: Sequence[VisitRecord]) -> np.ndarray:
    """Return the factors that take the norm of each visit's time courses to their strength."""
    return percent_gains(records)[0] / np.sqrt(signal_frames(records))


def percent_gains(records: Sequence[VisitRecord]) -> tuple[np.ndarray, str]:
    """Return the factor that takes each visit to percent of its mean signal, and the unit's name.

    A scanner's units are arbitrary. They are kept only if some visit's mean is unknown.
    """
    levels = np.array([record.mean_signal or np.nan for record in records])
    if np.isnan(levels).any():
        if not np.isnan(levels).all():
            warn(
                f"{some(r.name for r in records if not r.mean_signal)} have no baseline, unlike "
                "the other visits. Strength is therefore in the input's units, where a change of "
                "scanner gain passes for an effect. Check how these runs were preprocessed."
            )
        return np.ones(len(levels)), "the input's units"
    return 100 / levels, "percent of the mean signal"
