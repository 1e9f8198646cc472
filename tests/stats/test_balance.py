"""Comparisons that would mislead: unlike protocols, predicted voxels, covariates that age."""

import warnings

import numpy as np
import pytest

from lica_nipype import InputError, LicaWarning
from lica_nipype.stats.checks.balance import check_balance
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.models.group import too_predicted
from tests.stats.designs import cohort, design_of

TABLE = cohort((30, 8), dropout=0)
DESIGN = design_of(TABLE, "group")
EARLY, LATE = (
    make_contrast(DESIGN, name, f"[group=AD, session={visit}] - [group=AD, session=bl]")
    for name, visit in (("early", "y1"), ("late", "y2"))
)


def test_a_new_repetition_time_is_pointed_out_where_it_matters():
    visits = [{"repetition_time": 1.0 if x == "y2" else 2.0} for x in TABLE.session]
    with pytest.warns(LicaWarning, match=r"unlike repetition times: late \(by 100%\)\."):
        check_balance(DESIGN, [EARLY, LATE], visits)


def test_a_voxel_that_much_of_a_small_cell_lacks_is_not_tested_there():
    small = np.flatnonzero((TABLE.group == "AD") & (TABLE.session == "y2"))
    large = np.flatnonzero(TABLE.group == "CN")
    missing = np.array([[*small[:3], small[0], *large[:5]], [0] * 3 + [1] + [2] * 5])
    shape = len(TABLE), 1, 4
    assert too_predicted(DESIGN, LATE, missing, shape).tolist() == [True, False, False, False]
    assert not too_predicted(DESIGN, EARLY, missing, shape).any()


def test_the_age_at_each_visit_is_pointed_out_and_other_covariates_are_not():
    table = TABLE.assign(now=TABLE.age + TABLE.months / 12)
    for modelling in ({}, {"time": "months"}):
        with pytest.warns(LicaWarning, match="now moves with the visits"):
            design_of(table.assign(now=table.now + table.score / 9), "now", **modelling).announce(
                table
            )
        with warnings.catch_warnings(action="error"):
            formula = "group + age + within(score) + between(score)"
            design_of(table, formula, **modelling).announce(table)


@pytest.mark.parametrize("levels", [("old", "new"), (0.0, 1.0)])
def test_a_staggered_change_of_scanner_draws_no_advice_to_undo_its_adjustment(levels):
    is_early = TABLE.participant_id.factorize()[0] % 2 == 0
    is_new = (TABLE.session == "y2") | (is_early & (TABLE.session != TABLE.session[0]))
    table = TABLE.assign(scanner=np.take(levels, is_new))
    with warnings.catch_warnings(action="error"):
        design_of(table, constant_terms=["scanner"]).announce(table)


def test_time_inside_a_term_would_be_squared_and_is_refused():
    with pytest.raises(InputError, match="--time months is also in --formula"):
        design_of(TABLE, "score + score:months", time="months")
    same_start = design_of(TABLE, constant_terms=["score:months"], time="months")
    assert same_start.matrix.shape[1] == 3


def test_a_corrected_fit_draws_a_warning_only_beyond_what_the_correction_cures():
    def visits(share):
        return [{"log_dimensions": np.log(share if x == "y2" else 1)} for x in TABLE.session]

    with warnings.catch_warnings(action="error"):
        check_balance(DESIGN, [EARLY, LATE], visits(0.5), is_corrected=True)
    with pytest.warns(LicaWarning, match=r"unlike amounts of data: late \(by 100%\)"):
        check_balance(DESIGN, [EARLY, LATE], visits(0.5))
    with pytest.warns(LicaWarning, match=r"very unlike length or noise: late \(by 400%\)"):
        check_balance(DESIGN, [EARLY, LATE], visits(0.2), is_corrected=True)
