"""pybids' entity vocabulary, and --bids-filter-file as fMRIPrep and XCP-D read it."""

import re
from dataclasses import dataclass
from enum import Enum
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lica_nipype.bids.entities import plain_label, some
from lica_nipype.bids.metadata import read_json
from lica_nipype.bids.tree import Bold
from lica_nipype.errors import InputError, Problems, warn

_FIXED = {"datatype": "func", "suffix": "bold", "desc": "preproc"}
_OTHER_QUERIES = {"fmap", "sbref", "flair", "t1w", "t2w", "roi", "pet", "dwi", "asl"}

Query = Enum("Query", ["NONE", "REQUIRED", "OPTIONAL"])


@cache
def vocabulary() -> dict[str, str]:
    """Each entity's key in file names, under its pybids name and under that key.

    pybids' own tables are read without importing it, which would take a second.
    """
    keys = {"cohort": "cohort", "variant": "variant", "resolution": "res", "density": "den"}
    package = find_spec("bids")
    assert package and package.origin
    for config in ("bids", "derivatives"):
        path = Path(package.origin).parent / "layout" / "config" / f"{config}.json"
        for entity in read_json(path)["entities"]:
            if match := re.search(r"([a-z]+)-\(", entity["pattern"]):
                keys[entity["name"]] = match[1]
    return keys | {key: key for key in keys.values()}


@dataclass(frozen=True)
class BoldFilter:
    """For each entity, the values of which one must hold."""

    allowed: dict[str, list[Query | str | int]]

    def accepts(self, bold: Bold) -> bool:
        labels = _FIXED | bold.entities | {"extension": bold.name.partition(".")[2]}
        return all(
            any(_matches(key, labels.get(key), value) for value in values)
            for key, values in self.allowed.items()
        )


def _matches(key: str, label: str | None, value: Query | str | int) -> bool:
    if isinstance(value, Query):
        return value is Query.OPTIONAL or (label is None) == (value is Query.NONE)
    if label is None:
        return False
    if isinstance(value, int):
        return label.isdecimal() and int(label) == value
    return plain_label(key, label) == plain_label(key, value.removeprefix(f"{key}-").lstrip("."))


def _value(written: Any, name: str, path: Path) -> Query | str | int:
    if written is None:
        return Query.NONE
    if written == "*":
        return Query.REQUIRED
    if isinstance(written, bool) or not isinstance(written, str | int):
        raise InputError(
            f'{path} gives {written!r} for "{name}". Give a label, a list of labels, null for '
            'none or "*" for any.'
        )
    match = re.fullmatch(r"<?Query\.(NONE|ANY|REQUIRED|OPTIONAL)(: \d>)?", str(written))
    return Query[match[1].replace("ANY", "REQUIRED")] if match else written


def read_filter(path: Path) -> BoldFilter:
    """The file's `bold` query. Its other queries are for other tools."""
    content = read_json(path)
    if "bold" not in content and content.keys() <= _OTHER_QUERIES:
        warn(f'{path} has no "bold" entry, so it selects every run.')
        return BoldFilter({})
    if not isinstance(content.get("bold"), dict):
        raise InputError(
            f'{path} has no "bold" object. Write it as {{"bold": {{"acquisition": "mb4"}}}}.'
        )
    keys = vocabulary() | {key: key for key in (*_FIXED, "extension")}
    problems = Problems()
    allowed = {}
    for name, written in content["bold"].items():
        with problems.gather():
            if name not in keys:
                usual = ("session", "task", "acquisition", "reconstruction", "direction", "run")
                raise InputError(
                    f'{path} filters on "{name}", which is not a BIDS entity. Use names such as '
                    f"{some(usual)}."
                )
            values = written if isinstance(written, list) else [written]
            allowed[keys[name]] = [_value(value, name, path) for value in values]
    problems.raise_any()
    return BoldFilter(allowed)
