"""Finding a study's runs with pybids, each with its own mask, confounds and sidecar."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids.layout import BIDSLayout

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.inputs.scans import choices
from lica_nipype.inputs.scans.companions import find_confounds, find_mask, find_sidecar
from lica_nipype.inputs.scans.filters import Filter, apply_filter, read_filter
from lica_nipype.inputs.scans.indexing import index_study
from lica_nipype.inputs.scans.layout import IndexedFile, entity_keys, find_files, list_subjects
from lica_nipype.inputs.scans.roots import absolute, find_preprocessed, no_runs, roots_around
from lica_nipype.inputs.scans.runs import RunFiles
from lica_nipype.inputs.scans.xcpd import concatenations
from lica_nipype.labels import Labels, is_regressed, natural_key, parse_entities
from lica_nipype.phrases import some
from lica_nipype.settings import Selection


@dataclass(frozen=True, kw_only=True)
class Run(RunFiles):
    """One acquisition. Paths are absolute, and links are not resolved."""

    entities: dict[str, str]
    mask: Path | None

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")


@dataclass(frozen=True)
class Dataset:
    """The selected runs, all of one task and in one space."""

    preprocessed: Path
    table_roots: tuple[Path, ...]
    runs: tuple[Run, ...]
    passed_over: Mapping[Path, str]
    """The files that are not used because another holds the same run, each with the reason."""
    people: Collection[str]
    sessions: Collection[str]
    """With `people`, the labels that the user selected. They are empty if all are wanted."""
    unselected: tuple[Run, ...] | None = None
    """The other rows of --scans. None if the runs were found by their names."""


def discover(source: Path | BIDSLayout, selection: Selection, may_save: bool = True) -> Dataset:
    """Find the selected runs in a folder or a layout. No voxel is read.

    The task and space are chosen from the whole study, so that a job for one person and the job
    for the group agree. `may_save` allows an index to be saved in --bids-database-dir.
    """
    given = None if isinstance(source, Path) else source
    root = absolute(Path(given.root if given else source))
    if given and not selection.derivatives:
        selection = replace(selection, derivatives=[x.root for x in given.derivatives.values()])  # type: ignore[arg-type]
    _, bold_filter, folder = Problems.of(
        lambda: choices.parse_space(selection.space),
        lambda: read_filter(Path(selection.bids_filter_file)) if selection.bids_filter_file else {},
        lambda: find_preprocessed(root, selection),
    )
    everyone, problems = list_subjects(folder), Problems()
    people = resolve_labels("sub", selection.participant_label, everyone, folder, problems)
    layout = index_study(folder, list(people), selection, problems, given, may_save)
    files = find_files(layout)
    is_xcpd = not files["bold"]
    found = [x for x in files["bold"] or files["denoised"] if {"sub", "task"} <= x.entities.keys()]
    if not found:
        raise no_runs(str(folder), [folder])
    sessions = resolve_labels("ses", selection.session_label, _sessions(found), folder, problems)

    def is_selected(bold: IndexedFile) -> bool:
        subject, session = bold.visit
        return (not people or subject in people) and (not sessions or session in sessions)

    with problems.gather():
        of_task = _of_task(_without_strays(found), bold_filter, selection, folder)
        study = choices.of_space(of_task, selection.space, folder)
        _require_runs(people, study, folder, problems)
        selected = [bold for bold in study if is_selected(bold)]
        joined = set(concatenations(selected) if is_xcpd else ())
        bolds, passed_over = choices.once_each([x for x in selected if x.path not in joined])
        passed_over |= dict.fromkeys(joined, "it joins runs that are used one by one")
        _require_one_layout(bolds, folder)
    problems.raise_any()
    if not bolds:
        raise InputError(
            f"{folder} holds no {_describe(study)} magnitude BOLD for the selected people and "
            "sessions. Check --participant-label and --session-label."
        )
    warn_of_twins([bold.entities for bold in study], folder)
    runs = _with_companions(sorted(bolds, key=_order), files, folder, is_xcpd)
    runs = tuple(spare_denoised(runs, folder))
    _warn_of_later_steps(runs)
    return Dataset(folder, roots_around(root, [folder]), runs, passed_over, people, sessions)


def resolve_labels(
    key: str, asked: Sequence[str], known: list[str], folder: Path, problems: Problems
) -> dict[str, None]:
    """Return the labels that an option names, as an ordered set."""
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


def _sessions(bolds: list[IndexedFile]) -> list[str]:
    return sorted({b.entities["ses"] for b in bolds if "ses" in b.entities}, key=natural_key)


def _is_stray(bold: IndexedFile) -> bool:
    """Return whether a file lies in another visit's folder."""
    (subject, session), parents = bold.visit, bold.path.parts[-4:-2]
    return parents[-1] != f"sub-{subject}" and parents != (f"sub-{subject}", f"ses-{session}")


def _without_strays(bolds: list[IndexedFile]) -> list[IndexedFile]:
    if strays := {bold.path: None for bold in bolds if _is_stray(bold)}:
        warn(
            "Not used, since the name disagrees with its sub- or ses- folder: "
            f"{some(strays, limit=3)}. Rename any that belong to the study."
        )
    return [bold for bold in bolds if bold.path not in strays]


def _of_task(
    bolds: list[IndexedFile], bold_filter: Filter, selection: Selection, folder: Path
) -> list[IndexedFile]:
    if not bolds:
        raise InputError(
            f"No BOLD in {folder} is readable and named after its own sub- and ses- folders. "
            "Restore fMRIPrep's names."
        )
    bolds = choices.of_format(bolds, selection.file_format, folder)
    accepted = apply_filter(bold_filter, str(selection.bids_filter_file), bolds)
    return choices.of_task(accepted, selection.task_id, folder)


def _describe(bolds: list[IndexedFile]) -> str:
    return f"task-{bolds[0].entities['task']} space-{bolds[0].entities['space']}"


def _require_runs(
    people: dict[str, None], study: list[IndexedFile], folder: Path, problems: Problems
) -> None:
    scanned = {bold.entities["sub"] for bold in study}
    if absent := [f"sub-{subject}" for subject in people if subject not in scanned]:
        problems.add(
            f"{folder} holds no {_describe(study)} BOLD for {some(absent)}. Take them out of "
            "--participant-label, or check that fMRIPrep finished for them."
        )


def _require_one_layout(bolds: list[IndexedFile], folder: Path) -> None:
    without = [bold.path.name for bold in bolds if "ses" not in bold.entities]
    if 0 < len(without) < len(bolds):
        raise InputError(
            f"In {folder} some runs have a session and some have none ({some(without, limit=3)}), "
            "so their visit is unknown. Rename them, or leave them out with --session-label."
        )


def warn_of_twins(runs: Sequence[Mapping[str, str]], place: Path) -> None:
    """Warn of labels, among the runs' entities, that differ only in their spelling."""
    for key, kind in (("sub", "people"), ("ses", "visits")):
        if twins := Labels(key, sorted(run[key] for run in runs if key in run)).twins():
            warn(
                f"In {place}, {some(twins)} count as different {kind}. If they are the same, "
                "spell them alike."
            )


def spare_denoised(runs: Sequence[Run], place: Path) -> list[Run]:
    """Keep the study's denoising from the runs that came denoised, and warn of any mixture."""
    denoised = [run for run in runs if run.is_denoised]
    if is_mixed := 0 < len(denoised) < len(runs):
        warn(
            f"Some scans of {place} are denoised here, and others, which came denoised or without "
            f"confounds ({some((run.source for run in denoised), 3)}), are taken as they are. A "
            "difference between the two kinds can pass for an effect."
        )
    if len(strategies := {parse_entities(x.bold.name).get("reg") for x in denoised} - {None}) > 1:
        warn(
            f"The scans of {place} were regressed by different strategies "
            f"({some(sorted(f'reg-{x}' for x in strategies))}), and that can pass for an effect. "
            "Use one strategy for all of them."
        )
    tabled = [x.source for x in denoised if x.confounds and "_motion." not in x.confounds.name]
    if tabled:
        warn(
            f"By their names, some scans of {place} have been regressed already "
            f"({some(tabled, 2)}). Their confounds give the head motion, and are not removed again "
            "by default."
        )
    return [replace(run, is_spared=is_mixed and run.is_denoised) for run in runs]


def _warn_of_later_steps(runs: Sequence[Run]) -> None:
    """Warn of an unknown entity that a series has and its confounds lack: a later step added it."""
    added = {
        f"{key}-": run.source
        for run in runs
        if run.confounds and not run.is_denoised
        for key in run.entities
        if key not in entity_keys().values() and key not in parse_entities(run.confounds.name)
    }
    if added:
        warn(
            f"Some BOLD files have {some(added)} in their names, and their confounds do not "
            f"({some(added.values(), 2)}). They are denoised here. If they have been regressed "
            "already, list them with --scans and no confounds."
        )


def _order(bold: IndexedFile) -> tuple[object, ...]:
    subject, session = bold.visit
    return natural_key(subject), natural_key(session or ""), natural_key(bold.path.name)


def _with_companions(
    bolds: list[IndexedFile], files: dict[str, list[IndexedFile]], root: Path, is_xcpd: bool
) -> tuple[Run, ...]:
    placed: dict[tuple[str, Path], list[IndexedFile]] = defaultdict(list)
    for kind, own in files.items():
        for file in own:
            placed[kind, file.path.parent].append(file)

    def run(bold: IndexedFile) -> Run:
        folders = bold.path.parents[: len(bold.path.parts) - len(root.parts)]
        nearby = [
            x.path
            for f in folders
            for kind in ("sidecar", "bold", "denoised")
            for x in placed[kind, f]
        ]

        def table(kind: str) -> Path | None:
            bolds = placed["denoised" if is_xcpd else "bold", folders[0]]
            return find_confounds(bold, placed[kind, folders[0]], bolds)

        return Run(
            entities=bold.entities,
            bold=bold.path,
            mask=find_mask(bold, placed["mask", folders[0]]),
            confounds=table("motion" if is_xcpd else "confounds"),
            outliers=table("outliers") if is_xcpd else None,
            is_denoised=is_regressed(bold.path.name),
            sidecar=find_sidecar(bold.path, nearby),
        )

    return tuple(map(run, bolds))
