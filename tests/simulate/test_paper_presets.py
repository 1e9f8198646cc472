import numpy as np
import pytest

from lica_nipype.simulate import simulate


@pytest.mark.parametrize(
    ("preset", "options", "shape", "n_scans", "n_networks"),
    [
        ("study1", {"n_subjects": 60}, (53, 63, 3), 180, 3),
        ("study2", {}, (20, 20, 1), 80, 2),
        ("study3", {"n_networks": 10}, (53, 63, 3), 30, 10),
    ],
)
def test_sizes_are_the_papers(preset, options, shape, n_scans, n_networks):
    study = simulate(preset, **options)
    assert (study.mask.shape, len(study)) == (shape, n_scans)
    assert study.scan(0).time_courses.shape == (200, n_networks)
    assert (study.nodes > 0).mean(axis=1) == pytest.approx(0.1, abs=0.001)


@pytest.mark.parametrize("tau2", [0.5, 4])
def test_a_patients_maps_follow_equation_2(tau2):
    study = simulate("study1", tau2=tau2, n_volumes=20)
    scans = [study.scan(index) for index in (-3, -2, -1)]
    means = study.population_maps + np.multiply.outer([0, 2, 3], study.nodes) + study.beta_maps
    random_part = np.array([scan.maps for scan in scans]) - means
    for network, subject_sd in enumerate([1.0, 1.1, 1.2]):
        expected = subject_sd**2 + tau2 * np.eye(3)
        covariance = random_part[:, network] @ random_part[:, network].T / study.mask.sum()
        np.testing.assert_allclose(covariance, expected, rtol=0.15)
    noise = scans[0].bold - scans[0].time_courses @ scans[0].maps
    assert noise.std() == pytest.approx(1, abs=0.01)


def test_study2_can_confine_its_effect_to_part_of_a_network():
    study = simulate("study2", beta=1.25, effect_share=0.25)
    assert study.changed.sum(axis=1).tolist() == [10, 10]
    assert study.nodes[study.changed].all()
    np.testing.assert_array_equal(study.beta_maps, np.multiply.outer([0, 1.25], study.changed))
    assert not simulate("study2", beta=0).changed.any()
