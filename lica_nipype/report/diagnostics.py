"""Signs that a component is an artefact, or that a scan fits badly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

from lica_nipype.arrays import FloatArray
from lica_nipype.figures.data import MAP_THRESHOLD
from lica_nipype.figures.slices import Slicer
from lica_nipype.files import read_json
from lica_nipype.images.anatomy import grey_matter, is_adult_mni
from lica_nipype.images.grid import VolumeGrid
from lica_nipype.model.scan_quality import far_below
from lica_nipype.report.context import Context
from lica_nipype.stats.design import SESSION, SUBJECT
from lica_nipype.store.names import sidecar

FAST_HZ = 0.1
MOST_RUNS = 40
_BINS = 40
_FEWEST_FOR_MOTION = 20


@dataclass(frozen=True, eq=False)
class Spectra:
    """The mean power spectrum of each network's time courses."""

    highest: float
    """The lowest Nyquist frequency of the runs, in Hz. Equal bins run from 0 to here."""
    power: FloatArray
    """(q, bins) each bin's share of the variance."""
    fast_share: FloatArray
    """(q,) the share above `FAST_HZ`."""


def spectra(context: Context) -> Spectra | None:
    """Average the periodograms of up to `MOST_RUNS` evenly spaced runs.

    Censored volumes count as zero. Returns None if none of those runs' time courses is on disk.
    """
    runs = [run for visit in context.record.visits for run in visit["runs"]]
    paths = [context.results._stored.names.source("mixing", run) for run in runs]
    found = []
    for path in paths[:: -(-len(paths) // MOST_RUNS)]:
        if path.is_file() and sidecar(path).is_file():
            series = np.nan_to_num(context.results._analysis.files.table(path).to_numpy(float))
            step = read_json(sidecar(path))["RepetitionTime"]
            power = np.abs(np.fft.rfft(series, 8 * len(series), axis=0)) ** 2
            total = np.cumsum(power, axis=0)
            found.append((np.fft.rfftfreq(8 * len(series), step), total / (total[-1] + 1e-300)))
    if not found:
        return None
    highest = min(frequencies[-1] for frequencies, _ in found)
    edges = np.append(np.linspace(0, highest, _BINS + 1), FAST_HZ)
    below = np.mean([[np.interp(edges, f, own) for own in total.T] for f, total in found], axis=0)
    return Spectra(highest, np.diff(below[:, :-1]), 1 - below[:, -1])


def _place_flags(context: Context) -> list[list[str]]:
    """Flag maps whose positive part lies mostly on the mask's edge or outside grey matter."""
    mask, grid = context.mask, context.mask.grid
    flags: list[list[str]] = [[] for _ in context.components]
    if not (isinstance(grid, VolumeGrid) and isinstance(slicer := context.slicer, Slicer)):
        return flags
    weights = np.square(np.maximum(context.standard_maps - MAP_THRESHOLD, 0))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    box = grid.box(mask.inside)
    zones = {"on the mask's edge": ~ndimage.binary_erosion(box).ravel()[mask.inside]}
    in_mni = is_adult_mni(context.record.entities.get("space"))
    if in_mni and slicer.background.is_template and (grey := grey_matter()):
        zones["outside grey matter"] = grey.at(grid.coordinates(np.flatnonzero(mask.inside))) < 0.2
    for where, zone in zones.items():
        for own, share in zip(flags, weights @ zone, strict=True):
            if share > max(0.6, 2 * zone.mean()):
                own.append(f"{share:.0%} of its weight lies {where}")
    return flags


def artefact_flags(context: Context, found: Spectra | None) -> list[list[str]]:
    """Return, for each component, the reasons to suspect that it is an artefact."""
    flags = _place_flags(context)
    motion = np.array([visit["mean_fd"] for visit in context.record.visits], float)
    known = np.isfinite(motion)
    for index, own in enumerate(flags):
        if found and found.fast_share[index] > 0.5:
            own.append(f"{found.fast_share[index]:.0%} of its power is above {FAST_HZ:g} Hz")
        if known.sum() >= _FEWEST_FOR_MOTION and np.ptp(motion[known]) > 0:
            strength = np.log(context.model.fit.amplitudes[known, index])
            if (r := np.corrcoef(motion[known], strength)[0, 1]) > 0.5:
                own.append(f"its strength rises with head motion (r = {r:.2f})")
    return flags


def poor_fits(context: Context) -> pd.DataFrame:
    """Return the visits that fit the population maps far worse than most, the worst first."""
    visits = context.runs.dropna(subset="fit").drop_duplicates([SUBJECT, SESSION])
    return visits[far_below(visits["fit"].to_numpy())].sort_values("fit")
