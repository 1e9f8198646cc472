"""Projected visits, kept in the hidden folder so that no visit is projected twice.

All of it can be made again from the reductions, so it is not part of the stored format.
"""

import shutil
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.errors import InputError
from lica_nipype.files import read_json
from lica_nipype.model.projection import FixedNetworks, Projection
from lica_nipype.model.regions import Regions
from lica_nipype.model.shrinkage import Prior
from lica_nipype.model.voxel_scale import VoxelScale
from lica_nipype.store.fingerprint import key_of
from lica_nipype.store.locks import locked
from lica_nipype.store.names import HIDDEN, visit_folder
from lica_nipype.store.writing import write_arrays, write_json

_PARTS = {"prior": Prior, "regions": Regions, "scale": VoxelScale}


def projected_root(root: Path, desc: str) -> Path:
    """Return the folder that holds the projected visits of one --desc, laid out like `root`."""
    return root / HIDDEN / "projected" / f"desc-{desc}"


def cached_networks(root: Path, key: str, make: Callable[[], FixedNetworks]) -> FixedNetworks:
    """Read the summary of the fit that has `key`. The first job that needs it makes it."""
    path = root / HIDDEN / "projected" / f"networks-{key_of(key)}.npz"
    with nullcontext() if path.exists() else locked(root, "networks"):
        if not path.exists():
            arrays = dict(vars(make()))
            for name in _PARTS:
                part = arrays.pop(name)
                arrays |= {f"{name}.{k}": x for k, x in (vars(part) if part else {}).items()}
            write_arrays(path, **arrays)
    with np.load(path, allow_pickle=False) as file:
        found: dict[str, Any] = {name: file[name] for name in file if "." not in name}
        for name, kind in _PARTS.items():
            own = [f"{name}.{item.name}" for item in fields(kind)]
            found[name] = kind(*(file[x] for x in own)) if own[0] in file else None
    return FixedNetworks(**found)


@dataclass(frozen=True)
class ProjectionRecord:
    """What is known of a projected visit without reading its maps."""

    key: str
    """A hash of the reduction, the networks and the settings."""
    coverage: float
    overlap: float
    resampled: bool
    recognised: int | None = None
    """The person of the networks' own fit whose scan this is."""
    without: list[int] | None = None
    """The people who were taken out of the networks. None if the visit was not projected."""
    files: dict[str, int] | None = None
    """The size of each file that was written."""


@dataclass(frozen=True)
class StoredProjection:
    """The folder of one visit's projection. Its record is written last."""

    folder: Path

    @classmethod
    def of(cls, root: Path, desc: str, visit: tuple[str, str | None]) -> "StoredProjection":
        return cls(visit_folder(projected_root(root, desc), *visit))

    def record(self, key: str) -> ProjectionRecord | None:
        """Return the record, if it has this key and its files are whole."""
        with suppress(InputError, OSError, TypeError):
            found = ProjectionRecord(**read_json(self.folder / "record.json"))
            sizes = (found.files or {}).items()
            if found.key == key and all((self.folder / x).stat().st_size == n for x, n in sizes):
                return found
        return None

    def clear(self) -> None:
        (self.folder / "record.json").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def save(self, record: ProjectionRecord, projection: Projection | None) -> None:
        if projection:
            write_arrays(self.folder / "projection.npz", **vars(projection))
        files = {path.name: path.stat().st_size for path in sorted(self.folder.glob("*"))}
        write_json(self.folder / "record.json", asdict(record) | {"files": files})

    def read(self) -> Projection:
        with np.load(self.folder / "projection.npz", allow_pickle=False) as file:
            return Projection(**file)

    def outputs(self) -> list[Path]:
        """Return the visit's maps and tables, under the names that an analysis gives them."""
        return sorted(self.folder.glob("sub-*"))
