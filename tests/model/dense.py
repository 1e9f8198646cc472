"""The appendix's dense formulas, summed over joint states: an oracle for tiny problems."""

from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


def joint_states(q, n_states, subspace):
    states = product(range(n_states), repeat=q)
    return [z for z in states if not subspace or np.count_nonzero(z) <= 1]


def posterior(
    y, fixed, mixing, of_scan, subject_variance, visit_variance, noise, mixture, subspace
):
    """One voxel. y and fixed are (scans, q). The latent vector is (s0, each b_i, each s_ij)."""
    n_scans, q = fixed.shape
    n_subjects = of_scan.max() + 1
    eye, rows = np.eye(q), np.arange(q)
    to_scans = np.kron(np.hstack([np.ones((n_scans, 1)), np.eye(n_subjects)[of_scan]]), eye)
    n_upper = q * (1 + n_subjects)
    # From independent parts (s0, b, gamma) to the latent vector.
    build = np.block(
        [[np.eye(n_upper), np.zeros((n_upper, n_scans * q))], [to_scans, np.eye(n_scans * q)]]
    )
    observe = np.hstack([np.zeros((y.size, n_upper)), block_diag(*mixing)])
    states = joint_states(q, mixture.weights.shape[1], subspace)
    log_weights, means, covariances = [], [], []
    for z in states:
        parts = [
            mixture.variances[rows, z],
            np.tile(subject_variance, n_subjects),
            np.full(n_scans * q, visit_variance),
        ]
        prior = build @ np.diag(np.concatenate(parts)) @ build.T
        mean = build @ np.concatenate(
            [mixture.means[rows, z], np.zeros(q * n_subjects), fixed.ravel()]
        )
        marginal = observe @ prior @ observe.T + noise * np.eye(y.size)
        gain = prior @ observe.T @ np.linalg.inv(marginal)
        density = multivariate_normal(observe @ mean, marginal).logpdf(y.ravel())
        log_weights.append(np.log(mixture.weights[rows, z]).sum() + density)
        means.append(mean + gain @ (y.ravel() - observe @ mean))
        covariances.append(prior - gain @ observe @ prior)
    evidence = logsumexp(log_weights)
    weights, means = np.exp(log_weights - evidence), np.array(means)
    seconds = np.array(covariances) + means[:, :, None] * means[:, None]
    in_state = np.array(states)[:, :, None] == np.arange(mixture.weights.shape[1])
    powers = np.stack([np.ones((len(states), q)), means[:, :q], seconds[:, rows, rows]])
    mean = weights @ means
    return {
        "evidence": evidence,
        "mean": mean,
        "covariance": np.tensordot(weights, seconds, 1) - np.outer(mean, mean),
        "moments": np.einsum("z,kzl,zls->kls", weights, powers, in_state),
        "to_scans": to_scans,
    }
