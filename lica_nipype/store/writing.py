"""Atomic writes: a reader sees a whole file or none."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype import __version__
from lica_nipype.compression import write_masked_gzip
from lica_nipype.images.cifti import write_cifti, write_labels
from lica_nipype.images.grid import Mask, SurfaceGrid
from lica_nipype.labels import as_cell
from lica_nipype.store.names import sidecar

GENERATED_BY = [{"Name": "lica-nipype", "Version": __version__}]
PARTIAL = f".{'[0-9a-f]' * 32}.part"
"""A glob pattern for the temporary files of `atomic`."""

_being_written: set[Path] = set()


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden temporary path, which replaces `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    _being_written.add(temporary)
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)
        _being_written.discard(temporary)


def abandon_writes() -> None:
    """Remove this process's half-written files. Call it only just before the process exits."""
    for path in list(_being_written):
        path.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Remove the temporary files of killed writers. The caller must be the folder's only writer."""
    for path in folder.glob(PARTIAL):
        path.unlink(missing_ok=True)


def link(source: Path, target: Path) -> None:
    """Hard-link a file, or copy it if that fails. Links are safe: no output is edited in place."""
    source = source.resolve() if source.is_symlink() else source
    try:
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        os.link(source, target)
    except OSError:
        with atomic(target) as temporary:
            shutil.copyfile(source, temporary)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    """Convert a value to types that JSON can hold. NaN and infinity become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")


def write_sidecar(path: Path, description: str, **fields: Any) -> None:
    """Write the JSON file that describes the file at `path`."""
    write_json(sidecar(path), {"Description": description, **fields, "GeneratedBy": GENERATED_BY})


def table_cell(value: Any) -> str:
    """Return a value as a TSV file holds it, with `n/a` for a missing one."""
    if isinstance(value, float):
        return "n/a" if math.isnan(value) else f"{value:.8g}"
    return "n/a" if value is None else as_cell(str(value))


def table_line(values: Iterable[Any]) -> str:
    """Return values as the cells of one line, without its end."""
    return "\t".join(map(table_cell, values))


def write_lines(path: Path, lines: Iterable[str], description: str, **fields: Any) -> None:
    """Write the text of a table, and its sidecar."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(lines)
    write_sidecar(path, description, **fields)


def write_table(path: Path, table: pd.DataFrame, description: str, **fields: Any) -> None:
    """Write a table as TSV, and its sidecar."""
    rows = zip(*(column.tolist() for _, column in table.items()), strict=True)
    lines = (table_line(row) + "\n" for row in chain([table.columns], rows))
    write_lines(path, lines, description, **fields)


def write_matrix(
    path: Path, values: Any, columns: list[str], description: str, **fields: Any
) -> None:
    """Write a 2D array of numbers as `write_table` would write a table of them."""
    row = "\t".join(["%.8g"] * len(columns)) + "\n"
    body = (row * len(values) % tuple(values.ravel().tolist())).replace("nan", "n/a")
    write_lines(path, ["\t".join(columns) + "\n", body], description, **fields)


def write_maps(
    path: Path,
    mask: Mask,
    values: Any,
    names: list[str] | None = None,
    fill: float = 0.0,
    step: float | None = None,
) -> None:
    """Write (maps, voxels) or (voxels,) as NIfTI or CIFTI, with `fill` outside the mask.

    Given `step`, the seconds between volumes, the image is a time series.
    """
    grid = mask.grid
    with atomic(path) as temporary, temporary.open("wb") as file:
        if isinstance(grid, SurfaceGrid):
            write_cifti(file, grid, mask.spread(values, fill), names, step)
            return
        stored_as = {"b": np.uint8, "i": np.int32}.get(values.dtype.kind, np.float32)
        head, rows = grid.header(values.shape[:-1], stored_as, step), np.atleast_2d(values)
        write_masked_gzip(file, head, mask.inside, rows.astype(stored_as, copy=False), fill)


def write_numbered(
    path: Path, mask: Mask, numbers: Any, names: list[str], labels: list[str]
) -> None:
    """Write regions or clusters (maps, voxels), numbered from 1, as NIfTI or as a CIFTI dlabel."""
    if not isinstance(mask.grid, SurfaceGrid):
        write_maps(path, mask, numbers, names)
        return
    with atomic(path) as temporary, temporary.open("wb") as file:
        write_labels(file, mask.grid, mask.spread(numbers), names, labels)
