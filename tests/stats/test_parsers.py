"""Formulas and contrasts are text: parsed within limits, and never run."""

from collections import defaultdict
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lica_nipype import InputError
from lica_nipype.settings import Modelling
from lica_nipype.stats.parsing.expressions import bracket_text, parse_expression
from lica_nipype.stats.parsing.formula import parse_formula

QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def totals(brackets):
    found = defaultdict(float)
    for weight, bracket in brackets:
        found[int(bracket[0][1])] += weight
    return [found[level] for level in range(3)]


def combined(parts):
    def added(left, right, sign):
        return f"({left[0]} {'+-'[sign < 0]} {right[0]})", [
            a + sign * b for a, b in zip(left[1], right[1], strict=True)
        ]

    def scaled(part, factor, form):
        gain = 1 / factor if "/" in form else factor
        return "(" + form.format(x=part[0], k=factor) + ")", [gain * a for a in part[1]]

    forms = st.sampled_from(["{k} * {x}", "{x}*{k}", "{k}{x}", "{x} / {k}"])
    factors = st.sampled_from([2, -3, 0.5, 1e-1])
    return st.builds(added, parts, parts, st.sampled_from([1, -1])) | st.builds(
        scaled, parts, factors, forms
    )


LEAVES = st.sampled_from(
    [(f"[g={level}]", [float(level == x) for x in range(3)]) for level in range(3)]
)


@QUICK
@given(st.recursive(LEAVES, combined, max_leaves=6))
def test_weights_follow_the_arithmetic(case):
    text, weights = case
    assert totals(parse_expression(text)) == pytest.approx(weights, abs=1e-9)


@QUICK
@given(
    st.dictionaries(st.text("ab _=", min_size=1), st.text("x1 ,[]<>=-'é", min_size=1), max_size=3)
)
def test_any_label_survives_a_bracket(pairs):
    assert parse_expression(bracket_text(pairs)) == [(1, tuple(pairs.items()))]


@QUICK
@given(st.text("[]()=,+-*/:.`'\" gC1e_", max_size=30) | st.text(max_size=20))
def test_any_text_is_parsed_or_refused(text):
    with suppress(InputError):
        assert all(isinstance(weight, float) for weight, _ in parse_expression(text))
    with suppress(InputError):
        assert all(name in text for name in parse_formula(Modelling(text)).columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[a=1] * [a=2]", "by numbers only"),
        ("[a=1] + 1", "a number is added"),
        ("[a=1] / 0", "divides by zero"),
        ("1e999 * [a=1]", "too large"),
        ("3", "no bracket"),
        ("[a=1", "expected ',' or ']' at the end"),
        ("[a=1] [a=2]", "by numbers only"),
        ("print([a=1])", "expected a bracket"),
        ("(" * 21 + "[a=1]" + ")" * 21, "limit of 20"),
        ("[a=1] + " * 600, "limit of 4000"),
    ],
)
def test_bad_contrasts_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_expression(text)


@pytest.mark.parametrize(
    "text",
    [
        "print(1)",
        "np.log(age)",
        "{age}",
        "y ~ age",
        "age - 1",
        "age ** 2",
        "C(a, open('x'))",
        "a +",
        "(" * 30 + "a" + ")" * 30,
        "*".join("abcdefgh"),
    ],
)
def test_bad_formulas_are_refused(text):
    with pytest.raises(InputError, match="--formula"):
        parse_formula(Modelling(text))


def test_formulas_expand_in_the_order_written():
    formula = parse_formula(Modelling("C(`my group`, ref='a, b') * âge + âge:`my group`", ["site"]))
    assert formula.terms == (("my group",), ("âge",), ("my group", "âge"), ("site",))
    assert formula.categorical == {"my group": "a, b"} and formula.constant == {("site",)}
