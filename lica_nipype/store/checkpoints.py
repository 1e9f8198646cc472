"""Checkpoints on disk, from which a long fit resumes after its run was killed."""

import time
from pathlib import Path
from typing import Any

from lica_nipype.errors import InputError
from lica_nipype.model.iteration import Checkpoints
from lica_nipype.progress import log
from lica_nipype.store.arrays import read_arrays, write_arrays

SECONDS_BETWEEN_SAVES = 20.0


class FileCheckpoints(Checkpoints):
    """Saves a fit's state in `folder` now and then. `key` identifies its inputs and settings."""

    def __init__(self, folder: Path, key: str) -> None:
        self.folder, self.key, self._last = folder, key, time.monotonic()

    def _path(self, stage: str) -> Path:
        return self.folder / f"checkpoint-{self.key}-{stage}.npz"

    def load(self, stage: str) -> dict[str, Any] | None:
        if not (path := self._path(stage)).is_file():
            return None
        try:
            state = read_arrays(path)
        except InputError:  # as after a power cut
            log.info(f"{path} cannot be read, so the fit starts again")
            return None
        log.info(f"Resuming the fit after iteration {len(state['changes'])}")
        return state

    def save(self, stage: str, state: dict[str, Any]) -> None:
        if time.monotonic() - self._last >= SECONDS_BETWEEN_SAVES:
            write_arrays(self._path(stage), **state)
            self._last = time.monotonic()

    def discard(self) -> None:
        """Remove all of this fit's checkpoints."""
        for path in self.folder.glob(self._path("*").name):
            path.unlink(missing_ok=True)
