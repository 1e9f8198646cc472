"""One table of covariates, with each of its rows placed at a person and, if it says, a visit."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from lica_nipype.errors import InputError
from lica_nipype.inputs.tables.key_columns import Key, Visit, person_column, visit_column
from lica_nipype.inputs.tables.matching import Matcher
from lica_nipype.inputs.tables.reading import SUBJECT_HEADERS, Row, Table, cell, fold
from lica_nipype.phrases import count, some

_BLANK = frozenset({"", "n/a", "#n/a", "nan", "<na>"})


class Cell(NamedTuple):
    """A value as it is written, and where."""

    text: str
    table: Table
    line: int

    @property
    def place(self) -> str:
        return f"{self.table.path}, line {self.line}"


class Placed(NamedTuple):
    """A row with its labels. Each is None if the row names no folder."""

    row: Row
    subject: str | None
    session: str | None = None
    written: tuple[str, str] = ("", "")
    """The person and the visit as the row spells them."""


@dataclass(frozen=True)
class Study:
    """What rows are matched against, and the user's choice of columns."""

    people: Matcher
    sessions: Matcher
    visits: Mapping[str, Sequence[Visit]]
    """Each person's analysed visits."""
    id_column: str | None = None
    session_column: str | None = None
    covariates: Collection[str] = ()
    """The columns that the model uses. They are unlikely to name visits."""


@dataclass(frozen=True)
class Source:
    """A table whose rows have been matched to the study."""

    table: Table
    placed: Sequence[Placed]
    keys: tuple[int | None, int | None]
    """The positions of the columns that name the person and the visit."""
    per_visit: bool

    @classmethod
    def join(cls, table: Table, study: Study, owner: str | None = None) -> "Source":
        """Match a table's rows. A person's own sessions table is given its `owner`."""
        if owner:
            id_at, written = table.find_any(SUBJECT_HEADERS), [owner] * len(table.rows)
            subjects: list[str | None] = list(written)
        else:
            key = person_column(table, study.people, study.id_column)
            id_at, written = key.index, _unmerged(key.values)
            subjects = list(map(key.match.label, written))
        known = [(x, row) for x, row in zip(subjects, table.rows, strict=True) if x]
        is_long = len({subject for subject, _ in known}) < len(known)
        visit: Key | None = None
        # In BIDS a row of participants.tsv describes the person, whichever session it mentions.
        if study.sessions.labels and (is_long or table.path.name != "participants.tsv"):
            ignored = [*map(table.find, study.covariates)]
            visit = visit_column(
                table, known, study.sessions, study.visits, study.session_column, ignored
            )
            if owner and not visit and known:
                raise InputError(
                    f"{table.path} has no session_id column, and no other column names "
                    f"sub-{owner}'s sessions; its columns are {some(table.header)}. Add one."
                )
        placed = []
        for row, subject, name in zip(table.rows, subjects, written, strict=True):
            when = cell(row, visit.index) if visit else ""
            if visit and not (owner or when or cell(row, key.index)):  # such as a row of means
                subject, name = None, ""
            placed.append(
                Placed(row, subject, visit.match.label(when) if visit else None, (name, when))
            )
        return cls(table, placed, (id_at, visit.index if visit else None), bool(visit))

    def describe(self) -> str:
        """Say which columns identify the rows, and how many rows match a folder."""
        person, visit = (None if index is None else self.table.header[index] for index in self.keys)
        n_matched = sum(bool(x.subject and (x.session or not self.per_visit)) for x in self.placed)
        return (
            f"{self.table.path}: people by {person or 'folder'}"
            f"{f' and visits by {visit}' * self.per_visit}; "
            f"{n_matched:,} of {count(len(self.placed), 'row')} match a folder"
        )

    def value(self, rows: Sequence[Placed], index: int, whose: str) -> Cell | None:
        """Return the one value that some rows give in a column, or None if it is missing."""
        table = self.table
        for row in (each.row for each in rows):
            if len(row.cells) < len(table.header) or table.overflows(row):
                raise InputError(
                    f"{table.path}, line {row.line}: {len(row.cells)} values under "
                    f"{len(table.header)} column names, so they may have shifted. Write n/a in "
                    "empty cells, and put quotation marks round a value that holds the separator."
                )
        # An empty cell says nothing: REDCap gives each repeated form a row of its own.
        cells = [Cell(text, table, x.row.line) for x in rows if (text := cell(x.row, index))]
        texts = ["n/a" if is_blank(each.text) else each.text for each in cells]
        if len(set(map(comparable, texts))) > 1:
            or_add = (
                "" if self.per_visit else ", or name the column of visits with --session-column"
            )
            raise InputError(
                f"{table.path}, lines {some(each.line for each in cells)}: {whose} has conflicting "
                f"values of {table.header[index]} ({some(map(repr, texts))}). Keep one row{or_add}."
            )
        return cells[0] if cells and texts[0] != "n/a" else None

    def wide_columns(self, name: str, sessions: Matcher) -> dict[str, int]:
        """Return, by session, the columns such as `age_w1` and `age_w2` that hold one variable."""
        affixes = dict(_affixes(self.table.header, name))
        if self.per_visit or len(affixes) < 2:
            return {}
        match = sessions.match(affixes)
        is_whole = len(match.labels) == len(match.found) >= min(len(affixes), len(sessions.labels))
        if len(match.found) < 2 or not is_whole or sessions.shift(list(affixes), match):
            columns = some(self.table.header[index] for index in affixes.values())
            raise InputError(
                f"{self.table.path} has no column {name!r}, but it has {columns}. If these are one "
                "variable at several visits, their endings do not match the sessions "
                f"({some(sessions.labels)}). Rename them, or give a table with a row for each "
                "visit."
            )
        return {labels[0]: affixes[affix] for affix, labels in match.found.items()}

    def numbered_like(self, name: str) -> list[str]:
        """Return the headers, such as `moca_2` and `moca.1`, that add a number to `name`."""
        found = _affixes(self.table.header, name)
        return [self.table.header[i] for x, i in found if re.fullmatch(r"[A-Za-z]*_?[0-9]+", x)]

    def by_person(self) -> dict[str, list[Placed]]:
        """Return each known person's rows, in the table's order."""
        rows = defaultdict(list)
        for each in self.placed:
            if each.subject:
                rows[each.subject].append(each)
        return rows


def is_blank(text: str) -> bool:
    """Return whether a cell is empty, or marks a missing value in any kind of column."""
    return text.casefold() in _BLANK


def comparable(text: str) -> str:
    """Return a value without its case, spacing and needless decimal zeros."""
    return re.sub(r"^(-?[0-9]+)(?:[.,]0*|([.,][0-9]*?[1-9])0*)$", r"\1\2", fold(text))


def _affixes(header: Sequence[str], name: str) -> Iterator[tuple[str, int]]:
    """Yield what each header adds to `name`, before or after it, with the header's position."""
    own = re.escape(name)
    pattern = re.compile(rf"{own}(?:[\W_]+(\w.*)|([0-9]+))|(.*\w)[\W_]+{own}", re.IGNORECASE)
    for index, text in enumerate(header):
        if match := pattern.fullmatch(text):
            yield next(filter(None, match.groups())), index


def _unmerged(ids: Sequence[str]) -> list[str]:
    """Fill the blanks that merged cells leave under each ID, if no ID is ever written twice."""
    written = [text for text in ids if text]
    gaps = sum(bool(above and not below) for above, below in pairwise(ids))
    if len(set(written)) < len(written) or gaps < max(2, len(written) / 2):
        return list(ids)
    last = ""
    return [last := text or last for text in ids]
