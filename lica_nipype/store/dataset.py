"""The output folder as a whole: whether it may be written, and its description."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from lica_nipype.errors import InputError, explained
from lica_nipype.files import read_json
from lica_nipype.labels import parse_entities, plain_label
from lica_nipype.phrases import some
from lica_nipype.store.names import (
    HIDDEN,
    LABEL_ENDINGS,
    PYBIDS_CONFIG,
    UNKNOWN,
    analysis_files,
    bidsignore,
    group_files,
    report_files,
    visit_files,
)
from lica_nipype.store.provenance import input_pipelines
from lica_nipype.store.reductions import PATTERN
from lica_nipype.store.writing import GENERATED_BY, write_json, write_text


def check_writable(folder: Path, option: str, inputs: Sequence[Path]) -> None:
    """Refuse a folder that is not writable, is an input, or is inside an input's sub-* folder.

    Other folders in an input data set, such as derivatives/, are allowed.
    """
    with explained(folder):
        for path in (folder, *inputs):  # Paths go to the system, and into JSON files.
            _ = os.fsencode(path), str(path).encode()
    real = folder.resolve()
    for source in (path.resolve() for path in inputs):
        inside = real.relative_to(source).parts if real.is_relative_to(source) else None
        if inside is not None and (not inside or inside[0].startswith("sub-")):
            raise InputError(
                f"{option} {folder} is part of the input {source}, which is never written to. "
                f"Choose another folder, such as {source / 'derivatives' / 'lica'}."
            )
    nearest = next(path for path in (real, *real.parents) if os.path.exists(path))  # noqa: PTH110
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"{option} {folder} cannot be written: {nearest} is not a writable folder. Choose "
            "another."
        )


def check_replaceable(root: Path, desc: str, level: str) -> None:
    """Refuse, before the work, folders of an earlier run that this user cannot write in."""
    folders = {root / "logs", root / HIDDEN, root / HIDDEN / "locks"}
    if level == "group":
        folders |= {x.parent for x in (*analysis_files(root, desc), *report_files(root, desc))}
    if shut := [x for x in sorted(folders) if x.is_dir() and not os.access(x, os.W_OK | os.X_OK)]:
        raise InputError(
            f"These folders are read-only for you, so nothing is replaced: {some(shut, 3)}. Have "
            "their owner make them writable, as `chmod -R g+w` does for a group, or choose another "
            "OUTPUT_DIR."
        )


def check_ours(root: Path) -> None:
    """Refuse an output folder whose dataset_description.json was not written by lica-nipype."""
    path = root / "dataset_description.json"
    if not path.exists():
        return
    makers = read_json(path).get("GeneratedBy")
    makers = makers if isinstance(makers, list) else []
    if not any(isinstance(maker, dict) and maker.get("Name") == "lica-nipype" for maker in makers):
        raise InputError(
            f"{path} describes another data set, which is never written to. Choose another "
            "OUTPUT_DIR."
        )


def _labels(desc: str) -> set[str]:
    return {(desc + ending).lower() for ending in LABEL_ENDINGS}


def _subject_matter(entities: Mapping[str, str]) -> str:
    """Return the task, space and cohort that a file's entities name."""
    space = entities.get("tpl") or entities.get("space") or UNKNOWN
    cohort = f" cohort-{plain_label('cohort', entities['cohort'])}" if "cohort" in entities else ""
    return f"task-{entities.get('task')} space-{space}{cohort}"


def check_desc(
    root: Path, desc: str, entities: Mapping[str, str], subjects: Sequence[str] = ("*",)
) -> None:
    """Refuse a --desc whose names would collide, or that holds another task, space or cohort."""
    used: dict[tuple[str, str], Path] = {}
    for path in group_files(root, "tpl-*_desc-*_decomposition.json"):
        found = parse_entities(path.name)
        used[found["desc"], _subject_matter(found)] = path
    analyses = {other for other, _ in used}
    for path in visit_files(root, PATTERN, subjects):
        found = parse_entities(path.name)
        if found["desc"] not in analyses:
            used[found["desc"].removesuffix("PCA"), _subject_matter(found)] = path
    own = _subject_matter(entities)
    for (other, matter), path in used.items():
        if other != desc and _labels(other) & _labels(desc):
            raise InputError(
                f"--desc {desc} would share file names with the analysis {other}: see {path}. "
                "Choose another label."
            )
        if other == desc and matter != own:
            raise InputError(
                f"--desc {desc} is in use for {matter}: see {path}. Give {own} another --desc, or "
                "another OUTPUT_DIR."
            )


def describe(root: Path, source: Path | None) -> None:
    """Write the description, `.bidsignore` and pybids' entities, keeping what users added."""
    path = root / "dataset_description.json"
    earlier = read_json(path) if path.exists() else {}
    content = {"Name": "Longitudinal ICA", "BIDSVersion": "1.11.0", "DatasetType": "derivative"}
    links = {"DatasetLinks": {"preprocessed": source.as_uri()}} if source else {}
    makers = GENERATED_BY + input_pipelines([source or root])
    current = content | earlier | {"GeneratedBy": makers} | links
    if current != earlier:
        write_json(path, current)
    if not (root / PYBIDS_CONFIG).exists():
        write_text(root / PYBIDS_CONFIG, Path(__file__).with_name(PYBIDS_CONFIG).read_text())
    ignore = root / ".bidsignore"
    lines = ignore.read_text(encoding="utf-8").splitlines() if ignore.exists() else []
    if absent := [line for line in bidsignore() if line not in lines]:
        write_text(ignore, "\n".join(lines + absent) + "\n")
