"""Tables as spreadsheets save them, read as text: TSV, CSV and xlsx."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from lica_nipype.errors import InputError, warn
from lica_nipype.files import decode, read_bytes
from lica_nipype.inputs.tables.workbooks import read_sheets

MAX_TABLE_BYTES = 64 * 2**20
MAX_ROWS = 200_000
MAX_CELLS = 20_000_000

# As `header_key` spells them, best first.
SUBJECT_HEADERS = (
    *("participantid", "participant", "subjectid", "subject", "subid", "sub", "subjid", "subj"),
    *(
        "ptid",
        "id",
        "recordid",
        "srcsubjectid",
        "subjectkey",
        "rid",
        "bidsid",
        "studyid",
        "patientid",
    ),
)
SESSION_HEADERS = ("sessionid", "session", "sesid", "ses")

_SEPARATORS = "\t;,|"
_TITLE_ROWS = 30
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A header and the rows below it. Rows keep their line numbers and their own lengths."""

    path: Path
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    separator: str = "\t"
    encoding_assumed: bool = False

    @cached_property
    def _folded(self) -> list[str]:
        return list(map(_fold_header, self.header))

    def find(self, name: str) -> int | None:
        """Return a column's position. `Acq Time` is `acq_time`, unless the table has both."""
        found = [i for i, own in enumerate(self.header) if own == name] or [
            i for i, own in enumerate(self._folded) if own == _fold_header(name)
        ]
        if any(self.column(other) != self.column(found[0]) for other in found[1:]):
            raise InputError(
                f"{self.path} has {len(found)} different columns called {name!r}. Rename all but "
                "one."
            )
        return found[0] if found else None

    def find_any(self, keys: Iterable[str]) -> int | None:
        """Return the position of the first of several headers, as `header_key` spells them."""
        own = {header_key(name): name for name in reversed(self.header)}
        return next((self.find(own[key]) for key in keys if key in own), None)

    def column(self, index: int) -> list[str]:
        return [cell(row, index) for row in self.rows]

    def overflows(self, row: Row) -> bool:
        """Return whether a row has values beyond the header, so that its cells may have shifted."""
        return any(text.strip() for text in row.cells[len(self.header) :])


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def cell(row: Row, index: int) -> str:
    return clean(row.cells[index]) if index < len(row.cells) else ""


def fold(text: str) -> str:
    """Remove the differences of case and spacing that a reader would overlook."""
    return " ".join(clean(text).casefold().split())


def _fold_header(name: str) -> str:
    return re.sub(r"[ _.-]+", " ", fold(name))


def header_key(name: str) -> str:
    """Return a header's letters and digits, so that `Participant ID` equals `participant_id`."""
    return re.sub(r"[\W_]+", "", name.casefold())


def warn_of_encoding(path: Path, example: str) -> None:
    warn(
        f"{path} is not Unicode and is read as Windows-1252, which gives {example!r}. If that is "
        "wrong, save it as UTF-8."
    )


def read_table(path: Path, headers: Collection[str] = SUBJECT_HEADERS + SESSION_HEADERS) -> Table:
    """Read a table whose kind, encoding and separator are told from its content.

    The header is the first row that holds one of `headers`, so titles above it are skipped.
    """
    content = read_bytes(path, MAX_TABLE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, path, headers)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an .xls or encrypted workbook. Save it as .xlsx, CSV or TSV.")
    text, assumed = decode(content, path)
    lines = _lines(text, path)
    separator = _separator(lines, headers)
    if text.count(separator) > MAX_CELLS:
        raise InputError(f"{path} has over {MAX_CELLS:,} cells. Keep only the columns you need.")
    header, rows = _split_header(list(_rows(lines, separator, path)), path, headers)
    return Table(path, header, rows, separator, assumed)


def _lines(text: str, path: Path) -> list[str]:
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    lines = text.rstrip("\x1a").split("\n", MAX_ROWS + 1)
    if len(lines) > MAX_ROWS + 1:
        raise InputError(f"{path} has over {MAX_ROWS:,} rows. Keep only the rows you need.")
    return lines


def _records(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    if separator != " " and not any('"' in line for line in lines):
        yield from (Row(number, line.split(separator)) for number, line in enumerate(lines, 1))
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error:
        raise _open_quote(path, start) from None


def _open_quote(path: Path, line: int) -> InputError:
    return InputError(
        f'{path}, line {line}: a quotation mark (") opens a cell that swallows the rows below. '
        "Close it or remove it."
    )


def _rows(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    width = 0
    for row in _records(lines, separator, path):
        if not any(map(clean, row.cells)):
            continue
        width = max(width, len(row.cells))
        if '"' in lines[row.line - 1]:
            # A note may run over lines, but not over as many separators as a whole row has.
            spans = (text.partition("\n")[2] for text in row.cells if "\n" in text)
            if any(text.count(separator) >= max(1, width - 1) for text in spans):
                raise _open_quote(path, row.line)
        yield row


def _header_at(rows: list[Row], headers: Collection[str]) -> int | None:
    for index, row in enumerate(rows[:_TITLE_ROWS]):
        several = sum(bool(text.strip()) for text in row.cells) > 1
        if several and any(header_key(text) in headers for text in row.cells):
            return index
    return None


def _separator(lines: list[str], headers: Collection[str]) -> str:
    top = list(islice(filter(str.strip, lines), _TITLE_ROWS))
    for separator in _SEPARATORS:
        candidates = (line.split(separator) for line in top if separator in line)
        if any(header_key(text) in headers for cells in candidates for text in cells):
            return separator
    if top and not any(s in top[0] for s in _SEPARATORS):
        words = top[0].split()
        if header_key(top[0]) in headers:  # One column, so a comma below is part of a cell.
            return "\t"
        if len(words) > 1 and header_key(words[0]) in headers:
            return " "
    return max(_SEPARATORS, key=lambda separator: sum(separator in line for line in top))


def _split_header(
    rows: list[Row], path: Path, headers: Collection[str]
) -> tuple[tuple[str, ...], tuple[Row, ...]]:
    if not rows:
        raise InputError(f"{path} is empty. Give a table with a header row.")
    start = _header_at(rows, headers)
    if start is None:
        widths = [sum(bool(text.strip()) for text in row.cells) for row in rows[:_TITLE_ROWS]]
        start = next(index for index, width in enumerate(widths) if 2 * width > max(widths))
    header = [clean(name) for name in rows[start].cells]
    while not header[-1]:
        header.pop()
    return tuple(header), tuple(row for row in rows[start + 1 :] if row.cells != rows[start].cells)


def _from_workbook(content: bytes, path: Path, headers: Collection[str]) -> Table:
    sheets = {
        name: [Row(number, cells) for number, cells in enumerate(rows, 1) if any(map(clean, cells))]
        for name, rows in read_sheets(content, path, MAX_ROWS, MAX_CELLS).items()
    }
    fitting = [name for name, rows in sheets.items() if _header_at(rows, headers) is not None]
    if len(fitting) > 1:
        warn(
            f"{path} has tables on {len(fitting)} sheets. Only {fitting[0]!r} is read; move the "
            "one you mean to the front."
        )
    chosen = sheets[fitting[0]] if fitting else next(filter(None, sheets.values()), [])
    header, rows = _split_header(chosen, path, headers)
    # A sheet's cells cannot shift, so its rows may be cut or filled to the header's length.
    width = len(header)
    even = tuple(Row(row.line, (row.cells + [""] * width)[:width]) for row in rows)
    return Table(path, header, even)
