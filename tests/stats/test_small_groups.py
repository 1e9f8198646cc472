"""Resampling where few people carry a contrast, and the warnings of tests without power."""

import numpy as np
import pytest

from benchmarks.designs import cohort, design_of, noise
from benchmarks.planting import DECLINE
from lica_nipype.errors import LicaWarning, collect_warnings
from lica_nipype.settings import Testing as Options
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.power import warn_of_weak_tests
from lica_nipype.stats.design.standard import omnibus_contrasts, standard_contrasts
from lica_nipype.stats.models.families import measure_family
from lica_nipype.stats.models.findings import findings_table
from lica_nipype.stats.resampling.bootstrap import WildBootstrap
from lica_nipype.stats.resampling.signs import leaders
from lica_nipype.stats.sandwich import Sandwich

OWN_CHANGE = "[group=patient, session=2] - [group=patient, session=1]"


def study(n_patients, n_controls, n_visits=2):
    table = cohort(np.random.default_rng(0), [1] * (n_patients + n_controls), n_visits, 0)
    return table.assign(group=np.where(table.family < n_patients, "patient", "control"))


def declined(table, **modelling):
    return {x.name for x in standard_contrasts(design_of(table, **modelling)) if x.has_too_few}


def said(table, **modelling):
    design = design_of(table, **modelling)
    with collect_warnings(quietly=True) as found:
        warn_of_weak_tests(standard_contrasts(design), design, Options())
    return " ".join(found)


def sandwich_of(design, expression):
    weights = make_contrast(design, "c", expression).weights
    return Sandwich(design.matrix, design.subjects, (1, 0.4), weights)


@pytest.mark.parametrize("n_controls", [10, 40])
def test_six_people_are_tested_and_fewer_are_declined(n_controls):
    assert not declined(study(6, n_controls), formula="group")
    assert "patientChangeTo2" in declined(study(5, n_controls), formula="group")
    few = declined(study(2, n_controls), formula="group")
    assert len(few) == 4 and "controlChangeTo2" not in few
    text = said(study(2, n_controls), formula="group")
    assert "patientChangeTo2 (about 2)" in text and "at least 6 people" in text


def test_a_declined_contrast_keeps_its_estimate_and_leaves_the_studys_p_alone():
    table = study(2, 10)
    design, values = design_of(table, formula="group"), noise(np.random.default_rng(1), table, 300)
    values[:, 0] += 3 * table.visit
    names, options = list(map(str, range(300))), Options(n_permutations=199)
    families = {
        (x.name, "strength"): measure_family(values, names, design, x, options)
        for x in standard_contrasts(design)
    }
    own = families["patientChangeTo2", "strength"].table
    changes = np.diff(values[:4].reshape(2, 2, -1), axis=1)[:, 0]
    np.testing.assert_allclose(own.effect, changes.mean(axis=0), atol=1e-4)
    assert own.p_fwe.isna().all() and own.p.notna().all()
    alone = {key: x for key, x in families.items() if key[0] == "controlChangeTo2"}
    assert findings_table(families).equals(findings_table(alone)) and len(findings_table(alone))


@pytest.mark.parametrize("is_large", [False, True])
def test_a_resample_that_repeats_the_data_reaches_their_statistic(is_large):
    table = study(6, 10)
    values = noise(np.random.default_rng(1), table, 200) / 300 + table[["visit"]].to_numpy()
    sandwich = sandwich_of(design_of(table, formula="group"), OWN_CHANGE)
    bootstrap, found = (
        WildBootstrap(sandwich, np.ones((1, 16), "f4"), is_large),
        np.empty((1, 200), "f4"),
    )
    bootstrap.fill(values.astype("f4"), found)
    changes = np.diff(values[:12].reshape(6, 2, -1), axis=1)[:, 0]
    assert (np.abs(found[0]) >= 6 * changes.mean(axis=0) ** 2 / changes.var(axis=0, ddof=1)).all()


def test_the_people_of_a_small_site_are_flipped_together():
    table = study(30, 33)
    table["site"] = [f"s{x}" for x in np.random.default_rng(0).permutation(63)[table.family] // 3]
    people = table.drop_duplicates("family").reset_index()
    found = people.assign(
        leader=leaders([sandwich_of(design_of(table, formula="group + site"), DECLINE)])
    ).groupby("site")
    assert (found.leader.nunique()[found.group.nunique() == 2] == 1).all()
    assert found.leader.first().is_unique
    # A change that a site's people share would vanish from the resamples if they had one sign.
    shared = sandwich_of(design_of(table, formula="group + site"), "[session=2] - [session=1]")
    assert leaders([shared]).tolist() == list(range(63))
    for plain, formula in ((study(12, 12), "group"), (study(4, 4), "group + enrolled")):
        own = leaders([sandwich_of(design_of(plain, formula=formula), DECLINE)])
        assert own.tolist() == list(range(len(own)))


def test_an_omnibus_test_leaves_out_a_cell_that_dropout_has_all_but_emptied():
    table = study(12, 12, 3).query("visit < 2 or family >= 10")
    assert "patientChangeTo3" in declined(table, formula="group")
    with pytest.warns(LicaWarning, match="leaves out what too few people carry"):
        tests = omnibus_contrasts(design_of(table, formula="group"))
    for test in tests:
        assert "where enough people were scanned" in test.expression
        assert not test.has_too_few and "[group=patient, session=3]" not in test.expression
    assert all(x.has_too_few for x in omnibus_contrasts(design_of(study(2, 3), formula="group")))


def test_a_skewed_covariate_is_tested_unless_a_few_people_make_its_slope():
    table = study(12, 12)
    assert not declined(table.assign(usual=np.exp(table.usual)), formula="usual")
    rated = study(3, 40).assign(cdr=lambda x: (x.family < 2) * 0.5 + (x.family < 3) * 0.5)
    assert "cdrChangeTo2" in declined(rated, formula="cdr")
    table.loc[table.family == 3, "usual"] = 40
    assert "usualChangeTo2" in declined(table, formula="usual")
    assert "usual is 40 for sub-03" in said(table, formula="usual")


def test_months_that_were_typed_ten_times_too_large_are_named():
    table = study(12, 12, 3).assign(months=lambda x: 12.0 * x.visit)
    assert not said(table, formula="group + enrolled", time="months")
    table.loc[(table.family == 5) & (table.visit == 1), "months"] *= 10
    assert "months is 120 for sub-05 ses-2" in said(table, formula="group", time="months")
    table.loc[(table.family == 5) & (table.visit == 2), "months"] *= 10
    text = said(table, formula="group", time="months")
    assert "months is 240 for sub-05 ses-3, while everybody else's lies between 0 and 24" in text


def test_a_term_that_nearly_repeats_the_contrast_is_named_with_its_cost():
    table = study(12, 12)
    table["dose"] = (table.group == "patient") + 0.1 * table.usual
    factor = 1 / np.sqrt(1 - np.corrcoef(table.dose, table.group == "patient")[0, 1] ** 2)
    text = said(table, formula="group + dose + enrolled")
    assert "term dose is nearly collinear" in text and "enrolled" not in text
    assert f"patientVscontrolChangeTo2 ({factor:.2g} times)" in said(table, formula="group + dose")
