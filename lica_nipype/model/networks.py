"""From whitened scans to networks, by any of the four methods."""

from dataclasses import dataclass, field, replace

import numpy as np

from lica_nipype.arrays import FloatArray, Stack, parallel_map, standardised
from lica_nipype.model.alignment import align, aligned_subspace
from lica_nipype.model.fit import Fit, FitDetails
from lica_nipype.model.group_ica import group_ica, group_subspace, loadings_on
from lica_nipype.model.iteration import Checkpoints, Convergence, nearest_orthonormal
from lica_nipype.model.population import estimate_population
from lica_nipype.model.published import fit_published, warn_of_collapse
from lica_nipype.model.rotation import most_skewed
from lica_nipype.model.scan_quality import agreement, noise_gains
from lica_nipype.model.shrinkage import estimate_prior
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.templates import as_targets, unmixing_towards
from lica_nipype.model.unmixing import Unmixing, dual_regression, positive_skew, predict_missing
from lica_nipype.model.visit_maps import VisitModel
from lica_nipype.model.whitening import Allocator, WhitenedScans, in_memory
from lica_nipype.progress import log
from lica_nipype.settings import Fitting


@dataclass(frozen=True)
class Workspace:
    """Where a fit keeps its large arrays and its checkpoints. By default all is in memory."""

    temporary: Allocator = in_memory
    result: Allocator = in_memory
    checkpoints: Checkpoints = field(default_factory=Checkpoints)


def estimate_networks(
    scans: WhitenedScans,
    q: int,
    subjects: Subjects,
    design: FloatArray,
    per_frame: FloatArray,
    settings: Fitting,
    workspace: Workspace,
    template: FloatArray | None = None,
) -> tuple[Fit, FitDetails]:
    """Estimate q networks, and each scan's maps of them.

    Only the published methods look at `design`. `per_frame` (scans,) is the factor that takes the
    norm of a scan's time course to its standard deviation. Given a `template` (q, voxels), network
    k is the version of its map k that the scans hold.
    """
    n_scans, _, n_voxels = scans.data.shape
    unmixed, checkpoints = workspace.result((n_scans, q, n_voxels)), workspace.checkpoints
    intercept = np.ones((n_scans, 1))
    maps = group_subspace(scans, q) if template is None else as_targets(template)
    rng, stability = np.random.default_rng(settings.random_seed), np.full(q, np.nan)
    if settings.sees_design:  # Their q dimensions a scan cannot win back a network that is missed.
        scans.complete(maps)
        maps = aligned_subspace(scans.data, subjects, nearest_orthonormal(loadings_on(scans, maps)))
    if settings.method != "blind-em":  # blind-em finds its rotation after it has aligned the scans
        maps, stability = group_ica(maps, settings.n_restarts, rng)
    scans.complete(maps)
    convergence = Convergence()
    signs: FloatArray = np.ones(q)
    if template is not None:
        unmixing = unmixing_towards(scans, maps)
    elif settings.sees_design:
        loadings = loadings_on(scans, maps)
        unmixing, population, visit_model, convergence = fit_published(
            scans, subjects, design, loadings, settings, unmixed, workspace.temporary, checkpoints
        )
    elif settings.method == "dual-regression":
        unmixing = dual_regression(scans, loadings_on(scans, maps))
    else:
        start = nearest_orthonormal(loadings_on(scans, maps))
        mixing, mean_maps, convergence = align(
            scans.data, subjects, start, settings.max_iter, checkpoints
        )
        rotation, stability = most_skewed(mean_maps, settings.n_restarts, rng)
        mixing = mixing @ rotation.T
        unmixing, signs = Unmixing(mixing.mT, mixing), positive_skew(rotation @ mean_maps)
    if convergence.changes:
        log.info(f"{settings.method} ran {len(convergence.changes)} iterations")
    shares = unmixing.explained_variance(scans)
    order = np.argsort(-shares, kind="stable") if template is None else np.arange(q)
    shares = shares[order]
    unmixing = unmixing.arranged(order, signs)
    unmixing.apply(scans, unmixed)
    shared_fits, sizes, connectivity = agreement(scans, unmixed, subjects)
    gains = None
    if settings.method == "blind-em":
        gains = noise_gains(shared_fits, sizes)
        unmixing = unmixing.scaled(gains)
        unmixing.apply(scans, unmixed)

    blind = estimate_population(unmixed, intercept, subjects, settings.n_states, pooled=True)
    ratio = blind.variances.subject / blind.variances.scan
    predict_missing(unmixed, scans.missing, subjects, ratio)
    prior, map_noise = None, unmixing.map_noise(scans)
    if settings.sees_design:
        likeness = np.abs(standardised(population.maps) @ standardised(maps).T)
        warn_of_collapse(likeness.max(axis=1), settings)
        order = likeness.argmax(axis=1)
    elif settings.method == "dual-regression":
        population = replace(blind, maps=maps[order])
        visit_model = VisitModel(blind.maps, blind.map_variances, blind.variances, 0.0)
    else:
        population = blind
        noise = min(unmixing.noise_variance(scans, scans.data.shape[1]), blind.variances.scan[0])
        visit_model = VisitModel(blind.maps, blind.map_variances, blind.variances, float(noise))
        assert gains is not None
        prior = estimate_prior(unmixed, subjects, gains, map_noise, blind.maps, blind.map_variances)
    loadings = unmixing.loadings(scans)
    fit = Fit(
        unmixed=unmixed,
        noise_gains=gains,
        signal_scales=np.linalg.norm(loadings, axis=1) * per_frame[:, None],
        amplitudes=sizes * per_frame[:, None],
        connectivity=connectivity,
        scan_fits=_correlations_with(population.maps, unmixed),
        active=blind.active_probability > 0.5,
        testable=np.ones(n_voxels, bool),
        missing=scans.missing_pairs(),
        population=population,
        design=design if settings.sees_design else None,
        fixed_parts=["maps"] * (settings.method == "dual-regression"),
        explained_variance=shares,
        stability=stability[order],
        map_noise=map_noise,
    )
    return fit, FitDetails(loadings, shared_fits, subjects, visit_model, convergence, prior)


def _correlations_with(maps: FloatArray, unmixed: Stack) -> FloatArray:
    """Return the correlation (scans, q) of each scan's maps with `maps`."""
    maps = standardised(maps)

    def correlate(index: int) -> FloatArray:
        own = unmixed[index]
        return np.vecdot(own, maps) / np.sqrt(np.vecdot(own, own))

    return np.array(list(parallel_map(correlate, range(unmixed.shape[0]))), float)
