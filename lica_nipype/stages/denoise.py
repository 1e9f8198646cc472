"""Reading a run once, and denoising it in the few dimensions that its operator leaves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lica_nipype.arrays import BoolArray, Columns, FloatArray
from lica_nipype.denoise.operator import TemporalOperator
from lica_nipype.denoise.screening import count_dimensions
from lica_nipype.errors import InputError, warn
from lica_nipype.images.grid import Grid, Mask, needs_mesh, resample, with_surfaces
from lica_nipype.images.reading import ImageFile, read_mask
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.spectra import band_responses
from lica_nipype.stages.screening import screen_volumes, screen_voxels, warn_of_kernel
from lica_nipype.store.operators import PlannedRun
from lica_nipype.store.reductions import RunRecord
from lica_nipype.store.writing import write_maps, write_sidecar


class Smoothing(NamedTuple):
    """A kernel's width in mm, and the files of --surfaces."""

    fwhm: float
    surfaces: tuple[str, ...] = ()

    def geometry(self, mask: Mask) -> Geometry:
        """Return the geometry along which a mask's maps are smoothed."""
        if (found := with_surfaces(mask.grid, self.surfaces).geometry(mask.inside)) is None:
            raise needs_mesh("--smoothing", mask.grid)
        return found


@dataclass(frozen=True)
class RunInput:
    """A run's images, and its planned denoising."""

    bold: Path
    mask: Path | None
    plan: PlannedRun
    mean: Path | None = None
    """The mean image of a series that has lost its own."""


@dataclass(frozen=True)
class DenoisedRun:
    """A run after denoising and smoothing."""

    coordinates: Columns
    """(dimensions, voxels) in the operator's basis."""
    means: FloatArray
    """(2, voxels) the mean image, and then the same smoothed as the coordinates are."""
    mask: Mask
    """The brain mask, less the voxels that are empty or wild."""
    level: float | None
    """The mean signal in the head; None for data whose mean was removed earlier."""
    record: RunRecord
    operator: TemporalOperator
    """With `record`, as planned and then corrected by what the image has shown."""

    def on(self, grid: Grid) -> "DenoisedRun":
        """Return the run resampled to `grid`."""
        if grid == self.mask.grid:
            return self
        warn("Some visits have runs on different grids. They were resampled to the first run's.")
        coordinates, mask = resample(self.coordinates[:, :], self.mask, grid)
        means = resample(self.means, self.mask, grid)[0]
        return replace(self, coordinates=coordinates, means=means, mask=mask)


def denoise_run(run: RunInput, smoothing: Smoothing) -> DenoisedRun:
    """Read a run inside its mask, apply its operator, and smooth it."""
    image = ImageFile.open(run.bold)
    grid, mean = image.grid, run.mean and ImageFile.open(run.mean)
    if image.n_volumes != run.plan.record.n_volumes:
        raise InputError(
            f"{run.bold} has {image.n_volumes} volumes, but its operator is for "
            f"{run.plan.record.n_volumes}. Give each run its own operator."
        )
    if mean and (mean.grid != grid or mean.n_volumes != 1):
        raise InputError(f"{run.mean} is not one volume on the grid of {run.bold}. Give its mean.")
    inside = np.ones(grid.size, bool) if run.mask is None else read_mask(run.mask, grid).inside
    series = image.read(inside)
    if run.mask is None:  # Screening samples voxels, and most of an unmasked image is empty.
        inside = series.min(axis=0) != series.max(axis=0)
        series = _compressed(series, inside)
    known = mean.read(inside)[0] if mean else None
    return denoise_series(series, Mask(grid, inside), run.plan, smoothing, bool(run.mask), known)


def denoise_series(
    series: FloatArray,
    mask: Mask,
    run: PlannedRun,
    smoothing: Smoothing,
    is_brain: bool = True,
    known_mean: FloatArray | None = None,
) -> DenoisedRun:
    """Denoise and smooth `series` (volumes, voxels of `mask`), which is overwritten.

    Unless the mask `is_brain`, the head is found in the series.
    """
    grid, inside = mask.grid, mask.inside.copy()
    record, operator = screen_volumes(run, series, mask)
    responses = band_responses(operator.basis, operator.kept, record.repetition_time)
    record = replace(record, band_responses=responses.round(6).tolist())
    coordinates, mean = operator.project(series)
    mean = mean if known_mean is None else known_mean
    record, valid, level = screen_voxels(record, coordinates, mean, mask, is_brain)
    if not valid.all():
        coordinates, mean = _compressed(coordinates, valid), mean[valid]
        inside[inside] = valid
    if valid.any() and (record.is_denoised or run.options["nuisance_regressors"] == "none"):
        n_dimensions = min(count_dimensions(coordinates), record.n_dimensions)
        record = replace(record, n_dimensions=n_dimensions)
    mask, means, fwhm = Mask(grid, inside), np.array([mean, mean]), smoothing.fwhm
    if fwhm and record.smoothed:
        fwhm = max(0, fwhm**2 - record.smoothed**2) ** 0.5
        warn(
            f"Some runs came smoothed by {record.smoothed:g} mm, as their sidecars say. They are "
            f"smoothed again only as far as it takes to reach {smoothing.fwhm:g} mm."
        )
    if valid.any() and fwhm:
        warn_of_kernel(fwhm, mask)
        geometry = smoothing.geometry(mask)
        geometry.smooth(coordinates, fwhm)
        geometry.smooth(means[1:], fwhm)
    return DenoisedRun(coordinates, means, mask, level, record, operator)


def _compressed(rows: FloatArray, kept: BoolArray) -> FloatArray:
    """Return the `kept` columns, in the memory that `rows` had."""
    size = np.count_nonzero(kept)
    found = rows.reshape(-1)[: len(rows) * size].reshape(len(rows), size)
    for target, row in zip(found, rows, strict=True):
        target[:] = row.compress(kept)
    return found


def spatial_fields(grid: Grid, entities: Mapping[str, str]) -> dict[str, str]:
    """Return the fields that BIDS requires of an image with these entities."""
    fields = {"res": "Resolution", "den": "Density"}
    return {name: str(grid) for key, name in fields.items() if key in entities}


def write_denoised(path: Path, run: DenoisedRun, smoothing: Smoothing, **fields: Any) -> None:
    """Write a run's denoised series, with its sidecar."""
    grid, step = run.mask.grid, run.record.repetition_time
    write_maps(path, run.mask, run.operator.expand(run.coordinates[:, :], fill=0), step=step)
    write_sidecar(
        path,
        "The denoised series. Dummy and censored volumes, counted from 0, are zero.",
        RepetitionTime=step,
        SkullStripped=True,
        TaskName=run.record.entities.get("task", "unknown"),
        CensoredVolumes=np.flatnonzero(~run.operator.kept),
        SmoothingFWHM=max(smoothing.fwhm, run.record.smoothed),
        Dimensions=run.operator.n_dimensions,
        **spatial_fields(grid, run.record.entities),
        **fields,
    )
