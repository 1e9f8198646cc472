"""The linear-time posterior and EM against the appendix's dense sums, missed visits included."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import polar

from lica_nipype.arrays import blocks
from lica_nipype.model.iteration import Checkpoints, nearest_orthonormal
from lica_nipype.model.mixture import Mixture, source_posterior
from lica_nipype.model.population import estimate_population
from lica_nipype.model.published_em import Iteration, Parameters, Problem, run_em
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import Variances
from lica_nipype.model.visit_maps import VisitModel
from tests.model import dense

SUBJECTS = Subjects("aaabbcdd")
N, Q, VOXELS, NOISE, VISIT = 8, 3, 6, 0.2, 0.3


def tiny(n_states, subspace, n_columns=2, n_voxels=VOXELS, seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(n_states, 4.0), Q)
    means = np.array([0, 2, -2][:n_states]) + 0.2 * rng.standard_normal((Q, n_states))
    parameters = Parameters(
        nearest_orthonormal(rng.standard_normal((N, Q, Q))),
        0.5 * rng.standard_normal((n_columns, Q, n_voxels)),
        Variances(rng.uniform(0.1, 0.6, Q), np.full(Q, NOISE + VISIT)),
        NOISE,
        Mixture(weights, means, rng.uniform(0.2, 0.8, (Q, n_states))),
    )
    sources = 2 * (rng.random((Q, n_voxels)) < 0.3) + rng.standard_normal((N, Q, n_voxels))
    data = parameters.mixing @ sources
    parts = blocks(n_voxels, n_voxels // 2)
    stack = np.array([data[:, :, part].reshape(N * Q, -1) for part in parts])
    limits = np.array([-np.inf, np.inf])[:, None, None]
    design = rng.standard_normal((N, n_columns))
    return data, Problem(stack, parts, design, SUBJECTS, limits, subspace), parameters


def dense_voxels(data, problem, old):
    fixed = np.tensordot(problem.design, old.effects, 1)
    rest = old.mixing, SUBJECTS.of_scan, old.variances.subject, VISIT, NOISE, old.mixture
    return [
        dense.posterior(data[..., v], fixed[..., v], *rest, problem.subspace) for v in range(VOXELS)
    ]


CASES = pytest.mark.parametrize(
    ("n_states", "subspace", "n_columns"),
    [(2, False, 2), (3, False, 2), (2, True, 2), (3, True, 2), (3, False, 0)],
)


@CASES
def test_posterior_and_likelihood(n_states, subspace, n_columns):
    data, problem, old = tiny(n_states, subspace, n_columns)
    truth = dense_voxels(data, problem, old)
    step = Iteration(problem, old)
    means = np.array([voxel["mean"] for voxel in truth]).T
    variances = np.array([np.diag(voxel["covariance"]) for voxel in truth]).T
    source = source_posterior(old.mixture, step.estimates, step.estimate_variance, subspace)
    assert step.log_likelihood == pytest.approx(sum(voxel["evidence"] for voxel in truth), rel=1e-9)
    assert_allclose(source.mean, means[:Q], atol=1e-9)
    assert_allclose(source.variance, variances[:Q], atol=1e-9)
    assert_allclose(source.probabilities, np.stack([v["moments"][0] for v in truth], -1), atol=1e-9)
    model = VisitModel(
        source.mean, source.variance, old.variances, NOISE, problem.design, old.effects
    )
    for own in SUBJECTS.scans:
        mean, variance = model.posterior(own, old.mixing[own].mT @ data[own])
        assert_allclose(mean, means[-N * Q :].reshape(N, Q, -1)[own], atol=1e-9)
        assert_allclose(variance, variances[-N * Q :].reshape(N, Q, -1)[own[0]], atol=1e-9)


@CASES
def test_m_step(n_states, subspace, n_columns):
    data, problem, old = tiny(n_states, subspace, n_columns)
    truth = dense_voxels(data, problem, old)
    new = Iteration(problem, old).maximise()
    means = np.array([voxel["mean"] for voxel in truth]).T
    covariance = np.mean([voxel["covariance"] for voxel in truth], axis=0)
    visits = means[-N * Q :].reshape(N, Q, VOXELS)
    assert_allclose(
        new.mixing, [polar(y @ s.T)[0] for y, s in zip(data, visits, strict=True)], atol=1e-8
    )
    own = np.hstack([-truth[0]["to_scans"], np.eye(N * Q)])  # s_ij - s0 - b_i
    left = (own @ means).reshape(N, -1)
    effects = np.linalg.lstsq(problem.design, left)[0]
    assert_allclose(new.effects, effects.reshape(n_columns, Q, VOXELS), atol=1e-8)
    visit_variance = np.square(left - problem.design @ effects).mean()
    visit_variance += np.trace(own @ covariance @ own.T) / (N * Q)
    assert_allclose(new.variances.scan, visit_variance + NOISE, atol=1e-9)
    squares = np.square(means).mean(axis=1) + np.diag(covariance)
    assert_allclose(
        new.variances.subject, squares[Q : -N * Q].reshape(-1, Q).mean(axis=0), atol=1e-9
    )
    mass, first, second = np.sum([voxel["moments"] for voxel in truth], axis=0)
    assert_allclose(new.mixture.weights, mass / VOXELS, atol=1e-9)
    assert_allclose(new.mixture.means, first / mass, atol=1e-7)
    assert_allclose(new.mixture.variances, second / mass - (first / mass) ** 2, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_exact_likelihood_never_falls(seed):
    _, problem, start = tiny(2 + seed % 2, False, n_voxels=200, seed=seed)
    with pytest.warns(UserWarning, match="did not converge in 40 iterations"):
        _, record = run_em(problem, start, 40, Checkpoints())
    assert np.diff(record.log_likelihood).min() > 0


def test_default_methods_posterior_equals_the_dense_one():
    """Blind to the design, with a rectangular mixing matrix as blind-em has."""
    rng = np.random.default_rng(1)
    unmixed = 3 * (rng.random((Q, 400)) < 0.2) + rng.standard_normal((N, Q, 400))
    unmixed += 0.7 * rng.standard_normal((len(SUBJECTS), Q, 400))[SUBJECTS.of_scan]
    mixing = nearest_orthonormal(rng.standard_normal((N, 2 * Q, Q)))
    unused = rng.standard_normal((N, 2 * Q, 400))
    data = mixing @ unmixed + unused - mixing @ (mixing.mT @ unused)
    found = estimate_population(unmixed, np.ones((N, 1)), SUBJECTS, 3, pooled=True)
    model = VisitModel(found.maps, found.map_variances, found.variances, NOISE)
    visits = np.concatenate([model.posterior(own, unmixed[own])[0] for own in SUBJECTS.scans])
    rest = mixing, SUBJECTS.of_scan, found.variances.subject, found.variances.scan[0] - NOISE, NOISE
    for voxel in range(5):
        truth = dense.posterior(data[..., voxel], np.zeros((N, Q)), *rest, found.mixture, False)
        assert_allclose(found.maps[:, voxel], truth["mean"][:Q], atol=1e-5)
        assert_allclose(found.map_variances[:, voxel], np.diag(truth["covariance"])[:Q], atol=1e-5)
        assert_allclose(
            found.active_probability[:, voxel], 1 - truth["moments"][0, :, 0], atol=1e-5
        )
        assert_allclose(visits[..., voxel].ravel(), truth["mean"][-N * Q :], atol=1e-5)
