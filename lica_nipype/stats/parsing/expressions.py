"""Parse contrast expressions, which are weighted sums of brackets.

A bracket such as `[group=AD, session=2]` means the predicted value for group AD at session 2.
"""

import math
import re
from dataclasses import dataclass

from lica_nipype.errors import InputError
from lica_nipype.stats.parsing.syntax import QUOTED, Scanner, unquoted

Bracket = tuple[tuple[str, str], ...]
"""Pairs of a column and its value."""
WeightedBrackets = list[tuple[float, Bracket]]

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WORD = rf"{QUOTED}|[^\s\[\],=][^\[\],=]*"
_REMEDY = "Write it like 'name: [group=AD, session=y2] - [group=CN, session=y2]'."


@dataclass(frozen=True)
class _Value:
    """A number or, if there are `brackets`, that number times their weighted sum."""

    factor: float
    brackets: WeightedBrackets | None = None

    def weighted(self) -> WeightedBrackets:
        return [(self.factor * weight, bracket) for weight, bracket in self.brackets or []]


class _Parser(Scanner):
    def parse(self) -> WeightedBrackets:
        brackets = self._sum().weighted()
        self.finish("+ or -")
        if not brackets:
            raise self.error("it holds no bracket")
        if not all(math.isfinite(weight) and abs(weight) < 1e12 for weight, _ in brackets):
            raise self.error("a weight is too large")
        return brackets

    def _sign(self) -> float | None:
        token = self.take("[-+\N{MINUS SIGN}]")
        return None if token is None else 1.0 if token == "+" else -1.0

    def _sum(self) -> _Value:
        total = self._product()
        while sign := self._sign():
            right = self._product()
            if (total.brackets is None) != (right.brackets is None):
                raise self.error("a number is added to a bracket")
            if total.brackets is None:
                total = _Value(total.factor + sign * right.factor)
            else:
                right = _Value(sign * right.factor, right.brackets)
                total = _Value(1.0, total.weighted() + right.weighted())
        return total

    def _product(self) -> _Value:
        left = self._operand()
        while (operator := self.take(r"[*/]|(?=[\[(])")) is not None:
            right = self._operand()
            if right.brackets and (left.brackets or operator == "/"):
                raise self.error("brackets can be multiplied and divided by numbers only")
            if operator == "/" and right.factor == 0:
                raise self.error("it divides by zero")
            factor = left.factor / right.factor if operator == "/" else left.factor * right.factor
            left = _Value(factor, left.brackets or right.brackets)
        return left

    def _operand(self) -> _Value:
        sign = self._sign() or 1.0
        if number := self.take(_NUMBER):
            return _Value(sign * float(number))
        if self.take(r"\("):
            with self.nested():
                inner = self._sum()
            return _Value(sign * inner.factor, inner.brackets)
        self.expect(r"\[", "a bracket, a number or '('")
        pairs: list[tuple[str, str]] = []
        while not self.take(r"\]"):
            if pairs:
                self.expect(",", "',' or ']'")
            column = unquoted(self.expect(_WORD, "a column name"))
            self.expect("=", "'='")
            pairs.append((column, unquoted(self.expect(_WORD, "a value"))))
        return _Value(sign, [(1.0, tuple(pairs))])


def parse_expression(text: str, option: str = "--contrast") -> WeightedBrackets:
    """Return the brackets of an expression, each with its weight."""
    return _Parser(text, option, _REMEDY).parse()


def split_name(text: str, option: str) -> tuple[str, str]:
    """Split 'NAME: EXPRESSION' into the name and the expression."""
    name, colon, expression = text.partition(":")
    if not colon or "[" in name or not name.strip():
        raise InputError(f"{option} {text[:200]!r} has no name before a colon. {_REMEDY}")
    return name.strip(), expression.strip()


def bracket_text(pairs: dict[str, str]) -> str:
    """Return the text of a bracket that sets each column in `pairs` to its value."""

    def word(text: str) -> str:
        if re.fullmatch(r"[^\s\[\],=\"'`]+", text):
            return text
        quote = next((mark for mark in "\"'`" if mark not in text), '"')
        return quote + text + quote

    return "[" + ", ".join(f"{word(name)}={word(value)}" for name, value in pairs.items()) + "]"
