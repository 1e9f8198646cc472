"""--bids-filter-file, read as fMRIPrep and XCP-D read it."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bids.layout import Query

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.files import read_json
from lica_nipype.inputs.scans.layout import IndexedFile, entity_keys
from lica_nipype.labels import parse_entities, plain_label

# Every preprocessed BOLD file counts as having these, though CIFTI and old names do not say so.
_FIXED = {"datatype": "func", "suffix": "bold", "desc": "preproc"}
_OTHER_QUERIES = {"fmap", "sbref", "flair", "t1w", "t2w", "roi", "pet", "dwi", "asl"}

Filter = dict[str, list[Any]]
"""By an entity's key, the values of which a file must have one."""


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
    return Query[match[1]] if match else written


def read_filter(path: Path) -> Filter:
    """Return the file's `bold` query. Its other queries are for other tools."""
    content = read_json(path)
    if "bold" not in content and content.keys() <= _OTHER_QUERIES:
        warn(f'{path} has no "bold" entry, so it selects every run.')
        return {}
    if not isinstance(content.get("bold"), dict):
        raise InputError(
            f'{path} has no "bold" object. Write it as {{"bold": {{"acquisition": "mb4"}}}}.'
        )
    keys = {"resolution": "res", "density": "den"} | entity_keys()
    problems, found = Problems(), {}
    for name, written in content["bold"].items():
        with problems.gather():
            values = written if isinstance(written, list) else [written]
            found[keys.get(name, name)] = [_value(value, name, path) for value in values]
    problems.raise_any()
    return found


def _labels(bold: IndexedFile, key: str) -> list[str]:
    """Return the labels by which a filter may ask for a file's entity."""
    stem, _, extension = bold.path.name.partition(".")
    own = parse_entities(stem) | {"suffix": stem.rpartition("_")[2]}
    if key == "extension":
        return [extension, f".{extension}"]
    if key == "space" and {"space", "cohort"} <= own.keys():
        return [own["space"], f"{own['space']}+{own['cohort']}"]
    return [labels[key] for labels in (own, _FIXED) if key in labels]


def _is_met(key: str, value: Query | str | int, labels: list[str]) -> bool:
    if isinstance(value, Query):
        return value is Query.OPTIONAL or bool(labels) == (value is not Query.NONE)
    as_index = "run" if isinstance(value, int) else key
    wanted = plain_label(as_index, str(value).removeprefix(f"{key}-"))
    return any(plain_label(as_index, label) == wanted for label in labels)


def accepts(found: Filter, bold: IndexedFile) -> bool:
    """Return whether a file passes a filter.

    pybids' own queries know only the entities of BIDS, and take `1` and `01` for different runs.
    """
    return all(
        any(_is_met(key, value, _labels(bold, key)) for value in values)
        for key, values in found.items()
    )


def apply_filter(found: Filter, path: str, bolds: list[IndexedFile]) -> list[IndexedFile]:
    """Return the `bolds` that the filter of the file `path` accepts."""
    known = {*entity_keys().values(), *_FIXED, "extension"}
    for key in sorted(found.keys() - known.union(*(bold.entities for bold in bolds))):
        # One person's job may see no file with the entity that the filter is there to keep out.
        if Query.NONE not in found[key] or get_close_matches(key, entity_keys(), cutoff=0.8):
            raise InputError(
                f'{path} filters on "{key}", which is not a BIDS entity and is in no BOLD '
                "file's name. Use names such as session, task, acquisition, direction and run."
            )
    if accepted := [bold for bold in bolds if accepts(found, bold)]:
        return accepted
    raise InputError(
        f"{path} matches no preprocessed BOLD. Compare its labels with a name such as "
        f"{bolds[0].path}."
    )
