"""Images, tables and JSON, written so that the same content gives the same bytes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lica_nipype.compression import write_gzip
from lica_nipype.images.cifti import write_cifti
from lica_nipype.simulate.grayordinates import standard_grid
from lica_nipype.simulate.study import Study


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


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
    header = nib.Nifti1Header()
    header.set_data_dtype(values.dtype)
    header.set_data_shape(study.mask.shape + values.shape[:-1])
    header.set_qform(study.affine, code="mni")
    header.set_sform(study.affine, code="mni")
    header.set_slope_inter(1, 0)
    header.set_xyzt_units("mm", "sec" if time_step else None)
    header["pixdim"][4] = time_step or 1
    inside = np.ravel_multi_index(np.nonzero(study.mask), study.mask.shape, order="F")
    volume = np.zeros(study.mask.size, values.dtype)
    header.set_data_offset(352)

    def volumes() -> Iterator[memoryview]:
        for row in np.atleast_2d(values):
            volume[inside] = row
            yield volume.data

    with path.open("wb") as file:
        write_gzip(file, header.binaryblock + bytes(4), volumes())
