"""What a reader should weigh: spectra, doubts about networks, and scans that fit badly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.files import read_json
from lica_nipype.model.scan_quality import far_below
from lica_nipype.report.context import Context
from lica_nipype.stats.design.matrix import SESSION, SUBJECT
from lica_nipype.store.names import sidecar

MOST_RUNS = 40
_BINS = 40
_FEWEST_FOR_MOTION = 20
_FLAT_MEAN = 0.01


@dataclass(frozen=True, eq=False)
class Spectra:
    """The mean power spectrum of each network's time courses."""

    highest: float
    """The lowest Nyquist frequency of the runs, in Hz. Equal bins run from 0 to here."""
    power: FloatArray
    """(q, bins) each bin's share of the variance."""


def spectra(context: Context) -> Spectra | None:
    """Average the periodograms of up to `MOST_RUNS` evenly spaced runs.

    Censored volumes count as zero. Returns None if none of those runs' time courses is on disk.
    """
    runs = [run for visit in context.record.visits for run in visit["runs"]]
    paths = [context.analysis.stored.names.source("mixing", run) for run in runs]
    found = []
    for path in paths[:: -(-len(paths) // MOST_RUNS)]:
        if path.is_file() and sidecar(path).is_file():
            series = np.nan_to_num(context.analysis.table(path).to_numpy(float))
            step = read_json(sidecar(path))["RepetitionTime"]
            power = np.abs(np.fft.rfft(series, 8 * len(series), axis=0)) ** 2
            total = np.cumsum(power, axis=0)
            found.append((np.fft.rfftfreq(8 * len(series), step), total / (total[-1] + 1e-300)))
    if not found:
        return None
    highest = min(frequencies[-1] for frequencies, _ in found)
    edges = np.linspace(0, highest, _BINS + 1)
    below = np.mean([[np.interp(edges, f, own) for own in total.T] for f, total in found], axis=0)
    return Spectra(highest, np.diff(below))


def doubts(context: Context) -> list[list[str]]:
    """Return, for each component that is tested as a network, the reasons to doubt that it is."""
    fit, found = context.model.fit, [list[str]() for _ in context.components]
    motion = np.array([visit["mean_fd"] for visit in context.record.visits], float)
    known = np.isfinite(motion)
    for index in np.flatnonzero(~context.is_artefact):
        if fit.artefacts and (reason := fit.artefacts.reasons[index]):
            found[index].append(f"it was kept by --keep-components, though marked as {reason}")
        # Motion may differ with the design, so this sign never marks a component.
        if known.sum() >= _FEWEST_FOR_MOTION and np.ptp(motion[known]) > 0:
            strength = np.log(fit.amplitudes[known, index])
            if (r := np.corrcoef(motion[known], strength)[0, 1]) > 0.5:
                found[index].append(f"its strength rises with head motion (r = {r:.2f})")
    return found


def scale_note(context: Context) -> str:
    """Say what this analysis cannot tell from a change in the brain, for want of a mean image."""
    if (scale := context.model.fit.scale) is None:
        cause = "Voxels were left in the scanner's units (--voxel-scale none)"
    elif np.nan_to_num(scale.mean).std() < _FLAT_MEAN:
        cause = "The scans have no mean image, or a flat one, to divide by"
    else:
        return ""
    return (
        f"{cause}, so a change of coil or gain cannot be told from a change in a network. If each "
        "voxel was z-scored beforehand, that holds for a change of noise instead. Check that "
        "the visits and groups compared had the same scanner, coil and sequence."
    )


def poor_fits(context: Context) -> pd.DataFrame:
    """Return the visits that fit the population maps far worse than most, the worst first."""
    visits = context.runs.dropna(subset="fit").drop_duplicates([SUBJECT, SESSION])
    return visits[far_below(visits["fit"].to_numpy())].sort_values("fit")
