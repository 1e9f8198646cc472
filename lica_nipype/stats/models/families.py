"""Tests of measures that have one value for each scan, such as a network's strength."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.model.variances import fit_variances
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.linear import LinearModel
from lica_nipype.stats.significance import ALPHA, critical_value

STATISTICS = ["effect", "se", "ci_low", "ci_high", "df", "z", "p", "p_fdr", "p_fwe", "d"]


def with_d_last(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of tests with its columns in their stored order."""
    return table.reindex(columns=[*(name for name in table if name != "d"), "d"])


@dataclass(frozen=True)
class Family:
    """The results that `p_fwe` is corrected over: one kind of measure under one contrast."""

    table: pd.DataFrame
    """A row for each result."""
    names: list[str]
    """Each row's name in the tables of findings and values."""
    statistics: FloatArray
    """Each row's value of the statistic that was resampled."""
    maxima: FloatArray | None
    """The family's largest statistic in each resample; None if nothing was resampled."""
    tail_power: float = 2.0
    """The power of the statistic whose tail is about exponential. For |z| that is the square."""
    significant: dict[str, FloatArray] = field(default_factory=dict)
    """The values (modelled scans,) that were tested, for each row with `p_fwe` under 0.05."""
    is_artefact: BoolArray | None = None
    """The rows of artefacts, which were corrected among themselves and cannot be findings."""
    voxels: Mapping[str, IntArray] = field(default_factory=dict)
    """The indices in the mask of each significant cluster's voxels, by the cluster's name."""
    counts: bool = True
    """Whether `p_study` covers it. If the user stated places, only the stated families count."""

    def of_networks(self) -> "Family":
        """Return the family without the rows of artefacts."""
        if self.is_artefact is None or self.maxima is None:
            return self
        rows = np.flatnonzero(~self.is_artefact)
        names, statistics = [self.names[row] for row in rows], self.statistics[rows]
        table = self.table.iloc[rows]
        return replace(self, table=table, names=names, statistics=statistics, is_artefact=None)


def with_artefacts_apart(
    test: Callable[[BoolArray], Family], chosen: BoolArray, is_artefact: BoolArray
) -> Family:
    """Test the `chosen` measures of networks and of artefacts as two families, in one table."""
    networks, marks = test(chosen & ~is_artefact), is_artefact[chosen]
    if not marks.any():
        return networks
    artefacts = test(chosen & is_artefact)
    order = np.argsort(np.argsort(marks, kind="stable"))
    table = pd.concat([x.table for x in (networks, artefacts) if len(x.table)])
    names = networks.names + artefacts.names
    return replace(
        networks,
        table=table.iloc[order].reset_index(drop=True),
        names=[names[row] for row in order],
        statistics=np.append(networks.statistics, artefacts.statistics)[order],
        is_artefact=marks,
    )


def spread_of(values: FloatArray) -> FloatArray:
    """Return each column's standard deviation, or 1 for a constant column."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)


def measure_family(
    values: FloatArray, names: list[str], design: Design, contrast: Contrast, settings: Testing
) -> Family:
    """Test each column of `values` (scans, measures), and correct over all of them."""
    if values.shape[1] == 0:
        return Family(pd.DataFrame(columns=STATISTICS), names, np.empty(0), None)
    scale = spread_of(values)
    maps = (values / scale)[:, None].astype(np.float32)
    model = LinearModel(maps, design, fit_variances(maps, design.matrix, design.subjects, True))
    every_measure = np.ones(maps.shape[1:], bool)
    test = model.test(contrast, replace(settings, fwe_method="voxel"), every_measure)
    effect, error = test.effect[0] * scale, np.sqrt(test.variance[0]) * scale
    margin = critical_value(test.freedom) * error
    p_fwe = np.nan if test.p_fwe is None or contrast.has_too_few else test.p_fwe[0]
    columns = [effect, error, effect - margin, effect + margin, test.freedom[0]]
    columns += [test.z[0], test.p[0], test.p_fdr[0], p_fwe, contrast.standardised(effect, values)]
    table = pd.DataFrame(dict(zip(STATISTICS, columns, strict=True)), dtype=float)
    significant = significant_values(table, names, values)
    return Family(table, names, np.abs(test.z[0]), test.maxima, significant=significant)


def significant_values(
    table: pd.DataFrame, names: list[str], values: FloatArray
) -> dict[str, FloatArray]:
    """Return the columns of `values` whose rows of `table` are significant, by name."""
    rows = zip(names, values.T, table["p_fwe"], strict=False)  # Some callers give no names.
    return {name: own.copy() for name, own, p_fwe in rows if p_fwe < ALPHA}


def measure_table(values: FloatArray, design: Design, contrast: Contrast) -> pd.DataFrame:
    """Test each column of `values` (scans, measures), without resampling."""
    return measure_family(values, [], design, contrast, Testing(n_permutations=0)).table
