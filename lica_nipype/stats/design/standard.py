"""The questions asked of every study: the standard contrasts and the omnibus tests."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.labels import as_names
from lica_nipype.phrases import some
from lica_nipype.settings import Questions
from lica_nipype.stats.design.contrasts import (
    FEWEST_PEOPLE,
    Contrast,
    checked_weights,
    combined_row,
    named_contrasts,
    single_contrast,
)
from lica_nipype.stats.design.curves import Curve
from lica_nipype.stats.design.factors import Categorical, Numeric
from lica_nipype.stats.design.matrix import SESSION, Design
from lica_nipype.stats.parsing.expressions import WeightedBrackets, bracket_text

Pattern = dict[str, str]
_Sum = list[tuple[int, Pattern]]


class _Omnibus(NamedTuple):
    name: str
    meaning: str
    parts: list[list[_Sum]]
    is_slope: bool


def _minus(name: str, after: str, before: str) -> _Sum:
    return [(1, {name: after}), (-1, {name: before})]


def _pairs(name: str, levels: Sequence[str]) -> list[_Sum]:
    return [_minus(name, after, before) for before, after in combinations(levels, 2)]


def _crossed(left: _Sum, right: _Sum) -> _Sum:
    return [(a * b, x | y) for a, x in left for b, y in right]


def _text(parts: _Sum) -> str:
    signed = (f"{'+' if sign > 0 else '-'} {bracket_text(pattern)}" for sign, pattern in parts)
    return " ".join(signed).removeprefix("+ ")


def _brackets(parts: _Sum) -> WeightedBrackets:
    return [(sign, tuple(pattern.items())) for sign, pattern in parts]


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


class _Standard:
    """Lists the standard contrasts and omnibus tests of the formula's first term."""

    def __init__(self, design: Design) -> None:
        self.design, self.time, self.groups = design, design.formula.time, design.groups
        first = design.formula.first
        self.factor = design.factors[first[0]] if first else None
        self.varies = first not in design.formula.constant
        self.is_randomised = not design.formula.randomised.isdisjoint(first)

    def _steps(self, name: str) -> list[_Sum]:
        """Return the differences that make up the whole effect of a variable."""
        factor = self.design.factors[name]
        if factor.groups:
            return _pairs(name, factor.groups.levels)
        assert isinstance(factor, Numeric)
        return [_minus(name, after, before) for before, after in factor.steps()]

    def _moments(self) -> list[tuple[str, _Sum]]:
        if self.time:
            return [("AtBaseline", [(1, {self.time: f"{self.design.baseline_time:.15g}"})])]
        if self.design.sessions == ("",):
            return [("", [(1, {})])]
        return [(f"At{session}", [(1, {SESSION: session})]) for session in self.design.sessions]

    def _sessions_of(self, level: str) -> set[str]:
        assert self.groups is not None
        has_level = self.groups.codes == self.groups.levels.index(level)
        return set(self.design.table[SESSION][has_level])

    def _changes(self, *levels: str) -> list[tuple[str, _Sum]]:
        """Return the change from baseline to each later visit that all of `levels` have."""
        if isinstance(time := self.design.occasion, Curve):
            ends = time.rounded(np.percentile(time.values, [10, 90]))
            first, last = ends if len(ends) > 1 else time.rounded(time.knots[[0, -1]])
            return [(f"ChangeOver{_capital(time.name)}", _minus(time.name, last, first))]
        if self.time:
            return [(f"ChangePer{_capital(self.time)}", _minus(self.time, "1", "0"))]
        first, *later = self.design.sessions
        had = [s for s in later if all(s in self._sessions_of(level) for level in levels)]
        return [(f"ChangeTo{s}", _minus(SESSION, s, first)) for s in had or later]

    def _differences(self) -> list[tuple[str, tuple[str, ...], _Sum]]:
        """Return the name, the levels and the expression of each effect of the first term."""
        if self.factor is None or isinstance(self.factor, Curve):
            return []
        name, levels = self.factor.name, self.groups.levels if self.groups else ()
        if not isinstance(self.factor, Categorical):
            are_one_apart = levels and float(levels[1]) - float(levels[0]) == 1
            return [(name, levels, _minus(name, *(levels[::-1] if are_one_apart else ("1", "0"))))]
        reference, *others = levels
        return [(f"{x}Vs{reference}", (x, reference), _minus(name, x, reference)) for x in others]

    def contrasts(self) -> Iterator[tuple[str, _Sum]]:
        # After randomisation, a difference at a visit is the difference in change up to it.
        for name, _, difference in [] if self.is_randomised else self._differences():
            for when, moment in self._moments():
                yield name + when, _crossed(difference, moment)
        if groups := self.groups:
            for level in groups.levels:
                name = level
                if groups is not self.factor:  # a number alone would make a poor name
                    name = groups.name + level.replace("-", "Minus")
                for when, change in self._changes(level)[-1:]:
                    yield name + when, _crossed([(1, {groups.name: level})], change)
        for name, levels, difference in self._differences() if self.varies else []:
            for when, change in self._changes(*levels)[0 if self.is_randomised else -1 :]:
                yield name + when, _crossed(difference, change)
        if not (self._differences() and self.varies):
            for when, change in self._changes():
                yield "c" + when[1:], change
        for name, part in self.design.formula.parts.items():
            label, [slope] = part.column + _capital(part.kind), self._steps(name)
            yield label, slope
            for groups in self.design.groups_across(name):
                reference, *others = groups.levels
                for level in others:
                    difference = _minus(groups.name, level, reference)
                    yield f"{level}Vs{reference}{_capital(label)}", _crossed(difference, slope)

    def curves(self) -> Iterator[_Omnibus]:
        """Yield a test of each curve, and of each difference between groups' curves."""
        for name in self.design.formula.curves:
            steps = self._steps(name)
            yield _Omnibus(f"{name}Curve", f"any effect of {name} along its curve", [steps], False)
            for groups in self.design.groups_across(name):
                parts = [[_crossed(pair, x) for x in steps] for pair in self._steps(groups.name)]
                meaning = f"any difference by {groups.name} in the curve of {name}"
                yield _Omnibus(f"{name}CurveBy{_capital(groups.name)}", meaning, parts, False)

    def omnibus(self) -> Iterator[_Omnibus]:
        """Yield the omnibus tests, each divided into parts that are tested separately.

        A part is a pair of groups, one group's changes, or a slope. One approximate F for groups of
        unequal size would have far too light a tail. Every pair is included, so that an empty cell
        of the reference group hides nothing.
        """
        factor, moments = self.groups or self.factor, [moment for _, moment in self._moments()]
        changes = self._steps(self.design.occasion.name)
        if self.time:
            moments += changes
        within, is_slope = [changes], not isinstance(factor, Categorical)
        differences = self._steps(factor.name) if factor else []
        if isinstance(factor, Categorical) and self.varies:
            groups = [[(1, {factor.name: level})] for level in factor.levels]
            within = [[_crossed(group, change) for change in changes] for group in groups]

        def parts(occasions: list[_Sum]) -> list[list[_Sum]]:
            sums = [[_crossed(d, occasion) for occasion in occasions] for d in differences]
            return list(map(list, zip(*sums, strict=True))) if is_slope else sums

        if factor is not None:
            name, meaning = _capital(factor.name), f"any effect of {factor.name}, at any visit"
            occasions = moments if self.varies else moments[:1]
            yield _Omnibus(f"any{name}", meaning, parts(occasions), is_slope)
            if changes and self.varies:
                meaning = f"any change in the effect of {factor.name}"
                yield _Omnibus(f"any{name}ByVisit", meaning, parts(changes), is_slope)
        if changes:
            yield _Omnibus("anyChange", "any change over visits, in any group", within, False)


def standard_contrasts(design: Design) -> list[Contrast]:
    """Return the standard contrasts. Any that cannot be estimated is skipped with a warning."""
    listed, found = list(_Standard(design).contrasts()), []
    taken = as_names([name for name, _ in listed])
    for label, (name, parts) in zip(taken, listed, strict=True):
        if label.startswith(plain := as_names([name])[0]) and label != plain:
            warn(f"{label} is {_text(parts)}. Its number only tells it from a name like it.")
        try:
            found.append(single_contrast(design, label, _text(parts), _brackets(parts)))
        except InputError as error:
            warn(f"The standard contrast {label} is skipped: {error}.")
    return found + _omnibus_tests(design, list(_Standard(design).curves()), taken)


def _n_people(design: Design, candidate: _Sum, is_slope: bool) -> float:
    """Return how many people carry one difference, or 0 if it cannot be estimated."""
    try:
        row = combined_row(design, _brackets(candidate))
        return checked_weights(design, row[None], is_slope)[1]
    except InputError:
        return 0.0


def _independent(design: Design, candidates: list[_Sum]) -> Iterator[tuple[FloatArray, str]]:
    """Yield each row that is linearly independent of earlier ones, with its text."""
    basis = np.empty((0, len(design.row(()))))
    for candidate in candidates:
        row = combined_row(design, _brackets(candidate))
        new = row - (basis @ row) @ basis
        if np.linalg.norm(new) > 1e-8 * np.linalg.norm(row):
            basis = np.vstack([basis, new / np.linalg.norm(new)])
            yield row, _text(candidate)


def _omnibus(design: Design, label: str, test: _Omnibus) -> Contrast:
    """Join the differences that enough people carry or, if there are none, all that there are."""
    sized = [[(x, _n_people(design, x, test.is_slope)) for x in part] for part in test.parts]
    most = max((n for part in sized for _, n in part), default=0)
    if not most:
        raise InputError("none of its differences can be estimated")
    least = FEWEST_PEOPLE if most > FEWEST_PEOPLE else 0
    kept = [own for part in sized if (own := [x for x, n in part if n > least])]
    found = (np.array([row for row, _ in _independent(design, part)]) for part in kept)
    parts, sizes = zip(*(checked_weights(design, x, test.is_slope) for x in found), strict=True)
    rows, texts = zip(*_independent(design, [x for part in kept for x in part]), strict=True)
    weights = design.in_coefficients(np.array(rows))
    meaning = test.meaning
    if weak := [_text(x) for part in sized for x, n in part if 0 < n <= least]:
        meaning += ", where enough people were scanned"
        warn(f"The omnibus test {label} leaves out what too few people carry: {some(weak, 4)}.")
    expression = f"{meaning}: {'; '.join(texts)}"
    return Contrast(label, expression, weights, True, test.is_slope, parts, max(sizes))


def omnibus_contrasts(
    design: Design, taken: Sequence[str] = (), with_curves: bool = True
) -> list[Contrast]:
    """Return the omnibus tests. Each covers only the differences that the design can test."""
    standard = _Standard(design)
    tests = [*standard.omnibus(), *(standard.curves() if with_curves else ())]
    return _omnibus_tests(design, tests, taken)


def _omnibus_tests(design: Design, tests: list[_Omnibus], taken: Sequence[str]) -> list[Contrast]:
    found = []
    for label, test in zip(as_names([test.name for test in tests], taken), tests, strict=True):
        try:
            found.append(_omnibus(design, label, test))
        except InputError as error:
            warn(f"The omnibus test {label} is skipped: {error}.")
    return found


def asked_contrasts(design: Design, questions: Questions) -> tuple[list[Contrast], list[Contrast]]:
    """Return the contrasts to test and the contrasts to predict."""
    asked = (questions.contrast, "--contrast"), (questions.predict, "--predict")
    tests, predictions = Problems.each(lambda own: named_contrasts(design, *own), asked)
    if levels := [test.name for test in tests if test.is_level]:
        warn(
            f"--contrast {', '.join(levels)} is a predicted value and not a difference, so its "
            "test asks only whether that value is 0. Subtract another bracket, or use --predict."
        )
    tests = tests or standard_contrasts(design)
    if questions.omnibus:  # The standard contrasts already hold the tests of curves.
        taken = [test.name for test in tests]
        tests += omnibus_contrasts(design, taken, with_curves=bool(questions.contrast))
    return tests, predictions
