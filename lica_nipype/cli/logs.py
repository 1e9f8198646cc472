"""Messages on the terminal and in the log file."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

from lica_nipype.progress import log


class _Once(logging.Filter):
    """The checks before a run and the run itself raise the same warnings."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        is_new = record.getMessage() not in self._seen
        self._seen.add(record.getMessage())
        return is_new


class _Format(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{super().format(record)}"


def _dressed(handler: logging.Handler, level: int) -> logging.Handler:
    handler.setLevel(level)
    handler.setFormatter(_Format())
    handler.addFilter(_Once())
    return handler


class Messages:
    """Keeps what is logged until there is a file for it."""

    def __init__(self) -> None:
        self.held = MemoryHandler(capacity=1, flushOnClose=False)
        self.file: Path | None = None

    def keep_in(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.held.setTarget(_dressed(logging.FileHandler(path, encoding="utf-8"), logging.DEBUG))
        self.held.flush()
        self.file = path


@contextmanager
def messages(verbose: int) -> Iterator[Messages]:
    kept = Messages()
    terminal = _dressed(
        logging.StreamHandler(sys.stderr), logging.DEBUG if verbose else logging.INFO
    )
    before = log.level, log.propagate, logging.raiseExceptions
    log.setLevel(logging.DEBUG)
    # A log on a full disk must not bury the run's own message under tracebacks.
    log.propagate = logging.raiseExceptions = False
    log.addHandler(terminal)
    log.addHandler(kept.held)
    try:
        yield kept
    finally:
        log.removeHandler(terminal)
        log.removeHandler(kept.held)
        if kept.held.target:
            with suppress(OSError):
                kept.held.target.close()
        log.setLevel(before[0])
        log.propagate, logging.raiseExceptions = before[1:]
