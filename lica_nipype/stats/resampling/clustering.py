"""Clusters, cluster mass and TFCE on a geometry. A cluster's voxels share one sign."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, blocks
from lica_nipype.model.geometry import Geometry

TFCE_STEP = 0.2
_HIGHEST_Z = 38.0
_MAPS_AT_ONCE = 32


class Heights(NamedTuple):
    """Converts the absolute values of some maps to |z| and back. By default they are |z|."""

    to_z: Callable[[FloatArray], FloatArray] = np.asarray
    from_z: Callable[[FloatArray], FloatArray] = np.asarray


def label_clusters(
    maps: FloatArray, chosen: BoolArray, geometry: Geometry
) -> tuple[IntArray, IntArray]:
    """Return the flat indices of the `chosen` voxels of some maps, and each one's cluster."""
    voxels, values = np.flatnonzero(chosen), maps.ravel()
    links = geometry.neighbours[voxels % geometry.size].tocoo()
    first = voxels[links.row]
    second = first - first % geometry.size + links.col
    joined = chosen.ravel()[second] & (values[first] * values[second] > 0)
    pairs = links.row[joined], np.searchsorted(voxels, second[joined])
    graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), (len(voxels),) * 2)
    return voxels, connected_components(graph, directed=False)[1]


def _masses(
    maps: FloatArray, threshold: float, geometry: Geometry, heights: Heights
) -> tuple[IntArray, FloatArray]:
    """Return the flat indices of the voxels in clusters, and the mass of each one's cluster."""
    least = heights.from_z(np.array([threshold])).item()
    voxels, labels = label_clusters(maps, np.abs(maps) > least, geometry)
    excess = heights.to_z(np.abs(maps.ravel()[voxels])) - threshold
    masses = np.bincount(labels, excess * geometry.extents[voxels % geometry.size]).astype(float)
    return voxels, masses[labels]


def cluster_mass(z: FloatArray, threshold: float, geometry: Geometry) -> FloatArray:
    """Return, for each voxel, the sum of |z| - threshold over its cluster, weighted by extent."""
    voxels, masses = _masses(z, threshold, geometry, Heights())
    return np.bincount(voxels, masses, len(z)).astype(float)


def cluster_heights(
    z: FloatArray, heights: FloatArray, threshold: float, geometry: Geometry
) -> FloatArray:
    """Return `heights`, with each voxel in a cluster of `z` raised to its cluster's greatest."""
    voxels, labels = label_clusters(z, np.abs(z) > threshold, geometry)
    found, greatest = heights.copy(), np.zeros(len(voxels))
    np.maximum.at(greatest, labels, heights[voxels])
    found[voxels] = greatest[labels]
    return found


def largest_masses(
    maps: FloatArray, threshold: float, geometry: Geometry, heights: Heights
) -> FloatArray:
    """Return the largest cluster mass in each of `maps`."""
    largest = np.zeros(len(maps))
    for block in blocks(len(maps), _MAPS_AT_ONCE):
        voxels, masses = _masses(maps[block], threshold, geometry, heights)
        np.maximum.at(largest[block], voxels // geometry.size, masses)
    return largest


def tfce(z: FloatArray, geometry: Geometry) -> FloatArray:
    """Compute threshold-free cluster enhancement (Smith and Nichols 2009) at each voxel.

    This is the sum over heights h of extent^0.5 h^2 dh.
    """
    return _enhancer(geometry, Heights())(z)


def largest_tfce(maps: FloatArray, geometry: Geometry, heights: Heights) -> FloatArray:
    """Return the largest TFCE score in each of `maps`."""
    return np.array([scores.max() for scores in map(_enhancer(geometry, heights), maps)])


def _enhancer(geometry: Geometry, heights: Heights) -> Callable[[FloatArray], FloatArray]:
    from lica_nipype.stats.resampling.enhancement import enhance  # Numba is slow to import.

    steps = np.arange(0, _HIGHEST_Z, TFCE_STEP)
    cuts, gains = np.append(heights.from_z(steps[1:]), np.inf), np.cumsum(steps**2 * TFCE_STEP)
    links, extents = geometry.neighbours, geometry.extents
    starts, neighbours = links.indptr.astype(np.uint32), links.indices.astype(np.uint32)
    return lambda z: enhance(np.asarray(z, np.float32), cuts, gains, starts, neighbours, extents)
