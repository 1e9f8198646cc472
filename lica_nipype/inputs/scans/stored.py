"""A study as `participant` left it, for a `group` job that cannot see the images."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from lica_nipype.declarations import flag
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.inputs.scans.choices import parse_space
from lica_nipype.labels import Labels, parse_entities, plain_label, with_cohort
from lica_nipype.phrases import some
from lica_nipype.progress import log
from lica_nipype.settings import NO_DENOISING, Selection, Settings
from lica_nipype.store.names import visit_files
from lica_nipype.store.reductions import PATTERN, Storage, StoredReduction, VisitRecord


def _label(record: VisitRecord, key: str) -> str:
    """Return a stored visit's label. Release 0.1.0 stored `space-X+2` without splitting it."""
    return with_cohort(record.entities).get(key, "")


def _selected(
    found: list[StoredReduction], selection: Selection, problems: Problems
) -> list[StoredReduction]:
    for key, name in (("sub", "participant_label"), ("ses", "session_label")):
        labels = Labels(key, [each.record.entities.get(key, "") for each in found])
        matches = {written: labels.matching(written) for written in getattr(selection, name)}
        if absent := [written for written, match in matches.items() if len(match) != 1]:
            problems.add(
                f"{flag(name)} {some(absent)}: no such visit is stored. Run `participant` for it."
            )
        if matches:
            wanted = {label for match in matches.values() for label in match}
            found = [each for each in found if each.record.entities.get(key) in wanted]
    space, modifiers = parse_space(selection.space)
    for key, written in modifiers.items():
        wanted = set(Labels(key, [_label(each.record, key) for each in found]).matching(written))
        found = [each for each in found if _label(each.record, key) in wanted]
    if selection.bids_filter_file:
        warn("--bids-filter-file cannot be applied to stored visits, so all of them are used.")
    asked = {"task": (selection.task_id or "").removeprefix("task-"), "space": space or ""}
    return [
        each
        for each in found
        if each.record.is_cifti == (selection.file_format == "cifti")
        and all(label in ("", _label(each.record, key)) for key, label in asked.items())
    ]


def _check_finished(root: Path, found: list[StoredReduction], selection: Selection) -> None:
    """Refuse visits that have a folder but no record, as a killed `participant` leaves them."""
    recorded = {each.sidecar.parent for each in found}
    folders = sorted({path.parent for path in visit_files(root, "*")} - recorded)
    for key, chosen in (("sub", selection.participant_label), ("ses", selection.session_label)):
        own = {f: parse_entities("_".join(f.relative_to(root).parts)).get(key, "") for f in folders}
        labels = Labels(key, own.values())
        wanted = {label for written in chosen for label in labels.matching(written)}
        folders = [folder for folder in folders if not chosen or own[folder] in wanted]
    remedy = "Run `participant` for it again, or remove the folder to leave the visit out"
    if folders:
        raise InputError(*(f"{x} holds no finished reduction. {remedy}." for x in folders))


def _study_of(record: VisitRecord) -> tuple[str, ...]:
    keys = ("task", "space", "cohort", "den")
    return tuple(plain_label(key, _label(record, key)) for key in keys)


def _is_ambiguous(usable: list[StoredReduction], desc: str) -> bool:
    """Return whether only other analyses stored a visit, and from different files."""
    sources = {tuple(run.source for run in each.record.runs) for each in usable}
    return len(sources) > 1 and usable[0].record.desc != desc


def _descs(visits: list[StoredReduction]) -> str:
    return some(each.record.desc for each in visits)


def on_stored_scale(settings: Settings, visits: Iterable[list[StoredReduction]]) -> Settings:
    """Follow the --voxel-scale of visits that cannot be reduced again, if they agree on another."""
    scales = [{each.record.voxel_scale for each in own} for own in visits if own]
    shared, fitting = set.intersection(*scales) if scales else set(), settings.fitting
    if not shared or fitting.voxel_scale in shared or fitting.projects:
        return settings
    is_given = "voxel_scale" in settings.given
    fitting = fitting.on_scale_of(shared.pop(), "the stored visits", is_given)
    return replace(settings, fitting=fitting)


def stored_visits(
    storage: Storage, settings: Settings, why: str
) -> tuple[list[StoredReduction], Settings]:
    """Choose a reduction for each stored visit, and return them with settings of their scale.

    `why` is the message that no image was found.
    """
    problems = Problems()
    found: list[StoredReduction] = []
    for path in sorted(visit_files(storage.root, PATTERN)):
        with problems.gather():
            stored = (
                StoredReduction.open(path)
                if "FormatVersion" in path.read_text(errors="replace")
                else None
            )
            found += filter(None, [stored])
    if found:
        with problems.gather():
            _check_finished(storage.root, found, settings.selection)
        found = _selected(found, settings.selection, problems)
    own = [each for each in found if each.record.desc == storage.desc]
    studies = {_study_of(each.record) for each in own or found}
    if len(studies) > 1:
        raise InputError(
            f"{storage.root} stores several tasks, spaces, cohorts or densities. Choose with "
            "--task-id and --space, as in --space MNIPediatricAsym:cohort-1."
        )
    visits: dict[tuple[str, str | None], list[StoredReduction]] = {}
    for each in sorted(found, key=lambda each: each.record.desc != storage.desc):
        if _study_of(each.record) in studies:
            visits.setdefault(each.record.visit, []).append(each)
    settings = on_stored_scale(settings, visits.values())
    wanted, chosen = settings.reducing, []
    if found and all(run.is_denoised for each in own or found for run in each.record.runs):
        wanted |= settings.with_defaults(**NO_DENOISING).denoising.options()
    unfit: dict[str, list[str]] = {}
    ambiguous: list[StoredReduction] = []
    for candidates in visits.values():
        alike = [each for each in candidates if each.record.made_with == wanted]
        if usable := list(filter(storage.suffices, alike)):
            chosen.append(usable[0])
            ambiguous += usable if _is_ambiguous(usable, storage.desc) else []
            continue
        stored_with = candidates[0].record.made_with
        differing = " ".join(f"{flag(k)} {v}" for k, v in stored_with.items() if wanted.get(k) != v)
        cause = (
            "is incomplete, or has too few components for this -n"
            if alike
            else f"was made with {differing}"
        )
        unfit.setdefault(cause, []).append(candidates[0].record.name)
    for cause, names in unfit.items():
        problems.add(
            f"What {storage.root} stores for {some(names)} {cause}. Give `group` the options that "
            f"`participant` had. It cannot be made again: {why}"
        )
    if ambiguous:
        problems.add(
            f"{storage.root} stores {some(each.record.name for each in ambiguous)} more than once, "
            f"from different runs. Choose with --desc: {_descs(ambiguous)}."
        )
    problems.raise_any()
    if len({each.record.desc for each in chosen}) > 1:
        warn(
            f"The stored visits come from several analyses ({_descs(chosen)}). Check in the QC "
            "table that all of them selected the same runs."
        )
    if chosen:
        log.info(
            f"The input holds no images, so the {len(chosen)} visits stored in {storage.root} "
            f"under --desc {_descs(chosen)} are used"
        )
    return sorted(chosen, key=lambda each: each.record.sort_key()), settings
