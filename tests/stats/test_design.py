"""Formulas, designs and what can be estimated from them."""

import formulaic
import numpy as np
import pytest

from lica_nipype import InputError, LicaWarning
from lica_nipype.stats.design.contrasts import make_contrast, named_contrasts
from lica_nipype.stats.design.standard import omnibus_contrasts, standard_contrasts
from tests.stats.designs import cohort, design_of

TABLE = cohort((10, 10, 10))


def value(design, expression, outcome):
    coefficients = np.linalg.lstsq(design.matrix, np.asarray(outcome, float)[design.rows])[0]
    return (make_contrast(design, "c", expression).weights @ coefficients).item()


def names(design):
    return [contrast.name for contrast in standard_contrasts(design)]


@pytest.mark.parametrize(
    ("formula", "options", "theirs"),
    [
        (None, {}, "session"),
        ("group + age", {}, "session * (group + age)"),
        ("group * age + score", {}, "session * (group * age + score)"),
        ("(group + age) * sex", {}, "session * ((group + age) * sex)"),
        ("group + group:age", {}, "session * (group + group:age)"),
        ("group:sex", {}, "session * group * sex"),
        ("group + age", {"constant_terms": ["age", "sex"]}, "session * group + age + sex"),
        ("C(group, ref=CN) + score", {"time": "months"}, "months * (group + score)"),
    ],
)
def test_the_columns_span_what_formulaics_do(formula, options, theirs):
    ours = design_of(TABLE, formula, **options).matrix
    expected = np.asarray(formulaic.model_matrix(theirs, TABLE), float)
    rank = np.linalg.matrix_rank
    assert ours.shape[1] == rank(ours) == rank(expected) == rank(np.hstack([ours, expected]))


def test_brackets_are_predictions_with_the_rest_averaged():
    visit = TABLE.session.map({"bl": 0, "y1": 1, "y2": 2})
    outcome = (
        5
        + (TABLE.group == "AD") * (1 + 2 * visit)
        + 0.1 * TABLE.age * visit
        + 4 * (TABLE.sex == "M")
    )
    design, mean_age = (
        design_of(TABLE, "group + age + sex"),
        TABLE.groupby("participant_id").age.first().mean(),
    )
    assert value(design, "[group=AD, session=y2, age=80, sex=F]", outcome) == pytest.approx(26)
    assert value(design, "[group=CN, session=y1]", outcome) == pytest.approx(7 + 0.1 * mean_age)
    assert value(design, "[age=71] - [age=70]", outcome) == pytest.approx(0.1)
    assert value(design, "[group=ad] - ([group=CN] + [group=MCI]) / 2", outcome) == pytest.approx(3)
    assert value(design, "[session=ses-y2] - [session=bl]", outcome) == pytest.approx(
        4 / 3 + 0.2 * mean_age
    )
    baseline = np.linalg.lstsq(design.matrix, outcome.to_numpy(float))[0][0]
    assert baseline == pytest.approx(outcome[visit == 0].mean())


def test_a_slope_is_in_the_time_columns_units():
    design = design_of(TABLE, "C(group, ref=CN)", time="months")
    outcome = TABLE.months * np.where(TABLE.group == "AD", -0.5, 0.1)
    expressions = {each.name: each.expression for each in standard_contrasts(design)}
    assert value(design, expressions["ADVsCNChangePerMonths"], outcome) == pytest.approx(-0.6)
    assert value(design, expressions["ADVsCNAtBaseline"], outcome) == pytest.approx(0, abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*Its last digit")
def test_the_standard_set():
    two = cohort()
    at = ["CNVsADAtbl", "CNVsADAty1", "CNVsADAty2"]
    assert names(design_of(two, "group + age")) == [
        *at,
        "ADChangeToy2",
        "CNChangeToy2",
        "CNVsADChangeToy2",
    ]
    assert names(design_of(two, "age")) == ["ageAtbl", "ageAty1", "ageAty2", "ageChangeToy2"]
    assert names(design_of(two)) == ["changeToy1", "changeToy2"]
    assert names(design_of(cohort(sessions=["bl"]), "C(group, ref=CN)")) == ["ADVsCNAtbl"]
    assert names(design_of(cohort(sessions=[""]), "group")) == ["CNVsAD"]
    alike = two.assign(group=two.group.map({"AD": "a-1", "CN": "a_1"}))
    assert names(design_of(alike, "group"))[3:5] == ["aMinus1ChangeToy2", "a1ChangeToy2"]


def test_an_empty_cell_skips_a_standard_contrast_and_refuses_an_asked_one():
    table = cohort().query("not (group == 'CN' and session == 'y2')")
    design = design_of(table, "group + age")
    with pytest.warns(LicaWarning, match="CNVsADAty2 is skipped"):
        assert names(design)[2:] == ["ADChangeToy2", "CNChangeToy1", "CNVsADChangeToy1"]
    with pytest.raises(InputError, match=r"late: it needs a cell .* no scans"):
        named_contrasts(
            design, ["late: [group=AD, session=y2] - [group=CN, session=y2]"], "--contrast"
        )
    assert [len(each.weights) for each in omnibus_contrasts(design)] == [2, 1, 3]


def test_a_cell_of_one_person_is_not_tested():
    table = cohort(dropout=0).query("group == 'AD' or session != 'y2' or participant_id == 'sub-0'")
    with pytest.raises(InputError, match="rests on one person"):
        make_contrast(
            design_of(table, "group"), "c", "[group=AD, session=y2] - [group=CN, session=y2]"
        )


def test_a_missing_value_leaves_its_visits_out_by_name():
    table = TABLE.assign(age=TABLE.age.where(TABLE.participant_id != "sub-3"))
    design = design_of(table, "group + age")
    assert set(design.left_out.values()) == {"no value for age"} and len(design.subjects) == 29
    with pytest.warns(LicaWarning, match=r"sub-3 \(no value for age\)"):
        design.announce(table)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("group + age + born", {}, "born is collinear with age,"),
        ("group + sex + site", {}, "site is collinear with group,"),
        ("group + scanner", {}, "scanner is collinear with session,"),
        ("months", {"time": "months"}, "months is also in --formula"),
        ("hand", {}, "Only one person has .* hand: 'left'"),
        ("field", {}, "field is 3 for every scan"),
        ("C(age)", {}, "Only one person"),
        ("weight", {}, "no covariate called weight"),
        ("session", {}, "session cannot be a term"),
        ("C(group, ref=HC)", {}, "no level 'HC'; its levels are AD, CN, MCI"),
        (None, {"time": "age"}, "does not change between anyone's visits"),
        (None, {"time": "sex"}, "is not numeric"),
    ],
)
def test_a_design_that_cannot_be_estimated_is_refused(formula, options, message):
    table = TABLE.assign(
        born=2020 - TABLE.age,
        site=np.where(TABLE.group == "AD", "north", "south"),
        scanner=np.where(TABLE.session == "bl", "old", "new"),
        hand=np.where(TABLE.participant_id == "sub-0", "left", "right"),
        field=3.0,
    )
    with pytest.raises(InputError, match=message):
        design_of(table, formula, **options)


def test_no_model_depends_on_the_reference_level():
    first, second = (
        design_of(TABLE, f"C(group, ref={level}) * age", constant_terms=["age"]).matrix
        for level in ("AD", "CN")
    )
    assert np.linalg.matrix_rank(np.hstack([first, second])) == first.shape[1]


def test_too_few_people_are_refused():
    with pytest.raises(InputError, match=r"4 people are too few .* group \+ age \+ sex"):
        design_of(cohort((2, 2)), "group + age + sex")


def test_constant_terms_alone_raise_no_contrasts_of_their_own():
    design = design_of(cohort(), constant_terms=["age", "sex"])
    assert [each.name for each in standard_contrasts(design)] == ["changeToy1", "changeToy2"]


def test_groups_coded_as_numbers_are_not_fitted_as_a_slope():
    table = cohort((6, 6, 6))
    table["group"] = table.group.map({"CN": 1, "AD": 2, "MCI": 3})
    with pytest.raises(InputError, match=r"group is coded 1, 2, 3.*C\(group\)"):
        design_of(table, "group")
    assert design_of(table, "C(group)").references() == {"group": "1"}


def test_names_keep_accented_letters_and_spell_out_what_would_collide():
    def names(control, patient):
        table = cohort().replace({"group": {"CN": control, "AD": patient}})
        return [each.name for each in standard_contrasts(design_of(table, "group"))]

    assert "ageVstemoinAtbl" in names("témoin", "âgé")
    assert {"AVsAAtbl", "ABetaPlusChangeToy2", "ABetaMinusChangeToy2"} <= {*names("Aβ+", "Aβ-")}
    with pytest.warns(LicaWarning, match="Its number only tells it from a name like it"):
        assert {"abChangeToy2", "abChangeToy2No2"} <= {*names("a b", "a_b")}
