"""Messages on the terminal and in the log file."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path
from typing import Any

from tqdm import tqdm

from lica_nipype.errors import merged, names_a_file
from lica_nipype.progress import BAR_LEVEL, log


class _Once(logging.Filter):
    """Shows each warning once, although both the plan and the run itself may raise it."""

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


class _Terminal(logging.StreamHandler):
    """Prints messages and, if it prints to a terminal, draws progress as a bar below them.

    Warnings that name a file wait for the next message, so that one cause is printed once.
    """

    def __init__(self, level: int) -> None:
        super().__init__(sys.stderr)
        self._least = level
        self._bar: Any = None
        self._held: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        done, total = getattr(record, "progress", None) or (0, 0)
        if record.levelno == logging.WARNING and names_a_file(text := record.getMessage()):
            self._held.append(text)
        elif total and self.stream.isatty():
            if self._bar is None:
                self._bar = tqdm(file=self.stream, leave=False, bar_format="{bar:20} {desc}")
            self._bar.total, self._bar.n = total, done
            self._bar.set_description_str(record.getMessage())
            if done == total:
                self.close()
        elif record.levelno >= self._least:
            self.show(*[] if total else self.warnings(), record)

    def warnings(self) -> list[logging.LogRecord]:
        """Return the warnings that wait, and forget them."""
        texts, self._held = merged(self._held), []
        level = {"levelno": logging.WARNING, "levelname": "WARNING"}
        return [logging.makeLogRecord(level | {"msg": text}) for text in texts]

    def show(self, *records: logging.LogRecord) -> None:
        with tqdm.external_write_mode(self.stream, nolock=True):
            for record in records:
                super().emit(record)

    def close(self) -> None:
        if self._bar is not None:
            self._bar = self._bar.close()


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
        self.held.setTarget(
            _dressed(
                logging.FileHandler(path, encoding="utf-8", errors="backslashreplace"),
                logging.DEBUG,
            )
        )
        self.held.flush()
        self.file = path


@contextmanager
def messages(verbose: int) -> Iterator[Messages]:
    kept = Messages()
    _dressed(terminal := _Terminal(logging.DEBUG if verbose else logging.INFO), BAR_LEVEL)
    kept.held.setLevel(logging.DEBUG)
    tqdm.monitor_interval = 0  # Its thread would be running when workers are forked.
    before = log.level, log.propagate, logging.raiseExceptions
    log.setLevel(BAR_LEVEL)
    # A log on a full disk must not bury the run's own message under tracebacks.
    log.propagate = logging.raiseExceptions = False
    log.addHandler(terminal)
    log.addHandler(kept.held)
    try:
        yield kept
    finally:
        log.removeHandler(terminal)
        terminal.show(*terminal.warnings())
        terminal.close()
        log.removeHandler(kept.held)
        if kept.held.target:
            with suppress(OSError):
                kept.held.target.close()
        log.setLevel(before[0])
        log.propagate, logging.raiseExceptions = before[1:]
