"""The mixture of Gaussians (Eq. 3) for population maps that are observed with Gaussian noise.

State 0 is the background, state 1 is positive and state 2, where there is one, is negative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, parallel_map

_N_BINS = 256
_MAD_TO_SD = 1.4826
_TINY = 1e-12


@dataclass(frozen=True)
class Mixture:
    """The mixture's parameters, each (components, states): the paper's pi, mu and sigma^2."""

    weights: FloatArray
    means: FloatArray
    variances: FloatArray


@dataclass(frozen=True)
class SourcePosterior:
    """The posterior of s0, state by state."""

    probabilities: FloatArray
    """(components, states, voxels)."""
    means: FloatArray
    """(components, states, voxels)."""
    variances: FloatArray
    """(components, states, 1)."""
    log_evidence: FloatArray
    """(voxels,) the log density of the estimates."""

    @cached_property
    def mean(self) -> FloatArray:
        return (self.probabilities * self.means).sum(axis=1)

    @property
    def variance(self) -> FloatArray:
        spread = self.variances + (self.means - self.mean[:, None]) ** 2
        return (self.probabilities * spread).sum(axis=1)

    @property
    def active_probability(self) -> FloatArray:
        return np.minimum(self.probabilities[:, 1:].sum(axis=1), 1)

    @property
    def state(self) -> IntArray:
        return self.probabilities.argmax(axis=1)


def source_posterior(
    mixture: Mixture, estimates: FloatArray, noise: FloatArray, subspace: bool = False
) -> SourcePosterior:
    """Compute the posterior of s0 from `estimates` (q, voxels) with error variance `noise` (q,).

    Components are independent given the mixing matrices, so the sum over all m^q joint states is
    q sums over m. With `subspace`, at most one component is active in a voxel (section 2.4).
    """
    prior_mean, prior_variance = mixture.means[..., None], mixture.variances[..., None]
    marginal = prior_variance + noise[:, None, None]
    deviation = estimates[:, None] - prior_mean
    log_joint = np.log(mixture.weights[..., None] / np.sqrt(2 * np.pi * marginal))
    log_joint = log_joint - deviation**2 / (2 * marginal)
    if subspace:
        log_odds = log_joint[:, 1:] - log_joint[:, :1]
        top = np.maximum(log_odds.max(axis=(0, 1)), 0)
        odds = np.exp(log_odds - top)
        total = np.exp(-top) + odds.sum(axis=(0, 1))
        background = np.maximum(total - odds.sum(axis=1, keepdims=True), 0)
        probabilities = np.concatenate([background, odds], axis=1) / total
        log_evidence = log_joint[:, 0].sum(axis=0) + top + np.log(total)
    else:
        top = log_joint.max(axis=1, keepdims=True)
        joint = np.exp(log_joint - top)
        total = joint.sum(axis=1, keepdims=True)
        probabilities, log_evidence = joint / total, (top + np.log(total)).sum(axis=(0, 1))
    gain = prior_variance / marginal
    means, variances = prior_mean + gain * deviation, (1 - gain) * prior_variance
    return SourcePosterior(probabilities, means, variances, log_evidence)


def _centre_and_spread(estimates: FloatArray) -> tuple[FloatArray, FloatArray]:
    centre = np.median(estimates, axis=1, keepdims=True)
    spread = _MAD_TO_SD * np.median(np.abs(estimates - centre), axis=1, keepdims=True)
    return centre, np.maximum(spread, 1e-3 * estimates.std(axis=1, keepdims=True) + _TINY)


def mean_limits(estimates: FloatArray, n_states: int) -> FloatArray:
    """Return bounds (2, q, states) that keep active means two deviations from the background.

    Without them, a state with no tail to describe takes over part of the background, and that
    part is then reported as active.
    """
    return _limits(*_centre_and_spread(estimates), n_states)


def _limits(centre: FloatArray, spread: FloatArray, n_states: int) -> FloatArray:
    steps = np.array([[-1, 2, -np.inf], [1, np.inf, -2]])[:, None, :n_states]
    return centre + spread * steps


def maximise(moments: FloatArray, limits: FloatArray, noise: FloatArray | float = 0.0) -> Mixture:
    """Compute the M-step from the states' weighted sums (3, q, states) of 1, x and x^2."""
    mass = np.maximum(moments[0], _TINY)
    first, second = moments[1] / mass, moments[2] / mass
    means = np.clip(first, *limits)
    variances = np.maximum(second - 2 * means * first + means**2 - noise, _TINY)
    return Mixture(mass / mass.sum(axis=1, keepdims=True), means, variances)


def _histogram(row: FloatArray) -> tuple[FloatArray, FloatArray, IntArray, FloatArray]:
    """Sort the values of one map (1, voxels) into bins, which are narrowest around its median.

    Returns the median, a robust standard deviation, and each bin's count and mean value.
    """
    row = row.astype(float)
    centre, spread = _centre_and_spread(row)
    scaled = np.arcsinh((row - centre) / spread)[0]
    bins = ((scaled - scaled.min()) / (np.ptp(scaled) + _TINY) * (_N_BINS - 1)).astype(int)
    counts = np.bincount(bins, minlength=_N_BINS)
    return centre, spread, counts, np.bincount(bins, row[0], _N_BINS) / np.maximum(counts, 1)


def fit_mixture(estimates: FloatArray, noise: FloatArray, n_states: int) -> Mixture:
    """Fit a mixture to each row of `estimates` by EM, on a fine histogram for speed."""
    histograms = zip(*parallel_map(_histogram, estimates[:, None]), strict=True)
    centre, spread, counts, values = map(np.vstack, histograms)
    limits = _limits(centre, spread, n_states)
    mixture = Mixture(
        np.tile([0.85, 0.1, 0.05][:n_states], (len(estimates), 1)),
        centre + spread * np.array([0, 4, -4][:n_states]),
        spread**2 * np.array([0.5, 4, 4][:n_states]),
    )
    powers = counts * values ** np.arange(3)[:, None, None]
    for _ in range(300):
        probabilities = source_posterior(mixture, values, noise).probabilities
        moments = np.einsum("qsb,kqb->kqs", probabilities, powers)
        previous, mixture = mixture, maximise(moments, limits, noise[:, None])
        if np.abs(mixture.weights - previous.weights).max() < 1e-5:
            break
    return mixture
