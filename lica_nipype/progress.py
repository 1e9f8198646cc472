"""Progress of long stages as plain log lines, which read as well in a file as on a terminal."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 10.0

log = logging.getLogger("lica_nipype")


class Ticker:
    """Logs a line when the last one is old enough."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def tick(self, message: str) -> None:
        if time.monotonic() - self._last >= SECONDS_BETWEEN_LINES:
            log.info(message)
            self._last = time.monotonic()


def track(items: Iterable[Item], total: int, task: str) -> Iterator[Item]:
    """Pass the items on, saying now and then how many are done."""
    ticker = Ticker()
    for done, item in enumerate(items, start=1):
        yield item
        ticker.tick(f"{task}: {done} of {total}")
