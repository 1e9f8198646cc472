"""A triangle mesh of the cortex: its neighbours, areas and distances, and smoothing along it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from lica_nipype.arrays import FloatArray, IntArray, blocks
from lica_nipype.denoise.smoothing import FWHM_IN_SIGMAS

_REACH_IN_SIGMAS = 3.0
_WIDEST_IN_EDGES = 4.2
"""A wider kernel would be nearly dense, so it is made of several passes of a narrower one."""
_SOURCES_AT_ONCE = 256
_MAPS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Mesh:
    """One hemisphere's surface."""

    points: FloatArray
    """(vertices, 3) coordinates in mm."""
    triangles: IntArray
    """(triangles, 3) vertex numbers."""

    @cached_property
    def _sides(self) -> IntArray:
        """Each triangle's sides, as rows of two ends and the opposite corner, sorted by ends."""
        sides = np.vstack([np.roll(self.triangles, turn, axis=1) for turn in range(3)])
        sides[:, :2].sort(axis=1)
        return sides[np.argsort(sides[:, 0].astype(np.int64) * len(self.points) + sides[:, 1])]

    @cached_property
    def _is_repeat(self) -> np.ndarray:
        return np.append(False, (self._sides[1:, :2] == self._sides[:-1, :2]).all(axis=1))

    @cached_property
    def edges(self) -> IntArray:
        """(2, n) the pairs of vertices that share a side."""
        return self._sides[~self._is_repeat, :2].T

    @cached_property
    def normals(self) -> FloatArray:
        """(triangles, 3) each triangle's normal, whose length is its area."""
        first, second, third = self.points[self.triangles.T].astype(float)
        return np.cross(second - first, third - first) / 2

    @cached_property
    def areas(self) -> FloatArray:
        """(vertices,) a third of the area, in square mm, of the triangles around each vertex."""
        thirds = np.repeat(np.linalg.norm(self.normals, axis=1) / 3, 3)
        return np.bincount(self.triangles.ravel(), thirds, len(self.points)).astype(float)

    @cached_property
    def spacing(self) -> float:
        """The mean length of an edge, in mm."""
        return float(np.linalg.norm(np.subtract(*self.points[self.edges]), axis=1).mean())

    def _steps(self, vertices: IntArray) -> sparse.csr_array:
        """Return the lengths of the edges among `vertices`, and of short cuts across two triangles.

        Paths along edges alone would zigzag, and so read up to a sixth too long.
        """
        second = np.flatnonzero(self._is_repeat)
        corners = np.vstack([self._sides[second].T, self._sides[second - 1, 2]])
        start, end, *tips = self.points[corners].astype(float)
        length = np.maximum(np.linalg.norm(end - start, axis=1), 1e-9)
        along = np.vecdot(tips - start, end - start) / length
        off = np.sqrt(np.maximum(np.square(tips - start).sum(axis=2) - along**2, 1e-18))
        crossing = (along * off[::-1]).sum(axis=0) / off.sum(axis=0)
        numbers = np.full(len(self.points), -1)
        numbers[vertices] = np.arange(len(vertices))
        is_cut = (crossing > 0) & (crossing < length) & (numbers[corners] >= 0).all(axis=0)
        pairs = numbers[np.hstack([self.edges, corners[2:, is_cut]])]
        lengths = np.append(
            np.linalg.norm(np.subtract(*self.points[self.edges]), axis=1),
            np.hypot(along[0] - along[1], off.sum(axis=0))[is_cut],
        )
        inside = (pairs >= 0).all(axis=0)
        return sparse.csr_array(
            (lengths[inside] + 1e-9, tuple(pairs[:, inside])), (len(vertices),) * 2
        )

    def distances(self, vertices: IntArray, reach: float) -> sparse.coo_array:
        """Return the distances up to `reach` mm among `vertices`, by paths that stay among them."""
        from scipy.spatial import KDTree  # slow to import

        steps, points = self._steps(vertices), self.points[vertices]
        tree, rows, columns, values = KDTree(points, _SOURCES_AT_ONCE), [], [], []
        for block in blocks(len(points), _SOURCES_AT_ONCE):  # The tree's order keeps these close.
            sources = tree.indices[block]
            low, high = points[sources].min(axis=0) - reach, points[sources].max(axis=0) + reach
            near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
            found = dijkstra(
                steps[near][:, near], False, np.searchsorted(near, sources), limit=reach
            )
            row, column = np.nonzero(np.isfinite(found))
            rows.append(sources[row].astype(np.int32))
            columns.append(near[column].astype(np.int32))
            values.append(found[row, column].astype(np.float32))
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.coo_array((np.concatenate(values), places), steps.shape)


@lru_cache(maxsize=4)
def _kernel(mesh: Mesh, vertices: bytes, fwhm: float) -> sparse.csr_array:
    sigma = fwhm / FWHM_IN_SIGMAS
    kernel = mesh.distances(np.frombuffer(vertices, np.int64), _REACH_IN_SIGMAS * sigma)
    kernel.data = np.exp(-0.5 * (kernel.data / np.float32(sigma)) ** 2)
    return kernel.tocsr()


def smooth_along(
    maps: FloatArray, mesh: Mesh, vertices: IntArray, inside: IntArray, fwhm: float
) -> FloatArray:
    """Smooth `maps` on `vertices[inside]` by a Gaussian of the distance along the mesh.

    Each vertex counts by its area, as in Connectome Workbench. `vertices` are all those of the
    file, which every run shares, so that the distances are found only once.
    """
    n_passes = int(np.ceil((fwhm / (_WIDEST_IN_EDGES * mesh.spacing)) ** 2))
    kernel = _kernel(mesh, vertices.astype(np.int64).tobytes(), fwhm / np.sqrt(n_passes))
    if not np.array_equal(inside, np.arange(len(vertices))):
        kernel = kernel[inside][:, inside]
    areas = np.maximum(mesh.areas[vertices[inside]], 1e-9).astype(np.float32)[:, None]
    shares = areas / (kernel @ areas)
    gains, found = 1 / (kernel @ shares), np.empty_like(maps)
    for block in blocks(len(maps), _MAPS_AT_ONCE):
        values = np.ascontiguousarray(maps[block].T)
        for _ in range(n_passes):
            values = gains * (kernel @ (shares * values))
        found[block] = values.T
    return found
