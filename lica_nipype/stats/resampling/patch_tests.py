"""The test of patches: a Wald test of each patch's sum, with a moderated variance.

A few dozen people give a noisy variance, and the smallest of thousands of such variances make the
largest statistics. So each patch's sandwich variance is pulled towards the variance of the patches
around it. That comes from residuals under the null model, whose squares no flip of signs changes,
and so only the patch's own is computed again in each resample.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Stack
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.patches import patches_of
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.stats.resampling.bootstrap import WildBootstrap
from lica_nipype.stats.sandwich import Sandwich, lower_triangle, wald
from lica_nipype.stats.significance import CHI_SQUARED, NormalScores

OWN_SHARE = 0.25
"""The weight of a patch's own variance, beside that of the patches around it."""
_LEAST_VARIANCE = 1e-8
_AGREEING_Z = 2.0
_HOLDS, _AS_STRONG = 0.5, 2 / 3


@dataclass(frozen=True)
class PatchTest:
    """Tests the patches of `maps`, within `region` (q, voxels)."""

    maps: Stack
    region: BoolArray
    geometry: Geometry
    signs: FloatArray
    """(resamples, clusters)."""
    leaders: IntArray
    """(clusters,) the cluster whose sign each one takes."""
    to_signal: FloatArray | None
    """(scans, q) if the maps are relative, the factors that take them to the signal's units."""
    is_large: bool

    def _sums(self, component: int) -> tuple[FloatArray, FloatArray]:
        """Return each scan's sums (scans, patches) over the tested voxels, and the cells' sizes."""
        cells, weights = (patches := patches_of(self.geometry)).cells, patches.weights
        sizes = (self.geometry.extents * self.region[component]).astype(np.float32)
        adding = sparse.csc_array((sizes, cells, np.arange(len(cells) + 1)))
        sums = np.zeros((adding.shape[0], self.maps.shape[0]), np.float32)
        for block in (x for x in voxel_blocks(self.maps) if sizes[x].any()):
            sums += adding[:, block] @ self.maps[:, component, block].T
        return np.ascontiguousarray((weights @ sums).T), adding.sum(axis=1)

    def _under_the_null(self, part: Sandwich, values: FloatArray) -> tuple[FloatArray, float]:
        """Return the variance (patches,) of the resampled effects.

        Also returns the share of the true variance that this is expected to be, as residuals are
        smaller than errors.
        """
        units, null = Subjects(self.leaders[part.clusters.of_scan]), part.null_basis
        leverage = units.sum(part.weights[:, :, None] * null[:, None]).reshape(-1, null.shape[1])
        scoring, fitting = (part.unwhitened(x).astype(np.float32) for x in (part.weights, null))
        terms = units.summing(scoring) @ values - leverage.astype(np.float32) @ (fitting @ values)
        share = 1 - float(np.square(leverage).sum()) / part.n_rows
        return np.einsum("up,up->p", terms, terms) / part.n_rows, share

    def _scales(self, variances: FloatArray, sizes: FloatArray) -> FloatArray:
        """Return one over the root of the variance around each patch, or 0 if it is not tested."""
        patches, found = patches_of(self.geometry), np.zeros(len(variances), np.float32)
        extents = patches.squared_weights @ sizes
        for nearest in patches.nearest:
            own = np.flatnonzero(np.bincount(nearest[sizes > 0]))
            if len(own := own[variances[own] > _LEAST_VARIANCE]):
                # A sum's variance grows with its size or, in smooth noise, up to the square of it.
                size = np.log(extents[own]) - np.log(extents[own]).mean()
                power = np.clip(size @ np.log(variances[own]) / (size @ size + 1e-6), 1, 2)
                usual = np.exp(power * size)
                found[own] = (usual * patches.around(variances[own] / usual, own)) ** -0.5
        return found

    def of(self, component: int, parts: Sequence[Sandwich]) -> tuple[FloatArray, FloatArray]:
        """Return the z (voxels,) of the best patch at each voxel, and each resample's largest |z|.

        The sign is that of the contrast's first row.
        """
        patches, (sums, sizes) = patches_of(self.geometry), self._sums(component)
        z, largest = np.zeros(len(patches.areas)), np.zeros(len(self.signs))
        for part in parts:
            variances, share = self._under_the_null(part, sums)
            values, added = sums * self._scales(variances, sizes), 1 / OWN_SHARE - 1
            effects, covariance = part.estimate(values)
            covariance += added / share * np.eye(part.n_rows, dtype=np.float32)[..., None]
            triangle = {pair: covariance[pair] for pair in lower_triangle(part.n_rows)}
            scores, factor = _scores(part.n_rows, len(parts)), 1 / OWN_SHARE / part.n_rows
            own = scores(factor * wald(effects, triangle)) * np.sign(effects[0] * part.scale[0, 0])
            if self.to_signal is not None:
                factors = self.to_signal[:, component] / self.to_signal[:, component].mean()
                absolute = (part.unwhitened(part.weights) * factors).astype(np.float32) @ values
                own[_are_mirrors(effects, absolute)] = 0
            z = np.where(np.abs(own) > np.abs(z), own, z)
            bootstrap = WildBootstrap(part, self.signs, self.is_large, added)
            resampled = bootstrap.largest(values.compress(values.any(axis=0), axis=1))
            np.maximum(largest, scores(factor * resampled), out=largest)
        cell, narrow, broad = z[patches.nearest]
        # A broad patch reaches far beyond a change, so it counts only where a narrow one agrees.
        agrees = (narrow * np.sign(broad) if part.n_rows == 1 else np.abs(narrow)) > _AGREEING_Z
        best = np.array([cell, narrow, broad * agrees])
        best = np.take_along_axis(best, np.abs(best).argmax(axis=0)[None], axis=0)[0]
        return best[patches.cells] * self.region[component], largest


@cache
def _scores(n_rows: int, n_parts: int) -> NormalScores:
    return NormalScores(n_rows, CHI_SQUARED, n_parts)


def _are_mirrors(effects: FloatArray, absolute: FloatArray) -> BoolArray:
    """Mark the patches that only mirror a change elsewhere, given both effects (k, patches).

    Maps are relative, so when one place fades, the rest of its network rises. In the signal's units
    it does not. A patch is a mirror if it loses half its effect there, while a patch that keeps its
    own has moved the other way, about as clearly or more so.
    """
    squares = np.square(effects).sum(axis=0)
    holds = (effects * absolute).sum(axis=0) >= _HOLDS * squares
    best = (squares * holds).argmax()
    is_opposite = effects[:, best] @ effects < 0
    return ~holds & holds[best] & is_opposite & (squares[best] > _AS_STRONG**2 * squares)
