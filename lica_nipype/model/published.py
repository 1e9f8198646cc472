"""The published methods from start to finish: Eq. 16, starting values, EM, and the result."""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, Stack, blocks, parallel_each
from lica_nipype.errors import InputError, warn
from lica_nipype.model.iteration import Checkpoints, Convergence, nearest_orthonormal
from lica_nipype.model.mixture import Mixture, fit_mixture, mean_limits, source_posterior
from lica_nipype.model.population import Population
from lica_nipype.model.published_em import Parameters, Problem, run_em
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.unmixing import Unmixing
from lica_nipype.model.variances import Variances, fit_variances, gls_weights, weighted_sums
from lica_nipype.model.visit_maps import VisitModel
from lica_nipype.model.whitening import Allocator, WhitenedScans
from lica_nipype.settings import Fitting

ERROR_RATE_WARNING = (
    "{method} lets covariates and visits shape the mixing matrices, as the paper does, and its "
    "p-values run too small on real data: under random group labels, exact-em gave p < 0.05 in 11% "
    "of voxels after 100 iterations and 39% after 500. Use it to replicate published work, and "
    "blind-em to test."
)
_VALUES_IN_A_BLOCK = 2**19
# A dimension that barely clears the noise would otherwise be scaled without bound.
_SMALLEST_SIGNAL_SHARE = 0.01


@dataclass(frozen=True)
class PublishedFit:
    unmixing: Unmixing
    population: Population
    visit_model: VisitModel
    convergence: Convergence


def check_design(design: FloatArray, subjects: Subjects, settings: Fitting) -> None:
    if len(design) <= design.shape[1]:
        raise InputError(
            f"{settings.method} cannot estimate variances from {len(design)} scans of "
            f"{len(subjects)} people, since the design has as many coefficients. Use blind-em."
        )


def whitening_gains(scans: WhitenedScans, q: int) -> FloatArray:
    """(scans, q) sqrt(lambda / (lambda - sigma~^2)), which turns exact whitening into Eq. 16."""
    signal_share = 1 - scans.residual_variances(q)[:, None] / scans.variances[:, :q]
    return 1 / np.sqrt(np.maximum(signal_share, _SMALLEST_SIGNAL_SHARE))


def _unmixing(mixing: FloatArray, gains: FloatArray, size: int) -> Unmixing:
    padding = ((0, 0), (0, size - mixing.shape[1]), (0, 0))
    return Unmixing(
        np.pad(mixing * gains[..., None], padding).mT, np.pad(mixing / gains[..., None], padding)
    )


def _by_blocks(
    scans: WhitenedScans, gains: FloatArray, allocate: Allocator
) -> tuple[Stack, list[slice]]:
    n_scans, q = gains.shape
    n_voxels = scans.data.shape[2]
    width = min(max(256, _VALUES_IN_A_BLOCK // (n_scans * q)), n_voxels)
    parts = blocks(n_voxels, width)
    data = allocate((len(parts), n_scans * q, width))

    def add(index: int) -> None:
        scan = np.zeros((q, len(parts) * width), np.float32)
        scan[:, :n_voxels] = gains[index, :, None] * scans.data[index][:q]
        for number in range(len(parts)):
            data[number, index * q : (index + 1) * q] = scan[
                :, number * width : (number + 1) * width
            ]

    parallel_each(add, range(n_scans))
    return data, parts


def _reordered(parameters: Parameters, order: IntArray) -> Parameters:
    return Parameters(
        parameters.mixing[..., order],
        parameters.effects[:, order],
        Variances(parameters.variances.subject[order], parameters.variances.scan[order]),
        parameters.noise_variance,
        Mixture(*(values[order] for values in vars(parameters.mixture).values())),
    )


def fit_published(
    scans: WhitenedScans,
    subjects: Subjects,
    design: FloatArray,
    loadings: FloatArray,
    settings: Fitting,
    scratch: Stack,
    allocate: Allocator,
    checkpoints: Checkpoints,
) -> PublishedFit:
    """Start from the scans' `loadings` (scans, r, q) on the group maps; overwrites `scratch`."""
    check_design(design, subjects, settings)
    warn(ERROR_RATE_WARNING.format(method=settings.method))
    _, size, q = loadings.shape
    gains = whitening_gains(scans, q)
    mixing = nearest_orthonormal(gains[..., None] * loadings[:, :q])
    start = _unmixing(mixing, gains, size)
    start.apply(scans, scratch)
    variances = fit_variances(scratch, design, subjects, pooled=True)
    fits = [gls_weights(design, subjects, variances.of(each)) for each in range(q)]
    coefficients = weighted_sums(scratch, np.array([weights for weights, _ in fits]))
    noise = np.array([covariance[0, 0] for _, covariance in fits])
    parameters = Parameters(
        mixing,
        coefficients[1:],
        variances,
        # EM could never leave tau^2 = 0, so the noise may not take all of w.
        min(start.noise_variance(scans, q), 0.9 * float(variances.scan[0])),
        fit_mixture(coefficients[0], noise, settings.n_states),
    )
    limits = mean_limits(coefficients[0].astype(float), settings.n_states)
    subspace = settings.method == "subspace-em"
    problem = Problem(
        *_by_blocks(scans, gains, allocate), design[:, 1:], subjects, limits, subspace
    )
    last, convergence = run_em(problem, parameters, settings.max_iter, checkpoints)

    shares = _unmixing(last.old.mixing, gains, size).explained_variance(scans)
    order = np.argsort(-shares, kind="stable")
    final = _reordered(last.old, order)
    posterior = source_posterior(
        final.mixture, last.estimates[order], last.estimate_variance[order], subspace
    )
    population = Population.from_posterior(posterior, final.variances, final.mixture)
    visit_model = VisitModel(
        population.maps,
        population.map_variances,
        final.variances,
        final.noise_variance,
        problem.design,
        final.effects,
    )
    return PublishedFit(_unmixing(final.mixing, gains, size), population, visit_model, convergence)
