"""A network's strength: the amplitude of its time course."""

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.settings import Testing
from lica_nipype.stats.measures.base import Measure
from lica_nipype.stats.models.group import GroupModel


class Strength(Measure):
    name = table = "strength"
    quantity = "the natural logarithm of each network's amplitude"
    scale, units = "log amplitude", "in log amplitude"
    is_logarithm = True

    def level(self, values: FloatArray) -> float:
        return 1.0

    def values(self, model: GroupModel, testing: Testing) -> tuple[list[str], FloatArray]:
        return model.names, np.log(model.fit.amplitudes[model.design.rows])
