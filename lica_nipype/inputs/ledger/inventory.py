"""Taking stock of every person, visit and BOLD file under the inputs, selected or not."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.files import list_folder
from lica_nipype.images.formats import unread_format, ways_round
from lica_nipype.inputs.ledger.entries import (
    ASKED_FOR,
    BOLD,
    PERSON,
    RAW,
    RUN,
    VISIT,
    Cause,
    Entry,
    account,
)
from lica_nipype.inputs.ledger.excluded import ExclusionList, describe_exclusion
from lica_nipype.inputs.scans.discovery import Dataset, Run
from lica_nipype.inputs.scans.layout import is_preprocessed
from lica_nipype.inputs.tables.losses import NOT_PREPROCESSED
from lica_nipype.labels import KEY, LABEL, parse_entities, plain_label, visit_name
from lica_nipype.phrases import some
from lica_nipype.settings import Settings

_SERIES = re.compile(r"[^.].*(?:bold(?!ref)|_preproc|dtseries)", re.IGNORECASE)
_NOT_BOLD = re.compile(r"mask|_T[12]w\.|_[dp]seg|\.[dp](?:scalar|label|conn)|\.ptseries|_stat-")
_VALID_NAME = re.compile(rf"(?:{KEY}-{LABEL}_|bold_)+(?:bold|preproc)(?:\.[a-z]+)+")
_NOT_FUNCTIONAL = frozenset({"anat", "figures", "log", "logs", "fmap", "dwi", "perf", "pet", "xfm"})


_REMEDIES = {
    Cause.NAME: " Rename what belongs to the study, or list its images with --scans.",
    Cause.OTHER_KIND: " Check --space and --file-format, or preprocess these like the others.",
    Cause.TASK: " If it is the same task, give it one label, or list the images with --scans.",
    Cause.UNPROCESSED: " Check whether preprocessing failed for them, in {folder}.",
}


def _acquisition(entities: Mapping[str, str]) -> tuple[str | None, ...]:
    """Return what tells one scan from another. A name without `run` is the first run."""
    labels = map(entities.get, ("sub", "ses", "task", "acq", "ce", "dir"))
    return *labels, plain_label("run", entities.get("run", "1"))


def _subfolders(folder: Path, names: Sequence[str]) -> list[Path]:
    wanted = (x for x in names if x not in _NOT_FUNCTIONAL and not re.search(r"^\.|\.[a-z]+$", x))
    return [folder / name for name in wanted if os.path.isdir(folder / name)]  # noqa: PTH112


def _walk(folder: Path, depth: int = 3) -> Iterator[tuple[Path, list[str]]]:
    names = []
    with Problems().gather():  # Discovery refuses an unreadable folder that matters.
        names = list_folder(folder)
    yield folder, names
    for inner in _subfolders(folder, names) if depth else []:
        yield from _walk(inner, depth - 1)


class _Stock:
    """Gives each file its reason by comparing its name with those of the selected runs."""

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self.dataset, self.selection = dataset, settings.selection
        self.runs = {run.bold: run for run in dataset.runs}
        self.by_acquisition = {_acquisition(run.entities): run for run in dataset.runs}
        self.usual = dataset.runs[0]
        self.entries: dict[object, Entry] = {}
        self.entities: dict[str, dict[str, str]] = {}
        """By path, for the files whose names can be read."""

    def add_listed(self, run: Run) -> None:
        """Add a row of --scans, whose file may lie anywhere."""
        self._add_visit(run.subject, run.session)
        cause, reason = self._unselected(run.subject, run.session) or (None, None)
        entry = Entry(BOLD, str(run.bold), run.subject, run.session, cause, reason)
        self.entries[run.bold] = entry if reason else entry._replace(source=run.source)
        self.entities[str(run.bold)] = run.entities

    def _add_visit(self, subject: str, session: str | None) -> None:
        self.entries.setdefault(subject, Entry(PERSON, f"sub-{subject}", subject))
        visit = Entry(VISIT, visit_name(subject, session), subject, session)
        self.entries.setdefault((subject, session), visit)

    def _unselected(self, subject: str, session: str | None) -> tuple[Cause, str] | None:
        if self.dataset.people and subject not in self.dataset.people:
            return Cause.UNSELECTED, "not selected by --participant-label"
        if self.dataset.sessions and session and session not in self.dataset.sessions:
            return Cause.UNSELECTED, "not selected by --session-label"
        return None

    def add_folder(self, root: Path, is_whole: bool) -> None:
        """Add a data set's people. Unless `is_whole`, only the selected ones' folders are read."""
        is_listed = self.dataset.unselected is not None
        is_raw = root != self.dataset.preprocessed or is_listed
        for folder in _subfolders(root, [x for x in list_folder(root) if x[:3].lower() == "sub"]):
            if not re.fullmatch(f"sub-{LABEL}", folder.name):
                if not is_listed:
                    self._add_misnamed(PERSON, folder, None)
                continue
            subject = folder.name[4:]
            why = self._unselected(subject, None) or (None, None)
            self.entries[subject] = Entry(PERSON, folder.name, subject, None, *why)
            for inner, names in _walk(folder) if is_whole or not why[1] else []:
                self._add_files(inner, inner.relative_to(folder).parts, subject, names, is_raw)

    def _add_misnamed(self, kind: str, folder: Path, subject: str | None) -> None:
        why = Cause.NAME, "the folder's name is not valid BIDS"
        self.entries[folder] = Entry(kind, str(folder), subject, None, *why)
        for inner, names in _walk(folder):
            for path in (inner / name for name in names if _is_bold(name)):
                self.entries.setdefault(path, Entry(BOLD, str(path), subject, None, *why))

    def _add_files(
        self, folder: Path, parts: Sequence[str], subject: str, names: list[str], is_raw: bool
    ) -> None:
        session = parts[0][4:] if parts and re.fullmatch(f"ses-{LABEL}", parts[0]) else None
        if session or parts == ("func",):
            self._add_visit(subject, session)
        elif len(parts) == 1 and parts[0][:3].lower() == "ses" and self.dataset.unselected is None:
            self._add_misnamed(VISIT, folder, subject)
        is_placed = parts == ((f"ses-{session}", "func") if session else ("func",))
        for name in names:
            is_table = (
                not is_raw and re.search(r"confounds(_[a-z]+)?\.tsv$", name) and name[0] != "."
            )
            if not (is_table or _is_bold(name)) or (path := folder / name) in self.entries:
                continue
            own = parse_entities(name)
            is_own = is_placed and (own.get("sub"), own.get("ses")) == (subject, session)
            if is_table and not (is_own and own.get("task") == self.usual.entities["task"]):
                continue
            run = self.runs.get(path) or (
                self.by_acquisition.get(_acquisition(own)) if is_raw and is_own else None
            )
            why = (
                None
                if run
                else self._unselected(subject, session) or self._why(path, own, is_own, is_raw)
            )
            kind = RUN if is_table else RAW if is_raw and self.dataset.unselected is None else BOLD
            entry = Entry(kind, str(path), subject, session, *(why or ()))
            self.entries[path] = entry._replace(source=run.source) if run else entry
            if is_own:
                self.entities[str(path)] = own

    def _why(
        self, path: Path, own: dict[str, str], is_own: bool, is_raw: bool
    ) -> tuple[Cause, str]:
        usual, name = self.usual.entities, path.name
        if name.endswith(".tsv"):
            return Cause.UNPROCESSED, "there are confounds, but no preprocessed BOLD"
        unread = unread_format(name)
        if self.dataset.unselected is not None:
            is_other = own.get("task", usual["task"]) != usual["task"]
            return Cause.CHOSEN_TASK if is_other else Cause.UNPROCESSED, "not listed in --scans"
        if not ((unread or _VALID_NAME.fullmatch(name)) and is_own and "task" in own):
            return Cause.NAME, "the file's name is not valid BIDS, or disagrees with its folder"
        if own["task"] != usual["task"]:
            cause = Cause.CHOSEN_TASK if self.selection.task_id else Cause.TASK
            return cause, f"the BOLD is of task-{own['task']}, not task-{usual['task']}"
        if is_raw:
            return Cause.UNPROCESSED, NOT_PREPROCESSED
        if path in self.dataset.passed_over:
            return Cause.REDUNDANT, self.dataset.passed_over[path]
        kind = unread or ("cifti" if ".dtseries." in name else "nifti")
        if kind != self.selection.file_format:
            return Cause.OTHER_KIND, f"the BOLD is {kind}, not {self.selection.file_format}"
        is_xcpd = "_desc-denoised_" in self.usual.bold.name
        if not is_preprocessed(path) or (own.get("desc") == "denoised") != is_xcpd:
            return (
                Cause.OTHER_KIND,
                f"the BOLD has {_pair(own, 'desc')}, not "
                f"{_pair(parse_entities(self.usual.bold.name), 'desc')}",
            )
        for key in ("space", "cohort", "res", "den"):
            if _pair(own, key) != _pair(usual, key):
                return Cause.OTHER_KIND, f"the BOLD has {_pair(own, key)}, not {_pair(usual, key)}"
        if self.selection.bids_filter_file:
            return Cause.FILTERED, "not selected by --bids-filter-file"
        return Cause.OTHER_KIND, "the pybids index does not list the BOLD"


def _is_bold(name: str) -> bool:
    if not _SERIES.match(name) or _NOT_BOLD.search(name):
        return False
    return name.endswith((".nii", ".nii.gz")) or bool(unread_format(name))


def _pair(entities: Mapping[str, str], key: str) -> str:
    return f"{key}-{plain_label(key, entities[key])}" if key in entities else f"no {key}"


def take_stock(
    dataset: Dataset, settings: Settings, is_whole: bool
) -> tuple[list[Entry], list[Run]]:
    """List everything under the inputs, and warn of what is lost. Return the runs to analyse too.

    Unless `is_whole`, the folders of people who are not selected stay unread.
    """
    stock = _Stock(dataset, settings)
    for run in () if dataset.unselected is None else (*dataset.runs, *dataset.unselected):
        stock.add_listed(run)
    for root in dict.fromkeys([dataset.preprocessed, *dataset.table_roots]):
        stock.add_folder(root, is_whole)
    scans = {item: _acquisition(own) for item, own in stock.entities.items()}
    entries = list(stock.entries.values())
    inside = f"{dataset.preprocessed}{os.sep}"
    imaged = {
        scans.get(x.item) for x in entries if x.kind == BOLD and x.item.startswith(inside + "sub-")
    }
    entries = [x for x in entries if x.kind != RUN or scans[x.item] not in imaged]
    runs = list(dataset.runs)
    if settings.sample.exclude:
        entries, runs = _exclude(Path(settings.sample.exclude), entries, runs, stock, is_whole)
    entries = account(entries, stock.dataset)
    _announce(entries, scans, dataset)
    return entries, runs


def _exclude(
    path: Path, entries: list[Entry], runs: list[Run], stock: _Stock, is_whole: bool
) -> tuple[list[Entry], list[Run]]:
    folders = [
        {"sub": x.subject} | ({"ses": x.session} if x.session else {})
        for x in entries
        if x.subject and x.kind in (PERSON, VISIT)
    ]
    listed = ExclusionList(path, [*stock.entities.values(), *folders])
    listed.check(
        ()
        if is_whole
        else {str(x.subject) for x in entries if x.cause is Cause.UNSELECTED and not x.session}
    )
    reasons = {run.source: why for run in runs if (why := listed.reason(run.entities)) is not None}
    if len(reasons) == len(runs) and is_whole:
        raise InputError(f"{path} excludes every run. Remove some of its rows.")

    def marked(entry: Entry) -> Entry:
        own = stock.entities.get(entry.item)
        words = reasons.get(entry.source or "")
        if words is None and own and entry.cause in (Cause.UNPROCESSED, Cause.OTHER_KIND):
            words = listed.reason(own)  # The user knows of this loss already.
        return (
            entry
            if words is None
            else entry._replace(cause=Cause.EXCLUDED, reason=describe_exclusion(words))
        )

    return list(map(marked, entries)), [run for run in runs if run.source not in reasons]


def _announce(
    entries: list[Entry], scans: Mapping[str, tuple[str | None, ...]], dataset: Dataset
) -> None:
    """Warn of each reason that costs a person, a visit, or a run of the task."""
    sessions = {run.session for run in dataset.runs}
    lost_people = {x.subject for x in entries if x.kind == PERSON and x.reason and x.subject}
    lost_visits = {
        (x.subject, x.session) for x in entries if x.kind == VISIT and x.reason and x.session
    }
    covered = {
        scans.get(x.item) for x in entries if x.source or x.cause in (*ASKED_FOR, Cause.REDUNDANT)
    }
    lost: dict[tuple[Cause, str], list[str]] = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.kind != PERSON):
        if entry.cause in (None, Cause.UNSELECTED, Cause.REDUNDANT):
            continue
        name, in_lost_visit = entry.item, (entry.subject, entry.session) in lost_visits
        if entry.kind == PERSON:
            is_loss = True
        elif entry.kind == VISIT:  # A session with anatomy alone is no loss.
            is_loss = entry.subject not in lost_people and (
                entry.cause is not Cause.EMPTY or entry.session in sessions
            )
        elif entry.cause is Cause.NAME:  # A copy of a selected run, such as `name (1).nii`, is not.
            is_loss = bool(entry.subject and entry.session) and not in_lost_visit
            is_loss = is_loss and _acquisition(parse_entities(entry.item)) not in covered
        else:
            is_new = entry.subject not in lost_people and not in_lost_visit
            is_run = (
                entry.cause in (Cause.OTHER_KIND, Cause.UNPROCESSED) and dataset.unselected is None
            )
            scan = scans.get(entry.item)
            is_loss = is_new and scan is not None and is_run and scan not in covered
            covered.add(scan if is_loss else None)
            name = Path(entry.item).name
        if is_loss:
            words = "excluded by --exclude" if entry.cause is Cause.EXCLUDED else str(entry.reason)
            lost[Cause(entry.cause or 0), words].append(name)
    for (cause, reason), names in lost.items():
        remedy = ways_round(reason) or _REMEDIES.get(cause, "").format(folder=dataset.preprocessed)
        warn(f"Not analysed ({reason}): {some(names, 12)}.{remedy}")
