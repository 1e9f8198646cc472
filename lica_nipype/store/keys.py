"""Keys: hashes that change when an input file, a setting or lica-nipype's version changes."""

import hashlib
import json
from pathlib import Path
from typing import Any

from lica_nipype import __version__

_ENDS = 2**16
_READ_WHOLE = 2**25


def fingerprint(path: Path) -> str | None:
    """Return a hash of a file's content, or None if there is no such file.

    Only the two ends of a large file are read. That is enough for gzip, which ends in a checksum of
    its content. For a large uncompressed file, the modification and change times are hashed too.
    """
    if not path.is_file():
        return None
    status = path.stat()
    digest = hashlib.sha256(str(status.st_size).encode())
    with path.open("rb") as file:
        if status.st_size <= (2 * _ENDS if path.suffix == ".gz" else _READ_WHOLE):
            digest.update(file.read())
            return digest.hexdigest()[:32]
        head = file.read(_ENDS)
        file.seek(-_ENDS, 2)
        digest.update(head + file.read())
    # Block gzip, which marks itself with an extra field, has a checksum for each block instead.
    if path.suffix != ".gz" or head[3] & 4:
        digest.update(f"{status.st_mtime_ns} {status.st_ctime_ns}".encode())
    return digest.hexdigest()[:32]


def key_of(*parts: Any) -> str:
    """Return a hash of lica-nipype's version and of `parts`. A `Path` counts by its content."""
    text = json.dumps([__version__, *parts], sort_keys=True, default=fingerprint)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
