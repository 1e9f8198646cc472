"""Projected visits, kept in the hidden folder so that no visit is projected twice.

All of it can be made again from the reductions, so it is not part of the stored format.
"""

import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from lica_nipype.errors import InputError
from lica_nipype.files import read_json
from lica_nipype.model.projection import FixedNetworks, Projection
from lica_nipype.model.regions import Regions
from lica_nipype.model.shrinkage import Prior
from lica_nipype.model.voxel_scale import VoxelScale
from lica_nipype.store.arrays import as_arrays, from_arrays, read_arrays, write_arrays
from lica_nipype.store.keys import key_of
from lica_nipype.store.locks import locked
from lica_nipype.store.names import HIDDEN
from lica_nipype.store.stored import Checksums, StoredResult, checksums
from lica_nipype.store.writing import write_json

PROJECTION = "projection.npz"
_PARTS = {"prior": Prior, "regions": Regions, "scale": VoxelScale}


def projected_root(root: Path, desc: str) -> Path:
    """Return the folder that holds the projected visits of one --desc, laid out like `root`."""
    return root / HIDDEN / "projected" / f"desc-{desc}"


def cached_networks(root: Path, key: str, make: Callable[[], FixedNetworks]) -> FixedNetworks:
    """Read the summary of the fit that has `key`. The first job that needs it makes it."""
    path = root / HIDDEN / "projected" / f"networks-{key_of(key)}.npz"
    with locked(root, "networks", is_brief=True):
        try:
            arrays = read_arrays(path)
        except InputError:
            write_arrays(path, **as_arrays(make()))
            arrays = read_arrays(path)
    parts = {name: from_arrays(kind, arrays, f"{name}_") for name, kind in _PARTS.items()}
    return from_arrays(FixedNetworks, arrays | parts)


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
    files: Checksums = field(default_factory=dict)


@dataclass(frozen=True)
class StoredProjection(StoredResult):
    """The folder of one visit's projection."""

    folder: Path
    record: ProjectionRecord

    @classmethod
    def find(cls, folder: Path, key: str) -> "StoredProjection | None":
        """Return the projection in `folder`, if it is current."""
        with suppress(InputError, TypeError):
            found = cls(folder, ProjectionRecord(**read_json(folder / "record.json")))
            return found if found.is_current(key) else None
        return None

    def clear(self) -> None:
        (self.folder / "record.json").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def save(self, projection: Projection | None) -> None:
        if projection:
            write_arrays(self.folder / PROJECTION, **vars(projection))
        record = replace(self.record, files=checksums(self.folder, sorted(self.folder.glob("*"))))
        write_json(self.folder / "record.json", asdict(record))
