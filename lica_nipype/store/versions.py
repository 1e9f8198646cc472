"""The version of the stored formats, and the spelling of their JSON keys."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from lica_nipype.errors import InputError

FORMAT_VERSION = 6

Record = TypeVar("Record")


def check_version(content: Mapping[str, Any], path: Path) -> None:
    """Refuse a record that has no format version, or one newer than this release can read."""
    version = content.get("FormatVersion")
    if not isinstance(version, int):
        raise InputError(
            f"{path} has no FormatVersion, so lica-nipype did not write it. Remove it."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this lica-nipype reads up to "
            f"{FORMAT_VERSION}. Upgrade lica-nipype."
        )


def _camel(name: str) -> str:
    return name.title().replace("_", "")


def camel_case(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` with keys as BIDS spells them: `n_volumes` becomes `NVolumes`."""
    return {_camel(name): value for name, value in values.items()}


def from_camel_case(kind: type[Record], content: Mapping[str, Any]) -> Record:
    """Build the dataclass `kind` from CamelCase keys, ignoring those that name no field."""
    names = [item.name for item in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: content[_camel(name)] for name in names if _camel(name) in content})
