"""The participant level: each run is denoised, and a visit's runs are reduced together by PCA."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lica_nipype.errors import InputError, collect_warnings
from lica_nipype.images.cifti import is_series
from lica_nipype.images.grid import Mask, common_grid
from lica_nipype.inputs.discovery import Run
from lica_nipype.inputs.runs import PlannedRun
from lica_nipype.model.ppca import minka_order, principal_components
from lica_nipype.stages.denoise import DenoisedRun, Smoothing, denoise_run, write_denoised
from lica_nipype.store.fingerprint import fingerprint, key_of
from lica_nipype.store.locks import locked
from lica_nipype.store.names import REDUCED, shared_entities
from lica_nipype.store.operators import RunOperator
from lica_nipype.store.reductions import Storage, StoredReduction, VisitRecord
from lica_nipype.store.writing import remove_partial_files, write_maps, write_matrix, write_sidecar

LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class RunInput:
    """A run's image, its brain mask, and its denoising, as planned or as an operator."""

    bold: Path
    mask: Path | None
    denoising: PlannedRun | RunOperator


def visit_key(runs: Iterable[tuple[str, RunInput | Run]], smoothing: Smoothing) -> str:
    """Return a key that changes with the runs' denoising keys, images, masks and smoothing."""
    return key_of(
        [(key, fingerprint(run.bold), fingerprint(run.mask)) for key, run in runs], smoothing.key
    )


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
    return VisitRecord(key, storage.desc, is_series(runs[0].bold), entities, options, records)


def reduce_visit(
    runs: Sequence[RunInput], smoothing: Smoothing, storage: Storage
) -> StoredReduction:
    """Denoise a visit's runs and store their principal components, unless those are current."""
    key = visit_key(((run.denoising.key, run) for run in runs), smoothing)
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


def _reduce(
    stored: StoredReduction,
    runs: Sequence[RunInput],
    operators: list[RunOperator],
    smoothing: Smoothing,
    storage: Storage,
) -> StoredReduction:
    denoised = _denoise_all(stored, runs, operators, smoothing)
    _remove_earlier(stored)
    if not denoised:
        return stored
    record, first = stored.record, next(iter(denoised.values()))
    mask = Mask(
        first.mask.grid, np.logical_and.reduce([run.mask.inside for run in denoised.values()])
    )
    shared = [mask.inside[run.mask.inside] for run in denoised.values()]
    means = np.array([run.mean[keep] for run, keep in zip(denoised.values(), shared, strict=True)])
    levels = np.array([run.level or np.nan for run in denoised.values()])
    has_baseline = not np.isnan(levels).any()
    data = first.coordinates
    if len(denoised) > 1:
        # The scanner's gain may differ from run to run.
        gains = levels.mean() / levels if has_baseline else np.ones(len(levels))
        parts = zip(denoised.values(), shared, gains, strict=True)
        data = np.vstack([run.coordinates[:, keep] * float(gain) for run, keep, gain in parts])
    reduction = principal_components(data, storage.n_dimensions)
    if not len(reduction.eigenvalues):
        same = [
            replace(run, excluded=run.excluded or "its voxels all have the same series")
            for run in record.runs
        ]
        return replace(stored, record=replace(record, runs=same))
    components = reduction.components
    components[0, components[0] == 0] = 1e-30  # zero marks what lies outside the mask
    columns = [f"PC{number + 1:02d}" for number in range(len(components))]
    written = [stored.path("pca"), stored.path("pca_mean")]
    write_maps(written[0], mask, components, columns)
    write_maps(written[1], mask, means.mean(axis=0), ["mean"])
    write_sidecar(written[1], "The mean of the kept volumes.")
    ends = np.cumsum([len(run.coordinates) for run in denoised.values()])
    for index, mixing in zip(denoised, np.split(reduction.mixing, ends[:-1]), strict=True):
        run = denoised[index].run
        written.append(stored.path("pca_mixing", run.record))
        series = run.operator.expand(mixing)
        write_matrix(written[-1], series, columns, "The principal components' time courses.")
        if storage.write_denoised:
            path = stored.path("denoised", run.record)
            # BIDS requires a spatial reference in a space that is not one of its standard ones.
            fields = {"SpatialReference": f"bids::{written[1].relative_to(stored.root)}"}
            write_denoised(path, denoised[index], Denoising=record.denoising, **fields)
    n_samples = smoothing.geometry(mask).samples(smoothing.fwhm) if smoothing.fwhm else mask.size
    record = replace(
        record,
        eigenvalues=reduction.eigenvalues.tolist(),
        n_stored=len(components),
        minka_order=minka_order(reduction.eigenvalues, n_samples),
        mean_signal=float(levels.mean()) if has_baseline else None,
        fingerprints={path.name: fingerprint(path) for path in written},
    )
    return replace(stored, record=record)
