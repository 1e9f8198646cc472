"""What the checks look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lica_nipype.arrays import FloatArray, parallel_map
from lica_nipype.images.grid import Mask
from lica_nipype.model.fit import Fit
from lica_nipype.store.reductions import Reduced

_SCANS_IN_MEAN = 12


@dataclass(frozen=True)
class FittedScans:
    """The visits of a fit, in its order."""

    visits: Sequence[Reduced]
    fit: Fit
    mask: Mask
    overlaps: FloatArray
    """How well each visit's own mask matches the others', from 0 to 1."""

    @cached_property
    def mean(self) -> FloatArray:
        """The mean image (voxels,) of an even sample of the visits."""
        sample = self.visits[:: -(-len(self.visits) // _SCANS_IN_MEAN)]
        return np.nan_to_num(list(parallel_map(lambda x: x.mean_on(self.mask), sample))).mean(0)
