"""Running nodes as SLURM jobs."""

import math
import os
import re
import shlex
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.engine import Node
from nipype.pipeline.plugins.base import GraphPluginBase
from nipype.pipeline.plugins.tools import create_pyscript

from lica_nipype.errors import InputError
from lica_nipype.plugins import job
from lica_nipype.plugins.failures import Failure
from lica_nipype.plugins.queue import ENDED, JobQueue, SlurmError, call
from lica_nipype.plugins.sbatch import Requests
from lica_nipype.plugins.signals import describe_signal
from lica_nipype.plugins.supervision import Supervised, task_result
from lica_nipype.progress import log

_ENDINGS = {
    "CANCELLED": "was cancelled",
    "TIMEOUT": "reached its time limit. Give a longer one with --slurm-time",
    "OUT_OF_MEMORY": "ran out of memory. Ask for more with --mem=SIZE in the plugin's sbatch_args",
    "COMPLETED": "ended without a report. Check that the work folder is on a shared disk",
    "GONE": "left the queue without a report",
}
# In these states a job stays in the queue, and does not run until someone releases it.
_HELD = {
    "SPECIAL_EXIT": "the cluster holds jobs that exit as it did. See its log, and run again",
    "RESV_DEL_HOLD": "its reservation was deleted. Run again with another, or with none",
}
# Of the reasons for which a job waits, only those about the size of its request end the run.
# Others may clear by themselves, so they are shown and the user decides.
_TOO_LARGE = re.compile(
    r"Partition(Config|TimeLimit)|BadConstraints|Max\w*Per(Job|Node|Limit)|requeued.held"
)
_ORDINARY = re.compile(r"|None|Priority|Resources|Dependency|BeginTime|Prolog")
_QUEUE_IS_FULL = re.compile(r"(Max|Grp)Submit|temporarily (unable|unavailable)", re.IGNORECASE)


class SLURMPlugin(Supervised, plugins.SLURMPlugin):
    """Nipype's SLURM plugin, which also asks for each node's resources and survives a busy cluster.

    A node is submitted when its inputs exist. Its `n_procs`, its `mem_gb` and the `minutes` in its
    `plugin_args` reach `sbatch`. A job that fails or is lost ends the run with the cause and its
    log, and the other jobs are cancelled.

    Parameters
    ----------
    plugin_args : dict, optional
        `sbatch_args` are options for every job. `template` is a script, or its path, with which
        every job begins. `n_procs` and `memory_gb` limit what a job asks for, and `max_jobs` the
        number queued at once. `job_finished_timeout` is how many seconds a finished job's files
        may take to show on a shared disk (60). With `keep_going`, the nodes that do not depend
        on a failed node still run.
    """

    poll_seconds = 0.2

    def __init__(self, plugin_args: Mapping[str, Any] | None = None) -> None:
        self._requests = Requests(plugin_args or {})
        super().__init__(plugin_args)

    def _run_graph(self, graph: Any, config: Any, updatehash: bool) -> None:
        self._queue: JobQueue | None = None
        for node in graph:
            if node.base_dir is None or "\\" in str(node.base_dir):
                raise InputError(
                    f"SLURM cannot use the work folder {node.base_dir}. Give one on a shared "
                    "disk, with no backslash in its path, with --work-dir."
                )
            node.base_dir = str(Path(node.base_dir).absolute())
            self._queue = self._queue or JobQueue(Path(node.base_dir, node.fullname.split(".")[0]))
        self._queued: dict[str, tuple[Node, Path]] = {}
        """By job number, the node and the path of its log."""
        self._reported: list[str] = []
        self._said: set[str] = set()
        self._paused_until, self._updatehash = 0.0, updatehash
        if self._queue:
            self._queue.cancel_all()  # Jobs of a killed run would write to the same folders.
            super()._run_graph(graph, config, updatehash)

    @property
    def queue(self) -> JobQueue:
        assert self._queue is not None
        return self._queue

    def _warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning(message)

    def _close(self) -> None:
        if self._queue:
            self._queue.cancel_all(spared=self._reported)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        if time.monotonic() >= self._paused_until:
            self.max_jobs = math.inf
            super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
            self.max_jobs = math.inf

    def _submit_job(self, node: Node, updatehash: bool = False) -> str | None:
        """Return the job's number, or None if the queue is full, so that Nipype tries again."""
        try:
            number = (
                self._enqueue(node, create_pyscript(node, updatehash)) if self.max_jobs else None
            )
        except (SlurmError, OSError) as error:
            number = f"refused {node.itername}"
            self._pending[number] = Failure(node.itername, f"it got no job: {error}.")
        if number is None:
            self.max_jobs = 0  # Otherwise Nipype would try again without a pause.
            self._paused_until = time.monotonic() + self.queue.seconds_between_queries
        return number

    def _enqueue(self, node: Node, pyscript: str, options: Sequence[str] = ()) -> str | None:
        """Queue the node that Nipype has pickled beside `pyscript`, unless the queue is full."""
        self.queue.refresh()
        n_queued = sum(each.state not in ENDED for each in self.queue.jobs.values())
        if n_queued >= self.plugin_args.get("max_jobs", math.inf):
            return None
        log_file = self.queue.folder / f"{len(self._queued)}-{node.name}.log"
        search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        command = shlex.join(job.command(Path(pyscript), log_file))
        output = str(log_file).replace("%", "%%")  # sbatch reads % as the start of a pattern.
        options = [
            *(f"--comment={node.itername}", "--export=ALL", *self._requests.of(node), *options),
            *(f"--output={output}", f"--error={output}", "--open-mode=append"),
        ]
        script = f"export PYTHONPATH={shlex.quote(search_path)}\nexec {command}"
        try:
            number = self.queue.submit(self._requests.header, script, options)
        except SlurmError as error:
            # SLURM says "job submit limit" for lasting refusals too, unless it names the limit.
            if not (
                _QUEUE_IS_FULL.search(str(error)) or (n_queued and "submit limit" in str(error))
            ):
                raise
            self._warn_once(f"The queue is full, so the next job waits for room ({error}).")
            return None
        log.debug(f"{node.itername} is SLURM job {number}")
        self._queued[number], self._pending[number] = (node, log_file), None
        return number

    def _is_pending(self, taskid: str) -> bool:
        self.queue.refresh()
        own = self.queue.jobs[taskid]
        if own.state == "PENDING" and _TOO_LARGE.search(own.reason):
            return False
        if own.state == "PENDING" and not _ORDINARY.fullmatch(own.reason):
            self._warn_once(f"A job is waiting, and SLURM gives this reason: {own.reason}.")
        if own.state == "REQUEUE_HOLD":
            self._warn_once(f"A job is held (REQUEUE_HOLD). To go on: scontrol release {taskid}")
        return own.state not in ENDED and own.state not in _HELD

    def _get_result(self, taskid: str) -> dict[str, Any] | None:
        if refusal := self._pending[taskid]:
            return task_result(refusal)
        if self._is_pending(taskid):
            return None
        node, log_file = self._queued[taskid]
        if (state := self.queue.jobs[taskid].state) in _HELD:
            words = f"SLURM job {taskid} is held in the state {state}: {_HELD[state]}."
            failure: Failure | None = Failure(node.itername, words, job.tail(log_file))
        elif job.report_of(log_file).exists():
            self._reported.append(taskid)
            failure = job.replay_report(log_file)
        elif cause := self._why_lost(taskid):
            failure = Failure(node.itername, f"SLURM job {taskid} {cause}.", job.tail(log_file))
        else:
            return None
        if failure and log_file.exists():
            failure = replace(failure, job_log=str(log_file))
        return task_result(failure)

    def _why_lost(self, number: str) -> str | None:
        """Say why a job left no report, or return None if the report may still come."""
        own = self.queue.jobs[number]
        if own.state == "PENDING":
            return f"can never start ({own.reason}). Ask for less, or for another partition"
        if own.state == "FAILED" and (cause := _exit_cause(number)):
            return cause
        # A shared disk can show a file long after another computer wrote it.
        may_come = own.state in ("COMPLETED", "FAILED", "GONE")
        delay = self.plugin_args.get("job_finished_timeout", 60)
        if may_come and time.monotonic() - own.since < delay:
            return None
        return _ENDINGS.get(own.state, f"ended in the state {own.state}")


class SLURMGraphPlugin(SLURMPlugin, plugins.SLURMGraphPlugin):
    """Nipype's SLURMGraph plugin, which also waits for its jobs and reports their failures.

    Every node is queued at the start, behind the nodes that it needs, except that one which
    needs none and has `run_without_submitting` runs here. The jobs are then followed as
    `SLURMPlugin` follows them. If the queue fills, the rest are submitted as they become ready.

    Parameters
    ----------
    plugin_args : dict, optional
        As for `SLURMPlugin`.
    """

    def _prerun_check(self, graph: Any) -> None:
        self._numbers: dict[str, str] = {}
        """By node, the numbers of the jobs that were queued at the start."""
        self._done_here: set[str] = set()
        for node in graph:
            if node.run_without_submitting and not graph.in_degree(node):
                with suppress(Exception):  # A job of its own reports the error properly.
                    node.run(self._updatehash)
                    self._done_here.add(node.output_dir())
            node.run_without_submitting = False
        GraphPluginBase.run(self, graph, self._config, self._updatehash)

    def _submit_graph(
        self, pyfiles: list[str], dependencies: dict[int, list[int]], nodes: list[Node]
    ) -> None:
        for index, node in enumerate(nodes):
            earlier = [self._numbers.get(nodes[each].output_dir()) for each in dependencies[index]]
            if node.output_dir() in self._done_here or (not any(earlier) and _is_cached(node)):
                continue
            # SLURM soon forgets a finished job, and then refuses a dependency on it.
            awaited = [n for n in earlier if n and not job.has_succeeded(self._queued[n][1])]
            options = [f"--dependency=afterok:{':'.join(awaited)}", "--kill-on-invalid-dep=yes"]
            number = None
            with suppress(SlurmError):  # The node is tried again, and reported, when it is ready.
                number = self._enqueue(node, pyfiles[index], options if awaited else ())
            if number is None:
                return
            self._numbers[node.output_dir()] = number

    def _submit_job(self, node: Node, updatehash: bool = False) -> str | None:
        return self._numbers.get(node.output_dir()) or super()._submit_job(node, updatehash)

    def _submit_mapnode(self, jobid: int) -> bool:
        """Run a MapNode as one job, since its length is unknown when the graph is queued."""
        return True

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        if self.procs[jobid].output_dir() in self._done_here:
            self._task_finished_cb(jobid, cached=True)
            return True
        is_queued = self.procs[jobid].output_dir() in self._numbers
        return not is_queued and super()._local_hash_check(jobid, graph)


def _is_cached(node: Node) -> bool:
    """Return whether running the node would only load its earlier result."""
    if node.overwrite or (node.overwrite is None and node.interface.always_run):
        return False
    with suppress(Exception):  # Running the node reports the error properly.
        return all(node.is_cached())
    return False


def _exit_cause(number: str) -> str | None:
    """Say how a failed job's script ended, unless it may have left a report."""
    with suppress(SlurmError):
        if match := re.search(r"\bExitCode=(\d+):(\d+)", call("scontrol", "show", "job", number)):
            status, signal_number = map(int, match.groups())
            if 0 < signal_number < 32:
                return f"was {describe_signal(signal_number)}"
            if signal_number:
                return "could not be started. Check that the work folder is on a shared disk"
            if status != job.REPORTED_FAILURE:
                return f"exited with status {status}"
    return None
