"""Nodes as SLURM jobs, followed without an accounting database.

A job says how it ended in a small file. `squeue` is asked only to find the jobs that never will.
"""

import json
import math
import os
import pickle
import re
import shlex
import sys
import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nipype.pipeline.engine import Node

from lica_nipype.progress import log
from lica_nipype.workflows import job as job_module
from lica_nipype.workflows.failures import Failure, RunFailed
from lica_nipype.workflows.sbatch import Requests, SlurmError, call
from lica_nipype.workflows.scheduler import Backend, Outcome
from lica_nipype.workflows.signals import describe_signal
from lica_nipype.workflows.steps import is_cached, replay_record

_ENDINGS = {
    "CANCELLED": "was cancelled",
    "TIMEOUT": "reached its time limit. Give a longer one with --slurm-time",
    "DEADLINE": "missed its deadline",
    "OUT_OF_MEMORY": "ran out of memory. Ask for more with --mem=SIZE in the plugin's sbatch_args",
    "NODE_FAIL": "lost its computer",
    "BOOT_FAIL": "lost its computer",
    "PREEMPTED": "was pre-empted",
    "FAILED": "failed",
    "COMPLETED": "ended without a report. Check that the work folder is on a shared disk",
    "GONE": "left the queue without a report",
}
_NEVER_STARTS = re.compile(
    r"Partition(Config|NodeLimit|TimeLimit|Inactive)|BadConstraints|DependencyNeverSatisfied"
    r"|Max\w*Per(Job|Node)|requeued.held"
)
_QUEUE_IS_FULL = re.compile(r"MaxSubmit|job submit limit|temporarily unable", re.IGNORECASE)
_LONGEST_PAUSE = 2.0
_LONGEST_BETWEEN_QUERIES = 20.0
_LONGEST_SILENCE = 1800.0
_SECONDS_TO_LEAVE = 30.0
_LOG_TAIL_BYTES = 20_000


@dataclass
class _Job:
    number: str
    task: Path
    state: str = "PENDING"
    reason: str = ""
    exit: str | None = None
    since: float = 0.0

    @property
    def log(self) -> Path:
        return self.task.with_suffix(".log")


class Slurm(Backend):
    """With `whole_graph`, every node is queued at once behind those that it needs."""

    def __init__(
        self,
        requests: Requests,
        folder: Path,
        *,
        cpus: int | None,
        whole_graph: bool,
        max_jobs: float = math.inf,
        job_finished_timeout: float = 60.0,
    ) -> None:
        super().__init__(cpus or sys.maxsize)
        self.takes_waiting_nodes = whole_graph
        self._requests = requests
        self._max_jobs = self._room = max_jobs
        self._file_delay = job_finished_timeout
        # One name for all of a run's jobs finds even one whose submission was cut short.
        self._name = f"lica-{uuid.uuid4().hex[:10]}"
        self._folder = folder / self._name
        self._jobs: dict[Node, _Job] = {}
        self._ended: list[Outcome] = []
        self._own: list[Node] = []
        self._succeeded: set[Node] = set()
        self._reported: set[str] = set()
        self._halted = False
        self._started = self._asked = self._answered = time.monotonic()

    def start(self, node: Node) -> bool:
        if node.run_without_submitting and not self.takes_waiting_nodes:
            self._own.append(node)
        elif self._halted or len(self._jobs) >= self._room:
            return False
        elif self._is_due(node) and is_cached(node):
            self._succeeded.add(node)
            self._ended.append((node, None))
        else:
            try:
                self._jobs[node] = self._submit(node)
            except (SlurmError, OSError) as error:
                if self._jobs and _QUEUE_IS_FULL.search(str(error)):
                    self._room = len(self._jobs)
                    return False
                self._halted = True
                self._ended.append((node, Failure(node.itername, f"it got no job: {error}.")))
        return True

    def wait(self) -> list[Outcome]:
        if self._own and not self._ended:
            self._ended.append(self.run_here(self._own.pop(0)))
        pause = 0.05
        while not self._ended:
            time.sleep(pause)
            pause = min(1.2 * pause, _LONGEST_PAUSE)
            self._update_states()
            self._collect()
        outcomes, self._ended = self._ended, []
        self._succeeded.update(node for node, failure in outcomes if not failure)
        self._halted, self._room = False, self._max_jobs
        return outcomes

    def drop(self, nodes: Collection[Node]) -> None:
        if numbers := [self._jobs.pop(node).number for node in nodes if node in self._jobs]:
            with suppress(SlurmError):  # SLURM may have been first; `close` makes sure.
                call("scancel", *numbers)

    def close(self) -> None:
        """Cancel the jobs that have not reported, and see that all have left the queue."""
        if not self._folder.exists():
            return
        deadline = time.monotonic() + _SECONDS_TO_LEAVE
        cancelled = set(self._reported)
        try:
            while left := {n for n, (state, _) in self._queue().items() if state not in _ENDINGS}:
                if time.monotonic() > deadline:
                    raise SlurmError(f"{len(left)} have not left the queue")
                if left - cancelled:
                    with suppress(SlurmError):  # Some may have ended since the list was made.
                        call("scancel", *(left - cancelled))
                    cancelled |= left
                time.sleep(0.2)
        except SlurmError as error:
            with suppress(SlurmError):
                call("scancel", f"--name={self._name}")
            log.warning("Jobs may remain (%s). Check with: squeue --name=%s", error, self._name)

    def threads(self, node: Node) -> int:
        """Nodes that run here share a login node with other people."""
        return 1

    def _is_due(self, node: Node) -> bool:
        return all(before in self._succeeded for before in self.graph.predecessors(node))

    def _submit(self, node: Node) -> _Job:
        if not self._folder.exists():
            self._folder.mkdir(parents=True)
            log.info("Submitting SLURM jobs named %s, with logs in %s", self._name, self._folder)
        task = self._folder / f"{node.index}-{node.name}.pkl"
        task.write_bytes(pickle.dumps(node))
        command = [
            sys.executable,
            "-m",
            job_module.__name__,
            str(task),
            str(log.getEffectiveLevel()),
        ]
        search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        script = (
            f"{self._requests.header}\nexport PYTHONPATH={shlex.quote(search_path)}\n"
            f"exec {shlex.join(command)}\n"
        )
        # In the name of a log, sbatch reads % as a pattern.
        output = str(task.with_suffix(".log")).replace("%", "%%")
        options = [f"--comment={node.itername}", "--export=ALL"]
        options += self._requests.of(node, super().threads(node))
        options += ["--parsable", f"--job-name={self._name}", f"--chdir={self._folder}"]
        options += [f"--output={output}", f"--error={output}", *self._dependency(node)]
        said = call("sbatch", *options, text=script)
        numbers = re.findall(r"^(?:Submitted batch job )?([0-9]+)(?:;\S+)?\s*$", said, re.MULTILINE)
        if not numbers:
            raise SlurmError(f"sbatch printed no job number, but {said.strip()!r}")
        log.debug("%s is SLURM job %s", node.itername, numbers[-1])
        return _Job(numbers[-1], task, since=time.monotonic())

    def _dependency(self, node: Node) -> list[str]:
        # SLURM soon forgets a finished job, and then refuses a dependency on it.
        jobs = (self._jobs[before] for before in self.graph.pred[node] if before in self._jobs)
        numbers = [job.number for job in jobs if not _has_succeeded(job)]
        if not numbers:
            return []
        return [f"--dependency=afterok:{':'.join(numbers)}", "--kill-on-invalid-dep=yes"]

    def _queue(self) -> dict[str, tuple[str, str]]:
        said = call("squeue", "-h", "-a", "--states=all", f"--name={self._name}", "-o", "%i|%T|%r")
        rows = re.findall(r"^\s*([0-9]+)\|(\w+)\|(.*)$", said, re.MULTILINE)
        return {number: (state, reason) for number, state, reason in rows}

    def _update_states(self) -> None:
        """One query for all jobs, and fewer of them as the run goes on."""
        now = time.monotonic()
        if now - self._asked < min(1 + (now - self._started) / 20, _LONGEST_BETWEEN_QUERIES):
            return
        self._asked = now
        try:
            queue = self._queue()
        except SlurmError as error:
            if now - self._answered > _LONGEST_SILENCE:
                raise RunFailed(f"SLURM has stopped answering: {error}.") from None
            return
        self._answered = now
        for job in self._jobs.values():
            state, job.reason = queue.get(job.number, ("GONE", ""))
            if state != job.state:
                job.state, job.since = state, now
                job.exit = _exit(job.number) if state == "FAILED" else None

    def _collect(self) -> None:
        written = {path.name for path in self._folder.iterdir()}
        for node, job in list(self._jobs.items()):
            # A job that SLURM cancelled for want of its inputs is not the one to blame.
            if not self._is_due(node):
                continue
            if job_module.report_path(job.task).name in written:
                failure = self._read_report(job)
            elif cause := self._lost(job):
                failure = Failure(node.itername, f"SLURM job {job.number} {cause}.", _tail(job.log))
            else:
                continue
            del self._jobs[node]
            if failure and job.log.exists():
                failure = replace(failure, job_log=str(job.log))
            self._ended.append((node, failure))

    def _read_report(self, job: _Job) -> Failure | None:
        report = json.loads(job_module.report_path(job.task).read_text())
        self._reported.add(job.number)
        for record in report["records"]:
            replay_record(record)
        return Failure(**report["failure"]) if report["failure"] else None

    def _lost(self, job: _Job) -> str | None:
        """Why a job without a report will never leave one."""
        if job.state == "PENDING" and _NEVER_STARTS.search(job.reason):
            return f"can never start ({job.reason}). Ask for less, or for another partition"
        if job.state not in _ENDINGS:
            return None
        if job.state == "FAILED" and job.exit:
            return job.exit
        # A shared disk can show a file long after another computer wrote it.
        may_come = job.state in ("COMPLETED", "FAILED", "GONE")
        if may_come and time.monotonic() - job.since < self._file_delay:
            return None
        return _ENDINGS[job.state]


def _has_succeeded(job: _Job) -> bool:
    report = job_module.report_path(job.task)
    return report.exists() and not json.loads(report.read_text())["failure"]


def _exit(number: str) -> str | None:
    """How a failed job's script ended, unless it may have left a report."""
    with suppress(SlurmError):
        if match := re.search(r"\bExitCode=(\d+):(\d+)", call("scontrol", "show", "job", number)):
            status, signal_number = map(int, match.groups())
            if 0 < signal_number < 32:
                return f"was {describe_signal(signal_number)}"
            if signal_number:
                return "could not be started. Check that the work folder is on a shared disk"
            if status != job_module.REPORTED_FAILURE:
                return f"exited with status {status}"
    return None


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _LOG_TAIL_BYTES))
            return f"The end of {path}:\n{file.read().decode(errors='replace')}"
    except OSError:
        return "The job wrote no log.\n"
