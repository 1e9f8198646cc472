"""Tests and predictions at every voxel of every component."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, Stack, parallel_map
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.population import Population
from lica_nipype.model.variances import Variances, gls_weights, voxel_blocks
from lica_nipype.settings import Testing
from lica_nipype.stats import significance
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.resampling.clustering import cluster_heights
from lica_nipype.stats.resampling.family_wise import FamilyWise
from lica_nipype.stats.resampling.patch_tests import CellSums
from lica_nipype.stats.sandwich import Sandwich, lower_triangle, wald
from lica_nipype.stats.significance import CHI_SQUARED, NormalScores


@dataclass(frozen=True)
class Estimate:
    """A contrast's estimate as arrays of (q, voxels). An omnibus test's effect is NaN.

    Its variance is NaN too, because such a test has no single effect.
    """

    effect: FloatArray
    variance: FloatArray
    f: FloatArray
    """The F statistic: t squared for one row, or the F with the same p for a test in parts."""
    z: FloatArray
    """The z score with the same two-sided p. It is never negative for an omnibus test."""
    freedom: FloatArray
    """(q,) denominator degrees of freedom of F. They are infinite with the model's variance."""


@dataclass(frozen=True)
class MapTest(Estimate):
    """The test of one contrast at every voxel of every component.

    Arrays are (q, voxels) unless stated. Outside the tested `region`, z is 0 and each p is 1.

    Attributes
    ----------
    effect, variance : numpy.ndarray
        The contrast's estimate and its variance. Both are NaN for an omnibus test.
    f : numpy.ndarray
        The F statistic. For a contrast with one row it is the square of t.
    z : numpy.ndarray
        The z score with the same two-sided p. It is never negative for an omnibus test.
    freedom : numpy.ndarray of shape (q,)
        Denominator degrees of freedom of F. They are infinite with the model's variance.
    p : numpy.ndarray
        Uncorrected two-sided p-values.
    p_fdr : numpy.ndarray
        P-values adjusted for the false discovery rate over `region`.
    p_fwe : numpy.ndarray or None
        P-values corrected for family-wise error over `region`. None without resampling, and all 1
        if too few people carry the contrast for any to reach 0.05.
    region : numpy.ndarray of bool
        The voxels that were tested in each component.
    cluster_z : numpy.ndarray
        The map that clusters are formed from. It is `z`, except that cluster mass takes the
        sandwich z, and patches take the greater of that and the best patch's.
    resampled : numpy.ndarray or None
        The observed value of the statistic that was resampled: a voxel's |z|, the best patch's in
        its cluster, cluster mass or TFCE.
    maxima : numpy.ndarray of shape (resamples,) or None
        The largest value of that statistic in each resample, over the components that are networks.
    are_tied : bool
        Whether some people, such as those of a small site, were resampled with one sign.
    """

    p: FloatArray
    p_fdr: FloatArray
    p_fwe: FloatArray | None
    region: BoolArray
    cluster_z: FloatArray
    resampled: FloatArray | None = None
    maxima: FloatArray | None = None
    are_tied: bool = False


class LinearModel:
    """A linear model of `maps` (scans, q, voxels), with `variances` as the working covariance."""

    def __init__(
        self, maps: Stack, design: Design, variances: Variances, to_signal: FloatArray | None = None
    ) -> None:
        """If the maps are relative, `to_signal` (scans, q) takes them to the signal's units."""
        self.maps, self.design, self.variances, self.to_signal = maps, design, variances, to_signal
        self._cell_sums = CellSums(maps)

    def _sandwiches(self, component: int, contrast: Contrast) -> list[Sandwich]:
        """Return one component's sandwich estimator for each of the contrast's parts."""
        model = self.design.matrix, self.design.subjects, self.variances.of(component)
        clusters = self.design.clusters
        return [Sandwich(*model, part, contrast.is_slope, clusters) for part in contrast.parts]

    def _statistics(self, component: int, sandwich: Sandwich) -> tuple[FloatArray, ...]:
        """Return the effect and variance of the contrast's first row, and the F statistic."""
        parts = [sandwich.estimate(self.maps[:, component, b]) for b in voxel_blocks(self.maps)]
        effects, covariance = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        triangle = {pair: covariance[pair] for pair in lower_triangle(sandwich.n_rows)}
        f, scale = sandwich.f_statistic(wald(effects, triangle)), sandwich.scale[0, 0]
        return scale * effects[0], scale**2 * covariance[0, 0], f

    def _by_sandwich(self, component: int, parts: list[Sandwich], contrast: Contrast) -> FloatArray:
        n_rows, freedom = len(contrast.weights), min(part.freedom for part in parts)
        found = [self._statistics(component, part) for part in parts]
        effect, variance, f = found[0]
        if len(parts) > 1:
            scores = (NormalScores(part.n_rows, part.freedom, len(parts)) for part in parts)
            z = np.max([score(own[2]) for score, own in zip(scores, found, strict=True)], axis=0)
            f = NormalScores(n_rows, freedom).inverse(z)
        return _with_z(effect, variance, f, contrast, freedom)

    def _by_model(self, component: int, contrast: Contrast, population: Population) -> FloatArray:
        """Apply Eqs. 9 and 10, where W(v) adds the variance of the likeliest state to nu^2."""
        subject, scan = self.variances.of(component)
        rows, design = contrast.weights, self.design
        effect, variance, f = np.zeros((3, self.maps.shape[2]))
        fits = [
            gls_weights(design.matrix, design.subjects, (subject + source, scan))
            for source in population.mixture.variances[component]
        ]
        for block in voxel_blocks(self.maps):
            values = self.maps[:, component, block]
            for state, (weights, covariance) in enumerate(fits):
                where = population.states[component, block] == state
                effects, spread = rows @ weights @ values[:, where], rows @ covariance @ rows.T
                effect[block][where], variance[block][where] = effects[0], spread[0, 0]
                f[block][where] = (effects * np.linalg.solve(spread, effects)).mean(axis=0)
        return _with_z(effect, variance, f, contrast, CHI_SQUARED)

    def estimate(self, contrast: Contrast, population: Population | None = None) -> Estimate:
        """Estimate a contrast with the sandwich variance or, given `population`, the model's."""
        components = range(self.maps.shape[1])
        if population is None:
            parts = [self._sandwiches(component, contrast) for component in components]
            layers = parallel_map(lambda c: self._by_sandwich(c, parts[c], contrast), components)
            freedom = np.array([min(part.freedom for part in own) for own in parts])
        else:
            layers = parallel_map(lambda c: self._by_model(c, contrast, population), components)
            freedom = np.full(len(components), np.inf)
        effect, variance, f, z = found = np.empty((4, *self.maps.shape[1:]), np.float32)
        for component, own in enumerate(layers):
            found[:, component] = own
        return Estimate(effect, variance, f, z, freedom)

    def test(
        self,
        contrast: Contrast,
        settings: Testing,
        region: BoolArray,
        geometry: Geometry | None = None,
        population: Population | None = None,
        apart: BoolArray | None = None,
    ) -> MapTest:
        """Test a contrast, correcting over `region`. Resampling always uses the sandwich.

        The components that are set `apart` (q,) are corrected among themselves alone.
        """
        apart = np.zeros(len(region), bool) if apart is None else apart
        estimate = self.estimate(contrast, population)
        estimate.f[~region] = estimate.z[~region] = 0
        p = _by_row(significance.two_sided_p, np.float32, estimate.z)
        p_fdr = np.ones_like(p)
        for own in (region & ~apart[:, None], region & apart[:, None]):
            p_fdr[own] = significance.false_discovery_rates(p[own])
        test = MapTest(
            **vars(estimate), p=p, p_fdr=p_fdr, p_fwe=None, region=region, cluster_z=estimate.z
        )
        if not settings.n_permutations:
            return test
        if contrast.has_too_few:
            return replace(test, p_fwe=np.ones_like(p))
        z = estimate.z if population is None else self.estimate(contrast).z * region
        sandwiches = [self._sandwiches(component, contrast) for component in range(len(z))]
        signed = not contrast.omnibus
        settings, p_fwe = settings.with_method(geometry is not None), np.ones_like(p)
        resampling = FamilyWise(self.maps, sandwiches, signed, region, settings, geometry)
        if settings.fwe_method == "patches":
            assert geometry is not None
            to_signal = None if contrast.is_level else self.to_signal
            patches, largest = resampling.patches(contrast.name, self._cell_sums, to_signal)
            z, least = np.where(abs(patches) > abs(z), patches, z), settings.cluster_threshold
            heights = partial(cluster_heights, threshold=least, geometry=geometry)
            observed = _by_row(heights, float, z, np.abs(patches, out=patches))
        else:
            observed = np.array([resampling.enhance(each) for each in z])
            largest = resampling.maxima(contrast.name)
        for own in (apart, ~apart):
            maxima = largest[own].max(axis=0, initial=0)
            for component in np.flatnonzero(own):
                p_fwe[component] = significance.family_wise_p(observed[component], maxima)
        return replace(
            test,
            p_fwe=np.maximum(p_fwe, p) if settings.fwe_method == "voxel" else p_fwe,
            cluster_z=z if settings.fwe_method in ("patches", "cluster-mass") else estimate.z,
            resampled=observed,
            maxima=maxima,
            are_tied=resampling.are_tied,
        )


def _by_row(function: Callable[..., FloatArray], dtype: type, *maps: FloatArray) -> FloatArray:
    """Apply `function` to each component's rows of `maps`, on the allowed threads."""
    found: FloatArray = np.empty(maps[0].shape, dtype)
    for index, row in enumerate(parallel_map(lambda own: function(*own), zip(*maps, strict=True))):
        found[index] = row
    return found


def _with_z(
    effect: FloatArray, variance: FloatArray, f: FloatArray, contrast: Contrast, freedom: float
) -> FloatArray:
    """Compute z from F, and stack effect, variance, F and z as (4, voxels)."""
    z = NormalScores(len(contrast.weights), freedom)(f)
    if contrast.omnibus:
        effect = variance = np.full_like(f, np.nan)
    else:
        z = np.copysign(z, effect)
    return np.array([effect, variance, f, z], np.float32)
