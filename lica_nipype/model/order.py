"""Estimate the number of networks from the data, for `-n auto`.

The estimate is the number of spatial patterns ("directions") that the scans have in common. An
estimate from a single scan would count its artefacts too. The eigenvalues of the concatenated,
whitened scans lie between 0 and 1, and say how much of a direction the average scan holds.
"""

from collections.abc import Callable

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.declarations import AUTO
from lica_nipype.errors import warn
from lica_nipype.model.group_ica import PCA_SEED, clear_drop, concatenated_pca
from lica_nipype.model.whitening import Allocator, MaskedScan, WhitenedScans
from lica_nipype.progress import log
from lica_nipype.settings import Fitting

MOST_COMPONENTS = 40
_MOST_SCANS = 60
_MOST_VOXELS = 40_000
_SHARE_OF_RANGE = 0.25
_SHARE_OF_FIRST = 0.6


def shared_directions(shares: FloatArray, is_scaled: bool = True) -> int:
    """Count the eigenvalues that stand out, or all before a clear drop if those are more.

    One stands out if it lies a quarter of the way or more from the last to the first. The last is
    about what scans share by chance. Real images need so many because artefacts are shared too.

    Unscaled voxels keep the rule that they had before format version 4, so that a stored
    settings file gives the same components again.
    """
    if not is_scaled:
        above = int((shares >= _SHARE_OF_FIRST * shares[0]).sum())
        return clear_drop(shares) or min(above, MOST_COMPONENTS)
    above = int((shares >= shares[-1] + _SHARE_OF_RANGE * (shares[0] - shares[-1])).sum())
    return max(clear_drop(shares), min(above, MOST_COMPONENTS))


def choose_order(
    settings: Fitting,
    load: Callable[[int, int], MaskedScan],
    ranks: IntArray,
    n_voxels: int,
    allocate: Allocator,
) -> int:
    """Return q from the settings or, for `auto`, from an even sample of the scans and voxels."""
    if settings.n_components != AUTO:
        return settings.n_components
    chosen = np.linspace(0, len(ranks) - 1, min(len(ranks), _MOST_SCANS)).round().astype(int)
    step = -(-n_voxels // _MOST_VOXELS)

    def load_sample(index: int) -> MaskedScan:
        scan = load(int(chosen[index]), MOST_COMPONENTS)
        return MaskedScan(scan.components[:MOST_COMPONENTS, ::step], scan.eigenvalues)

    shape = (len(chosen), min(MOST_COMPONENTS, int(ranks.max())), -(-n_voxels // step))
    scans = WhitenedScans(load_sample, shape, allocate)
    weights = np.full(shape[:2], len(chosen) ** -0.5)
    rng = np.random.default_rng(PCA_SEED)
    shares = concatenated_pca(scans.data, weights, MOST_COMPONENTS + 1, rng)[0]
    q = shared_directions(shares, settings.scales_voxels)
    log.info(f"The scans share {q} directions")
    if q > ranks.min():
        warn(
            f"The scans share {q} directions, but one visit has only {ranks.min()} dimensions, so "
            f"{ranks.min()} components are fitted. Give -n {q} to leave such visits out instead."
        )
    return min(q, int(ranks.min()))
