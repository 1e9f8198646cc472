"""The `lica-nipype` command: its exit status and final error message."""

import atexit
import gc
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lica_nipype.cli.logs import Messages, messages
from lica_nipype.cli.parser import build_parser
from lica_nipype.errors import InputError, explained, merged
from lica_nipype.progress import log

MOST_PROBLEMS_SHOWN = 200


def _refuse(error: InputError, is_verbose: bool = False) -> int:
    problems = list(error.problems) if is_verbose else merged(error.problems)
    shown = [f"lica-nipype: error: {problem}" for problem in problems[:MOST_PROBLEMS_SHOWN]]
    if hidden := len(problems) - len(shown):
        shown.append(f"lica-nipype: and {hidden} more problems.")
    print("\n".join(shown), file=sys.stderr)
    return 2


def _fail(error: BaseException, kept: Messages) -> int:
    log.debug("".join(traceback.format_exception(error)))
    cause = (
        "interrupted"
        if isinstance(error, KeyboardInterrupt)
        else str(error) or type(error).__name__
    )
    where = f" The log is {kept.file}." if kept.file else ""
    log.error(f"{cause}\nThe run did not finish; the same command resumes it.{where}")
    return 1


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector inside the block, and skip its last pass when Python exits.

    Importing the libraries makes many objects that are never freed, and scanning them wastes time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except InputError as error:
        return _refuse(error)
    # We share out the work ourselves. BLAS would start a thread for each core, which spins.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        Path.home()
    except RuntimeError:  # A container's user may have none, and pybids then fails on import.
        os.environ["HOME"] = "/nonexistent"
    with messages(arguments.verbose) as kept:
        try:
            with _without_collection():
                from lica_nipype.cli.command import run

            with explained(arguments.output_dir):
                run(arguments, kept)
        except InputError as error:
            refusal = error
        except (Exception, KeyboardInterrupt) as error:
            return _fail(error, kept)
        else:
            return 0
    return _refuse(refusal, bool(arguments.verbose))
