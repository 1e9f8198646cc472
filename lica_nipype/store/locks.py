"""File locks that keep two runs from writing the same files. A lock ends with its process."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lica_nipype.progress import log
from lica_nipype.store.names import HIDDEN


@contextmanager
def locked(root: Path, name: str, is_brief: bool = False) -> Iterator[bool]:
    """Hold an output folder's lock called `name`, and yield whether it had to be waited for.

    The lock file is never removed: on a network disk, that could give the lock two holders.
    A wait is announced unless it `is_brief`, as when a run's own steps take turns.
    """
    waited = False
    path = root / HIDDEN / "locks" / name.lower()
    path.parent.mkdir(parents=True, exist_ok=True)
    is_anothers = path.exists() and not os.access(path, os.W_OK)  # Reading is enough to lock it.
    with path.open("rb" if is_anothers else "ab", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = path.read_text(errors="replace")[:100] or "an unknown process"
            (log.debug if is_brief else log.info)(
                f"Waiting for another run ({holder}), which holds the lock {name} in {root}. This "
                "one goes on when that one ends. If it hangs, end it. To run both at once, give "
                "one another --desc or OUTPUT_DIR"
            )
            fcntl.flock(file, fcntl.LOCK_EX)
            waited = True
        except OSError as error:  # Each network file system has its own error for having no locks.
            log.warning(
                f"The file system of {root} cannot be locked ({error.strerror}). The run goes on, "
                "but start no other run that reduces the same visits or uses the same --desc."
            )
        with suppress(OSError):
            file.truncate(0)
            file.write(f"process {os.getpid()} on {os.uname().nodename}".encode())
        yield waited
