"""The counts of people at each stage, under designs that whole runs seldom have."""

import numpy as np

from benchmarks.designs import cohort
from lica_nipype.inputs.ledger.entries import PERSON, VISIT, Entry
from lica_nipype.inputs.ledger.flow import Flow, in_short
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.inputs.tables.visit_order import VisitOrder
from lica_nipype.settings import Modelling


def flow(table, **modelling):
    order = VisitOrder(tuple(sorted(set(table.session))), "")
    study = StudyDesign.of(table.reset_index(drop=True), order, Modelling(**modelling))
    people = table.participant_id.str[4:]
    entries = [Entry(PERSON, x, x) for x in people.unique()]
    entries += [Entry(VISIT, "", *visit) for visit in zip(people, table.session, strict=True)]
    return Flow(study, entries, True).table()


def test_a_stray_scan_does_not_make_a_visit_due_for_its_group():
    table = cohort(np.random.default_rng(0), [1] * 24, 3, 0)
    table = table.assign(ill=table.family // 12).query("visit < 2 or family == 0 or family > 13")
    found = flow(table, formula="ill")
    assert found.query("session_id == 'ses-3'").to_numpy().tolist() == [
        ["0", "ses-3", 12, 1, 1, 0, 0, 11],
        ["1", "ses-3", 12, 10, 10, 0, 2, 0],
    ]
    lost, unplanned = in_short(found)
    assert "0 of 12 (0), 2 of 12 (1)" in lost and "not planned: 0 at ses-3" in unplanned


def test_visits_are_counted_in_turn_where_sessions_are_dates():
    table = cohort(np.random.default_rng(0), [1] * 8, 3, 0).drop(index=[2, 4, 5])
    found = flow(table.assign(session=[f"day{n:02d}" for n in table.index]), time="age")
    assert found[["session_id", "analysed", "lost"]].to_numpy().tolist() == [
        ["visit 1", 8, 0],
        ["visit 2", 7, 1],
        ["visit 3", 6, 2],
    ]
