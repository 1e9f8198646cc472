"""Planning a run: what its header, sidecar and confounds say. No voxel is read."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.denoise.operator import (
    Nuisance,
    effective_frames,
    kept_frames,
    stop_band,
)
from lica_nipype.errors import InputError, Problems, collect_warnings, warn
from lica_nipype.files import read_json
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.scans.confounds import MOTION, Confounds, read_confounds
from lica_nipype.inputs.scans.xcpd import read_motion, read_outliers
from lica_nipype.labels import parse_entities
from lica_nipype.settings import AUTO, Denoising
from lica_nipype.store.fingerprint import fingerprint, key_of
from lica_nipype.store.operators import RunOperator
from lica_nipype.store.reductions import RunRecord

UNTOUCHED = Denoising("none", fd_thresh=0, dummy_scans=0, min_time=0, lower_bpf=0, smoothing=0)
"""The denoising that removes only the mean."""
LONGEST_TR = 30.0


@dataclass(frozen=True)
class RunFiles:
    """The files from which a run's denoising is planned."""

    bold: Path
    confounds: Path | None = None
    sidecar: Path | None = None
    repetition_time: float | None = None
    """If given, it is used in place of the sidecar's."""
    is_denoised: bool = False
    """Whether another pipeline has denoised it. `confounds` is then XCP-D's table of motion."""
    outliers: Path | None = None
    """XCP-D's table of the volumes that it censored."""
    is_spared: bool = False
    """Whether the study's denoising is only for its other runs."""
    listed_as: tuple[str, dict[str, str]] | None = None
    """The path as --scans gives it, and the entities that it has in place of its name's."""

    @property
    def source(self) -> str:
        """The run's name in tables and messages."""
        return self.listed_as[0] if self.listed_as else self.bold.name

    def key(self, settings: Denoising) -> str:
        """Return a key that changes with the files and with how they are denoised."""
        files = map(fingerprint, (self.bold, self.confounds, self.sidecar, self.outliers))
        facts = self.repetition_time, self.is_denoised, self.is_spared, self.listed_as
        return key_of(self.bold.name, *files, *facts, temporal_options(settings))


def temporal_options(settings: Denoising) -> dict[str, Any]:
    return {name: value for name, value in settings.options().items() if name != "smoothing"}


@dataclass(frozen=True, repr=False)
class PlannedRun:
    """All that denoising needs to know of a run beside its image."""

    key: str
    record: RunRecord
    options: dict[str, Any]
    warnings: list[str]
    nuisance: Nuisance
    present: BoolArray
    """For each acquired frame, whether the image still has it. XCP-D can remove censored ones."""

    def __deepcopy__(self, _: object) -> "PlannedRun":
        """Nipype copies a graph several times, and a plan never changes."""
        return self

    def built(self) -> RunOperator:
        """Build the temporal operator, and complete the record with what it shows."""
        nuisance, operator = self.nuisance, self.nuisance.operator()
        record = replace(self.record, band_share=operator.band_share)
        if nuisance.kept.any():
            frames = effective_frames(operator, nuisance.repetition_time, nuisance.band)
            record = replace(record, effective_frames=frames)
        operator = replace(operator, kept=operator.kept[self.present])
        return RunOperator(self.key, record, self.options, self.warnings, operator)


def _repetition_time(files: RunFiles, image: ImageFile) -> float:
    stated, source = files.repetition_time, files.sidecar
    if stated is None and source is not None:
        stated = read_json(source).get("RepetitionTime")
    if stated is None:
        stated, source = image.time_step, files.bold
        warn("Some runs have no RepetitionTime in a sidecar, so their header's time step is used.")
    if (
        isinstance(stated, bool)
        or not isinstance(stated, int | float)
        or not 0 < stated <= LONGEST_TR
    ):
        raise InputError(
            f"{source or files.bold} gives a repetition time of {stated!r}. Put the time in "
            f"seconds, at most {LONGEST_TR:g}, in the sidecar as RepetitionTime."
        )
    if image.time_step and not math.isclose(stated, image.time_step, rel_tol=0.01):
        warn(
            "In some runs the header's time step is not the sidecar's RepetitionTime, or that "
            "of --scans. The header's is ignored."
        )
    return float(stated)


def _confounds(files: RunFiles, settings: Denoising, n_frames: int) -> Confounds:
    strategy = settings.nuisance_regressors
    if files.confounds and not files.is_denoised:
        return read_confounds(files.confounds, strategy, n_frames)
    if files.confounds and (motion := read_motion(files.confounds, settings, n_frames)):
        return motion
    if strategy != "none":
        raise InputError(
            f"{files.bold} has no confounds file of its own, which {strategy} needs. Restore it, "
            "or give --nuisance-regressors none if the data are already denoised."
        )
    return Confounds(np.empty((n_frames, 0)), (), None, 0)


def _alternatives(record: RunRecord, confounds: Confounds, settings: Denoising) -> str:
    """Say how many dimensions milder denoising would leave.

    Each regressor, censored frame and filtered frequency costs one.
    """
    n_steady, n_regressors = record.n_volumes - record.n_dummy, len(confounds.names)

    def left(n_regressors: int, upper: float) -> int:
        cosines = stop_band(n_steady, record.repetition_time, settings.lower_bpf, upper)
        return max(0, n_steady - record.n_censored - 1 - n_regressors - cosines.shape[1])

    milder = {}
    if n_regressors > 4 * len(MOTION):
        milder["--nuisance-regressors 24P"] = left(4 * len(MOTION), settings.upper_bpf)
    if settings.upper_bpf:
        milder["--upper-bpf 0"] = left(n_regressors, 0)
    return ", ".join(f"{option} would leave {count}" for option, count in milder.items() if count)


def _read(files: RunFiles, settings: Denoising) -> tuple[RunRecord, Nuisance, BoolArray]:
    image = ImageFile.open(files.bold)
    n_volumes, problems = image.n_volumes, Problems()
    if not image.is_oriented:
        warn(
            f"{files.source} has no sform or qform, so its place is guessed and its sides may be "
            "swapped."
        )
    with problems.gather():
        image.check_length()
    with problems.gather():
        step = _repetition_time(files, image)
    with problems.gather():
        present, censored = read_outliers(files.outliers, n_volumes)
        confounds = _confounds(files, settings, len(present))
    problems.raise_any()
    return *plan_frames(files, settings, step, confounds, present, censored), present


def plan_frames(
    files: RunFiles,
    settings: Denoising,
    step: float,
    confounds: Confounds,
    present: BoolArray,
    censored: BoolArray,
) -> tuple[RunRecord, Nuisance]:
    """Decide what denoising removes from a run whose frames are `step` seconds apart.

    For each acquired frame, `present` says whether the image has it, and `censored` whether an
    earlier pipeline left it out. No file is read.
    """
    n_volumes = int(present.sum())
    if settings.lower_bpf >= 0.5 / step:
        raise InputError(
            f"--lower-bpf {settings.lower_bpf:g} is above the highest frequency in {files.bold}, "
            f"{0.5 / step:.3g} Hz. Lower it."
        )
    n_dummy = min(
        confounds.n_dummy if settings.dummy_scans == AUTO else settings.dummy_scans, n_volumes
    )
    kept = kept_frames(len(present), n_dummy, confounds.displacement, settings.fd_thresh)
    kept &= np.isfinite(confounds.regressors).all(axis=1) & ~censored
    band = settings.lower_bpf, settings.upper_bpf
    nuisance = Nuisance(kept, confounds.regressors, step, band, n_dummy)
    moved = (
        np.empty(0) if confounds.displacement is None else confounds.displacement[max(n_dummy, 1) :]
    )
    moved, n_dummy = moved[np.isfinite(moved)], int(present[:n_dummy].sum())
    entities = files.listed_as[1] if files.listed_as else parse_entities(files.bold.name)
    record = RunRecord(
        files.source,
        {key: label for key, label in entities.items() if key != "desc"},
        n_volumes,
        step,
        n_dummy,
        n_volumes - n_dummy - int(kept.sum()),
        float(moved.mean()) if len(moved) else None,
        nuisance.dimensions_left(),
        is_denoised=files.is_denoised,
    )
    if kept.any():
        record = replace(record, alternatives=_alternatives(record, confounds, settings))
    return replace(record, excluded=_why_unusable(record, settings)), nuisance


def _why_unusable(record: RunRecord, settings: Denoising) -> str | None:
    limit = f"under --min-time {settings.min_time:g}"
    if (
        seconds := (record.n_volumes - record.n_dummy) * record.repetition_time
    ) < settings.min_time:
        return f"too short: {seconds:g} s, {limit}"
    if record.seconds_kept < settings.min_time:
        return (
            f"too much motion: {record.seconds_kept:g} s are left at --fd-thresh "
            f"{settings.fd_thresh:g}, {limit}"
        )
    if record.n_dimensions == 0:
        return "; ".join(
            filter(None, ["no dimensions are left after denoising", record.alternatives])
        )
    return None


def plan_run(files: RunFiles, settings: Denoising, key: str | None = None) -> PlannedRun:
    """Read and check a run's small files. `key` is `files.key(settings)`, if that is known."""
    key = key or files.key(settings)
    with collect_warnings() as warnings:
        own = replace(UNTOUCHED, min_time=settings.min_time) if files.is_spared else settings
        record, nuisance, present = _read(files, own)
    return PlannedRun(key, record, temporal_options(settings), warnings, nuisance, present)
