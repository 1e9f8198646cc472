"""Running one node in this process, wherever that is."""

import logging
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.engine.nodes import NodeExecutionError
from threadpoolctl import threadpool_limits

from lica_nipype.errors import InputError
from lica_nipype.progress import log
from lica_nipype.workflows.failures import Failure

# Libraries that are loaded later read these; threadpoolctl reaches those that are loaded already.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_SWALLOWED = re.compile(r"(.*?)\n?An exception of type (\w+) occurred while [^\n]*", re.DOTALL)


def run_node(node: Node, threads: int) -> Failure | None:
    try:
        with threadpool_limits(threads):
            node.run()
    except InputError as error:
        return Failure(node.itername, str(error), problems=error.problems)
    except Exception as error:
        return _from_interface(node, error) or Failure(
            node.itername, f"{type(error).__name__}: {error}", traceback.format_exc()
        )
    return None


def _from_interface(node: Node, error: Exception) -> Failure | None:
    """Nipype swallows an interface's exception, and keeps its type and arguments as text."""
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


def is_cached(node: Node) -> bool:
    """Whether running the node would only load its earlier result."""
    if node.overwrite or (node.overwrite is None and node.interface.always_run):
        return False
    try:
        return all(node.is_cached())
    except Exception:  # Running the node reports it properly.
        return False


@contextmanager
def quiet_nipype() -> Iterator[None]:
    """Nipype prints three lines a node, and a traceback for each refusal."""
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
        kept = ("name", "levelno", "levelname", "created", "msecs", "process", "module", "lineno")
        self._send({name: getattr(record, name) for name in kept} | {"msg": self.format(record)})


def forward_records(send: Callable[[dict[str, Any]], None]) -> None:
    """From now on, give this process's log records to `send` alone, for `replay_record`."""
    log.handlers, log.propagate = [_Forwarder(send)], False


def replay_record(record: dict[str, Any]) -> None:
    logging.getLogger(record["name"]).handle(logging.makeLogRecord(record))
