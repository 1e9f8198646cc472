"""The population level of the model, estimated from unmixed maps."""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, Stack
from lica_nipype.model.mixture import Mixture, SourcePosterior, fit_mixture, source_posterior
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import Variances, fit_variances, gls_weights, weighted_sums


@dataclass(frozen=True)
class Population:
    """s0 as (q, voxels) maps, with the variances and the mixture behind them."""

    maps: FloatArray
    map_variances: FloatArray
    active_probability: FloatArray
    states: IntArray
    variances: Variances
    mixture: Mixture

    @classmethod
    def from_posterior(
        cls, posterior: SourcePosterior, variances: Variances, mixture: Mixture
    ) -> "Population":
        mean, variance, active = (
            values.astype(np.float32)
            for values in (posterior.mean, posterior.variance, posterior.active_probability)
        )
        return cls(mean, variance, active, posterior.state.astype(np.int8), variances, mixture)


def population_from_estimates(
    estimates: FloatArray, noise: FloatArray, variances: Variances, n_states: int
) -> Population:
    """Fit the mixture to estimates of s0 whose errors have variance `noise`, and shrink them."""
    mixture = fit_mixture(estimates, noise, n_states)
    return Population.from_posterior(
        source_posterior(mixture, estimates, noise), variances, mixture
    )


def estimate_population(
    maps: Stack, design: FloatArray, subjects: Subjects, n_states: int, pooled: bool
) -> Population:
    """D, w, the mixture and s0, with the coefficients C integrated out.

    The first column of `design` is the intercept, and the others are zero for the average
    participant at baseline.
    """
    variances = fit_variances(maps, design, subjects, pooled)
    fits = [gls_weights(design, subjects, variances.of(each)) for each in range(maps.shape[1])]
    estimates = weighted_sums(maps, np.array([weights[:1] for weights, _ in fits]))[0]
    noise = np.array([covariance[0, 0] for _, covariance in fits])
    return population_from_estimates(estimates, noise, variances, n_states)
