"""The participant level: each run is denoised, and a visit's runs are reduced together by PCA."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lica_nipype.errors import InputError, collect_warnings
from lica_nipype.images.cifti import is_series
from lica_nipype.images.grid import Mask, common_grid
from lica_nipype.inputs.scans.discovery import Run
from lica_nipype.inputs.scans.runs import PlannedRun
from lica_nipype.model.ppca import minka_order, principal_components
from lica_nipype.model.voxel_scale import relative_mean
from lica_nipype.stages.denoise import DenoisedRun, Smoothing, denoise_run, write_denoised
from lica_nipype.store.fingerprint import fingerprint, key_of
from lica_nipype.store.locks import locked
from lica_nipype.store.names import REDUCED, shared_entities
from lica_nipype.store.operators import RunOperator
from lica_nipype.store.reductions import HeldReduction, Storage, StoredReduction, VisitRecord
from lica_nipype.store.writing import remove_partial_files, write_maps, write_matrix, write_sidecar

LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class RunInput:
    """A run's image, its brain mask, and its denoising, as planned or as an operator."""

    bold: Path
    mask: Path | None
    denoising: PlannedRun | RunOperator


def visit_key(
    runs: Iterable[tuple[str, RunInput | Run]], smoothing: Smoothing, storage: Storage
) -> str:
    """Return a key that changes with the runs' denoising, images, masks, smoothing and scale."""
    files = [(key, fingerprint(run.bold), fingerprint(run.mask)) for key, run in runs]
    return key_of(files, smoothing.key, storage.voxel_scale)


def visit_record(
    runs: Sequence[RunInput], key: str, smoothing: Smoothing, storage: Storage
) -> VisitRecord:
    """Describe a visit as far as is known before its images are read."""
    records, options = [run.denoising.record for run in runs], runs[0].denoising.options
    if any(run.denoising.options != options for run in runs):
        raise InputError(
            f"The runs of {runs[0].bold.name}'s visit differ in denoising. Denoise them alike."
        )
    entities = shared_entities([record.entities for record in records])
    options = options | {"smoothing": smoothing.fwhm}
    record = VisitRecord(key, storage.desc, is_series(runs[0].bold), entities, options, records)
    return replace(record, voxel_scale=storage.voxel_scale)


def reduce_visit(
    runs: Sequence[RunInput], smoothing: Smoothing, storage: Storage
) -> StoredReduction:
    """Denoise a visit's runs and store their principal components, unless those are current."""
    key = visit_key(((run.denoising.key, run) for run in runs), smoothing, storage)
    record = visit_record(runs, key, smoothing, storage)
    with locked(storage.root, record.name.replace(" ", "_")):
        if stored := storage.find(*record.visit, key):
            return stored
        operators = [run.denoising.built() for run in runs]
        stored = StoredReduction(storage.root, replace(record, runs=[x.record for x in operators]))
        with collect_warnings(*(text for own in operators for text in own.warnings)) as warnings:
            stored = _reduce(stored, runs, operators, smoothing, storage)
        stored = replace(stored, record=replace(stored.record, warnings=warnings))
        stored.save_record()
    return stored


def _denoise_all(
    stored: StoredReduction,
    runs: Sequence[RunInput],
    operators: list[RunOperator],
    smoothing: Smoothing,
) -> dict[int, DenoisedRun]:
    """Denoise the usable runs onto one grid, and record why any other run is left out."""
    records = stored.record.runs
    denoised = {
        index: denoise_run(run.bold, run.mask, operators[index], smoothing)
        for index, run in enumerate(runs)
        if not records[index].excluded
    }
    grids = [run.mask.grid for run in denoised.values()]
    if len(grids) > 1:  # refuses runs that cannot be put on one grid
        common_grid(zip((runs[index].bold for index in denoised), grids, strict=True))
    denoised = {index: run.on(grids[0]) for index, run in denoised.items()}
    largest = max((run.mask.size for run in denoised.values()), default=0)
    for index, run in list(denoised.items()):
        records[index] = run.run.record
        if records[index].excluded or run.mask.size < max(2, LEAST_COVERAGE * largest):
            reason = f"only {run.mask.size} voxels in its brain mask have signal"
            records[index] = replace(records[index], excluded=records[index].excluded or reason)
            del denoised[index]
    return denoised


def _remove_earlier(stored: StoredReduction) -> None:
    folder = stored.sidecar.parent
    remove_partial_files(folder)
    stored.sidecar.unlink(missing_ok=True)
    for template in REDUCED.values():
        ending = template.format(desc=stored.record.desc, image="", series="").removesuffix(".tsv")
        for path in folder.glob(f"sub-*_{ending}.*"):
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
        parts = zip(runs, shared, factors, strict=True)
        data = np.vstack([run.coordinates[:, keep] * factor for run, keep, factor in parts])
    found = principal_components(data, n_dimensions, mean)
    found.components[:1][found.components[:1] == 0] = 1e-30  # zero marks what lies outside the mask
    mixings = np.split(found.mixing, np.cumsum([len(run.coordinates) for run in runs])[:-1])
    n_samples = smoothing.geometry(mask).samples(smoothing.fwhm) if smoothing.fwhm else mask.size
    record = replace(
        record,
        eigenvalues=found.eigenvalues.tolist(),
        n_stored=len(found.components),
        minka_order=minka_order(found.eigenvalues, n_samples),
        mean_signal=None if np.isnan(levels).any() else float(levels.mean()),
    )
    scale = np.nan_to_num([found.scale.mean, found.scale.noise]) if found.scale else None
    courses = [run.run.operator.expand(x) for run, x in zip(runs, mixings, strict=True)]
    return HeldReduction(record, mask, found.components, means[:, 0].mean(axis=0), scale, courses)


def _reduce(
    stored: StoredReduction,
    runs: Sequence[RunInput],
    operators: list[RunOperator],
    smoothing: Smoothing,
    storage: Storage,
) -> StoredReduction:
    denoised = list(_denoise_all(stored, runs, operators, smoothing).values())
    _remove_earlier(stored)
    if not denoised:
        return stored
    record = stored.record
    held = reduce_runs(record, denoised, smoothing, storage.n_dimensions)
    if not held.record.eigenvalues:
        same = [
            replace(run, excluded=run.excluded or "its voxels all have the same series")
            for run in record.runs
        ]
        return replace(stored, record=replace(record, runs=same))
    fingerprints = {path.name: fingerprint(path) for path in _write(stored, held)}
    # BIDS requires a spatial reference in a space that is not one of its standard ones.
    reference = f"bids::{stored.path('pca_mean').relative_to(stored.root)}"
    for run in denoised if storage.write_denoised else ():
        path = stored.path("denoised", run.run.record)
        write_denoised(path, run, Denoising=record.denoising, SpatialReference=reference)
    return replace(stored, record=replace(held.record, fingerprints=fingerprints))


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
