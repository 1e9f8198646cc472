"""Naming what leaves a test without power: too few people, a wild value, or a collinear term."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from lica_nipype.errors import warn
from lica_nipype.model.variances import column_basis
from lica_nipype.phrases import some
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import FEWEST_PEOPLE, Contrast, scan_shares
from lica_nipype.stats.design.factors import Numeric
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design

PEOPLE_NEEDED = int(FEWEST_PEOPLE) + 1
_FEWEST_TO_COMPARE = 8
# A person stands out with this many times the usual squared departure, and this share of the sum.
_TIMES_USUAL, _SHARE_OF_ALL = 36, 0.1
_TIMES_USUAL_FOLLOW_UP = 9
_MOST_INFLATION = 5.0


def warn_of_weak_tests(contrasts: Sequence[Contrast], design: Design, testing: Testing) -> None:
    """Warn of all that takes these contrasts' power, so that no null result misleads."""
    _warn_of_wild_values(design)
    _warn_of_collinearity(contrasts, design)
    _warn_of_too_few(contrasts if testing.n_permutations else [], design)


def _warn_of_too_few(contrasts: Sequence[Contrast], design: Design) -> None:
    """Say which contrasts get no family-wise p, and how many people they would need."""
    if few := [f"{x.name} (about {x.n_people:.0f})" for x in contrasts if x.has_too_few]:
        units = f"values of {name}" if (name := design.formula.cluster_by) else "people"
        warn(
            f"Too few {units} carry these contrasts for any corrected p to reach 0.05: "
            f"{some(few, 20)}. They have estimates and uncorrected p-values, but no p_fwe, and do "
            f"not count in p_study. A test is sure with at least {PEOPLE_NEEDED} {units} in each "
            "group and visit compared, if none of them outweighs the others."
        )


def _warn_of_wild_values(design: Design) -> None:
    """Name the values of numeric covariates that lie so far out that a few people make a slope."""
    people = design.subjects
    for factor in design.factors.values() if len(people) >= _FEWEST_TO_COMPARE else ():
        if not isinstance(factor, Numeric) or factor.groups:
            continue
        is_time = factor is design.occasion
        departures = factor.values - (
            people.split(factor.values)[0] if is_time else np.median(factor.values)
        )
        squares = people.sum(departures**2)
        usual = np.sort(squares[squares > 0])
        usual = usual[: -max(1, len(usual) // 10)]
        times = _TIMES_USUAL_FOLLOW_UP if is_time else _TIMES_USUAL
        least = max(times * usual.mean() if len(usual) else 0, _SHARE_OF_ALL * squares.sum())
        if not len(wild := np.flatnonzero(squares > least)):
            continue
        part, far = design.formula.parts.get(factor.name), np.abs(factor.values - factor.centre)
        column = part.column if part else factor.name
        rows = design.table.iloc[[people.scans[x][far[people.scans[x]].argmax()] for x in wild]]
        named = (
            f"{value:g} for {person}" + f" ses-{session}" * bool(session)
            for person, session, value in rows[[SUBJECT, SESSION, column]].to_numpy()
        )
        rest = design.table[column][~np.isin(people.of_scan, wild)]
        warn(
            f"{column} is {some(named)}, while everybody else's lies between {rest.min():g} and "
            f"{rest.max():g}. That makes up {squares[wild].sum() / squares.sum():.0%} of its "
            "variation, so tests that involve it have little power. Correct the value or, if it is "
            "right, use a transformed column, such as its logarithm, or leave the person out."
        )


def _warn_of_collinearity(contrasts: Sequence[Contrast], design: Design) -> None:
    """Name each term that a contrast only holds fixed, and that takes most of its precision."""
    if not (weights := {x.name: scan_shares(design, x)[0] for x in contrasts if not x.omnibus}):
        return
    parts, found = design.parts(), defaultdict[str, list[str]](list)
    for term in design.formula.terms:
        others = column_basis(np.hstack([x for name, x in parts.items() if name != term]))
        for name, own in weights.items():
            is_fixed = np.abs(own @ parts[term]).max() < 1e-9
            inflation = own @ own / max(np.square(own @ others).sum(), 1e-30)
            if is_fixed and inflation > _MOST_INFLATION:
                found[design.formula.spelt(term)].append(f"{name} ({np.sqrt(inflation):.2g} times)")
    warn(
        *(
            f"The term {term} is nearly collinear with these contrasts, and multiplies their "
            f"standard errors: {some(names)}. A null result then says little. "
            "If the term measures the same thing as they do, take it out of the model."
            for term, names in found.items()
        )
    )
