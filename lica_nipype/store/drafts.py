"""Drafts: hidden folders in the output folder, in which an analysis is written until complete.

Only a complete draft is moved into place, so a failure, a kill or a full disk spoils no earlier
results.
"""

import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lica_nipype.store.locks import locked
from lica_nipype.store.names import (
    HIDDEN,
    Names,
    analysis_files,
    figure_folder,
    log_file,
    report_file,
)
from lica_nipype.store.writing import atomic, remove_partial_files

_UNFINISHED = "unfinished"
_PARTIAL = f".{'[0-9a-f]' * 32}.part"
_ABANDONED_SECONDS = 3600


def drafts_folder(root: Path, desc: str) -> Path:
    """Return the folder that holds the drafts of one --desc."""
    return root / HIDDEN / f"desc-{desc}"


@contextmanager
def sole_use(root: Path, desc: str) -> Iterator[None]:
    """Lock the drafts of `desc` against other runs, and remove any that were left unfinished."""
    with locked(root, f"staging-{desc}"):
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
def new_draft(root: Path, desc: str) -> Iterator[Path]:
    """Yield an empty draft, to be written like `root`. It is removed if the block fails."""
    draft = drafts_folder(root, desc) / f"tree-{uuid.uuid4().hex[:12]}"
    draft.mkdir(parents=True)
    try:
        (draft / _UNFINISHED).touch()
        yield draft
        (draft / _UNFINISHED).unlink()
    except BaseException:
        _remove_draft(draft)
        raise


def link(source: Path, target: Path) -> None:
    """Hard-link a file, or copy it if that fails. Links are safe: no output is edited in place."""
    source = source.resolve() if source.is_symlink() else source
    try:
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        os.link(source, target)
    except OSError:
        with atomic(target) as temporary:
            shutil.copyfile(source, temporary)


def publish(draft_names: Names, root: Path, fit_root: Path, fit_files: Iterable[str]) -> list[Path]:
    """Move a draft into place, and return its files' new paths.

    Those of `fit_files` that the draft lacks are linked from `fit_root`, where the fit stays whole.

    It replaces the analysis of the same --desc, whose decomposition file is removed first. The new
    decomposition file is moved last, so a folder that has one holds a whole analysis.
    """
    desc, marker = draft_names.desc, draft_names.group("decomposition")
    draft = draft_names.root
    moves = {path: root / path.relative_to(draft) for path in analysis_files(draft, desc)}
    moves[marker] = moves.pop(marker)
    moved = set(moves.values())
    links = {name: target for name in fit_files if (target := root / name) not in moved}
    with locked(root, f"results-{desc}"):
        for folder in {target.parent for target in moved}:
            folder.mkdir(parents=True, exist_ok=True)
        old = analysis_files(root, desc)
        stale = set(old) - moved - set(links.values() if fit_root == root else ())
        markers = [path for path in old if path.name.endswith("_decomposition.json")]
        records = [path for path in old if path.name.endswith("_model.json")]
        methods = [log_file(root, desc, x) for x in ("CITATION.md", "CITATION.bib", "RESULTS.md")]
        for path in (*markers, *records, report_file(root, desc), *methods, *stale):
            path.unlink(missing_ok=True)
        shutil.rmtree(figure_folder(root, desc), ignore_errors=True)
        for name, target in links.items() if fit_root != root else ():
            link(fit_root / name, target)
        # Later runs reuse a fit if they find its record, so it is moved after the files it lists.
        last = ("_model.json", "_decomposition.json")
        for source in sorted(moves, key=lambda path: path.name.endswith(last)):
            source.replace(moves[source])
        for folder in {path.parent for path in stale.difference(links.values())}:
            with suppress(OSError):
                os.removedirs(folder)
    return sorted(moves.values())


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
    for path in (*root.glob(_PARTIAL), *root.glob(f"logs/{_PARTIAL}")):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()
