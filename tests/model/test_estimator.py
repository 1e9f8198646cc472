"""LongitudinalICA against planted truth."""

import warnings

import numpy as np
import pytest
from sklearn.base import clone

from benchmarks import planting
from benchmarks.studies import CHANGE, denoised, match, mean_correlation
from lica_nipype import InputError, LicaWarning, LongitudinalICA
from lica_nipype.model.voxel_scale import unit_of
from lica_nipype.simulate import simulate

METHODS = ["blind-em", "exact-em", "subspace-em", "dual-regression"]
DECLINE = (
    "[group=patient, session=3] - [group=patient, session=1] "
    "- [group=control, session=3] + [group=control, session=1]"
)


@pytest.fixture(scope="module")
def study():
    changes = {"effect": 0.7, "strength_effect": 0.5, "dropout": 0.15}
    return simulate(n_subjects=20, n_networks=4, voxel_size=9, global_signal=False, **changes)


@pytest.fixture(scope="module")
def arrays(study):
    return denoised(study, is_light=True)


@pytest.fixture(scope="module")
def model(arrays):
    return arrays.estimator("auto", formula="group")


def test_networks_and_their_number_are_recovered(study, arrays, model):
    order, signs, r = match(study.population_maps, model.components_)
    assert model.n_components_ == 4 and model.converged_
    assert r.min() > 0.93 and (signs == 1).all()
    assert mean_correlation(arrays.maps, model.visit_maps_[:, order]) > 0.8
    assert (np.diff(model.explained_variance_ratio_) <= 0).all()
    assert model.stability_.min() > 0.9
    assert model.active_probability_[order][study.nodes > 0].mean() > 0.9


def test_a_planted_change_is_found_and_the_rest_holds_its_level(study, model):
    order = match(study.population_maps, model.components_)[0]
    test = model.test(DECLINE, n_permutations=99)
    assert (test.p[order][study.changed] < 0.05).mean() > 0.5
    assert test.effect[order][study.changed].mean() < 0
    assert 0.035 < (test.p[order[1:]] < 0.05).mean() < 0.065
    assert (test.p_fwe >= test.p).all() and (test.p_fdr >= test.p).all()


def test_the_default_fit_is_blind_to_the_design_and_to_threads(arrays):
    other = arrays.estimator(4, formula="age + sex", n_jobs=2)
    assert np.array_equal(other.visit_maps_, arrays.estimator(4, formula="group").visit_maps_)


def test_signal_scale_multiplies_by_the_time_courses_deviation(arrays, model):
    signal = arrays.estimator(4, formula="group", map_scale="signal")
    deviations = model.time_courses_[3].std(axis=0, ddof=1)
    expected = model.visit_maps_[3] * deviations[:, None] * unit_of(model._group_model.fit.scale)
    np.testing.assert_allclose(signal.visit_maps_[3], expected, rtol=1e-3, atol=1e-4)
    # The simulator's baseline is 1000, so a tenth of its signal is a percentage.
    truth, order = arrays.maps[3], match(arrays.maps[3], signal.visit_maps_[3])[0]
    percent = truth * arrays.time_courses[3].std(axis=0)[:, None] / 10
    slopes = [
        np.polyfit(*pair, 1)[0] for pair in zip(percent, signal.visit_maps_[3, order], strict=True)
    ]
    assert np.mean(slopes) == pytest.approx(1, abs=0.3)
    np.testing.assert_allclose(signal.time_courses_[3].std(axis=0, ddof=1), 1, rtol=1e-4)


def test_predictions_differ_by_the_contrast(model):
    first, error = model.predict("[group=patient, session=2]")
    second, _ = model.predict("[group=control, session=2]")
    test = model.test("[group=patient, session=2] - [group=control, session=2]")
    np.testing.assert_allclose(first - second, test.effect, atol=1e-4)
    assert (error > 0).all()


def test_transform_gives_the_time_courses_of_a_scan(arrays, model):
    found = model.transform(arrays.series[:1])[0]
    assert mean_correlation(found.T, model.time_courses_[0].T) > 0.9
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_states", [2, 3])
def test_every_method_recovers_the_papers_study(method, n_states):
    study = simulate("study1", n_subjects=6, n_volumes=40)
    arrays = denoised(study)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = arrays.estimator(3, formula="group", method=method, n_states=n_states, max_iter=15)
    order, _, r = match(study.population_maps, model.components_)
    assert r.min() > 0.85
    assert mean_correlation(arrays.time_courses[0].T, model.time_courses_[0].T[order]) > 0.95
    is_published = method in ("exact-em", "subspace-em")
    assert any("p-values run too small" in str(w.message) for w in caught) == is_published
    assert len(model.log_likelihood_) == (model.n_iter_ + 1) * is_published


@pytest.mark.parametrize("q", [4, 6])
def test_strong_artefacts_do_not_displace_a_network(study, arrays, q):
    rng = np.random.default_rng(0)

    def with_spots(scan):
        spots, size = rng.laplace(size=(3, scan.shape[1])) ** 3, 2 * scan.std(axis=0).mean()
        return scan + rng.laplace(size=(len(scan), 3)) @ (spots / spots.std()) * size

    found = arrays.changed(with_spots).estimator(q, max_iter=200).components_
    assert match(study.population_maps, found)[2].min() > 0.9


def test_running_out_of_iterations_warns_with_a_number(arrays):
    with pytest.warns(LicaWarning, match=r"did not converge in 1 iterations.*changed by 0\.\d+"):
        assert not arrays.estimator(4, max_iter=1).converged_


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subjects": "ab"}, "4 scans but 2 rows of subjects"),
        ({"sessions": [1, 1, 1, 2]}, "two scans in one session"),
        ({"session_order": [1]}, "session_order lacks 2"),
        ({"X": [np.ones((30, 60))] * 4}, "Scan 0 has 0 dimensions"),
        ({"X": [np.full((30, 60), np.nan)] * 4}, "Scan 0 holds NaN"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    given = {
        "X": np.random.default_rng(0).random((4, 30, 60)),
        "subjects": "aabb",
        "sessions": [1, 2, 1, 2],
    }
    with pytest.raises(InputError, match=message):
        LongitudinalICA(2).fit(**given | change)


def test_a_noisier_visit_is_corrected_for_or_else_pointed_out():
    rng, rejected = np.random.default_rng(0), []
    for seed in range(4):
        size = {"n_subjects": 16, "n_networks": 4, "voxel_size": 12}
        study = simulate(seed=seed, effect=0, global_signal=False, **size)
        arrays = denoised(study, is_light=True).changed(
            lambda scan: scan * rng.normal(1, 0.012, scan.shape), study.table.session_id == "ses-3"
        )
        model, other = (arrays.estimator(4, method=x) for x in ("blind-em", "dual-regression"))
        signal = arrays.estimator(4, map_scale="signal")
        with pytest.warns(LicaWarning, match="stand out less from the noise on one side"):
            tests = [(other, other.test(CHANGE))]
        with pytest.warns(LicaWarning, match="Maps and regions are corrected for that"):
            tests.append((model, model.test(CHANGE)))
        with warnings.catch_warnings(action="error"):
            tests.append((model, signal.test(CHANGE)))
        for fitted, test in tests:
            order = match(study.population_maps, fitted.components_)[0]
            rejected.append((test.p[order][study.nodes > 0] < 0.05).mean())
    uncorrected, by_shape, by_signal = np.reshape(rejected, (4, 3)).mean(axis=0)
    assert uncorrected > 0.15 and 0.03 < by_shape < 0.08 and by_signal < 0.09


def test_a_change_in_one_network_is_not_taken_for_noise():
    study = simulate(n_subjects=16, n_networks=6, voxel_size=12, effect=0.7)
    model = denoised(study).estimator(6, formula="group", n_restarts=2)
    with warnings.catch_warnings(action="error"):
        assert model.test(DECLINE).p.min() < 1e-3


def test_strength_has_the_planted_size_although_the_later_runs_are_half_as_long():
    effects = []
    for seed in range(3):
        poor = {"poor_visit": 2, "poor_length": 0.5, "n_volumes": 240, "voxel_size": 10}
        study = planting.simulated(seed, strength_effect=1 - np.exp(-0.5), **poor)
        model = denoised(study).fit(8, formula="group")
        order = match(study.population_maps, model.components)[0]
        change = "[group=patient, session=2] - [group=patient, session=1]"
        effects.append(model.table("strength", change, n_permutations=0).effect.loc[order])
    planted, unchanged = np.mean(effects, axis=0)[1], np.delete(effects, 1, axis=1)
    assert planted == pytest.approx(-0.5, rel=0.2) and abs(unchanged.mean()) < 0.04
