"""Running one node in a worker or a job, and telling the main process what happened."""

import logging
import os
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.engine.nodes import NodeExecutionError

from lica_nipype.arrays import blas_threads
from lica_nipype.errors import InputError, explained
from lica_nipype.plugins.failures import Failure
from lica_nipype.progress import log

# Libraries that are loaded later read these; threadpoolctl reaches those that are loaded already.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_SWALLOWED = re.compile(r"(.*?)\n?An exception of type (\w+) occurred while [^\n]*", re.DOTALL)


def run_node(node: Node, threads: int, updatehash: bool) -> Failure | None:
    """Run a node on at most `threads` threads. Return its failure, if it has one."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    try:
        with explained(node.base_dir), blas_threads(threads):
            node.run(updatehash=updatehash)
    except Exception as error:
        return describe_failure(node, error)
    return None


def describe_failure(node: Node, error: BaseException | None) -> Failure:
    """Describe the error that running a node raised."""
    if isinstance(error, InputError):
        return Failure(node.itername, str(error), problems=error.problems)
    return _from_interface(node, error) or Failure(
        node.itername,
        f"{type(error).__name__}: {error}",
        "".join(traceback.format_exception(error)),
    )


def _from_interface(node: Node, error: BaseException | None) -> Failure | None:
    """Recover an interface's exception, of which Nipype keeps only a description in text."""
    if not isinstance(error, NodeExecutionError) or "while executing Node" not in str(error):
        return None
    with suppress(OSError, AttributeError):
        runtime = node.result.runtime
        if match := _SWALLOWED.fullmatch(runtime.traceback_args[0]):
            arguments, kind = match.groups()
            if any(kind == own.__name__ and _raised(own, runtime.traceback) for own in _refusals()):
                return Failure(node.itername, arguments, problems=arguments.split("\n"))
            said = re.findall(rf"^[\w.<>]*\b({kind}\b.*)", runtime.traceback, re.MULTILINE)
            details = f"{error}\nFolder: {node.output_dir()}\n\nInputs:{node.inputs}"
            return Failure(node.itername, said[-1] if said else kind, details)
    return None


def _refusals(kind: type[InputError] = InputError) -> Iterator[type[InputError]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _refusals(subclass)


def _raised(kind: type, text: str) -> bool:
    return f"\n{kind.__module__}.{kind.__qualname__}: " in text


@contextmanager
def quiet_nipype() -> Iterator[None]:
    """Silence Nipype, which logs three lines for each node and a traceback for each refusal."""
    logger = logging.getLogger("nipype")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before


class _Forwarder(logging.Handler):
    def __init__(self, send: Callable[[dict[str, Any]], None]) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        plain = {k: x for k, x in vars(record).items() if isinstance(x, str | int | float)}
        self._send(plain | {"msg": self.format(record), "progress": vars(record).get("progress")})


def forward_records(send: Callable[[dict[str, Any]], None]) -> None:
    """From now on, pass this process's log records to `send` instead of printing them."""
    log.handlers, log.propagate = [_Forwarder(send)], False


def replay_record(record: dict[str, Any]) -> None:
    """Log a record that another process has forwarded."""
    logging.getLogger(record["name"]).handle(logging.makeLogRecord(record))
