"""Planning each visit: checking its runs' small files, and finding its stored reduction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from lica_nipype.arrays import threads
from lica_nipype.errors import InputError, Problems
from lica_nipype.files import content_absent
from lica_nipype.images.cifti import is_series
from lica_nipype.images.reading import ImageFile, read_mask
from lica_nipype.inputs.scans.discovery import Run
from lica_nipype.inputs.scans.runs import plan_run
from lica_nipype.processes import forked_results
from lica_nipype.progress import log, track
from lica_nipype.settings import Settings
from lica_nipype.stages.denoise import RunInput, Smoothing
from lica_nipype.stages.reduce import visit_record
from lica_nipype.stages.sizing import VisitSize
from lica_nipype.store.reductions import Storage, StoredReduction, VisitRecord, stored_in

_VISITS_FOR_A_PROCESS = 20


@dataclass(frozen=True)
class PlannedVisit:
    """A visit's runs, and the record of what denoising leaves of them."""

    record: VisitRecord
    runs: Sequence[Run] = ()
    """Empty if the images are gone."""
    stored: StoredReduction | None = None
    """Its current reduction, if there is one."""
    size: VisitSize | None = None
    """None if it need not be reduced."""


def plan_visits(
    runs: Sequence[Run], settings: Settings, storage: Storage, n_processes: int, problems: Problems
) -> list[PlannedVisit]:
    """Return the visits that can be planned, and add the faults of the others to `problems`."""
    visits = (list(own) for _, own in groupby(runs, lambda run: (run.subject, run.session)))
    jobs, planned = [partial(_plan_visit, settings, storage, own) for own in visits], []
    with threads(min(n_processes, len(jobs) // _VISITS_FOR_A_PROCESS)):
        for outcome in track(forked_results(jobs), len(jobs), "Checking", "visits"):
            if isinstance(outcome, InputError):
                problems.found += outcome.problems
                continue
            planned.append(outcome)
            for warning in outcome.record.warnings:
                log.warning(warning)
    return planned


def _plan_visit(settings: Settings, storage: Storage, runs: list[Run]) -> PlannedVisit | InputError:
    if all(content_absent(run.bold) for run in runs):  # dropped after `participant` had read them
        for stored in stored_in(storage.root, runs[0].subject, runs[0].session, storage.desc):
            same = [run.source for run in stored.record.runs] == [run.source for run in runs]
            if same and stored.record.made_with == settings.reducing and storage.suffices(stored):
                return PlannedVisit(stored.record, (), stored)
    if (shared := settings.sample.mask_file) and not is_series(runs[0].bold):
        runs = [replace(run, mask=run.mask or shared.absolute()) for run in runs]
    masks = (partial(ImageFile.open_whole, run.mask) for run in runs if run.mask)
    smoothing = Smoothing(settings.denoising.smoothing, settings.sample.surfaces)
    try:
        plans = Problems.of(*(partial(plan_run, run, settings.denoising) for run in runs), *masks)
        inputs = [RunInput(x.bold, x.mask, plan) for x, plan in zip(runs, plans, strict=False)]
        if current := storage.find(record := visit_record(inputs, smoothing, storage)):
            return PlannedVisit(current.record, runs, current)
        return PlannedVisit(record, runs, None, visit_size(runs, record))
    except InputError as error:
        return error


def visit_size(runs: Sequence[Run], record: VisitRecord) -> VisitSize:
    """Measure a visit from its headers and masks. A run without a mask is read whole."""
    usable = [run for run, own in zip(runs, record.runs, strict=True) if not own.excluded]
    grids = [ImageFile.open(run.bold).grid for run in usable]
    n_voxels = [
        read_mask(run.mask, grid).size if run.mask else grid.size
        for run, grid in zip(usable, grids, strict=True)
    ]
    return VisitSize(
        [run.n_volumes for run in record.usable_runs],
        sum(run.n_dimensions for run in record.usable_runs),
        max(n_voxels, default=0),
        max((grid.size for grid in grids), default=0),
        any(grid != grids[0] for grid in grids),
    )
