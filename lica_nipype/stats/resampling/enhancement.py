"""The inner loop of TFCE, which Numba compiles when it is first called."""

from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.stats.resampling.compiled import compiled


@compiled
def _from_the_top(values: Any, cuts: Any) -> tuple[Any, Any]:
    """Return each voxel's level, and the voxels above level 0 with the highest level first."""
    levels, places = np.empty(len(values), np.uint8), np.zeros(len(cuts) + 1, np.int64)
    for voxel, value in enumerate(values):
        size, level = abs(value), 0
        for step in range(16):  # Most values are low, and counting has no branch to mispredict.
            level += size >= cuts[step]
        while size >= cuts[level] and level < len(cuts) - 1:
            level += 1
        levels[voxel] = level
        places[level] += 1
    total = 0
    for level in range(len(cuts) - 1, -1, -1):
        places[level], total = total, total + places[level]
    order, n_above = np.empty(len(values), np.uint32), places[0]
    for voxel, own in enumerate(levels):
        order[places[own]] = voxel
        places[own] += 1
    return levels, order[:n_above]


@compiled
def enhance(
    values: Any, cuts: Any, gains: Any, starts: Any, neighbours: Any, extents: Any
) -> FloatArray:
    """Return the TFCE scores of one map, in one sweep from its peaks down.

    A voxel's level is the number of `cuts` that it reaches, and `gains[level]` is the sum of
    h^2 dh up to there. The neighbours of voxel v are `neighbours[starts[v] : starts[v + 1]]`.

    Clusters are trees (union-find). A root's score is what its cluster has earned down to the level
    `paid`, and any other voxel's is its own less its parent's.
    """
    paid, order = _from_the_top(values, cuts)
    parents, sides = np.empty(len(values), np.uint32), np.zeros(len(values), np.int8)
    scores, sizes = np.zeros(len(values)), np.empty(len(values))
    joined, n_joined = np.empty(len(values), np.uint32), 0
    for voxel in order:
        root, level, side = voxel, paid[voxel], 1 if values[voxel] > 0 else -1
        parents[voxel], sides[voxel], sizes[voxel] = voxel, side, extents[voxel]
        for link in range(starts[voxel], starts[voxel + 1]):
            other = neighbours[link]
            if sides[other] != side:
                continue
            while parents[other] != other:
                other = parents[other]
            if other == root:
                continue
            if paid[other] != level:
                scores[other] += np.sqrt(sizes[other]) * (gains[paid[other]] - gains[level])
                paid[other] = level
            if sizes[other] >= sizes[root]:
                root, other = other, root
            parents[other], joined[n_joined] = root, other
            sizes[root] += sizes[other]
            scores[other] -= scores[root]
            n_joined += 1
    for voxel in order:
        if parents[voxel] == voxel:
            scores[voxel] += np.sqrt(sizes[voxel]) * gains[paid[voxel]]
    for index in range(n_joined - 1, -1, -1):
        scores[joined[index]] += scores[parents[joined[index]]]
    return scores
