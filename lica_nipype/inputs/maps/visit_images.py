"""--check-images: an image for each visit, such as grey matter, and its means in some places."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lica_nipype.arrays import FloatArray, IntArray, parallel_map
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.images.grid import Grid, Mask, check_resamplable, on_mask
from lica_nipype.images.naming import other_space
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.tables.covariates import why_absent
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.inputs.tables.sources import Cell

MAX_COLUMNS = 20
_LEAST_COVERED = 0.5

Files = list[ImageFile | None]
"""An image for each modelled visit that has one."""


def visit_images(
    study: StudyDesign, columns: Sequence[str], grid: Grid, space: str | None
) -> dict[str, Files]:
    """Open the headers of the images that each column names, refusing all that cannot serve."""
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"--check-images names over {MAX_COLUMNS} columns. Give fewer.")

    def opened(cell: Cell | None) -> ImageFile | None:
        if cell is None:
            return None
        try:
            file = ImageFile.open_whole(path := cell.table.path.parent / cell.text)
            if file.n_volumes != 1:
                raise InputError(f"{path} has {file.n_volumes} volumes. Give one for each visit.")
            if other := other_space(path, space):
                raise InputError(f"{path} is in space {other}. Give one in the scans', {space}.")
            check_resamplable(file.grid, path, grid, "the scans", "Give an image like them")
        except InputError as error:
            raise InputError(f"--check-images, {cell.place}: {error}") from None
        return file

    def of_column(name: str) -> Files:
        assert study.tables
        study.tables.look_in_phenotypes([name])
        if (cells := study.tables.column(name)) is None:
            raise InputError(*(f"--check-images: {x}" for x in why_absent([name], study.tables)))
        files = Problems.each(opened, [cells[row] for row in study.design.rows])
        if not (paths := {file.path for file in files if file}):
            raise InputError(f"--check-images: {name} has no value. Fill it in with paths.")
        if len(paths) <= len(study.design.subjects) < len(files):
            warn(
                f"--check-images: {name} names at most one image a person, so it can show no loss "
                "between visits. Give a table with a row for each visit."
            )
        return files

    return dict(zip(columns, Problems.each(of_column, columns), strict=True))


def means_in(files: Files, mask: Mask, places: Sequence[IntArray]) -> FloatArray:
    """Return each image's mean (visits, places) over some voxels, or NaN if it lacks most."""
    sizes = np.array([len(own) for own in places])
    shares = np.repeat(1 / np.maximum(sizes, 1), sizes), np.concatenate(places)
    averaging = sparse.csr_array((*shares, np.append(0, sizes.cumsum())), (len(sizes), mask.size))

    def means(file: ImageFile | None) -> FloatArray:
        if file is None:
            return np.full(len(places), np.nan)
        has = np.isfinite(values := file.read())[0]
        own = on_mask(values[:, has], Mask(file.grid, has), mask)[0]
        if not np.nan_to_num(own).any():
            raise InputError(
                f"--check-images: {file.path} is empty inside the analysis mask. Check that it is "
                "in the scans' space."
            )
        covered = averaging @ np.isfinite(own)
        return averaging @ np.nan_to_num(own) / np.where(covered < _LEAST_COVERED, np.nan, covered)

    return np.array(list(parallel_map(means, files)))
