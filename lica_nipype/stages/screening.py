"""Screening a run as it is read: what is mended, what is measured, and what the user is told."""

from dataclasses import replace

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.denoise.operator import TemporalOperator, effective_frames
from lica_nipype.denoise.screening import signature
from lica_nipype.denoise.values import storage_faults
from lica_nipype.denoise.volumes import judge_volumes
from lica_nipype.denoise.voxels import bad_voxels, core_of, find_head
from lica_nipype.errors import warn
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.model.voxel_scale import signal_level
from lica_nipype.phrases import some
from lica_nipype.store.operators import PlannedRun
from lica_nipype.store.reductions import RunRecord

_SAMPLE = 2000
_MUCH_EMPTY, _MUCH_WILD = 0.03, 0.001
"""The shares of a mask whose loss draws a warning. Any loss is in the ledger."""
_MANY_BAD = 0.25
"""A run is past mending if this share of its volumes is bad, and of the rest's variance too."""
_WIDEST_KERNEL = 0.1
"""As a share of the brain's length. The default has a thirtieth of a human's."""


def _sample(n_voxels: int) -> IntArray:
    """Choose voxels, never the last, at random. A fixed step could follow a slab's rows."""
    size = max(0, min(_SAMPLE, n_voxels - 1))
    return np.sort(np.random.default_rng(0).choice(max(n_voxels - 1, 1), size, replace=False))


def _indices(mask: Mask, voxels: IntArray) -> IntArray:
    """Return (axes, voxels) where some of a mask's voxels lie. CIFTI has no axes."""
    if not isinstance(mask.grid, VolumeGrid):
        return np.empty((0, len(voxels)), int)
    return np.array(np.unravel_index(np.flatnonzero(mask.inside)[voxels], mask.grid.shape, "F"))


def screen_volumes(
    run: PlannedRun, series: FloatArray, mask: Mask
) -> tuple[RunRecord, TemporalOperator]:
    """Censor a run's bad volumes, and record its signature and what its values show."""
    record, old = run.build()
    record, voxels = replace(record, signature=signature(series)), _sample(mask.size)
    both = series.take(np.column_stack([voxels, voxels + 1]), axis=1)  # in one pass over memory
    pairs = np.ascontiguousarray(both[old.kept].transpose(2, 0, 1))
    finite = np.abs(pairs) < 1e15  # Larger values would overflow when they are squared.
    pairs[~finite] = 0
    if (has_data := pairs.any(axis=1).all(axis=0)).sum() < 2:
        return record, old
    values, neighbours = pairs.compress(has_data, axis=2)
    values[finite[0].compress(has_data, axis=1).mean(axis=1) < 0.5] = 0
    spared = np.isin(np.flatnonzero(run.present), list(run.nuisance.spared))[old.kept]
    judged = judge_volumes(values, neighbours, _indices(mask, voxels[has_data]), old.basis, spared)
    bad = np.zeros(len(old.kept), bool)
    bad[old.kept] = judged.blank | judged.outlying
    measures = {"noise": judged.noise, "spikes": judged.spikes}
    measures |= storage_faults(values[~bad[old.kept]])
    record = replace(record, measures={k: x for k, x in measures.items() if np.isfinite(x)})
    if not bad.any():
        return record, old
    for what, own in (
        ("blank or pure-noise volumes", judged.blank),
        ("spikes, in which a volume or a slice stands far out", judged.outlying),
    ):
        if numbers := some(np.flatnonzero(old.kept)[own]):
            warn(f"{record.source} has {what}, which are censored: {numbers} (counted from 0).")
    operator = old.without(bad)
    left, before = (effective_frames(x, record.repetition_time, run.band) for x in (operator, old))
    record = replace(
        record,
        n_censored=record.n_censored + int(bad.sum()),
        n_dimensions=operator.n_dimensions,
        effective_frames=record.effective_frames and record.effective_frames * left / before,
        bad_volumes=np.flatnonzero(bad).tolist(),
    )
    if record.seconds_kept < run.options["min_time"] or not operator.n_dimensions:
        why = f"{bad.sum()} blank, pure-noise or outlying volumes leave {record.seconds_kept:g} s"
        record = replace(record, excluded=f"{why}, under --min-time; look at the image")
    elif bad.sum() > _MANY_BAD * old.kept.sum() and judged.spikes > _MANY_BAD:
        why = f"{bad.sum()} bad volumes, and more spikes among the rest"
        record = replace(record, excluded=f"{why}; look at the image, and at its conversion")
    return record, operator


def screen_voxels(
    record: RunRecord, coordinates: FloatArray, mean: FloatArray, mask: Mask, is_brain: bool
) -> tuple[RunRecord, BoolArray, float | None]:
    """Return the record, the voxels that hold brain signal, and their `signal_level`.

    Unless the mask `is_brain`, the head is found first, and the air does not count as lost.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        deviation = np.sqrt(np.einsum("dv,dv->v", coordinates, coordinates) / len(coordinates))
    valid, grid = np.isfinite(deviation) & (deviation > 0) & np.isfinite(mean), mask.grid
    if valid.sum() < 2:
        return record, valid, None
    voxels = np.flatnonzero(valid)[_sample(int(valid.sum()))]
    core = voxels[core_of(_indices(mask, voxels).T)]
    is_empty, is_wild = bad_voxels(coordinates, mean, deviation, core)
    good = valid & ~is_empty & ~is_wild
    level, brain = signal_level(mean[good], deviation[good]), np.ones(mask.size, bool)
    if not is_brain and isinstance(grid, VolumeGrid):
        shown = np.where(good, mean if level else deviation, 0)
        head = find_head(grid.box(mask.spread(shown)), grid.box(mask.spread(valid * 1.0) > 0))
        brain = head.ravel()[mask.inside] & (good if is_wild.mean() > 0.1 else True)
        _warn_of_no_mask(record, np.count_nonzero(brain & good) / grid.size)
    n_wild = int(np.count_nonzero(brain & is_wild))
    n_empty = int(np.count_nonzero(brain & ~good)) - n_wild
    _warn_of_lost(record.source, n_empty, n_wild, size := max(1, int(brain.sum())))
    measures = record.measures | {"missing": (n_empty + n_wild) / size}
    return replace(record, n_empty=n_empty, n_wild=n_wild, measures=measures), good & brain, level


def _warn_of_no_mask(record: RunRecord, share_of_box: float) -> None:
    if share_of_box > 0.9:
        warn(
            "Some runs have no brain mask, and no brain stands out in them, so nearly all their "
            "voxels are used. If that includes air, the networks will be wrong: give --mask."
        )
    elif not record.is_denoised:
        warn("Some runs have no brain mask, so one is derived from each of their images.")


def _warn_of_lost(source: str, n_empty: int, n_wild: int, size: int) -> None:
    if n_empty > _MUCH_EMPTY * size:
        warn(
            f"{source} has next to no signal in {n_empty / size:.0%} of its brain mask, which "
            "counts as missing. The mask holds air, or the brain lay outside the field of view."
        )
    if n_wild > _MUCH_WILD * size:
        warn(
            f"{source} has wild voxels ({n_wild} in all), which count as missing. They "
            "vary far more than a brain does, as where values overflowed or a mask holds air."
        )


def warn_of_kernel(fwhm: float, mask: Mask) -> None:
    """Warn of smoothing that would blur a small brain's networks into each other."""
    if not isinstance(mask.grid, VolumeGrid) or mask.size < 2:
        return
    spans = np.ptp(_indices(mask, _sample(mask.size)), axis=1) + 1
    spans = np.maximum(spans, np.array(mask.grid.shape) / 2)  # The mask may be part of a brain.
    if fwhm > _WIDEST_KERNEL * (length := float((spans * mask.grid.voxel_sizes).max())):
        length = float(f"{length:.1g}")  # so that the runs of a study share one warning
        warn(
            f"--smoothing {fwhm:g} is too wide for a brain that is about {length:g} mm long, and "
            f"blurs its networks together. Give --smoothing {length / 30:.1g} or less. If the "
            "brain is larger than that, correct the voxel sizes in the headers."
        )
