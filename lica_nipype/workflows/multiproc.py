"""Nodes in forked workers, within an allowance of CPUs and memory.

A worker is forked after the graph is complete, so it shares the imports and the nodes, and is
told only which node to run.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from nipype.pipeline.engine import Node

from lica_nipype.bids.writing import abandon_writes
from lica_nipype.workflows.failures import Failure
from lica_nipype.workflows.scheduler import Backend, Outcome
from lica_nipype.workflows.signals import STOPPING, describe_signal
from lica_nipype.workflows.steps import THREAD_VARIABLES, forward_records, replay_record, run_node

_PR_SET_PDEATHSIG = 1
# A worker's own children keep its pipe open, so its death may go unannounced.
_SECONDS_BETWEEN_CHECKS = 1.0
_TIDY_AND_END = signal.SIGUSR2
_SECONDS_TO_TIDY = 5.0


@dataclass(frozen=True)
class _Worker:
    process: BaseProcess
    connection: Connection


class MultiProc(Backend):
    """A node that asks for more than the whole allowance runs alone."""

    def __init__(self, cpus: int, memory_gb: float) -> None:
        super().__init__(cpus)
        self._memory_gb = memory_gb
        self._workers: list[_Worker] = []
        self._busy: dict[_Worker, Node] = {}
        self._own: list[Node] = []

    def start(self, node: Node) -> bool:
        if not self._fits(node):
            return False
        if node.run_without_submitting:
            self._own.append(node)
            return True
        idle = (w for w in self._workers if w not in self._busy and w.process.is_alive())
        worker = next(idle, None) or self._fork()
        self._busy[worker] = node
        with suppress(OSError):  # If it has just died, `wait` says so.
            worker.connection.send((node.index, self.threads(node)))
        return True

    def wait(self) -> list[Outcome]:
        if self._own:
            return [self.run_here(self._own.pop(0))]
        outcomes: list[Outcome] = []
        while not outcomes:
            wait([worker.connection for worker in self._busy], _SECONDS_BETWEEN_CHECKS)
            outcomes = [outcome for w in list(self._busy) if (outcome := self._collect(w))]
        return outcomes

    def drop(self, nodes: Collection[Node]) -> None:
        """No node is taken before its inputs exist."""

    def close(self) -> None:
        deadline = time.monotonic() + _SECONDS_TO_TIDY
        for worker in self._busy:
            if worker.process.pid and worker.process.is_alive():
                os.kill(worker.process.pid, _TIDY_AND_END)
        for worker in self._workers:
            if worker in self._busy:
                worker.process.join(max(0, deadline - time.monotonic()))
            worker.process.kill()
        for worker in self._workers:
            worker.process.join()
            worker.connection.close()

    def _fits(self, node: Node) -> bool:
        together = [node, *self._busy.values(), *self._own]
        return len(together) == 1 or (
            sum(map(self.threads, together)) <= self.cpus
            and sum(each.mem_gb for each in together) <= self._memory_gb
        )

    def _fork(self) -> _Worker:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        nodes = {node.index: node for node in self.graph}
        process = context.Process(target=_serve, args=(theirs, nodes, os.getpid()))
        # A signal between the fork and the bookkeeping would leave a worker that nobody ends.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
        try:
            process.start()
            self._workers.append(_Worker(process, ours))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
        return self._workers[-1]

    def _collect(self, worker: _Worker) -> Outcome | None:
        alive = worker.process.is_alive()
        try:
            while worker.connection.poll():
                message = worker.connection.recv()
                if not isinstance(message, dict):
                    return self._busy.pop(worker), message
                replay_record(message)
        except (EOFError, OSError):
            alive = False
        if alive:
            return None
        worker.process.join()
        node, code = self._busy.pop(worker), worker.process.exitcode or 0
        cause = f"was {describe_signal(-code)}" if code < 0 else f"exited with status {code}"
        if code == -signal.SIGKILL:
            cause += ". Allow the job more memory, or run fewer steps at once with --nprocs"
        details = (
            f"The step expected to need {node.mem_gb:.2g} GB of the {self._memory_gb:.3g} GB "
            f"allowed, and ran beside {len(self._busy)} others.\nFolder: {node.output_dir()}\n"
        )
        return node, Failure(node.itername, f"its worker process {cause}.", details)


def _serve(connection: Connection, nodes: dict[int, Node], parent: int) -> None:
    _die_with(parent)
    for number in STOPPING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
    signal.signal(_TIDY_AND_END, _tidy_and_end)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPPING)
    forward_records(connection.send)
    while True:
        index, threads = connection.recv()
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
        failure = run_node(nodes[index], threads)
        sys.stdout.flush()
        connection.send(failure)


def _tidy_and_end(*_: object) -> None:
    try:
        abandon_writes()
    finally:
        os._exit(1)


def _die_with(parent: int) -> None:
    """An orphan would go on writing while the same command resumes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    by_kernel = sys.platform == "linux" and not ctypes.CDLL(None).prctl(
        _PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)
    )
    if not by_kernel:
        threading.Thread(target=watch, daemon=True).start()
    elif os.getppid() != parent:
        os._exit(1)
