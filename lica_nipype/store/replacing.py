"""Replacing a set of files, all or nothing.

The old files are renamed to hidden names in their own folders, which needs no room and crosses no
disk. They are deleted only when every new file is in place. A journal lists both sets, so that a
replacement that fails or is killed can be undone, by this run or the next to open the folder.
"""

import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lica_nipype.errors import InputError
from lica_nipype.files import MAX_RECORD_BYTES, read_json
from lica_nipype.store.names import HIDDEN
from lica_nipype.store.writing import link, write_json


def journal_file(root: Path, desc: str) -> Path:
    """Return the path of the journal, which exists only while a replacement is unfinished."""
    return root / HIDDEN / f"replacing-{desc}.json"


def _aside(root: Path, names: Sequence[str], token: int) -> dict[Path, Path]:
    return {root / x: (root / x).with_name(f".{token:x}-{n}.old") for n, x in enumerate(names)}


def replace_files(root: Path, desc: str, old: Sequence[str], new: Mapping[str, Path]) -> None:
    """Remove the `old` files in their order, and then link the `new` ones, by name, in theirs."""
    token = uuid.uuid4().int
    journal = {"Token": token, "Old": old, "New": list(new), "IsDone": False}
    write_json(journal_file(root, desc), journal)
    try:
        for path, aside in _aside(root, old, token).items():
            path.rename(aside)
        for name, source in new.items():
            link(source, root / name)
        write_json(journal_file(root, desc), journal | {"IsDone": True})
    finally:
        settle(root, desc)


def settle(root: Path, desc: str) -> None:
    """End any unfinished replacement: delete the old files if it is done, and otherwise undo it."""
    if not (path := journal_file(root, desc)).exists():
        return
    journal = read_json(path, MAX_RECORD_BYTES)
    old, new = journal["Old"], journal["New"]
    if not all(f"desc-{desc}" in x and x[0] != "/" and "../" not in x for x in (*old, *new)):
        raise InputError(f"{path} lists files that are not of this analysis. Remove it.")
    asides = _aside(root, old, journal["Token"])
    # No new file is placed before the last old one is aside, and that one is put back first.
    if not journal["IsDone"] and all(map(os.path.lexists, list(asides.values())[-1:])):
        for name in (name for name in reversed(new) if os.path.lexists(root / name)):
            (root / name).unlink()
    for own, aside in reversed(asides.items()):
        if os.path.lexists(aside):
            aside.unlink() if journal["IsDone"] else aside.rename(own)
    for folder in {(root / name).parent for name in (old if journal["IsDone"] else new)}:
        with suppress(OSError):  # It goes only if it is empty.
            os.removedirs(folder)
    path.unlink()
