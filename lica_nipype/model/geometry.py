"""Neighbours, extent and distance, in one form for voxels and for grayordinates.

A mask is made of parts that do not touch. A volume is one lattice of voxels. CIFTI has a sheet for
each hemisphere's cortex, and a lattice for each subcortical structure. No neighbour and no
smoothing crosses from one part to another.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, sparse

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, blocks, parallel_each
from lica_nipype.denoise import smoothing
from lica_nipype.denoise.meshes import Mesh, smooth_along

_MAPS_AT_ONCE = 128


def rigid_patterns(
    image: FloatArray, mask: BoolArray, voxel_sizes: FloatArray, places: FloatArray
) -> FloatArray:
    """Return how the voxels `image` of a 3D mask change when the head shifts or turns.

    The result is (6, voxels), per mm and then per radian. `places` (3, voxels) are in mm.
    """
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = image
    gradient = np.array(np.gradient(volume, *map(float, voxel_sizes)))[:, mask]
    return np.concatenate([gradient, np.cross(places, gradient, axis=0)]).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The voxels `volume[mask]` of a 3D mask. `columns` says where a map holds each of them."""

    columns: IntArray | slice
    mask: BoolArray
    voxel_sizes: FloatArray
    affine: FloatArray | None = None
    """Takes indices to mm. Without it, coordinates run along the mask's axes from its corner."""

    @property
    def places(self) -> FloatArray:
        indices, affine = np.argwhere(self.mask), self.affine
        return (
            indices * self.voxel_sizes
            if affine is None
            else indices @ affine[:3, :3].T + affine[:3, 3]
        )

    def edges(self) -> IntArray:
        """Return the voxels that share a face, as an array (2, pairs) of places in the mask."""
        numbers = np.full(self.mask.shape, -1, np.int32)
        numbers[self.mask] = np.arange(self.mask.sum())
        pairs = []
        for axis in range(numbers.ndim):
            along = np.moveaxis(numbers, axis, 0)
            both = (along[:-1] >= 0) & (along[1:] >= 0)
            pairs.append(np.array([along[:-1][both], along[1:][both]]))
        return np.hstack(pairs)

    def depths(self) -> FloatArray:
        """Return how far each voxel's centre lies inside the mask, in mm. Holes count as inside."""
        solid = np.pad(ndimage.binary_fill_holes(self.mask), 1)
        distances = ndimage.distance_transform_edt(solid, self.voxel_sizes)[1:-1, 1:-1, 1:-1]
        return distances[self.mask] - self.voxel_sizes.min() / 2

    def smooth(self, maps: FloatArray, fwhm: float) -> None:
        own = maps[:, self.columns]
        smoothing.smooth(own, self.mask, self.voxel_sizes, fwhm)
        if not isinstance(self.columns, slice):
            maps[:, self.columns] = own

    def samples(self, fwhm: float) -> float:
        return np.count_nonzero(self.mask) / smoothing.voxels_per_sample(self.voxel_sizes, fwhm)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The vertices `vertices[inside]` of a mesh. `columns` says where a map holds each of them."""

    columns: IntArray
    mesh: Mesh
    vertices: IntArray
    """All the vertices that the file holds. The medial wall is not among them."""
    inside: IntArray

    @property
    def places(self) -> FloatArray:
        return self.mesh.points[self.vertices[self.inside]]

    @property
    def areas(self) -> FloatArray:
        return self.mesh.areas[self.vertices[self.inside]]

    def edges(self) -> IntArray:
        numbers = np.full(len(self.mesh.points), -1, np.int32)
        numbers[self.vertices[self.inside]] = np.arange(len(self.inside))
        pairs = numbers[self.mesh.edges]
        return pairs[:, (pairs >= 0).all(axis=0)]

    def smooth(self, maps: FloatArray, fwhm: float) -> None:
        own = maps[:, self.columns]
        maps[:, self.columns] = smooth_along(own, self.mesh, self.vertices, self.inside, fwhm)

    def samples(self, fwhm: float) -> float:
        spacings = np.full(2, np.sqrt(self.areas.mean()))
        return len(self.inside) / smoothing.voxels_per_sample(spacings, fwhm)


@dataclass(frozen=True, eq=False)
class Geometry:
    """How the `size` voxels or grayordinates of a mask lie in space."""

    size: int
    parts: tuple[Lattice | Sheet, ...]

    @classmethod
    def of_volume(cls, mask: BoolArray, voxel_sizes: FloatArray) -> "Geometry":
        """Describe the voxels `volume[mask]` of a 3D mask."""
        return cls(int(np.count_nonzero(mask)), (Lattice(slice(None), mask, voxel_sizes),))

    @property
    def volume(self) -> Lattice | None:
        """The one lattice of a volume that is more than a slice. It is None for grayordinates."""
        first = self.parts[0]
        is_volume = isinstance(first, Lattice) and isinstance(first.columns, slice)
        return first if is_volume and min(first.mask.shape) > 1 else None  # type: ignore[return-value, union-attr]

    @property
    def sheets(self) -> list[Sheet]:
        return [part for part in self.parts if isinstance(part, Sheet)]

    @cached_property
    def edges(self) -> IntArray:
        """(2, n) the pairs of neighbours."""
        numbers = np.arange(self.size, dtype=np.int32)
        return np.hstack([numbers[part.columns][part.edges()] for part in self.parts])

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """(size, size) the matrix that marks each one's neighbours."""
        pairs = np.hstack([self.edges, self.edges[::-1]])
        return sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (self.size,) * 2)

    @cached_property
    def places(self) -> FloatArray:
        """(size, 3) coordinates in mm. A volume's run along its own axes, from its first voxel."""
        found = np.empty((self.size, 3))
        for part in self.parts:
            found[part.columns] = part.places
        return found

    @cached_property
    def areas(self) -> FloatArray:
        """(size,) each vertex's area in square mm, and 0 for a voxel."""
        found = np.zeros(self.size)
        for sheet in self.sheets:
            found[sheet.columns] = sheet.areas
        return found

    @cached_property
    def extents(self) -> FloatArray:
        """(size,) what each adds to a cluster: 1 for a voxel, and a vertex's area over the mean."""
        is_vertex = self.areas > 0
        return np.where(is_vertex, self.areas * is_vertex.sum() / max(self.areas.sum(), 1e-30), 1.0)

    def smooth(self, maps: FloatArray, fwhm: float) -> None:
        """Smooth (maps, size) in place, by a Gaussian that is `fwhm` mm wide."""
        batches = blocks(len(maps), _MAPS_AT_ONCE)
        for part in self.parts if fwhm else ():
            parallel_each(partial(part.smooth, fwhm=fwhm), (maps[batch] for batch in batches))

    def samples(self, fwhm: float) -> float:
        """Return how many independent samples a map of white noise holds after smoothing."""
        return sum(part.samples(fwhm) for part in self.parts)
