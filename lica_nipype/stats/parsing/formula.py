"""Formulas: column names, `+`, `:`, `*`, parentheses, and a few functions of one column."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from lica_nipype.errors import Problems
from lica_nipype.settings import MAX_CURVE_FREEDOM, Modelling
from lica_nipype.stats.parsing.syntax import NAME, QUOTED, Scanner, unquoted

MAX_TERMS = 64
BUILT_IN = ("mean_fd", "log_dimensions")
"""Covariates that need no table: a visit's motion, and how much data denoising left it."""

Term = tuple[str, ...]
"""The variables that a term multiplies. A variable is a column, or a `Part` of one."""

_FUNCTION = r"(?:C|within|between|poly|spline|randomi[sz]ed)\s*\("
_REMEDY = (
    "A formula holds only column names (in backticks if they need it), +, :, *, parentheses, "
    "C(column, ref=LEVEL), C(column, levels=[FIRST, SECOND]), within(column), between(column), "
    "poly(column, 2), spline(column, 3) and randomised(column)."
)


class Part(NamedTuple):
    """A column's departure from the person's own mean ("within"), or that mean ("between")."""

    kind: str
    column: str

    def __str__(self) -> str:
        return f"{self.kind}({self.column})"


class Shape(NamedTuple):
    """The form of a curve: "poly" or "spline", and its degrees of freedom."""

    kind: str
    freedom: int


@dataclass
class Readings:
    """What the functions in a formula say about how its columns are to be read."""

    categorical: dict[str, str | None] = field(default_factory=dict)
    """Columns inside C(), with the reference level if one was given."""
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Those of them whose levels were listed in order."""
    parts: dict[str, Part] = field(default_factory=dict)
    """The variables such as within(score), by name."""
    curves: dict[str, Shape] = field(default_factory=dict)
    """The columns that are fitted as curves, which the time may be too."""
    randomised: set[str] = field(default_factory=set)
    """The columns that were assigned at random after baseline, and so have no effect there."""


@dataclass(kw_only=True)
class Formula(Readings):
    """A parsed formula: the terms of the group-level model, in the order written."""

    terms: tuple[Term, ...]
    constant: frozenset[Term]
    """The terms with one effect for all visits."""
    time: str | None
    first: Term
    """The term that most standard contrasts are about: the formula's first, or () for none."""
    cluster_by: str | None

    @property
    def variables(self) -> list[str]:
        """The names of the terms' variables and of the time, each once."""
        names = [name for term in self.terms for name in term]
        return list(dict.fromkeys([*names, *filter(None, [self.time])]))

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that the model reads, each once."""
        names = [self.parts[x].column if x in self.parts else x for x in self.variables]
        return list(dict.fromkeys([*names, *filter(None, [self.cluster_by])]))

    @property
    def text_columns(self) -> set[str]:
        """The columns that are labels, even if they look like numbers."""
        return {*self.categorical, *({self.cluster_by or ""} - {"", *self.variables})}

    def spelt(self, term: Term) -> str:
        """Return a term as it would be written in a formula."""

        def written(name: str) -> str:
            if shape := self.curves.get(name):
                return f"{shape.kind}({name}, {shape.freedom})"
            return f"randomised({name})" if name in self.randomised else name

        return ":".join(map(written, term))


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())


class _Parser(Scanner):
    def __init__(self, text: str, option: str, readings: Readings, plain: set[str]) -> None:
        """`readings` and `plain`, the columns that stand outside any function, are added to."""
        super().__init__(text, option, _REMEDY)
        self.readings, self.plain = readings, plain

    def parse(self) -> list[Term]:
        terms = self._sum()
        self.finish("+, : or *")
        return terms

    def _limited(self, terms: list[Term]) -> list[Term]:
        terms = _distinct(terms)
        if len(terms) > MAX_TERMS:
            raise self.error(f"it expands to more than the limit of {MAX_TERMS} terms")
        return terms

    def _sum(self) -> list[Term]:
        terms = self._crossed()
        while self.take(r"\+"):
            terms = self._limited(terms + self._crossed())
        return terms

    def _crossed(self) -> list[Term]:
        terms = self._product()
        while self.take(r"\*"):
            right = self._product()
            terms = self._limited(terms + right + [a + b for a in terms for b in right])
        return terms

    def _product(self) -> list[Term]:
        terms = self._factor()
        while self.take(":"):
            right = self._factor()
            terms = self._limited([a + b for a in terms for b in right])
        return terms

    def _factor(self) -> list[Term]:
        if self.take(r"\("):
            with self.nested():
                return self._sum()
        if self.comes(_FUNCTION):
            return [(self._function(),)]
        self.plain.add(name := self._column())
        return [(name,)]

    def _column(self) -> str:
        return unquoted(self.expect(NAME, "a column name"))

    def _function(self) -> str:
        """Parse a function of a column, and return the name of its variable."""
        function, readings = self.expect(_FUNCTION, "a function")[:-1].strip(), self.readings
        with self.nested():
            if function.startswith("randomi"):
                name = self._function() if self.comes(r"C\s*\(") else self._column()
                readings.randomised.add(name)
                return name
            name = self._column()
            if function == "C":
                self._levels(name)
            elif function in ("poly", "spline"):
                self._shape(name, function)
            else:
                part = Part(function, name)
                readings.parts[name := str(part)] = part
            return name

    def _level(self, ends: str) -> str:
        return unquoted(self.expect(rf"{QUOTED}|[^\s,{ends}][^,{ends}]*", "a level"))

    def _levels(self, name: str) -> None:
        """Parse what C() says of a column: its reference level, or the order of all its levels."""
        readings = self.readings
        readings.categorical.setdefault(name, None)
        while self.take(","):
            if self.expect(r"ref\s*=|levels\s*=\s*\[", "ref= or levels=[").startswith("ref"):
                reference = self._level("()")
            else:
                levels = [reference := self._level(r"\]")]
                while self.take(","):
                    levels.append(self._level(r"\]"))
                self.expect(r"\]", "']'")
                if readings.orders.setdefault(name, tuple(levels)) != tuple(levels):
                    raise self.error(f"{name} is given two orders of levels")
            if readings.categorical[name] not in (None, reference):
                raise self.error(f"{name} is given two reference levels")
            readings.categorical[name] = reference

    def _shape(self, name: str, kind: str) -> None:
        self.expect(r",(?:\s*(?:df|degree)\s*=)?", "',' and the degrees of freedom")
        shape = Shape(kind, int(self.expect("[0-9]{1,6}", "a whole number")))
        if not 1 <= shape.freedom <= MAX_CURVE_FREEDOM:
            raise self.error(f"a curve has 1 to {MAX_CURVE_FREEDOM} degrees of freedom")
        if self.readings.curves.setdefault(name, shape) != shape:
            raise self.error(f"{name} is given two different curves")


def _conflicts(readings: Readings, plain: set[str], time: str | None) -> Iterator[str]:
    """Yield a message for each column that the formula asks to read in two ways."""
    split = {part.column for part in readings.parts.values()}
    for name in readings.curves:
        if name == time:
            yield f"--time {name} cannot be inside poly() or spline(). Give --time-df for a curve."
        elif name in plain or name in readings.categorical:
            yield (
                f"The formula has {name} both as a curve and otherwise. A curve includes the "
                "straight line, so write the same curve wherever the column stands."
            )
    for name in sorted(split & readings.categorical.keys()):
        yield f"within() and between() need numbers, and C({name}) makes groups. Keep one of them."
    for name in sorted(plain & readings.parts.keys()):
        yield f"{name} is both a column's name and a function of a column. Rename the column."


def parse_formula(modelling: Modelling) -> Formula:
    """Parse --formula, --constant-terms and --time. Constant terms are added to the formula."""
    readings, plain, problems = Readings(), set[str](), Problems()
    terms: list[Term] = []
    constant: list[Term] = []
    if modelling.formula and modelling.formula.strip():
        with problems.gather():
            terms = _Parser(modelling.formula, "--formula", readings, plain).parse()
    if modelling.constant_terms:
        with problems.gather():
            text = " + ".join(modelling.constant_terms)
            constant = _Parser(text, "--constant-terms", readings, plain).parse()
    time, cluster_by = (unquoted(x) if x else None for x in (modelling.time, modelling.cluster_by))
    problems.found += _conflicts(readings, plain, time)
    if modelling.time_df > 1 and not time:
        problems.add("--time-df shapes a curve over time. Name the column of times with --time.")
    if any(readings.randomised.intersection(term) for term in constant):
        problems.add(
            "A randomised() column has no effect at baseline, so it cannot have one effect for "
            "all visits. Take it out of --constant-terms."
        )
    problems.raise_any()
    readings.curves = {name: x for name, x in readings.curves.items() if x.freedom > 1}
    if time and modelling.time_df > 1:
        readings.curves[time] = Shape("spline", modelling.time_df)
    first, terms = next(iter(terms), ()), _distinct(terms + constant)
    named, parts = set(map(frozenset, constant)), readings.parts.keys()
    return Formula(
        **vars(readings),
        terms=tuple(terms),
        constant=frozenset(term for term in terms if frozenset(term) in named or parts & set(term)),
        time=time,
        first=() if parts & set(first) else first,
        cluster_by=cluster_by,
    )
