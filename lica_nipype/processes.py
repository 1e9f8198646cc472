"""Sharing pure-Python work among forked processes, where threads would only take turns."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, TypeVar

from lica_nipype.arrays import n_threads, threads

Result = TypeVar("Result")


def _serve(jobs: Sequence[Callable[[], Any]], sender: Any, receivers: list[Any]) -> None:
    """Send each job's result. With no receiver left open here, sending fails if the parent dies."""
    try:
        for receiver in receivers:
            receiver.close()
        with threads(1):
            for job in jobs:
                sender.send(job())
    finally:
        os._exit(0)


def forked_results(jobs: Sequence[Callable[[], Result]]) -> Iterator[Result]:
    """Yield the jobs' results in order, using a process for each thread that is allowed.

    A job sees this process's memory, so it need not be picklable, but it must change nothing. If a
    process fails, its jobs are done here, so that any error is raised in the usual way.
    """
    count = min(n_threads(), len(jobs))
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    if count < 2 or not can_fork or multiprocessing.current_process().daemon:
        yield from (job() for job in jobs)
        return
    context, receivers, workers = multiprocessing.get_context("fork"), list[Any](), []
    try:
        for share in range(count):
            receiver, sender = context.Pipe(duplex=False)
            receivers.append(receiver)
            workers.append(
                context.Process(target=_serve, args=(jobs[share::count], sender, receivers))
            )
            workers[-1].start()
            sender.close()
        done: dict[int, Result] = {}
        following = {receiver: share for share, receiver in enumerate(receivers)}
        for index, job in enumerate(jobs):
            while index not in done and receivers[index % count] in following:
                for ready in list[Any](wait(list(following))):
                    place = following.pop(ready)
                    with suppress(EOFError, OSError):
                        done[place] = ready.recv()
                        following[ready] = place + count
            yield done.pop(index) if index in done else job()
    finally:
        for worker, receiver in zip(workers, receivers, strict=False):
            receiver.close()
            if worker.pid:
                worker.kill()
                worker.join()
