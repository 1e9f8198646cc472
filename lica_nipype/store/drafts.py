"""Drafts: hidden folders in the output folder, in which an analysis is written until complete.

Only a complete draft is put in place, so a failure, a kill or a full disk spoils no earlier result.
"""

import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from lica_nipype.store.locks import locked
from lica_nipype.store.names import HIDDEN
from lica_nipype.store.replacing import replace_files, settle
from lica_nipype.store.writing import PARTIAL, remove_partial_files

_UNFINISHED = "unfinished"
_ABANDONED_SECONDS = 3600


def drafts_folder(root: Path, desc: str) -> Path:
    """Return the folder that holds the drafts of one --desc."""
    return root / HIDDEN / f"desc-{desc}"


@contextmanager
def sole_use(root: Path, desc: str) -> Iterator[None]:
    """Lock the analysis `desc` and its drafts against other runs, and tidy up after killed ones."""
    with locked(root, f"staging-{desc}"):
        settle(root, desc)
        folder = drafts_folder(root, desc)
        for marker in list(folder.glob(f"tree-*/{_UNFINISHED}")):
            _remove_draft(marker.parent)
        remove_partial_files(folder)
        yield


def _remove_draft(draft: Path) -> None:
    """Remove a draft. Its "unfinished" marker goes last, so it never looks complete if killed."""
    with suppress(OSError):
        (draft / _UNFINISHED).touch()
    for folder in list(draft.glob("*-*")):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def new_draft(root: Path, desc: str, keep: bool = False) -> Iterator[Path]:
    """Yield an empty draft, to be written like `root`. With `keep`, it stays if the block works."""
    draft = drafts_folder(root, desc) / f"tree-{uuid.uuid4().hex[:12]}"
    draft.mkdir(parents=True)
    try:
        (draft / _UNFINISHED).touch()
        yield draft
        if keep:
            (draft / _UNFINISHED).unlink()
    finally:
        if not keep or (draft / _UNFINISHED).exists():
            _remove_draft(draft)


def _rank(name: str) -> tuple[bool, bool, str]:
    """Sort a record after the files that it lists, since whoever finds it takes them as there."""
    return name.endswith("_decomposition.json"), name.endswith("_model.json"), name


def publish(
    draft: Path, root: Path, desc: str, old: Iterable[Path], others: Mapping[str, Path]
) -> list[Path]:
    """Put a draft's files, and `others` by name, in the place of the `old`. Return their paths."""
    own = (path for path in draft.glob("**/*.*") if path.is_file())
    new = {**others, **{str(path.relative_to(draft)): path for path in own}}
    there = {name for name in new if os.path.lexists(root / name)}
    kept = {name for name in there if new[name] == root / name}
    going = there.union(str(path.relative_to(root)) for path in old) - kept
    coming = {name: new[name] for name in sorted(new.keys() - kept, key=_rank)}
    replace_files(root, desc, sorted(going, key=_rank, reverse=True), coming)
    return [root / name for name in sorted(new)]


def clear(root: Path, desc: str, keep: Path | None = None) -> None:
    """Remove the drafts of `desc` except `keep`, and old temporary files of killed runs."""
    folder = drafts_folder(root, desc)
    for path in list(folder.glob("*")):
        if path.is_file():
            path.unlink()
        elif keep is None or path.name != keep.name:
            _remove_draft(path)
    with suppress(OSError):
        folder.rmdir()
    # Other runs write in these folders too, so only age tells that a file was abandoned.
    for path in (x for own in (root, root / "logs", root / HIDDEN) for x in own.glob(PARTIAL)):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()
