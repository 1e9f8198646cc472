"""Full and partial correlations between networks, as the Fisher's z that is tested."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.settings import Testing
from lica_nipype.stats.measures.base import Measure, Row
from lica_nipype.stats.models.components import excluded_components
from lica_nipype.stats.models.group import GroupModel

RIDGE = 0.01
"""What is added to a correlation matrix's diagonal before it is inverted, as in FSLNets."""


class Connectivity(Measure):
    name = table = "connectivity"
    quantity = "Fisher's z of the correlation between each pair of networks"
    scale, units = "Fisher's z", "in Fisher's z"
    note = "With --connectivity partial, it is the partial correlation."
    bias = 0.75  # Noisier confounds leave more of a shared signal in a few pairs.
    keys = "component", "other_component"

    def subject(self, row: Row, networks: Mapping[str, str]) -> str:
        return f"The connectivity between {' and '.join(networks[row[x]] for x in self.keys)}"

    def in_methods(self, testing: Testing) -> str:
        kinds = {"full": "correlation", "partial": f"partial correlation (with a ridge of {RIDGE})"}
        return self.quantity.replace("correlation", kinds[testing.connectivity])

    def values(self, model: GroupModel, testing: Testing) -> tuple[list[str], FloatArray]:
        names = ["_".join(pair) for pair in combinations(model.names, 2)]
        correlations, q = model.fit.connectivity, len(model.names)
        if testing.connectivity == "partial":
            kept = np.delete(np.arange(q), excluded_components(testing, q))
            networks = kept[~model.artefacts(testing)[kept]]
            correlations = partial_correlations(correlations, kept, networks)
        return names, pairs_z(correlations, model.fit.attenuation)[model.design.rows]

    def noise(self, model: GroupModel, gains: FloatArray, dimensions: FloatArray) -> FloatArray:
        """A correction for noise enlarges the error too."""
        first, second = np.triu_indices(gains.shape[1], 1)
        enlarged = (gains[:, first] * gains[:, second]) ** (2 * (model.fit.attenuation is not None))
        return enlarged / dimensions[:, None]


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
