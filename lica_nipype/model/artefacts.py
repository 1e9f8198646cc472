"""Telling artefacts from networks, by each component's mean map and its time courses.

Nothing here sees the design. Losing a network is worse than testing an artefact, so a sign that
some real networks show too, such as lying near the brain's surface or in noisy voxels, never marks
a component alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lica_nipype.arrays import FloatArray, standardised
from lica_nipype.denoise.operator import NETWORK_BAND
from lica_nipype.model.geometry import Geometry, Lattice, rigid_patterns
from lica_nipype.model.voxel_scale import VoxelScale, unit_of

MEASURES = {
    "rim_share": "The share of the map's peaks that lies on the outermost voxels of the mask.",
    "grey_matter_share": "The share of the map's peaks that lies in a template's grey matter.",
    "white_matter_share": "The same for white matter. The rest is fluid, or outside the brain.",
    "peak_noise": "The noise at the map's peaks, as a multiple of the median voxel's.",
    "motion_share": "The share of the map that shifts and turns of the mean image explain.",
    "fast_power": "The time courses' share of power above 0.1 Hz, over that of white noise.",
    "shared_fit": "The mean correlation of a scan's map with the mean map of all other people.",
}
"""The numbers by which a component is judged. One that cannot be known is NaN."""

_PEAK_DEVIATIONS = 2.0
_RIM_MM = 5.5
_ADULT_BRAIN_MM3 = 1.9e6
_ON_THE_RIM = 0.6
_LEAST_GREY = 0.24
_NOISY = 1.45
_FAST = 0.8
_MOVED = 0.6
_POOR_FIT = 0.45


@dataclass(frozen=True)
class Artefacts:
    """The judgement of each of q components."""

    reasons: NDArray[np.str_]
    """(q,) why each is an artefact, in words. A network's reason is empty."""
    measures: Mapping[str, FloatArray]
    """Each of `MEASURES`, as (q,)."""


def fast_power(
    courses: FloatArray, repetition_time: float, band: tuple[float, float]
) -> FloatArray:
    """Return the `fast_power` (q,) of a run's time courses (volumes, q), NaN where censored.

    `band` is what denoising passed, in Hz, with 0 for an open edge.
    """
    power = np.square(np.abs(np.fft.rfft(np.nan_to_num(courses), axis=0)))
    hertz = np.fft.rfftfreq(len(courses), repetition_time)
    is_passed = (hertz > band[0]) & (hertz <= (band[1] or np.inf))
    is_fast = is_passed & (hertz > NETWORK_BAND[1])
    if is_fast.sum() <= 0.1 * is_passed.sum():
        return np.full(courses.shape[1], np.nan)
    return power[is_fast].mean(axis=0) / np.maximum(power[is_passed].mean(axis=0), 1e-30)


def _peak_weights(maps: FloatArray) -> FloatArray:
    """Return weights (q, voxels) that add up to 1: the squares of each map's outlying values."""
    squares = np.square(maps - np.median(maps, axis=1, keepdims=True))
    least = np.minimum(_PEAK_DEVIATIONS**2 * maps.var(axis=1), squares.max(axis=1))
    squares[squares < least[:, None]] = 0
    return squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-30)


def _rim(volume: Lattice) -> FloatArray:
    """Return 1 on the mask's rim and 0 inside it. A slab or a ribbon has no inside, and gives NaN.

    The rim is thinner in a brain that is smaller than an adult's, but never under one voxel.
    """
    depths = volume.depths()
    size = np.cbrt(len(depths) * volume.voxel_sizes.prod() / _ADULT_BRAIN_MM3)
    one_voxel = volume.voxel_sizes.max() - volume.voxel_sizes.min() / 2
    is_rim = depths <= max(_RIM_MM * min(size, 1), one_voxel) + 1e-3
    return is_rim * (1.0 if is_rim.mean() < 0.5 else np.nan)


def _motion_share(maps: FloatArray, volume: Lattice, scale: VoxelScale | None) -> FloatArray:
    mean = np.nan_to_num(scale.mean, nan=1) if scale else np.ones(maps.shape[1])
    patterns = rigid_patterns(mean, volume.mask, volume.voxel_sizes, volume.places.T)
    basis = np.linalg.qr(standardised(patterns / (scale.noise if scale else 1)).T)[0]
    return np.square(standardised(maps) @ basis).sum(axis=1)


def _reason(own: Mapping[str, float], best_fit: float) -> str:
    """Return why a component with these measures is an artefact, or "". NaN is never a sign."""
    noisy = f"its voxels are {own['peak_noise']:.1f} times as noisy as most"
    signs = [noisy] * (own["peak_noise"] >= _NOISY)
    signs += ["its time courses are about as fast as white noise"] * (own["fast_power"] >= _FAST)
    grey, white = own["grey_matter_share"], own["white_matter_share"]
    if own["motion_share"] >= _MOVED:
        return f"motion: shifts and turns of the head explain {own['motion_share']:.0%} of its map"
    if own["rim_share"] >= _ON_THE_RIM and signs:
        return f"rim: {own['rim_share']:.0%} of it lies on the edge of the brain, and {signs[0]}"
    if grey < _LEAST_GREY:
        tissue = "white matter" if white > 1 - grey - white else "fluid"
        return f"{tissue}: only {grey:.0%} of it lies in grey matter"
    if len(signs) == 2:
        return f"fluid or vessels: {' and '.join(signs)}"
    if own["shared_fit"] < _POOR_FIT * best_fit:
        return f"noise: people hardly share its map (r = {own['shared_fit']:.2f})"
    return ""


def judge_components(
    maps: FloatArray,
    shared_fits: FloatArray,
    fast: FloatArray,
    scale: VoxelScale | None,
    geometry: Geometry | None,
    tissues: FloatArray | None,
) -> Artefacts:
    """Measure and judge the components whose mean `maps` are (q, voxels).

    `shared_fits` and `fast` (q,) are two of `MEASURES`. `tissues` (2, voxels) holds each voxel's
    probability of grey and of white matter, in a space where that is known.
    """
    weights, found = _peak_weights(maps), {"fast_power": fast, "shared_fit": shared_fits}
    if volume := geometry and geometry.volume:
        found |= {"rim_share": weights @ _rim(volume)}
        found |= {"motion_share": _motion_share(maps, volume, scale)}
    if tissues is not None:
        found["grey_matter_share"], found["white_matter_share"] = tissues @ weights.T
    if scale:
        logs = np.log(unit_of(scale))
        found["peak_noise"] = np.exp(weights @ logs - np.median(logs))
    measures = {name: found.get(name, np.full(len(maps), np.nan)) for name in MEASURES}
    rows = ({name: float(x[k]) for name, x in measures.items()} for k in range(len(maps)))
    return Artefacts(np.array([_reason(own, shared_fits.max()) for own in rows]), measures)
