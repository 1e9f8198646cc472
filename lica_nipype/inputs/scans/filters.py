"""--bids-filter-file, read as fMRIPrep and XCP-D read it, and applied by pybids."""

import re
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, Query

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.files import read_json
from lica_nipype.inputs.scans.layout import IndexedFile, entity_keys
from lica_nipype.labels import plain_label

# Every preprocessed BOLD file counts as having these, though CIFTI and old names do not say so.
_FIXED = {"datatype": "func", "suffix": "bold", "desc": "preproc"}
_OTHER_QUERIES = {"fmap", "sbref", "flair", "t1w", "t2w", "roi", "pet", "dwi", "asl"}

Filter = dict[str, list[Any]]
"""By pybids' name of an entity, the values of which a file must have one."""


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
    names = {alias: name for name, key in entity_keys().items() for alias in (name, key)}
    names |= {"resolution": "res", "density": "den"} | {x: x for x in (*_FIXED, "extension")}
    problems, found = Problems(), {}
    for name, written in content["bold"].items():
        with problems.gather():
            if name not in names:
                raise InputError(
                    f'{path} filters on "{name}", which is not a BIDS entity. Use names such as '
                    "session, task, acquisition, reconstruction, direction and run."
                )
            values = written if isinstance(written, list) else [written]
            found[names[name]] = [_value(value, name, path) for value in values]
    problems.raise_any()
    return found


def _spellings(name: str, value: Query | str | int, bolds: list[IndexedFile]) -> list[Any]:
    """Return the labels that a value stands for. To pybids, `1` and `01` are different."""
    if isinstance(value, Query):
        return [value]
    if name == "extension":
        return ["." + str(value).lstrip(".")]
    key = entity_keys().get(name, name)
    as_index = "run" if isinstance(value, int) else key
    wanted = plain_label(as_index, str(value).removeprefix(f"{key}-"))
    labels = {bold.entities.get(key, "") for bold in bolds}
    return [wanted, *(label for label in labels if plain_label(as_index, label) == wanted)]


def apply_filter(found: Filter, layout: BIDSLayout, bolds: list[IndexedFile]) -> list[IndexedFile]:
    """Return the `bolds` that the filter accepts."""
    query = {
        name: [label for value in values for label in _spellings(name, value, bolds)]
        for name, values in found.items()
        if not (name in _FIXED and {_FIXED[name], Query.REQUIRED, Query.OPTIONAL} & set(values))
    }
    if not query:
        return bolds
    accepted = set(layout.get(return_type="file", invalid_filters="allow", **query))
    return [bold for bold in bolds if str(bold.path) in accepted]
