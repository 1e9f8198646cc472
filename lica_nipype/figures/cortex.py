"""Pictures of grayordinates: four views of the inflated cortex, and slices of the subcortex.

Which vertex each pixel shows is worked out once, so that drawing a map is only a look-up.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.denoise.meshes import Mesh
from lica_nipype.figures.background import choose_background
from lica_nipype.figures.slices import AXIAL, CORONAL, Picture, Scale, Slicer
from lica_nipype.images.anatomy import mni_space
from lica_nipype.images.grid import Mask, SurfaceGrid, VolumeGrid
from lica_nipype.images.surfaces import CORTICES

_WIDTH, _HEIGHT, _MARGIN = 176, 124, 3
_VERTICES_FOR_A_STEP = 130
_MOST_STEPS = 600
_MOST_DIVISIONS = 24


def _inflated(mesh: Mesh) -> Mesh:
    """Flatten a mesh's folds, by moving each vertex to the mean of its neighbours many times."""
    n_vertices, pairs = len(mesh.points), np.hstack([mesh.edges, mesh.edges[::-1]])
    links = sparse.csr_array((np.ones(pairs.shape[1], "f4"), tuple(pairs)), (n_vertices,) * 2)
    links += sparse.eye_array(n_vertices, dtype="f4")
    points, counts = mesh.points, links.sum(axis=1)[:, None]
    for _ in range(min(n_vertices // _VERTICES_FOR_A_STEP, _MOST_STEPS)):
        points = links @ points / counts
    return Mesh(points, mesh.triangles)


def _vertex_normals(mesh: Mesh) -> FloatArray:
    """Return unit normals (vertices, 3) that point out of the brain."""
    corners, count = mesh.triangles.ravel(), len(mesh.points)
    sums = np.column_stack([np.bincount(corners, np.repeat(x, 3), count) for x in mesh.normals.T])
    outward = np.vdot(sums, mesh.points - mesh.points.mean(axis=0)) >= 0
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-30) * (2 * outward - 1)


def _light(normals: FloatArray) -> FloatArray:
    """Return how brightly a light along the first axis falls on a surface."""
    return 0.68 + 0.32 * np.abs(normals[..., 0])


def _nearest_vertices(mesh: Mesh, side: int) -> IntArray:
    """Return the vertex that each pixel shows, or -1, seen from the left (-1) or the right (1)."""
    flat = mesh.points[:, 1:] * (side, -1)
    room = np.array([_WIDTH, _HEIGHT]) - 2 * _MARGIN
    flat = (flat - (flat.min(axis=0) + flat.max(axis=0)) / 2) / (np.ptp(flat, axis=0) / room).max()
    points = np.column_stack([flat + np.array([_WIDTH, _HEIGHT]) / 2, side * mesh.points[:, 0]])
    spans = np.ptp(points[mesh.triangles.T, :2], axis=0).max(axis=1)
    divisions, samples, owners = np.clip(np.ceil(1.6 * spans), 1, _MOST_DIVISIONS), [], []
    for n in np.unique(divisions).astype(int):  # Each triangle is sampled finer than the pixels.
        mixes = np.array([(a, b, n - a - b) for a in range(n + 1) for b in range(n + 1 - a)])
        triangles = mesh.triangles[divisions == n]
        samples.append((mixes / n @ points[triangles]).reshape(-1, 3))
        owners.append(triangles[:, mixes.argmax(axis=1)].ravel())
    across, down, nearness = np.vstack(samples).T
    pixels = down.astype(int) * _WIDTH + across.astype(int)
    nearest, found = np.full(_WIDTH * _HEIGHT, -np.inf), np.full(_WIDTH * _HEIGHT, -1)
    np.maximum.at(nearest, pixels, nearness)
    is_seen = nearness == nearest[pixels]
    found[pixels[is_seen]] = np.concatenate(owners)[is_seen]
    return found.reshape(_HEIGHT, _WIDTH)


class CortexViews:
    """Draws maps of grayordinates. It has the methods of a `Slicer`, and takes its place."""

    def __init__(self, mask: Mask, entities: dict[str, str], mean: FloatArray) -> None:
        grid = mask.grid
        assert isinstance(grid, SurfaceGrid)
        axis, columns = grid.axis, np.where(mask.inside, np.cumsum(mask.inside) - 1, -1)
        self._columns = np.full((2 * _HEIGHT, 2 * _WIDTH), -1)
        """The grayordinate that each pixel shows. Lateral views are above medial ones."""
        self._grey, self._light = np.full((2, *self._columns.shape), [[[255.0]], [[1.0]]])
        self._hemispheres: list[tuple[int, Mesh, IntArray, FloatArray]] = []
        for place, name in enumerate(CORTICES):
            if name in axis.nvertices:
                of_vertex = np.full(axis.nvertices[name], -1)
                of_vertex[axis.vertex[grid.structures[name]]] = columns[grid.structures[name]]
                self._add_hemisphere(grid.meshes[name], of_vertex, place)
        self._has_cortex, self._slicer = bool(axis.nvertices), None
        if len(deep := np.flatnonzero(axis.volume_mask & mask.inside)):
            volume = VolumeGrid(axis.volume_shape, axis.affine)
            flat = np.ravel_multi_index(axis.voxel[deep].T, volume.shape, order="F")
            flat, first = np.unique(flat, return_index=True)
            own, self._deep = (
                Mask(volume, np.isin(np.arange(volume.size), flat)),
                columns[deep[first]],
            )
            space = {"space": mni_space(grid, entities.get("space")) or ""}
            self._slicer = Slicer(own, choose_background(own, space, mean[self._deep]))
        self.axes = [CORONAL, AXIAL]
        self.source = "the inflated cortex, seen from the side above and from the middle below"
        if self._slicer:
            self.source += f", and the subcortex on {self._slicer.source}"

    def _add_hemisphere(self, mesh: Mesh, of_vertex: IntArray, place: int) -> None:
        inflated = _inflated(mesh)
        normals = _vertex_normals(inflated)
        height = np.vecdot(mesh.points - inflated.points, normals)
        grey = 205 + 22 * np.tanh((height - np.median(height)) / max(height.std(), 1e-6))
        self._hemispheres.append((place, inflated, of_vertex, grey))
        for row, side in enumerate((2 * place - 1, 1 - 2 * place)):
            seen = _nearest_vertices(inflated, side)
            tile = np.s_[row * _HEIGHT : (row + 1) * _HEIGHT, place * _WIDTH : (place + 1) * _WIDTH]
            self._columns[tile] = np.where(seen < 0, -1, of_vertex[seen])
            self._grey[tile] = np.where(seen < 0, 255, grey[seen])
            self._light[tile] = np.where(seen < 0, 1, _light(normals[seen]))

    @property
    def subcortex(self) -> tuple[Slicer, IntArray] | None:
        """What slices the subcortex, and where a map holds each of its voxels."""
        return (self._slicer, self._deep) if self._slicer else None

    def all_round(self) -> Iterator[tuple[str, IntArray, IntArray]]:
        """Yield each hemisphere's side, and the grayordinate (or -1) and grey level of each pixel.

        It is seen from the side and the middle and, below those, from above and below.
        """
        for place, mesh, of_vertex, grey in self._hemispheres:
            views, turned = [], Mesh(mesh.points[:, ::-1] * (1, 1, -1), mesh.triangles)
            for own, sides in ((mesh, (2 * place - 1, 1 - 2 * place)), (turned, (1, -1))):
                seen = np.hstack([_nearest_vertices(own, side) for side in sides])
                level = (grey * _light(_vertex_normals(own))).astype(int)
                views.append(np.where(seen < 0, [[[-1]], [[255]]], [of_vertex[seen], level[seen]]))
            columns, levels = np.concatenate(views, axis=1)
            yield ("left", "right")[place], columns, levels

    def fullest(self, values: FloatArray, low: float) -> list[int]:
        return self._slicer.fullest(values[self._deep], low) if self._slicer else []

    def peak(self, values: FloatArray) -> list[int]:
        if self._slicer and values[self._deep].any():
            return self._slicer.peak(values[self._deep])
        return self.fullest(values, 0)

    def through(self, point: Sequence[float]) -> list[int]:
        return self._slicer.through(point) if self._slicer else []

    def draw(
        self, values: FloatArray, cuts: list[int], scale: Scale, smooth: bool, most: int = 3
    ) -> list[Picture]:
        """Return the four views as one picture, and then up to `most` - 1 subcortical slices."""
        pictures = []
        if self._has_cortex:
            seen = np.append(values, 0)[self._columns]
            pixels: Any = scale.paint(self._grey, seen) * self._light[..., None]
            pictures.append(Picture(pixels.astype(np.uint8), "cortex", True))
        if self._slicer:
            slices = self._slicer.draw(values[self._deep], cuts, scale, False)
            pictures += slices[1 - most :] if self._has_cortex else slices
        return pictures
