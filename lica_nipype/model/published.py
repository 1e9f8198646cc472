"""Fit the published methods: whiten by Eq. 16, find starting values and run EM."""

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, Stack, blocks, parallel_each
from lica_nipype.errors import InputError, warn
from lica_nipype.labels import component_names
from lica_nipype.model.iteration import Checkpoints, Convergence, nearest_orthonormal
from lica_nipype.model.mixture import Mixture, fit_mixture, mean_limits
from lica_nipype.model.population import Population
from lica_nipype.model.published_em import Parameters, Problem, run_em
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.unmixing import Unmixing
from lica_nipype.model.variances import Variances, fit_variances, gls_weights, weighted_sums
from lica_nipype.model.visit_maps import VisitModel
from lica_nipype.model.whitening import Allocator, WhitenedScans
from lica_nipype.phrases import some
from lica_nipype.settings import Fitting

ERROR_RATE_WARNING = (
    "{method} lets covariates and visits shape the mixing matrices, as the paper does, and its "
    "p-values run too small on real data: under random group labels, exact-em gave p < 0.05 in 7% "
    "of voxels after 100 iterations and 9% after 500. Use it to replicate published work, and "
    "blind-em to test."
)
_LEAST_LIKENESS = 0.6
_VALUES_IN_A_BLOCK = 2**19
# A dimension that barely clears the noise would otherwise be scaled without bound.
_SMALLEST_SIGNAL_SHARE = 0.01


def check_design(design: FloatArray, subjects: Subjects, settings: Fitting) -> None:
    """Refuse a design that leaves no degrees of freedom for the variances."""
    if len(design) <= design.shape[1]:
        raise InputError(
            f"{settings.method} cannot estimate variances from {len(design)} scans of "
            f"{len(subjects)} people, since the design has as many coefficients. Use blind-em."
        )


def warn_of_collapse(likeness: FloatArray, settings: Fitting) -> None:
    """Warn of population maps that EM has taken far from every map at which it started.

    `likeness` (q,) is each map's best correlation with those.
    """
    if lost := np.array(component_names(len(likeness)))[likeness < _LEAST_LIKENESS].tolist():
        warn(
            f"The fit by {settings.method} has collapsed for {some(lost, 20)}: the population map "
            f"correlates under {_LEAST_LIKENESS} with every map of group ICA, where the fit began. "
            "Do not interpret it. Use --method blind-em, a simpler design or a lower --max-iter."
        )


def whitening_gains(scans: WhitenedScans, q: int) -> FloatArray:
    """Return the factors (scans, q) that turn exact whitening into that of Eq. 16.

    They are sqrt(lambda / (lambda - sigma~^2)).
    """
    signal_share = 1 - scans.residual_variances(q)[:, None] / scans.variances[:, :q]
    return 1 / np.sqrt(np.maximum(signal_share, _SMALLEST_SIGNAL_SHARE))


def _unmixing(mixing: FloatArray, gains: FloatArray, size: int) -> Unmixing:
    padding = ((0, 0), (0, size - mixing.shape[1]), (0, 0))
    to_maps, from_maps = mixing * gains[..., None], mixing / gains[..., None]
    return Unmixing(np.pad(to_maps, padding).mT, np.pad(from_maps, padding))


def _by_blocks(
    scans: WhitenedScans, gains: FloatArray, allocate: Allocator
) -> tuple[Stack, list[slice]]:
    """Copy the whitened scans into blocks of voxels, as `Problem` holds them."""
    n_scans, q = gains.shape
    n_voxels = scans.data.shape[2]
    width = min(max(256, _VALUES_IN_A_BLOCK // (n_scans * q)), n_voxels)
    parts = blocks(n_voxels, width)
    data = allocate((len(parts), n_scans * q, width))

    def add(index: int) -> None:
        scan = np.zeros((q, len(parts) * width), np.float32)
        scan[:, :n_voxels] = gains[index, :, None] * scans.data[index][:q]
        for number, block in enumerate(np.hsplit(scan, len(parts))):
            data[number, index * q : (index + 1) * q] = block

    parallel_each(add, range(n_scans))
    return data, parts


def _reordered(parameters: Parameters, order: IntArray) -> Parameters:
    """Return the parameters with their components in `order`."""
    mixing, effects = parameters.mixing[..., order], parameters.effects[:, order]
    variances = Variances(parameters.variances.subject[order], parameters.variances.scan[order])
    mixture = Mixture(*(values[order] for values in vars(parameters.mixture).values()))
    return Parameters(mixing, effects, variances, parameters.noise_variance, mixture)


def fit_published(
    scans: WhitenedScans,
    subjects: Subjects,
    design: FloatArray,
    loadings: FloatArray,
    settings: Fitting,
    scratch: Stack,
    allocate: Allocator,
    checkpoints: Checkpoints,
) -> tuple[Unmixing, Population, VisitModel, Convergence]:
    """Fit by EM from the `loadings` (scans, r, q) on the group maps. `scratch` is overwritten."""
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
    # EM could never leave tau^2 = 0, so the noise may not take all of w.
    noise_variance = min(start.noise_variance(scans, q), 0.9 * float(variances.scan[0]))
    mixture = fit_mixture(coefficients[0], noise, settings.n_states)
    parameters = Parameters(mixing, coefficients[1:], variances, noise_variance, mixture)
    limits = mean_limits(coefficients[0].astype(float), settings.n_states)
    subspace = settings.method == "subspace-em"
    data, parts = _by_blocks(scans, gains, allocate)
    problem = Problem(data, parts, design[:, 1:], subjects, limits, subspace)
    last, convergence = run_em(problem, parameters, settings.max_iter, checkpoints)

    shares = _unmixing(last.old.mixing, gains, size).explained_variance(scans)
    order = np.argsort(-shares, kind="stable")
    final = _reordered(last.old, order)
    estimates, noise = last.estimates[order], last.estimate_variance[order]
    population = Population.from_estimates(
        estimates, noise, final.variances, final.mixture, subspace
    )
    s0 = population.maps, population.map_variances
    visit_model = VisitModel(
        *s0, final.variances, final.noise_variance, problem.design, final.effects
    )
    return _unmixing(final.mixing, gains, size), population, visit_model, convergence
