"""The order of a study's visits, and what it rests on."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, permutations
from pathlib import Path
from statistics import median

from lica_nipype.errors import InputError, warn
from lica_nipype.inputs.tables.cells import as_numbers, holds_levels
from lica_nipype.inputs.tables.joining import StudyTables
from lica_nipype.inputs.tables.key_columns import Visit
from lica_nipype.inputs.tables.reading import header_key, read_table
from lica_nipype.labels import Labels, natural_key
from lica_nipype.phrases import some

Times = dict[Visit, float]
# For each pair of sessions, the people who had the first before the second.
Precedence = dict[tuple[str, str], list[str]]

# Only events that happen once: days since the last dose can fall between visits.
_EVENTS = "base|bl$|first|enrol|entry|start|inclusion|random|screen|birth|injury|diagnos|onset"
_ELAPSED = re.compile(rf"(day|week|month|year)s?((since|from)({_EVENTS}).*)?|age")


@dataclass(frozen=True)
class VisitOrder:
    """Session labels, baseline first. `source` completes the phrase "ordered by"."""

    labels: tuple[str, ...]
    source: str


def order_visits(tables: StudyTables, time_column: str | None = None) -> VisitOrder:
    """Order the sessions by --session-label, by recorded times, or by the labels' numbers."""
    visits, session_label = tables.visits, tables.where.session_label
    labels = sorted({session for _, session in visits if session is not None}, key=natural_key)
    if len(labels) < 2:
        return VisitOrder(tuple(labels), "the only session" if labels else "no sessions")
    if session_label:
        return VisitOrder(_as_given(labels, session_label), "--session-label")
    numbered = _by_number(labels)
    notes: list[str] = []
    for source, times in _clocks(tables, time_column, notes):
        is_unit = source.casefold() in map(_describe, ("day", "week", "month"))
        if numbered and is_unit and source != _describe(time_column or "") and all(times.values()):
            continue  # With no 0 in it, it may be part of a date.
        precedence = _precedence(times)
        if order := _only_order(labels, precedence):
            if numbered and source not in map(_describe, filter(None, [time_column, "acq_time"])):
                _report_other_order(numbered, order, source)
                break
            if numbered and order != numbered:
                warn(
                    f"By {source} the visits run {some(order)}, against the numbers in their "
                    "labels. That order is used; give another with --session-label."
                )
            return VisitOrder(order, source)
        if numbered:
            _report_exceptions(numbered, precedence, source)
        elif times and time_column and source == _describe(time_column):
            return VisitOrder(_by_median(labels, times), source)  # The model needs only the times.
        elif clash := _clash(precedence):
            raise _unordered(labels, [f"By {source}, {clash}."])
        elif times:
            notes.append(f"{source} does not place every one of them.")
    if numbered:
        return VisitOrder(numbered, "the numbers in the session labels")
    raise _unordered(labels, notes)


def _by_median(labels: list[str], times: Times) -> tuple[str, ...]:
    own = defaultdict(list)
    for (_, session), time in times.items():
        own[session].append(time)
    return tuple(sorted(labels, key=lambda label: median(own[label] or [math.inf])))


def _unordered(labels: list[str], notes: list[str]) -> InputError:
    return InputError(
        " ".join(
            [
                f"The order of the sessions {some(labels)} cannot be told from their labels.",
                *dict.fromkeys(notes),
                "List them after --session-label with the baseline first, or give each an "
                "acq_time in sub-*/sub-*_sessions.tsv.",
            ]
        )
    )


def _as_given(labels: list[str], written: Sequence[str]) -> tuple[str, ...]:
    known = Labels("ses", labels)
    matches = (known.matching(label) for label in written)
    order = tuple(dict.fromkeys(found[0] for found in matches if len(found) == 1))
    if unplaced := [label for label in labels if label not in order]:
        raise InputError(
            f"--session-label does not place {some(unplaced)}. List every session, baseline first."
        )
    return order


def _by_number(labels: list[str]) -> tuple[str, ...] | None:
    """Order labels that differ in one number and in nothing else."""
    parts = [re.split(r"([0-9]+)", label.casefold()) for label in labels]
    if len({tuple(own[::2]) for own in parts}) > 1:
        return None
    columns = zip(*(own[1::2] for own in parts), strict=True)
    varying = [column for column in columns if len(set(map(int, column))) > 1]
    if len(varying) != 1 or len(set(map(int, varying[0]))) < len(labels):
        return None
    # A long number is a date, which sorts only if the year comes first.
    if any(len(digits) >= 6 and _moment(digits) is None for digits in varying[0]):
        return None
    return tuple(label for _, label in sorted(zip(map(int, varying[0]), labels, strict=True)))


def _moment(text: str) -> float | None:
    """Return an ISO 8601 date in seconds. Other spellings do not say which part is the month."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    if not 1800 <= moment.year <= 2200:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _clocks(
    given: StudyTables, time_column: str | None, notes: list[str]
) -> Iterator[tuple[str, Times]]:
    """Yield each record of when the visits were, best first. Faults are added to `notes`."""
    tables = list(dict.fromkeys([given, given.standard]))
    notes += [each.problems[0] for own in tables for each in own.unusable[:1]]
    for name in filter(None, [time_column, "acq_time"]):
        for records in tables:
            yield _describe(name), _times(records, name, notes)
    yield "acq_time in the scans tables", _scan_times(given.visits, given.where.roots, notes)
    for records in tables:
        for name in records.names():
            if _ELAPSED.fullmatch(header_key(name)):
                times = _times(records, name, notes)
                if _precedence(times):
                    yield _describe(name), times


def dates_of(tables: StudyTables) -> Times:
    """Return each visit's `acq_time` in seconds since 1970, where it is recorded."""
    found = (times for source, times in _clocks(tables, None, []) if source.startswith("acq_time"))
    return next(filter(None, found), {})


def _describe(name: str) -> str:
    return name if name == "acq_time" else f"the column {name}"


def _times(records: StudyTables, name: str, notes: list[str]) -> Times:
    try:
        cells = records.column(name, quietly=True) or []
        if name != "acq_time" and not holds_levels(name, [cell for cell in cells if cell]):
            pairs = zip(records.visits, as_numbers(name, cells), strict=False)
            return {visit: value for visit, value in pairs if not math.isnan(value)}
    except InputError as error:
        notes.extend(error.problems[:1])
        return {}
    times = {}
    for visit, cell in zip(records.visits, cells, strict=False):
        if cell and (moment := _moment(cell.text)) is not None:
            times[visit] = moment
        elif cell:
            notes.append(f"{cell.place}: {name} is {cell.text!r}, not a date such as 2021-03-28.")
            return {}
    return times


def _scan_times(visits: Sequence[Visit], roots: Sequence[Path | str], notes: list[str]) -> Times:
    times: Times = {}
    for subject, session in dict.fromkeys(visits):
        name = f"sub-{subject}/ses-{session}/sub-{subject}_ses-{session}_scans.tsv"
        path = next((Path(root, name) for root in roots if Path(root, name).exists()), None)
        try:
            table = read_table(path, ("filename", "acqtime")) if path else None
            if table and (index := table.find("acq_time")) is not None:
                moments = [m for m in map(_moment, table.column(index)) if m is not None]
                times |= {(subject, session): min(moments)} if moments else {}
        except InputError as error:
            notes.extend(error.problems[:1])
            return {}
    return times


def _precedence(times: Times) -> Precedence:
    by_person = defaultdict(list)
    for (subject, session), time in times.items():
        by_person[subject].append((time, str(session)))
    precedence = defaultdict(list)
    for subject, own in by_person.items():
        for (early, first), (late, second) in permutations(own, 2):
            if early < late:
                precedence[first, second].append(f"sub-{subject}")
    return dict(precedence)


def _only_order(labels: list[str], precedence: Precedence) -> tuple[str, ...] | None:
    """Return the order that everyone's visits follow, if there is exactly one."""
    sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(labels, ()))
    for first, second in precedence:
        sorter.add(second, first)
    with suppress(CycleError):
        order = tuple(sorter.static_order())
        if all(pair in precedence for pair in pairwise(order)):
            return order
    return None


def _clash(precedence: Precedence) -> str | None:
    for (first, second), people in precedence.items():
        if others := precedence.get((second, first)):
            return (
                f"{first} came before {second} for {some(people, limit=3)}, but after it for "
                f"{some(others, limit=3)}"
            )
    return None


def _report_other_order(numbered: tuple[str, ...], order: tuple[str, ...], source: str) -> None:
    """Warn of times that were only found by their name, and so do not overrule the labels."""
    if order != numbered:
        warn(
            f"By {source} the visits run {some(order)}, against the numbers in their labels. The "
            f"labels' order, {some(numbered)}, is used. If the times are right, give "
            f"--session-label {' '.join(order)}."
        )


def _report_exceptions(order: tuple[str, ...], precedence: Precedence, source: str) -> None:
    place = {label: index for index, label in enumerate(order)}
    people = [p for (a, b), own in precedence.items() if place[a] > place[b] for p in own]
    if people:
        warn(
            f"By {source}, the visits of {some(people)} were not in the order of their labels, "
            f"{some(order)}. Check their labels and times."
        )
