"""Values that can be read, but are probably not what their author meant."""

import re
from collections.abc import Collection, Iterator
from itertools import combinations

from lica_nipype.stats.design.column_names import names_groups

_LARGE_CODES = {float(x) for x in (555, 666, 777, 888, 997, 998, 999, 7777, 8888, 9998, 9999)}
_LARGE_CODES |= {99999.0, 999999.0, 999.9, 999.99, 9999.9}
_SMALL_CODES = {77.0, 88.0, 97.0, 98.0, 99.0, 99.9}
_CODES = _LARGE_CODES | _SMALL_CODES | {-x for x in _LARGE_CODES | _SMALL_CODES}
_NEVER_ZERO = re.compile(r"age|weight|height|bmi|f?s?iq|e?tiv|icv", re.IGNORECASE)
_SIGNED = re.compile(r"change|delta|diff|cent[er]|slope|time|day|week|month|year$", re.IGNORECASE)
_MISSING_WORDS = re.compile(
    r"missing|unknown|unk|refused|declined|undefined|not (known|available|applicable|reported|done)"
    r"|(don.?t|do not) know|prefer not to (say|answer)"
)
_SYNONYMS = (
    {"m", "male", "man"},
    {"f", "female", "woman"},
    {"y", "yes", "true"},
    {"n", "no", "false"},
    {"hc", "ctl", "ctrl", "control", "healthycontrol"},
)
_MOST_LEVELS_COMPARED = 200


def missing_codes(name: str, values: Collection[float]) -> list[float]:
    """Return the numbers, such as -999 or 99, that look like codes for a missing value.

    A number is suspect if data banks use it as a code and it lies far from the column's others.
    """
    distinct = set(values)
    usual = [x for x in distinct if x not in _CODES and not (-10 < x < 0 and x.is_integer())]
    usual = [x for x in usual if x != 0] if _NEVER_ZERO.fullmatch(name) else usual
    if not usual:
        return []
    low, high = min(usual), max(usual)
    span = high - low

    def is_suspect(value: float) -> bool:
        gap = max(low - value, value - high)
        if value in _CODES:
            is_far = gap > max(span, 0.5 * max(abs(low), abs(high)))
            return is_far or (abs(value) in _LARGE_CODES and value < 0 <= low)
        if value < 0:  # but not in a column of -1 and 1, or of changes in a score
            is_signed = distinct >= {-1, 0} or _SIGNED.search(name) or value == -low
            return low >= 0 and gap > 2 and not is_signed
        return value == 0 and gap > span

    found = [value for value in distinct - set(usual) if is_suspect(value)]
    # Surveys code a question that has a few answers as 1, 2, 3, and no answer as 7, 8 or 9.
    if names_groups(name) and len(usual) > 2 and distinct - set(found) <= {0, 1, 2, 3, 7, 8, 9}:
        found += distinct & {7, 8, 9}
    return sorted(found)


def sounds_missing(level: str) -> bool:
    """Return whether a level's name, such as `Unknown` or `-999`, says that there is no value."""
    return bool(
        re.fullmatch(r"-[0-9]+|99+|777+|888+", level) or _MISSING_WORDS.fullmatch(level.casefold())
    )


def alike_levels(levels: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of levels that may be two spellings of one, such as `M` and `male`."""
    ordered = sorted(levels, key=lambda level: (len(level), level))[:_MOST_LEVELS_COMPARED]
    return (pair for pair in combinations(ordered, 2) if _are_alike(*pair))


def _are_alike(first: str, second: str) -> bool:
    bare = (re.sub(r"[\s_.']|(?<=\w)-(?=[^\W\d])", "", x.casefold()) for x in (first, second))
    short, long = sorted(bare, key=len)
    if short == long:  # Genotypes differ in case alone, and numbers in the place of a point.
        return first.casefold() != second.casefold() and bool(re.search("[a-z]{2}", short))
    if any({short, long} <= own for own in _SYNONYMS) or long == f"{short}s":
        return True
    if not (short and long.isalpha() and short[0] == long[0]):
        return False
    is_word = len(long) > len(short) + 1 and not (
        first.isupper() and second.isupper() and len(short) > 1
    )
    is_initial = len(short) in (1, 3) and long.startswith(short) and len(long) > 2 * len(short)
    skeleton = (
        len(short) > 1
        and not re.search("[aeiouy]", short)
        and re.search(".*".join(map(re.escape, short)), long)
    )
    return (is_word and bool(is_initial or skeleton)) or _is_typing_error(short, long)


def _is_typing_error(short: str, long: str) -> bool:
    """Return whether words differ by one letter inside them. `siteA` and `siteB` do not."""
    if len(long) < 6 or len(long) - len(short) > 1:
        return False
    at = next(
        (i for i, pair in enumerate(zip(short, long, strict=False)) if len(set(pair)) > 1), None
    )
    if at is None or at == len(long) - 1:
        return False
    swapped = long[:at] + long[at + 1] + long[at] + long[at + 2 :]
    return short in (swapped, long[:at] + long[at + 1 :], long[:at] + short[at] + long[at + 1 :])
