"""The data from which the report's sections are made."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from lica_nipype.figures.data import FigureData
from lica_nipype.results import Results
from lica_nipype.results.summary import has_p_study
from lica_nipype.stats.parsing.expressions import file_label
from lica_nipype.store.fits import FitRecord

_MOST_CURVES = 4


@dataclass(eq=False)
class Context(FigureData):
    """The figures' data, together with the results that they come from."""

    results: Results

    @classmethod
    def of(cls, results: Results, reference_maps: str | None = None) -> "Context":
        return cls(**vars(results._gather_figures(reference_maps)), results=results)

    @property
    def description(self) -> dict[str, Any]:
        return self.results.description

    @property
    def record(self) -> FitRecord:
        return self.results._stored.record

    @property
    def has_p_study(self) -> bool:
        return has_p_study(self.results)

    @cached_property
    def regions(self) -> pd.DataFrame:
        return self.results.regions

    @cached_property
    def curves(self) -> dict[str, str]:
        """The variables that get figures of their own, each with a label for its files."""
        formula, taken = self.model.design.formula, set[str]()
        names = [name for name in (*formula.curves, *formula.parts) if name != formula.time]
        return {name: file_label(name, taken) for name in names[:_MOST_CURVES]}
