"""within() and between(), curves, randomised arms and clusters, against independent answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks.designs import TWINS, UNEQUAL, cohort, design_of, noise
from lica_nipype import InputError, LicaWarning, LongitudinalICA
from lica_nipype.figures.cells import Cells
from lica_nipype.settings import Questions
from lica_nipype.settings import Testing as Settings
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.standard import asked_contrasts, standard_contrasts
from lica_nipype.stats.measures.connectivity import Connectivity, partial_correlations
from lica_nipype.stats.models.families import measure_family, measure_table
from lica_nipype.stats.sandwich import Sandwich

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)


def study(sizes=(1,) * 60, seed=0, **options):
    rng = np.random.default_rng(seed)
    table = cohort(rng, sizes, **options)
    table["mean"] = table.groupby("participant_id").score.transform("mean")
    return table.assign(y=noise(rng, table, 1, 0.5)[:, 0])


def standard(table, **modelling):
    design = design_of(table, **modelling)
    tests = {
        x.name: measure_table(table[["y"]].to_numpy(), design, x)
        for x in standard_contrasts(design)
    }
    return pd.concat(tests).droplevel(1)


def mixed(formula, table):
    return smf.mixedlm(formula, table, groups="participant_id").fit(method="powell", xtol=1e-9)


def test_a_score_with_opposite_effects_within_and_between_people_gives_both():
    table = study([1] * 200)
    table["y"] += 0.8 * (table.score - table["mean"]) - 0.5 * table["mean"]
    found = standard(table, formula="within(score) + between(score)")
    assert list(found.index) == ["changeTo2", "changeTo3", "scoreWithin", "scoreBetween"]
    found = found.loc[["scoreWithin", "scoreBetween"]]
    assert ((found.effect - [0.8, -0.5]).abs() < 3 * found.se).all() and (found.p < 1e-4).all()
    theirs = mixed("y ~ session + I(score - mean) + mean", table)
    assert_allclose(found.effect, theirs.params[["I(score - mean)", "mean"]], atol=1e-3)
    assert_allclose(found.se, theirs.bse[["I(score - mean)", "mean"]], rtol=0.15)


def test_groups_may_differ_in_their_slope_within_people():
    table = study()
    table["y"] += (table.group == "patient") * (table.score - table["mean"])
    found = standard(table, formula="group * within(score)").loc["patientVscontrolScoreWithin"]
    assert found.ci_low < 1 < found.ci_high and found.p < 1e-3


def test_a_changing_covariate_that_is_used_plainly_is_pointed_out():
    table = study()
    with pytest.warns(LicaWarning, match=r"Write within\(score\) \+ between\(score\)"):
        design_of(table, formula="group + score").announce(table)


@pytest.mark.parametrize(
    ("modelling", "basis"),
    [
        ({"time": "age", "time_df": 3}, "cr(age, knots=inner, constraints='center')"),
        ({"constant_terms": ["poly(age, 3)"]}, "session + age + I(age**2) + I(age**3)"),
    ],
)
def test_a_curve_is_that_of_a_mixed_model(modelling, basis):
    table = study()
    table["y"] -= 0.12 * (table.age - 13) ** 2
    inner = np.quantile(table.age, [1 / 3, 2 / 3]).tolist()
    theirs = mixed("y ~ " + basis.replace("inner", str(inner)), table)
    expected = np.diff(theirs.predict(pd.DataFrame({"age": [9.5, 13], "session": "1"})))
    design = design_of(table, **modelling)
    contrast = make_contrast(design, "c", "[age=13] - [age=9.5]")
    assert_allclose(measure_table(table[["y"]].to_numpy(), design, contrast).effect, expected, 1e-3)
    assert standard(table, **modelling).p["ageCurve"] < 1e-4


def test_the_band_of_an_inverted_u_covers_it():
    rng = np.random.default_rng(0)
    table = cohort(rng, [1] * 40)
    cells = Cells(design_of(table, time="age", time_df=3))
    values = noise(rng, table, 500) - 0.12 * (table[["age"]].to_numpy() - 13) ** 2
    (estimate,), (low,), (high,) = cells.predict(values)
    truth = -0.12 * (cells.places[:, None] - 13) ** 2
    assert 0.93 < ((low < truth) & (truth < high)).mean() < 0.97
    assert abs(cells.places[estimate.mean(axis=1).argmax()] - 13) < 0.4


def test_a_difference_between_curves_is_found_only_where_there_is_one():
    table, modelling = study([1] * 100), {"formula": "group", "time": "age", "time_df": 3}
    table["y"] += 2 * (table.group == "patient") - 0.1 * (table.age - 13) ** 2
    assert standard(table, **modelling).p["ageCurveByGroup"] > 0.05
    table["y"] += 0.2 * (table.group == "patient") * (table.age - 13) ** 2
    assert standard(table, **modelling).p["ageCurveByGroup"] < 1e-4
    tests = asked_contrasts(design_of(table, **modelling), Questions(omnibus=True))[0]
    assert [x.name for x in tests if x.omnibus] == [
        *("ageCurve", "ageCurveByGroup", "anyGroup", "anyGroupByVisit", "anyChange")
    ]


def test_a_bracket_beyond_the_data_draws_a_warning():
    with pytest.warns(LicaWarning, match="sets age to 50"):
        make_contrast(design_of(study(), time="age", time_df=2), "c", "[age=50] - [age=12]")


def test_randomised_arms_give_the_analysis_of_covariance():
    table = study([1] * 200, n_visits=2, dropout=0)
    table["y"] += 0.5 * ((table.group == "patient") & (table.visit == 1))
    wide = table[table.visit == 1].assign(baseline=table.y[table.visit == 0].to_numpy())
    theirs = smf.ols("y ~ group + baseline", wide).fit(cov_type="HC2")
    found = standard(table, formula="randomised(group)").loc["patientVscontrolChangeTo2"]
    assert abs(found.effect - theirs.params.iloc[1]) < 0.2 * found.se
    assert_allclose(found.se, theirs.bse.iloc[1], rtol=0.05)
    timed = design_of(
        table.assign(months=12 * table.visit), formula="randomised(group)", time="months"
    )
    with pytest.raises(InputError, match="cancel"):
        make_contrast(timed, "c", "[group=patient, months=0] - [group=control, months=0]")


def test_clusters_give_the_dense_cr2_variance_and_nearly_that_of_statsmodels():
    table = study(UNEQUAL * 4, dropout=0)
    design, values = design_of(table, formula="group", cluster_by="family"), table[["y"]].to_numpy()
    contrast = make_contrast(design, "c", "[group=patient, session=1] - [group=control, session=1]")
    found = measure_table(values, design, contrast).iloc[0]
    theirs = smf.ols("y ~ group * session", table).fit(
        cov_type="cluster", cov_kwds={"groups": table.family}
    )
    assert_allclose(found.effect, theirs.params.iloc[1], rtol=1e-4)
    assert_allclose(found.se, theirs.bse.iloc[1], rtol=0.06)

    inverse = np.linalg.pinv(design.matrix)
    free, variance = np.eye(len(table)) - design.matrix @ inverse, 0
    for own in table.groupby("family").indices.values():
        roots, axes = np.linalg.eigh(free[np.ix_(own, own)])
        adjusted = axes / np.sqrt(roots) @ axes.T @ (free @ values)[own]
        variance += ((contrast.weights @ inverse)[:, own] @ adjusted).item() ** 2
    ours = Sandwich(
        design.matrix, design.subjects, (0, 1), contrast.weights, False, design.clusters
    )
    assert_allclose(ours.estimate(values)[1].item() * ours.scale.item() ** 2, variance, rtol=1e-4)


@pytest.mark.parametrize("sizes", [TWINS, UNEQUAL])
def test_families_hold_the_level_that_is_lost_without_them(sizes):
    rng = np.random.default_rng(0)
    table = cohort(rng, sizes)
    values, rates, critical = noise(rng, table, 4000, 1.0), {}, {}
    for unit in ("family", None):
        design = design_of(table, formula="group", cluster_by=unit)
        contrast = make_contrast(design, "c", "[group=patient] - [group=control]")
        rates[unit] = (measure_table(values, design, contrast).p < 0.05).mean()
        family = measure_family(values[:, :40], [""] * 40, design, contrast, Settings())
        critical[unit] = np.quantile(family.maxima, 0.95)
        errors = np.abs(measure_table(values, design, contrast).z).to_numpy().reshape(100, 40)
        rates[unit, "FWE"] = (errors.max(axis=1) > critical[unit]).mean()
    assert 0.03 < rates["family"] < 0.07 and rates[None] > 0.14
    assert rates["family", "FWE"] < 0.11 and rates[None, "FWE"] > 0.3


def test_partial_correlation_breaks_a_chain_and_passes_over_excluded_networks():
    chain = 0.7 ** np.abs(np.subtract.outer(range(3), range(3)))[None]
    found = partial_correlations(chain, np.arange(3))[0]
    direct = (0.7 - 0.7 * 0.49) / np.sqrt((1 - 0.49) * (1 - 0.49**2))
    assert_allclose(found[[0, 1, 0], [1, 2, 2]], [direct, direct, 0], atol=0.015)
    assert_allclose(partial_correlations(chain, np.array([0, 2]))[0, 0, 2], 0.49, atol=0.01)


def test_a_fit_keeps_the_direct_links_of_a_chain_and_loses_the_indirect_one():
    rng = np.random.default_rng(0)
    maps, chain = rng.exponential(size=(3, 3000)) ** 2, 0.6 ** np.abs(np.arange(3) - np.c_[:3])
    courses = rng.normal(size=(24, 200, 3)) @ np.linalg.cholesky(chain).T
    scans = list(courses @ maps + 5 * rng.normal(size=(24, 200, 3000)))
    model = LongitudinalICA(3).fit(scans, subjects=np.arange(24) // 2, sessions=[1, 2] * 12)
    full, partial = (
        Connectivity().values(model._group_model, Settings(connectivity=kind))[1].mean(axis=0)
        for kind in ("full", "partial")
    )
    indirect = full.argmin()
    assert full[indirect] > 0.3 and abs(partial[indirect]) < 0.2 * full[indirect]
    assert (np.delete(partial, indirect) > 0.45).all()


@pytest.mark.parametrize(
    ("modelling", "message"),
    [
        ({"formula": "within(enrolled)"}, "enrolled does not change between anyone's visits"),
        ({"formula": "between(group)"}, r"between\(group\) needs numbers"),
        ({"formula": "within(score) + C(score)"}, "Keep one of them"),
        ({"formula": "spline(group, 2)"}, r"spline\(group, 2\) needs numbers"),
        ({"formula": "poly(visit, 3)"}, "visit has 3 different values"),
        ({"formula": "poly(age)"}, "expected ',' and the degrees of freedom"),
        ({"formula": "poly(age, 11)"}, "1 to 10 degrees of freedom"),
        ({"formula": "poly(age, __import__('os'))"}, "expected a whole number"),
        ({"formula": "within(within(score))"}, r"expected '\)'"),
        ({"formula": "poly(age, 2) + spline(age, 2)"}, "two different curves"),
        ({"formula": "poly(age, 2) + group:age"}, "both as a curve and otherwise"),
        ({"formula": "poly(age, 2)", "time": "age"}, "Give --time-df"),
        ({"time_df": 3}, "Name the column of times"),
        ({"constant_terms": ["randomised(group)"]}, "Take it out of --constant-terms"),
        ({"cluster_by": "group"}, r"2 clusters.*--constant-terms 'C\(group\)'"),
        ({"cluster_by": "score"}, "changes between the visits of sub-00"),
        ({"cluster_by": "participant_id"}, "a unit above the person"),
        ({"cluster_by": "kin"}, "no covariate called kin"),
    ],
)
def test_a_design_that_cannot_be_meant_is_refused(modelling, message):
    with pytest.raises(InputError, match=message):
        design_of(study(), **modelling)
