"""--scans: a table that lists any pipeline's images."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.images.cifti import is_series
from lica_nipype.images.formats import why_unread
from lica_nipype.inputs.scans.choices import DEFAULT_TASK, acquisition, differing_keys, parse_space
from lica_nipype.inputs.scans.companions import find_sidecar
from lica_nipype.inputs.scans.discovery import (
    Dataset,
    Run,
    resolve_labels,
    spare_denoised,
    warn_of_twins,
)
from lica_nipype.inputs.scans.layout import IndexedFile
from lica_nipype.inputs.scans.roots import absolute, roots_around
from lica_nipype.inputs.scans.runs import LONGEST_TR
from lica_nipype.inputs.scans.xcpd import concatenations, tables_beside
from lica_nipype.inputs.tables.listings import Listed, read_listing
from lica_nipype.labels import (
    LABEL,
    STUDY_ENTITIES,
    Labels,
    is_another_number,
    is_regressed,
    natural_key,
    parse_entities,
    plain_label,
)
from lica_nipype.phrases import some
from lica_nipype.settings import Selection

_COLUMNS = ("participant_id", "session_id", "bold", "mask", "confounds", "repetition_time")
_LONGEST_LABEL = 60


def read_scans(bids_dir: Path, selection: Selection) -> Dataset:
    """Return the selected runs of --scans. Its paths start from `bids_dir`."""
    root, path, problems = absolute(bids_dir), Path(selection.scans or ""), Problems()
    if selection.derivatives or selection.bids_filter_file:
        raise InputError("--scans lists every image itself. Leave out -d and --bids-filter-file.")
    rows = read_listing(path, _COLUMNS, ("participant_id", "bold"), "--scans")
    if not rows:
        raise InputError(f"{path} lists no scan. Give a row for each run.")
    if unread := why_unread(row.get(column) for row in rows for column in ("bold", "mask")):
        raise InputError(f"In {path}, {unread} Then list the new files.")
    runs = Problems.each(lambda row: _run(row, root), rows)
    shared = _shared_entities(runs, selection, path)
    _check_once_each(runs, path)
    _check_together(rows, runs)
    people, sessions = (
        resolve_labels(
            key, asked, list({x.entities[key] for x in runs if key in x.entities}), path, problems
        )
        for key, asked in (("sub", selection.participant_label), ("ses", selection.session_label))
    )
    problems.raise_any()
    # The whole table decides, so that one person's job and the group's job agree.
    runs = spare_denoised(_named(runs, shared), path)
    chosen = [
        run
        for run in runs
        if (not people or run.subject in people) and (not sessions or run.session in sessions)
    ]
    if not chosen:
        raise InputError(f"{path} has no row for the selected people and sessions. Select others.")
    wanted = {run.bold for run in chosen}
    unselected = tuple(run for run in runs if run.bold not in wanted)
    return Dataset(root, roots_around(root, []), tuple(chosen), {}, people, sessions, unselected)


def _label(row: Listed, column: str, key: str) -> dict[str, str]:
    """Return a row's person or session as a BIDS label, which cannot hold separators."""
    written = re.sub(r"^([0-9]+)[.,]0+$", r"\1", row.get(column))
    if key == "ses" and re.search(r"^(ses-)?-[0-9]|[0-9][.,][0-9]", written):
        raise row.error(
            f"session_id is {written[:80]!r}, but a BIDS label can hold no minus sign or decimal "
            "point. Number the visits 1, 2, 3, and give their times as a covariate for --time."
        )
    label = re.sub(r"[\s_.-]", "", re.sub(rf"^{key}-", "", written, flags=re.IGNORECASE))
    if written and not (re.fullmatch(LABEL, label) and len(label) <= _LONGEST_LABEL):
        raise row.error(
            f"{column} is {written[:80]!r}. Give at most {_LONGEST_LABEL} letters and digits."
        )
    return {key: label} if label else {}


def _run(row: Listed, root: Path) -> Run:
    paths: dict[str, Path] = {}
    for column in (x for x in ("bold", "mask", "confounds") if row.get(x)):
        own = absolute(root / Path(row.get(column)).expanduser())
        if not os.path.lexists(own):
            own = absolute(root / row.get(column).replace("\\", "/"))  # as Windows writes it
        if not os.path.lexists(own):
            raise row.error(f"the {column} file {own} does not exist. Paths start from {root}.")
        paths[column] = own
    step = None
    if text := row.get("repetition_time"):
        is_number = re.fullmatch(r"[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?", text)
        step = float(text.replace(",", ".")) if is_number else 0
        if not 0 < step <= LONGEST_TR:
            raise row.error(
                f"repetition_time is {text[:40]!r}. Give seconds, at most {LONGEST_TR:g}."
            )
    entities = _label(row, "participant_id", "sub") | _label(row, "session_id", "ses")
    bold, confounds, outliers = paths["bold"], paths.get("confounds"), None
    if is_regressed(bold.name):
        motion, outliers = tables_beside(bold)
        if confounds and confounds.name.endswith("_outliers.tsv"):
            confounds, outliers = None, confounds
        confounds = confounds or motion
    return Run(
        bold,
        confounds,
        None if step else find_sidecar(bold),
        outliers,
        repetition_time=step,
        is_denoised=not confounds or is_regressed(bold.name),
        listed_as=(row.get("bold"), entities),
        entities=entities,
        mask=None if is_series(bold) else paths.get("mask"),
    )


def _check_together(rows: list[Listed], runs: list[Run]) -> None:
    """Refuse rows that contradict each other, or the names of their own files."""
    problems, seen, spelt = Problems(), dict[Path, int](), dict[str, str]()
    labels = {
        key: Labels(key, {x.entities[key] for x in runs if key in x.entities})
        for key in ("sub", "ses")
    }
    moved = []
    for row, run in zip(rows, runs, strict=True):
        with problems.gather():
            paths = list(filter(None, [run.bold, run.confounds]))
            for path in paths:
                if (first := seen.setdefault(path, row.line)) != row.line:
                    raise row.error(f"{path} is on line {first} too. List each run once.")
            named = [parse_entities(path.name) for path in paths]
            if any(
                named[0].get(x, label) != label for x, label in named[-1].items() if x in labels
            ):
                raise row.error(
                    f"{paths[1].name} is not of {paths[0].name}'s visit. Check that the rows have "
                    "not shifted."
                )
            if (run.session is None) != (runs[0].session is None):
                raise row.error(
                    "only some rows have a session_id. Give it in all rows, or in none."
                )
            if is_series(run.bold) != is_series(runs[0].bold):
                raise row.error("the table mixes NIfTI and CIFTI images. List one kind.")
            for key, column in (("sub", "participant_id"), ("ses", "session_id")):
                written, name = row.get(column).removeprefix(f"{key}-"), run.entities.get(key)
                other = spelt.setdefault(f"{key}-{name}", written)
                is_apart = key == "sub" or any(is_another_number(key, x) for x in (written, other))
                if other != written and is_apart:
                    raise row.error(
                        f"{written} and {other} would both be {key}-{name}. Spell them alike, or "
                        "rename one."
                    )
            for path, own in zip(paths, named, strict=True):
                people, visits = (x.matching(own.get(key, "")) for key, x in labels.items())
                if people and run.subject not in people:
                    raise row.error(
                        f"{path.name} is listed under sub-{run.subject}. Check that the rows "
                        "have not shifted, or rename the file."
                    )
                if visits and run.session not in visits:
                    moved.append(f"{path.name} under ses-{run.session}")
    problems.raise_any()
    if moved:
        warn(
            f"{rows[0].path} lists files under another visit than their names show: {some(moved)}. "
            "The table is followed. Check that its rows have not shifted."
        )
    warn_of_twins([run.entities for run in runs], rows[0].path)


def _check_once_each(runs: list[Run], path: Path) -> None:
    """Refuse rows whose BIDS names show that they hold the same run."""
    visits, versions = (defaultdict[object, list[IndexedFile]](list) for _ in range(2))
    for run in runs:
        bold, visit = IndexedFile(run.bold), (run.subject, run.session)
        if bold.entities.keys() & {"task", "hash", "reg"}:
            versions[visit, acquisition(bold)].append(bold)
            visits[visit] += [bold] if is_regressed(run.bold.name) else []
    problems = Problems()
    for own in versions.values():
        named = {frozenset(parse_entities(bold.path.name).items()) for bold in own}
        if len(named) > 1 and "run" not in differing_keys(own):
            problems.add(
                f"{path} lists the same run more than once: {some(x.path.name for x in own)}. "
                "List the one that is meant. Files that are different acquisitions need different "
                "run- numbers."
            )
    for joined in (x for own in visits.values() for x in concatenations(own)):
        problems.add(f"{path} lists {joined.name} beside the runs that it joins. Remove its row.")
    problems.raise_any()


def _shared_entities(runs: list[Run], selection: Selection, path: Path) -> dict[str, str]:
    """Return the task and space that the options give, or else that all the names agree on."""
    named = [parse_entities(run.bold.name) for run in runs]
    labels = {
        key: {plain_label(key, x[key]) if key in x else None for x in named}
        for key in STUDY_ENTITIES
    }
    if len(spaces := labels["space"] - {None}) > 1:
        raise InputError(
            f"{path} lists images in several spaces ({some(sorted(map(str, spaces)))}). List those "
            "of one."
        )
    space, modifiers = parse_space(selection.space or next(iter(spaces), None))
    task = (selection.task_id or "").removeprefix("task-")
    if task and not re.fullmatch(LABEL, task):
        raise InputError(f"--task-id is {task!r}: give letters and digits.")
    found = {key: named[0][key] for key, own in labels.items() if len(own) == 1 and None not in own}
    given = {key: x for key, x in ({"task": task, "space": space} | modifiers).items() if x}
    found = {"task": DEFAULT_TASK} | found | given
    return {key: found[key] for key in STUDY_ENTITIES if key in found}


def _named(runs: list[Run], shared: dict[str, str]) -> list[Run]:
    """Give the runs BIDS entities, and sort them. A visit's runs keep their names' numbers."""
    visits = defaultdict(list)
    for run in runs:
        visits[run.subject, run.session or ""].append(run)
    named = []
    for visit in sorted(visits, key=lambda visit: tuple(map(natural_key, visit))):
        own = sorted(visits[visit], key=lambda run: natural_key(run.source))
        numbers = [parse_entities(run.bold.name).get("run") for run in own]
        if len(own) > 1 and (None in numbers or max(Counter(numbers).values()) > 1):
            numbers = [str(number) for number in range(1, len(own) + 1)]
        for run, number in zip(own, numbers, strict=True):
            first = {"task": shared["task"]} | ({"run": number} if number else {})
            entities = run.entities | first | shared
            named.append(replace(run, entities=entities, listed_as=(run.source, entities)))
    return named
