"""Anatomy that is already on disk: a background for maps, and where grey matter lies."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from lica_nipype.arrays import FloatArray
from lica_nipype.bids.grid import Mask, VolumeGrid
from lica_nipype.bids.images import ImageFile
from lica_nipype.errors import InputError

_ADULT_MNI = ("MNI152", "MNI305", "MNIColin27", "ICBM152")
_LEAST_IN_BRAIN = 0.7


@dataclass(frozen=True, eq=False)
class Volume:
    values: FloatArray
    """Indexed by the affine's i, j and k."""
    affine: FloatArray

    @classmethod
    def of(cls, grid: VolumeGrid, flat: FloatArray) -> "Volume":
        return cls(grid.box(flat).T, grid.affine)

    @classmethod
    def read(cls, path: Path) -> "Volume":
        file = ImageFile.open(path)
        assert isinstance(file.grid, VolumeGrid)
        return cls.of(file.grid, np.nan_to_num(file.read(first=1)[0]))

    def at(self, places: FloatArray, order: int = 1) -> FloatArray:
        """Values at (..., 3) millimetres; 0 beyond the image."""
        indices = nib.affines.apply_affine(np.linalg.inv(self.affine), places)
        return ndimage.map_coordinates(
            self.values, np.moveaxis(indices, -1, 0), order=order, mode="grid-constant"
        )


@dataclass(frozen=True)
class Background:
    volume: Volume
    """From 0, outside the brain, to 1."""
    source: str
    is_template: bool


def is_adult_mni(space: str | None) -> bool:
    return bool(space and space.startswith(_ADULT_MNI))


def nilearn_file(name: str) -> Path:
    """One of the files that nilearn installs, found without the seconds that its import takes."""
    spec = find_spec("nilearn")
    assert spec and spec.origin
    return Path(spec.origin).parent / "datasets" / "data" / name


def _nilearn_volume(kind: str) -> Volume | None:
    path = nilearn_file(f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    return Volume.read(path) if path.is_file() else None


def grey_matter() -> Volume | None:
    """The probability of grey matter in MNI space."""
    found = _nilearn_volume("gm")
    return found and Volume(found.values / found.values.max(), found.affine)


def _templateflow(space: str, cohort: str | None) -> Volume | None:
    """The brain of TemplateFlow's T1w. Its files are empty placeholders until downloaded."""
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


def _scaled(volume: Volume) -> Volume:
    values = volume.values.ravel(order="K")[:: 1 + volume.values.size // 200_000]
    top = np.percentile(values[values > 0], 99) if (values > 0).any() else 1
    return Volume(np.clip(volume.values / np.float32(top), 0, 1), volume.affine)


def choose_background(mask: Mask, entities: dict[str, str], mean_file: Path) -> Background:
    """A template if the analysis mask lies in its brain, else the study's own mean image."""
    grid, space = mask.grid, entities.get("space")
    assert isinstance(grid, VolumeGrid)
    places = grid.coordinates(np.flatnonzero(mask.inside)[:: 1 + mask.size // 5000])
    template = _templateflow(space, entities.get("cohort")) if space else None
    source = f"TemplateFlow's {space}"
    if template is None and is_adult_mni(space):
        template, source = _nilearn_volume("t1"), "the ICBM152 2009a template that nilearn ships"
    if template and (template.at(places, 0) > 0).mean() >= _LEAST_IN_BRAIN:
        return Background(_scaled(template), source, True)
    mean = ImageFile.open(mean_file).read(mask.inside)[0]
    if np.median(mean) <= mean.std() / 2:
        flat = mask.spread(np.full(mask.size, 0.7))
        return Background(Volume.of(grid, flat), "the analysis mask", False)
    volume = _scaled(Volume.of(grid, mask.spread(np.maximum(mean, mean.max() / 8))))
    return Background(volume, "the study's mean image", False)
