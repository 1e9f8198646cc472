"""The participant level: each run is denoised, and a visit's runs are reduced together by PCA."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lica_nipype.errors import InputError, collect_warnings, warn
from lica_nipype.files import opened_files
from lica_nipype.images.cifti import is_series
from lica_nipype.images.grid import Mask, common_grid, with_surfaces
from lica_nipype.images.reading import ImageFile
from lica_nipype.model.ppca import JoinedRuns, minka_order, principal_components
from lica_nipype.model.voxel_scale import relative_mean
from lica_nipype.stages.denoise import DenoisedRun, RunInput, Smoothing, denoise_run, write_denoised
from lica_nipype.store.keys import key_of
from lica_nipype.store.locks import locked
from lica_nipype.store.names import REDUCED, shared_entities
from lica_nipype.store.reductions import (
    HeldReduction,
    RunRecord,
    Storage,
    StoredReduction,
    VisitRecord,
)
from lica_nipype.store.stack import DiskColumns, Scratch
from lica_nipype.store.stored import checksums
from lica_nipype.store.writing import remove_partial_files, write_maps, write_matrix, write_sidecar

LEAST_COVERAGE = 0.8


def visit_record(runs: Sequence[RunInput], smoothing: Smoothing, storage: Storage) -> VisitRecord:
    """Describe a visit as far as is known from its images' headers."""
    plans, first = [run.plan for run in runs], runs[0].bold
    if any(plan.options != plans[0].options for plan in plans):
        raise InputError(
            f"The runs of {first.name}'s visit differ in denoising. Denoise them alike."
        )
    parts = []
    for run in runs:
        with opened_files() as inputs:
            image, *_ = map(ImageFile.open, filter(None, (run.bold, run.mask, run.mean)))
            with_surfaces(image.grid, smoothing.surfaces if smoothing.fwhm else ())
        parts.append((run.plan.key, inputs))
    return VisitRecord(
        key_of(parts, smoothing.fwhm, storage.voxel_scale),
        storage.desc,
        is_series(first),
        shared_entities([plan.record.entities for plan in plans]),
        plans[0].options | {"smoothing": smoothing.fwhm},
        [plan.record for plan in plans],
        warnings=[text for plan in plans for text in plan.warnings],
        voxel_scale=storage.voxel_scale,
    )


def reduce_visit(
    runs: Sequence[RunInput], smoothing: Smoothing, storage: Storage, scratch: Scratch
) -> StoredReduction:
    """Denoise a visit's runs and store their principal components, unless those are current.

    Runs that together exceed the budget of `scratch` wait on disk, so that one is held at a time.
    """
    record = visit_record(runs, smoothing, storage)
    with locked(storage.root, record.name.replace(" ", "_")):
        if stored := storage.find(record):
            return stored
        with collect_warnings() as warnings:
            warn(*record.warnings)
            denoised = _denoise_all(record.runs, runs, smoothing, scratch)
            record = _reduce(StoredReduction(storage.root, record), denoised, smoothing, storage)
        (stored := StoredReduction(storage.root, replace(record, warnings=warnings))).save_record()
    return stored


def _denoise_all(
    records: list[RunRecord], runs: Sequence[RunInput], smoothing: Smoothing, scratch: Scratch
) -> list[DenoisedRun]:
    """Denoise the usable runs onto one grid, and note in `records` why any other is left out."""
    usable = {i: ImageFile.open(x.bold) for i, x in enumerate(runs) if not records[i].excluded}
    images = list(usable.values())
    if len(images) > 1:  # refuses runs that cannot be put on one grid
        common_grid((image.path, image.grid) for image in images)
    n_volumes = sum(image.n_volumes for image in images)

    def denoise(index: int) -> DenoisedRun:
        run = denoise_run(runs[index], smoothing)
        n_read = run.mask.size if runs[index].mask else run.mask.grid.size
        run = run.on(images[0].grid)
        if len(images) == 1 or 4 * n_volumes * max(n_read, run.mask.size) <= scratch.budget:
            return run
        return replace(run, coordinates=DiskColumns(run.coordinates[:, :], scratch.folder))

    denoised = {index: denoise(index) for index in usable}
    largest = max((run.mask.size for run in denoised.values()), default=0)
    for index, run in denoised.items():
        is_small = run.mask.size < max(2, LEAST_COVERAGE * largest)
        reason = f"only {run.mask.size} voxels in its brain mask have signal" if is_small else None
        records[index] = replace(run.record, excluded=run.record.excluded or reason)
    return [run for index, run in denoised.items() if not records[index].excluded]


def _remove_earlier(stored: StoredReduction) -> None:
    remove_partial_files(stored.folder)
    stored.sidecar.unlink(missing_ok=True)
    for template in REDUCED.values():
        ending = template.format(desc=stored.record.desc, image="", series="").removesuffix(".tsv")
        for path in stored.folder.glob(f"sub-*_{ending}.*"):
            path.unlink()


def reduce_runs(
    record: VisitRecord, runs: Sequence[DenoisedRun], smoothing: Smoothing, n_dimensions: int
) -> HeldReduction:
    """Join a visit's usable runs, which share a grid, and find their principal components."""
    mask = Mask(runs[0].mask.grid, np.logical_and.reduce([run.mask.inside for run in runs]))
    shared = [mask.inside[run.mask.inside] for run in runs]
    means = np.array([run.means[:, keep] for run, keep in zip(runs, shared, strict=True)])
    levels = np.array([run.level or np.nan for run in runs])
    # The scanner's gain may differ from run to run, as a whole or from voxel to voxel.
    gains, mean = levels[:, None], None
    if record.voxel_scale == "noise":
        gains = gains * [relative_mean(*pair) for pair in zip(means[:, 1], levels, strict=True)]
        mean = (gains.mean(axis=0) / levels.mean()).astype(np.float32)
    data = runs[0].coordinates
    if len(runs) > 1:
        factors = np.nan_to_num(gains.mean(axis=0) / gains, nan=1).astype(np.float32)
        data = JoinedRuns([run.coordinates for run in runs], shared, factors)
    found = principal_components(data, n_dimensions, mean)
    found.components[:1][found.components[:1] == 0] = 1e-30  # zero marks what lies outside the mask
    mixings = np.split(found.mixing, np.cumsum([x.coordinates.shape[0] for x in runs])[:-1])
    n_samples = smoothing.geometry(mask).samples(smoothing.fwhm) if smoothing.fwhm else mask.size
    record = replace(
        record,
        eigenvalues=found.eigenvalues.tolist(),
        n_stored=len(found.components),
        minka_order=minka_order(found.eigenvalues, n_samples),
        mean_signal=None if np.isnan(levels).any() else float(levels.mean()),
    )
    scale = np.nan_to_num([found.scale.mean, found.scale.noise]) if found.scale else None
    courses = [run.operator.expand(x) for run, x in zip(runs, mixings, strict=True)]
    return HeldReduction(record, mask, found.components, means[:, 0].mean(axis=0), scale, courses)


def _reduce(
    stored: StoredReduction, denoised: Sequence[DenoisedRun], smoothing: Smoothing, storage: Storage
) -> VisitRecord:
    record = stored.record
    _remove_earlier(stored)
    if not denoised:
        return record
    held = reduce_runs(record, denoised, smoothing, storage.n_dimensions)
    if not held.record.eigenvalues:
        why = "its voxels all have the same series"
        return replace(record, runs=[replace(x, excluded=x.excluded or why) for x in record.runs])
    files = checksums(stored.folder, _write(stored, held))
    # BIDS requires a spatial reference in a space that is not one of its standard ones.
    reference = f"bids::{stored.path('pca_mean').relative_to(stored.root)}"
    for run in denoised if storage.write_denoised else ():
        path = stored.path("denoised", run.record)
        write_denoised(path, run, smoothing, Denoising=record.denoising, SpatialReference=reference)
    return replace(held.record, files=files)


def _write(stored: StoredReduction, held: HeldReduction) -> list[Path]:
    """Write a reduction's images and time courses, and return their paths."""
    columns = [f"PC{number + 1:02d}" for number in range(len(held.components))]
    written = [stored.path("pca"), stored.path("pca_mean")]
    write_maps(written[0], held.mask(), held.components, columns)
    write_maps(written[1], held.mask(), held.mean, ["mean"])
    write_sidecar(written[1], "The mean of the kept volumes.")
    if held.scale is not None:
        written.append(stored.path("pca_scale"))
        write_maps(written[-1], held.mask(), held.scale, ["mean", "noise"])
        write_sidecar(
            written[-1],
            "The visit's mean image and its noise, both 1 in a typical voxel. The mean is 0 if the "
            "data had none.",
        )
    for run, courses in zip(held.record.usable_runs, held.courses, strict=True):
        written.append(stored.path("pca_mixing", run))
        write_matrix(written[-1], courses, columns, "The principal components' time courses.")
    return written
