"""Stopping a run whose losses would turn it into another analysis than the one asked for."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

import pandas as pd

from lica_nipype.errors import InputError, collect_warnings, warn
from lica_nipype.inputs.tables.joining import StudyTables
from lica_nipype.inputs.tables.key_columns import Visit
from lica_nipype.inputs.tables.visit_order import VisitOrder, order_visits
from lica_nipype.phrases import count, some
from lica_nipype.settings import Settings
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.design.power import warn_of_weak_tests
from lica_nipype.stats.design.standard import asked_contrasts
from lica_nipype.stats.parsing.formula import Formula

NOT_PREPROCESSED = "the raw BOLD has no preprocessed version"

Lost = Mapping[Visit, str]
"""Visits that were meant to be analysed but cannot be, with the reasons."""


def check_shared_sessions(visits: Sequence[Visit], formula: Formula) -> None:
    """Refuse to compare sessions if most of their labels belong to one person alone."""
    people, counts = {subject for subject, _ in visits}, Counter(x for _, x in visits)
    alone = [label for label, number in counts.items() if number == 1]
    is_repeated = len(visits) > len(people)
    if formula.time or len(people) < 2 or 2 * len(alone) <= len(visits):
        return
    if is_repeated or formula.terms:
        how = "no session label is shared" if len(alone) == len(visits) else "few labels are shared"
        raise InputError(
            f"Visits cannot be compared by session, because {how} between people "
            f"({some(alone, 4)}). Give --time COLUMN, with a column such as age or months since "
            "baseline, or give the same visit the same label for everyone."
        )


def check_sessions_kept(
    tables: StudyTables, covariates: pd.DataFrame, order: VisitOrder, lost: Lost, time: str | None
) -> None:
    """Refuse a design that has lost its baseline, or all of its follow-up visits."""
    lost, kept = dict(lost), []
    for visit, lacks in zip(tables.visits, covariates.isna().to_numpy(), strict=True):
        if lacks.any():
            lost[visit] = f"the tables give no value for {some(covariates.columns[lacks])}"
        else:
            kept.append(visit)
    sessions = {session for _, session in kept}
    gone = {visit: why for visit, why in lost.items() if visit[1] not in sessions}
    if not kept or not gone or None in sessions:
        return
    labels = _with_lost(tables, order, list(gone), time)
    left = " ".join(label for label in order.labels if label in sessions)
    if not time and labels and labels[0] not in sessions:
        what = f"The baseline, ses-{labels[0]}, is lost for everyone"
        gone = {visit: why for visit, why in gone.items() if visit[1] == labels[0]}
    # In a study that is still growing, the later waves may simply not be preprocessed yet.
    elif len(sessions) == 1 and set(gone.values()) != {NOT_PREPROCESSED}:
        what = f"Every visit but ses-{left} is lost, so no change can be tested"
    else:
        return
    reasons = Counter(gone.values()).most_common(3)
    why = "; ".join(f"{reason} ({count(number, 'visit')})" for reason, number in reasons)
    raise InputError(
        f"{what}: {why}. Correct that or, to analyse what is left, give --session-label {left}."
    )


def _with_lost(
    tables: StudyTables, order: VisitOrder, gone: list[Visit], time: str | None
) -> Sequence[str]:
    """Return the sessions' order with the lost ones in their places, if those can be told."""
    if {session for _, session in gone} - set(order.labels):
        with suppress(InputError), collect_warnings(quietly=True):
            return order_visits(StudyTables([*tables.visits, *gone], tables.where), time).labels
    return order.labels


def contrasts_to_test(design: Design, settings: Settings) -> tuple[list[Contrast], list[Contrast]]:
    """Return the contrasts to test and to predict. It is an error if every test was skipped."""
    questions = settings.questions
    with collect_warnings(quietly=True) as skipped:
        tests, predictions = asked_contrasts(design, questions)
    # One person, with no formula, can ask only for maps.
    is_asked = design.formula.terms or questions.omnibus or len(design.subjects) > 1
    if skipped and is_asked and not (tests or predictions or questions.reference_group):
        raise InputError(
            f"No test can be made. {' '.join(skipped[:3])} Use fewer terms in --formula, move some "
            "to --constant-terms, or name a test that the data allow with --contrast. For maps "
            "alone, give --predict in its place."
        )
    warn(*skipped)
    warn_of_weak_tests(tests, design, settings.testing)
    return tests, predictions
