"""The design of Eq. 2: an effect of each term at each visit, or a slope over time."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import column_basis
from lica_nipype.phrases import count
from lica_nipype.stats.design.curves import Curve
from lica_nipype.stats.design.factors import Categorical, Factor, Numeric, row_products
from lica_nipype.stats.design.refusals import (
    check_clusters,
    check_factor,
    check_rank,
    warn_of_changes,
)
from lica_nipype.stats.parsing.expressions import Bracket
from lica_nipype.stats.parsing.formula import Formula, Term

SUBJECT, SESSION = "participant_id", "session"
MAX_COLUMNS = 500

_Encoder = Callable[[Factor, bool], FloatArray]


class Design:
    """The design matrix for a table of scans with participant_id, session and covariates."""

    def __init__(self, table: pd.DataFrame, formula: Formula, sessions: Sequence[str]) -> None:
        """`sessions` gives the visits' order. Rows that lack a covariate are left out."""
        _check_names(table, formula)
        self.formula = formula
        lacking = table[formula.columns].isna()
        self.left_out = {
            int(row): "no value for " + ", ".join(lacking.columns[lacking.iloc[row].to_numpy()])
            for row in np.flatnonzero(lacking.any(axis=1))
        }
        self.rows: IntArray = np.flatnonzero(~lacking.any(axis=1))
        """The indices of the scans that are modelled."""
        if not len(self.rows):
            raise InputError(
                f"No visit has a value for all of {', '.join(formula.columns)}. Fill them in, or "
                "take them out of the formula."
            )
        self.table = table.iloc[self.rows].reset_index(drop=True)
        self.subjects = Subjects(self.table[SUBJECT])
        self.clusters = self.subjects
        """The independent units: people or, with --cluster-by, those who share its value."""
        self.factors: dict[str, Factor] = {}
        problems = Problems()
        if formula.cluster_by:
            with problems.gather():
                self.clusters = Subjects(self.table[formula.cluster_by])
                check_clusters(
                    formula.cluster_by, self.clusters, self.subjects, self.table[SUBJECT]
                )
        for name in formula.variables:
            with problems.gather():
                self.factors[name] = self._variable(name)
        problems.raise_any()
        labels = self.table[SESSION].tolist()
        self.sessions = tuple(session for session in sessions if session in set(labels))
        if not formula.time:
            codes = np.array([self.sessions.index(label) for label in labels])
            self.factors[SESSION] = Categorical(SESSION, self.sessions, codes)
        if formula.randomised and len(self.subjects) == len(labels):
            raise InputError(
                "randomised() needs a baseline and a later visit. Use the column plainly."
            )
        self.occasion = self.factors[formula.time or SESSION]
        """The variable that orders a person's scans: the session or the time column."""
        self._check_size()
        self._full = self._assemble(_observed)
        terms = {term: self._term(term, _observed) for term in formula.terms}
        check_rank(terms, self._occasions(_observed), self.factors, self.occasion, self.subjects)
        self._inverse = np.linalg.pinv(self._full, rcond=1e-9)
        free = column_basis(self._full - self._baseline_row(), np.sqrt(len(labels)))
        self.matrix = np.hstack([np.ones((len(labels), 1)), free * np.sqrt(len(labels))])
        """The design matrix (scans, p), of full rank. Its first coefficient is s0."""

    def _variable(self, name: str) -> Factor:
        part, shape = self.formula.parts.get(name), self.formula.curves.get(name)
        factor = self._factor(part.column if part else name)
        check_factor(factor, self.subjects, name == self.formula.time)
        if not (part or shape):
            return factor
        if not isinstance(factor, Numeric):
            raise InputError(
                f"{self.formula.spelt((name,))} needs numbers, and {factor.name} holds "
                f"{factor.levels[0]!r}. Use the column plainly, or code it in numbers."
            )
        if shape:
            return Curve.through(factor, shape)
        assert part is not None
        between, within = self.subjects.split(factor.values)
        values, centre = (within, 0.0) if part.kind == "within" else (between, self._mean(between))
        if np.ptp(values) <= 1e-9 * np.ptp(factor.values):
            how = (
                "does not change between anyone's visits"
                if values is within
                else ("has the same mean in everyone")
            )
            raise InputError(f"{name} has no effect to estimate: {factor.name} {how}. Take it out.")
        return Numeric(name, values, centre)

    def _factor(self, name: str) -> Factor:
        column = self.table[name]
        numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        if numeric and name not in self.formula.categorical:
            values = column.to_numpy(float)
            return Numeric.of(name, values, self._mean(values), is_time=name == self.formula.time)
        labels = [f"{value:.15g}" if numeric else str(value) for value in column]
        order = self.formula.orders.get(name, ())
        try:
            return Categorical.of(name, labels, self.formula.categorical.get(name), order)
        except InputError as error:
            remedy = "List each once" if order else "Choose one of them as ref"
            raise InputError(f"--formula: {error}. {remedy}.") from None

    def _mean(self, values: FloatArray) -> float:
        return float(self.subjects.mean(values).mean())

    def _check_size(self) -> None:
        widths = {name: f.columns(False).shape[1] for name, f in self.factors.items()}
        size = sum(np.prod([float(widths[name]) for name in term]) for term in self.formula.terms)
        if size > MAX_COLUMNS:
            raise InputError(
                f"--formula expands to {size:.0f} columns, over the limit of {MAX_COLUMNS}. Use "
                "fewer interactions, or columns with fewer levels."
            )

    def _term(self, term: Term, encode: _Encoder) -> FloatArray:
        """Return a term's columns. A variable loses one if the term without it is in the model."""
        present = {frozenset(), *map(frozenset, self.formula.terms)}
        parts = [encode(self.factors[name], frozenset(term) - {name} in present) for name in term]
        return row_products(parts)

    def _occasions(self, encode: _Encoder) -> FloatArray:
        columns = encode(self.occasion, False)
        return np.hstack([np.ones((len(columns), 1)), columns]) if self.formula.time else columns

    def parts(self, encode: _Encoder | None = None) -> dict[Term, FloatArray]:
        """Return the columns of each term, after the occasions', which have the empty term."""
        encode = encode or _observed
        parts: dict[Term, FloatArray] = {(): (occasions := self._occasions(encode))}
        for term in self.formula.terms:
            parts[term] = self._term(term, encode)
            if term not in self.formula.constant:
                is_randomised = not self.formula.randomised.isdisjoint(term)
                when = self._after_baseline(occasions) if is_randomised else occasions
                parts[term] = row_products([when, parts[term]])
        return parts

    def _assemble(self, encode: _Encoder) -> FloatArray:
        return np.hstack(list(self.parts(encode).values()))

    def _after_baseline(self, occasions: FloatArray) -> FloatArray:
        """Return the columns of the occasions that are zero at baseline."""
        if not self.formula.time:
            return occasions[:, 1:]
        return occasions[:, 1:] - self.occasion.at(repr(self.baseline_time), False)

    @cached_property
    def visit_order(self) -> list[IntArray]:
        """Each person's scans, from the first to the last."""
        occasion = self.occasion
        when = occasion.values if isinstance(occasion, Numeric) else occasion.codes
        return [own[np.argsort(when[own], kind="stable")] for own in self.subjects.scans]

    @cached_property
    def first_scans(self) -> IntArray:
        """Each person's first scan."""
        return np.array([own[0] for own in self.visit_order])

    @cached_property
    def baseline_time(self) -> float:
        """The median of people's first times. It needs a design with a time column."""
        assert isinstance(self.occasion, Numeric)
        return float(np.median(self.occasion.values[self.first_scans]))

    def _baseline_row(self) -> FloatArray:
        """Return the design row of the average participant at baseline."""
        if isinstance(self.occasion, Categorical):
            return self._full[self.occasion.codes == 0].mean(axis=0)
        first = self.first_scans
        at_baseline = self.occasion.at(repr(self.baseline_time), False).repeat(len(first), axis=0)
        row = self._assemble(
            lambda f, reduced: at_baseline if f is self.occasion else f.columns(reduced)[first]
        ).mean(axis=0)
        return row if self.is_estimable(row) else self._full[first].mean(axis=0)

    def row(self, bracket: Bracket) -> FloatArray:
        """Return the design row of a bracket's covariate values (Eq. 7), with no column dropped."""
        given: dict[str, str] = {}
        for written, value in bracket:
            name = self.variable(written)
            if name in given:
                raise InputError(f"a bracket sets {name} twice")
            given[name] = value
        return self._assemble(lambda f, reduced: f.at(given.get(f.name), reduced))[0]

    def variable(self, written: str) -> str:
        """Return the model's name for a variable that a user wrote, in any letter case."""
        wanted = SESSION if written in ("ses", "session_id") else written
        close = [name for name in self.factors if name.casefold() == wanted.casefold()]
        if wanted not in self.factors and len(close) != 1:
            raise InputError(f"{written} is not in the model, which has {', '.join(self.factors)}")
        return wanted if wanted in self.factors else close[0]

    def is_estimable(self, row: FloatArray) -> bool:
        """Return whether the row is a combination of the observed scans' rows."""
        lost = row @ self._inverse @ self._full - row
        return bool(np.abs(lost).max() <= 1e-7 * np.abs(row).max())

    def in_coefficients(self, row: FloatArray) -> FloatArray:
        """Express an estimable row as weights on the coefficients of `matrix`."""
        return row @ self._inverse @ self.matrix

    @property
    def groups(self) -> Categorical | None:
        """The groups of the formula's first variable, if it has any."""
        return self.factors[self.formula.first[0]].groups if self.formula.first else None

    def groups_across(self, name: str) -> list[Categorical]:
        """Return the groupings in which a numeric variable has its own slope or curve."""
        formula = self.formula
        terms = [set(term) for term in formula.terms]
        if name == formula.time:  # Each term changes over time, unless it is constant.
            terms += [{name, *term} for term in formula.terms if term not in formula.constant]
        others = (x for x in formula.variables if x != name and {name, x} in terms)
        return [groups for other in others if (groups := self.factors[other].groups)]

    def references(self) -> dict[str, str]:
        """Return the reference level of each categorical covariate."""
        factors = (self.factors[name] for name in self.formula.variables)
        return {f.name: f.levels[0] for f in factors if isinstance(f, Categorical)}

    def announce(self, table: pd.DataFrame) -> None:
        """Warn of covariates that change between visits, and of rows of `table` left out."""
        covariates = [x for x in self.factors.values() if x is not self.occasion]
        warn_of_changes(covariates, self._occasions(_observed), self.formula, self.subjects)
        if self.left_out:
            people = table[SUBJECT].iloc[list(self.left_out)].astype(str)
            reasons = zip(people, self.left_out.values(), strict=True)
            named = list(dict.fromkeys(f"{person} ({why})" for person, why in reasons))
            more = f" and {len(named) - 10} more" if len(named) > 10 else ""
            warn(
                f"{count(len(self.left_out), 'visit')} "
                f"{'is' if len(self.left_out) == 1 else 'are'} left out of the tests: "
                f"{'; '.join(named[:10])}{more}. A table with a row for each visit needs the value "
                "in every row."
            )


def _observed(factor: Factor, reduced: bool) -> FloatArray:
    return factor.columns(reduced)


def _check_names(table: pd.DataFrame, formula: Formula) -> None:
    problems = Problems()
    for name in formula.columns:
        if name in (SUBJECT, SESSION, "session_id") and name == formula.cluster_by:
            problems.add(
                f"--cluster-by {name}: name a unit above the person, such as a family. Without the "
                "option, each person is a unit."
            )
        elif name in (SUBJECT, SESSION, "session_id"):
            problems.add(
                f"{name} cannot be a term: people and visits are always in the model, and each "
                "term gets an effect at each visit. Take it out."
            )
        elif name == formula.time and any(name in x for x in set(formula.terms) - formula.constant):
            problems.add(
                f"--time {name} is also in --formula, where each term already gets a slope over "
                "it. Take it out of the formula; --time-df makes that slope a curve."
            )
        elif name not in table:
            known = ", ".join(str(c) for c in table if c not in (SUBJECT, SESSION)) or "none"
            problems.add(f"There is no covariate called {name}. The covariates are: {known}.")
    problems.raise_any()
