"""The participant level: a visit's runs are denoised apart and reduced together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lica_nipype.bids.fingerprint import fingerprint, key_of
from lica_nipype.bids.grid import Mask, VolumeGrid, common_grid
from lica_nipype.bids.images import write_maps
from lica_nipype.bids.locks import locked
from lica_nipype.bids.names import REDUCED, shared_entities
from lica_nipype.bids.reduced import Reduced, VisitRecord, stored_in
from lica_nipype.bids.writing import remove_partial_files, write_matrix, write_sidecar
from lica_nipype.denoise.smoothing import voxels_per_sample
from lica_nipype.errors import InputError, collect_warnings
from lica_nipype.model.ppca import minka_order, principal_components
from lica_nipype.stages.denoising import DenoisedRun, denoise_run, write_denoised
from lica_nipype.stages.operators import PreparedRun

LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class RunInput:
    bold: Path
    mask: Path | None
    prepared: PreparedRun


@dataclass(frozen=True)
class Storage:
    """Where and how much of a visit is stored."""

    root: Path
    desc: str
    n_dimensions: int
    write_denoised: bool = False

    def find(self, subject: str, session: str | None, key: str) -> Reduced | None:
        """A whole reduction with this key and enough dimensions, under any --desc."""
        for stored in stored_in(self.root, subject, session, self.desc):
            if stored.record.key == key and self.suffices(stored):
                return stored
        return None

    def suffices(self, stored: Reduced) -> bool:
        if self.write_denoised:
            paths = (stored.path("denoised", run) for run in stored.record.usable_runs)
            if stored.record.desc != self.desc or not all(path.is_file() for path in paths):
                return False
        return stored.has_dimensions(self.n_dimensions) and stored.is_whole()


def visit_key(runs: Sequence[tuple[str, Path, Path | None]], fwhm: float) -> str:
    """From each run's operator key, BOLD file and mask."""
    return key_of([(key, fingerprint(bold), fingerprint(mask)) for key, bold, mask in runs], fwhm)


def reduce_visit(runs: Sequence[RunInput], fwhm: float, storage: Storage) -> Reduced:
    """Reuses what is stored, if it is current."""
    key = visit_key([(run.prepared.key, run.bold, run.mask) for run in runs], fwhm)
    if any(run.prepared.options != runs[0].prepared.options for run in runs):
        raise InputError(
            f"The runs of {runs[0].bold.name}'s visit have different denoising. Use one."
        )
    record = VisitRecord(
        key,
        storage.desc,
        runs[0].bold.name.endswith(".dtseries.nii"),
        shared_entities([run.prepared.record.entities for run in runs]),
        runs[0].prepared.options | {"smoothing": fwhm},
        [run.prepared.record for run in runs],
    )
    with locked(storage.root, record.name.replace(" ", "_")):
        if stored := storage.find(*record.visit, key):
            return stored
        known = (warning for run in runs for warning in run.prepared.warnings)
        with collect_warnings(*known) as warnings:
            stored = _reduce(Reduced(storage.root, record), runs, fwhm, storage)
        stored = replace(stored, record=replace(stored.record, warnings=warnings))
        stored.save_record()
    return stored


def _denoise_all(stored: Reduced, runs: Sequence[RunInput], fwhm: float) -> dict[int, DenoisedRun]:
    """The usable runs, on one grid. The record learns why any other is left out."""
    records = stored.record.runs
    denoised = {
        index: denoise_run(run.bold, run.mask, run.prepared, fwhm)
        for index, run in enumerate(runs)
        if not records[index].excluded
    }
    grids = [run.mask.grid for run in denoised.values()]
    if len(grids) > 1:  # refuses runs that cannot be put on one grid
        common_grid(zip((runs[index].bold for index in denoised), grids, strict=True))
    denoised = {index: run.on(grids[0]) for index, run in denoised.items()}
    largest = max((run.mask.size for run in denoised.values()), default=0)
    for index, run in list(denoised.items()):
        if run.fault or run.mask.size < max(2, LEAST_COVERAGE * largest):
            reason = run.fault or f"only {run.mask.size} voxels in its brain mask have signal"
            records[index] = replace(records[index], excluded=reason)
            del denoised[index]
    return denoised


def _remove_earlier(stored: Reduced) -> None:
    folder = stored.sidecar.parent
    remove_partial_files(folder)
    stored.sidecar.unlink(missing_ok=True)
    for template in REDUCED.values():
        ending = template.format(desc=stored.record.desc, image="", series="").removesuffix(".tsv")
        for path in folder.glob(f"sub-*_{ending}.*"):
            path.unlink()


def _reduce(stored: Reduced, runs: Sequence[RunInput], fwhm: float, storage: Storage) -> Reduced:
    denoised = _denoise_all(stored, runs, fwhm)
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
        prepared = runs[index].prepared
        written.append(stored.path("pca_mixing", prepared.record))
        series = prepared.operator.expand(mixing)
        write_matrix(written[-1], series, columns, "The principal components' time courses.")
        if storage.write_denoised:
            path = stored.path("denoised", prepared.record)
            write_denoised(path, denoised[index], prepared, Denoising=record.denoising)
    n_samples = float(mask.size)
    if isinstance(mask.grid, VolumeGrid):
        n_samples /= voxels_per_sample(mask.grid.voxel_sizes, fwhm)
    record = replace(
        record,
        eigenvalues=reduction.eigenvalues.tolist(),
        n_stored=len(components),
        minka_order=minka_order(reduction.eigenvalues, n_samples),
        mean_signal=float(levels.mean()) if has_baseline else None,
        fingerprints={path.name: fingerprint(path) for path in written},
    )
    return replace(stored, record=record)
