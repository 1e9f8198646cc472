"""A network's profile: its predicted maps, and each scan's value in each of its regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, IntArray, Stack
from lica_nipype.figures.cells import Cells
from lica_nipype.images.atlas import structure_name
from lica_nipype.images.grid import Mask
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.phrases import count, number
from lica_nipype.stats.models.regions import RegionTests
from lica_nipype.stats.resampling.clustering import label_clusters
from lica_nipype.stats.significance import ALPHA

MOST_REGIONS = 3
_SHARE_OF_PEAK = 0.5
_SHARE_OF_LARGEST = 0.05


@dataclass(frozen=True, eq=False)
class Region:
    """A part of a network whose value is drawn over visits."""

    label: str
    voxels: IntArray
    values: FloatArray
    """(scans,) each scan's loading or, for a region that is not tested, its mean there."""
    note: str = ""


@dataclass(frozen=True, eq=False)
class Profile:
    """What the figures of one network need from the visit maps."""

    predictions: dict[tuple[int, int], FloatArray]
    """The predicted map (voxels,) by (group, occasion)."""
    regions: list[Region]
    are_tested: bool
    """Whether `regions` are the tested ones. If the network has none, they are its main parts."""


def _size_and_place(voxels: IntArray, peak: int, mask: Mask) -> str:
    at = mask.locate(np.array([peak])).iloc[0]
    if "structure" in at:
        return f"{structure_name(at['structure'])}, {count(len(voxels), 'grayordinate')}"
    return f"{count(len(voxels), 'voxel')} at ({', '.join(number(x, '.0f') for x in at)})"


def _unchanged(tables: Sequence[pd.DataFrame], component: str) -> IntArray:
    """Return the regions that were not significant when retested after the clearest change."""
    own = [table[table["component"] == component] for table in tables]
    changed = [table for table in own if table["retested"].any()]
    if not changed:
        return np.empty(0, int)
    table = max(changed, key=lambda table: table["z"].abs().max())
    return table["region"][table["retested"] & ~(table["p_fwe"] < ALPHA)].to_numpy() - 1


def tested_regions(
    tests: RegionTests, component: int, mask: Mask, tables: Sequence[pd.DataFrame]
) -> list[Region]:
    """Return one network's regions, with their values as the stored `tables` tested them.

    Once a region has changed, the others are taken in relation to each other. Otherwise they
    would seem to move the opposite way.
    """
    regions, names, values, found = tests.regions, tests.names, tests.values, []
    rest = _unchanged(tables, tests.component_names[component])
    if len(rest):
        values[:, rest] = tests.among(rest) if len(rest) > 1 else 1
    for index in np.flatnonzero(regions.components == component):
        voxels = np.flatnonzero(regions.labels[component] == index + 1)
        label = f"{names[index]}: {_size_and_place(voxels, regions.peaks[index], mask)}"
        note = "" if index not in rest else "the reference" if len(rest) == 1 else "tested again"
        found.append(Region(label, voxels, values[:, index], note))
    return found


def _main_parts(mean: FloatArray, mask: Mask) -> list[tuple[str, IntArray]]:
    """Return the label and voxels of a map's largest parts above half its peak, by summed value."""
    chosen = mean >= min(_SHARE_OF_PEAK * np.percentile(mean, 99.9), mean.max())
    parts = (mask.structures + 1) * chosen
    if mask.geometry:
        parts[chosen] = label_clusters(chosen * 1.0, chosen, mask.geometry)[1] + 1
    weights = np.bincount(parts, np.abs(mean) + 1e-30)[1:]
    found: list[tuple[str, IntArray]] = []
    for part in np.argsort(-weights, kind="stable")[:MOST_REGIONS]:
        if weights[part] < _SHARE_OF_LARGEST * weights.max():
            break
        voxels = np.flatnonzero(parts == part + 1)
        found.append((_size_and_place(voxels, voxels[mean[voxels].argmax()], mask), voxels))
    return found


def profile(
    maps: Stack,
    component: int,
    mask: Mask,
    cells: Cells,
    variances: tuple[float, float],
    tested: list[Region],
) -> Profile:
    """Compute a network's profile from the visit `maps` (scans, q, voxels).

    If there are no `tested` regions, the main parts of the mean of all scans are used instead.
    """
    shown = [cell for cell in cells.rows if cell[1] in cells.mapped]
    n_scans, blocks = maps.shape[0], voxel_blocks(maps)
    weights = np.vstack([np.full(n_scans, 1 / n_scans), cells.weights(shown, variances)])
    weights = weights.astype(np.float32)
    mean, *predicted = np.hstack([weights @ maps[:, component, block] for block in blocks])
    predictions = dict(zip(shown, predicted, strict=True))
    if tested:
        return Profile(predictions, tested, are_tested=True)
    regions = _main_parts(mean, mask)
    averaging = np.zeros((mask.size, len(regions)), np.float32)
    for column, (_, voxels) in enumerate(regions):
        averaging[voxels, column] = 1 / len(voxels)
    values = np.sum([maps[:, component, b] @ averaging[b] for b in blocks if averaging[b].any()], 0)
    parts = [Region(*region, own) for region, own in zip(regions, values.T, strict=True)]
    return Profile(predictions, parts, are_tested=False)
