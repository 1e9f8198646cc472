"""A network's mean in each of the user's own places."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.measures.base import Measure, Row
from lica_nipype.stats.models.components import tested_components
from lica_nipype.stats.models.families import STATISTICS
from lica_nipype.stats.models.group import GroupModel


class Rois(Measure):
    name, table = "roi", "rois"
    quantity = "each tested network's mean in each place that was stated beforehand"
    scale, units = "mean of the map in the place", "in the map's units"
    title, is_of_maps = "Mean", True
    note = "A voxel counts by the share of it that the place covers."

    @property
    def columns(self) -> list[str]:
        return ["name", "component", "roi", *STATISTICS]

    def names(self, table: pd.DataFrame, contrast: str) -> list[str]:
        return table["name"].tolist()

    def subject(self, row: Row, networks: Mapping[str, str]) -> str:
        return f"The mean of {networks[row['component']]} in {row['roi']}"

    def is_asked(self, testing: Testing) -> bool:
        return bool(testing.rois)

    def values(self, model: GroupModel, testing: Testing) -> tuple[list[str], FloatArray]:
        chosen = tested_components(testing, len(model.names))
        names = [f"{model.names[k]}_{x}" for k, x in product(chosen, model.places.names)]
        return names, np.hstack([model.means_in_places(k) for k in chosen])

    def _observed(self, model: GroupModel, contrast: Contrast, n_values: int) -> BoolArray:
        return np.resize(model.observed_places(contrast), n_values)

    def _heading(self, model: GroupModel, names: list[str]) -> dict[str, list[str]]:
        labels = dict(zip(model.places.names, map(str, model.places.labels), strict=True))
        components, places = ([name.partition("_")[n] for name in names] for n in (0, 2))
        return {"name": names, "component": components, "roi": [labels[x] for x in places]}
