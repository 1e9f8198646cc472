"""What every stored result has: a key of its inputs, and a checksum of each of its files."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from isal import isal_zlib

from lica_nipype.errors import InputError
from lica_nipype.store.keys import fingerprint

Checksums = dict[str, Any]
"""By each file's name. A record before format version 4 has a size or a fingerprint instead."""

_CHUNK = 2**20
_of_large_files: dict[tuple[int, ...], str] = {}


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    starts = range(0, os.fstat(file.fileno()).st_size, _CHUNK)
    return (os.pread(file.fileno(), _CHUNK, start) for start in starts)


def _checksum(file: BinaryIO) -> str:
    """Return a checksum of all of a file. A large one is read again only if it was written to."""
    own, value = os.fstat(file.fileno()), 0
    state = own.st_dev, own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns
    if state in _of_large_files:
        return _of_large_files[state]
    for chunk in _chunks(file):
        value = isal_zlib.crc32(chunk, value)
    found = f"crc32 {value:08x} of {own.st_size} bytes"
    return _of_large_files.setdefault(state, found) if own.st_size > _CHUNK else found


def checksums(folder: Path, paths: Iterable[Path]) -> Checksums:
    """Return the checksums of files under `folder`, for a record."""
    found = {}
    for path in paths:
        with path.open("rb") as file:
            found[str(path.relative_to(folder))] = _checksum(file)
    return found


def is_intact(file: BinaryIO, recorded: Any) -> bool:
    """Return whether an open file still is what a record says."""
    if isinstance(recorded, int):  # Maps have no long run of zeros, but a broken copy has.
        has_gap = file.name.endswith(".npy") and any(bytes(4096) in x for x in _chunks(file))
        return os.fstat(file.fileno()).st_size == recorded and not has_gap
    is_checksum = recorded.startswith("crc32")
    return recorded == (_checksum(file) if is_checksum else fingerprint(Path(file.name)))


def damage(path: object) -> InputError:
    """Return the error for a stored file that is not intact."""
    return InputError(
        f"{path} is missing, or is not as it was written. If its folder was moved, give the "
        "present path. Otherwise copy it again, or run the analysis again."
    )


class StoredResult:
    """The files that a stage made, and a `record` of them, which is written last.

    The record has a `key`, and the checksums of its `files`, whose names start from `folder`.
    """

    record: Any
    folder: Any

    def _is_intact(self, name: str) -> bool:
        try:
            with (self.folder / name).open("rb") as file:
                return is_intact(file, self.record.files[name])
        except FileNotFoundError:
            return False

    def is_current(self, key: str) -> bool:
        """Return whether the result was made from the inputs that have this key, and is intact."""
        return self.record.key == key and all(map(self._is_intact, self.record.files))

    def check(self, *paths: Path) -> None:
        """Refuse any of these files, or by default of all, that is not intact."""
        for name in [str(path.relative_to(self.folder)) for path in paths] or self.record.files:
            if name in self.record.files and not self._is_intact(name):
                raise damage(self.folder / name)
