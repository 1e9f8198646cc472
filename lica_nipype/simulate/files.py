"""Images and tables, written so that the same content gives the same bytes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lica_nipype.compression import spread, write_gzip
from lica_nipype.images.cifti import write_cifti
from lica_nipype.images.grid import VolumeGrid
from lica_nipype.simulate.grayordinates import standard_grid
from lica_nipype.simulate.study import Study

_MNI = 4
"""NIfTI's code for that space."""


def write_table(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(
        path, sep="\t", index=False, na_rep="n/a", float_format="%.10g", lineterminator="\n"
    )


def write_image(stem: Path, values: NDArray[Any], study: Study, time_step: float = 0.0) -> Path:
    """Write (V,) or (k, V) in the study's format, and return the path, which adds its extension."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    if study.grayordinates is None:
        grid, path = VolumeGrid(study.mask.shape, study.affine, _MNI), Path(f"{stem}.nii.gz")
        inside = np.ravel_multi_index(np.nonzero(study.mask), grid.shape, order="F")
        volumes = spread(np.atleast_2d(values), inside, np.zeros(grid.size, values.dtype))
        with path.open("wb") as file:  # Every value is compressed, as fMRIPrep's are.
            write_gzip(file, grid.header(values.shape[:-1], values.dtype.type, time_step), volumes)
        return path
    path = Path(f"{stem}.{'dtseries' if time_step else 'dscalar'}.nii")
    with path.open("wb") as file:
        write_cifti(file, standard_grid(), values.astype(np.float32), None, time_step)
    return path
