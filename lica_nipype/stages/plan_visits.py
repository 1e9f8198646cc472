"""Planning each visit: finding its stored reduction, or else checking its runs' small files."""

import logging
import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from lica_nipype.errors import InputError, Problems
from lica_nipype.files import content_absent
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.scans.discovery import Run
from lica_nipype.inputs.scans.runs import plan_run
from lica_nipype.progress import log, track
from lica_nipype.settings import Settings
from lica_nipype.stages.denoise import Smoothing
from lica_nipype.stages.reduce import RunInput, visit_key, visit_record
from lica_nipype.store.reductions import Storage, StoredReduction, VisitRecord, stored_in

_VISITS_FOR_A_PROCESS = 100


@dataclass(frozen=True)
class PlannedVisit:
    """A visit's runs, and the record of what denoising leaves of them."""

    record: VisitRecord
    runs: Sequence[Run] = ()
    stored: StoredReduction | None = None
    """Its current reduction, if there is one."""
    inputs: Sequence[RunInput] = ()
    """What the reduction needs, if it has yet to be made."""


def plan_visits(
    runs: Sequence[Run],
    settings: Settings,
    storage: Storage,
    n_processes: int,
    problems: Problems,
) -> Iterator[PlannedVisit]:
    """Yield the visits that can be planned, and add the faults of the others to `problems`."""
    visits = [list(own) for _, own in groupby(runs, lambda run: (run.subject, run.session))]
    outcomes = _spread(partial(_plan_visit, settings, storage), visits, n_processes)
    for outcome in track(outcomes, len(visits), "Checking", "visits"):
        if isinstance(outcome, InputError):
            problems.found += outcome.problems
        else:
            yield outcome


def _spread(
    function: partial, visits: list[list[Run]], most: int
) -> Iterator[PlannedVisit | InputError]:
    """Map over a large study's visits in several processes, since the work is pure Python."""
    count = min(most, len(visits) // _VISITS_FOR_A_PROCESS)
    if count < 2 or multiprocessing.current_process().daemon:
        yield from map(function, visits)
        return
    # The workers are silent, and this process logs the warnings that they return.
    with ProcessPoolExecutor(count, multiprocessing.get_context("fork"), logging.disable) as pool:
        for outcome in pool.map(function, visits, chunksize=25):
            for run in getattr(outcome, "inputs", ()):
                for warning in run.denoising.warnings:
                    log.warning(warning)
            yield outcome


def _plan_visit(settings: Settings, storage: Storage, runs: list[Run]) -> PlannedVisit | InputError:
    visit, denoising = (runs[0].subject, runs[0].session), settings.denoising
    smoothing = Smoothing(denoising.smoothing, settings.sample.surfaces)
    if all(content_absent(run.bold) for run in runs):  # dropped after `participant` had read them
        names = [run.source for run in runs]
        for stored in stored_in(storage.root, *visit, storage.desc):
            same = [run.source for run in stored.record.runs] == names
            if same and stored.record.made_with == settings.reducing and storage.suffices(stored):
                return PlannedVisit(stored.record, runs, stored)
    keys = [run.key(denoising) for run in runs]
    key = visit_key(zip(keys, runs, strict=True), smoothing, storage)
    if current := storage.find(*visit, key):
        return PlannedVisit(current.record, runs, current)
    problems, inputs = Problems(), []
    for run, run_key in zip(runs, keys, strict=True):
        with problems.gather():
            inputs.append(RunInput(run.bold, run.mask, plan_run(run, denoising, run_key)))
        if run.mask:
            with problems.gather():
                ImageFile.open(run.mask).check_length()
    if problems.found:
        return InputError(*problems.found)
    return PlannedVisit(visit_record(inputs, key, smoothing, storage), runs, None, inputs)
