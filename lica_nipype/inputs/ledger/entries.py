"""The entries of the ledger, and how a file's fate decides its visit's and its person's."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

from lica_nipype.inputs.scans.discovery import Dataset
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.phrases import some

PERSON, VISIT, BOLD, RUN = "person", "visit", "BOLD file", "run without BOLD"
RAW = "raw file"
"""It is never analysed itself, and is listed to show what was not preprocessed."""


class Cause(IntEnum):
    """Why something is not analysed. The first causes say the most about a lost visit."""

    UNSELECTED, UNUSABLE, EXCLUDED, FILTERED, NAME, OTHER_KIND, TASK = range(7)
    CHOSEN_TASK, UNPROCESSED, EMPTY, REDUNDANT = range(7, 11)


ASKED_FOR = (Cause.UNSELECTED, Cause.EXCLUDED, Cause.FILTERED, Cause.CHOSEN_TASK)
"""The causes that are the user's own choice."""


class Entry(NamedTuple):
    """One thing under the inputs. It has a cause and a reason if it is not used."""

    kind: str
    item: str
    subject: str | None
    session: str | None = None
    cause: Cause | None = None
    reason: str | None = None
    source: str | None = None
    """For a file, the selected run that it holds or was preprocessed into, as QC tables name it."""


@dataclass(frozen=True, repr=False)
class Inventory:
    """The entries as a node's input. Nipype would copy a list item by item, again and again."""

    entries: Sequence[Entry] = ()

    def __deepcopy__(self, _: object) -> "Inventory":
        return self


def account(entries: Sequence[Entry], dataset: Dataset | None = None) -> list[Entry]:
    """Give each visit and person without a used file the reasons that their files have."""
    files: dict[object, list[Entry]] = defaultdict(list)
    for entry in (x for x in entries if x.kind in (BOLD, RUN, RAW)):
        files[PERSON, entry.subject, None].append(entry)
        files[VISIT, entry.subject, entry.session].append(entry)

    def settled(entry: Entry) -> Entry:
        own = files[entry.kind, entry.subject, entry.session]
        if entry.kind not in (PERSON, VISIT) or entry.reason or any(not x.reason for x in own):
            return entry
        if dataset and entry.session and dataset.sessions and entry.session not in dataset.sessions:
            return entry._replace(cause=Cause.UNSELECTED, reason="not selected by --session-label")
        if not own:
            return entry._replace(cause=Cause.EMPTY, reason="the folder holds no BOLD")
        own = [x for x in own if x.cause is not Cause.UNSELECTED] or own
        first = min(x.cause or 0 for x in own)
        reasons = some((x.reason for x in own if x.cause == first), 2)
        return entry._replace(cause=Cause(first), reason=reasons)

    return list(map(settled, entries))


def with_labels(tables: TableSources, entries: Sequence[Entry]) -> TableSources:
    """Tell the tables the labels of all folders, since their rows may name any of them."""
    people = [x.subject for x in entries if x.kind == PERSON and x.subject]
    sessions = dict.fromkeys(x.session for x in entries if x.kind == VISIT and x.session)
    return replace(tables, people=people, sessions=list(sessions))
