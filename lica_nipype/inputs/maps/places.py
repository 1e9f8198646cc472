"""Reading --rois and --test-region, and laying them over the voxels of the analysis."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.grid import Mask
from lica_nipype.images.reading import ImageFile, read_mask
from lica_nipype.inputs.maps.atlas import open_places, read_atlas
from lica_nipype.labels import parse_entities
from lica_nipype.phrases import some
from lica_nipype.settings import Testing
from lica_nipype.stats.models.places import Places

MAX_ROIS = 2000


def read_places(testing: Testing, mask: Mask, space: str | None) -> Places:
    """Read the places that the settings name."""

    def opened(given: str, option: str) -> ImageFile:
        file, other = open_places(Path(given), option, mask.grid, space)
        if other:
            raise InputError(f"{option} {given} is in space {other}. Give one in {space}.")
        return file

    rois, region, problems = Places(), None, Problems()
    with problems.gather():
        rois = _rois(opened(testing.rois, "--rois"), mask) if testing.rois else rois
    with problems.gather():
        if testing.region_file:
            region = _region(opened(testing.region_file, "--test-region"), mask)
    problems.raise_any()
    return replace(rois, region=region)


def _outside(option: str, path: Path) -> InputError:
    return InputError(f"{option} {path} has no voxel inside the analysis mask. Check its space.")


def _region(file: ImageFile, mask: Mask) -> BoolArray:
    """Return the voxels that a mask covers at least half as well as the one that it covers best."""
    own = read_mask(file.path)
    if ((values := file.read()) > 0).any() and values[values > 0].min() < 0.5:
        warn(
            f"--test-region {file.path} holds fractions, and all above 0 count. Threshold it first."
        )
    (_, voxels), shares = Atlas(own.grid, own.inside.astype(int), {}, "").cover(mask)
    if not len(voxels):
        raise _outside("--test-region", file.path)
    return np.isin(np.arange(mask.size), voxels[shares >= shares.max() / 2])


def _rois(file: ImageFile, mask: Mask) -> Places:
    path, entities = file.path, parse_entities(file.path.name)
    name = entities.get("label") or entities.get("desc") or path.name.partition(".")[0]
    atlas = read_atlas(file, "--rois", name)
    if len(atlas.names) > MAX_ROIS:
        raise InputError(f"--rois {path} has over {MAX_ROIS} labels. Give fewer.")
    names = list(atlas.names.values())
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"--rois {path}: labels share the name {some(twice)}. Give each its own.")
    (labels, voxels), shares = atlas.cover(mask)
    inside, places = np.unique(labels, return_inverse=True)
    if not len(inside):
        raise _outside("--rois", path)
    if lost := [name for label, name in atlas.names.items() if label not in inside]:
        warn(
            f"These places of --rois lie outside the analysis mask, and get no test: {some(lost)}."
        )
    return Places([atlas.names[x] for x in inside.tolist()], np.array([places, voxels]), shares)
