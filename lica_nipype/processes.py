"""Sharing pure-Python work among forked processes, where threads would only take turns."""

import gc
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from multiprocessing.connection import wait
from typing import Any, TypeVar

from lica_nipype.arrays import n_threads, threads

Result = TypeVar("Result")

_JOBS_IN_HAND = 2
"""Each process is given a job ahead, so that it never waits for the next."""


def _serve(jobs: Sequence[Callable[[], Any]], own: Any, parents: list[Any]) -> None:
    """Do each job that is asked for. With the parent's ends closed here, its death ends this."""
    try:
        for end in parents:
            end.close()
        gc.freeze()  # A collection would copy every page that holds an object.
        with threads(1):
            while True:
                own.send((index := own.recv(), jobs[index]()))
    finally:
        os._exit(0)


def _results(ends: list[Any], n_jobs: int) -> Iterator[tuple[int, Any]]:
    """Hand out the jobs' numbers, and yield each with its result until no process is busy."""
    waiting, in_hand = iter(range(n_jobs)), dict.fromkeys(ends, 0)

    def give(end: Any) -> None:
        for index in islice(waiting, 1):
            in_hand[end] += 1
            with suppress(OSError):  # Reading will show that the process is gone.
                end.send(index)

    for end in ends * _JOBS_IN_HAND:
        give(end)
    while busy := [end for end in ends if in_hand[end]]:
        for end in list[Any](wait(busy)):
            try:
                found = end.recv()
            except (EOFError, OSError):
                in_hand[end] = 0
                continue
            in_hand[end] -= 1
            give(end)
            yield found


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
    context, ends, workers = multiprocessing.get_context("fork"), list[Any](), []
    try:
        for _ in range(count):
            end, theirs = context.Pipe()
            ends.append(end)
            workers.append(context.Process(target=_serve, args=(jobs, theirs, ends)))
            workers[-1].start()
            theirs.close()
        done, arriving = dict[int, Result](), _results(ends, len(jobs))
        for index, job in enumerate(jobs):
            while index not in done and (found := next(arriving, None)):
                done.update([found])
            yield done.pop(index) if index in done else job()
    finally:
        for worker, end in zip(workers, ends, strict=False):
            end.close()
            if worker.pid:
                worker.kill()
                worker.join()
