"""The signs by which the wild bootstrap flips residuals.

Flipping takes the clusters' residuals to be independent. Those of people who share a coefficient
with few others, as in a site of three, are not: they sum to zero. Flipped apart, they give too
light a tail for a comparison within the site, so there they are flipped together.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csgraph

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.model.subjects import Subjects
from lica_nipype.stats.sandwich import Sandwich

_TIED = 0.24
"""Clusters are tied if the null model fits this share of one's contribution from the other's."""
_CANCELLED = 0.25
_FEWEST_SIGNS = 8


def draw_signs(n_resamples: int, n_subjects: int, seed: int) -> FloatArray:
    """Draw a random sign, -1 or 1, for each resample and person: (resamples, subjects)."""
    signs = np.random.default_rng(seed).integers(0, 2, (n_resamples, n_subjects), dtype=np.int8)
    return (2 * signs - 1).astype(np.float32)


def _fitted(sandwich: Sandwich) -> FloatArray:
    """Return what the null model fits of each cluster's part in the contrast, (clusters, n)."""
    null, weights, clusters = sandwich.null_basis, sandwich.weights, sandwich.clusters
    return clusters.sum(null[:, :, None] * weights[:, None]).reshape(len(clusters), -1)


def _ties(sandwich: Sandwich) -> IntArray:
    """Return the pairs (2, n) of tied clusters."""
    fitted = _fitted(sandwich) / np.sqrt(sandwich.n_rows * sandwich.shares + 1e-9)[:, None]
    able = np.flatnonzero(np.linalg.norm(fitted, axis=1) > _TIED)
    return able[np.argwhere(np.abs(fitted[able] @ fitted[able].T) > _TIED).T]


def leaders(parts: Sequence[Sandwich]) -> IntArray:
    """Return, for each cluster, the one whose sign it takes in a test of these `parts`.

    A tied set is flipped together only if the contrast compares its members with each other, so
    that what the null model fits of them cancels, and if enough signs are left to resample.
    """
    own, (first, second) = np.arange(len(parts[0].clusters)), np.hstack(list(map(_ties, parts)))
    links = coo_array((first + 1, (first, second)), (len(own), len(own)))
    sets = Subjects(csgraph.connected_components(links, False)[1])
    cancels = np.ones(len(sets), bool)
    for fitted in map(_fitted, parts):
        together, apart = np.square(sets.sum(fitted)), sets.sum(np.square(fitted))
        cancels &= together.sum(axis=1) <= _CANCELLED * apart.sum(axis=1) + 1e-12
    found = np.where(cancels[sets.of_scan], np.array([x[0] for x in sets.scans])[sets.of_scan], own)
    n_signs = min(1 / np.square(np.bincount(found, part.shares)).sum() for part in parts)
    return found if n_signs >= _FEWEST_SIGNS else own
