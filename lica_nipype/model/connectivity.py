"""A scan's connectivity: the correlations between the time courses of the networks' cores.

ICA makes maps uncorrelated by giving each a negative background where the others lie, and a scan's
own maps also follow its noise. Time courses from either correlate too little. A core is the part of
a map above its median. Cores are free to overlap, and they come from other people's scans.
"""

import numpy as np

from lica_nipype.arrays import FloatArray, cross
from lica_nipype.model.whitening import WhitenedScans

# More steps gain little, and in real data they begin to merge neighbouring networks.
_OVERLAP_STEPS = 10
_VOXELS_FOR_A_MEDIAN = 4000


def cores(maps: FloatArray) -> FloatArray:
    """Return the part of each map (q, voxels) that lies above its median."""
    sample = maps[:, :: -(-maps.shape[1] // _VOXELS_FOR_A_MEDIAN)]
    return np.maximum(maps - np.median(sample, axis=1, keepdims=True), 0)


def overlaps(maps: FloatArray) -> FloatArray:
    """Return the matrix (q, q) that gives mean maps back the overlap that ICA took out of them.

    Each step replaces a map by the sum of all maps that is closest to its core.
    """
    maps = maps - maps.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(cross(maps, maps), rcond=1e-5, hermitian=True)
    found = np.eye(len(maps), dtype=maps.dtype)
    for _ in range(_OVERLAP_STEPS):
        found = cross(cores(found @ maps), maps) @ inverse
    return found.astype(np.float32)


class Regression:
    """Regresses scans on some `maps` (q, voxels)."""

    def __init__(self, maps: FloatArray) -> None:
        self._maps = maps - maps.mean(axis=1, keepdims=True)
        products = cross(self._maps, self._maps)
        sizes = np.maximum(np.sqrt(np.diag(products) / maps.shape[1]), 1e-15)
        inverse = np.linalg.pinv(products / np.outer(sizes, sizes), rcond=1e-5, hermitian=True)
        self._solver = inverse / sizes[:, None]

    def courses(self, scans: WhitenedScans, scan: int) -> FloatArray:
        """Return a scan's time courses (r, q), on its principal ones, for maps of unit variance."""
        return scans.colouring(scan) @ cross(scans.data[scan], self._maps) @ self._solver


def correlations(courses: FloatArray) -> FloatArray:
    """Return the correlations (q, q) of time courses (r, q) on an orthonormal, centred basis."""
    units = courses / np.maximum(np.linalg.norm(courses, axis=0), 1e-30)
    return np.where(np.eye(units.shape[1]), 1, np.clip(units.T @ units, -1, 1))
