"""What a measure has to define, and what it gets by default."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.labels import networks_in
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.models.families import (
    STATISTICS,
    Family,
    measure_family,
    with_artefacts_apart,
)
from lica_nipype.stats.models.group import GroupModel

Row = Mapping[str, Any]
"""A row of one of a contrast's tables."""
LEAST_READ = 0.87
"""Noise shrinks estimated changes. Intervals allow for an estimate of this share of the truth."""


class Kind:
    """A kind of result, and the words for it."""

    name: str
    """Its name in the `measure` column of findings and values."""
    table: str
    """The end of the name of a contrast's file, and the attribute of a contrast's result."""
    quantity: str
    """What is tested, in words that can follow "to test"."""
    scale: str
    """What its values are in, as on a figure's axis."""
    units: str
    """The words after the size of an effect."""
    is_logarithm = False
    """Whether its values are logarithms, so that a sentence gives their changes in percent."""
    level_units = ""
    """The units of the number whose logarithm is tested."""
    is_of_maps = False
    """Whether it is in the maps' units. A sentence gives those as a share of the network's peak."""
    note = ""
    """Anything else that a reader of its table needs to know."""
    bias = 0.4
    """The bias that unlike scans are taken to leave in it at the least, in standard deviations for
    each unit of the logarithm of their error variance."""
    keys: tuple[str, ...] = ("component",)
    """The columns that say which networks a row is of."""

    @property
    def title(self) -> str:
        """Its name at the head of a column, before "of"."""
        return self.name.capitalize()

    @property
    def columns(self) -> list[str]:
        return [*self.keys, *STATISTICS]

    def names(self, table: pd.DataFrame, contrast: str) -> list[str]:
        """Return the names that findings and values have for the rows of a contrast's table."""
        return ["_".join(own) for own in table[list(self.keys)].to_numpy()]

    def level(self, values: FloatArray) -> float:
        """Return what to divide an effect on `values` (scans,) by to make it a relative change."""
        return float(max(abs(values.mean()), values.std()))

    def subject(self, row: Row, networks: Mapping[str, str]) -> str:
        """Return the start of a finding's sentence. `networks` names each component."""
        return f"The {self.name} of {networks[row['component']]}"


class Measure(Kind, ABC):
    """A number that each visit has for each network, or for each part or pair of networks."""

    @abstractmethod
    def values(self, model: GroupModel, testing: Testing) -> tuple[list[str], FloatArray]:
        """Return names, such as IC01 or IC01_IC02, and the values (modelled scans, names)."""

    def is_asked(self, testing: Testing) -> bool:
        """Return whether these settings ask for the measure."""
        return True

    def in_methods(self, testing: Testing) -> str:
        """Return the `quantity` as these settings make it."""
        return self.quantity

    def noise(self, model: GroupModel, gains: FloatArray, dimensions: FloatArray) -> FloatArray:
        """Return how noisy each scan's values are, given its `noise_gains` and its dimensions."""
        return 1 / dimensions[:, np.newaxis]

    def test(self, model: GroupModel, contrast: Contrast, testing: Testing) -> Family | None:
        """Test the values that hold a chosen network, with intervals that allow for shrinkage."""
        family = self._test(model, contrast, testing) if self.is_asked(testing) else None
        if family:
            allow_for_shrinkage(family.table, model, contrast)
        return family

    def _observed(self, model: GroupModel, contrast: Contrast, n_values: int) -> BoolArray:
        """Mark the values that enough of the contrast's scans have."""
        return np.ones(n_values, bool)

    def _heading(self, model: GroupModel, names: list[str]) -> dict[str, list[str]]:
        """Return the columns that come before the statistics."""
        return {key: [networks_in(x)[place] for x in names] for place, key in enumerate(self.keys)}

    def _test(self, model: GroupModel, contrast: Contrast, testing: Testing) -> Family | None:
        names, values = self.values(model, testing)

        def test(chosen: BoolArray) -> Family:
            own = list(compress(names, chosen))
            return measure_family(values[:, chosen], own, model.design, contrast, testing)

        chosen = model.are_tested(names, testing) & self._observed(model, contrast, len(names))
        family = with_artefacts_apart(test, chosen, model.hold_artefacts(names, testing))
        for place, column in enumerate(self._heading(model, family.names).items()):
            family.table.insert(place, *column)
        return family


def allow_for_shrinkage(table: pd.DataFrame, model: GroupModel, contrast: Contrast) -> None:
    """Widen the intervals of a difference, in place. An earlier release's fit keeps its own."""
    if not (contrast.is_level or model.fit.is_from_before_format_4):
        table["ci_low"] = np.minimum(table["ci_low"], table["ci_low"] / LEAST_READ)
        table["ci_high"] = np.maximum(table["ci_high"], table["ci_high"] / LEAST_READ)
