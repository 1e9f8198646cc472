"""A contrast in words, and a finding as a sentence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.phrases import number, p_with_sign
from lica_nipype.settings import Testing
from lica_nipype.stats.design.factors import Numeric
from lica_nipype.stats.design.matrix import SESSION, Design
from lica_nipype.stats.measures import KINDS, REGIONS
from lica_nipype.stats.measures.base import Row
from lica_nipype.stats.parsing.expressions import parse_expression
from lica_nipype.stats.significance import ALPHA

_SIZES = "effect", "ci_low", "ci_high"
_SUITABLE = 0.5, 100
"""The ranges of a covariate for which one unit is a step that a reader can picture."""


@dataclass(frozen=True)
class Step:
    """A variable's difference between two of its values."""

    name: str
    plus: str
    minus: str
    design: Design

    @property
    def is_change(self) -> bool:
        return self.name == self.design.occasion.name

    @property
    def is_amount(self) -> bool:
        """Whether the variable is a quantity, and not groups or sessions."""
        factor = self.design.factors.get(self.name)
        if not isinstance(factor, Numeric):
            return False
        levels = factor.groups.levels if factor.groups else ()
        return {self.plus, self.minus} != set(map(factor.spelt, levels))

    @property
    def _is_per_unit(self) -> bool:
        """Whether it is a step of one along a straight line."""
        is_line = self.is_amount and self.name not in self.design.formula.curves
        return is_line and float(self.plus) - float(self.minus) == 1

    @property
    def n_units(self) -> float:
        """How many units a slope is worded for: 1 or, if that does not suit, a power of ten."""
        factor = self.design.factors[self.name]
        if not (self._is_per_unit and isinstance(factor, Numeric)):
            return 1.0
        span = np.ptp(np.percentile(factor.values, [10, 90])) or np.ptp(factor.values)
        return 1.0 if _SUITABLE[0] <= span < _SUITABLE[1] else 10 ** np.floor(np.log10(span))

    def _per(self, n_units: float = 1.0) -> str | None:
        """Say what a step along a straight line is a unit of; None for any other step."""
        if not self._is_per_unit:
            return None
        part = self.design.formula.parts.get(self.name)
        units = "unit" if n_units == 1 else f"{n_units:,.12g} units"
        return f"per {units} of " + (f"{part.column}, {part.kind} people" if part else self.name)

    def as_noun(self, is_rescaled: bool = False) -> str:
        """Return a phrase such as "AD minus CN"."""
        if per := self._per(self.n_units if is_rescaled else 1):
            return f"{'change' if self.is_change else 'slope'} {per}"
        if self.is_change:
            return f"change from {self.name} {self.minus} to {self.plus}"
        is_numeric = isinstance(self.design.factors.get(self.name), Numeric)
        return f"{self.name} " * is_numeric + f"{self.plus} minus {self.minus}"

    def after_a_verb(self, is_first: bool) -> str:
        """Return a phrase such as "from session 1 to 3", to follow "fell by 30%"."""
        if self.is_change or self.is_amount:
            span = self._per(self.n_units) or f"from {self.name} {self.minus} to {self.plus}"
            return span if is_first else f"and {span}"
        link = " than for" if is_first else ", relative to"
        return f"for {self.name} {self.plus}{link} {self.minus}"


def steps_of(result: ContrastResult, design: Design) -> tuple[list[Step], dict[str, str]] | None:
    """Take a difference, or a difference of differences, apart. Any other contrast gives None.

    Returns its steps, with change over visits first, and the values that it holds fixed.
    """
    if result.summary["Omnibus"]:
        return None
    terms = []
    for weight, bracket in parse_expression(result.expression):
        factors = ((design.factors[design.variable(name)], value) for name, value in bracket)
        terms.append((weight, {factor.name: factor.spelt(value) for factor, value in factors}))
    first = next((pattern for weight, pattern in terms if weight == 1), None)
    if first is None or any(pattern.keys() != first.keys() for _, pattern in terms):
        return None
    others = {name: {p[name] for _, p in terms} - {value} for name, value in first.items()}
    varied = [name for name in first if others[name]]
    is_crossed = (
        len(varied) in (1, 2)
        and len(terms) == 2 ** len(varied) == len({tuple(p[n] for n in varied) for _, p in terms})
        and all(len(others[name]) == 1 for name in varied)
        and all(w == (-1) ** sum(p[name] != first[name] for name in varied) for w, p in terms)
    )
    if not is_crossed:
        return None
    steps = [Step(name, first[name], min(others[name]), design) for name in varied]
    steps.sort(key=lambda step: (not step.is_change, not step.is_amount))
    return steps, {name: value for name, value in first.items() if name not in varied}


def rescaling(result: ContrastResult, design: Design) -> float:
    """Return the factor that takes a contrast's effects to the step that sentences use."""
    return float(np.prod([step.n_units for step in (steps_of(result, design) or ([], {}))[0]]))


def in_words(result: ContrastResult, design: Design, is_rescaled: bool = False) -> str:
    """Describe a contrast in a phrase, such as "AD minus CN", or failing that by its name."""
    if result.summary["Omnibus"]:
        return result.expression.partition(": [")[0]
    if (found := steps_of(result, design)) is None:
        return result.name
    steps, held = found
    joined = (": " if steps[0].is_change else " by ").join(
        step.as_noun(is_rescaled) for step in steps
    )
    return ", ".join([joined, *(f"{name} {value}" for name, value in held.items())])


def percent_format(size: float) -> str:
    """Return the format that shows a share as a percentage with at least two digits."""
    return f".{int(np.clip(-1 - np.floor(np.log10(abs(size) or 1)), 0, 12))}%"


def size_format(row: Row) -> str:
    """Return the format of a row's effect and interval. A region's are percentages."""
    return (
        f"+{percent_format(np.nan_to_num(row['effect']))}" if row["measure"] == "region" else ".3g"
    )


def verdict_in_words(robust: Any, caveat: Any, p_study: float = 0.0) -> str:
    """Return a result's verdict as a sentence. An earlier release's finding has none."""
    if pd.isna(robust):
        return ""
    parts = [] if pd.isna(caveat) else caveat.split("; ")
    clauses = "; ".join(f"it {'was ' * part.startswith('not ')}{part}" for part in parts)
    if not p_study < ALPHA:
        return f"Exploratory: {'; '.join(filter(None, ['it may be chance', clauses]))}."
    if not robust:
        return f"Not robust: {clauses}."
    if any(part.startswith("not ") for part in parts):
        return f"Robust in the checks that could be made; {clauses}."
    return f"Robust: {'; '.join(filter(None, ['it passed every check', clauses]))}."


def is_level(result: ContrastResult) -> bool:
    """Return whether a contrast is a predicted value, and no difference."""
    return abs(sum(weight for weight, _ in parse_expression(result.expression))) > 1e-8


def _for_a_reader(row: Row, result: ContrastResult, design: Design) -> tuple[Row, str, str]:
    """Return a row with its effect and interval in plain units, their format, and those units.

    The row's `height` is the greatest value of its network's population map.
    """
    kind = KINDS[row["measure"]]
    sizes = np.array([row[name] for name in _SIZES], float) * rescaling(result, design)
    units, is_share = kind.units, kind.is_of_maps or kind is REGIONS
    if kind.is_of_maps:
        sizes, units = sizes / row["height"], "of the network's peak value"
    elif kind.is_logarithm and is_level(result):
        sizes, units = np.exp(sizes), kind.level_units
    elif kind.is_logarithm:
        sizes, units, is_share = np.expm1(sizes), "", True
    form = f"+{percent_format(np.nan_to_num(sizes[0]))}" if is_share else ".3g"
    return {**row, **dict(zip(_SIZES, sizes, strict=True))}, form, f" {units}".rstrip()


def _predicate(row: Row, result: ContrastResult, design: Design, form: str, units: str) -> str:
    if result.summary["Omnibus"]:
        words = in_words(result, design).removeprefix("any ")
        return f"showed {'an' if words.startswith('effect') else 'a'} {words}"
    if (found := steps_of(result, design)) is None:
        kind = "a predicted value" if is_level(result) else "an effect"
        size = f"{number(row['effect'], form)}{units}"
        return f"had {kind} of {size} in the contrast {result.name}"
    (first, *later), held = found
    size, is_fall = f"{number(abs(row['effect']), form.lstrip('+'))}{units}", row["effect"] < 0
    verb = f"was {'lower' if is_fall else 'higher'} by {size}"
    if first.is_change or first.is_amount:
        verb = f"{'fell' if is_fall else 'rose'} by {size}"
    phrases = [first.after_a_verb(True), *(step.after_a_verb(False) for step in later)]
    for name, value in held.items():
        is_group = name != SESSION and design.factors[name].groups
        phrases.append(f"{'for' if is_group else 'at'} {name} {value}")
    return " ".join([verb, *phrases])


def sentence(row: Row, result: ContrastResult, design: Design, networks: Mapping[str, str]) -> str:
    """State a result with its place, size, interval and `p_study`, and a stated test's own p.

    `networks` gives each component's name in running text. A region's `partner` is the place of
    the region that it is paired with.
    """
    facts, form, units = [], "", ""
    if not result.summary["Omnibus"]:
        row, form, units = _for_a_reader(row, result, design)
        low, high = (number(row[end], form) for end in ("ci_low", "ci_high"))
        facts.append(f"95% interval {low} to {high}")
    is_stated = row["measure"] in Testing.from_options(result.summary["Testing"]).stated
    named = {"p": "uncorrected p", "p_fwe": "family-wise p"} if is_stated else {}
    for column, words in (named | {"p_study": "study-wide p"}).items():
        if pd.notna(row[column]):
            facts.append(f"{words} {p_with_sign(row[column])}")
    subject = KINDS[row["measure"]].subject(row, networks)
    text = f"{subject} {_predicate(row, result, design, form, units)} ({'; '.join(facts)})."
    if partner := row.get("partner"):
        text += f" This is in relation to the region {partner}, and either may have moved."
    return text
