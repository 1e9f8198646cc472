"""Reading and writing dense CIFTI files.

The brain models, the part of a header that lists the grayordinates, are parsed and serialised only
once, because every file of a study has the same ones. At 91,282 grayordinates, nibabel takes longer
over them than a run takes to denoise.
"""

import colorsys
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2 import BrainModelAxis, Cifti2Extension
from nibabel.cifti2.cifti2_axes import from_index_mapping

from lica_nipype.arrays import FloatArray
from lica_nipype.compression import open_stream
from lica_nipype.errors import InputError
from lica_nipype.images.grid import SurfaceGrid, cifti_rows

_GOLDEN_RATIO = 0.618034
"""The step between labels' hues, which keeps neighbouring numbers far apart in colour."""


def is_series(path: Path) -> bool:
    """Return whether a file is named as a CIFTI time series."""
    return path.name.endswith((".dtseries.nii", ".dtseries.nii.gz"))


def _extension(*index_maps: bytes) -> Any:
    parts = b'<CIFTI Version="2.0"><Matrix>', *index_maps, b"</Matrix></CIFTI>"
    return Cifti2Extension.from_bytes(b"".join(parts))


def _axis(index_map: bytes) -> Any:
    try:
        return from_index_mapping(_extension(index_map).get_object().matrix[0])
    except (TypeError, LookupError, AttributeError) as error:  # nibabel: a part is missing
        raise ValueError(f"its CIFTI header is incomplete: {error}") from None


@lru_cache(maxsize=4)
def _grid(index_map: bytes) -> SurfaceGrid | None:
    axis = _axis(index_map)
    return SurfaceGrid(axis) if isinstance(axis, BrainModelAxis) else None


def _header(path: Path) -> tuple[Any, SurfaceGrid, Any]:
    """Return the NIfTI header, the grid and the rows' axis.

    The header is not checked: nibabel refuses the zero `pixdim` of some atlases, which is unused.
    """
    with open_stream(path) as file:
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    shape = header.get_data_shape()[4:]
    texts = [each.content for each in header.extensions if isinstance(each, Cifti2Extension)]
    root = ElementTree.fromstring(texts[0].rstrip(b"\0") if texts else b"<none/>")
    maps = {
        each.get("AppliesToMatrixDimension"): ElementTree.tostring(each)
        for each in root.iterfind("Matrix/MatrixIndicesMap")
    }
    is_dense = root.get("Version") in ("2", "2.0") and len(shape) == 2 and maps.keys() == {"0", "1"}
    if not is_dense or (grid := _grid(maps["1"])) is None:
        raise InputError(f"{path} is not a dense CIFTI-2 file. Give a dtseries or dscalar file.")
    rows = _axis(maps["0"])
    if shape != (len(rows), grid.size):
        raise ValueError(f"it holds {shape} values, but describes {(len(rows), grid.size)}")
    return header, grid, rows


def label_names(path: Path) -> dict[int, str]:
    """Return the names of the labels of a dlabel file's first map. Other CIFTI files have none."""
    tables = getattr(_header(path)[2], "label", [{}])
    return {key: name for key, (name, _) in tables[0].items()}


def open_cifti(path: Path) -> tuple[SurfaceGrid, int, float | None, ArrayProxy, list[str]]:
    """Return the grid, the number of rows, their time step, a proxy and the rows' names."""
    header, grid, rows = _header(path)
    proxy = ArrayProxy(path, header, mmap=False).reshape((len(rows), grid.size))
    names = list(map(str, getattr(rows, "name", [])))
    return grid, len(rows), getattr(rows, "step", None), proxy, names


def write_cifti(
    file: BinaryIO,
    grid: SurfaceGrid,
    values: FloatArray,
    names: list[str] | None,
    step: float | None,
) -> None:
    """Write the image that `grid.image` would make, reusing the grid's serialised brain models."""
    rows, intent = cifti_rows(values.size // grid.size, names, step)
    _write(file, grid, values, rows.to_mapping(0).to_xml(), intent)


def write_labels(
    file: BinaryIO, grid: SurfaceGrid, numbers: FloatArray, names: list[str], labels: list[str]
) -> None:
    """Write a dlabel file of `numbers` (maps, locations), in which n > 0 is `labels[n - 1]`."""

    def entry(key: int) -> str:
        red, green, blue = colorsys.hsv_to_rgb(key * _GOLDEN_RATIO % 1, 0.75, 0.95)
        colour = f'Red="{red:.3f}" Green="{green:.3f}" Blue="{blue:.3f}" Alpha="{int(key > 0)}"'
        return f'<Label Key="{key}" {colour}>{escape(labels[key - 1]) if key else "???"}</Label>'

    keys = (np.unique(np.append(0, row[row > 0])).astype(int).tolist() for row in numbers)
    maps = "".join(
        f"<NamedMap><MapName>{name}</MapName><LabelTable>{''.join(map(entry, own))}</LabelTable>"
        "</NamedMap>"
        for name, own in zip(names, keys, strict=True)
    )
    kind = 'AppliesToMatrixDimension="0" IndicesMapToDataType="CIFTI_INDEX_TYPE_LABELS"'
    rows = f"<MatrixIndicesMap {kind}>{maps}</MatrixIndicesMap>"
    _write(file, grid, numbers, rows.encode(), "ConnDenseLabel")


def _write(file: BinaryIO, grid: SurfaceGrid, values: FloatArray, rows: bytes, intent: str) -> None:
    image = nib.Nifti2Image(values.reshape(1, 1, 1, 1, -1, grid.size), None)
    image.header.set_intent(intent)
    image.header.extensions.append(_extension(rows, grid.index_map))
    image.to_stream(file)  # type: ignore[arg-type]
