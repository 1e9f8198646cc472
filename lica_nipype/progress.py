"""The progress of long tasks, as log records. The command draws them as bars on a terminal."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from lica_nipype.phrases import duration

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 10.0
BAR_LEVEL = 5
"""The level, below DEBUG, of the frequent records that only move a bar."""

log = logging.getLogger("lica_nipype")


class Ticker:
    """Says when a line of progress is due, so that a log file is not flooded."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def tick(self, message: str, **extra: object) -> None:
        """Log the message at INFO if the last such line is old enough, and else at `BAR_LEVEL`."""
        level = BAR_LEVEL
        if time.monotonic() - self._last >= SECONDS_BETWEEN_LINES:
            self._last, level = time.monotonic(), logging.INFO
        log.log(level, message, extra=extra)


class Progress:
    """Counts finished items, and logs a line such as "Denoising: 21 of 32 people" now and then."""

    def __init__(self, task: str, total: int, unit: str) -> None:
        self._task, self._total, self._unit, self._done = task, total, unit, 0
        self._started, self._ticker = time.monotonic(), Ticker()

    def advance(self) -> None:
        """Count one more item."""
        self._done += 1
        line = f"{self._task}: " * bool(self._task) + f"{self._done} of {self._total} {self._unit}"
        if self._done < self._total:
            left = (time.monotonic() - self._started) * (self._total / self._done - 1)
            line += f", about {duration(left)} left"
        self._ticker.tick(line, progress=(self._done, self._total))


def track(items: Iterable[Item], total: int, task: str, unit: str) -> Iterator[Item]:
    """Yield the items, and log the progress through them."""
    progress = Progress(task, total, unit)
    for item in items:
        yield item
        progress.advance()
