"""The scans of a study, each centred and whitened exactly on the analysis mask."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, Stack, parallel_each
from lica_nipype.model.ppca import spectrum
from lica_nipype.model.voxel_scale import VoxelScale

Allocator = Callable[[tuple[int, int, int]], Stack]


def in_memory(shape: tuple[int, int, int]) -> Stack:
    """Allocate a stack of zeros in memory."""
    return np.zeros(shape, np.float32)


@dataclass(frozen=True)
class MaskedScan:
    """A scan's reduction, restricted to the analysis mask."""

    components: FloatArray
    """(r, voxels), unwhitened; NaN in the voxels that the scan lacks."""
    eigenvalues: FloatArray
    scale: VoxelScale | None = None
    """The scan's own mean and noise, until it has been put on a study's scale."""

    def on_scale(self, study: VoxelScale | None) -> "MaskedScan":
        """Return the scan with its voxels on the scale of a study, if that has one."""
        if study is None:
            return self
        assert self.scale is not None
        return MaskedScan(self.components / study.divisor(self.scale), self.eigenvalues)


class WhitenedScans:
    """Each scan's whitened data Y, with Y Y' / V = I. Zero rows pad a scan to r dimensions."""

    def __init__(
        self, load: Callable[[int], MaskedScan], shape: tuple[int, int, int], allocate: Allocator
    ) -> None:
        n_scans, size, _ = shape
        self.data = allocate(shape)
        self.variances = np.zeros((n_scans, size))
        """(scans, r) the eigenvalues, lambda in Eq. 16."""
        self.axes = np.zeros((n_scans, size, size))
        """Rotates whitened dimensions back to the stored components."""
        self.dropped_variance = np.zeros(n_scans)
        self.n_dimensions = np.zeros(n_scans, int)
        self.missing: dict[int, IntArray] = {}
        """The voxels that a scan lacks, for those that lack any."""
        parallel_each(lambda index: self._add(index, load(index)), range(n_scans))
        self.missing = dict(sorted(self.missing.items()))

    def __len__(self) -> int:
        return len(self.variances)

    @property
    def ranks(self) -> IntArray:
        return (self.variances > 0).sum(axis=1)

    def _add(self, index: int, scan: MaskedScan) -> None:
        components = scan.components[: self.data.shape[1]]
        absent = np.isnan(components[0])
        if absent.any():
            self.missing[index] = np.flatnonzero(absent).astype(np.int32)
            components = np.where(absent, components[:, ~absent].mean(axis=1)[:, None], components)
        self.dropped_variance[index] = scan.eigenvalues[len(components) :].sum()
        self.n_dimensions[index] = len(scan.eigenvalues)
        self._whiten(index, components)

    def _whiten(self, index: int, components: FloatArray) -> None:
        variances, axes = spectrum(components)
        self.variances[index], self.axes[index] = 0, 0
        self.variances[index, : len(variances)] = variances
        self.axes[index, : len(axes), : len(variances)] = axes
        whitener = np.zeros((self.data.shape[1], len(components)), np.float32)
        whitener[: len(variances)] = (axes / np.sqrt(variances)).T
        white = whitener @ components
        white -= white.mean(axis=1, keepdims=True)
        self.data[index] = white

    def missing_pairs(self) -> IntArray:
        """Return the scan and voxel (2, n) of each missing value."""
        pairs = [[np.full_like(voxels, scan), voxels] for scan, voxels in self.missing.items()]
        return np.hstack([np.empty((2, 0), np.int32), *pairs])

    def colouring(self, index: int) -> FloatArray:
        """Return the matrix (r, r) that turns Y back into the scan's stored components, centred."""
        return self.axes[index] * np.sqrt(self.variances[index])

    def complete(self, group_maps: FloatArray) -> None:
        """Predict the voxels that a scan lacks from the group's maps, and whiten it again.

        Otherwise whitening would inflate what is left of a network that the field of view cuts.
        """
        predictors = np.vstack([group_maps, np.ones_like(group_maps[:1])])
        gram = predictors.astype(float) @ predictors.T

        def complete_scan(index: int) -> None:
            absent = self.missing[index]
            components = self.colouring(index).astype(np.float32) @ self.data[index]
            components[:, absent] = 0
            lost = predictors[:, absent].astype(float)
            weights = components @ predictors.T @ np.linalg.pinv(gram - lost @ lost.T, rcond=1e-3)
            components[:, absent] = weights @ lost
            self._whiten(index, components)

        parallel_each(complete_scan, list(self.missing))

    def residual_variances(self, n_kept: int) -> FloatArray:
        """Return each scan's sigma~^2 (Eq. 16): its mean eigenvalue after `n_kept`, or 0."""
        total = self.dropped_variance + self.variances[:, n_kept:].sum(axis=1)
        n_left = self.n_dimensions - n_kept
        return np.where(n_left > 0, total / np.maximum(n_left, 1), 0.0)
