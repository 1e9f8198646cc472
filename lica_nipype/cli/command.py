"""From parsed arguments to a finished run."""

import argparse
import hashlib
import os
import shlex
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lica_nipype import __version__
from lica_nipype.arrays import threads
from lica_nipype.cli import overview
from lica_nipype.cli.closing import closing_lines
from lica_nipype.cli.config import read_config
from lica_nipype.cli.logs import Messages
from lica_nipype.cli.options import OPTIONS
from lica_nipype.errors import InputError, Problems, collect_warnings
from lica_nipype.phrases import duration
from lica_nipype.plugins.execution import (
    Execution,
    check_execution,
    read_plugin_file,
    run_workflow,
)
from lica_nipype.plugins.resources import (
    allowed_cpus,
    allowed_memory_gb,
    parse_memory,
    planning_processes,
)
from lica_nipype.progress import log
from lica_nipype.settings import SETTINGS, Fitting, Settings, Testing
from lica_nipype.stages.allotment import USABLE_SHARE, Allotment
from lica_nipype.stages.plan import Plan, make_plan
from lica_nipype.stages.report import report_threads, write_report
from lica_nipype.store.dataset import check_writable, describe
from lica_nipype.store.locks import locked
from lica_nipype.store.names import HIDDEN, log_file, report_file
from lica_nipype.workflows.nodes import settings_from
from lica_nipype.workflows.study import study_graph

_SLURM_THREADS = 4
# The inputs can be checked without these options, since they matter only after the reduction.
_AFTER_READING = {*Fitting.declared(), *Testing.declared()} - {"n_components", "voxel_scale"}


@dataclass(frozen=True)
class Resources:
    execution: Execution
    n_threads: int
    memory_gb: float | None
    n_cpus: int | None = None
    """The cores that steps share, if they run side by side on this computer."""

    def allot(self, plan: Plan) -> Allotment:
        return Allotment(plan, self.n_threads, self.memory_gb, self.n_cpus).with_enough_room()

    def execution_of(self, allotment: Allotment) -> Execution:
        """Return the plugin's settings. On this computer, the steps share what is left for them."""
        if self.n_cpus is None:
            return self.execution
        return replace(self.execution, nprocs=allotment.n_cpus, mem_gb=allotment.room_gb)


def _resources(options: dict[str, Any]) -> Resources:
    problems = Problems()
    memory, plugin = None, {}
    with problems.gather():
        memory = parse_memory(options["mem"]) if "mem" in options else None
    with problems.gather():
        plugin = read_plugin_file(options["use_plugin"]) if "use_plugin" in options else {}
    named = {name: options[name] for name in ("plugin", "nprocs") if name in options}
    slurm = {name: value for name, value in options.items() if name.startswith("slurm_")}
    execution = Execution(**plugin | named | slurm, mem_gb=memory)
    with problems.gather():
        check_execution(execution)
    threads = options.get("omp_nthreads")
    if threads is not None and (type(threads) is not int or threads < 1):
        problems.add(f"--omp-nthreads is {threads!r}: give a whole number above 0.")
    problems.raise_any()
    memory = memory or execution.plugin_args.get("memory_gb")
    if execution.uses_slurm:
        return Resources(execution, threads or execution.nprocs or _SLURM_THREADS, memory)
    memory = memory or USABLE_SHARE * allowed_memory_gb()
    cpus = execution.nprocs or execution.plugin_args.get("n_procs") or allowed_cpus()
    shared = cpus if execution.plugin == "MultiProc" else None
    return Resources(execution, min(threads or cpus, cpus), memory, shared)


def _settings(options: dict[str, Any], problems: Problems) -> Settings:
    """Return the settings, and add their faults to `problems`.

    If only options of the fit or the tests are wrong, their defaults stand in, so that the inputs
    can be checked too and the user sees every problem at once.
    """
    own = {k: v for k, v in options.items() if k in SETTINGS or k == "disable_bandpass_filter"}
    with problems.gather():
        return settings_from(own)
    with suppress(InputError):
        return settings_from({k: v for k, v in own.items() if k not in _AFTER_READING})
    raise InputError(*problems.found)


def run(arguments: argparse.Namespace, kept: Messages) -> None:
    given = {name: value for name in OPTIONS if (value := getattr(arguments, name)) is not None}
    options = (read_config(Path(given["config_file"])) if "config_file" in given else {}) | given
    options = {name: value for name, value in options.items() if value is not None}
    bids_dir, root = (
        Path(p).expanduser().absolute() for p in (arguments.bids_dir, arguments.output_dir)
    )
    work_dir = Path(options.get("work_dir", "work")).expanduser().absolute()
    problems = Problems()
    with problems.gather(), collect_warnings():
        resources = _resources(options)
    settings = _settings(options, problems)
    if options.get("reports_only"):
        problems.raise_any()
        desc, limits = settings.outputs.desc, (resources.n_threads, resources.memory_gb)
        with collect_warnings(), threads(report_threads(root, desc, *limits)):
            report = write_report(root, desc, settings.outputs.reference_maps)
        log.info(f"The report is {report}")
        return
    is_dry_run = options.get("dry_run")
    n_processes = 1 if problems.found else planning_processes(resources.execution.nprocs)
    with problems.gather(), collect_warnings():
        plan = make_plan(
            bids_dir, root, arguments.analysis_level, settings, n_processes, not is_dry_run
        )
        if "work_dir" not in options:
            work_dir = _default_work_dir(work_dir, plan, bids_dir)
        check_writable(work_dir, "--work-dir", [bids_dir, *filter(None, [plan.source])])
    problems.raise_any()
    with collect_warnings():
        (allotment := resources.allot(plan)).check(is_given="mem" in options)
    if not plan.visits:  # One task of a job array, whose person is excluded.
        log.info("Every selected run is excluded, so there is nothing to do")
    elif is_dry_run:
        print(overview.whole(allotment))
    else:
        _execute(allotment, bids_dir, resources, work_dir, options, kept)


def _default_work_dir(usual: Path, plan: Plan, bids_dir: Path) -> Path:
    """Return ./work or, if that is read-only or inside the input, a folder among the outputs."""
    inputs = [path.resolve() for path in (bids_dir, plan.source) if path]
    writable = os.access(usual if usual.exists() else usual.parent, os.W_OK)
    if writable and not any(usual.resolve().is_relative_to(path) for path in inputs):
        return usual
    return plan.output_dir / HIDDEN / "work"


def _run_name(plan: Plan) -> str:
    """Name the workflow. Runs that write the same files get one name, and so take turns."""
    selection = plan.settings.selection
    parts = [plan.output_dir.resolve(), plan.settings.outputs.desc]
    if plan.level == "participant":
        parts += sorted(selection.participant_label + selection.session_label)
    return f"lica_{plan.level}_{hashlib.sha256(repr(parts).encode()).hexdigest()[:10]}"


def _execute(
    allotment: Allotment,
    bids_dir: Path,
    resources: Resources,
    work_dir: Path,
    options: dict[str, Any],
    kept: Messages,
) -> None:
    plan = allotment.plan
    root, desc, name = plan.output_dir, plan.settings.outputs.desc, _run_name(plan)
    started = time.monotonic()
    log.info(f"lica-nipype {__version__}")
    log.debug(shlex.join(sys.argv))
    for line in overview.brief(plan):
        log.info(line)
    if plan.level == "participant":
        with collect_warnings():
            plan.exclusions.announce()
    stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
    kept.keep_in(log_file(root, desc, f"{plan.level}_{stamp}.log"))
    describe(root, plan.source)
    with locked(root, f"group-{desc}" if plan.level == "group" else name) as waited:
        if waited:  # The other run has changed what is stored.
            with collect_warnings():
                allotment = resources.allot(make_plan(bids_dir, root, plan.level, plan.settings))
        workflow = study_graph(name, allotment)
        workflow.base_dir = str(work_dir)
        if options.get("clean_workdir"):
            shutil.rmtree(work_dir / name, ignore_errors=True)
        if options.get("write_graph"):
            graph = log_file(root, desc, "graph.dot")
            workflow.write_hierarchical_dotfile(str(graph), colored=True)
            log.info(f"The graph is {graph}; Graphviz's `dot -Tsvg` draws it")
        run_workflow(workflow, resources.execution_of(allotment), root / "logs")
        if plan.level == "group":
            log.info(closing_lines(root, desc))
        # Nobody would find a work folder that is hidden among the outputs.
        if options.get("clean_workdir") or work_dir.is_relative_to(root / HIDDEN):
            shutil.rmtree(work_dir / name, ignore_errors=True)
        if options.get("clean_workdir"):
            with suppress(OSError):
                work_dir.rmdir()
    report = report_file(root, desc)
    has_report = plan.level == "group" and report.exists()
    where = f"Open {report}" if has_report else f"The outputs are in {root}"
    log.info(f"Done in {duration(time.monotonic() - started)}. {where}")
