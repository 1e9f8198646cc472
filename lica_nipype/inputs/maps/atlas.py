"""Choosing the atlas that names regions and clusters, and reading one that the user gives."""

from pathlib import Path

import numpy as np

from lica_nipype.errors import InputError, warn
from lica_nipype.images.anatomy import mni_space
from lica_nipype.images.atlas import Atlas, aal
from lica_nipype.images.cifti import label_names
from lica_nipype.images.grid import Grid, SurfaceGrid, VolumeGrid, check_resamplable
from lica_nipype.images.naming import other_space
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.reference import listed_names
from lica_nipype.phrases import some
from lica_nipype.store.names import sidecar

MAX_LABEL = 2**24


def choose_atlas(given: str | None, grid: Grid, space: str | None) -> Atlas | None:
    """Return the atlas of --atlas or else AAL, or None if it does not fit the data's space."""
    if not given:
        return aal() if mni_space(grid, space) else None
    file, other = open_places(path := Path(given), "--atlas", grid, space)
    atlas = read_atlas(file, "--atlas")
    if other:
        warn(f"--atlas {path.name} is in space {other}, and the data in {space}. It names nothing.")
    return None if other else atlas


def open_places(
    path: Path, option: str, grid: Grid, space: str | None
) -> tuple[ImageFile, str | None]:
    """Open an image that can be laid over the data, and return its space if that is not theirs."""
    file = ImageFile.open(path)
    is_volume_on_surface = isinstance(grid, SurfaceGrid) and isinstance(file.grid, VolumeGrid)
    if is_volume_on_surface and mni_space(grid, space):
        return file, other_space(path, mni_space(grid, space))
    remedy = "Give a NIfTI image for volumes, or a CIFTI file with the data's grayordinates"
    check_resamplable(file.grid, f"{option} {path}", grid, "the scans", remedy)
    return file, other_space(path, space)


def read_atlas(file: ImageFile, option: str, name_of_a_mask: str = "") -> Atlas:
    """Read a label image and its names. One with a single label may get `name_of_a_mask`."""
    values = np.nan_to_num(file.read(first=1)[0])
    is_whole = np.abs(values - np.rint(values)).max() < 1e-3 and np.abs(values).max() <= MAX_LABEL
    if file.n_volumes != 1 or not is_whole or not values.any():
        raise InputError(
            f"{option} {file.path} is not one image of whole-number labels. Give such an image, "
            "and not probability maps."
        )
    labels = np.rint(values).astype(np.int32)
    used = np.setdiff1d(labels, 0).tolist()
    names = _names(file, used, option, name_of_a_mask if len(used) == 1 else "")
    return Atlas(file.grid, labels, names, file.path.name)


def _names(file: ImageFile, used: list[int], option: str, default: str) -> dict[int, str]:
    table = sidecar(file.path).with_suffix(".tsv")
    if table.is_file():
        names = listed_names(table, needs_index=True)
    else:
        names = label_names(file.path) if isinstance(file.grid, SurfaceGrid) else {}
    names = {label: names.get(label) or default for label in used}
    if lacking := [label for label in used if not names[label]]:
        raise InputError(
            f"{option} {file.path} has labels without a name: {some(lacking)}. Give {table} a row "
            "for each, in the columns index and name."
        )
    return names
