"""Grids and masks. A grid is a volume's voxels or a CIFTI file's grayordinates.

A location is an index into the whole grid, in the file's own order, with x running fastest.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from scipy import sparse

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, blocks
from lica_nipype.errors import InputError, Problems
from lica_nipype.images.surfaces import Meshes, default_meshes, grayordinate_geometry, read_meshes
from lica_nipype.model.geometry import Geometry
from lica_nipype.phrases import some

if TYPE_CHECKING:
    import pandas as pd

_SAME_MM = 1e-3


@dataclass(frozen=True, eq=False)
class VolumeGrid:
    """The voxels of a NIfTI image. `space_code` is its sform or qform code."""

    shape: tuple[int, ...]
    affine: FloatArray
    space_code: int = 2

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VolumeGrid) or self.shape != other.shape:
            return False
        return bool(np.abs(self.affine - other.affine).max() < _SAME_MM)

    def __str__(self) -> str:
        return self._description

    @cached_property
    def _description(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in self.voxel_sizes)
        axes = "".join(nib.aff2axcodes(self.affine))
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm ({axes})"

    @property
    def size(self) -> int:
        return int(math.prod(self.shape))

    @property
    def voxel_sizes(self) -> FloatArray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def box(self, values: Any) -> Any:
        """Reshape (locations,) to a 3D array indexed by z, y and x."""
        return values.reshape(self.shape[::-1])

    def coordinates(self, locations: IntArray) -> FloatArray:
        """Return the coordinates of locations in mm, with shape (locations, 3)."""
        indices = np.column_stack(np.unravel_index(locations, self.shape, order="F"))
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    def geometry(self, inside: BoolArray) -> Geometry:
        return Geometry.of_volume(self.box(inside), self.voxel_sizes[::-1])

    def describe(self, locations: IntArray) -> dict[str, Any]:
        """Return the table columns x, y and z for some locations."""
        return dict(zip(("x", "y", "z"), self.coordinates(locations).T, strict=True))

    def image(self, values: Any, names: list[str] | None = None, step: float | None = None) -> Any:
        """Make a NIfTI image of (locations,) or (volumes, locations), `step` seconds apart."""
        data = values.reshape(*values.shape[:-1], *self.shape[::-1]).T
        image = nib.Nifti1Image(data, self.affine)
        image.set_sform(self.affine, self.space_code)
        image.set_qform(self.affine, self.space_code)
        image.header.set_xyzt_units("mm", "sec" if step else None)
        if step:
            image.header.set_zooms((*self.voxel_sizes, step))
        return image

    def header(self, counts: tuple[int, ...], kind: Any, step: float | None) -> bytes:
        """Return all the bytes before the values of an image of `counts` volumes."""
        return _header(
            self.shape, self.affine.astype(float).tobytes(), self.space_code, counts, kind, step
        )


@lru_cache(maxsize=16)
def _header(
    shape: tuple[int, ...],
    affine: bytes,
    code: int,
    counts: tuple[int, ...],
    kind: Any,
    step: float | None,
) -> bytes:
    grid = VolumeGrid(shape, np.frombuffer(affine).reshape(4, 4), code)
    header = grid.image(np.broadcast_to(kind(0), (*counts, grid.size)), None, step).header
    header.set_data_offset(352)
    header.set_slope_inter(1, 0)
    return header.binaryblock + bytes(4)


@dataclass(frozen=True, eq=False)
class SurfaceGrid:
    """The grayordinates of a CIFTI file. `axis` is nibabel's `BrainModelAxis`."""

    axis: Any
    own_meshes: Meshes | None = None
    """The meshes of --surfaces. Grids that differ only in these are equal."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SurfaceGrid):
            return False
        return self.axis is other.axis or bool(self.axis == other.axis)

    def __str__(self) -> str:
        return f"{self.size} grayordinates"

    @property
    def size(self) -> int:
        return len(self.axis)

    @cached_property
    def index_map(self) -> bytes:
        """The brain models as the XML of a CIFTI header."""
        return self.axis.to_mapping(1).to_xml()

    @cached_property
    def structures(self) -> dict[str, IntArray]:
        """The locations of each structure, by its CIFTI name."""
        names, codes = np.unique(self.axis.name, return_inverse=True)
        return {str(name): np.flatnonzero(codes == code) for code, name in enumerate(names)}

    @property
    def meshes(self) -> Meshes:
        return self.own_meshes or default_meshes(self.axis)

    def geometry(self, inside: BoolArray) -> Geometry | None:
        return grayordinate_geometry(self.axis, self.structures, inside, self.meshes)

    def coordinates(self, locations: IntArray) -> FloatArray:
        """Return the coordinates of locations in mm, with NaN for a vertex that has no mesh."""
        axis, names = self.axis, self.axis.name[locations]
        affine = np.eye(4) if axis.affine is None else axis.affine
        places = nib.affines.apply_affine(affine, axis.voxel[locations])
        for name in axis.nvertices:
            own, mesh = names == name, self.meshes.get(name)
            places[own] = mesh.points[axis.vertex[locations[own]]] if mesh else np.nan
        return places

    def describe(self, locations: IntArray) -> dict[str, Any]:
        """Return table columns of each location's structure, vertex and coordinates."""
        names = self.axis.name[locations]
        is_vertex = np.isin(names, list(self.axis.nvertices))
        return {
            "structure": [name.removeprefix("CIFTI_STRUCTURE_") for name in names],
            "peak_vertex": np.where(is_vertex, self.axis.vertex[locations], np.nan),
            **dict(zip(("x", "y", "z"), self.coordinates(locations).T, strict=True)),
        }

    def image(self, values: Any, names: list[str] | None = None, step: float | None = None) -> Any:
        """Make a CIFTI image of named maps or, given `step` in seconds, of a time series."""
        values = np.atleast_2d(values)
        rows, intent = cifti_rows(len(values), names, step)
        image = nib.Cifti2Image(values, (rows, self.axis))
        image.nifti_header.set_intent(intent)
        return image


def cifti_rows(count: int, names: list[str] | None, step: float | None) -> tuple[Any, str]:
    """Return the row axis and NIfTI intent of a CIFTI time series, or of named maps."""
    if step:
        return nib.cifti2.SeriesAxis(0, step, count), "ConnDenseSeries"
    return nib.cifti2.ScalarAxis(names or [f"map{i + 1}" for i in range(count)]), "ConnDenseScalar"


Grid = VolumeGrid | SurfaceGrid


def with_surfaces(grid: Grid, paths: Sequence[str]) -> Grid:
    """Return the grid with the meshes of --surfaces, if any are given."""
    if not paths:
        return grid
    if isinstance(grid, VolumeGrid):
        raise InputError("--surfaces is for CIFTI data, and these are volumes. Leave it out.")
    return SurfaceGrid(grid.axis, read_meshes(paths, grid.axis))


def needs_mesh(what: str, grid: Grid) -> InputError:
    """Return the error for an option that needs a surface mesh, when the CIFTI data have none."""
    assert isinstance(grid, SurfaceGrid)
    counts = some(f"{count:,}" for count in grid.axis.nvertices.values())
    return InputError(
        f"{what} needs the surface mesh, and these data are not on the standard one: they have "
        f"{counts} vertices a surface. Give their left and right midthickness with --surfaces."
    )


def check_resamplable(grid: Grid, name: object, target: Grid, other: object, remedy: str) -> None:
    """Refuse a grid that cannot be resampled to `target`: NIfTI can be, CIFTI cannot.

    `name` and `other` say whose grids they are, and `remedy` ends the message.
    """
    if (isinstance(grid, VolumeGrid) and isinstance(target, VolumeGrid)) or grid == target:
        return
    difference = f"{grid}, against {target}"
    if str(grid) == str(target):
        difference = f"as many, {grid.size}, but in other structures or another order"
    raise InputError(
        f"The grayordinates or voxels of {name} are not those of {other}: {difference}. {remedy}."
    )


def common_grid(named: Iterable[tuple[object, Grid]]) -> tuple[Grid, list[bool]]:
    """Return the most common of the (name, grid) pairs' grids, and whether each differs from it."""
    grids: list[Grid] = []
    names, numbers = [], []
    for name, grid in named:
        if grid not in grids:
            grids.append(grid)
        names.append(name)
        numbers.append(grids.index(grid))
    common, problems = int(np.bincount(numbers).argmax()), Problems()
    for number, grid in enumerate(grids):
        own = some(name for name, n in zip(names, numbers, strict=True) if n == number)
        remedy = "Leave them out, or preprocess all with one version of fMRIPrep"
        with problems.gather():
            check_resamplable(grid, own, grids[common], names[numbers.index(common)], remedy)
    problems.raise_any()
    return grids[common], [number != common for number in numbers]


@dataclass(frozen=True, eq=False)
class Mask:
    """A selection of a grid's locations. It converts between images and (..., voxels) arrays."""

    grid: Grid
    inside: BoolArray

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.inside))

    @cached_property
    def geometry(self) -> Geometry | None:
        """Its neighbours, extents and distances. It is None for CIFTI on an unknown mesh."""
        return self.grid.geometry(self.inside)

    @cached_property
    def structures(self) -> IntArray:
        """(voxels,) a number for each grayordinate's structure. A volume is one structure."""
        found = np.zeros(self.grid.size, int)
        for number, own in enumerate(getattr(self.grid, "structures", {}).values()):
            found[own] = number
        return found[self.inside]

    def extents(self, numbers: IntArray) -> dict[str, FloatArray]:
        """Return CIFTI's columns `area` and `volume` for sets (maps, voxels) numbered from 1."""
        if isinstance(self.grid, VolumeGrid) or self.geometry is None:
            return {}
        rows, voxels = np.nonzero(numbers)
        own, affine = numbers[rows, voxels] - 1, self.grid.axis.affine
        areas = np.bincount(own, self.geometry.areas[voxels])
        volumes = np.bincount(own) * (np.nan if affine is None else abs(np.linalg.det(affine)))
        is_flat = areas > 0
        return {
            "area": np.where(is_flat, areas, np.nan),
            "volume": np.where(is_flat, np.nan, volumes),
        }

    def spread(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        """Expand (..., voxels) to (..., all locations), with `fill` outside the mask."""
        full = np.full((*values.shape[:-1], self.grid.size), fill, np.float32)
        for target, row in zip(np.atleast_2d(full), np.atleast_2d(values), strict=True):
            target[self.inside] = row
        return full

    def image(self, values: FloatArray, names: list[str] | None = None, fill: float = 0.0) -> Any:
        """Make an image of (voxels,) or (maps, voxels), with `fill` outside the mask."""
        return self.grid.image(self.spread(values, fill), names)

    def locate(self, voxels: IntArray) -> "pd.DataFrame":
        """Return a table of where some of the mask's voxels lie."""
        import pandas as pd

        return pd.DataFrame(self.grid.describe(np.flatnonzero(self.inside)[voxels]))


def resample(values: FloatArray, source: Mask, target: Grid) -> tuple[FloatArray, Mask]:
    """Interpolate (maps, voxels) linearly onto `target`, and return them with their new mask.

    Only voxels inside `source` contribute. A target voxel is kept if they carry at least half of
    its interpolation weight. A grid that differs only in orientation or extent is copied exactly.
    """
    grid = source.grid
    if grid == target:
        return values, source
    assert isinstance(grid, VolumeGrid) and isinstance(target, VolumeGrid)
    places = target.coordinates(np.arange(target.size))
    places = np.round(nib.affines.apply_affine(np.linalg.inv(grid.affine), places), 3)
    near = np.flatnonzero(((places > -1) & (places < grid.shape)).all(axis=1))
    corner = np.floor(places[near]).astype(int)
    fraction = places[near] - corner
    numbers = np.pad(grid.box(np.where(source.inside, np.cumsum(source.inside), 0)).T, 1) - 1
    weights = sparse.csr_array((target.size, source.size), dtype=np.float32)
    for offset in product((0, 1), repeat=3):
        share = np.where(offset, fraction, 1 - fraction).prod(axis=1).astype(np.float32)
        columns = numbers[tuple((corner + offset + 1).T)]
        used = (columns >= 0) & (share > 0)
        weights += sparse.csr_array((share[used], (near[used], columns[used])), weights.shape)
    total = weights.sum(axis=1)
    covered = total >= 0.5
    weights, total = weights[np.flatnonzero(covered)], total[covered]
    resampled = np.empty((len(values), len(total)), np.float32)
    for rows in blocks(len(values), 32):
        resampled[rows] = (weights @ values[rows].T).T / total
    return resampled, Mask(target, covered)


def on_mask(values: FloatArray, own: Mask, mask: Mask) -> FloatArray:
    """Move maps from their `own` mask to `mask`, with NaN at voxels that they do not cover."""
    values, own = resample(values, own, mask.grid)
    if own.inside.all():
        return values.compress(mask.inside, axis=1)
    return own.spread(values, np.nan)[:, mask.inside]


def mask_on(mask: Mask, target: Grid) -> Mask:
    """Return a mask resampled to the grid `target`."""
    if mask.grid == target:
        return mask
    return resample(np.ones((1, mask.size), np.float32), mask, target)[1]
