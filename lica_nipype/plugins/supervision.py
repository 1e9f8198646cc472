"""What all four plugins add to Nipype's: progress, clean stops, and errors that name the cause."""

import math
import sys
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.plugins.base import PluginBase

from lica_nipype.arrays import blas_threads
from lica_nipype.errors import Problems
from lica_nipype.plugins.failures import Failure, as_error
from lica_nipype.plugins.nodes import describe_failure
from lica_nipype.plugins.signals import Interruptions
from lica_nipype.progress import Progress, log


class _Stop(BaseException):
    """Leaves Nipype's loop, which catches every `Exception`."""


def check_amounts(amounts: Mapping[str, Any]) -> None:
    """Refuse any amount of CPUs, memory, jobs or seconds that is not None or above 0."""
    problems = Problems()
    for name, value in amounts.items():
        whole = name in ("--nprocs", "n_procs", "max_jobs")
        is_number = isinstance(value, int if whole else int | float) and not isinstance(value, bool)
        if value is not None and not (is_number and 0 < value < math.inf):
            problems.add(f"{name} is {value!r}: give a {'whole ' * whole}number above 0.")
    problems.raise_any()


def task_result(failure: Failure | None) -> dict[str, Any]:
    """Return the dictionary that Nipype expects from `_get_result`."""
    return {"result": None, "traceback": failure and [failure.cause], "failure": failure}


class Supervised(PluginBase):
    """A mixin that goes before one of Nipype's plugins in a class's bases.

    The run stops at the first failure. It goes on after a node refuses its inputs, so that the
    user sees all refusals at once.
    """

    poll_seconds = 0.005
    """Replaces Nipype's pause of 2 s between looks at the running nodes."""

    def __init__(self, plugin_args: Mapping[str, Any] | None = None) -> None:
        given = {name: value for name, value in (plugin_args or {}).items() if value is not None}
        amounts = ("n_procs", "memory_gb", "max_jobs", "job_finished_timeout")
        check_amounts({name: given.get(name) for name in amounts})
        super().__init__(plugin_args=given)
        self._status_callback = self._observe

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph. `Workflow.run` calls this."""
        config = deepcopy(config)
        config["execution"]["poll_sleep_duration"] = self.poll_seconds
        self.pending_tasks: list[Any] = []
        self._failures: list[Failure] = []
        self._stages: set[str | None] = {None}
        """The stages that have been announced. A node names its own in `plugin_args`."""
        self._progress = _progress_by_node(graph)
        # Nodes that run in this process may share a login node with other people.
        with Interruptions() as self._interruptions, blas_threads(1):
            try:
                self._run_graph(graph, config, updatehash)
            except _Stop:
                pass
            finally:
                self._interruptions.hold()
                self._close()
        if self._failures:
            raise as_error(self._failures, Path(config["execution"]["crashdump_dir"]))

    def _run_graph(self, graph: Any, config: Any, updatehash: bool) -> None:
        super().run(graph, config, updatehash=updatehash)

    def _close(self) -> None:
        """End whatever is still running."""

    def _observe(self, node: Node, status: str) -> None:
        """Take Nipype's news that a node has reached "start", "end" or "exception"."""
        self._interruptions.check()
        if callback := self.plugin_args.get("status_callback"):
            callback(node, status)
        if status == "start" and (stage := node.plugin_args.get("stage")) not in self._stages:
            self._stages.add(stage)
            log.info(stage)
        if status == "end":
            log.debug("Finished %s", node.itername)
            if node in self._progress:
                self._progress[node].advance()

    def _record(self, failure: Failure) -> None:
        self._failures.append(failure)
        if not (failure.problems or self.plugin_args.get("keep_going")):
            raise _Stop

    def _report_crash(self, node: Node, result: Any = None) -> None:
        """Record the failure. Nipype would write a crash file even for a refused input."""
        self._record((result or {}).get("failure") or describe_failure(node, sys.exception()))

    def _postrun_check(self) -> None:
        """Keep Nipype from raising its own error, since `run` raises one that says more."""
        self._run_errors: list[Any] = []


def _progress_by_node(graph: Any) -> dict[Node, Progress]:
    """Count the nodes whose `plugin_args` name a task and a unit, or all of a user's own graph."""
    groups: dict[tuple[str, str], list[Node]] = {}
    for node in graph:
        if label := node.plugin_args.get("progress"):
            groups.setdefault(label, []).append(node)
    if not groups and not any("stage" in node.plugin_args for node in graph):
        groups["", "steps done"] = list(graph)
    found: dict[Node, Progress] = {}
    for (task, unit), nodes in groups.items():
        found |= dict.fromkeys(nodes, Progress(task, len(nodes), unit))
    return found
