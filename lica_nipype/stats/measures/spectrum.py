"""A network's spectrum, as one number: how slow its time course is."""

from collections.abc import Mapping

from lica_nipype.arrays import FloatArray
from lica_nipype.denoise.operator import NETWORK_BAND
from lica_nipype.errors import InputError
from lica_nipype.settings import Testing
from lica_nipype.stats.measures.base import Measure, Row
from lica_nipype.stats.models.group import GroupModel


class Spectrum(Measure):
    name = table = "spectrum"
    quantity = (
        "the mean log period of each network's time course, weighted by its power in three bands "
        f"from {NETWORK_BAND[0]:g} to {NETWORK_BAND[1]:g} Hz"
    )
    scale, units = "log period (s)", "in log period"
    is_logarithm, level_units = True, "s"
    note = "Higher is slower. It is corrected for run length, censoring and noise."

    def level(self, values: FloatArray) -> float:
        return 1.0

    def subject(self, row: Row, networks: Mapping[str, str]) -> str:
        return f"The typical period of {networks[row['component']]}"

    def in_methods(self, testing: Testing) -> str:
        return f"{self.quantity} (corrected for run length, censoring and noise)"

    def is_asked(self, testing: Testing) -> bool:
        return testing.spectrum

    def values(self, model: GroupModel, testing: Testing) -> tuple[list[str], FloatArray]:
        if model.fit.log_periods is None:
            raise InputError(
                "--spectrum needs runs that were reduced by release 0.5.0 or later, and that keep "
                "most of the band from 0.01 to 0.1 Hz. Run the command again from the images, with "
                "a wider band if it was narrow."
            )
        return model.names, model.fit.log_periods[model.design.rows]
