"""Guess from a covariate's name whether it holds groups or amounts."""

import re
from collections.abc import Collection

_GROUP_WORDS = frozenset(
    {"group", "grp", "dx", "diagnosis", "arm", "cohort", "condition", "treatment", "class"}
    | {"site", "centre", "center", "scanner", "batch", "study", "family", "manufacturer"}
    | {"sex", "gender", "race", "ethnicity", "genotype", "category", "type", "subtype", "status"}
)
_QUANTITY_WORDS = frozenset(
    {"age", "day", "week", "month", "year", "time", "score", "dose", "duration", "count", "number"}
)


def _words(name: str) -> list[str]:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return [w if w in _GROUP_WORDS else w.removesuffix("s") for w in map(str.lower, words)]


def names_groups(name: str) -> bool:
    """Return whether the name suggests groups.

    `site_id`, `DX_bl` and `age_group` do, and `age_at_diagnosis` does not.
    """
    words = _words(name)
    if words[-1:] == ["group"] or words[-2:] == ["group", "number"]:
        return True
    return bool(_GROUP_WORDS & set(words)) and not (_QUANTITY_WORDS - {"number"}) & set(words)


def names_amounts(name: str) -> bool:
    """Return whether the name suggests a quantity, such as an age or a score."""
    return bool(_QUANTITY_WORDS & set(_words(name)))


def as_factor(name: str) -> str:
    """Return the advice, for a message, on how to treat a column as categorical."""
    return f"write C({name if name.isidentifier() else f'`{name}`'}) in the formula"


def coded_groups(name: str, codes: Collection[float]) -> str | None:
    """Return an error message if the column's distinct numbers, `codes`, seem to be groups."""
    if not (names_groups(name) and len(codes) > 2 and all(code.is_integer() for code in codes)):
        return None
    shown = ", ".join(f"{code:.0f}" for code in sorted(codes)[:8]) + ", ..." * (len(codes) > 8)
    return (
        f"{name} is coded {shown}, which would be fitted as one slope. If these are groups, "
        f"{as_factor(name)}; if they are amounts, give the column another name, such as dose or "
        "score."
    )
