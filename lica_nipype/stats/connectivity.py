"""Full and partial correlations between networks, as the Fisher's z that is tested."""

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray

RIDGE = 0.01
"""What is added to a correlation matrix's diagonal before it is inverted, as in FSLNets."""


def partial_correlations(correlations: FloatArray, kept: IntArray) -> FloatArray:
    """Return the partial correlations (scans, q, q) among the `kept` networks.

    A pair with any other network keeps its full correlation.
    """
    among = slice(None), kept[:, None], kept
    precision = np.linalg.inv(correlations[among] + RIDGE * np.eye(len(kept)))
    roots = np.sqrt(np.diagonal(precision, 0, 1, 2))
    partial = correlations.copy()
    partial[among] = -precision / (roots[:, :, None] * roots[:, None])
    return partial


def pairs_z(correlations: FloatArray, gains: FloatArray | None) -> FloatArray:
    """Return Fisher's z (scans, pairs) of matrices (scans, q, q), at the study's average noise.

    Noise in two time courses weakens their correlation by the product of their maps' `gains`
    (Spearman's attenuation). Unlike in FSLNets, z is not multiplied by the root of the scan's
    length, so a shorter scan does not read as less connected.
    """
    first, second = np.triu_indices(correlations.shape[1], 1)
    z = np.arctanh(np.clip(correlations[:, first, second], -1 + 1e-7, 1 - 1e-7))
    if gains is None:
        return z
    attenuation = gains[:, first] * gains[:, second]
    return z * attenuation / attenuation.mean(axis=0)
