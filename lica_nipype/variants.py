"""--vary: the analyses that differ from the main one in one option."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lica_nipype.declarations import flag, number
from lica_nipype.errors import InputError, Problems
from lica_nipype.settings import (
    SETTINGS,
    Denoising,
    Fitting,
    Modelling,
    Sample,
    Selection,
    Settings,
)

MAX_VARIANTS = 30
_CAN_VARY = {
    *(
        name
        for own in (Selection, Denoising, Fitting, Sample, Modelling)
        for name in own.declared()
    ),
    "connectivity",
} - {"space", "file_format", "surfaces"}
_COMMA_OUTSIDE_PARENTHESES = re.compile(r",(?![^(]*\))")


@dataclass(frozen=True)
class Variant:
    """An analysis that differs from the main one in one option.

    Its `settings` have a --desc of their own, so that its files never replace the main one's.
    """

    label: str
    """Such as n-components=12."""
    option: str
    settings: Settings


def family_of(desc: str) -> str:
    """Return the prefix that the --desc labels of all variants of the analysis `desc` share."""
    return f"{desc[:20]}Vary{_digest(desc)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]


def _changes(text: str) -> Iterator[tuple[str, str]]:
    """Yield the option's name with each of its values. A path is made absolute."""
    written, _, values = text.partition("=")
    name = written.strip().lstrip("-").replace("-", "_")
    name = next((k for k, x in SETTINGS.items() if f"-{name}" in x.aliases), name)
    if name not in SETTINGS or not values.strip():
        raise InputError(
            f"--vary {text[:80]!r} does not give an option and its values. Write it as in "
            "n-components=12,30."
        )
    if name not in _CAN_VARY:
        raise InputError(
            f"--vary cannot change {flag(name)}. It follows each finding's estimate in the same "
            "space, so it takes the options that select, denoise, fit or model the scans, and "
            "--connectivity. For any other, run the analysis again with another --desc."
        )
    is_path = SETTINGS[name].is_path
    is_one = is_path and Path(values[:1000]).is_absolute() and Path(values[:1000]).exists()
    for value in map(str.strip, [values] if is_one else _COMMA_OUTSIDE_PARENTHESES.split(values)):
        if not value:
            raise InputError(f"--vary {text[:80]!r} has an empty value. Remove its comma.")
        yield name, str(Path(value).expanduser().absolute()) if is_path else value


def one_by_one(texts: tuple[str, ...]) -> tuple[str, ...]:
    """Return the label of each variant. Given to --vary, the labels mean the same in any folder."""
    changes = (x for own in Problems.each(lambda text: [*_changes(text)], texts) for x in own)
    labels = tuple(dict.fromkeys(f"{flag(name)[2:]}={value}" for name, value in changes))
    if len(labels) > MAX_VARIANTS:
        raise InputError(f"--vary asks for {len(labels)} variants. Give at most {MAX_VARIANTS}.")
    return labels


def _variant(main: Settings, label: str) -> Variant:
    written, _, text = label.partition("=")
    name = written.replace("-", "_")
    option, desc = SETTINGS[name], family_of(main.outputs.desc) + _digest(label)
    value: Any = text.split() if option.default == () else text
    if option.is_number:
        value = number(text)
    own = {name: value, "desc": desc, "vary": None, "reliability": None, "write_denoised": None}
    try:
        settings = Settings.from_options(main.options() | own)
    except InputError as error:
        raise InputError(*(f"--vary {label}: {x}" for x in error.problems)) from None
    return Variant(label, name, replace(settings, given=(main.given - own.keys()) | {name, "desc"}))


def variants_of(main: Settings) -> list[Variant]:
    """Return the variants that the settings ask for, or refuse all the bad ones together."""
    return Problems.each(lambda label: _variant(main, label), one_by_one(main.reviewing.vary))


def widest_fit(main: Settings) -> Fitting:
    """Return the fit, of the main one and its variants, that needs most of each visit stored."""
    others = (x.settings.fitting for x in variants_of(main) if x.option == "n_components")
    return max([main.fitting, *others], key=lambda fitting: fitting.stored_dimensions)
