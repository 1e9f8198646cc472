"""Voxels on one scale, against planted gains and noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import planting
from benchmarks.planting import CHANGE
from benchmarks.studies import denoised
from lica_nipype.model.voxel_scale import VoxelScale, relative_noise

SIZE = {"n_subjects": 12, "n_networks": 4, "voxel_size": 12}


def test_noise_is_measured_beneath_strong_signals():
    rng = np.random.default_rng(0)
    noise = rng.lognormal(0, 0.5, 3000)
    data = rng.normal(size=(150, 5)) @ rng.laplace(0, 3, (5, 3000))
    found = relative_noise((data + noise * rng.normal(size=data.shape)).astype(np.float32))
    errors = np.log(found * np.median(noise) / noise)
    assert abs(errors.mean()) < 0.03 and errors.std() < 0.1


def test_the_study_has_the_geometric_mean_of_the_scans_that_hold_a_voxel():
    first = VoxelScale(np.array([1, 2.0]), np.array([1, 1.0]))
    second = VoxelScale(np.array([4, np.nan]), np.array([9, 4.0]))
    study = VoxelScale.of_study([first, second])
    assert_allclose([study.mean, study.noise], [[2, 2], [3, 2]], rtol=1e-6)
    assert_allclose(study.divisor(second), [6, 2], rtol=1e-6)


def test_another_coil_changes_no_test_unless_voxels_keep_their_units():
    plain, changed = (
        denoised(planting.simulated(0, **SIZE, **coil), is_light=True)
        for coil in ({}, {"coil_visit": 2, "coil_change": 0.25})
    )
    before, after = (x.fit(4).table("regions", CHANGE, n_permutations=0) for x in (plain, changed))
    assert_allclose(after.effect, before.effect, atol=0.02)
    before, after = (x.fit(4, voxel_scale="none").rejections(CHANGE) for x in (plain, changed))
    assert after["voxels"] > 2 * before["voxels"]


def test_more_noise_in_part_of_the_brain_is_no_change_of_map():
    rng, rates = np.random.default_rng(0), []
    for seed in range(3):
        arrays = denoised(planting.simulated(seed, **SIZE), is_light=True)
        in_front = np.argwhere(arrays.mask)[:, 1] > arrays.mask.shape[1] / 2
        arrays = arrays.changed(
            lambda x, where=in_front: x * (1 + rng.normal(0, 0.01, x.shape) * where),
            planting.sides(arrays.table)[0],
        )
        rates.append(arrays.fit(4).rejections(CHANGE)["voxels"])
    assert np.mean(rates) < 0.08


@pytest.mark.parametrize("has_mean", [True, False])
def test_the_estimator_gives_the_commands_maps(has_mean):
    arrays = denoised(planting.simulated(0, **SIZE), is_light=True)
    arrays = arrays if has_mean else arrays.changed(lambda x: x - x.mean(axis=0))
    analysis = arrays.fit(4)
    assert np.isnan(analysis.fit.scale.mean).all() != has_mean
    assert_allclose(arrays.estimator(4).components_, analysis.components, atol=0.02)
