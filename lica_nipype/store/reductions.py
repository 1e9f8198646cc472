"""Stored reductions, and finding them again.

A reduction is a visit's leading principal components after denoising. The participant level writes
one for each visit.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError
from lica_nipype.files import read_json
from lica_nipype.images.grid import Grid, Mask, on_mask
from lica_nipype.images.reading import ImageFile
from lica_nipype.labels import natural_key, visit_name
from lica_nipype.model.voxel_scale import VoxelScale
from lica_nipype.model.whitening import MaskedScan
from lica_nipype.settings import Denoising
from lica_nipype.store import upgrades
from lica_nipype.store.names import Names, sidecar, visit_folder
from lica_nipype.store.stored import Checksums, StoredResult
from lica_nipype.store.versions import FORMAT_VERSION, camel_case, check_version, from_camel_case
from lica_nipype.store.writing import write_sidecar

PATTERN = "sub-*_desc-*PCA_components.json"


@dataclass(frozen=True)
class RunRecord:
    """What denoising did to a run, and why the run was excluded if it was."""

    source: str
    entities: dict[str, str]
    n_volumes: int
    repetition_time: float
    n_dummy: int = 0
    n_censored: int = 0
    mean_fd: float | None = None
    n_dimensions: int = 0
    band_share: float = 1.0
    alternatives: str = ""
    """How many dimensions milder denoising would leave."""
    excluded: str | None = None
    effective_frames: float | None = None
    """The effective number of frames of network signal left; None in format version 1."""
    band_responses: list[list[float]] | None = None
    """How denoising moved power between frequency bands; None before format version 5."""
    is_denoised: bool = False
    """Whether another pipeline had denoised the run."""
    bad_volumes: list[int] = field(default_factory=list)
    """The blank, pure-noise or outlying volumes that were found in the image and censored."""
    signature: list[int] = field(default_factory=list)
    """A summary of the image by which its copies are recognised."""
    smoothed: float = 0.0
    """The FWHM, in mm, by which the image came smoothed, according to its sidecar."""
    n_empty: int = 0
    n_wild: int = 0
    """The voxels of its mask that count as missing: with next to no signal, and far too much."""
    measures: dict[str, float] = field(default_factory=dict)
    """What its values show of noise, spikes and faults of storage."""
    acquisition: dict[str, Any] = field(default_factory=dict)
    """What its sidecars say of the scanner, the sequence and the preprocessing."""

    @property
    def seconds_kept(self) -> float:
        return (self.n_volumes - self.n_dummy - self.n_censored) * self.repetition_time


@dataclass(frozen=True)
class VisitRecord:
    """The sidecar of a visit's principal components. A visit with no usable run has no image."""

    key: str
    """A hash of the inputs, the denoising settings and lica-nipype's version."""
    desc: str
    is_cifti: bool
    entities: dict[str, str]
    denoising: dict[str, Any]
    runs: list[RunRecord]
    eigenvalues: list[float] = field(default_factory=list)
    n_stored: int = 0
    minka_order: int | None = None
    mean_signal: float | None = None
    """The mean intensity of the data, or None if their baseline had been removed."""
    files: Checksums = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    voxel_scale: str = "none"
    """The --voxel-scale that chose the components."""

    @property
    def visit(self) -> tuple[str, str | None]:
        return self.entities["sub"], self.entities.get("ses")

    @property
    def name(self) -> str:
        return visit_name(*self.visit)

    @property
    def n_volumes(self) -> int:
        return sum(run.n_volumes for run in self.runs)

    @property
    def usable_runs(self) -> list[RunRecord]:
        return [run for run in self.runs if not run.excluded]

    @property
    def mean_fd(self) -> float | None:
        known = [run.mean_fd for run in self.usable_runs if run.mean_fd is not None]
        return float(np.mean(known)) if known else None

    @property
    def measures(self) -> dict[str, float]:
        """The means of the measures that all its usable runs have."""
        first, *_ = own = [run.measures for run in self.usable_runs]
        return {k: fmean(x[k] for x in own) for k in first if all(k in x for x in own)}

    @property
    def acquisition(self) -> dict[str, Any]:
        """What the sidecars of its usable runs say. Where they differ, the values are joined."""
        stated = defaultdict(set)
        for name, value in (x for run in self.usable_runs for x in run.acquisition.items()):
            stated[name].add(value)
        return {
            name: own.pop() if len(own) == 1 else " and ".join(sorted(map(str, own)))
            for name, own in stated.items()
        }

    @property
    def made_with(self) -> dict[str, Any]:
        """The options that decide a reduction. Any newer than the record has its default."""
        return Denoising.from_options(self.denoising).options() | {"voxel_scale": self.voxel_scale}

    def sort_key(self) -> tuple[object, ...]:
        return tuple(natural_key(label or "") for label in self.visit)

    def to_json(self) -> dict[str, Any]:
        return camel_case(asdict(self) | {"runs": [camel_case(asdict(run)) for run in self.runs]})

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "VisitRecord":
        runs = [from_camel_case(RunRecord, run) for run in content["Runs"]]
        return from_camel_case(cls, upgrades.visit_record(content) | {"Runs": runs})


def _masked(record: VisitRecord, components: FloatArray, scale: FloatArray | None) -> MaskedScan:
    own = None if scale is None else VoxelScale(*np.where(scale > 0, scale, np.nan))
    return MaskedScan(components, np.array(record.eigenvalues), own)


@dataclass(frozen=True, eq=False)
class HeldReduction:
    """A visit's reduction in memory. It is read just as a `StoredReduction` is."""

    record: VisitRecord
    own_mask: Mask
    components: FloatArray
    mean: FloatArray
    scale: FloatArray | None
    """(2, voxels) the visit's `VoxelScale`, with a mean of 0 if the data have none."""
    courses: list[FloatArray]
    """Each usable run's time courses (volumes, components), with NaN at censored volumes."""

    @property
    def grid(self) -> Grid:
        return self.own_mask.grid

    def mask(self) -> Mask:
        return self.own_mask

    def mean_on(self, mask: Mask) -> FloatArray:
        return on_mask(self.mean[None], self.own_mask, mask)[0]

    def read(self, first: int, mask: Mask) -> MaskedScan:
        scale = None if self.scale is None else on_mask(self.scale, self.own_mask, mask)
        return _masked(self.record, on_mask(self.components[:first], self.own_mask, mask), scale)

    def time_courses(self, run: RunRecord) -> FloatArray:
        return self.courses[self.record.usable_runs.index(run)]


@dataclass(frozen=True)
class StoredReduction(StoredResult):
    """A visit's reduction in the output folder `root`."""

    root: Path
    record: VisitRecord

    @classmethod
    def open(cls, path: Path) -> "StoredReduction":
        """Open a reduction, given the path of its image or of its sidecar."""
        path = sidecar(path)
        content = read_json(path)
        check_version(content, path)
        try:
            record = VisitRecord.from_json(content)
        except (KeyError, TypeError):
            raise InputError(f"{path} is not a whole record. Run `participant` again.") from None
        return cls(path.parents[3 if record.visit[1] else 2], record)

    def path(self, kind: str, run: RunRecord | None = None) -> Path:
        """Return the path of one of the visit's files or, given `run`, of that run's."""
        names = Names(self.root, self.record.desc, self.record.is_cifti, {})
        return names.source(kind, (run or self.record).entities)

    @cached_property
    def folder(self) -> Path:
        return visit_folder(self.root, *self.record.visit)

    @property
    def sidecar(self) -> Path:
        return sidecar(self.path("pca"))

    def save_record(self) -> None:
        description = "A visit's leading principal components after denoising, not whitened."
        content = self.record.to_json()
        write_sidecar(self.path("pca"), description, FormatVersion=FORMAT_VERSION, **content)

    def has_dimensions(self, wanted: int) -> bool:
        """Return whether `wanted` components are stored, or all that the visit has."""
        return self.record.n_stored >= min(wanted, len(self.record.eigenvalues))

    @property
    def grid(self) -> Grid:
        return ImageFile.open(self.path("pca")).grid

    def mask(self) -> Mask:
        """Return the visit's own mask: the voxels at which its first component is not zero."""
        self.check(path := self.path("pca"))
        file = ImageFile.open(path)
        return Mask(file.grid, file.read(first=1)[0] != 0)

    def mean_on(self, mask: Mask) -> FloatArray:
        """Return the visit's mean image on the voxels of `mask`."""
        self.check(path := self.path("pca_mean"))
        file = ImageFile.open(path)
        return on_mask(file.read(), Mask(file.grid, np.ones(file.grid.size, bool)), mask)[0]

    def _maps(self, kind: str, first: int, mask: Mask) -> FloatArray:
        """Read an image's `first` maps on `mask`. Where all of them are 0, they become NaN."""
        file = ImageFile.open(self.path(kind))
        if file.grid == mask.grid:
            values = file.read(mask.inside, first)
            values[:, ~values[:2].any(axis=0)] = np.nan
        else:
            own = self.mask()
            values = on_mask(file.read(own.inside, first), own, mask)
        self.check(file.path)
        return values

    def read(self, first: int, mask: Mask) -> MaskedScan:
        """Read the `first` components on the voxels of `mask`, with NaN where there are no data."""
        scale = self._maps("pca_scale", 2, mask) if self.record.voxel_scale == "noise" else None
        return _masked(self.record, self._maps("pca", first, mask), scale)

    def time_courses(self, run: RunRecord) -> FloatArray:
        """Read a run's time courses as (volumes, components), with NaN at censored volumes."""
        self.check(path := self.path("pca_mixing", run))
        body = path.read_text().partition("\n")[2].replace("n/a", "nan")
        return np.array(body.split(), float).reshape(run.n_volumes, -1)


Reduced = StoredReduction | HeldReduction


def stored_in(root: Path, subject: str, session: str | None, desc: str) -> list[StoredReduction]:
    """Return a visit's readable reductions, with those stored under `desc` first."""
    found = []
    for path in sorted(visit_folder(root, subject, session).glob(PATTERN)):
        with suppress(InputError):
            found.append(StoredReduction.open(path))
    return sorted(found, key=lambda each: each.record.desc != desc)


@dataclass(frozen=True)
class Storage:
    """Where reductions are stored, how many dimensions they keep, and on which --voxel-scale."""

    root: Path
    desc: str
    n_dimensions: int
    voxel_scale: str
    write_denoised: bool = False

    def find(self, planned: VisitRecord) -> StoredReduction | None:
        """Return a reduction that has the same key and `suffices`, under any --desc, or None."""
        for stored in stored_in(self.root, *planned.visit, self.desc):
            if stored.record.key == planned.key and self.suffices(stored):
                return stored
        return None

    def suffices(self, stored: StoredReduction) -> bool:
        """Return whether a reduction is intact, with the dimensions and denoised runs wanted."""
        if self.write_denoised:
            paths = (stored.path("denoised", run) for run in stored.record.usable_runs)
            if stored.record.desc != self.desc or not all(path.is_file() for path in paths):
                return False
        return stored.has_dimensions(self.n_dimensions) and stored.is_current(stored.record.key)
