"""Omnibus tests: their far tail, their resampling, and designs with empty cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lica_nipype.model.geometry import Geometry
from lica_nipype.model.variances import Variances
from lica_nipype.settings import Testing as Options
from lica_nipype.stats.design.standard import omnibus_contrasts
from lica_nipype.stats.models.linear import LinearModel
from tests.stats.designs import SESSIONS, cohort, design_of

GEOMETRY = Geometry.of_volume(np.ones((8, 8, 8), bool), np.ones(3))


def noise(design, n_voxels, seed=0):
    return np.random.default_rng(seed).standard_normal((len(design.rows), 1, n_voxels), np.float32)


def omnibus(design, maps, name, **options):
    (contrast,) = (x for x in omnibus_contrasts(design) if x.name == name)
    model = LinearModel(maps, design, Variances(np.zeros(1), np.ones(1)))
    options = Options(**{"n_permutations": 0} | options)
    return model.test(contrast, options, np.ones(maps.shape[1:], bool), GEOMETRY)


def test_any_change_is_the_best_of_each_groups_hotelling_test():
    table = cohort((6, 16), dropout=0)
    design = design_of(table, "group")
    maps, each = noise(design, 4), []
    for group in ("CN", "AD"):
        values = maps[table.group == group, 0].reshape(-1, 3, 4).astype(float)
        changes, n = (values[:, 1:] - values[:, :1]).T, len(values)
        squares = [n * x.mean(1) @ np.linalg.solve(np.cov(x), x.mean(1)) for x in changes]
        each.append(stats.f.sf(np.array(squares) * (n - 2) / (2 * (n - 1)), 2, n - 2))
    found = omnibus(design, maps, "anyChange")
    assert_allclose(found.p[0], 1 - (1 - np.min(each, axis=0)) ** 2, rtol=2e-3)
    assert_allclose(found.p[0], stats.f.sf(found.f[0], 4, found.freedom[0]), rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "sizes", "dropout"),
    [
        ("anyChange", (6, 16), 0),
        ("anyChange", (9, 9, 9), 0.15),
        ("anyGroup", (17, 16, 6), 0),
        ("anyGroupByVisit", (17, 16, 6), 0),
    ],
)
def test_small_groups_do_not_spoil_the_far_tail(name, sizes, dropout):
    design = design_of(cohort(sizes, dropout), "group + age")
    p = omnibus(design, noise(design, 200_000), name).p
    assert 0.025 < (p < 0.05).mean() < 0.06 and (p < 0.001).mean() < 0.0013


def test_a_skewed_covariates_omnibus_test_can_reject():
    table = cohort((12, 12), dropout=0)
    design = design_of(table.assign(dose=np.repeat(np.geomspace(1, 4, 24) ** 4, 3)), "dose")
    assert 0.015 < (omnibus(design, noise(design, 50_000), "anyDose").p < 0.05).mean() < 0.06


@pytest.mark.parametrize(
    ("name", "method"),
    [("anyGroupByVisit", "tfce"), ("anyChange", "tfce"), ("anyChange", "voxel")],
)
def test_one_row_or_several_parts_hold_the_family_wise_level(name, method):
    design = design_of(cohort((10, 12), 0, SESSIONS[:2]), "group")
    options = {"n_permutations": 9, "fwe_method": method}
    smallest = [
        omnibus(design, noise(design, 512, seed), name, random_seed=seed, **options).p_fwe.min()
        for seed in range(50)
    ]
    assert 0.42 < np.mean(smallest) < 0.68  # uniform on 0.1 to 1: 0.55, give or take 0.04


@pytest.mark.parametrize("name", ["anyGroup", "anyGroupByVisit", "anyChange"])
def test_an_empty_cell_hides_no_difference_whatever_the_reference(name):
    table = cohort((10, 10, 10), dropout=0)
    empty = (table.group + table.session).isin(["CNy2", "ADbl"])
    table = table[~empty].reset_index(drop=True)
    designs = [design_of(table, f"C(group, ref={level})") for level in ("CN", "AD", "MCI")]
    maps = noise(designs[0], 20)
    maps[table.group + table.session == "ADy2"] += 5
    first, *others = (omnibus(design, maps, name).z for design in designs)
    assert first.min() > 3
    assert_allclose(others, [first, first], rtol=1e-3)
