"""Projection, templates and personal maps on arrays, against planted truth and dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lica_nipype import InputError, LongitudinalICA
from lica_nipype.arrays import standardised
from lica_nipype.model.shrinkage import Prior, estimate_prior
from lica_nipype.model.subjects import Subjects

RNG = np.random.default_rng(0)
MAPS = RNG.exponential(size=(3, 1500)) ** 2
OWN = np.repeat(MAPS * (1 + 0.3 * RNG.normal(size=(12, 3, 1500))), 2, axis=0)
SCANS = [RNG.normal(size=(40, 3)) @ own + 8 * RNG.normal(size=(40, 1500)) for own in OWN]
DESIGN = {"subjects": np.arange(12) // 2, "sessions": [1, 2] * 6}


def likeness(first, second):
    return np.vecdot(standardised(first), standardised(second))


def test_new_scans_are_projected_one_by_one():
    model = LongitudinalICA(networks=MAPS[::-1]).fit(SCANS[:12], **DESIGN)
    assert likeness(model.components_, MAPS[::-1]).min() > 0.97
    shrunk, plain = (model.project(SCANS[12:], shrunk=x) for x in (True, False))
    assert likeness(shrunk, OWN[12:, ::-1]).mean() > likeness(plain, OWN[12:, ::-1]).mean() > 0.9
    assert_array_equal(model.project(SCANS[13:14])[0], shrunk[1])


def test_a_template_needs_no_fit_and_may_have_more_maps_than_a_scan_has_dimensions():
    template = np.vstack([MAPS, np.random.default_rng(1).exponential(size=(50, 1500)) ** 2])
    found = LongitudinalICA(networks=template).project(SCANS[:2])
    assert found.shape == (2, 53, 1500)
    assert likeness(found[:, :3], OWN[:2]).min() > 0.85


@pytest.mark.parametrize("networks", [MAPS[:, :9], MAPS[[0, 0]], MAPS * np.nan])
def test_networks_that_cannot_serve_are_refused(networks):
    with pytest.raises(InputError, match="networks has"):
        LongitudinalICA(networks=networks).fit(SCANS[:12], **DESIGN)


def test_personal_maps_are_the_gaussian_posterior():
    mean, between, within, noise, gains = 0.4, 0.3, 0.1, 0.5, np.array([1.2, 2.0, 1.5])
    prior = Prior(*np.reshape([mean, 0, between, within, noise], (5, 1, 1)), np.ones(1))
    seen = np.array([1.0, -0.5, 2.0])
    truth = between + within * np.eye(3)
    weights = truth @ np.linalg.inv(truth + np.diag(noise * (gains**2 - 1)))
    means, variances = prior.posterior(seen[:, None, None], gains[:, None], np.inf)
    assert_allclose(means.ravel(), mean + weights @ (seen - mean), rtol=1e-5)
    assert_allclose(variances.ravel(), np.diag(truth - weights @ truth), rtol=1e-5)
    without_noise = prior.posterior(seen[:, None, None], gains[:, None], np.zeros((3, 1)))[0]
    assert_allclose(without_noise.ravel(), seen, atol=0.02)


def test_each_voxel_gets_its_own_variance_between_people():
    rng, subjects = np.random.default_rng(0), Subjects(np.repeat(np.arange(300), [1, 2, 3] * 100))
    mean, planted = rng.normal(size=(1, 600)), np.resize([0, 1.0], 600)
    people = rng.normal(size=(300, 1, 600)) * np.sqrt(planted)
    maps = mean + people[subjects.of_scan] + rng.normal(size=(600, 1, 600))
    found = estimate_prior(maps, subjects, np.full((600, 1), 1.5), np.inf, mean, 0 * mean).between
    assert_allclose([found[0, ::2].mean(), found[0, 1::2].mean()], [0, 1], atol=0.06)
