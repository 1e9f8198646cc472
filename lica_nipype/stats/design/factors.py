"""A design's variables, and how their values become columns of the design matrix.

A "reduced" coding has one column fewer than there are groups. A full coding has one for each.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.errors import InputError
from lica_nipype.phrases import some


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclass(frozen=True)
class Numeric:
    """A numeric variable. The design centres and scales it, but contrasts use its own units."""

    name: str
    values: FloatArray
    centre: float
    groups: "Categorical | None" = None
    """The same column as two groups, if it has just two values and is not the time."""

    @classmethod
    def of(cls, name: str, values: FloatArray, mean: float, is_time: bool) -> "Numeric":
        """Build the variable. One with just two values is two groups, and is centred midway."""
        levels, codes = np.unique(values, return_inverse=True)
        if is_time or len(levels) != 2:
            return cls(name, values, mean)
        groups = Categorical(name, tuple(f"{level:.15g}" for level in levels), codes)
        return cls(name, values, float(levels.mean()), groups)

    def _scaled(self, values: FloatArray, reduced: bool) -> FloatArray:
        if self.groups and not reduced:  # a column for each group, as named groups get
            return 0.5 + np.outer((values - self.centre) / np.ptp(self.values), [-1, 1])
        return ((values - self.centre) / (self.values.std() or 1.0))[:, None]

    def columns(self, reduced: bool) -> FloatArray:
        return self._scaled(self.values, reduced)

    def at(self, written: str | None, reduced: bool) -> FloatArray:
        """Return the design columns at a written value or, for None, at the centre."""
        value = self.centre if written is None else _number(written)
        if not math.isfinite(value):
            raise InputError(f"{self.name} is numeric, and {written!r} is not a number")
        return self._scaled(np.array([value]), reduced)

    def spelt(self, written: str) -> str:
        """Return a written value in a plain form, to six digits."""
        return f"{float(written):.6g}"

    def rounded(self, values: FloatArray) -> list[str]:
        """Write distinct values to a thousandth or so of the variable's range, the least first."""
        digits = 2 - int(np.floor(np.log10(np.ptp(self.values))))
        return [f"{value:.15g}" for value in np.unique(np.round(values, digits) + 0.0)]

    def steps(self) -> list[tuple[str, str]]:
        """Return pairs of values, (from, to), whose differences make up the whole effect."""
        return [("0", "1")]


@dataclass(frozen=True)
class Categorical:
    """A categorical variable. `codes` holds each scan's index into `levels`."""

    name: str
    levels: tuple[str, ...]
    """The names of the levels, with the reference level first."""
    codes: IntArray

    @classmethod
    def of(
        cls, name: str, labels: list[str], reference: str | None, order: Sequence[str] = ()
    ) -> "Categorical":
        """Code the labels. Without an `order`, levels are sorted, as numbers if all are."""
        levels = sorted(set(labels))
        if all(math.isfinite(_number(level)) for level in levels):
            levels.sort(key=_number)
        if order:
            listed = []
            for written in order:
                with suppress(InputError):  # A group may be absent from part of a study.
                    listed.append(levels[_find_level(name, levels, written)])
            if odd := [level for level in levels if listed.count(level) != 1]:
                raise InputError(f"levels= lacks or repeats these levels of {name}: {some(odd)}")
            levels = listed
        elif reference is not None:
            levels.insert(0, levels.pop(_find_level(name, levels, reference)))
        numbers = {level: number for number, level in enumerate(levels)}
        return cls(name, tuple(levels), np.array([numbers[label] for label in labels]))

    @property
    def groups(self) -> "Categorical":
        return self

    def spelt(self, written: str) -> str:
        """Return the level that a user's spelling stands for."""
        return self.levels[_find_level(self.name, self.levels, written)]

    def _coding(self, reduced: bool) -> FloatArray:
        """Return each level's row. Reduced columns sum to zero, so the reference has no effect."""
        full = np.eye(len(self.levels))
        return full[:, 1:] - 1 / len(full) if reduced else full

    def columns(self, reduced: bool) -> FloatArray:
        return self._coding(reduced)[self.codes]

    def at(self, written: str | None, reduced: bool) -> FloatArray:
        """Return the row of one level or, for None, the mean row of all levels."""
        coding = self._coding(reduced)
        if written is None:
            return coding.mean(axis=0, keepdims=True)
        return coding[[_find_level(self.name, self.levels, written)]]


Factor = Numeric | Categorical


def _find_level(name: str, levels: Sequence[str], written: str) -> int:
    """Return a level's index. Letter case, `ses-` and zeros may differ if only one level fits."""
    if written in levels:
        return levels.index(written)
    bare = written.removeprefix("ses-") if name == "session" else written
    close = [x for x in levels if x.casefold() == bare.casefold() or _number(x) == _number(bare)]
    if len(close) != 1:
        known = ", ".join(levels[:20])
        raise InputError(f"{name} has no level {written!r}; its levels are {known}")
    return levels.index(close[0])


def row_products(parts: list[FloatArray]) -> FloatArray:
    """Return an interaction's columns: every product of one column from each part."""
    product = parts[0]
    for part in parts[1:]:
        product = (product[:, :, None] * part[:, None]).reshape(len(part), -1)
    return product
