"""Reading a run once, and denoising it in the few dimensions that its operator leaves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.denoise.operator import effective_frames
from lica_nipype.denoise.screening import bad_volumes, count_dimensions, find_head, signature
from lica_nipype.errors import InputError, warn
from lica_nipype.images.grid import Grid, Mask, VolumeGrid, needs_mesh, resample, with_surfaces
from lica_nipype.images.reading import ImageFile, read_mask
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.voxel_scale import signal_level
from lica_nipype.phrases import some
from lica_nipype.store.fingerprint import fingerprint
from lica_nipype.store.operators import RunOperator
from lica_nipype.store.writing import write_maps, write_sidecar


class Smoothing(NamedTuple):
    """A kernel's width in mm, and the files of --surfaces."""

    fwhm: float
    surfaces: tuple[str, ...] = ()

    @property
    def key(self) -> object:
        """What decides the smoothed values."""
        meshes = [fingerprint(Path(path)) for path in self.surfaces if self.fwhm]
        return [self.fwhm, meshes] if meshes else self.fwhm

    def geometry(self, mask: Mask) -> Geometry:
        """Return the geometry along which a mask's maps are smoothed."""
        if (found := with_surfaces(mask.grid, self.surfaces).geometry(mask.inside)) is None:
            raise needs_mesh("--smoothing", mask.grid)
        return found


@dataclass(frozen=True)
class DenoisedRun:
    """A run after denoising and smoothing."""

    coordinates: FloatArray
    """(dimensions, voxels) in the operator's basis."""
    means: FloatArray
    """(2, voxels) the mean image, and then the same smoothed as the coordinates are."""
    mask: Mask
    """The brain mask, less the voxels that are constant or not finite."""
    level: float | None
    """The mean signal in the head; None for data whose mean was removed earlier."""
    run: RunOperator
    """The run's operator and record, with what the image has shown."""

    def on(self, grid: Grid) -> "DenoisedRun":
        """Return the run resampled to `grid`."""
        if grid == self.mask.grid:
            return self
        warn("Some visits have runs on different grids. They were resampled to the first run's.")
        values, mask = resample(np.vstack([self.means, self.coordinates]), self.mask, grid)
        return DenoisedRun(values[2:], values[:2], mask, self.level, self.run)


def _screened(run: RunOperator, series: FloatArray) -> RunOperator:
    """Censor a run's blank and pure-noise volumes, and record its signature."""
    old, bad = run.operator, bad_volumes(series, run.operator.kept)
    record = replace(run.record, signature=signature(series))
    if not bad.any():
        return replace(run, record=record)
    operator, numbers = old.without(bad), np.flatnonzero(bad).tolist()
    warn(
        f"{record.source} has blank or pure-noise volumes, which are censored: {some(numbers)} "
        "(counted from 0)."
    )
    band = run.options["lower_bpf"], run.options["upper_bpf"]
    left, before = (effective_frames(x, record.repetition_time, band) for x in (operator, old))
    record = replace(
        record,
        n_censored=record.n_censored + len(numbers),
        n_dimensions=operator.n_dimensions,
        effective_frames=record.effective_frames and record.effective_frames * left / before,
        bad_volumes=numbers,
    )
    if record.seconds_kept < run.options["min_time"] or not operator.n_dimensions:
        why = f"{len(numbers)} blank or pure-noise volumes leave {record.seconds_kept:g} s"
        record = replace(record, excluded=f"{why}; see --min-time")
    return replace(run, record=record, operator=operator)


def denoise_run(
    bold: Path, mask_file: Path | None, run: RunOperator, smoothing: Smoothing
) -> DenoisedRun:
    """Read a run inside its mask, apply its operator, and smooth it."""
    image = ImageFile.open(bold)
    grid = image.grid
    if image.n_volumes != run.record.n_volumes:
        raise InputError(
            f"{bold} has {image.n_volumes} volumes, but its operator is for "
            f"{run.record.n_volumes}. Give each run its own operator."
        )
    inside = np.ones(grid.size, bool) if mask_file is None else read_mask(mask_file, grid).inside
    series = image.read(inside)
    if mask_file is None:  # Screening samples voxels, and most of an unmasked image is empty.
        inside = (series != series[0]).any(axis=0)
        series = series.compress(inside, axis=1)
    return denoise_series(series, Mask(grid, inside), run, smoothing, mask_file is not None)


def denoise_series(
    series: FloatArray, mask: Mask, run: RunOperator, smoothing: Smoothing, is_brain: bool = True
) -> DenoisedRun:
    """Denoise and smooth `series` (volumes, voxels of `mask`), which is overwritten.

    Unless the mask `is_brain`, the head is found in the series.
    """
    grid, inside = mask.grid, mask.inside.copy()
    run = _screened(run, series)
    coordinates, mean = run.operator.project(series)
    with np.errstate(invalid="ignore", over="ignore"):
        deviation = np.sqrt(np.einsum("dv,dv->v", coordinates, coordinates) / len(coordinates))
    valid = np.isfinite(deviation) & (deviation > 0)
    level = signal_level(mean[valid], deviation[valid]) if valid.any() else None
    if not is_brain and isinstance(grid, VolumeGrid):
        if not run.record.is_denoised:
            warn("Some runs have no brain mask, so one is derived from each of their images.")
        own, shown = Mask(grid, inside), np.where(valid, mean if level else deviation, 0)
        head = find_head(grid.box(own.spread(shown)), grid.box(own.spread(valid * 1.0) > 0))
        valid = head.ravel()[inside]
    if not valid.all():
        coordinates, mean = coordinates.compress(valid, axis=1), mean[valid]
        inside[inside] = valid
    if valid.any() and (run.record.is_denoised or run.options["nuisance_regressors"] == "none"):
        n_dimensions = min(count_dimensions(coordinates), run.record.n_dimensions)
        run = replace(run, record=replace(run.record, n_dimensions=n_dimensions))
    mask, means = Mask(grid, inside), np.array([mean, mean])
    if valid.any() and smoothing.fwhm:
        geometry = smoothing.geometry(mask)
        geometry.smooth(coordinates, smoothing.fwhm)
        geometry.smooth(means[1:], smoothing.fwhm)
    return DenoisedRun(coordinates, means, mask, level, run)


def spatial_fields(grid: Grid, entities: Mapping[str, str]) -> dict[str, str]:
    """Return the fields that BIDS requires of an image with these entities."""
    fields = {"res": "Resolution", "den": "Density"}
    return {name: str(grid) for key, name in fields.items() if key in entities}


def write_denoised(path: Path, denoised: DenoisedRun, **fields: Any) -> None:
    """Write a run's denoised series, with its sidecar."""
    run = denoised.run
    grid, step = denoised.mask.grid, run.record.repetition_time
    write_maps(path, denoised.mask, run.operator.expand(denoised.coordinates, fill=0), step=step)
    write_sidecar(
        path,
        "The denoised series. Dummy and censored volumes, counted from 0, are zero.",
        RepetitionTime=step,
        SkullStripped=True,
        TaskName=run.record.entities.get("task", "unknown"),
        CensoredVolumes=np.flatnonzero(~run.operator.kept),
        Dimensions=run.operator.n_dimensions,
        **spatial_fields(grid, run.record.entities),
        **fields,
    )
