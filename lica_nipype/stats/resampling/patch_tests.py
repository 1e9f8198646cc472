"""The test of patches: a Wald test of each patch's sum, with a moderated variance.

A few dozen people give a noisy variance, and the smallest of thousands of such variances make the
largest statistics. So each patch's sandwich variance is pulled towards the variance of the patches
around it. That comes from residuals under the null model, whose squares no flip of signs changes,
and so only the patch's own is computed again in each resample.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Stack, blocks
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
_VALUES_AT_ONCE, _MOST_KEPT = 2**22, 2**23
_AGREEING_Z = 2.0
_HOLDS, _AS_STRONG = 0.5, 2 / 3


class _NullModel:
    """The residuals of the null model, summed within the `units` that are flipped as one."""

    def __init__(self, part: Sandwich, units: Subjects) -> None:
        basis, self._n_rows = part.null_basis, part.n_rows
        leverage = units.sum(part.weights[:, :, None] * basis[:, None]).astype(np.float32)
        self._leverage = leverage.reshape(-1, basis.shape[1])
        self._scoring = units.summing(part.unwhitened(part.weights).astype(np.float32))
        self._fitting = part.unwhitened(basis).astype(np.float32)
        self.share = 1 - float(np.square(leverage).sum()) / part.n_rows
        """The share of the true variance that `variances` is expected to be. It is under 1 because
        residuals are smaller than errors."""

    def variances(self, values: FloatArray) -> FloatArray:
        """Return the variance (n,) of the resampled effects on `values` (scans, n)."""
        terms = self._scoring @ values - self._leverage @ (self._fitting @ values)
        return np.einsum("un,un->n", terms, terms) / self._n_rows


class CellSums:
    """Sums `maps` over cells. The sums of a small study are kept for its next contrast."""

    def __init__(self, maps: Stack) -> None:
        self._maps = maps
        self._kept: dict[int, tuple[Geometry, BoolArray, FloatArray]] = {}

    def of(
        self, component: int, tested: BoolArray, geometry: Geometry
    ) -> tuple[FloatArray, FloatArray]:
        """Return the scans' sums (cells, scans) over the `tested` voxels, and the cells' sizes."""
        cells, (n_scans, q, _) = patches_of(geometry).cells, self._maps.shape
        sizes = (geometry.extents * tested).astype(np.float32)
        adding = sparse.csc_array((sizes, cells, np.arange(len(cells) + 1)))
        kept = self._kept.get(component)
        if kept and kept[0] is geometry and np.array_equal(kept[1], tested):
            return kept[2], adding.sum(axis=1)
        sums = np.zeros((adding.shape[0], n_scans), np.float32)
        for block in (x for x in voxel_blocks(self._maps) if sizes[x].any()):
            sums += adding[:, block] @ self._maps[:, component, block].T
        if q * sums.size <= _MOST_KEPT:
            self._kept[component] = geometry, tested.copy(), sums
        return sums, adding.sum(axis=1)


@dataclass(frozen=True)
class PatchTest:
    """Tests the patches of some maps, within `region` (q, voxels)."""

    sums: CellSums
    region: BoolArray
    geometry: Geometry
    signs: FloatArray
    """(resamples, clusters)."""
    leaders: IntArray
    """(clusters,) the cluster whose sign each one takes."""
    to_signal: FloatArray | None
    """(scans, q) if the maps are relative, the factors that take them to the signal's units."""
    is_large: bool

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

    def _test_part(
        self, component: int, part: Sandwich, sums: FloatArray, sizes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each patch's F, with its first effect's sign, and each resample's largest."""
        weights, added = patches_of(self.geometry).weights, 1 / OWN_SHARE - 1
        groups = blocks(weights.shape[0], _VALUES_AT_ONCE // sums.shape[1])

        @lru_cache(maxsize=1)
        def values_of(group: int) -> FloatArray:
            return np.ascontiguousarray((weights[groups[group]] @ sums).T)

        null = _NullModel(part, Subjects(self.leaders[part.clusters.of_scan]))
        scales = self._scales(
            np.hstack([null.variances(values_of(n)) for n in range(len(groups))]), sizes
        )
        factors = np.ones(1) if self.to_signal is None else self.to_signal[:, component]
        in_signal = (part.unwhitened(part.weights) * factors / factors.mean()).astype(np.float32)
        bootstrap, found = WildBootstrap(part, self.signs, self.is_large, added), []
        largest = np.zeros(len(self.signs))
        for number, group in enumerate(groups):
            values = values_of(number) * scales[group]
            effects, covariance = part.estimate(values)
            covariance += added / null.share * np.eye(part.n_rows, dtype=np.float32)[..., None]
            triangle = {pair: covariance[pair] for pair in lower_triangle(part.n_rows)}
            found.append((wald(effects, triangle), effects, in_signal @ values))
            largest = np.maximum(largest, bootstrap.largest(values.compress(scales[group] > 0, 1)))
        f, effects, absolute = map(np.hstack, zip(*found, strict=True))
        f *= np.sign(effects[0] * part.scale[0, 0]) * ~_are_mirrors(effects, absolute)
        return f / (OWN_SHARE * part.n_rows), largest / (OWN_SHARE * part.n_rows)

    def of(self, component: int, parts: Sequence[Sandwich]) -> tuple[FloatArray, FloatArray]:
        """Return the z (voxels,) of the best patch at each voxel, and each resample's largest |z|.

        The sign is that of the contrast's first row.
        """
        patches = patches_of(self.geometry)
        summed = self.sums.of(component, self.region[component], self.geometry)
        z, largest = np.zeros(len(patches.areas)), np.zeros(len(self.signs))
        for part in parts:
            f, resampled = self._test_part(component, part, *summed)
            scores = _scores(part.n_rows, len(parts))
            own = scores(np.abs(f)) * (np.sign(f) if len(parts) == part.n_rows == 1 else 1)
            z = np.where(np.abs(own) > np.abs(z), own, z)
            np.maximum(largest, scores(resampled), out=largest)
        cell, narrow, broad = z[patches.nearest]
        # A broad patch reaches far beyond a change, so it counts only where a narrow one agrees.
        agrees = narrow * np.sign(broad) > _AGREEING_Z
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
