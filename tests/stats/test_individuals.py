"""One person's change against a reference group, checked against statsmodels and a null."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from lica_nipype.settings import Modelling
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures.individuals import Values, comparisons
from lica_nipype.stats.parsing.formula import parse_formula

N = 21


@pytest.fixture
def design():
    rng = np.random.default_rng(0)
    months = np.column_stack([np.zeros(N), rng.uniform(6, 30, N)]).ravel()
    table = pd.DataFrame({"participant_id": np.arange(2 * N) // 2, "session": ["1", "2"] * N})
    table = table.assign(months=months, age=np.repeat(rng.normal(70, 8, N), 2))
    return Design(table, parse_formula(Modelling("age", time="months")), "12")


@pytest.mark.parametrize("person", [3, N - 1])  # a member of the reference group, and an outsider
def test_a_change_is_a_new_observation_of_a_weighted_regression(design, person):
    rng, table = np.random.default_rng(1), design.table
    values, noise = rng.normal(size=(2 * N, 1)), rng.uniform(1, 3, (2 * N, 1))
    others = np.setdiff1d(np.arange(N - 1), person)
    pair = (noise[::2] + noise[1::2]).ravel()
    weights = 1 / (0.1 + 0.9 * pair / pair[others].mean())
    x = np.column_stack([np.ones(N), table.age[::2], table.months[1::2], values[::2]])
    y = (values[1::2] - values[::2]).ravel()
    fit = sm.WLS(y[others], x[others], weights[others]).fit()
    expected = fit.get_prediction(x[[person]], weights=weights[[person]])
    t = (y[person] - expected.predicted_mean[0]) / expected.se_obs[0]
    comparison = list(comparisons(design, np.arange(2 * N) < 2 * N - 2))[person]
    z = comparison.z(Values(["x"], values, noise))[0]
    assert z == pytest.approx(stats.norm.ppf(stats.t.cdf(t, fit.df_resid)))


def test_unchanged_people_hold_the_level_when_change_follows_time(design):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(2 * N, 2000)) * rng.lognormal(0, 0.3, 2000)
    values += design.table.months.to_numpy()[:, None] / 3
    measure = Values([], values, np.ones_like(values))
    z = np.array([each.z(measure) for each in comparisons(design, np.ones(2 * N, bool))])
    assert np.mean(np.abs(z) > 1.96) == pytest.approx(0.05, abs=0.008)
