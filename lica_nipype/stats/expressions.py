"""Contrast expressions: brackets that stand for predictions, in a weighted sum."""

import math
import re
import unicodedata
from dataclasses import dataclass

from lica_nipype.errors import InputError
from lica_nipype.stats.syntax import QUOTED, Scanner, unquoted

MAX_NAME_LENGTH = 60

Bracket = tuple[tuple[str, str], ...]
"""Pairs of a column and its value."""
WeightedBrackets = list[tuple[float, Bracket]]

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WORD = rf"{QUOTED}|[^\s\[\],=][^\[\],=]*"
_REMEDY = "Write it like 'name: [group=AD, session=y2] - [group=CN, session=y2]'."


@dataclass(frozen=True)
class _Value:
    """A number, or that multiple of a sum of brackets."""

    factor: float
    brackets: WeightedBrackets | None = None

    def weighted(self) -> WeightedBrackets:
        return [(self.factor * weight, bracket) for weight, bracket in self.brackets or []]


class _Parser:
    def __init__(self, text: str, option: str) -> None:
        self.scanner = Scanner(text, option, _REMEDY)

    def parse(self) -> WeightedBrackets:
        brackets = self._sum().weighted()
        self.scanner.finish("+ or -")
        if not brackets:
            raise self.scanner.error("it holds no bracket")
        if not all(math.isfinite(weight) and abs(weight) < 1e12 for weight, _ in brackets):
            raise self.scanner.error("a weight is too large")
        return brackets

    def _sign(self) -> float | None:
        token = self.scanner.take("[-+\N{MINUS SIGN}]")
        return None if token is None else 1.0 if token == "+" else -1.0

    def _sum(self) -> _Value:
        total = self._product()
        while sign := self._sign():
            right = self._product()
            if (total.brackets is None) != (right.brackets is None):
                raise self.scanner.error("a number is added to a bracket")
            if total.brackets is None:
                total = _Value(total.factor + sign * right.factor)
            else:
                right = _Value(sign * right.factor, right.brackets)
                total = _Value(1.0, total.weighted() + right.weighted())
        return total

    def _product(self) -> _Value:
        left = self._operand()
        while (operator := self.scanner.take(r"[*/]|(?=[\[(])")) is not None:
            right = self._operand()
            if right.brackets and (left.brackets or operator == "/"):
                raise self.scanner.error("brackets can be multiplied and divided by numbers only")
            if operator == "/" and right.factor == 0:
                raise self.scanner.error("it divides by zero")
            factor = left.factor / right.factor if operator == "/" else left.factor * right.factor
            left = _Value(factor, left.brackets or right.brackets)
        return left

    def _operand(self) -> _Value:
        scanner, sign = self.scanner, self._sign() or 1.0
        if number := scanner.take(_NUMBER):
            return _Value(sign * float(number))
        if scanner.take(r"\("):
            with scanner.nested():
                inner = self._sum()
            return _Value(sign * inner.factor, inner.brackets)
        scanner.expect(r"\[", "a bracket, a number or '('")
        pairs: list[tuple[str, str]] = []
        while not scanner.take(r"\]"):
            if pairs:
                scanner.expect(",", "',' or ']'")
            column = unquoted(scanner.expect(_WORD, "a column name"))
            scanner.expect("=", "'='")
            pairs.append((column, unquoted(scanner.expect(_WORD, "a value"))))
        return _Value(sign, [(1.0, tuple(pairs))])


def parse_expression(text: str, option: str = "--contrast") -> WeightedBrackets:
    return _Parser(text, option).parse()


def split_name(text: str, option: str) -> tuple[str, str]:
    """The two parts of 'NAME: EXPRESSION'."""
    name, colon, expression = text.partition(":")
    if not colon or "[" in name or not name.strip():
        raise InputError(f"{option} {text[:200]!r} has no name before a colon. {_REMEDY}")
    return name.strip(), expression.strip()


def file_label(name: str, taken: set[str]) -> str:
    """Letters and digits only, with a number added if `taken` has it in any letter case."""
    unaccented = unicodedata.normalize("NFKD", name)
    label = stem = re.sub("[^A-Za-z0-9]", "", unaccented)[:MAX_NAME_LENGTH] or "contrast"
    number = 1
    while label.lower() in taken:
        number += 1
        label = f"{stem}{number}"
    taken.add(label.lower())
    return label


def bracket_text(pairs: dict[str, str]) -> str:
    """A bracket that parses back to `pairs`."""

    def word(text: str) -> str:
        if re.fullmatch(r"[^\s\[\],=\"'`]+", text):
            return text
        quote = next((mark for mark in "\"'`" if mark not in text), '"')
        return quote + text + quote

    return "[" + ", ".join(f"{word(name)}={word(value)}" for name, value in pairs.items()) + "]"
