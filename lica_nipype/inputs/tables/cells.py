"""A covariate's cells as numbers or as the levels of a factor."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from lica_nipype.errors import InputError, warn
from lica_nipype.inputs.tables.reading import fold, warn_of_encoding
from lica_nipype.inputs.tables.sources import Cell
from lica_nipype.inputs.tables.suspects import alike_levels, missing_codes, sounds_missing
from lica_nipype.labels import natural_key
from lica_nipype.phrases import count, some
from lica_nipype.stats.design.column_names import (
    as_factor,
    coded_groups,
    names_amounts,
    names_groups,
)

_MISSING_NUMBERS = frozenset({"na", "n.a.", "null", ".", "-", "--", "?", "\u2013", "\u2014"})
_MOST_LEVELS_WITH_A_UNIT = 4

_PLAIN = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(
    r"([+-]?[1-9][0-9]{0,2}([,.'\u2019\s])[0-9]{3}(?:\2[0-9]{3})*)(?!\2)([.,][0-9]+)?"
)
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_WITH_UNIT = re.compile(r"[$€£]?\s*[+-]?[0-9][0-9.,]*\s*\D*|[0-9]{1,4}([-/.:][0-9]{1,4}){2}.*")
_SPREADSHEET_ERROR = re.compile(r"#(VALUE!|REF!|DIV/0!|NAME\?|NUM!|NULL!|#+)")


class _Number(NamedTuple):
    value: float
    mark: str  # The decimal mark that the spelling implies, or nothing.
    doubtful: bool = False  # Whether the mark could also be grouping thousands.


def _parse(text: str) -> _Number | None:
    text = text.replace("\u2212", "-")
    if _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        mark = "," if "," in text else "." if "." in text else ""
        doubtful = bool(_EITHER_WAY.fullmatch(text))
        return _Number(value, mark, doubtful) if math.isfinite(value) else None
    if match := _GROUPED.fullmatch(text):
        whole, grouping, fraction = match.groups("")
        mark = fraction[:1] or {",": ".", ".": ","}.get(grouping, "")
        return _Number(float(f"{whole.replace(grouping, '')}.{fraction[1:]}"), mark)
    return None


def holds_levels(name: str, cells: Sequence[Cell]) -> bool:
    """Return whether a column is a factor. One that could be read either way is refused."""
    written = [cell for cell in cells if cell.text.casefold() not in _MISSING_NUMBERS]
    words = [cell for cell in written if _parse(cell.text) is None]
    distinct = sorted({cell.text for cell in written}, key=natural_key)
    if names_groups(name):
        if words or any(re.fullmatch("0[0-9]+", text) for text in distinct):
            return True
        codes = {number.value for text in distinct if (number := _parse(text))}
        if refusal := coded_groups(name, codes):
            raise InputError(f"{written[0].table.path}: {refusal}")
        return False
    is_quantity = names_amounts(name)
    if not words:
        padded = next((cell for cell in written if re.fullmatch("0[0-9]+", cell.text)), None)
        if padded and not is_quantity:
            raise InputError(
                f"{padded.place}: {name} is {padded.text!r}, which could be a code or an amount. "
                f"For codes, {as_factor(name)}; for amounts, remove the leading zeros."
            )
        return False
    measured = all(map(_WITH_UNIT.fullmatch, distinct)) and (
        is_quantity or len(distinct) > _MOST_LEVELS_WITH_A_UNIT
    )
    if measured or len(words) < len(written):
        others = list(dict.fromkeys(cell.place for cell in words))[1:]
        also = f" ({len(others)} more rows are like it)" if others else ""
        raise InputError(
            f"{words[0].place}: {name} is {words[0].text[:40]!r}, not a number{also}. Write a "
            "plain number, or n/a if it is unknown. If the values are categories, "
            f"{as_factor(name)}."
        )
    return True


def as_numbers(name: str, cells: Sequence[Cell | None]) -> list[float]:
    """Read a column that `holds_levels` found to be numeric, with NaN for what is missing."""
    parsed = [_parse(cell.text) if cell else None for cell in cells]
    marks = {number.mark for number in parsed if number and number.mark and not number.doubtful}
    values = [
        _settle(name, cell, number, marks) if cell and number else math.nan
        for cell, number in zip(cells, parsed, strict=True)
    ]
    _warn_of_codes(name, cells, values, "used as a number")
    return values


def _warn_of_codes(name: str, cells: Sequence[Cell | None], values: list[float], use: str) -> None:
    for code in missing_codes(name, [value for value in values if not math.isnan(value)]):
        own = [cell for cell, value in zip(cells, values, strict=True) if cell and value == code]
        n_more = len({cell.place for cell in own}) - 1
        also = f" So it is in {count(n_more, 'more row')}." * bool(n_more)
        warn(
            f"{own[0].place}: {name} is {own[0].text}, far from the other values, and is {use}."
            f"{also} If it stands for a missing value, write n/a."
        )


def _settle(name: str, cell: Cell, number: _Number, marks: set[str]) -> float:
    """`1,234` is read as the column's other values show, or not at all."""
    # Semicolons separate the cells in countries where a full stop groups thousands.
    usual = not marks and number.mark == "." and cell.table.separator != ";"
    if not number.doubtful or marks == {number.mark} or usual:
        return number.value
    whole = cell.text.replace(number.mark, "")
    raise InputError(
        f"{cell.place}: {name} is {cell.text!r}, which could be {number.value:g} or {whole}. Save "
        "the table as xlsx, or as TSV with decimal points and no thousands separators."
    )


def as_levels(name: str, cells: Sequence[Cell | None]) -> list[str | None]:
    """Read a factor, with None for what is missing. Case and spacing make no new level."""
    written = [cell for cell in cells if cell]
    for cell in written:
        if _SPREADSHEET_ERROR.fullmatch(cell.text):
            raise InputError(
                f"{cell.place}: {name} is the spreadsheet error {cell.text}. Correct it, or write "
                "n/a."
            )
    doubtful = {cell.text: cell for cell in written if cell.text.casefold() in _MISSING_NUMBERS}
    rest = [cell for cell in written if cell.text not in doubtful]
    coded = all(_parse(cell.text) for cell in rest)
    numbers = [number.value if (number := _parse(cell.text)) else math.nan for cell in rest]
    if coded:
        _warn_of_codes(name, rest, numbers, "read as a level")
    vague = {cell.text: cell for cell in rest if sounds_missing(cell.text)}
    for cell in () if coded else (doubtful | vague).values():
        warn(f"{cell.place}: {cell.text!r} is read as a level of {name}. For missing, write n/a.")
    if odd := next((c for c in written if c.table.encoding_assumed and not c.text.isascii()), None):
        warn_of_encoding(odd.table.path, odd.text)
    levels = _spellings(name, rest if coded else written)
    if pairs := [f"{a!r} and {b!r}" for a, b in alike_levels(set(levels.values()))]:
        warn(
            f"{written[0].table.path}: {name} has levels that may differ only in spelling: "
            f"{'; '.join(pairs[:8])}. They are kept apart. If they are the same, spell them alike."
        )
    return [levels.get(cell.text) if cell else None for cell in cells]


def _spellings(name: str, cells: Sequence[Cell]) -> dict[str, str]:
    """Map each spelling to its level, which is the commonest of the spellings that are alike."""
    counts = Counter(cell.text for cell in cells)
    plain = {text: re.sub(r"^([0-9]+)[.,]0+$", r"\1", " ".join(text.split())) for text in counts}
    alike = defaultdict(list)
    for text, own in plain.items():
        # In a genotype such as Aa, the case is the meaning.
        is_genotype = re.fullmatch(r"([a-z])\1", own.lower())
        alike[own if is_genotype else re.sub(r"^0+(?=[0-9]+$)", "", fold(own).rstrip("."))].append(
            text
        )
    levels: dict[str, str] = {}
    for texts in alike.values():
        level = plain[min(texts, key=lambda text: (-counts[text], text))]
        levels |= dict.fromkeys(texts, level)
        if len({plain[text] for text in texts}) > 1:
            warn(
                f"{cells[0].table.path}: {some(map(repr, sorted(texts)))} are read as one level of "
                f"{name}, {level!r}. Rename them if they are different."
            )
    return levels
