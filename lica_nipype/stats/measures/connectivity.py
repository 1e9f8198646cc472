"""Full and partial correlations between networks, as the Fisher's z that is tested."""

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray

RIDGE = 0.01
"""What is added to a correlation matrix's diagonal before it is inverted, as in FSLNets."""


def partial_correlations(correlations: FloatArray, *sets: IntArray) -> FloatArray:
    """Return the partial correlations (scans, q, q) among each of some `sets` of components.

    A pair takes its value from the last set that holds it, or else keeps its full correlation.
    """
    partial = correlations.copy()
    for own in sets:
        among = slice(None), own[:, None], own
        precision = np.linalg.inv(correlations[among] + RIDGE * np.eye(len(own)))
        roots = np.sqrt(np.diagonal(precision, 0, 1, 2))
        partial[among] = -precision / (roots[:, :, None] * roots[:, None])
    return partial


def pairs_z(correlations: FloatArray, gains: FloatArray | None) -> FloatArray:
    """Return Fisher's z (scans, pairs) of matrices (scans, q, q).

    Unlike in FSLNets, z is not multiplied by the root of the scan's length, so a shorter scan does
    not read as less connected. Given `gains`, noise has weakened each correlation by the product of
    two of them (Spearman's attenuation), and z is taken to the study's average noise.
    """
    first, second = np.triu_indices(correlations.shape[1], 1)
    z = np.arctanh(np.clip(correlations[:, first, second], -1 + 1e-7, 1 - 1e-7))
    if gains is None:
        return z
    attenuation = gains[:, first] * gains[:, second]
    return z * attenuation / attenuation.mean(axis=0)
