"""Images and tables, written so that the same content gives the same bytes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lica_nipype.compression import write_gzip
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
        _write_volumes(path := Path(f"{stem}.nii.gz"), values, study, time_step)
        return path
    path = Path(f"{stem}.{'dtseries' if time_step else 'dscalar'}.nii")
    with path.open("wb") as file:
        write_cifti(file, standard_grid(), values.astype(np.float32), None, time_step)
    return path


def _write_volumes(path: Path, values: NDArray[Any], study: Study, time_step: float) -> None:
    grid = VolumeGrid(study.mask.shape, study.affine, _MNI)
    header = grid.header(values.shape[:-1], values.dtype.type, time_step)
    inside = np.ravel_multi_index(np.nonzero(study.mask), study.mask.shape, order="F")
    volume = np.zeros(study.mask.size, values.dtype)

    def volumes() -> Iterator[memoryview]:
        for row in np.atleast_2d(values):
            volume[inside] = row
            yield volume.data

    with path.open("wb") as file:
        write_gzip(file, header, volumes())
