"""The data from which an analysis's figures and the report's sections are made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import read_contrast
from lica_nipype.analysis.opened import Analysis
from lica_nipype.analysis.tables import qc_table
from lica_nipype.figures.data import FigureData
from lica_nipype.labels import as_names
from lica_nipype.model.variances import Variances
from lica_nipype.store.analyses import Description
from lica_nipype.store.fits import FitRecord

_MOST_CURVES = 4


@dataclass(eq=False)
class Context(FigureData):
    """The figures' data, together with the analysis that they come from."""

    analysis: Analysis
    description: Description
    record: FitRecord

    @classmethod
    def of(cls, analysis: Analysis, reference_maps: str | None = None) -> "Context":
        model, stored, description = analysis.model, analysis.stored, analysis.description
        variances = Variances(*(np.array(description.variances[x]) for x in ("Subject", "Scan")))
        return cls(
            model,
            stored.mask,
            analysis.population(),
            model.population.variances if analysis.new_study else variances,
            analysis.naming(reference_maps),
            analysis.maps(stored.names.group("mean"))[0],
            stored.record.entities,
            stored.record.units,
            qc_table([*stored.record.runs, *description.excluded_runs], analysis.study),
            stored.record.convergence["changes"],
            [read_contrast(each, analysis).regions for each in description.contrasts],
            analysis.testing,
            *(analysis, description, stored.record),
        )

    @cached_property
    def regions(self) -> pd.DataFrame:
        return self.analysis.regions

    @cached_property
    def curves(self) -> dict[str, str]:
        """The variables that get figures of their own, each with a label for its files."""
        formula = self.model.design.formula
        names = [x for x in (*formula.curves, *formula.parts) if x != formula.time][:_MOST_CURVES]
        return dict(zip(names, as_names(names), strict=True))
