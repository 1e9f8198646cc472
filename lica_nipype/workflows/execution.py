"""Running a workflow: on this computer or through SLURM, with failures that name their cause."""

import math
import os
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from lica_nipype.bids.metadata import MAX_JSON_BYTES, decode, read_bytes, read_json
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.settings import PLUGINS
from lica_nipype.workflows.failures import Failure, RunFailed, as_error
from lica_nipype.workflows.resources import allowed_cpus, allowed_memory_gb
from lica_nipype.workflows.sbatch import Requests

if TYPE_CHECKING:
    from nipype import Workflow

    from lica_nipype.workflows.scheduler import Backend

__all__ = [
    "PLUGINS",
    "Execution",
    "RunFailed",
    "check_execution",
    "read_plugin_file",
    "run_workflow",
]

_ARGUMENTS = ("n_procs", "memory_gb", "keep_going")
_SLURM_ARGUMENTS = ("sbatch_args", "template", "max_jobs", "job_finished_timeout")
# Often in files written for fMRIPrep, and without meaning here.
_NEEDLESS_ARGUMENTS = ("raise_insufficient", "maxtasksperchild", "mp_context", "non_daemon")


@dataclass(frozen=True)
class Execution:
    """Where a workflow runs. None stands for the plugin's argument, else the job's allowance."""

    plugin: str = "MultiProc"
    nprocs: int | None = None
    mem_gb: float | None = None
    slurm_partition: str | None = None
    slurm_account: str | None = None
    slurm_time: str | None = None
    plugin_args: Mapping[str, Any] = field(default_factory=dict)

    @property
    def uses_slurm(self) -> bool:
        return self.plugin in ("SLURM", "SLURMGraph")


def read_plugin_file(path: Path | str) -> dict[str, Any]:
    """Nipype's plugin file, in YAML or JSON, as `plugin` and `plugin_args` for `Execution`."""
    path = Path(path)
    try:
        if path.suffix.lower() == ".json":
            content = read_json(path)
        else:
            content = yaml.safe_load(decode(read_bytes(path, MAX_JSON_BYTES), path)[0])
    except (yaml.YAMLError, RecursionError) as error:
        said = " ".join(str(error).split())
        raise InputError(f"{path} is not valid YAML: {said}. Correct it.") from None
    if (
        not isinstance(content, dict)
        or not content.keys() <= {"plugin", "plugin_args"}
        or not isinstance(content.get("plugin"), str)
        or not isinstance(content.get("plugin_args") or {}, dict)
    ):
        raise InputError(
            f"{path} is not a plugin file. It holds plugin and, if needed, plugin_args, and "
            'nothing else: {"plugin": "SLURM", "plugin_args": {"sbatch_args": "--qos=long"}}.'
        )
    return {"plugin": content["plugin"], "plugin_args": content.get("plugin_args") or {}}


def check_execution(execution: Execution) -> None:
    """Refuse, before any work, settings with which no workflow could run."""
    _check(execution)
    if execution.plugin in PLUGINS:
        known = _ARGUMENTS + _NEEDLESS_ARGUMENTS + _SLURM_ARGUMENTS * execution.uses_slurm
        if unknown := [str(name) for name in execution.plugin_args if name not in known]:
            warn(f"{execution.plugin} does not use the plugin arguments {', '.join(unknown)}.")


def run_workflow(workflow: "Workflow", execution: Execution, log_dir: Path | str) -> None:
    """Raise `InputError` with every node's refusals, or `RunFailed` for any other failure."""
    from lica_nipype.workflows.scheduler import SchedulerPlugin
    from lica_nipype.workflows.steps import quiet_nipype

    requests = _check(execution)
    log_dir = Path(log_dir).absolute()
    with quiet_nipype(), _configured(workflow, log_dir):
        try:
            if execution.plugin in PLUGINS:
                backend = _backend(execution, requests, workflow)
                keep_going = bool(execution.plugin_args.get("keep_going"))
                workflow.run(SchedulerPlugin(backend, log_dir, keep_going=keep_going))
            else:
                workflow.run(execution.plugin, dict(execution.plugin_args))
        except (InputError, RunFailed):
            raise
        except Exception as error:
            cause = (
                f"{type(error).__name__}: {str(error).strip().rpartition(os.linesep)[2].strip()}"
            )
            failure = Failure(workflow.name, cause, traceback.format_exc())
            raise as_error([failure], log_dir) from error


def _check(execution: Execution) -> Requests | None:
    problems = Problems()
    if execution.plugin not in PLUGINS and not _is_nipypes(execution.plugin):
        problems.add(f"There is no plugin {execution.plugin!r}. Choose among {', '.join(PLUGINS)}.")
    amounts = {"--nprocs": execution.nprocs, "--mem": execution.mem_gb} | {
        name: execution.plugin_args.get(name)
        for name in ("n_procs", "memory_gb", "max_jobs", "job_finished_timeout")
    }
    for name, value in amounts.items():
        whole = name in ("--nprocs", "n_procs", "max_jobs")
        is_number = isinstance(value, int if whole else int | float) and not isinstance(value, bool)
        if value is not None and not (is_number and 0 < value < math.inf):
            problems.add(f"{name} is {value!r}: give a {'whole ' * whole}number above 0.")
    flags = {name: getattr(execution, f"slurm_{name}") for name in ("partition", "account", "time")}
    requests = None
    if execution.uses_slurm:
        with problems.gather():
            requests = Requests.prepare(flags, execution.plugin_args, _memory_gb(execution))
    elif given := [f"--slurm-{name}" for name, value in flags.items() if value is not None]:
        problems.add(
            f"--plugin {execution.plugin} submits no jobs. Leave out {', '.join(given)}, or use "
            "--plugin SLURM."
        )
    problems.raise_any()
    return requests


def _is_nipypes(plugin: str) -> bool:
    from nipype.pipeline import plugins

    return hasattr(plugins, f"{plugin}Plugin")


def _memory_gb(execution: Execution) -> float | None:
    return execution.mem_gb or execution.plugin_args.get("memory_gb")


def _backend(execution: Execution, requests: Requests | None, workflow: "Workflow") -> "Backend":
    from lica_nipype.workflows.multiproc import MultiProc
    from lica_nipype.workflows.scheduler import Linear
    from lica_nipype.workflows.slurm import Slurm

    arguments = execution.plugin_args
    cpus = execution.nprocs or arguments.get("n_procs")
    if requests is None:
        if execution.plugin == "Linear":
            return Linear(cpus or allowed_cpus())
        return MultiProc(cpus or allowed_cpus(), _memory_gb(execution) or 0.9 * allowed_memory_gb())
    if workflow.base_dir is None or "\\" in workflow.base_dir:
        raise InputError(
            f"SLURM cannot use the work folder {workflow.base_dir}. Give one on a shared disk, "
            "with no backslash in its path, with --work-dir."
        )
    limits = {n: arguments[n] for n in ("max_jobs", "job_finished_timeout") if arguments.get(n)}
    folder = Path(workflow.base_dir, workflow.name, "_jobs")
    return Slurm(requests, folder, cpus=cpus, whole_graph=execution.plugin != "SLURM", **limits)


@contextmanager
def _configured(workflow: "Workflow", log_dir: Path) -> Iterator[None]:
    before = workflow.config, workflow.base_dir
    workflow.config = deepcopy(workflow.config or {})
    workflow.config.setdefault("execution", {}).update(
        crashdump_dir=str(log_dir),
        crashfile_format="txt",
        create_report="false",
        remove_unnecessary_outputs="false",
    )
    if workflow.base_dir is not None:
        workflow.base_dir = str(Path(workflow.base_dir).absolute())
    try:
        yield
    finally:
        workflow.config, workflow.base_dir = before
