"""The visible sheets of an xlsx workbook, as the text that their cells show."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from lica_nipype.errors import InputError

MAX_UNPACKED_BYTES = 128 * 2**20


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if not float(value).is_integer():
        return repr(value)
    # A format such as 000 is how a spreadsheet keeps leading zeros.
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)


def _sheet_rows(sheet: Any, path: Path, max_rows: int, max_cells: int) -> list[list[str]]:
    # The size that a sheet declares is often wrong, in either direction.
    sheet.reset_dimensions()
    rows: list[list[str]] = []
    n_cells = 0
    for cells in sheet.iter_rows():
        rows.append([_text(cell) for cell in cells])
        n_cells += len(cells)
        if n_cells > max_cells or (len(rows) > max_rows and any(rows[-1])):
            raise InputError(
                f"{path} has over {max_rows:,} rows or {max_cells:,} cells. Keep what you need."
            )
    _fill_merged(sheet, rows)
    return rows


def _fill_merged(sheet: Any, rows: list[list[str]]) -> None:
    """Give each row the value of a cell that is merged down over it.

    openpyxl lists merged cells only if it loads the whole workbook, which is many times slower.
    """
    with sheet._get_source() as source:
        merged = re.findall(rb'mergeCell ref="([A-Z]+)([0-9]+):[A-Z]+([0-9]+)"', source.read())
    for letters, top, bottom in merged:
        column = sum((x - 64) * 26**place for place, x in enumerate(letters[::-1])) - 1
        first, *below = rows[int(top) - 1 : int(bottom)] or [[]]
        for row in below if column < len(first) else []:
            if any(row):  # An empty row stays empty.
                row += [""] * (column + 1 - len(row))
                row[column] = first[column]


def read_sheets(
    content: bytes, path: Path, max_rows: int, max_cells: int
) -> dict[str, list[list[str]]]:
    """Return each sheet's rows. A formula gives the value that was last calculated."""
    import openpyxl  # Slow to import, and most studies have no workbook.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to over {MAX_UNPACKED_BYTES // 2**20} MiB. Save the sheet "
                    "you need as CSV."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles, which are not used.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            return {sheet.title: _sheet_rows(sheet, path, max_rows, max_cells) for sheet in visible}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
