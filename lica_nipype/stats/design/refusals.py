"""Refuse designs that cannot be estimated, and warn of those that would mislead."""

from functools import partial
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import column_basis
from lica_nipype.phrases import count, some
from lica_nipype.stats.design.column_names import coded_groups
from lica_nipype.stats.design.factors import Categorical, Factor, Numeric
from lica_nipype.stats.parsing.formula import BUILT_IN, Formula, Term

FEWEST_CLUSTERS = 10
# Tables round their values, so a column that repeats others may do so only this closely.
_TOLERANCE = 1e-5
# A covariate follows the visits if they explain this share of its variance within people.
_SHARE_OF_A_CLOCK = 0.7
_CONSTANT = "for every scan. Take it out of the model."


def check_factor(factor: Factor, subjects: Subjects, is_time: bool) -> None:
    """Refuse a variable that is constant, not finite, wrongly coded or rests on one person."""
    name = factor.name
    if isinstance(factor, Numeric):
        if not np.isfinite(factor.values).all():
            raise InputError(f"{name} holds an infinite value. Correct it, or write n/a.")
        if np.ptp(factor.values) == 0:
            raise InputError(f"{name} is {factor.values[0]:g} {_CONSTANT}")
        if refusal := not is_time and coded_groups(name, set(factor.values.tolist())):
            raise InputError(refusal)
        if is_time and not any(np.ptp(factor.values[own]) for own in subjects.scans):
            raise InputError(
                f"--time {name} does not change between anyone's visits. Name a column with a "
                "value for each session, or put this one in --formula."
            )
        return
    if is_time:
        raise InputError(
            f"--time {name} is not numeric: it holds {factor.levels[0]!r}. Name a column of "
            "numbers, such as months since baseline."
        )
    if len(factor.levels) < 2:
        raise InputError(f"{name} is {factor.levels[0]!r} {_CONSTANT}")
    pairs = np.unique(np.column_stack([factor.codes, subjects.of_scan]), axis=0)
    if alone := [factor.levels[i] for i in np.flatnonzero(np.bincount(pairs[:, 0]) < 2)]:
        raise InputError(
            f"Only one person has each of these levels of {name}: "
            f"{', '.join(map(repr, alone[:8]))}. "
            "No variance can be estimated from one person. Check the spelling, merge levels, or "
            "leave the person out."
        )


def check_clusters(name: str, clusters: Subjects, subjects: Subjects, people: Any) -> None:
    """Refuse clusters that are too few, or that divide a person. `people` names each scan's."""
    first = np.array([own[0] for own in subjects.scans])[subjects.of_scan]
    if (moved := clusters.of_scan != clusters.of_scan[first]).any():
        raise InputError(
            f"--cluster-by {name} changes between the visits of {some(people[moved])}. Give each "
            "person one value or, for something like a scanner, put it in --constant-terms."
        )
    if len(clusters) < FEWEST_CLUSTERS:
        raise InputError(
            f"--cluster-by {name} gives {count(len(clusters), 'cluster')}, and standard errors "
            f"need at least {FEWEST_CLUSTERS}. Make it a covariate instead: "
            f"--constant-terms 'C({name})'."
        )


def warn_of_changes(
    covariates: list[Factor], occasions: FloatArray, formula: Formula, subjects: Subjects
) -> None:
    """Warn of covariates that absorb the change over visits, as age does, or mix two effects."""
    visits = column_basis(subjects.split(occasions.astype(float))[1])
    exempt = {*formula.parts, *(x.column for x in formula.parts.values())}
    for factor in covariates:
        name = factor.name
        # Motion, length and a change of scanner are there to be held fixed.
        is_setting = factor.groups is not None and (name,) in formula.constant
        if is_setting or (name in BUILT_IN and name not in formula.first):
            continue
        means, moves = subjects.split(factor.columns(True).astype(float))
        if (total := np.square(moves).sum()) <= _TOLERANCE:
            continue
        if np.square(visits.T @ moves).sum() > _SHARE_OF_A_CLOCK * total:
            remedy = "give a column with each person's first value instead"
            if name in formula.parts or name in formula.curves:
                remedy = "model it with --time instead, and with --time-df for a curve"
            warn(
                f"{name} moves with the visits. Contrasts hold it fixed, so they leave out the "
                f"change that goes with it. That is right for a nuisance, such as a scanner. If it "
                f"is part of the change that you study, as age is, {remedy}."
            )
        elif isinstance(factor, Numeric) and name not in exempt and np.ptp(means) > _TOLERANCE:
            remedy = f"Write within({name}) + between({name})"
            if name in formula.curves:
                remedy = f"Add between({name})"
            warn(
                f"{name} changes between visits, so its effect mixes two things: how a person's "
                f"networks follow their own {name}, and how people of high and low {name} differ. "
                f"{remedy} to tell them apart."
            )


def _added_rank(columns: FloatArray, others: list[FloatArray]) -> int:
    """Return how many dimensions `columns` add to the intercept and `others`."""
    before = np.hstack([np.ones((len(columns), 1)), *others])
    rank = partial(np.linalg.matrix_rank, tol=_TOLERANCE * np.sqrt(len(columns)))
    return int(rank(np.hstack([before, columns])) - rank(before))


def check_rank(
    terms: dict[Term, FloatArray],
    occasions: FloatArray,
    factors: dict[str, Factor],
    occasion: Factor,
    subjects: Subjects,
) -> None:
    """Refuse collinear terms, and designs with too many coefficients for the people.

    Each term is checked as if it had one effect for all visits, so a cell that is empty at one
    visit is not an error.
    """
    if not terms:
        return
    # An empty cell of crossed categories takes no coefficient.
    n_columns = 1 + sum(min(x.shape[1], len(np.unique(x, axis=0)) - 1) for x in terms.values())
    if len(subjects) <= n_columns:
        raise InputError(
            f"{len(subjects)} people are too few for the {n_columns} coefficients of "
            f"{' + '.join(map(':'.join, terms))}. Use fewer terms, or more people."
        )
    problems = Problems()
    accepted = {occasion.name: occasions}
    for term, columns in sorted(terms.items(), key=lambda item: len(item[0])):
        # Crossed categories may have empty cells, so they need to add only one dimension.
        crossed = sum(isinstance(factors[name], Categorical) for name in term) > 1
        found = _added_rank(columns, list(accepted.values()))
        if found >= (1 if crossed else columns.shape[1]):
            accepted[":".join(term)] = columns
            continue
        needed = dict(accepted)
        for name in accepted:
            if _added_rank(columns, [x for other, x in needed.items() if other != name]) == found:
                del needed[name]
        problems.add(
            f"The term {':'.join(term)} is collinear with {', '.join(needed) or 'the mean'}, so "
            "their effects cannot be told apart. Take one of them out of the model."
        )
    problems.raise_any()
