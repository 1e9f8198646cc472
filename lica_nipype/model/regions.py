"""The regions of all networks, and each scan's loading on each.

A scan's loading on a region is the regression of its map on the other people's mean map, within
the region. A typical scan therefore has a loading of 1.
"""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Stack, parallel_map
from lica_nipype.model.basins import SMOOTHING_MM, divide
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.scan_quality import against_others, sum_of_scans
from lica_nipype.model.subjects import Subjects


@dataclass(frozen=True)
class Regions:
    """All networks' regions, numbered from 1 by network and then by falling share of variance."""

    labels: IntArray
    """(q, voxels) the number of each voxel's region in each network, or 0."""
    components: IntArray
    """(regions,) the index of each region's network."""
    peaks: IntArray
    """(regions,) the voxel at which the smoothed mean map is highest."""
    shares: FloatArray
    """(regions,) each region's share of the variance of its network's mean map."""
    loadings: FloatArray
    """(scans, regions)."""

    def count(self, chosen: BoolArray) -> IntArray:
        """Return how many of the `chosen` voxels (voxels,) lie in each region."""
        marks = (self.labels > 0) & chosen
        return np.bincount(self.labels[marks], minlength=len(self.peaks) + 1)[1:]

    @property
    def sizes(self) -> IntArray:
        """The number of voxels in each region."""
        return self.count(np.ones(1, bool))

    def names(self, components: list[str]) -> list[str]:
        """Return names such as IC04_R1, given the names of the networks."""
        first = np.searchsorted(self.components, self.components)
        return [f"{components[k]}_R{n - first[n] + 1}" for n, k in enumerate(self.components)]


def loadings_in(labels: IntArray, own: FloatArray, others: FloatArray) -> FloatArray:
    """Return the loadings (regions,) of a scan's `own` maps on other people's mean maps."""
    inside = np.flatnonzero(labels > 0)
    numbers, usual = labels.take(inside) - 1, others.take(inside)
    return np.bincount(numbers, own.take(inside) * usual) / np.bincount(numbers, usual * usual)


def find_regions(maps: Stack, subjects: Subjects, geometry: Geometry) -> Regions:
    """Divide the mean of `maps` (scans, q, voxels) into regions."""
    total = sum_of_scans(maps)
    smoothed = total.astype(np.float32)
    geometry.smooth(smoothed, SMOOTHING_MM)
    divided = parallel_map(lambda heights: divide(heights, geometry), smoothed)
    found = [(component, voxels) for component, own in enumerate(divided) for voxels in own]
    labels = np.zeros(total.shape, np.int16)
    for number, (component, voxels) in enumerate(found, start=1):
        labels[component, voxels] = number
    inside = np.nonzero(labels)
    numbers = labels[inside] - 1

    components = np.array([component for component, _ in found], int)
    variances = np.bincount(numbers, np.square(total[inside]), len(found))
    peaks = np.array([voxels[smoothed[k, voxels].argmax()] for k, voxels in found], int)
    shares = variances / np.square(total).sum(axis=1)[components]
    by_scan = np.array(
        against_others(maps, total, subjects, lambda i, x: loadings_in(labels, maps[i], x))
    )
    return Regions(labels, components, peaks, shares, by_scan)
