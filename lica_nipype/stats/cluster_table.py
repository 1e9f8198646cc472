"""A contrast's clusters as a table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lica_nipype.arrays import IntArray
from lica_nipype.stats.clustering import label_clusters
from lica_nipype.stats.linear_model import MapTest
from lica_nipype.stats.significance import critical_value


def cluster_table(
    test: MapTest,
    names: list[str],
    threshold: float,
    neighbours: IntArray,
    locate: Callable[[IntArray], pd.DataFrame],
    is_mesh: bool = True,
) -> pd.DataFrame:
    """Clusters of voxels with |z| over `threshold` or a corrected p under 0.05, strongest first.

    `neighbours` holds edges or, without `is_mesh`, each voxel's structure. Statistics are those
    of the peak, which has the smallest corrected p and then the largest |z|. `locate` gives the
    peaks' coordinates.
    """
    p_fwe = np.full_like(test.p, np.nan) if test.p_fwe is None else test.p_fwe
    found = []
    for component, z in enumerate(test.cluster_z):
        chosen = (np.abs(z) > threshold) | (p_fwe[component] < 0.05)
        if is_mesh:
            voxels, labels = label_clusters(z, chosen, neighbours)
        else:
            voxels = np.flatnonzero(chosen)
            labels = 2 * neighbours[voxels] + (z[voxels] > 0)
        order = np.lexsort((-np.abs(z[voxels]), np.nan_to_num(p_fwe[component, voxels])))
        _, first, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        found.append(np.array([np.full(len(first), component), voxels[order][first], sizes]))
    components, peaks, sizes = np.hstack(found).astype(int)
    at = components, peaks
    margin = critical_value(test.freedom)[components] * np.sqrt(test.variance[at])
    statistics = {
        "effect": test.effect[at],
        "ci_low": test.effect[at] - margin,
        "ci_high": test.effect[at] + margin,
        "peak_z": test.z[at],
        "p": test.p[at],
        "p_fdr": test.p_fdr[at],
        "p_fwe": p_fwe[at],
    }
    heading = pd.DataFrame({"component": np.array(names)[components], "size": sizes})
    table = pd.concat([heading, locate(peaks), pd.DataFrame(statistics)], axis=1)
    order = np.lexsort((-np.abs(test.z[at]), np.nan_to_num(p_fwe[at])))
    return table.iloc[order].reset_index(drop=True)
