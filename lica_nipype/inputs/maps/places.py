"""Reading --rois and --test-region, and laying them over the voxels of the analysis."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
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
_LEAST_INSIDE = 0.5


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


def _cover(atlas: Atlas, mask: Mask, source: str) -> tuple[IntArray, FloatArray]:
    """Lay places over the analysis mask, and name those that lie mostly outside it."""
    members, shares = atlas.cover(mask)
    if not len(shares):
        raise InputError(f"{source} has no voxel inside the analysis mask. Check its space.")
    inside = pd.Series(shares).groupby(members[0]).sum().reindex([*atlas.names], fill_value=0)
    if type(atlas.grid) is type(mask.grid):  # A volume's share on a surface cannot be told.
        own, ours = (np.prod(getattr(x, "voxel_sizes", 1)) for x in (atlas.grid, mask.grid))
        inside *= ours / own / pd.Series(atlas.labels).value_counts()[inside.index]
    if cut := [f"{atlas.names[k]} ({x:.0%})" for k, x in inside[inside < _LEAST_INSIDE].items()]:
        warn(
            f"{source}: little of these places lies inside the analysis mask: {some(cut)}. Only "
            "that part is tested, and a place with none gets no test. Look at the mask."
        )
    return members, shares


def _region(file: ImageFile, mask: Mask) -> BoolArray:
    """Return the voxels that a mask covers at least half as well as the one that it covers best."""
    own = read_mask(file.path)
    if ((values := file.read()) > 0).any() and values[values > 0].min() < 0.5:
        warn(
            f"--test-region {file.path} holds fractions, and all above 0 count. Threshold it first."
        )
    atlas = Atlas(own.grid, own.inside.astype(int), {1: "the mask"}, "")
    (_, voxels), shares = _cover(atlas, mask, f"--test-region {file.path}")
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
    (labels, voxels), shares = _cover(atlas, mask, f"--rois {path}")
    inside, places = np.unique(labels, return_inverse=True)
    return Places([atlas.names[x] for x in inside.tolist()], np.array([places, voxels]), shares)
