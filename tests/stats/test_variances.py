"""Effects, variances, degrees of freedom and resampling against dense formulas and libraries."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import ndimage, stats
from scipy.linalg import block_diag, fractional_matrix_power
from statsmodels.stats.multitest import multipletests

from lica_nipype.model.geometry import Geometry
from lica_nipype.model.mixture import Mixture
from lica_nipype.model.population import Population
from lica_nipype.model.variances import Variances
from lica_nipype.settings import Testing as Options
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.standard import omnibus_contrasts
from lica_nipype.stats.models.families import measure_family
from lica_nipype.stats.models.linear import LinearModel
from lica_nipype.stats.resampling.bootstrap import WildBootstrap
from lica_nipype.stats.resampling.clustering import TFCE_STEP, cluster_mass, tfce
from lica_nipype.stats.resampling.signs import draw_signs
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import NormalScores, false_discovery_rates
from tests.stats.designs import cohort, design_of

DECLINE = (
    "[group=AD, session=y2] - [group=AD, session=bl] "
    "- [group=CN, session=y2] + [group=CN, session=bl]"
)
VARIANCES = Variances(np.array([0.7, 0.1]), np.array([0.4, 0.4]))
NO_RESAMPLING = Options(n_permutations=0)


def noise(design, n_voxels=5, seed=0):
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal((len(design.subjects), 2, n_voxels))[design.subjects.of_scan]
    return (3 + shared + rng.standard_normal(shared.shape)).astype(np.float32)


def covariance(design, subject, scan):
    people = design.subjects.of_scan
    return subject * (people[:, None] == people) + scan * np.eye(len(people))


class Dense:
    """CR2 and the approximate Hotelling test, as Pustejovsky and Tipton write them."""

    def __init__(self, design, variances, rows):
        self.root = fractional_matrix_power(covariance(design, *variances), -0.5).real
        x, self.people, self.k = self.root @ design.matrix, design.subjects.scans, len(rows)
        self.weights = rows @ np.linalg.pinv(x)
        self.residual = np.eye(len(x)) - x @ np.linalg.pinv(x)
        parts = [
            fractional_matrix_power(self.residual[np.ix_(own, own)], -0.5).real
            for own in self.people
        ]
        self.adjusted = self.weights @ block_diag(*parts)
        unit = fractional_matrix_power(self.weights @ self.weights.T, -0.5).real @ self.adjusted
        p = np.array([unit[:, own] @ self.residual[own] for own in self.people])
        g = np.einsum("isn,jtn->stij", p, p)
        self.eta = (
            self.k
            * (self.k + 1)
            / (np.einsum("stij,tsij->", g, g) + np.einsum("ssij,ttij->", g, g))
        )

    def test(self, white):
        errors = self.residual @ white
        scores = np.array([self.adjusted[:, own] @ errors[own] for own in self.people])
        effect, variance = self.weights @ white, scores.T @ scores
        f = (
            effect
            @ np.linalg.solve(variance, effect)
            * (self.eta - self.k + 1)
            / (self.eta * self.k)
        )
        return effect, variance, f, stats.f.sf(f, self.k, self.eta - self.k + 1)


def contrasts_of(design):
    return [make_contrast(design, "decline", DECLINE), *omnibus_contrasts(design)]


def test_two_complete_groups_give_welchs_statistic():
    table = cohort(dropout=0)
    design = design_of(table, "group")
    maps = noise(design)
    found = LinearModel(maps, design, VARIANCES).estimate(make_contrast(design, "c", DECLINE))
    change = maps[table.session == "y2"] - maps[table.session == "bl"]
    expected = stats.ttest_ind(change[7:], change[:7], equal_var=False).statistic
    assert_allclose(found.effect / np.sqrt(found.variance), expected, atol=1e-4)


def test_effects_variances_and_p_values_equal_the_dense_ones():
    design = design_of(cohort((8, 9, 7)), "group + age + score")
    maps = noise(design)
    assert [len(each.weights) for each in contrasts_of(design)] == [1, 6, 4, 6]
    for contrast in (replace(each, apart=()) for each in contrasts_of(design)):
        found = LinearModel(maps, design, VARIANCES).test(
            contrast, NO_RESAMPLING, np.ones((2, 5), bool)
        )
        for component in range(2):
            dense = Dense(design, VARIANCES.of(component), contrast.weights)
            effect, variance, f, p = dense.test(dense.root @ maps[:, component, 0])
            assert found.freedom[component] == pytest.approx(dense.eta - dense.k + 1)
            assert_allclose([found.f[component, 0], found.p[component, 0]], [f, p], rtol=1e-3)
            if not contrast.omnibus:
                assert_allclose(found.effect[component, 0], effect[0], rtol=1e-4)
                assert_allclose(found.variance[component, 0], variance[0, 0], rtol=1e-4)


def test_a_skewed_covariate_keeps_its_level_and_its_far_tail():
    table = cohort((12, 12), dropout=0)
    table["volume"] = np.repeat(np.geomspace(0.2, 8, 24) * ([1] * 23 + [4]), 3)
    design = design_of(table, "volume")
    model = LinearModel(noise(design, 50_000), design, Variances(np.ones(2), np.ones(2)))
    p = 2 * stats.norm.sf(
        np.abs(model.estimate(make_contrast(design, "c", "[volume=1] - [volume=0]")).z)
    )
    assert (p < 0.05).mean() == pytest.approx(0.04, abs=0.003)
    assert (p < 0.001).mean() <= 0.001


def test_the_models_variance_is_equation_9():
    design = design_of(cohort(), "group + age")
    maps, contrast = noise(design), make_contrast(design, "c", "[group=AD] - [group=CN]")
    spreads, states = np.array([[0.1, 2.0], [0.3, 1.0]]), np.array([[0, 1, 0, 1, 1]] * 2)
    population = Population(None, None, None, states, VARIANCES, Mixture(None, None, spreads))
    found = LinearModel(maps, design, VARIANCES).estimate(contrast, population)
    for voxel in (0, 1):
        working = covariance(design, 0.7 + spreads[0, voxel], 0.4)
        fit = sm.GLS(maps[:, 0, voxel].astype(float), design.matrix, working).fit()
        test = fit.t_test(contrast.weights, cov_p=fit.normalized_cov_params)
        assert found.variance[0, voxel] == pytest.approx(test.sd.item() ** 2, rel=1e-5)
        assert found.z[0, voxel] == pytest.approx(test.tvalue.item(), abs=1e-4)


@pytest.mark.parametrize("is_large", [False, True])
def test_every_resample_recomputes_the_variance(is_large):
    design = design_of(cohort((8, 9, 7)), "group + age")
    values, signs = noise(design)[:, 0], draw_signs(6, 24, 0)
    for contrast in contrasts_of(design):
        sandwich = Sandwich(design.matrix, design.subjects, (0.7, 0.4), contrast.weights)
        bootstrap, wald = (
            WildBootstrap(sandwich, signs, is_large),
            np.empty((6, values.shape[1]), "f4"),
        )
        bootstrap.fill(values, wald)
        assert_allclose(bootstrap.largest(values), np.abs(wald).max(axis=1), rtol=1e-5)
        f = sandwich.f_statistic(np.abs(wald))
        dense = Dense(design, (0.7, 0.4), contrast.weights)
        null = dense.root @ design.matrix @ np.linalg.svd(contrast.weights)[2][dense.k :].T
        white = dense.root @ values[:, 2]
        fitted = null @ np.linalg.lstsq(null, white)[0]
        expected = [
            dense.test(fitted + flips[design.subjects.of_scan] * (white - fitted))[2]
            for flips in signs
        ]
        assert_allclose(f[:, 2], expected, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("method", ["voxel", "cluster-mass", "tfce"])
def test_family_wise_error_finds_a_blob_and_is_seeded(method):
    design = design_of(cohort((12, 12)), "group")
    maps, blob = noise(design, 216), np.zeros((6, 6, 6), bool)
    blob[1:3, 1:3, 1:4] = True
    maps[np.ix_(design.table.group == "AD", [1], blob.ravel())] += 3.5
    region = np.ones((2, 216), bool)
    region[0, :100] = False
    model, contrast = (
        LinearModel(maps, design, VARIANCES),
        make_contrast(design, "c", "[group=AD] - [group=CN]"),
    )
    options = Options(n_permutations=99, fwe_method=method)
    found, again = (
        model.test(contrast, options, region, Geometry.of_volume(np.ones_like(blob), np.ones(3)))
        for _ in range(2)
    )
    assert np.array_equal(found.p_fwe, again.p_fwe)
    assert found.p_fwe[1, blob.ravel()].max() <= 0.05 and found.p_fwe.min() == np.float32(0.01)
    assert found.p_fwe[0].min() > 0.05
    assert (found.p[~region] == 1).all() and (found.p_fwe[~region] == 1).all()


def test_a_region_may_leave_whole_blocks_of_voxels_untested():
    design = design_of(cohort(), "group")
    region = np.zeros((2, 60_000), bool)
    region[1, :5] = True
    maps, contrast = noise(design, 60_000), make_contrast(design, "c", DECLINE)
    found, expected = (
        LinearModel(maps[..., :n], design, VARIANCES).test(
            contrast, Options(n_permutations=30), region[:, :n]
        )
        for n in (60_000, 5)
    )
    assert np.array_equal(found.p_fwe[:, :5], expected.p_fwe)


def test_clusters_are_corrected_over_the_tested_region_alone():
    design = design_of(cohort(), "group")
    maps, contrast = noise(design, 400), make_contrast(design, "c", DECLINE)
    options = Options(n_permutations=50, fwe_method="cluster-mass", cluster_threshold=1.0)

    def p_values(n):
        region = np.tile(np.arange(n) < 20, (2, 1))
        line = Geometry.of_volume(np.ones((1, 1, n), bool), np.ones(3))
        return LinearModel(maps[..., :n], design, VARIANCES).test(contrast, options, region, line)

    assert np.array_equal(p_values(400).p_fwe[:, :20], p_values(20).p_fwe)


def test_tables_hold_their_family_wise_level():
    design = design_of(cohort((10, 12)), "group")
    contrast = make_contrast(design, "c", DECLINE)
    tables = [
        measure_family(
            noise(design, 10, seed)[:, 0],
            [],
            design,
            contrast,
            Options(n_permutations=99, random_seed=seed),
        ).table
        for seed in range(150)
    ]
    assert np.mean([(table.p_fwe <= 0.05).any() for table in tables]) < 0.09
    assert 0.035 < np.mean([table.p < 0.05 for table in tables]) < 0.065
    assert all(((table.ci_low * table.ci_high > 0) == (table.p < 0.05)).all() for table in tables)


def test_cluster_mass_and_tfce_equal_labelling_each_height():
    rng = np.random.default_rng(0)
    mask = rng.random((9, 8, 7)) < 0.9
    volume = 8 * ndimage.gaussian_filter(rng.standard_normal(mask.shape), 0.8) * mask

    def over(height, weights):
        total = np.zeros(mask.shape)
        for side in (volume, -volume):
            labels, _ = ndimage.label(side >= height)
            total += np.bincount(labels.ravel(), weights.ravel())[labels] * (labels > 0)
        return total[mask]

    geometry = Geometry.of_volume(mask, np.ones(3))
    assert_allclose(cluster_mass(volume[mask], 2, geometry), over(2, np.abs(volume) - 2))
    heights = TFCE_STEP * np.arange(1, 60)
    expected = sum(np.sqrt(over(h, np.ones(mask.shape))) * h**2 * TFCE_STEP for h in heights)
    assert_allclose(tfce(volume[mask], geometry), expected)


@pytest.mark.parametrize("freedom", [1.0, 3.3, 25.0, 900.0])
def test_normal_scores_equal_scipys(freedom):
    t = np.geomspace(1e-3, 30, 500)
    assert_allclose(
        NormalScores(1, freedom)(t**2), stats.norm.isf(stats.t.sf(t, freedom)), atol=1e-4
    )


def test_false_discovery_rates_equal_statsmodels():
    p = np.random.default_rng(0).random(500) ** 3
    assert_allclose(false_discovery_rates(p), multipletests(p, method="fdr_bh")[1])
