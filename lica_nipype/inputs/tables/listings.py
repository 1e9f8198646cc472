"""Reading the tables whose columns we name, such as those of --scans and --exclude."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from lica_nipype.errors import InputError
from lica_nipype.inputs.tables.reading import (
    SESSION_HEADERS,
    SUBJECT_HEADERS,
    cell,
    header_key,
    read_table,
    warn_of_encoding,
)
from lica_nipype.inputs.tables.sources import is_blank
from lica_nipype.phrases import some

MAX_CELL_LENGTH = 4000

_HEADERS = {
    "participant_id": SUBJECT_HEADERS,
    "session_id": (*SESSION_HEADERS, "visitid", "visit"),
    "run": ("run", "runid"),
    "repetition_time": ("repetitiontime", "tr"),
}


@dataclass(frozen=True)
class Listed:
    """One row of such a table."""

    path: Path
    line: int
    values: dict[str, str]

    def get(self, column: str) -> str:
        """Return a cell, or "" if it is missing."""
        return self.values.get(column, "")

    def error(self, problem: str) -> InputError:
        """Return a refusal that names this row."""
        return InputError(f"{self.path}, line {self.line}: {problem}")


def read_listing(
    path: Path,
    columns: Sequence[str],
    required: Collection[str],
    option: str,
    matters: Callable[[str, Sequence[str]], bool] = lambda header, values: False,
) -> list[Listed]:
    """Read `columns`. Others are ignored, unless one looks like a misspelling or `matters`."""
    headers = {name: _HEADERS.get(name, (header_key(name),)) for name in columns}
    table = read_table(path, [key for keys in headers.values() for key in keys])
    places = {
        name: at for name, keys in headers.items() if (at := table.find_any(keys)) is not None
    }
    others = [name for index, name in enumerate(table.header) if index not in places.values()]
    for name in (name for name in columns if name not in places):
        alike = get_close_matches(name, [other.lower() for other in others], 1, 0.72)
        if name in required or alike:
            raise InputError(
                f"{path} has no {name} column{f', but it has {some(alike)}' * bool(alike)}; its "
                f"columns are {some(table.header)}. {option} takes {', '.join(columns)}. Rename "
                "the column."
            )
    for index, name in enumerate(table.header):
        if index not in places.values() and matters(header_key(name), table.column(index)):
            raise InputError(
                f"{path}: the column {name} seems to say what a row applies to, but {option} reads "
                f"only {', '.join(columns)}. Say it with those, and remove the column."
            )
    rows = []
    for row in table.rows:
        texts = {name: cell(row, index) for name, index in places.items()}
        rows.append(
            own := Listed(path, row.line, {k: x for k, x in texts.items() if not is_blank(x)})
        )
        if table.overflows(row):
            raise own.error(
                "there are more values than columns. Put quotation marks round a value that holds "
                "the separator."
            )
        if lacking := [name for name in required if not own.get(name)]:
            raise own.error(f"{lacking[0]} is empty. Fill it in, or remove the row.")
        if max(map(len, texts.values())) > MAX_CELL_LENGTH:
            raise own.error(f"a cell has over {MAX_CELL_LENGTH} characters. Shorten it.")
    odd = (text for row in rows for text in row.values.values() if not text.isascii())
    if table.encoding_assumed and (example := next(odd, None)):
        warn_of_encoding(path, example)
    return rows
