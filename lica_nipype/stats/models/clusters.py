"""A contrast's clusters, as a table and as a map of their numbers."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, IntArray, Stack, parallel_map
from lica_nipype.model.geometry import Geometry
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.models.linear import MapTest
from lica_nipype.stats.resampling.clustering import label_clusters
from lica_nipype.stats.significance import ALPHA, critical_value

_TAIL_POWERS = {"cluster-mass": 0.5, "tfce": 0.5}


def cluster_family(
    test: MapTest,
    model: GroupModel,
    contrast: Contrast,
    settings: Testing,
    neighbours: Geometry | IntArray,
    locate: Callable[[IntArray], pd.DataFrame],
) -> tuple[Family, IntArray, IntArray]:
    """Find the clusters of voxels with |z| over the threshold or a corrected p under 0.05.

    `neighbours` is the geometry or, without one, each voxel's structure. Statistics are those
    of the peak, which has the smallest corrected p and then the largest |z|. `locate` gives the
    peaks' coordinates.

    Returns the clusters, the strongest first, as a family whose p-values are corrected over all
    voxels; their numbers (q, voxels); and the voxel of each peak.
    """
    p_fwe = np.full_like(test.p, np.nan)
    if test.maxima is not None:
        p_fwe[:] = test.p_fwe
    found, numbers, count = [], np.zeros(test.p.shape, np.int32), 0
    in_clusters = (np.abs(test.cluster_z) > settings.cluster_threshold) | (p_fwe < ALPHA)
    if settings.region_file:  # A stated test is reported even if it found nothing.
        sizes = np.abs(test.cluster_z) if test.resampled is None else test.resampled
        sizes = sizes * ~model.artefacts(settings)[:, None]
        in_clusters |= (sizes == sizes.max()) & (sizes > 0)
    for component, (z, chosen) in enumerate(zip(test.cluster_z, in_clusters, strict=True)):
        if isinstance(neighbours, Geometry):
            voxels, labels = label_clusters(z, chosen, neighbours)
        else:
            voxels = np.flatnonzero(chosen)
            labels = 2 * neighbours[voxels] + (z[voxels] > 0)
        heights = (test.z[component] if settings.fwe_method == "patches" else z) * np.sign(z)
        order = np.lexsort((-heights[voxels], np.nan_to_num(p_fwe[component, voxels])))
        _, first, own, sizes = np.unique_all(labels[order])
        found.append(np.array([np.full(len(first), component), voxels[order][first], sizes]))
        numbers[component, voxels[order]] = count + own + 1
        count += len(first)
    components, peaks, sizes = np.hstack(found).astype(int)
    at = components, peaks
    order = np.lexsort((-np.abs(test.z[at]), np.nan_to_num(p_fwe[at])))
    at = components, peaks = components[order], peaks[order]
    margin = critical_value(test.freedom)[components] * np.sqrt(test.variance[at])
    statistics = {
        "effect": test.effect[at],
        "ci_low": test.effect[at] - margin,
        "ci_high": test.effect[at] + margin,
        "peak_z": test.z[at],
        "p": test.p[at],
        "p_fdr": test.p_fdr[at],
        "p_fwe": p_fwe[at],
        "cluster": np.arange(1, count + 1),
        "d": contrast.standardised(test.effect[at], _values_at(model.maps, *at)),
    }
    heading = pd.DataFrame({"component": np.array(model.names)[components], "size": sizes[order]})
    table = pd.concat([heading, locate(peaks), pd.DataFrame(statistics)], axis=1)
    resampled = np.empty(0) if test.resampled is None else test.resampled[at]
    power, is_artefact = (
        _TAIL_POWERS.get(settings.fwe_method, 2.0),
        model.artefacts(settings)[components],
    )
    names = cluster_names(contrast.name, table)
    family = Family(table, names, resampled, test.maxima, power, is_artefact=is_artefact)
    return family, np.append(0, np.argsort(order) + 1).astype(np.int32)[numbers], peaks


def _values_at(maps: Stack, components: IntArray, voxels: IntArray) -> FloatArray:
    """Return each scan's values (scans, n) at n voxels, each in its own component."""
    scans = range(maps.shape[0] * bool(len(voxels)))
    values = list(parallel_map(lambda scan: maps[scan][components, voxels], scans))
    return np.array(values, np.float32).reshape(maps.shape[0], len(voxels))


def cluster_names(contrast: str, table: pd.DataFrame) -> list[str]:
    """Name the rows of a whole table, as IC01_late_C3, uniquely over a study's contrasts."""
    return [f"{x}_{contrast}_C{number}" for number, x in enumerate(table["component"], start=1)]
