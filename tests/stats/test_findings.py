"""The study's p-value, against independent families whose answer is Sidak's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.findings import findings_table
from lica_nipype.stats.significance import family_wise_p


def family(rng, size, p_fwe, n_resamples=20_000):
    """`size` independent z values, the largest of which has exactly this family-wise p."""
    largest = stats.norm.isf((1 - np.append(rng.random(n_resamples), 1 - p_fwe) ** (1 / size)) / 2)
    maxima, statistics = largest[:-1], largest[-1:]
    columns = {"effect": 1, "ci_low": 0, "ci_high": 2, "p_fwe": family_wise_p(statistics, maxima)}
    return Family(pd.DataFrame(columns), [f"of {size}"], statistics, maxima)


def test_a_large_family_has_no_more_say_than_a_small_one():
    rng = np.random.default_rng(0)
    sizes = {8: 0.02, 25: 0.01, 1_000_000: 0.01, 100: 0.3}
    found = findings_table({("c", str(n)): family(rng, n, p) for n, p in sizes.items()})
    assert found.name.iloc[-1] == "of 8" and len(found) == 3
    np.testing.assert_allclose(found.p_study, 1 - (1 - np.array([0.01, 0.01, 0.02])) ** 4, rtol=0.2)


def test_a_family_that_is_repeated_costs_nothing():
    same = family(np.random.default_rng(0), 25, 0.02)
    found = findings_table({(name, "region"): same for name in "abc"})
    np.testing.assert_allclose(found.p_study, same.table.p_fwe[0], rtol=1e-6)


def test_a_clear_result_passes_although_families_outnumber_a_twentieth_of_the_resamples():
    rng = np.random.default_rng(0)
    families = {(str(n), "region"): family(rng, 25, 0.5 if n else 1e-9, 199) for n in range(24)}
    assert findings_table(families).p_study.tolist() == [pytest.approx(1 / 200)]


def test_the_level_holds_with_few_resamples():
    rng = np.random.default_rng(0)
    errors = [
        findings_table({(str(n), "region"): family(rng, 25, rng.random(), 40) for n in range(8)})
        .p_study.lt(0.05)
        .any()
        for _ in range(200)
    ]
    assert 0.01 < np.mean(errors) < 0.08


def test_the_studys_p_is_never_below_a_results_own():
    """A region that was tested again has a larger p than its first statistic would give."""
    own = family(np.random.default_rng(0), 25, 1e-3)
    own.table["p_fwe"] = 0.04
    assert findings_table({("c", "region"): own}).p_study.tolist() == [0.04]
