"""Planning a run: what its header, sidecar and confounds say. No voxel is read."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.declarations import AUTO
from lica_nipype.denoise.operator import (
    Nuisance,
    kept_frames,
    stop_band,
)
from lica_nipype.errors import InputError, Problems, collect_warnings, warn
from lica_nipype.files import opened_files, read_json
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.scans.acquisition import read_acquisition
from lica_nipype.inputs.scans.confounds import MOTION, Confounds, read_confounds
from lica_nipype.inputs.scans.motion import with_true_motion
from lica_nipype.inputs.scans.xcpd import read_motion, read_outliers
from lica_nipype.labels import parse_entities
from lica_nipype.settings import Denoising
from lica_nipype.store.keys import key_of
from lica_nipype.store.names import sidecar
from lica_nipype.store.operators import PlannedRun
from lica_nipype.store.reductions import RunRecord

UNTOUCHED = Denoising("none", fd_thresh=0, dummy_scans=0, min_time=0, lower_bpf=0, smoothing=0)
"""The denoising that removes only the mean."""
_SHORTEST_TR, LONGEST_TR = 0.1, 30.0
DETAILS = ("repetition_time", "is_denoised", "is_spared", "listed_as", "raw_roots")
"""The fields of `RunFiles` that are not files."""


@dataclass(frozen=True)
class RunFiles:
    """The files from which a run's denoising is planned."""

    bold: Path
    confounds: Path | None = None
    sidecar: Path | None = None
    outliers: Path | None = None
    """XCP-D's table of the volumes that it censored."""
    repetition_time: float | None = None
    """If given, it is used in place of the sidecar's."""
    is_denoised: bool = False
    """Whether another pipeline has denoised it. `confounds` is then XCP-D's table of motion."""
    is_spared: bool = False
    """Whether the study's denoising is only for its other runs."""
    listed_as: tuple[str, dict[str, str]] | None = None
    """The path as --scans gives it, and the entities that it has in place of its name's."""
    raw_roots: Sequence[str] = ()
    """Folders that may hold the raw data, whose sidecars name the scanner."""

    @property
    def source(self) -> str:
        """The run's name in tables and messages."""
        return self.listed_as[0] if self.listed_as else self.bold.name


def temporal_options(settings: Denoising) -> dict[str, Any]:
    return {name: value for name, value in settings.options().items() if name != "smoothing"}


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
    if stated < _SHORTEST_TR:
        warn(
            f"{source or files.bold} gives a repetition time of only {stated:g} s. It must be the "
            "time for a whole volume, and not for one excitation. If it is not, correct it."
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
    warn(*(f"{files.source} {doubt}" for doubt in image.doubts))

    def frames() -> tuple[Confounds, BoolArray, BoolArray]:
        present, censored = read_outliers(files.outliers, image.n_volumes)
        return _confounds(files, settings, len(present)), present, censored

    checks = image.check_length, lambda: _repetition_time(files, image), frames
    _, step, (confounds, present, censored) = Problems.of(*checks)
    smoothed, zeroed = _as_written(files.bold)
    censored = censored | np.isin(np.arange(len(censored)), zeroed)
    record, nuisance = plan_frames(files, settings, step, confounds, present, censored)
    acquisition = read_acquisition(files.bold, files.sidecar, files.raw_roots)
    return replace(record, smoothed=smoothed, acquisition=acquisition), nuisance, present


def _as_written(bold: Path) -> tuple[float, list[int]]:
    """Return the smoothing and the censored volumes that `write_denoised` notes beside an image."""
    with suppress(InputError, TypeError, ValueError):
        noted = read_json(sidecar(bold))
        return float(noted.get("SmoothingFWHM", 0)), list(
            map(int, noted.get("CensoredVolumes", []))
        )
    return 0.0, []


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
    confounds = with_true_motion(confounds, settings, step, files.source)
    n_dummy = min(
        confounds.n_dummy if settings.dummy_scans == AUTO else settings.dummy_scans, n_volumes
    )
    kept = kept_frames(len(present), n_dummy, confounds.displacement, settings.fd_thresh)
    kept &= np.isfinite(confounds.regressors).all(axis=1) & ~censored
    band = settings.lower_bpf, settings.upper_bpf
    usual = kept_frames(len(kept), confounds.n_dummy, confounds.displacement, Denoising.fd_thresh)
    spared = np.flatnonzero(~usual & bool(confounds.names))
    nuisance = Nuisance(kept, confounds.regressors, step, band, n_dummy, spared)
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
    return replace(record, excluded=_why_unusable(record, settings, confounds)), nuisance


def _why_unusable(record: RunRecord, settings: Denoising, confounds: Confounds) -> str | None:
    if record.n_volumes == 1:
        return "a 3D image, and no time series: join a run's 3D images into one 4D file"
    limit = f"under --min-time {settings.min_time:g}"
    if (
        seconds := (record.n_volumes - record.n_dummy) * record.repetition_time
    ) < settings.min_time:
        return f"too short: {seconds:g} s, {limit}, at {record.repetition_time:g} s a volume"
    if record.seconds_kept < settings.min_time:
        return (
            f"too much motion: {record.seconds_kept:g} s are left at --fd-thresh "
            f"{settings.fd_thresh:g}, {limit}{'; it is mostly breathing' * confounds.is_breathing}"
        )
    if record.n_dimensions == 0:
        return "; ".join(
            filter(None, ["no dimensions are left after denoising", record.alternatives])
        )
    return None


def plan_run(files: RunFiles, settings: Denoising) -> PlannedRun:
    """Read and check a run's header and small files. Its warnings are kept, and not yet raised."""
    own = replace(UNTOUCHED, min_time=settings.min_time) if files.is_spared else settings
    with collect_warnings(quietly=True) as warnings, opened_files() as inputs:
        record, nuisance, present = _read(files, own)
    options = temporal_options(settings)
    details = [getattr(files, name) for name in DETAILS if name != "raw_roots"]  # They may move.
    key = key_of(files.bold.name, details, options, inputs)
    return PlannedRun(key, record, options, warnings, nuisance, present)
