"""What is particular to XCP-D's output: its tables of motion and outliers, and joined runs."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.errors import InputError, warn
from lica_nipype.files import list_folder, read_json
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.scans.companions import find_confounds
from lica_nipype.inputs.scans.confounds import Confounds, read_confounds
from lica_nipype.inputs.scans.layout import IndexedFile
from lica_nipype.inputs.tables.reading import cell, read_table
from lica_nipype.settings import Denoising
from lica_nipype.store.names import sidecar

_FLAG = re.compile(r"[01]([.,]0*)?(e[+-]?0+)?|true|false", re.IGNORECASE)


def concatenations(bolds: Sequence[IndexedFile]) -> list[Path]:
    """Return the files in which XCP-D has joined others of `bolds`.

    Such a file lacks `run` or `dir`, but so may an acquisition of its own.
    """
    alike = defaultdict(list)
    for bold in bolds:
        alike[frozenset(x for x in bold.entities.items() if x[0] not in ("run", "dir"))].append(
            bold
        )
    return [
        bold.path
        for group in alike.values()
        for bold in group
        if (parts := [x.path for x in group if x.entities.items() > bold.entities.items()])
        and _joins(bold.path, parts)
    ]


def _joins(whole: Path, parts: list[Path]) -> bool:
    """Judge by the sidecar's Sources or, as XCP-D wrote none before 0.6, by the lengths."""
    described = sidecar(whole)
    if described.exists() and (sources := read_json(described).get("Sources")):
        return "_desc-denoised" in str(sources)
    with suppress(InputError):  # A file that cannot be read is refused when it is planned.
        total, *lengths = (ImageFile.open(path).n_volumes for path in (whole, *parts))
        return len(parts) > 1 and total == sum(lengths)
    return False


def tables_beside(bold: Path) -> tuple[Path | None, Path | None]:
    """Return a denoised run's tables of motion and of outliers, as far as its folder has them."""
    start = bold.name.partition("_")[0]
    files = [
        IndexedFile(bold.with_name(x)) for x in list_folder(bold.parent) if x.startswith(start)
    ]
    bolds = [x for x in files if "_bold." in x.path.name]
    motion, outliers = (
        find_confounds(IndexedFile(bold), [x for x in files if x.path.name.endswith(end)], bolds)
        for end in ("_motion.tsv", "_outliers.tsv")
    )
    return motion, outliers


def read_outliers(path: Path | None, n_volumes: int) -> tuple[BoolArray, BoolArray]:
    """Return, for each acquired frame, whether the image has it and whether it was censored.

    Some of XCP-D's modes remove the outliers and others interpolate them. Only the counts tell.
    """
    if path is None:
        return np.ones(n_volumes, bool), np.zeros(n_volumes, bool)
    table = read_table(path, ["framewisedisplacement"])
    index = table.find("framewise_displacement") or 0
    for row in table.rows:
        if not _FLAG.fullmatch(cell(row, index)):
            raise InputError(
                f"{path}, line {row.line}: {cell(row, index)[:40]!r} is neither 0 nor 1. Restore "
                "the file that XCP-D wrote."
            )
    censored = np.array([text[0] in "1tT" for text in table.column(index)], bool)
    if n_volumes not in (len(censored), np.count_nonzero(~censored)):
        raise InputError(
            f"{path} has {len(censored)} rows, of which {censored.sum()} are outliers, but its "
            f"BOLD has {n_volumes} volumes. Restore both as XCP-D wrote them."
        )
    return ~censored | (n_volumes == len(censored)), censored


def read_motion(path: Path, settings: Denoising, n_frames: int) -> Confounds | None:
    """Read a run's motion without any dummy volumes. A fault stops only a run that needs it."""
    try:
        found = read_confounds(path, settings.nuisance_regressors, None)
        if len(found.regressors) < n_frames:
            raise InputError(
                f"{path} has {len(found.regressors)} rows, but its run has {n_frames} volumes. "
                "Restore both as XCP-D wrote them."
            )
    except InputError as error:
        if settings.nuisance_regressors != "none" or settings.fd_thresh:
            raise
        warn(f"The QC table lacks one run's motion. {error}")
        return None
    displacement = None if found.displacement is None else found.displacement[-n_frames:]
    motion = None if found.motion is None else found.motion[-n_frames:]
    return Confounds(found.regressors[-n_frames:], found.names, displacement, 0, motion)
