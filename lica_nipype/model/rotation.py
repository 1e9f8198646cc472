"""The rotation, common to all scans, that turns aligned maps into networks.

A network is sparse and one-sided, which is what skewness measures. FastICA's usual contrast has
many nearly equal optima on real maps, so its result depends on where it starts. The sum of squared
skewness has one clear optimum, which most random starts reach.
"""

import warnings
from functools import partial
from itertools import chain

import numpy as np

from lica_nipype.arrays import (
    BoolArray,
    FloatArray,
    blocks,
    column_blocks,
    cross,
    parallel_each,
    parallel_map,
)
from lica_nipype.model.group_ica import fast_ica, stability_of
from lica_nipype.model.iteration import FEW_COMPONENTS, must_settle, nearest_orthonormal

STARTS_PER_RESTART = 5
_MOST_STEPS, _STARTS_AT_ONCE = 1000, 25
_TOLERANCE, _ROUGH_TOLERANCE = 1e-6, 1e-5
# Each step keeps this much of the last one, without which the iteration can go round in circles.
_DAMPING = 0.5
_LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.5, 1.0


def _third_moments(maps: FloatArray) -> FloatArray:
    """Return the mean product of every three maps, as (q, q * q). Each is computed once."""
    q, n_voxels = maps.shape
    moments = np.empty((q, q, q))

    def fill(k: int) -> None:
        parts = (maps[k:, block] for block in column_blocks(maps))
        own = sum(cross(part * part[0], part) for part in parts) / n_voxels
        moments[k, k:, k:] = moments[k:, k, k:] = moments[k:, k:, k] = own

    parallel_each(fill, range(q))
    return moments.reshape(q, q * q)


def _climb(
    moments: FloatArray, starts: FloatArray, awaited: BoolArray | None
) -> list[tuple[float, FloatArray]]:
    """Return the maximum of the sum of squared third moments near each start, with its rotation.

    A climb ends when the `awaited` rows have settled. Without them the result is rough: each row's
    change counts by what the row adds to the sum.
    """
    q, rotations = len(moments), nearest_orthonormal(starts).astype(moments.dtype)
    heights, climbing = np.zeros(len(starts)), np.arange(len(starts))
    for _ in range(_MOST_STEPS):
        old = rotations[climbing]
        slopes = ((old.reshape(-1, q) @ moments).reshape(-1, q, q, q) @ old[..., None])[..., 0]
        skewness = np.vecdot(slopes, old)
        squares = skewness**2
        # Among many rows the weak ones are not waited for. Less damping lets them keep pace.
        damping = _DAMPING * (np.minimum(squares, 1)[..., None] if q > FEW_COMPONENTS else 1)
        new = nearest_orthonormal(skewness[..., None] * slopes + damping * old)
        changes = np.abs(new - old).max(axis=2)
        rotations[climbing], heights[climbing] = new, squares.sum(axis=1)
        if awaited is None:
            moves = (changes * squares).max(axis=1) > _ROUGH_TOLERANCE * squares.max(axis=1)
        else:
            moves = changes[:, awaited].max(axis=1) >= _TOLERANCE
        if not len(climbing := climbing[moves]):
            break
    return list(zip(heights.tolist(), rotations, strict=True))


def _separate_two_sided(rotation: FloatArray, maps: FloatArray) -> FloatArray:
    """Unmix the maps that have no skewness by FastICA, since skewness cannot tell them apart."""
    turned = rotation @ maps
    variances, third = turned.var(axis=1), np.einsum("qv,qv,qv->q", turned, turned, turned)
    is_flat = np.abs(third / maps.shape[1]) < _LEAST_SKEWNESS * variances**1.5
    fourth = np.array([np.square(np.square(own)).mean() for own in turned]) / variances**2
    is_flat &= must_settle(variances) | (fourth - 3 > _LEAST_KURTOSIS)
    if is_flat.sum() < 2:
        return rotation
    white = np.sqrt(maps.shape[1]) * nearest_orthonormal(turned[is_flat])
    with warnings.catch_warnings():  # Maps of plain noise have no optimum to converge to.
        warnings.filterwarnings("ignore", "FastICA did not converge")
        turn = fast_ica(white, np.eye(len(white)))
    if np.abs(((turn @ white) ** 4).mean(axis=1) - 3).max() < _LEAST_KURTOSIS:
        return rotation  # All are noise, and FastICA would leave them where rounding took it.
    rotation = rotation.copy()
    rotation[is_flat] = turn @ rotation[is_flat]
    return rotation


def most_skewed(
    mean_maps: FloatArray, n_restarts: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Find the rotation that makes the aligned mean maps (q, voxels) most skewed.

    Each direction of the maps is weighted by the share of a scan's variance that it holds, so
    that the directions which scans hardly share have little influence.

    Returns the orthogonal matrix (q, q) that takes the aligned maps to the networks, and their
    stability (q,): each network's mean |r| with its closest match from each of the other starts.
    """
    maps = mean_maps.astype(float)
    q, n_voxels = maps.shape
    shares, axes = np.linalg.eigh(cross(maps, maps) / n_voxels)
    weighted = (axes * np.sqrt(np.maximum(shares, 0))) @ axes.T @ maps
    weighted /= weighted.std()
    # With the third moments at hand, a step costs the same however many voxels there are.
    moments = _third_moments(weighted)
    starts = rng.standard_normal((STARTS_PER_RESTART * n_restarts, q, q))
    climb = partial(_climb, moments, awaited=np.ones(q, bool))
    if q > FEW_COMPONENTS:  # Only the best start is then climbed to the top.
        climb = partial(_climb, moments.astype(np.float32), awaited=None)
    batches = (starts[x] for x in blocks(len(starts), min(_STARTS_AT_ONCE, 2**18 // q**3)))
    found = chain.from_iterable(parallel_map(climb, batches))
    best, *others = (rotation for _, rotation in sorted(found, key=lambda each: -each[0]))
    if q > FEW_COMPONENTS:
        awaited = must_settle(np.square(best @ axes) @ shares)
        [(_, best)] = _climb(moments, best[None].astype(float), awaited)
    return _separate_two_sided(best, maps), stability_of(best, others)
