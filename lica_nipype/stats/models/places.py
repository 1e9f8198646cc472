"""The places that a user stated beforehand, on the voxels of the analysis."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.labels import MAX_NAME_LENGTH, as_names

_LIKE_ANOTHER_RESULT = re.compile(r"(IC|R|.*_C)\d+")


@dataclass(frozen=True, eq=False)
class Places:
    """The places of --rois, and the mask of --test-region. By default there are neither."""

    labels: Sequence[str] = ()
    """What the user calls each place."""
    members: IntArray = field(default_factory=lambda: np.empty((2, 0), int))
    """(2, n) a column for each voxel of each place: the place's index, then the voxel's."""
    shares: FloatArray = field(default_factory=lambda: np.empty(0))
    """(n,) how much of that voxel the place covers."""
    region: BoolArray | None = None
    """(voxels,) the mask."""

    @cached_property
    def names(self) -> list[str]:
        """The labels as they end the names of results, such as IC04_left_hippocampus."""
        names = [re.sub(r"[^\w-]+", "_", x).strip("_")[:MAX_NAME_LENGTH] for x in self.labels]
        if len({*filter(None, names)}) < len(names):
            names = as_names(list(self.labels))
        return [f"{x}_roi" if _LIKE_ANOTHER_RESULT.fullmatch(x) else x for x in names]

    def averaging(self, n_voxels: int) -> sparse.csc_array:
        """Return the matrix (places, voxels) that gives each place's mean."""
        weights = self.shares / np.bincount(self.members[0], self.shares)[self.members[0]]
        return sparse.csc_array((weights, tuple(self.members)), (len(self.labels), n_voxels))

    def voxels(self, name: str) -> IntArray:
        """Return the voxels of the place in a result's name."""
        return self.members[1, self.members[0] == self.names.index(name.partition("_")[2])]
