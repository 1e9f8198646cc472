"""What the checks look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import nibabel as nib
import numpy as np
from scipy.linalg import orth

from lica_nipype.arrays import FloatArray, IntArray, parallel_map
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.model.fit import Fit
from lica_nipype.store.reductions import Reduced

_SCANS_IN_MEAN = 12
_SAMPLE, _PATTERNS = 2000, 10


def polynomials(places: FloatArray, degree: int) -> FloatArray:
    """Return an orthonormal basis of the polynomials in `places` (n, 3), the constant first."""
    places = np.nan_to_num(places - places.mean(axis=0))  # Without a mesh there are none.
    axes = [np.ones(len(places)), *places.T / max(places.std(), 1e-9)]
    terms = np.transpose([np.prod(x, axis=0) for x in combinations_with_replacement(axes, degree)])
    return np.insert(orth(terms - terms.mean(axis=0), 1e-4), 0, len(places) ** -0.5, axis=1)


@dataclass(frozen=True)
class FittedScans:
    """The visits of a fit, in its order."""

    visits: Sequence[Reduced]
    fit: Fit
    mask: Mask
    overlaps: FloatArray
    """How well each visit's own mask matches the others', from 0 to 1."""
    resampled: Sequence[bool]
    """Whether each visit came on another grid."""

    @cached_property
    def mean(self) -> FloatArray:
        """The mean image (voxels,) of an even sample of the visits."""
        sample = self.visits[:: -(-len(self.visits) // _SCANS_IN_MEAN)]
        return np.nan_to_num(list(parallel_map(lambda x: x.mean_on(self.mask), sample))).mean(0)

    @cached_property
    def pairs(self) -> IntArray:
        """(2, n) a sample of the voxels, and their mirror images. In CIFTI, each is its own."""
        grid, locations = self.mask.grid, np.flatnonzero(self.mask.inside)
        voxels = np.sort(np.random.default_rng(0).permutation(len(locations))[:_SAMPLE])
        if not isinstance(grid, VolumeGrid):
            return np.array([voxels, voxels])
        places = grid.coordinates(locations[voxels])
        middle = grid.coordinates(locations)[:, 0].mean()
        is_standard = abs(middle) < 0.05 * np.ptp(places[:, 0])  # The midline is then x = 0.
        places[:, 0] = (0 if is_standard else 2 * middle) - places[:, 0]
        indices = np.rint(nib.affines.apply_affine(np.linalg.inv(grid.affine), places)).astype(int)
        there = np.ravel_multi_index(indices.T, grid.shape, "clip", "F")
        mirrors = np.searchsorted(locations, there)
        return np.array([voxels, np.where(self.mask.inside[there], mirrors, voxels)])

    @cached_property
    def _images(self) -> tuple[FloatArray, FloatArray]:
        """Split the logarithm of each visit's mean image into a profile and details.

        Data without a mean have an image of their noise, on which a coil leaves its profile too.
        """
        has_mean = all(visit.record.mean_signal for visit in self.visits)
        voxels = self.pairs.ravel()
        smooth = polynomials(
            self.mask.grid.coordinates(np.flatnonzero(self.mask.inside)[voxels]), 2
        )

        def split(visit: Reduced) -> tuple[FloatArray, FloatArray]:
            if has_mean:
                image = visit.mean_on(self.mask)
            else:
                scale = visit.read(1, self.mask).scale
                image = scale.noise if scale else np.ones(self.mask.size)
            own = image[voxels]
            has = own > 0
            logs, details = np.log(own[has]), np.full(len(own), np.nan, np.float16)
            fitted = np.linalg.lstsq(smooth[has], logs, 1e-3)[0]
            details[has] = logs - smooth[has] @ fitted
            return fitted[1:] / np.sqrt(len(own)), details.reshape(2, -1)

        profiles, details = zip(*parallel_map(split, self.visits), strict=True)
        return np.array(profiles), np.array(details)

    @property
    def details(self) -> FloatArray:
        """(visits, 2, n) the anatomy that each mean image shows at the `pairs`, or NaN."""
        return self._images[1]

    @cached_property
    def usual_details(self) -> FloatArray:
        sample = self.details[:: -(-len(self.visits) // 200)]
        return np.nan_to_num(sample.astype(np.float32)).mean(axis=0)

    def _patterns(self, visit: Reduced) -> float | None:
        """Return the variance of a visit's strongest patterns after the q, over its noise's."""
        values, q = np.array(visit.record.eigenvalues), len(self.fit.active)
        excess = np.maximum(values[q : q + _PATTERNS] / np.median(values) - 1, 0).sum()
        return round(float(excess) / len(values), 6) or None

    def described(self, visits: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Add to each visit's description its profile of brightness, and its other patterns."""
        found = zip(visits, self._images[0].round(5).tolist(), self.visits, strict=True)
        return [x | {"profile": own, "patterns": self._patterns(y)} for x, own, y in found]
