"""Which components are tested, which are left out, and which count as artefacts."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.errors import InputError, warn
from lica_nipype.labels import component_names
from lica_nipype.model.fit import Fit
from lica_nipype.phrases import some
from lica_nipype.settings import Testing


def is_number(written: str) -> bool:
    """Return whether a component is written as 3 or IC03, and not by its network's name."""
    return bool(re.fullmatch(r"(?i)(IC)?[-+]?[0-9.]+", written.strip()))


def chosen_components(
    written: tuple[str, ...], q: int, option: str = "--test-components"
) -> list[int]:
    """Return the indices of components written as 3 or IC03, in order and each once."""
    digits = [text.strip().upper().removeprefix("IC") for text in written]
    for text, number in zip(written, digits, strict=True):
        if not (number.isdecimal() and len(number) < 6 and 1 <= int(number) <= q):
            raise InputError(f"{option} {text}: give numbers from 1 to {q}.")
    return sorted({int(number) - 1 for number in digits})


def components_called(written: str, names: Sequence[str | None]) -> list[int]:
    """Return the components whose name holds these words, in any case and with any separators.

    So "frontoparietal network" fits "left frontoparietal" and "right frontoparietal".
    """

    def words(text: str) -> list[str]:
        return [x for x in re.findall(r"[^\W_]+", text.casefold()) if x != "network"]

    def fits(own: list[str]) -> bool:
        spans = combinations(range(len(own) + 1), 2)
        return any("".join(own[start:stop]) == wanted for start, stop in spans)

    wanted = "".join(words(written))
    return [index for index, name in enumerate(names) if name and fits(words(name)[:20])]


def excluded_components(settings: Testing, q: int) -> list[int]:
    """Return the indices of the components that are left out of every test."""
    return chosen_components(settings.exclude_components, q, "--exclude-components")


def tested_components(settings: Testing, q: int) -> list[int]:
    """Return the indices of the components to test."""
    excluded = excluded_components(settings, q)
    kept_components(settings, q)  # which refuses bad numbers
    chosen = chosen_components(settings.test_components, q) or range(q)
    if tested := [x for x in chosen if x not in excluded]:
        return tested
    raise InputError("--exclude-components leaves no network to test. Exclude fewer.")


def kept_components(settings: Testing, q: int) -> list[int]:
    """Return the indices of the components that count as networks, whatever the rules say."""
    return chosen_components(settings.keep_components, q, "--keep-components")


def marked_artefacts(fit: Fit, settings: Testing) -> BoolArray:
    """Mark the components (q,) that the fit judged to be artefacts and that are not kept."""
    q = len(fit.active)
    marks = fit.artefacts.reasons != "" if fit.artefacts else np.zeros(q, bool)
    marks[kept_components(settings, q)] = False
    return marks


def warn_of_artefacts(fit: Fit, settings: Testing) -> None:
    """Warn if components that were asked for, or all that are tested, are artefacts."""
    marks = marked_artefacts(fit, settings)
    tested, names = tested_components(settings, len(marks)), component_names(len(marks))
    marked = [names[index] for index in tested if marks[index]]
    if marked and (settings.test_components or len(marked) == len(tested)):
        warn(
            f"These components are marked as artefacts, so they cannot give a finding: "
            f"{some(marked, 20)}. _metrics.tsv says why. If they are networks, give "
            "--keep-components. If no network was found, raise -n or denoise more."
        )
