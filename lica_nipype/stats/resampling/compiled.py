"""Compiling inner loops with Numba. It is slow to import, so import its users only when needed."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _Cache(FunctionCache):
    """Numba's cache, which otherwise ends the run if its folder is full or a file is damaged."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function when it is first called, and keep the result on disk where possible."""
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(Exception):  # No folder can be written to, as in a container without a home.
        dispatcher._cache = _Cache(function)  # as `cache=True` does
    return dispatcher
