"""The last rotation, against planted sources."""

import numpy as np
import pytest

from benchmarks.studies import denoised, match
from lica_nipype.model.iteration import must_settle, nearest_orthonormal
from lica_nipype.model.rotation import most_skewed
from lica_nipype.simulate import simulate


@pytest.mark.parametrize("n_two_sided", [0, 1, 3])
def test_sources_are_found_whether_they_have_one_side_or_two(n_two_sided):
    rng = np.random.default_rng(0)
    sources = (rng.random((6, 20_000)) < 0.06) * 4.0
    sources[:n_two_sided] *= rng.choice([-1, 1], (n_two_sided, 20_000))
    sources += rng.normal(0, 0.5, sources.shape)
    sources = (sources - sources.mean(axis=1, keepdims=True)) / sources.std(axis=1, keepdims=True)
    mixed = nearest_orthonormal(rng.normal(size=(6, 6))) @ sources
    rotation, _ = most_skewed(mixed, 2, rng)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(6), atol=1e-6)
    assert match(sources, rotation @ mixed)[2].min() > 0.99


def test_maps_of_plain_noise_do_not_depend_on_the_seed():
    rng = np.random.default_rng(0)
    maps = np.vstack([(rng.random(2000) < 0.06) * 4.0, rng.normal(size=(4, 2000))])
    maps = np.sqrt(2000) * nearest_orthonormal(maps - maps.mean(axis=1, keepdims=True))
    first, other = (most_skewed(maps, 4, np.random.default_rng(x))[0] @ maps for x in (1, 2))
    assert match(first, other)[2].min() > 0.999


def test_another_seed_gives_the_same_networks_in_the_same_order_and_signs():
    arrays = denoised(simulate(n_subjects=8, n_visits=2, voxel_size=12))
    first, *others = (arrays.fit(10, random_seed=seed).components for seed in range(3))
    for other in others:
        assert np.diag(np.corrcoef(first, other), 10).min() > 0.999


def test_among_many_components_the_true_networks_do_not_depend_on_the_seed_or_wait_for_noise():
    study = simulate(n_subjects=8, n_visits=2, voxel_size=12)
    arrays = denoised(study)
    first, other = (arrays.fit(40, random_seed=seed, n_restarts=2) for seed in range(2))
    order, _, likeness = match(study.population_maps, first.components)
    assert likeness.min() > 0.8 and first.details.convergence.converged
    assert match(first.components[order], other.components)[2].min() > 0.999


def test_only_among_many_components_are_those_that_are_hardly_shared_passed_over():
    shares = np.r_[0.9, 0.5, 0.31, np.linspace(0.29, 0.1, 30)]
    assert must_settle(shares[:20]).all() and must_settle(shares).nonzero()[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("n_two_sided", [0, 3])
def test_weak_sources_among_many_are_found_and_called_stable(n_two_sided):
    rng, shape = np.random.default_rng(0), (24, 12_000)
    sources = (rng.random(shape) < 0.04) * 3.0 + rng.normal(0, 0.5, shape)
    sources[:n_two_sided] *= rng.choice([-1, 1], (n_two_sided, shape[1]))
    sources = (sources - sources.mean(axis=1, keepdims=True)) / sources.std(axis=1, keepdims=True)
    shares = np.linspace(0.2 if n_two_sided else 0.1, 0.9, 24)[:, None]
    mixed = nearest_orthonormal(rng.normal(size=(24, 24))) @ (np.sqrt(shares) * sources)
    rotation, stability = most_skewed(mixed, 2, rng)
    assert match(sources, rotation @ mixed)[2].min() > 0.95
    assert np.sort(stability)[n_two_sided] > 0.97
