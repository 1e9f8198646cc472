"""Family-wise error over voxels and components, from the largest statistic of each resample."""

from collections.abc import Iterator

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, Stack, blocks, parallel_map
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.patches import patches_of
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.progress import track
from lica_nipype.settings import Testing
from lica_nipype.stats.resampling.bootstrap import WildBootstrap
from lica_nipype.stats.resampling.clustering import (
    Heights,
    cluster_mass,
    largest_masses,
    largest_tfce,
    tfce,
)
from lica_nipype.stats.resampling.patch_tests import CellSums, PatchTest
from lica_nipype.stats.resampling.signs import draw_signs, leaders
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import NormalScores

_VALUES_IN_MEMORY = 2**24
WORTH_COMPILING = 5e7
"""Compiled code is loaded for more resampled values than this. It changes only the rounding."""


def _heights_of(scores: NormalScores, factor: float) -> Heights:
    """Relate z to a Wald statistic, which `factor` takes to F."""
    return Heights(lambda wald: scores(factor * wald), lambda z: scores.inverse(z) / factor)


class FamilyWise:
    """Resamples one contrast. `sandwiches` has an estimator for each component and part."""

    def __init__(
        self,
        maps: Stack,
        sandwiches: list[list[Sandwich]],
        signed: bool,
        region: BoolArray,
        settings: Testing,
        geometry: Geometry | None,
    ) -> None:
        """For an omnibus test `signed` is False, even with one row, so clusters ignore sign."""
        self.maps, self.region, self.settings, self.geometry = maps, region, settings, geometry
        self.signed, self.components = signed, np.flatnonzero(region.any(axis=1))
        self.sandwiches = sandwiches
        self.scores = [
            [NormalScores(x.n_rows, x.freedom, len(own)) for x in own] for own in sandwiches
        ]
        n_clusters = len(sandwiches[0][0].clusters)
        signs = draw_signs(settings.n_permutations, n_clusters, settings.random_seed)
        self._followed = followed = leaders(sandwiches[0])
        self.signs, self.are_tied = signs.take(followed, axis=1), len(set(followed)) < n_clusters
        self._is_large = int(np.count_nonzero(region)) * len(self.signs) > WORTH_COMPILING

    def _parts(self, component: int, signs: FloatArray) -> Iterator[tuple[WildBootstrap, Heights]]:
        """Yield each part's bootstrap, and how its Wald statistics relate to |z|."""
        for sandwich, scores in zip(
            self.sandwiches[component], self.scores[component], strict=True
        ):
            heights = _heights_of(scores, sandwich.f_statistic(np.ones(1)).item())
            yield WildBootstrap(sandwich, signs, self._is_large), heights

    def enhance(self, z: FloatArray) -> FloatArray:
        """Return the statistic that is resampled, at each voxel of one component."""
        if self.settings.fwe_method == "voxel":
            return np.abs(z)
        assert self.geometry is not None
        if self.settings.fwe_method == "tfce":
            return tfce(z, self.geometry)
        return cluster_mass(z, self.settings.cluster_threshold, self.geometry)

    def _largest_voxels(self, task: tuple[int, slice]) -> FloatArray:
        component, block = task
        values, z = self.maps[:, component, block], np.zeros(len(self.signs))
        if not (inside := self.region[component, block]).all():
            values = values[:, inside]
        for bootstrap, heights in self._parts(component, self.signs) if values.size else []:
            np.maximum(z, heights.to_z(bootstrap.largest(values)), out=z)
        return z

    def _resampled(self, component: int, signs: FloatArray) -> tuple[FloatArray, Heights]:
        """Return resampled maps (resamples, voxels), and how their values relate to |z|.

        Converting every value to z would cost more than resampling it. So a test in one part keeps
        its Wald statistics.
        """
        parts, z = list(self._parts(component, signs)), np.zeros(1)
        found = np.empty((len(signs), self.maps.shape[2]), np.float32)
        for bootstrap, heights in parts:
            for block in voxel_blocks(self.maps):
                bootstrap.fill(self.maps[:, component, block], found, block.start)
            found[:, ~self.region[component]] = 0
            if not self.signed:
                np.abs(found, out=found)
            if len(parts) == 1:
                return found, heights
            z = np.maximum(z, [heights.to_z(row).astype(np.float32) for row in found], dtype="f4")
        return z, Heights()

    def _largest_clusters(self, task: tuple[int, slice]) -> FloatArray:
        (component, resamples), largest = task, np.zeros(len(self.signs))
        maps, heights = self._resampled(component, self.signs[resamples])
        assert self.geometry is not None
        if self.settings.fwe_method == "tfce":
            largest[resamples] = largest_tfce(maps, self.geometry, heights)
        else:
            threshold = self.settings.cluster_threshold
            largest[resamples] = largest_masses(maps, threshold, self.geometry, heights)
        return largest

    def patches(
        self, name: str, sums: CellSums, to_signal: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the patches' z (q, voxels), and each component's largest in each resample."""
        assert self.geometry is not None
        patches_of(self.geometry)  # before the threads part
        test = PatchTest(
            sums,
            self.region,
            self.geometry,
            self.signs,
            self._followed,
            to_signal,
            self._is_large,
        )
        z, maxima = np.zeros(self.region.shape), np.zeros((len(self.region), len(self.signs)))
        found = parallel_map(lambda k: test.of(k, self.sandwiches[k]), self.components.tolist())
        counted = track(found, len(self.components), f"Resampling {name}", "networks")
        for component, own in zip(self.components, counted, strict=True):
            z[component], maxima[component] = own
        return z if self.signed else np.abs(z), maxima

    def maxima(self, name: str) -> FloatArray:
        """Return each component's largest statistic in each resample, as (q, resamples)."""
        if self.settings.fwe_method == "voxel":
            work, parts = self._largest_voxels, voxel_blocks(self.maps)
        else:
            work = self._largest_clusters
            parts = blocks(len(self.signs), _VALUES_IN_MEMORY // self.maps.shape[2])
        tasks = [(int(component), part) for component in self.components for part in parts]
        maxima = np.zeros((len(self.region), len(self.signs)))
        found = track(parallel_map(work, tasks), len(tasks), f"Resampling {name}", "blocks")
        for (component, _), largest in zip(tasks, found, strict=True):
            np.maximum(maxima[component], largest, out=maxima[component])
        return maxima
