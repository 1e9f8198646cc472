"""Array types, and helpers that share work among threads and keep the results in order."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from importlib import import_module
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

Item = TypeVar("Item")
Result = TypeVar("Result")

VALUES_IN_CACHE = 2**16
"""Arithmetic on arrays of this size stays in a core's cache, which makes it far quicker."""

_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)


class Stack(Protocol):
    """A float32 array of (scans, rows, voxels) that need not fit in memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...

    def __setitem__(self, index: Any, value: Any, /) -> None: ...


class Columns(Protocol):
    """A matrix of (rows, voxels) that need not fit in memory. Read it as `[:, slice]`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Selected:
    """A read-only view of some scans of a stack, with `factors` for its rows and `unit` for voxels.

    Index it as `[scan]` or `[:, row, voxels]`.
    """

    def __init__(
        self,
        stack: Stack,
        scans: IntArray,
        factors: FloatArray | None = None,
        unit: FloatArray | None = None,
    ) -> None:
        self._stack, self._scans = stack, scans
        self._factors = None if factors is None else factors[scans].astype(np.float32)
        self._unit = None if unit is None else np.broadcast_to(unit, stack.shape[2])
        self.shape: tuple[int, ...] = (len(scans), *stack.shape[1:])

    def __getitem__(self, index: Any) -> FloatArray:
        scans, row, voxels = index if isinstance(index, tuple) else (index, ..., slice(None))
        own = self._scans[scans]
        values = self._stack[own] if row is ... else self._stack[own, row, voxels]
        values = values if self._factors is None else values * self._factors[scans, row, None]
        return values if self._unit is None else values * self._unit[voxels]

    def __setitem__(self, index: Any, value: Any) -> None:
        raise TypeError("A selection is read-only.")


def blocks(length: int, size: int) -> list[slice]:
    """Return consecutive slices of at most `size` items that cover `length`."""
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def column_blocks(matrix: Columns) -> list[slice]:
    """Return blocks of columns that stay in the cache, but are wide enough for quick products."""
    n_rows, n_columns = matrix.shape
    return blocks(n_columns, min(max(2 * VALUES_IN_CACHE // max(n_rows, 1), 2 * n_rows), 4096))


def cross(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return left @ right.T. Unlike `@`, `np.dot` lets other threads run if the result is small."""
    return np.dot(left, right.T)


def standardised(rows: FloatArray) -> FloatArray:
    """Give each row a mean of 0 and a norm of 1. A constant row becomes 0."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-30)


@lru_cache(maxsize=1)
def _libraries(_n_modules: int) -> ThreadpoolController:
    """Find the libraries that have threads. That is slow, and only an import can add one."""
    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """Limit the threads of BLAS and OpenMP, as `threadpoolctl.threadpool_limits` does."""
    return _libraries(len(sys.modules)).limit(limits=count)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let `parallel_map` use `count` threads, each with a serial BLAS.

    The products here are too narrow for BLAS to share out well, and a serial BLAS makes results
    independent of the number of threads. As in scikit-learn, -1 is every CPU, and -2 all but one.
    """
    if count < 0:
        count = import_module("joblib").effective_n_jobs(count)
    token = _n_threads.set(max(1, count))
    try:
        with blas_threads(1):
            yield
    finally:
        _n_threads.reset(token)


def n_threads() -> int:
    """Return the number of threads that `threads` allows here."""
    return _n_threads.get()


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply `function` on the allowed threads. Yield results in order, holding few at a time."""
    count = n_threads()
    if count == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def parallel_each(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `function` on each item on the allowed threads, and discard the results."""
    deque(parallel_map(function, items), maxlen=0)


def parallel_sum(function: Callable[[Item], FloatArray], items: Iterable[Item]) -> FloatArray:
    """Add up the results of `parallel_map` in their order, in float64."""
    total: Any = np.float64(0)
    for part in parallel_map(function, items):
        total += part
    return total
