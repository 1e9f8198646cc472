"""Divide each network into a few regions, using only its mean map.

A region is a basin of the smoothed map: the voxels from which steepest ascent leads to one peak.
Heights are in standard deviations of the map and sizes are shares of the network, so the regions
do not depend on the size of a voxel.
"""

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.model.geometry import Geometry

SMOOTHING_MM = 8.0
"""The width (FWHM) by which a mean map is smoothed before it is divided."""
LOWEST_VOXEL = 1.5
LOWEST_PEAK = 2.5
MOST_REGIONS = 6
"""Twice as many are kept on two sheets of cortex, which cut each region on the midline in two."""
# Two basins merge if their pass (their border's top) has this share of the lower peak's height.
_SHALLOW_PASS = 0.85
_SMALLEST_SHARE = 0.05
# A broad network has no peak far above LOWEST_PEAK, so its peaks are judged against its highest.
_SHARE_OF_HIGHEST = 0.75


def _basins(heights: FloatArray, edges: IntArray) -> IntArray:
    """Return, for each voxel, the peak to which steepest ascent along `edges` leads."""
    linked = np.flatnonzero(np.bincount(edges.ravel()))
    order = linked[np.argsort(heights[linked], kind="stable")]
    peaks, ranks = np.arange(len(heights)), np.zeros(len(heights), int)
    ranks[order] = np.arange(len(order))
    highest = ranks.copy()
    np.maximum.at(highest, edges.ravel(), ranks[edges[::-1].ravel()])
    peaks[linked] = order[highest[linked]]
    while (peaks != peaks[peaks]).any():
        peaks = peaks[peaks]
    return peaks


def _merged(heights: FloatArray, edges: IntArray, peaks: IntArray) -> IntArray:
    """Join each shallow or tiny basin to the neighbour behind its highest pass."""
    weights = np.bincount(peaks, heights**2 * (heights > LOWEST_VOXEL), len(peaks))
    smallest = _SMALLEST_SHARE * weights.sum()
    borders = edges[:, peaks[edges[0]] != peaks[edges[1]]]
    passes = heights[borders].min(axis=0, initial=np.inf)
    order = np.argsort(-passes, kind="stable")
    pairs = peaks[borders[:, order]].T
    owners, basins = np.arange(len(peaks)), np.unique(peaks[edges])
    for index in np.sort(np.unique(pairs, axis=0, return_index=True)[1]):
        low, high = sorted(owners[pairs[index]], key=lambda peak: (heights[peak], peak))
        is_shallow = passes[order[index]] > _SHALLOW_PASS * heights[low]
        if low != high and (is_shallow or weights[low] < smallest):
            owners[basins[owners[basins] == low]] = high
            weights[high] += weights[low]
    return owners[peaks]


def _halves(voxels: IntArray, heights: FloatArray, places: FloatArray) -> list[IntArray]:
    """Cut a region in two at its centre, across its longest axis."""
    weights = heights[voxels] ** 2
    offsets = places[voxels] - np.average(places[voxels], axis=0, weights=weights)
    axis = np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1]
    is_beyond = offsets @ axis > 0
    return [half for half in (voxels[is_beyond], voxels[~is_beyond]) if len(half)]


def divide(smoothed: FloatArray, geometry: Geometry) -> list[IntArray]:
    """Return the voxels of each of a network's regions, the heaviest region first.

    `smoothed` (voxels,) is the network's smoothed mean map. A network with one basin is cut in two,
    because a region changes only in relation to another. A map with no peak has no region.
    """
    heights = (smoothed - smoothed.mean(dtype=float)) / max(smoothed.std(dtype=float), 1e-30)
    is_high = heights > LOWEST_VOXEL
    edges = geometry.edges.compress(is_high.take(geometry.edges).all(axis=0), axis=1)
    peaks = _merged(heights, edges, _basins(heights, edges))
    weights = np.bincount(peaks, heights**2 * is_high, len(peaks))
    lowest_peak = min(LOWEST_PEAK, _SHARE_OF_HIGHEST * heights.max())
    is_kept = (weights > _SMALLEST_SHARE * weights.sum()) & (heights > lowest_peak)
    most = MOST_REGIONS * max(1, len(geometry.sheets))
    kept = sorted(np.flatnonzero(is_kept), key=lambda peak: -weights[peak])[:most]
    regions: list[IntArray] = [np.flatnonzero(peaks == peak) for peak in kept]
    if len(regions) == 1:
        regions = _halves(regions[0], heights, geometry.places)
    return sorted(regions, key=lambda voxels: -np.square(heights[voxels]).sum())
