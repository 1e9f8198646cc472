"""Formatting numbers and lists for messages and the report."""

import math
from collections.abc import Iterable
from typing import Any

_PLURALS = {"person": "people", "run without BOLD": "runs without BOLD"}
_PLURALS["part of a run"] = "parts of runs"


def count(number: Any, noun: str) -> str:
    """Return a number with its noun, such as "1 visit" or "1,200 people"."""
    return f"{int(number):,} {noun if number == 1 else _PLURALS.get(noun, noun + 's')}"


def duration(seconds: float) -> str:
    """Return a time in seconds, minutes or hours, such as "40 s"."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def listed(items: Iterable[str]) -> str:
    """Join one or more items as "a, b and c"."""
    *rest, last = items
    return f"{', '.join(rest)} and {last}" if rest else last


def number(value: Any, form: str = ".3g") -> str:
    """Format a number with a true minus sign, never as -0. A missing value becomes a dash."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    text = format(value, form)
    is_zero = float(text.rstrip("%").replace(",", "")) == 0
    return text.removeprefix("-") if is_zero else text.replace("-", "\N{MINUS SIGN}")


def p_value(value: Any) -> str:
    """Format a p-value, with enough digits that one under 0.05 is not rounded up to it."""
    if value < 0.0001:
        return "< 0.0001"
    return number(value, ".5f" if 0.0495 <= value < 0.05 else ".4f" if value < 0.01 else ".3f")


def p_with_sign(value: Any) -> str:
    """Format a p-value to follow its name, as "= 0.012" or "< 0.0001"."""
    return text if (text := p_value(value)).startswith("<") else f"= {text}"


def printable(text: str) -> str:
    """Turn line breaks and other control characters into spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def some(items: Iterable[object], limit: int = 8) -> str:
    """Join the distinct items with commas, ending with "and 3 more" beyond `limit`."""
    names = list(dict.fromkeys(map(str, items)))
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
