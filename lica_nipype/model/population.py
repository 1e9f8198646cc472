"""The population level of the model, estimated from unmixed maps."""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import VALUES_IN_CACHE, FloatArray, IntArray, Stack, blocks, parallel_each
from lica_nipype.model.mixture import Mixture, fit_mixture, source_posterior
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import Variances, fit_variances, gls_weights, weighted_sums


@dataclass(frozen=True)
class Population:
    """The population maps s0 (q, voxels), with the variances and mixture that they rest on."""

    maps: FloatArray
    map_variances: FloatArray
    active_probability: FloatArray
    states: IntArray
    variances: Variances
    mixture: Mixture

    @classmethod
    def from_estimates(
        cls,
        estimates: FloatArray,
        noise: FloatArray,
        variances: Variances,
        mixture: Mixture,
        subspace: bool = False,
    ) -> "Population":
        """Summarise the posterior that `source_posterior` gives for these arguments."""
        moments = np.empty((3, *estimates.shape), np.float32)
        states = np.empty(estimates.shape, np.int8)

        def summarise(voxels: slice) -> None:
            posterior = source_posterior(mixture, estimates[:, voxels], noise, subspace)
            moments[..., voxels] = posterior.mean, posterior.variance, posterior.active_probability
            states[:, voxels] = posterior.state

        parallel_each(summarise, blocks(estimates.shape[1], VALUES_IN_CACHE // len(estimates)))
        return cls(moments[0], moments[1], moments[2], states, variances, mixture)


def estimate_population(
    maps: Stack, design: FloatArray, subjects: Subjects, n_states: int, pooled: bool
) -> Population:
    """Estimate D, w, the mixture and s0, with the coefficients C integrated out.

    The first column of `design` is the intercept, and the others are zero for the average
    participant at baseline.
    """
    variances = fit_variances(maps, design, subjects, pooled)
    fits = [gls_weights(design, subjects, variances.of(each)) for each in range(maps.shape[1])]
    estimates = weighted_sums(maps, np.array([weights[:1] for weights, _ in fits]))[0]
    noise = np.array([covariance[0, 0] for _, covariance in fits])
    mixture = fit_mixture(estimates, noise, n_states)
    return Population.from_estimates(estimates, noise, variances, mixture)
