"""Choosing one grid and one mask for the study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, parallel_map
from lica_nipype.errors import InputError, warn
from lica_nipype.images.grid import (
    Grid,
    Mask,
    VolumeGrid,
    common_grid,
    mask_on,
    with_surfaces,
)
from lica_nipype.images.reading import ImageFile, read_mask
from lica_nipype.phrases import some
from lica_nipype.settings import Sample
from lica_nipype.stages.reduce import LEAST_COVERAGE
from lica_nipype.store.reductions import Reduced

SHARE_OF_SCANS = 0.95
FEWEST_VOXELS = 50
_RIM_MM, _MUCH_LOST = 6.0, 0.04


@dataclass(frozen=True)
class Coverage:
    """The analysis mask, and how well the visits cover it."""

    mask: Mask
    shares: FloatArray
    """For each visit, its share of the voxels that most visits have."""
    overlaps: FloatArray
    """Like `shares`, but a mask that is only cut short, and not displaced, scores 1."""
    resampled: list[bool]
    testable: BoolArray
    """The mask's voxels that enough scans cover for a test. Elsewhere too many are predicted."""


def _common_grid(visits: Sequence[Reduced]) -> tuple[Grid, list[bool]]:
    grid, differs = common_grid((v.record.name, v.grid) for v in visits)
    if odd := [visit.record.name for visit, d in zip(visits, differs, strict=True) if d]:
        warn(f"These visits were resampled to the commonest grid, {grid}: {some(odd)}.")
    return grid, differs


def _lost_inside(usual: BoolArray, mask: Mask) -> IntArray:
    """Return the `usual` locations that a mask lacks, if they are many beyond its ragged rim."""
    inner, grid = usual, mask.grid
    if isinstance(grid, VolumeGrid):
        depth = int(np.clip(round(_RIM_MM / grid.voxel_sizes.max()), 1, 4))
        inner = ndimage.binary_erosion(grid.box(usual), None, depth, border_value=1).ravel()
    is_much = np.count_nonzero(inner & ~mask.inside) > _MUCH_LOST * inner.sum()
    lost = np.flatnonzero(usual & ~mask.inside)
    return lost if is_much and len(lost) > _MUCH_LOST * usual.sum() else lost[:0]


def _warn_of_loss(share: float, lacking: Mapping[tuple[str, str | None], int]) -> None:
    """Say who lacks the most of the lost voxels, given each visit's count."""
    named = [x for x in sorted(lacking, key=lambda x: -lacking[x]) if lacking[x]]
    named = [visit for visit in named if lacking[visit] > lacking[named[0]] / 4]
    people, sessions = zip(*named, strict=True)
    who = some((f"sub-{person}" for person in people), 12)
    when = f", all at ses-{sessions[0]}" if len(set(sessions)) == 1 and sessions[0] else ""
    warn(
        f"The analysis mask has lost {share:.0%} of the brain that most scans have, since a voxel "
        f"needs {SHARE_OF_SCANS:.0%} of them. Most of it is lacking in scans of {who}{when}. A "
        "whole brain given as --mask keeps those voxels in the networks, though not in the tests."
    )


def cover(visits: Sequence[Reduced], sample: Sample) -> Coverage:
    """Find the analysis mask. Visits that cover under `LEAST_COVERAGE` do not affect it."""
    (grid, resampled), mask_file = _common_grid(visits), sample.mask_file
    chosen = read_mask(mask_file, grid).inside if mask_file else np.ones(grid.size, bool)
    packed = list(
        parallel_map(lambda v: np.packbits(mask_on(v.mask(), grid).inside & chosen), visits)
    )

    def own(index: int) -> BoolArray:
        return np.unpackbits(packed[index], count=grid.size).view(bool)

    def covered_by(share: float, indices: Sequence[int]) -> BoolArray:
        counts = sum((own(index) for index in indices), np.zeros(grid.size, np.int32))
        return counts >= max(1, share * len(indices) - 1e-9)

    usual = covered_by(0.5, range(len(visits)))
    counts = np.array(
        [(np.count_nonzero(x & usual), x.sum()) for x in map(own, range(len(visits)))]
    )
    shares, within = counts[:, 0] / max(usual.sum(), 1), counts[:, 0] / np.maximum(counts[:, 1], 1)
    good = np.flatnonzero(shares >= LEAST_COVERAGE).tolist()
    mask = Mask(
        with_surfaces(grid, sample.surfaces), covered_by(0.5 if mask_file else SHARE_OF_SCANS, good)
    )
    if mask.size < FEWEST_VOXELS:
        where = f"of {mask_file} " if mask_file else ""
        raise InputError(
            f"The scans share only {mask.size} voxels {where}with signal, and {FEWEST_VOXELS} are "
            "needed. Check that scans and masks are in one space."
        )
    if not mask_file and len(lost := _lost_inside(usual, mask)):
        lacking = {visits[i].record.visit: int((~own(i)[lost]).sum()) for i in good}
        _warn_of_loss(len(lost) / usual.sum(), lacking)
    if mask_file and mask.size < chosen.sum():
        warn(
            f"{chosen.sum() - mask.size} voxels of {mask_file} are left out: most scans lack them."
        )
    testable = covered_by(SHARE_OF_SCANS, good)[mask.inside]
    if not testable.all():
        warn(
            f"{np.count_nonzero(~testable)} voxels of {mask_file} get maps but no test, since "
            f"under {SHARE_OF_SCANS:.0%} of the scans cover them."
        )
    if mask_file and ImageFile.open(mask_file).grid != grid:
        warn(f"{mask_file} was resampled to the scans' grid, {grid}.")
    return Coverage(mask, shares, np.maximum(shares, within), resampled, testable)
