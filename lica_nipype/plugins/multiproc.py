"""Running nodes side by side on this computer."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import compress
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.engine import Node

from lica_nipype.plugins.failures import Failure
from lica_nipype.plugins.heap import release_freed_memory, reuse_freed_memory
from lica_nipype.plugins.nodes import forward_records, replay_record, run_node
from lica_nipype.plugins.resources import allowed_cpus, allowed_memory_gb
from lica_nipype.plugins.signals import describe_signal
from lica_nipype.plugins.supervision import Supervised, task_result
from lica_nipype.store.writing import abandon_writes

_TERMINATED = 128 + signal.SIGTERM
_SECONDS_TO_TIDY = 5.0

# In a worker, the queue on which it sends its log records and says which task it has begun.
_messages: Any = None


class MultiProcPlugin(Supervised, plugins.MultiProcPlugin):
    """Nipype's MultiProc plugin, which ends the run if a worker is killed instead of hanging.

    It also sizes itself from the job and not the host, limits each node's BLAS threads, and
    starts a node as soon as there is room. A node that asks for more than there is runs alone.

    Parameters
    ----------
    plugin_args : dict, optional
        `n_procs` and `memory_gb` default to the CPUs and 90% of the memory that the job is
        allowed. With `keep_going`, the nodes that do not depend on a failed node still run.

    Examples
    --------
    >>> from nipype import Merge, Node, Workflow
    >>> workflow = Workflow("example", base_dir="work")
    >>> workflow.add_nodes([Node(Merge(2), "merge")])
    >>> workflow.inputs.merge.in1, workflow.inputs.merge.in2 = 1, 2
    >>> graph = workflow.run(plugin=MultiProcPlugin(plugin_args={"n_procs": 2}))
    >>> [node.result.outputs.out for node in graph]
    [[1, 2]]
    """

    def __init__(self, plugin_args: Mapping[str, Any] | None = None) -> None:
        super().__init__({**(plugin_args or {}), "raise_insufficient": False, "mp_context": "fork"})
        self.processors = self.plugin_args.get("n_procs", allowed_cpus())
        self.memory_gb = self.plugin_args.get("memory_gb", 0.9 * allowed_memory_gb())
        self._tasks: dict[int, tuple[Node, bool]] = {}
        self._worker_of: dict[int, int] = {}
        self._killed: dict[int, int] = {}
        """The exit code of each worker that ended without being asked to, by process id."""

    def _prerun_check(self, graph: Any) -> None:
        # Nipype collects garbage before every submission, which is slow unless old objects are
        # set aside.
        gc.freeze()
        for node in graph:  # One that is too small for a cluster job would still delay this loop.
            node.run_without_submitting &= not node.plugin_args.get("may_use_a_worker")
        super()._prerun_check(graph)
        self._new_pool()

    def _new_pool(self) -> None:
        self.pool.shutdown()
        context = multiprocessing.get_context("fork")
        self._queue = context.SimpleQueue()
        arguments = self._queue, os.getpid()
        self.pool: Any = ProcessPoolExecutor(self.processors, context, _start_worker, arguments)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Start what can be started. If nothing can, wait until a node ends."""
        before = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
        if self.proc_done.sum() == before:
            wait(self._task_obj.values(), 0.1, FIRST_COMPLETED)

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        self._taskid += 1
        self._tasks[self._taskid] = node, updatehash
        self._start(self._taskid)
        return self._taskid

    def _start(self, taskid: int) -> None:
        node, updatehash = self._tasks[taskid]
        # A worker keeps its freed memory only while more steps of the same kind are to come.
        to_come = sum(x.name == node.name for x in compress(self.procs, ~self.proc_done))
        is_last = to_come < 2 * self.processors
        arguments = taskid, node, min(node.n_procs, self.processors), updatehash, is_last
        self._replace_broken_pool()
        self._task_obj[taskid] = self.pool.submit(_run_task, *arguments)

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        is_done = self._task_obj[taskid].done()
        self._read_messages()
        try:
            return task_result(self._task_obj[taskid].result()) if is_done else None
        except BrokenProcessPool:
            self._replace_broken_pool()
        code = self._killed.get(self._worker_of.get(taskid, 0))
        if code is None and self._killed:  # The pool ended this worker because another one died.
            self._start(taskid)
            return None
        code = code or -signal.SIGTERM
        cause = f"was {describe_signal(-code)}" if code < 0 else f"exited with status {code}"
        if code == -signal.SIGKILL:
            cause += ". Allow the job more memory, or run fewer steps at once with --nprocs"
        node = self._tasks[taskid][0]
        details = (
            f"The step expected to need {node.mem_gb:.2g} GB of the {self.memory_gb:.3g} GB "
            f"allowed.\nFolder: {node.output_dir()}\n"
        )
        return task_result(Failure(node.itername, f"its worker process {cause}.", details))

    def _clear_task(self, taskid: int) -> None:
        super()._clear_task(taskid)
        del self._tasks[taskid]

    def _read_messages(self) -> None:
        while not self._queue.empty():
            if isinstance(message := self._queue.get(), dict):
                replay_record(message)
            else:
                self._worker_of.update([message])

    def _replace_broken_pool(self) -> None:
        if self.pool._broken:
            codes = self._end_workers()
            begun = set(self._worker_of.values())
            self._killed = {
                k: code for k, code in codes.items() if k in begun and code != _TERMINATED
            }
            self._new_pool()

    def _end_workers(self) -> dict[int, int]:
        """End the pool's workers, and return their exit codes by process id."""
        workers = list((self.pool._processes or {}).values())
        deadline = time.monotonic() + _SECONDS_TO_TIDY
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join(max(0, deadline - time.monotonic()))
            worker.kill()
        self.pool.shutdown()
        self._read_messages()
        return {worker.pid: worker.exitcode for worker in workers}

    def _close(self) -> None:
        gc.unfreeze()
        self._end_workers()


def _start_worker(messages: Any, parent: int) -> None:
    global _messages
    _messages = messages
    forward_records(messages.put)
    reuse_freed_memory()
    for number in (signal.SIGINT, signal.SIGHUP):  # The parent gets these too, and ends us.
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _tidy_and_exit)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _run_task(
    taskid: int, node: Node, threads: int, updatehash: bool, is_last: bool
) -> Failure | None:
    _messages.put((taskid, os.getpid()))
    failure = run_node(node, threads, updatehash)
    if is_last:
        release_freed_memory()
    sys.stdout.flush()
    return failure


def _tidy_and_exit(*_: object) -> None:
    try:
        abandon_writes()
    finally:
        os._exit(_TERMINATED)


def _exit_with_parent(parent: int) -> None:
    """An orphaned worker would go on writing while the user runs the command again."""
    while os.getppid() == parent:
        time.sleep(0.05)
    _tidy_and_exit()
