"""Formulas: column names, `+`, `:`, `*`, parentheses and `C(column, ref=LEVEL)`."""

from dataclasses import dataclass

from lica_nipype.errors import Problems
from lica_nipype.settings import Modelling
from lica_nipype.stats.syntax import NAME, QUOTED, Scanner, unquoted

MAX_TERMS = 64

Term = tuple[str, ...]
"""The columns that a term multiplies."""

_REMEDY = (
    "A formula holds only column names (in backticks if they need it), +, :, *, parentheses and "
    "C(column, ref=LEVEL)."
)


@dataclass(frozen=True)
class Formula:
    """The second level's terms, in the order written."""

    terms: tuple[Term, ...]
    constant: frozenset[Term]
    """The terms with one effect for all visits."""
    categorical: dict[str, str | None]
    """Columns inside C(), with the reference level if one was given."""
    time: str | None
    first: Term
    """The formula's own first term, which the standard contrasts are about; () if it has none."""

    @property
    def columns(self) -> list[str]:
        names = [name for term in self.terms for name in term]
        return list(dict.fromkeys([*names, *filter(None, [self.time])]))


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())


class _Parser:
    def __init__(self, text: str, option: str, categorical: dict[str, str | None]) -> None:
        self.scanner, self.categorical = Scanner(text, option, _REMEDY), categorical

    def parse(self) -> list[Term]:
        terms = self._sum()
        self.scanner.finish("+, : or *")
        return terms

    def _limited(self, terms: list[Term]) -> list[Term]:
        terms = _distinct(terms)
        if len(terms) > MAX_TERMS:
            raise self.scanner.error(f"it expands to more than the limit of {MAX_TERMS} terms")
        return terms

    def _sum(self) -> list[Term]:
        terms = self._crossed()
        while self.scanner.take(r"\+"):
            terms = self._limited(terms + self._crossed())
        return terms

    def _crossed(self) -> list[Term]:
        terms = self._product()
        while self.scanner.take(r"\*"):
            right = self._product()
            terms = self._limited(terms + right + [a + b for a in terms for b in right])
        return terms

    def _product(self) -> list[Term]:
        terms = self._factor()
        while self.scanner.take(":"):
            right = self._factor()
            terms = self._limited([a + b for a in terms for b in right])
        return terms

    def _factor(self) -> list[Term]:
        scanner = self.scanner
        if scanner.take(r"\("):
            with scanner.nested():
                return self._sum()
        if not scanner.take(r"C\s*\("):
            return [(unquoted(scanner.expect(NAME, "a column name")),)]
        with scanner.nested():
            name = unquoted(scanner.expect(NAME, "a column name"))
            reference = earlier = self.categorical.get(name)
            if scanner.take(","):
                scanner.expect(r"ref\s*=", "ref=")
                reference = unquoted(scanner.expect(rf"{QUOTED}|[^\s(),][^(),]*", "a level"))
            if earlier not in (None, reference):
                raise scanner.error(f"{name} is given two reference levels")
            self.categorical[name] = reference
        return [(name,)]


def parse_formula(modelling: Modelling) -> Formula:
    """A constant term that the formula lacks is added to it."""
    categorical: dict[str, str | None] = {}
    terms: list[Term] = []
    constant: list[Term] = []
    problems = Problems()
    if modelling.formula and modelling.formula.strip():
        with problems.gather():
            terms = _Parser(modelling.formula, "--formula", categorical).parse()
    if modelling.constant_terms:
        with problems.gather():
            text = " + ".join(modelling.constant_terms)
            constant = _Parser(text, "--constant-terms", categorical).parse()
    problems.raise_any()
    first, terms = next(iter(terms), ()), _distinct(terms + constant)
    named = set(map(frozenset, constant))
    return Formula(
        tuple(terms),
        frozenset(term for term in terms if frozenset(term) in named),
        categorical,
        unquoted(modelling.time) if modelling.time else None,
        first,
    )
