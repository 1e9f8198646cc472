"""What is particular to XCP-D's output: its tables of motion and outliers, and joined runs."""

import re
from pathlib import Path

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.errors import InputError, warn
from lica_nipype.inputs.scans.confounds import Confounds, read_confounds
from lica_nipype.inputs.scans.layout import IndexedFile
from lica_nipype.inputs.tables.reading import cell, read_table
from lica_nipype.settings import Denoising

_FLAG = re.compile(r"[01]([.,]0*)?(e[+-]?0+)?|true|false", re.IGNORECASE)


def without_concatenations(bolds: list[IndexedFile]) -> list[IndexedFile]:
    """Drop the files in which XCP-D has joined a visit's runs. They lack `run`, or `dir`."""

    def rest(bold: IndexedFile) -> frozenset[tuple[str, str]]:
        return frozenset(x for x in bold.entities.items() if x[0] not in ("run", "dir"))

    parts: dict[frozenset[tuple[str, str]], set[str]] = {}
    for bold in bolds:
        parts.setdefault(rest(bold), set()).update(bold.entities.keys() & {"run", "dir"})

    def is_joined(bold: IndexedFile) -> bool:
        if "dir" not in bold.entities or "run" in bold.entities:
            return "run" not in bold.entities and bool(parts[rest(bold)])
        return (rest(bold), bold.entities["dir"]) in numbered

    numbered = {(rest(x), x.entities.get("dir")) for x in bolds if "run" in x.entities}
    return [bold for bold in bolds if not is_joined(bold)]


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
