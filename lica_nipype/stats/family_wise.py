"""Family-wise error over voxels and components, from the largest statistic of each resample."""

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Stack, blocks, parallel_map
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.progress import track
from lica_nipype.settings import Testing
from lica_nipype.stats.bootstrap import WildBootstrap, draw_signs
from lica_nipype.stats.clustering import cluster_mass, tfce
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import NormalScores, family_wise_p

_VALUES_IN_MEMORY = 2**24


class FamilyWise:
    """One contrast's resampling. Each component has its own sandwich and degrees of freedom."""

    def __init__(
        self,
        maps: Stack,
        sandwiches: list[Sandwich],
        region: BoolArray,
        settings: Testing,
        edges: IntArray | None,
    ) -> None:
        self.maps, self.region, self.settings, self.edges = maps, region, settings, edges
        self.components = np.flatnonzero(region.any(axis=1))
        self.bootstraps = [WildBootstrap(sandwich) for sandwich in sandwiches]
        self.scores = [NormalScores(each.n_rows, each.freedom) for each in sandwiches]
        n_subjects = len(sandwiches[0].subjects)
        self.signs = draw_signs(settings.n_permutations, n_subjects, settings.random_seed)

    def _enhance(self, z: FloatArray) -> FloatArray:
        if self.settings.fwe_method == "voxel":
            return np.abs(z)
        assert self.edges is not None
        if self.settings.fwe_method == "tfce":
            return tfce(z, self.edges)
        return cluster_mass(z, self.settings.cluster_threshold, self.edges)

    def _largest_voxels(self, task: tuple[int, slice]) -> FloatArray:
        component, block = task
        values = self.maps[:, component, block][:, self.region[component, block]]
        largest = np.zeros(len(self.signs))
        if not values.size:
            return largest
        for batch, _, f, _ in self.bootstraps[component].resample(values, self.signs):
            np.maximum(largest[batch], f.max(axis=1), out=largest[batch])
        return self.scores[component](largest)

    def _largest_clusters(self, task: tuple[int, slice]) -> FloatArray:
        component, resamples = task
        bootstrap, signs = self.bootstraps[component], self.signs[resamples]
        signed_f = np.zeros((len(signs), self.maps.shape[2]), np.float32)
        for block in voxel_blocks(self.maps):
            for batch, voxels, f, effect in bootstrap.resample(
                self.maps[:, component, block], signs
            ):
                one_row = bootstrap.sandwich.n_rows == 1
                signed_f[:, block][batch, voxels] = np.copysign(f, effect) if one_row else f
        signed_f *= self.region[component]
        largest = np.zeros(len(self.signs))
        largest[resamples] = [
            self._enhance(np.copysign(self.scores[component](np.abs(f)), f)).max() for f in signed_f
        ]
        return largest

    def p_values(self, z: FloatArray, name: str) -> FloatArray:
        """For the observed `z` (q, voxels), which is zero outside the region."""
        if self.settings.fwe_method == "voxel":
            work, parts = self._largest_voxels, voxel_blocks(self.maps)
        else:
            work = self._largest_clusters
            parts = blocks(len(self.signs), _VALUES_IN_MEMORY // self.maps.shape[2])
        tasks = [(int(component), part) for component in self.components for part in parts]
        maxima = np.zeros(len(self.signs))
        for largest in track(parallel_map(work, tasks), len(tasks), f"Resampling {name}, blocks"):
            np.maximum(maxima, largest, out=maxima)
        return np.array([family_wise_p(self._enhance(each), maxima) for each in z], np.float32)
