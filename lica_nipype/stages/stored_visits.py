"""A study as `participant` left it, for a `group` job that cannot see the images."""

from lica_nipype.bids.entities import Labels, some
from lica_nipype.bids.names import visit_files
from lica_nipype.bids.reduced import PATTERN, Reduced, VisitRecord
from lica_nipype.errors import InputError, Problems
from lica_nipype.progress import log
from lica_nipype.settings import Selection, Settings, flag
from lica_nipype.stages.reducing import Storage


def _selected(found: list[Reduced], selection: Selection, problems: Problems) -> list[Reduced]:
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
    asked = {
        "task": (selection.task_id or "").removeprefix("task-"),
        "space": (selection.space or "").partition(":")[0],
    }
    return [
        each
        for each in found
        if each.record.is_cifti == (selection.file_format == "cifti")
        and all(label in ("", each.record.entities.get(key)) for key, label in asked.items())
    ]


def _study_of(record: VisitRecord) -> tuple[str | None, str | None]:
    return record.entities.get("task"), record.entities.get("space")


def stored_visits(storage: Storage, settings: Settings, why: str) -> list[Reduced]:
    """A reduction for each stored visit. `why` says that the images are absent."""
    problems = Problems()
    found: list[Reduced] = []
    for path in sorted(visit_files(storage.root, PATTERN)):
        with problems.gather():
            stored = (
                Reduced.open(path) if "FormatVersion" in path.read_text(errors="replace") else None
            )
            found += filter(None, [stored])
    found = _selected(found, settings.selection, problems) if found else []
    own = [each for each in found if each.record.desc == storage.desc]
    studies = {_study_of(each.record) for each in own or found}
    if len(studies) > 1:
        raise InputError(
            f"{storage.root} stores several tasks or spaces. Choose with --task-id and --space."
        )
    visits: dict[tuple[str, str | None], list[Reduced]] = {}
    for each in sorted(found, key=lambda each: each.record.desc != storage.desc):
        if _study_of(each.record) in studies:
            visits.setdefault(each.record.visit, []).append(each)
    wanted, chosen = settings.denoising.options(), []
    unfit: dict[str, list[str]] = {}
    for candidates in visits.values():
        alike = [each for each in candidates if each.record.denoising == wanted]
        if usable := next(filter(storage.suffices, alike), None):
            chosen.append(usable)
            continue
        stored_with = candidates[0].record.denoising
        differing = " ".join(f"{flag(k)} {v}" for k, v in stored_with.items() if wanted.get(k) != v)
        cause = (
            "is incomplete, or has too few components for this -n"
            if alike
            else f"was made with {differing}"
        )
        unfit.setdefault(cause, []).append(candidates[0].record.name)
    for cause, names in unfit.items():
        problems.add(
            f"What {storage.root} stores for {some(names)} {cause}, and cannot be made again: "
            f"{why} Give `group` the options that `participant` had."
        )
    problems.raise_any()
    if chosen:
        log.info(
            f"The input holds no images, so the {len(chosen)} visits stored in {storage.root} are "
            "used"
        )
    return sorted(chosen, key=lambda each: each.record.sort_key())
