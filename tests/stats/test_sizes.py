"""The standardised effect and the intraclass correlation, against textbook formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

from lica_nipype import InputError
from lica_nipype.settings import Modelling
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures.reliability import Reliability
from lica_nipype.stats.models.families import measure_table
from lica_nipype.stats.parsing.formula import parse_formula

GAP = "([group=b, session={0}] - [group=a, session={0}])"
DECLINE = f"{GAP.format(2)} - {GAP.format(1)}"


def people(sizes=(9, 22, 7), n_visits=3, seed=0):
    """Groups of unequal size and spread."""
    rng, group = np.random.default_rng(seed), np.repeat(list("abc")[: len(sizes)], sizes)
    table = pd.DataFrame({"group": group, "age": rng.normal(70, 8, len(group))})
    table = table.assign(participant_id=table.index, level=rng.normal(size=len(group)))
    table = table.merge(pd.DataFrame({"session": list("123")[:n_visits]}), how="cross")
    noise = rng.normal(size=len(table)) * np.where(table.group == "a", 1.5, 0.7)
    table["months"] = 12.0 * (table.session.astype(int) - 1)
    return table.assign(y=5 + table.level + noise + 0.04 * table.months * (table.group == "b"))


def design_of(table, formula="group", **options):
    return Design(table, parse_formula(Modelling(formula, **options)), sorted(set(table.session)))


def row(table, expression, *formula, **options):
    design = design_of(table, *formula, **options)
    contrast = make_contrast(design, "c", expression)
    return measure_table(table[["y"]].to_numpy(), design, contrast).iloc[0]


def by_group(table, scores):
    groups = table.groupby("participant_id").group.first()
    return scores[groups == "b"].dropna(), scores[groups == "a"].dropna()


def pooled(first, second):
    squares = (len(first) - 1) * first.var() + (len(second) - 1) * second.var()
    return np.sqrt(squares / (len(first) + len(second) - 2))


def wide(table, column="session"):
    return table.pivot(index="participant_id", columns=column, values="y")


@pytest.mark.parametrize("size", [{"sizes": (9, 22), "n_visits": 2}, {}])
def test_two_groups_change_has_cohens_d_of_the_change_scores(size):
    table = people(**size)
    b, a = by_group(table, wide(table)["2"] - wide(table)["1"])
    expected = (b.mean() - a.mean()) / pooled(b, a)
    assert_allclose(row(table, DECLINE).d, expected, 1e-4)
    own = "[group=b, session=2] - [group=b, session=1]"
    assert_allclose(row(table, own).d, b.mean() / b.std(), 1e-4)


def test_groups_are_compared_by_their_values_at_a_visit_or_by_their_means():
    table = people()
    for expression, scores in (
        (GAP.format(3), wide(table)["3"]),
        ("[group=b] - [group=a]", wide(table).mean(axis=1)),
    ):
        b, a = by_group(table, scores)
        assert_allclose(row(table, expression).d, (b.mean() - a.mean()) / pooled(b, a), 1e-4)


def test_people_who_missed_a_visit_have_no_change_score():
    table = people().drop(index=[1, 4, 30, 34, 38]).reset_index(drop=True)
    found = row(table, DECLINE)
    deviation = pooled(*by_group(table, wide(table)["2"] - wide(table)["1"]))
    assert_allclose(found.d, found.effect / deviation, 1e-4)


def test_covariates_are_taken_out_of_the_scores():
    table = people((14, 17), 2)
    first = table[::2].assign(change=(wide(table)["2"] - wide(table)["1"]).to_numpy())
    fit = smf.ols("change ~ group + age", first).fit()
    expected = fit.params["group[T.b]"] / np.sqrt(fit.scale)
    assert_allclose(row(table, DECLINE, "group + age").d, expected, 1e-4)


@pytest.mark.parametrize("span", [1, 24])
def test_slopes_have_cohens_d_of_each_persons_own_slope_in_any_unit(span):
    table = people((9, 22))
    slopes = wide(table).apply(lambda y: stats.linregress([0, 12, 24], y).slope, axis=1)
    b, a = by_group(table, slopes)
    expression = f"{GAP.format(span)} - {GAP.format(0)}".replace("session", "months")
    found = row(table, expression, time="months").d
    assert_allclose(found, (b.mean() - a.mean()) / pooled(b, a), 1e-4)


def test_d_does_not_depend_on_how_a_contrast_or_time_is_written():
    table = people((20, 22))
    assert_allclose(row(table, f"-0.25 * ({DECLINE})").d, -row(table, DECLINE).d, 1e-4)
    assert_allclose(row(table, f"3 * {GAP.format(1)}").d, row(table, GAP.format(1)).d, 1e-4)
    found = row(table, GAP.format(0).replace("session", "months"), time="months")
    assert_allclose(found.effect / found.d, pooled(*by_group(table, wide(table)["1"])), 1e-4)


def test_age_at_each_visit_is_still_compared_between_people():
    table, step = people(), "[age=71, session=2] - [age=70, session=2]"
    older = table.assign(age=table.age + table.months / 12)
    assert_allclose(row(older, step, "age").d, row(table, step, "age").d, 1e-3)


def test_a_crossover_has_the_paired_d():
    table = people((20,), 2)
    is_drug = (table.participant_id % 2 == 0) == (table.session == "1")
    table = table.assign(pill=np.where(is_drug, "drug", "placebo"), y=table.y + is_drug)
    pairs = wide(table, "pill").eval("drug - placebo").to_frame("gain")
    fit = smf.ols("gain ~ order", pairs.assign(order=pairs.index % 2 - 0.5)).fit()
    found = row(table, "[pill=drug] - [pill=placebo]", "pill", constant_terms=["pill"])
    assert_allclose(found.d, fit.params["Intercept"] / np.sqrt(fit.scale), 1e-4)


def test_a_constant_has_no_d_and_no_icc():
    table = people().assign(y=1.0)
    assert np.isnan(row(table, DECLINE).d)
    assert np.isnan(Reliability(design_of(table)).of(table[["y"]].to_numpy())).all()


def test_the_icc_and_its_interval_are_shrout_and_fleisss():
    """Their table 2 has six targets and four judges. They give ICC(3,1) as 0.71."""
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    table = pd.DataFrame(ratings, columns=list("1234")).rename_axis("participant_id").reset_index()
    table = table.melt("participant_id", var_name="session", value_name="y")
    [found] = Reliability(design_of(table, None)).of(table[["y"]].to_numpy())
    f = anova_lm(smf.ols("y ~ session + C(participant_id)", table).fit()).F["C(participant_id)"]
    limits = np.array([f, f / stats.f.ppf(0.975, 5, 15), f * stats.f.ppf(0.975, 15, 5)])
    assert_allclose(found, (limits - 1) / (limits + 3))
    assert round(found[0], 2) == 0.71


@pytest.mark.parametrize(("n_missed", "tolerance"), [(0, 1e-3), (25, 0.03)])
def test_the_icc_is_a_mixed_models_after_the_designs_effects(n_missed, tolerance):
    table = people((30, 40))
    table = table.drop(index=table.sample(n_missed, random_state=0).index).reset_index(drop=True)
    fit = smf.mixedlm("y ~ session * (group + age)", table, groups="participant_id").fit()
    expected = fit.cov_re.iloc[0, 0] / (fit.cov_re.iloc[0, 0] + fit.scale)
    [found] = Reliability(design_of(table, "group + age")).of(table[["y"]].to_numpy())
    assert abs(found[0] - expected) < tolerance


def test_intervals_hold_the_true_icc_with_missed_visits():
    table, rng = people((10, 10)).sample(48, random_state=0), np.random.default_rng(1)
    values = rng.normal(size=(20, 4000))[table.participant_id] + rng.normal(size=(48, 4000))
    _, low, high = Reliability(design_of(table.reset_index(drop=True))).of(values).T
    assert 0.935 < np.mean((low < 0.5) & (high > 0.5)) < 0.965


def test_one_visit_has_no_reliability():
    with pytest.raises(InputError, match="needs more people with two visits"):
        Reliability(design_of(people(n_visits=1)))
