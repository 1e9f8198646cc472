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
    file = ImageFile.open(path := Path(given))
    if (
        isinstance(grid, SurfaceGrid)
        and isinstance(file.grid, VolumeGrid)
        and mni_space(grid, space)
    ):
        space = mni_space(grid, space)
    else:
        remedy = "Give a NIfTI atlas for volumes, or a dlabel file with the data's grayordinates"
        check_resamplable(file.grid, f"--atlas {path}", grid, "the scans", remedy)
    values = np.nan_to_num(file.read(first=1)[0])
    is_whole = np.abs(values - np.rint(values)).max() < 1e-3 and np.abs(values).max() <= MAX_LABEL
    if file.n_volumes != 1 or not is_whole or not values.any():
        raise InputError(
            f"--atlas {path} is not one image of whole-number labels. Give such an image, and not "
            "probability maps."
        )
    labels = np.rint(values).astype(np.int32)
    names = _names(file, set(np.unique(labels).tolist()) - {0})
    if other := other_space(path, space):
        warn(f"--atlas {path.name} is in space {other}, and the data in {space}. It names nothing.")
        return None
    return Atlas(file.grid, labels, names, path.name)


def _names(file: ImageFile, used: set[int]) -> dict[int, str]:
    table = sidecar(file.path).with_suffix(".tsv")
    if table.is_file():
        names = listed_names(table, needs_index=True)
    else:
        names = label_names(file.path) if isinstance(file.grid, SurfaceGrid) else {}
    if lacking := sorted(label for label in used if not names.get(label)):
        raise InputError(
            f"--atlas {file.path} has labels without a name: {some(lacking)}. Give {table} a row "
            "for each, in the columns index and name."
        )
    return {label: names[label] for label in used}
