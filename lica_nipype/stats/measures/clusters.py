"""Clusters of voxels. They are reported as measures are, but a test of the maps finds them."""

from collections.abc import Mapping

import pandas as pd

from lica_nipype.phrases import count
from lica_nipype.stats.measures.base import Kind, Row
from lica_nipype.stats.measures.regions import place_in_words
from lica_nipype.stats.models.clusters import cluster_names


class Clusters(Kind):
    name, table = "cluster", "clusters"
    quantity = "the unshrunk maps, in clusters"
    scale, units = "mean of the map in the cluster", "at the peak"
    is_of_maps = True
    bias = 2.0  # The search finds the place of the largest bias, and adds its own luck to it.
    note = (
        "A cluster has |z| over the threshold or a family-wise p under 0.05. Size is in voxels; "
        "coordinates (mm), the effect, its 95% interval and p-values are the peak's. For CIFTI, "
        "area is in square mm and volume in cubic mm. The image of the table's name holds each "
        "cluster's number. A visit's mean over a cluster is for plotting only: the test chose the "
        "cluster, so testing those values again would be circular."
    )

    def names(self, table: pd.DataFrame, contrast: str) -> list[str]:
        return cluster_names(contrast, table)

    def subject(self, row: Row, networks: Mapping[str, str]) -> str:
        size = count(row["size"], "grayordinate" if "structure" in row else "voxel")
        network = networks[row["component"]]
        return f"In {network}, the peak of a cluster of {size} {place_in_words(row)}"
