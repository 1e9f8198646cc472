"""Finding one fit's networks among the components of another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, standardised

LEAST_R = 0.5
"""A network is found if its parts, put together, correlate this well with it."""
LEAST_R_OF_A_PART = 0.3


@dataclass(frozen=True)
class Counterpart:
    """The components of another fit that make up one network. It has none if it is not found."""

    parts: IntArray
    """Their indices, the most alike first."""
    weights: FloatArray
    """(parts,) the factors by which their maps add up to the network's."""
    shares: FloatArray
    """(parts,) each one's share of that sum's variance."""
    r: float
    """The network's correlation with the component that is most like it."""
    merged_with: IntArray
    """The other networks that are in that component too."""


def counterparts(ours: FloatArray, theirs: FloatArray, is_artefact: BoolArray) -> list[Counterpart]:
    """Match each of `ours` (q, voxels) with `theirs` (q', voxels), some of which are artefacts.

    A network is split if other components, too, are more like it than like any other network.
    """
    r = np.abs(standardised(ours) @ standardised(theirs).T)
    best, found = r.argmax(axis=1), []
    for index, (own, alike) in enumerate(zip(ours, r, strict=True)):
        is_part = (r.argmax(axis=0) == index) & (alike >= LEAST_R_OF_A_PART) & ~is_artefact
        is_part[best[index]] = True
        parts = np.flatnonzero(is_part)[np.argsort(-alike[is_part])]
        maps: Any = theirs[parts] - theirs[parts].mean(axis=1, keepdims=True)
        weights = np.linalg.lstsq(maps.T, own - own.mean())[0]
        shares = np.square(weights) * maps.var(axis=1)
        kept = slice(len(parts) * bool((weights @ maps).std() >= LEAST_R * own.std()))
        others = np.flatnonzero((best == best[index]) & (r.max(axis=1) >= LEAST_R_OF_A_PART))
        weighted = parts[kept], weights[kept], shares[kept] / shares.sum()
        found.append(Counterpart(*weighted, float(alike.max()), others[others != index]))
    return found
