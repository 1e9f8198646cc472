"""PPCA, whitening, REML, the mixture and the alignment, each against an independent answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import polar
from scipy.optimize import minimize
from sklearn.decomposition import PCA, fastica

from lica_nipype.model.alignment import Aligner
from lica_nipype.model.group_ica import concatenated_pca, fast_ica
from lica_nipype.model.iteration import nearest_orthonormal
from lica_nipype.model.mixture import fit_mixture
from lica_nipype.model.order import shared_directions
from lica_nipype.model.ppca import minka_order, principal_components
from lica_nipype.model.published import whitening_gains
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.unmixing import dual_regression, predict_missing
from lica_nipype.model.variances import fit_variances
from lica_nipype.model.whitening import MaskedScan, WhitenedScans, in_memory

SUBJECTS = Subjects("aaabbcdddeefggg")


def whitened(n_scans=15, size=6, n_voxels=500):
    rng = np.random.default_rng(0)
    maps = rng.laplace(size=(3, n_voxels))
    data = [
        rng.standard_normal((12, 3)) @ maps + rng.standard_normal((12, n_voxels))
        for _ in range(n_scans)
    ]
    reduced = [principal_components(scan.astype(np.float32), size) for scan in data]
    loaded = [MaskedScan(each.components, each.eigenvalues) for each in reduced]
    return (
        maps,
        reduced,
        WhitenedScans(loaded.__getitem__, (n_scans, size, n_voxels), in_memory),
    )


@pytest.mark.parametrize("rank", [2, 7])
def test_spectrum_and_minkas_order_equal_scikit_learns(rank):
    rng = np.random.default_rng(rank)
    data = rng.standard_normal((20, rank)) @ rng.standard_normal((rank, 400)) + rng.standard_normal(
        (20, 400)
    )
    found = principal_components(data, 5)
    assert_allclose(found.eigenvalues, PCA().fit(data.T).explained_variance_ * 399 / 400)
    assert minka_order(found.eigenvalues, 400) == PCA("mle").fit(data.T).n_components_ == rank


def test_whitening_is_exact_and_its_gains_give_equation_16():
    _, reduced, scans = whitened()
    assert_allclose(scans.data[0] @ scans.data[0].T / 500, np.eye(6), atol=1e-4)
    values, centred = (
        reduced[0].eigenvalues,
        reduced[0].components - reduced[0].components.mean(axis=1)[:, None],
    )
    published = centred[:3] / np.sqrt(values[:3] - values[3:].mean())[:, None]
    assert_allclose(whitening_gains(scans, 3)[0, :, None] * scans.data[0][:3], published, atol=1e-3)


def test_streamed_group_pca_equals_a_dense_svd():
    _, _, scans = whitened()
    weights = np.sqrt(scans.variances)
    values, maps = concatenated_pca(scans.data, weights, 3, np.random.default_rng(0))
    _, singular, right = np.linalg.svd((weights[..., None] * scans.data).reshape(-1, 500), False)
    assert_allclose(values, singular[:3] ** 2 / 500, rtol=1e-4)
    assert_allclose(np.abs(np.vecdot(maps, right[:3])) / np.sqrt(500), 1, atol=1e-4)


def test_dual_regression_equals_two_regressions():
    maps, reduced, scans = whitened()
    maps = np.linalg.qr((maps - maps.mean(axis=1)[:, None]).T)[0].T * np.sqrt(500)
    unmixing = dual_regression(scans, scans.data @ maps.T / 500)
    data = reduced[4].components - reduced[4].components.mean(axis=1)[:, None]
    expected = np.linalg.lstsq(np.linalg.lstsq(maps.T, data.T)[0].T, data)[0]
    assert_allclose(
        unmixing.to_maps[4] @ scans.data[4], expected / expected.std(axis=1)[:, None], atol=1e-3
    )


def test_a_sweep_turns_each_scan_towards_what_the_others_predict():
    _, _, scans = whitened()
    start = nearest_orthonormal(np.random.default_rng(1).standard_normal((15, 6, 3)))
    aligner = Aligner(scans.data, SUBJECTS, start)
    for _ in range(200):
        aligner.sweep()
    subject, scan = aligner.variances()
    same = SUBJECTS.of_scan[:, None] == SUBJECTS.of_scan
    precision = np.linalg.inv(1e6 + subject * same + scan * np.eye(15))
    unmixed = aligner.mixing.mT @ scans.data
    for index in (0, 4, 5):
        predicted = (
            unmixed[index] - np.tensordot(precision[index], unmixed, 1) / precision[index, index]
        )
        assert_allclose(aligner.mixing[index], polar(scans.data[index] @ predicted.T)[0], atol=2e-3)


def test_reml_maximises_the_dense_restricted_likelihood():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(15), rng.standard_normal(15), SUBJECTS.of_scan % 2])
    values = 0.8 * rng.standard_normal((7, 300))[SUBJECTS.of_scan] + 0.5 * rng.standard_normal(
        (15, 300)
    )
    values += design @ rng.standard_normal((3, 300))
    free = np.linalg.svd(design)[0][:, 3:]
    same = SUBJECTS.of_scan[:, None] == SUBJECTS.of_scan

    def deviance(logs):
        covariance = free.T @ (np.exp(logs[0]) * same + np.exp(logs[1]) * np.eye(15)) @ free
        return (
            np.linalg.slogdet(covariance)[1]
            + np.vdot(free.T @ values, np.linalg.solve(covariance, free.T @ values)) / 300
        )

    found = fit_variances(values[:, None], design, SUBJECTS, pooled=False).of(0)
    assert_allclose(found, np.exp(minimize(deviance, [0, 0], tol=1e-10).x), rtol=1e-4)
    assert_allclose(found, [0.64, 0.25], rtol=0.15)


def test_nobody_with_two_visits_means_no_subject_variance():
    values = np.random.default_rng(0).standard_normal((9, 1, 4000))
    found = fit_variances(values, np.ones((9, 1)), Subjects(range(9)), pooled=True)
    assert found.of(0) == (0, pytest.approx(values.var(axis=0, ddof=1).mean()))


def test_the_mixture_recovers_planted_states_under_noise():
    rng = np.random.default_rng(0)
    states = rng.choice(3, 60_000, p=[0.85, 0.1, 0.05])
    values = rng.normal(
        np.array([0, 4, -3])[states], np.sqrt(np.array([0.2, 1, 0.5])[states] + 0.1)
    )
    found = fit_mixture(values[None], np.array([0.1]), 3)
    assert_allclose(found.weights[0], [0.85, 0.1, 0.05], atol=0.005)
    assert_allclose(found.means[0], [0, 4, -3], atol=0.05)
    assert_allclose(found.variances[0], [0.2, 1, 0.5], rtol=0.1)


def test_a_missing_voxel_takes_what_the_other_scans_predict():
    maps = np.array([9.0, 4, 1, 1], np.float32)[:, None, None] * np.ones((1, 1, 3), np.float32)
    predict_missing(maps, {0: np.array([1])}, Subjects("aabc"), np.array([1.0]))
    assert maps[0, 0].tolist() == [9, 2 + (4 - 2) / 2, 9]


def test_order_is_the_steepest_drop_or_else_all_that_stand_out():
    assert shared_directions(np.array([0.9, 0.7, 0.5, 0.12, 0.1, 0.09])) == 3
    assert shared_directions(np.linspace(0.9, 0.31, 40)) == 30
    assert shared_directions(0.8 * 0.96 ** np.arange(41), is_scaled=False) == 13


def test_fast_ica_equals_scikit_learns():
    rng = np.random.default_rng(0)
    white = np.linalg.qr(rng.laplace(size=(3000, 4)) @ rng.standard_normal((4, 4)))[0].T * np.sqrt(
        3000
    )
    start = rng.standard_normal((4, 4))
    expected = fastica(white.T, whiten=False, w_init=start, tol=1e-8)[1]
    assert_allclose(np.abs(fast_ica(white, start) @ expected.T), np.eye(4), atol=2e-3)
