"""Tuning the C library's allocator in our own worker processes. Without glibc, nothing is done.

Left alone, glibc hands each large array back to the system when it is freed, and the next one has
to be faulted in and zeroed again. That took a sixth of a run's time.
"""

import ctypes
from contextlib import suppress

_MB = 2**20
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_SETTINGS = (
    (_MMAP_THRESHOLD, 32 * _MB),  # Older releases of glibc refuse more.
    (_MMAP_THRESHOLD, 48 * _MB),
    (_TRIM_THRESHOLD, 128 * _MB),
    (_ARENA_MAX, 1),
)


def reuse_freed_memory() -> None:
    """Keep the memory of all but the largest arrays for the next ones, in all threads."""
    with suppress(AttributeError, OSError):
        for setting in _SETTINGS:
            ctypes.CDLL(None).mallopt(*setting)


def release_freed_memory() -> None:
    """Hand the memory that was kept back to the system."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
