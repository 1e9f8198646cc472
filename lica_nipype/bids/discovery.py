"""Finding a study's runs, each with its own mask, confounds and sidecar, by their names."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lica_nipype.bids import choices, tree
from lica_nipype.bids.entities import Labels, natural_key, some, visit_name
from lica_nipype.bids.filters import BoldFilter, read_filter, vocabulary
from lica_nipype.bids.roots import (
    NoRunsError,
    absolute,
    find_preprocessed,
    roots_around,
    table_roots,
)
from lica_nipype.bids.tree import Bold
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.settings import Selection

__all__ = ["Dataset", "NoRunsError", "Run", "discover", "table_roots"]


@dataclass(frozen=True)
class Run:
    """One acquisition. Paths are absolute, and links are not resolved."""

    subject: str
    session: str | None
    entities: dict[str, str]
    bold: Path
    mask: Path | None
    confounds: Path | None
    sidecar: Path | None


@dataclass(frozen=True)
class Dataset:
    """The selected runs, all of one task and in one space."""

    root: Path
    preprocessed: Path
    table_roots: tuple[Path, ...]
    task: str
    space: str
    cohort: str | None
    res: str | None
    den: str | None
    runs: tuple[Run, ...]


def discover(bids_dir: Path, selection: Selection) -> Dataset:
    """Find the selected runs. No image is opened.

    The task and space are chosen from the whole study, so that a job for one person and the
    job for the group agree.
    """
    root = absolute(bids_dir)
    folder, bold_filter = _read_arguments(root, selection)
    everyone = tree.list_subjects(folder)
    problems = Problems()
    people = _resolve("sub", selection.participant_label, everyone, folder, problems)
    found = _list_study(folder, everyone, people, selection, problems)
    sessions = _resolve("ses", selection.session_label, _sessions(found), folder, problems)

    def is_selected(bold: Bold) -> bool:
        subject, session = bold.visit
        return (not people or subject in people) and (not sessions or session in sessions)

    with problems.gather():
        of_task = _of_task(_believable(found), bold_filter, selection, folder)
        study = choices.of_space(of_task, selection.space, folder)
        _require_runs(people, study, folder, problems)
        bolds = choices.once_each([bold for bold in study if is_selected(bold)])
        _require_one_layout(bolds, folder)
    problems.raise_any()
    if not bolds:
        raise InputError(
            f"{folder} holds no {_describe(study)} magnitude BOLD for the selected people and "
            "sessions. Check --participant-label and --session-label."
        )
    _report_twins(study, folder)
    lost = _without_bold(bolds, found, folder)
    expected = list(filter(is_selected, [*of_task, *lost]))
    _report_absent(list(people or everyone), expected, bolds, folder)
    return Dataset(
        root=root,
        preprocessed=folder,
        table_roots=roots_around(root, [folder]),
        task=study[0].entities["task"],
        space=study[0].entities["space"],
        cohort=_usual(study, "cohort"),
        res=_usual(study, "res"),
        den=_usual(study, "den"),
        runs=tuple(_run(bold) for bold in sorted(bolds, key=_order)),
    )


def _read_arguments(root: Path, selection: Selection) -> tuple[Path, BoldFilter]:
    problems = Problems()
    bold_filter = BoldFilter({})
    with problems.gather():
        choices.parse_space(selection.space)
    if selection.bids_filter_file:
        with problems.gather():
            bold_filter = read_filter(Path(selection.bids_filter_file))
    if problems.found:
        with problems.gather():
            find_preprocessed(root, selection)
        problems.raise_any()
    return find_preprocessed(root, selection), bold_filter


def _resolve(
    key: str, asked: Sequence[str], known: list[str], folder: Path, problems: Problems
) -> dict[str, None]:
    """The labels that an option names, as an ordered set."""
    option = "--participant-label" if key == "sub" else "--session-label"
    labels = Labels(key, known)
    resolved: dict[str, None] = {}
    for written in asked:
        matches = labels.matching(written)
        if len(matches) == 1:
            resolved[matches[0]] = None
        elif known:
            problems.add(
                f"{option} {written} is not in {folder}. Choose among {some(matches or known)}."
            )
        else:
            problems.add(f"{option} {written}: {folder} has no sessions. Leave the option out.")
    return resolved


def _sessions(bolds: list[Bold]) -> list[str]:
    return sorted({b.entities["ses"] for b in bolds if "ses" in b.entities}, key=natural_key)


def _list_study(
    folder: Path,
    everyone: list[str],
    people: dict[str, None],
    selection: Selection,
    problems: Problems,
) -> list[Bold]:
    """The selected people's files, and the others' unless they can decide nothing."""
    found: list[Bold] = []
    for subject in people or everyone:
        with problems.gather():
            found += tree.list_bolds(folder, subject)
    sessions = Labels("ses", _sessions(found))
    settled = selection.task_id and selection.space
    if not people or (found and settled and all(map(sessions.matching, selection.session_label))):
        return found
    for subject in everyone:
        if subject not in people:
            # Someone else's unreadable folder is no reason to refuse this job.
            with Problems().gather():
                found += tree.list_bolds(folder, subject)
    return found


def _believable(bolds: list[Bold]) -> list[Bold]:
    """Without stray copies: files in another visit's folder, or with made-up entities."""
    known = set(vocabulary().values())
    kept, strays = [], []
    for bold in bolds:
        if bold.misplaced or not bold.entities.keys() <= known:
            strays.append(bold.path)
        else:
            kept.append(bold)
    if strays:
        warn(
            "Not used, since the name disagrees with its sub- or ses- folder or has an entity "
            f"that BIDS lacks: {some(strays, limit=3)}. Rename any that belong to the study."
        )
    return kept


def _of_task(
    bolds: list[Bold], bold_filter: BoldFilter, selection: Selection, folder: Path
) -> list[Bold]:
    if not bolds:
        raise InputError(
            f"No BOLD in {folder} is readable and named after its own sub- and ses- folders. "
            "Restore fMRIPrep's names."
        )
    bolds = choices.of_format(bolds, selection.file_format, folder)
    accepted = list(filter(bold_filter.accepts, bolds))
    if not accepted:
        raise InputError(
            f"{selection.bids_filter_file} matches no preprocessed BOLD in {folder}. Compare its "
            f"labels with a name such as {bolds[0].name}."
        )
    return choices.of_task(accepted, selection.task_id, folder)


def _describe(bolds: list[Bold]) -> str:
    return f"task-{bolds[0].entities['task']} space-{bolds[0].entities['space']}"


def _require_runs(
    people: dict[str, None], study: list[Bold], folder: Path, problems: Problems
) -> None:
    scanned = {bold.entities["sub"] for bold in study}
    if absent := [f"sub-{subject}" for subject in people if subject not in scanned]:
        problems.add(
            f"{folder} holds no {_describe(study)} BOLD for {some(absent)}. Take them out of "
            "--participant-label, or check that fMRIPrep finished for them."
        )


def _require_one_layout(bolds: list[Bold], folder: Path) -> None:
    without = [bold.name for bold in bolds if "ses" not in bold.entities]
    if 0 < len(without) < len(bolds):
        raise InputError(
            f"In {folder} some runs have a session and some have none ({some(without, limit=3)}), "
            "so their visit is unknown. Rename them, or leave them out with --session-label."
        )


def _report_twins(study: list[Bold], folder: Path) -> None:
    people = [bold.entities["sub"] for bold in study]
    for key, labels, kind in (("sub", people, "people"), ("ses", _sessions(study), "visits")):
        if twins := Labels(key, labels).twins():
            warn(
                f"In {folder}, {some(twins)} count as different {kind}. If they are the same, "
                "give their folders and files one spelling."
            )


def _without_bold(kept: list[Bold], found: list[Bold], folder: Path) -> list[Bold]:
    """The task's runs that have no BOLD in this file format, or spell the task in another case."""
    task, file_format = kept[0].entities["task"], kept[0].file_format
    imaged = {
        choices.acquisition(bold)
        for bold in found
        if bold.entities["task"] == task and bold.file_format == file_format
    }
    subjects = dict.fromkeys(bold.entities["sub"] for bold in kept)
    confounds = [run for subject in subjects for run in tree.list_confounds(folder, subject)]
    return [
        run
        for run in [*confounds, *found]
        if run.entities.get("task", "").casefold() == task.casefold()
        and choices.acquisition(run) not in imaged
    ]


def _report_absent(people: list[str], expected: list[Bold], kept: list[Bold], folder: Path) -> None:
    """Say who, and which runs, were preprocessed but not in the way that is analysed."""
    scanned = {bold.entities["sub"] for bold in kept}
    absent = [f"sub-{s}" for s in people if s not in scanned and (folder / f"sub-{s}").is_dir()]
    used = set(map(choices.acquisition, kept))
    absent += [
        " ".join([visit_name(*bold.visit), *_run_entities(bold)])
        for bold in expected
        if bold.entities["sub"] in scanned and choices.acquisition(bold) not in used
    ]
    if absent:
        warn(f"Not analysed, for want of selected {_describe(kept)} BOLD: {some(absent)}.")


def _run_entities(bold: Bold) -> list[str]:
    return [f"{key}-{bold.entities[key]}" for key in ("acq", "dir", "run") if key in bold.entities]


def _usual(bolds: list[Bold], key: str) -> str | None:
    counts = Counter(bold.entities.get(key) for bold in bolds)
    return max(counts, key=lambda label: (counts[label], label or ""))


def _order(bold: Bold) -> tuple[object, ...]:
    subject, session = bold.visit
    return natural_key(subject), natural_key(session or ""), natural_key(bold.name)


def _run(bold: Bold) -> Run:
    return Run(
        *bold.visit,
        entities=bold.entities,
        bold=bold.path,
        mask=tree.find_mask(bold),
        confounds=tree.find_confounds(bold),
        sidecar=tree.find_sidecar(bold),
    )
