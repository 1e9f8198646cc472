"""Anatomical images that are already on disk: templates, and maps of grey and white matter."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from lica_nipype.arrays import FloatArray, IntArray, parallel_map
from lica_nipype.errors import InputError
from lica_nipype.images.grid import Grid, Mask, SurfaceGrid, VolumeGrid
from lica_nipype.images.reading import ImageFile
from lica_nipype.images.surfaces import default_meshes, package_file

_ADULT_MNI = ("MNI152", "MNI305", "MNIColin27", "ICBM152", "IXI549Space")  # The last is SPM's.


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D image in memory."""

    values: FloatArray
    """The 3D array, indexed by the affine's i, j and k."""
    affine: FloatArray

    @classmethod
    def of(cls, grid: VolumeGrid, flat: FloatArray) -> "Volume":
        return cls(grid.box(flat).T, grid.affine)

    @classmethod
    def read(cls, path: Path) -> "Volume":
        file = ImageFile.open(path)
        assert isinstance(file.grid, VolumeGrid)
        values = file.read(first=1)[0]
        return cls.of(file.grid, values if np.isfinite(values.sum()) else np.nan_to_num(values))

    def at(self, places: FloatArray, order: int = 1) -> FloatArray:
        """Interpolate the image at `places` (..., 3) in mm. Places outside the image get 0."""
        indices = nib.affines.apply_affine(np.linalg.inv(self.affine), places)
        return ndimage.map_coordinates(
            self.values, np.moveaxis(indices, -1, 0), order=order, mode="grid-constant"
        )


def is_adult_mni(space: str | None) -> bool:
    """Return whether a BIDS space label names an adult MNI template."""
    return bool(space and space.startswith(_ADULT_MNI))


def mni_space(grid: Grid, space: str | None) -> str | None:
    """Return the adult MNI template in which a grid's coordinates lie, if there is one.

    The subcortex of fsLR data is in FSL's template, and so, roughly, are the standard meshes.
    """
    if isinstance(grid, VolumeGrid):
        return space if is_adult_mni(space) else None
    is_placed = space == "fsLR" and grid.axis.nvertices.keys() <= default_meshes(grid.axis).keys()
    return "MNI152NLin6Asym" if is_placed else None


def mni_coordinates(mask: Mask, voxels: IntArray | slice) -> FloatArray:
    """Return where some of a mask's voxels lie in `mni_space`. Vertices take the standard mesh."""
    grid = mask.grid if isinstance(mask.grid, VolumeGrid) else SurfaceGrid(mask.grid.axis)
    return grid.coordinates(np.flatnonzero(mask.inside)[voxels])


def nilearn_file(name: str) -> Path:
    """Return the path of a data file of nilearn's, without importing it, which takes seconds."""
    return package_file("nilearn", "datasets", "data", name)


def nilearn_volume(kind: str) -> Volume | None:
    """Read nilearn's ICBM152 image "t1", "gm" or "wm", or return None if it is missing."""
    path = nilearn_file(f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    return Volume.read(path) if path.is_file() else None


@cache
def _tissue_volumes() -> list[Volume]:
    """Return the probabilities of grey and of white matter, at every 2 mm and slightly smoothed."""

    def coarse(kind: str) -> Volume | None:
        if (own := nilearn_volume(kind)) is None:
            return None
        values = own.values[::2, ::2, ::2] / own.values.max()
        return Volume(ndimage.gaussian_filter(values, 0.8), own.affine * [2, 2, 2, 1])

    return list(filter(None, parallel_map(coarse, ("gm", "wm"))))


def tissues(mask: Mask, space: str | None) -> FloatArray | None:
    """Return each voxel's probability of grey and of white matter (2, voxels), if that is known.

    It is known for a volume in adult MNI space whose mask bears that out: most of the mask must be
    in the template's brain, and most of that brain in the mask.
    """
    grid = mask.grid
    if not (isinstance(grid, VolumeGrid) and is_adult_mni(space) and len(_tissue_volumes()) == 2):
        return None
    places = mni_coordinates(mask, slice(None))
    found = np.array([volume.at(places) for volume in _tissue_volumes()])
    whole = sum(x.values.sum() * abs(np.linalg.det(x.affine)) for x in _tissue_volumes())
    held = found.sum() * grid.voxel_sizes.prod()
    return found if found.sum() > 0.6 * mask.size and held > 0.4 * whole else None


def templateflow_brain(space: str, cohort: str | None) -> Volume | None:
    """Return a space's skull-stripped T1w from TemplateFlow's cache, or None if it is not there.

    TemplateFlow's files are empty placeholders until they are downloaded.
    """
    home = os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow")  # noqa: PTH111
    folder = Path(home, f"tpl-{space}", f"cohort-{cohort}" if cohort else "")
    stem = f"tpl-{space}" + (f"_cohort-{cohort}" if cohort else "")
    for prefix in (f"{stem}{res}" for res in ("_res-01", "_res-1", "_res-02", "_res-2", "")):
        for image, mask in (("desc-brain_T1w", None), ("T1w", "desc-brain_mask")):
            try:
                found = Volume.read(folder / f"{prefix}_{image}.nii.gz")
                if mask is None:
                    return found
                brain = Volume.read(folder / f"{prefix}_{mask}.nii.gz").values > 0
            except (InputError, OSError):
                continue
            if brain.shape == found.values.shape:
                return Volume(found.values * brain, found.affine)
    return None
