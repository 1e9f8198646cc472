"""Named arrays in .npz files, and dataclasses as such arrays."""

import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.store.stored import damage
from lica_nipype.store.writing import atomic


def write_arrays(path: Path, /, **arrays: Any) -> None:
    """Write named arrays as an uncompressed .npz file."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: Path) -> dict[str, Any]:
    """Read an .npz file, whose own checksums show any damage."""
    try:
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise damage(path) from None


def as_arrays(thing: Any, prefix: str = "") -> dict[str, Any]:
    """Name a dataclass's arrays after its fields, as `part_field` in a part. None is left out."""
    found: dict[str, Any] = {}
    for name, value in vars(thing).items() if thing else ():
        if is_dataclass(value):
            found |= as_arrays(value, f"{prefix}{name}_")
        elif value is not None:
            found[prefix + name] = value
    return found


def from_arrays(kind: type, arrays: dict[str, Any], prefix: str = "") -> Any:
    """Build the dataclass `kind` from the arrays named with `prefix`, or None if there are none."""
    names = [prefix + item.name for item in fields(kind)]
    return kind(*map(arrays.get, names)) if names[0] in arrays else None
