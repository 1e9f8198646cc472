"""Family-wise error over voxels and components, from the largest statistic of each resample."""

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, Stack, blocks, parallel_map
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.progress import track
from lica_nipype.settings import Testing
from lica_nipype.stats.bootstrap import WildBootstrap, draw_signs
from lica_nipype.stats.clustering import Heights, cluster_mass, largest_masses, largest_tfce, tfce
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import NormalScores

_VALUES_IN_MEMORY = 2**24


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
        self.parts = [
            [(WildBootstrap(x), NormalScores(x.n_rows, x.freedom, len(own))) for x in own]
            for own in sandwiches
        ]
        n_subjects = len(sandwiches[0][0].clusters)
        self.signs = draw_signs(settings.n_permutations, n_subjects, settings.random_seed)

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
        for bootstrap, scores in self.parts[component] if values.size else []:
            largest = np.zeros(len(z), np.float32)
            for batch, _, wald, _ in bootstrap.resample(values, self.signs):
                np.maximum(largest[batch], wald.max(axis=1), out=largest[batch])
            np.maximum(z, scores(bootstrap.sandwich.f_statistic(largest)), out=z)
        return z

    def _heights(self, component: int, signs: FloatArray) -> tuple[FloatArray, Heights]:
        """Return resampled maps (resamples, voxels), and how their values relate to |z|.

        Converting every value to z would cost more than resampling it. So a test in one part keeps
        its Wald statistics, with the effect's sign.
        """
        parts, found = self.parts[component], np.zeros((len(signs), self.maps.shape[2]), "f4")
        for block in voxel_blocks(self.maps):
            values = self.maps[:, component, block]
            for bootstrap, scores in parts:
                for batch, voxels, wald, effect in bootstrap.resample(values, signs):
                    tile = found[batch, block][:, voxels]
                    if len(parts) > 1:
                        np.maximum(
                            tile, scores(bootstrap.sandwich.f_statistic(np.abs(wald))), out=tile
                        )
                    else:
                        np.copysign(wald, effect if self.signed else np.float32(1), out=tile)
        found[:, ~self.region[component]] = 0
        if len(parts) > 1:
            return found, Heights()
        scores, factor = parts[0][1], parts[0][0].sandwich.f_statistic(np.ones(1))
        return found, Heights(lambda x: scores(factor * x), lambda z: scores.inverse(z) / factor)

    def _largest_clusters(self, task: tuple[int, slice]) -> FloatArray:
        (component, resamples), largest = task, np.zeros(len(self.signs))
        maps, heights = self._heights(component, self.signs[resamples])
        assert self.geometry is not None
        if self.settings.fwe_method == "tfce":
            largest[resamples] = largest_tfce(maps, self.geometry, heights)
        else:
            threshold = self.settings.cluster_threshold
            largest[resamples] = largest_masses(maps, threshold, self.geometry, heights)
        return largest

    def maxima(self, name: str) -> FloatArray:
        """Return the largest statistic of each resample."""
        if self.settings.fwe_method == "voxel":
            work, parts = self._largest_voxels, voxel_blocks(self.maps)
        else:
            work = self._largest_clusters
            parts = blocks(len(self.signs), _VALUES_IN_MEMORY // self.maps.shape[2])
        tasks = [(int(component), part) for component in self.components for part in parts]
        maxima = np.zeros(len(self.signs))
        for largest in track(parallel_map(work, tasks), len(tasks), f"Resampling {name}", "blocks"):
            np.maximum(maxima, largest, out=maxima)
        return maxima
