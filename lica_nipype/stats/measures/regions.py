"""A region's loading: how strongly a visit's map shows that part of its network."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.phrases import number
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.measures.base import Measure, Row
from lica_nipype.stats.models.families import Family, with_artefacts_apart
from lica_nipype.stats.models.group import GroupModel


class Regions(Measure):
    name, table = "region", "regions"
    quantity = "each region's loading"
    scale, units = "loading (baseline = 1)", "of baseline"
    note = (
        "The average participant at baseline has 1, so an effect of -0.3 is 30% weaker. A region "
        "is `retested` if another region of its network changed, and was then tested again without "
        "that region. Where only two are left, each is `paired_with` the other: they changed in "
        "relation to each other, and the data cannot say for certain which one moved."
    )

    @property
    def columns(self) -> list[str]:
        return ["region", *super().columns, "name", "retested", "paired_with"]

    def names(self, table: pd.DataFrame, contrast: str) -> list[str]:
        return table["name"].tolist()

    def subject(self, row: Row, networks: Mapping[str, str]) -> str:
        return f"In {networks[row['component']]}, the region {place_in_words(row)}"

    def values(self, model: GroupModel, testing: Testing) -> tuple[list[str], FloatArray]:
        tests = model.region_tests
        return (tests.names, tests.values) if tests else ([], np.empty((len(model.design.rows), 0)))

    def noise(self, model: GroupModel, gains: FloatArray, dimensions: FloatArray) -> FloatArray:
        """A network's own ratio rises when it loses a region, so the scan's others count too."""
        assert model.fit.regions
        ratios = gains**2 - 1
        return np.sqrt(ratios * ratios.mean(axis=1, keepdims=True))[:, model.fit.regions.components]

    def _test(self, model: GroupModel, contrast: Contrast, testing: Testing) -> Family | None:
        if (tests := model.region_tests) is None:
            return None
        chosen = model.are_tested(tests.names, testing) & model.observed_regions(contrast)
        is_artefact = model.hold_artefacts(tests.names, testing)
        return with_artefacts_apart(partial(tests.test, contrast, testing), chosen, is_artefact)


def place_in_words(row: Row) -> str:
    """Return where a region or a cluster lies: its anatomy if that is known, and its peak."""
    where = [f"in the {row['anatomy']}"] if isinstance(row.get("anatomy"), str) else []
    if pd.notna(row["x"]):
        where.append(f"at ({', '.join(number(row[axis], '.0f') for axis in 'xyz')}) mm")
    return " ".join(where) or f"at vertex {row['peak_vertex']:.0f}"
