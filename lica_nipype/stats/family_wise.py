"""Family-wise error over voxels and components, from the largest statistic of each resample."""

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Stack, blocks, parallel_map
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.progress import track
from lica_nipype.settings import Testing
from lica_nipype.stats.bootstrap import WildBootstrap, draw_signs
from lica_nipype.stats.clustering import cluster_mass, tfce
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
        edges: IntArray | None,
    ) -> None:
        """For an omnibus test `signed` is False, even with one row, so clusters ignore sign."""
        self.maps, self.region, self.settings, self.edges = maps, region, settings, edges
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
        assert self.edges is not None
        if self.settings.fwe_method == "tfce":
            return tfce(z, self.edges)
        return cluster_mass(z, self.settings.cluster_threshold, self.edges)

    def _largest_voxels(self, task: tuple[int, slice]) -> FloatArray:
        component, block = task
        values = self.maps[:, component, block][:, self.region[component, block]]
        z = np.zeros(len(self.signs))
        for bootstrap, scores in self.parts[component] if values.size else []:
            largest = np.zeros_like(z)
            for batch, _, f, _ in bootstrap.resample(values, self.signs):
                np.maximum(largest[batch], f.max(axis=1), out=largest[batch])
            np.maximum(z, scores(largest), out=z)
        return z

    def _largest_clusters(self, task: tuple[int, slice]) -> FloatArray:
        component, resamples = task
        signs = self.signs[resamples]
        z = np.zeros((len(signs), self.maps.shape[2]), np.float32)
        for block in voxel_blocks(self.maps):
            values = self.maps[:, component, block]
            for bootstrap, scores in self.parts[component]:
                for batch, voxels, f, effect in bootstrap.resample(values, signs):
                    tile, own = z[batch, block][:, voxels], scores(f)
                    tile[:] = np.copysign(own, effect) if self.signed else np.maximum(tile, own)
        z *= self.region[component]
        largest = np.zeros(len(self.signs))
        largest[resamples] = [self.enhance(each).max() for each in z]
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
