"""Patches: Gaussian windows of several widths, laid all over a mask.

Voxels are first gathered into cells, so that the work does not grow with the resolution. Distances
run from cell to neighbouring cell, so no patch jumps a sulcus or passes to another structure.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lica_nipype.arrays import FloatArray, IntArray, blocks
from lica_nipype.denoise.smoothing import FWHM_IN_SIGMAS
from lica_nipype.model.geometry import Geometry

WIDTHS_MM = 8.0, 16.0, 32.0
"""A cell's side, and the FWHM of the narrow and the broad patches."""
AROUND_MM = 70.0
"""The FWHM of what counts as around a patch."""
_FULL_LENGTH_MM = 120.0
"""In a mask that is shorter than this, all widths shrink in proportion."""
_CENTRES_IN_A_WIDTH = 3
_REACH_IN_SIGMAS = 2.2
_DISTANCES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Patches:
    """The patches of a mask.

    A cell is a small block of neighbouring voxels, and a patch is a weighted sum of cells. The
    narrowest patches are the cells themselves.
    """

    cells: IntArray
    """(voxels,) each voxel's cell."""
    weights: sparse.csr_array
    """(patches, cells)."""
    of_width: list[slice]
    """The patches of each width."""
    nearest: IntArray
    """(widths, cells) the patch of each width that stands for each cell."""

    areas: IntArray
    """(patches,) the large piece of the mask in which each one's centre lies."""
    pooling: sparse.csr_array
    """(areas, areas) the weights of the areas around each area."""

    @cached_property
    def squared_weights(self) -> sparse.csr_array:
        return self.weights.power(2)

    def around(self, values: FloatArray, chosen: IntArray) -> FloatArray:
        """Given a value for each `chosen` patch, return its mean over the patches near each."""
        areas, size = self.areas[chosen], self.pooling.shape[0]
        sums, counts = (self.pooling @ np.bincount(areas, x, size) for x in (values, None))
        return sums[areas] / counts[areas]


def _graph(edges: IntArray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(edges.shape[1], np.float32), tuple(edges)), (size, size))


def _pieces(places: FloatArray, edges: IntArray, side: float) -> tuple[IntArray, FloatArray]:
    """Cut a graph into connected pieces by cubes. Return each node's piece, and their middles."""
    cubes = np.floor((places - places.min(axis=0)) / side + 1e-3)
    inside = edges[:, (cubes[edges[0]] == cubes[edges[1]]).all(axis=1)]
    pieces = csgraph.connected_components(_graph(inside, len(places)), directed=False)[1]
    sums = np.column_stack([np.bincount(pieces, own) for own in places.T])
    return pieces, sums / np.bincount(pieces)[:, None]


def _between(pieces: IntArray, edges: IntArray) -> IntArray:
    return pieces[edges][:, pieces[edges[0]] != pieces[edges[1]]]


def _steps(places: FloatArray, edges: IntArray) -> sparse.csr_array:
    """Return the straight distances to neighbours and to theirs. Single steps would zigzag."""
    near = _graph(np.hstack([edges, edges[::-1]]), len(places))
    near = (near + near @ near).tocoo()
    near.data = np.linalg.norm(places[near.row] - places[near.col], axis=1)
    return near.tocsr()


def _windows(steps: sparse.csr_array, centres: IntArray, fwhm: float) -> sparse.csr_array:
    sigma, parts = fwhm / FWHM_IN_SIGMAS, []
    for block in blocks(len(centres), _DISTANCES_AT_ONCE // steps.shape[0]):
        distances = csgraph.dijkstra(steps, indices=centres[block], limit=_REACH_IN_SIGMAS * sigma)
        near = np.nonzero(np.isfinite(distances))
        weights = np.exp(-0.5 * (distances[near] / sigma) ** 2).astype(np.float32)
        parts.append(sparse.csr_array((weights, near), distances.shape))
    return sparse.vstack(parts, format="csr")


@lru_cache(maxsize=2)
def patches_of(geometry: Geometry) -> Patches:
    """Lay out the patches of a mask."""
    places, edges = geometry.places, geometry.edges
    shrinkage = np.clip(np.ptp(places, axis=0).max() / _FULL_LENGTH_MM, 1e-3, 1)
    side, *widths, around = shrinkage * np.array([*WIDTHS_MM, AROUND_MM])
    if edges.size:  # A whole number of voxels to a side makes the cells equal.
        spacing = np.median(np.linalg.norm(np.subtract(*places[edges]), axis=1))
        side = spacing * max(1, round(side / spacing)) or side
    cells, places = _pieces(places, edges, side)
    edges = _between(cells, edges)
    steps = _steps(places, edges)
    each: IntArray = np.arange(len(places))
    weights, centres, nearest = [_graph(np.array([each, each]), len(each))], [each], [each]
    for fwhm in widths:
        pieces, middles = _pieces(places, edges, fwhm / _CENTRES_IN_A_WIDTH)
        order = np.argsort(np.linalg.norm(places - middles[pieces], axis=1), kind="stable")
        nearest.append(pieces + sum(map(len, centres)))
        centres.append(order[np.unique(pieces[order], return_index=True)[1]])
        weights.append(_windows(steps, centres[-1], fwhm))
    ends = np.cumsum([0, *map(len, centres)]).tolist()
    of_width = list(map(slice, ends, ends[1:]))
    areas, middles = _pieces(places, edges, around / _CENTRES_IN_A_WIDTH)
    pooling = _windows(_steps(middles, _between(areas, edges)), np.arange(len(middles)), around)
    joined, areas = sparse.vstack(weights, format="csr"), areas[np.concatenate(centres)]
    return Patches(cells, joined, of_width, np.array(nearest), areas, pooling)
