"""Refusals and warnings: the two ways the product tells a user that something is wrong."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


class InputError(ValueError):
    """Arguments or inputs were refused. Each problem names its file, cause and remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class LicaWarning(UserWarning):
    """The analysis went on, but its reader should know this."""


class Problems:
    """Gathers refusals, so that a user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        self.found.append(problem)

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Note an `InputError` raised in the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.problems)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def warn(message: str) -> None:
    """Raise a `LicaWarning` or, inside `collect_warnings`, log the message and keep it."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, LicaWarning, stacklevel=3)
    elif message not in collected:
        collected.append(message)
        logging.getLogger("lica_nipype").warning(message)


@contextmanager
def collect_warnings(*known: str) -> Iterator[list[str]]:
    """Keep the block's warnings for the outputs. `known` ones are kept but not logged again."""
    collected = list(dict.fromkeys(known))
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
