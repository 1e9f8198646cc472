"""Narrowing a study's BOLD files to one task, one space and one file an acquisition."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from lica_nipype.errors import InputError, warn
from lica_nipype.images.formats import why_unread
from lica_nipype.inputs.scans.layout import IndexedFile, functional_files
from lica_nipype.labels import LABEL, natural_key, plain_label, with_cohort
from lica_nipype.phrases import some

DEFAULT_TASK = "rest"
DEFAULT_SPACES = {"nifti": "MNI152NLin2009cAsym", "cifti": "fsLR"}

_OWN_SPACES = frozenset(
    {None, "T1w", "T2w", "anat", "func", "run", "boldref", "sbref", "fsnative", "orig"}
    | {"individual", "scanner", "session", "subject", "native"}
)


def _listed(labels: Iterable[str | None]) -> str:
    return some(sorted({label or "native" for label in labels}, key=natural_key), limit=20)


def parse_space(written: str | None) -> tuple[str | None, dict[str, str]]:
    """Split a text such as `MNIPediatricAsym:cohort-1:res-2` into a space and its modifiers."""
    if written is None:
        return None, {}
    written = written.removeprefix("space-")
    if not re.fullmatch(rf"{LABEL}(:(res|cohort|den)-{LABEL})*", written):
        raise InputError(
            f"--space is {written!r}: give one template, such as MNI152NLin2009cAsym or "
            "MNIPediatricAsym:cohort-1:res-2."
        )
    space, *parts = written.split(":")
    modifiers = with_cohort({"space": space}) | dict(part.split("-") for part in parts)
    space = modifiers.pop("space")
    if len({part.split("-")[0] for part in parts}) < len(parts):
        raise InputError(f"--space is {written!r}: give each of res, cohort and den at most once.")
    if space in _OWN_SPACES:
        raise InputError(
            f"--space {space} is each person's own, so voxels cannot be compared across people. "
            "Give a template space."
        )
    return space, modifiers


def of_format(bolds: list[IndexedFile], file_format: str, root: Path) -> list[IndexedFile]:
    if kept := [bold for bold in bolds if bold.file_format == file_format]:
        return kept
    remedy = "run fMRIPrep with --cifti-output" if file_format == "cifti" else "add a volume space"
    raise InputError(
        f"{root} holds no {file_format} BOLD. Use --file-format {bolds[0].file_format}, or "
        f"{remedy}."
    )


def _one(
    bolds: list[IndexedFile], key: str, asked: str | None, default: str, option: str, root: Path
) -> list[IndexedFile]:
    found = {bold.entities[key] for bold in bolds}
    chosen = asked or (next(iter(found)) if len(found) == 1 else default)
    if chosen not in found:
        cause = f"no BOLD with {key}-{asked}" if asked else f"BOLD with several {key}s"
        unread = why_unread(x for x in functional_files(root) if f"_{key}-{asked}_" in x.name)
        remedy = f"Choose among {_listed(found)} with {option}. {unread}".strip()
        raise InputError(f"{root} holds {cause}. {remedy}")
    return [bold for bold in bolds if bold.entities[key] == chosen]


def of_task(bolds: list[IndexedFile], task: str | None, root: Path) -> list[IndexedFile]:
    asked = task and task.removeprefix("task-")
    return _one(bolds, "task", asked, DEFAULT_TASK, "--task-id", root)


def of_space(bolds: list[IndexedFile], written: str | None, root: Path) -> list[IndexedFile]:
    space, modifiers = parse_space(written)
    shared = [bold for bold in bolds if bold.entities.get("space") not in _OWN_SPACES]
    if not shared:
        raise InputError(
            f"{root} holds BOLD only in each person's own space "
            f"({_listed(bold.label('space') for bold in bolds)}). Run fMRIPrep with "
            "--output-spaces MNI152NLin2009cAsym."
        )
    kept = _one(shared, "space", space, DEFAULT_SPACES[shared[0].file_format], "--space", root)
    for key in ("cohort", "res", "den"):
        kept = _of_modifier(kept, key, modifiers.get(key), root)
    return kept


def _of_modifier(
    bolds: list[IndexedFile], key: str, asked: str | None, root: Path
) -> list[IndexedFile]:
    space = bolds[0].entities["space"]
    labels = [bold.label(key) or "native" for bold in bolds]
    remedy = f"Choose among {_listed(labels)} with --space {space}:{key}-LABEL."
    if asked is not None:
        wanted = plain_label(key, asked)
        if wanted not in labels:
            raise InputError(f"{root} holds no BOLD in {space} with {key}-{asked}. {remedy}")
        return [bold for bold, label in zip(bolds, labels, strict=True) if label == wanted]
    if len(set(labels)) == 1:
        return bolds
    # Grids of one template can be resampled to each other; cohorts and meshes cannot.
    versions = {(bold.visit, label) for bold, label in zip(bolds, labels, strict=True)}
    if key != "res" or len(versions) > len({bold.visit for bold in bolds}):
        raise InputError(f"{root} holds BOLD in {space} with more than one {key}. {remedy}")
    warn(f"The visits in {root} differ in res ({_listed(labels)}). All of them are used.")
    return bolds


def acquisition(bold: IndexedFile) -> tuple[object, ...]:
    """Return the labels that tell one scan from another. Any other entity tells its versions apart.

    A name without `run` is the first run, except in XCP-D's output, where it is another one.
    """
    first = None if "_desc-denoised" in bold.path.name else "1"
    keys = ("sub", "ses", "task", "acq", "ce", "dir")
    return (*(bold.label(key) for key in keys), bold.label("run") or first)


def once_each(bolds: list[IndexedFile]) -> tuple[list[IndexedFile], dict[Path, str]]:
    """Return one file for each acquisition, and the others with the reason to pass each over."""
    versions = defaultdict(list)
    for bold in bolds:
        versions[acquisition(bold)].append(bold)
    kept: list[list[IndexedFile]] = []
    passed_over: dict[str, list[Path]] = defaultdict(list)
    for group in versions.values():
        reasons = [_redundant(bold, group) for bold in group]
        if left := [bold for bold, reason in zip(group, reasons, strict=True) if not reason]:
            kept.append(left)
        for bold, reason in zip(group, reasons, strict=True):
            if reason:
                passed_over[reason].append(bold.path)
    if any(len(group) > 1 for group in kept):
        raise _which_is_meant(kept)
    for reason, paths in passed_over.items():
        warn(f"Not used, since {reason}: {some(paths, limit=2)}.")
    unused = {path: reason for reason, paths in passed_over.items() for path in paths}
    return [bold for [bold] in kept], unused


def _redundant(bold: IndexedFile, group: list[IndexedFile]) -> str | None:
    if bold.entities.get("part", "mag") != "mag":
        return "only magnitude images are analysed"
    combined = {key: label for key, label in bold.entities.items() if key != "echo"}
    if "echo" in bold.entities and any(other.entities == combined for other in group):
        return "the combined echoes are there too"
    if any(other.path == Path(f"{bold.path}.gz") for other in group):
        return "the .nii.gz of the same name is there too"
    return None


def differing_keys(bolds: list[IndexedFile]) -> list[str]:
    """Return the keys of the entities on which the files do not agree."""
    keys = dict.fromkeys(key for bold in bolds for key in bold.entities)
    return [key for key in keys if len({bold.label(key) for bold in bolds}) > 1]


def _one_of_each(
    runs: list[list[IndexedFile]], keys: list[str]
) -> dict[str, list[str | None]] | None:
    """Return a filter on `keys` that leaves every run exactly one version, if one is found."""
    labels: dict[str, list[str | None]] = {key: [] for key in keys}

    def count(versions: list[IndexedFile]) -> int:
        return sum(all(bold.label(key) in labels[key] for key in keys) for bold in versions)

    for versions in sorted(runs, key=len):
        for key in () if count(versions) else keys:
            labels[key] = list(dict.fromkeys([*labels[key], versions[0].label(key)]))
    return labels if all(count(versions) == 1 for versions in runs) else None


def _which_is_meant(runs: list[list[IndexedFile]]) -> InputError:
    """Return the refusal of `runs`, of which some have several versions."""
    first, *others = repeated = [versions for versions in runs if len(versions) > 1]
    keys = list(dict.fromkeys(key for versions in repeated for key in differing_keys(versions)))
    remedy = "List one file of each run with --scans, or move the others out of the data set."
    if labels := _one_of_each(runs, keys):
        query = json.dumps({"bold": {k: x[0] if len(x) == 1 else x for k, x in labels.items()}})
        remedy = f"Choose with a --bids-filter-file such as {query}. Or l{remedy[1:]}"
    folders = some(dict.fromkeys(versions[0].path.parent for versions in others), 2)
    return InputError(
        f"{first[0].path.parent} holds the same run more than once: "
        f"{some(bold.path.name for bold in first)}. "
        + f"So it is with other runs, in {folders}. "
        * bool(others)
        + f"Which {some(keys) or 'file'} is meant? {remedy} Files that are different acquisitions "
        "need different run- numbers."
    )
