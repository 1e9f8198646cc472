"""Tests of the regions' loadings, with effects as a share of baseline.

With `--map-scale shape` each map has a fixed size, so its loadings are relative. When one region
fades, the whole map is scaled up. The fall then looks too small, which `percent_scale` corrects.
The network's other regions also seem to strengthen, so `RegionTests` tests them again without it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.model.regions import Regions
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.families import (
    STATISTICS,
    Family,
    measure_family,
    measure_table,
    significant_values,
)
from lica_nipype.stats.significance import ALPHA, false_discovery_rates, family_wise_p

_LEAST_BASELINE = 0.1
# A floor that keeps a ratio finite when its denominator, the rest of the network, all but vanishes.
_LEAST_REST = 0.2


def _baselines(loadings: FloatArray, design: Design) -> FloatArray:
    """Return each column's prediction for the average participant at baseline."""
    return np.linalg.lstsq(design.matrix, loadings)[0][0]


def is_absent_at_baseline(loadings: FloatArray, design: Design) -> BoolArray:
    """Return, for each column, whether its baseline is too small to take a percentage of."""
    return _baselines(loadings, design) <= _LEAST_BASELINE * np.abs(loadings).mean(axis=0)


def _relative_to_baseline(loadings: FloatArray, design: Design) -> FloatArray:
    """Divide each column by its baseline or, if it has next to none, by its mean size."""
    is_absent, usual = is_absent_at_baseline(loadings, design), np.abs(loadings).mean(axis=0)
    return loadings / np.where(is_absent, usual, _baselines(loadings, design))


def percent_scale(loadings: FloatArray, shares: FloatArray, design: Design) -> FloatArray:
    """Rescale loadings: 1 is baseline, and 0.7 is 30% weaker than the rest of the network.

    If a region with the share w of its network has the loading x, the rest of the network has
    (1 - w x) / (1 - w), and their ratio is x (1 - w) / (1 - w x). Each column is stretched by the
    slope of that curve over the loadings that the design predicts. A straight line changes no
    p-value, and the ratio itself, being skewed, would cost power.
    """
    loadings = _relative_to_baseline(loadings, design)
    predicted = design.matrix @ np.linalg.lstsq(design.matrix, loadings)[0]
    rests = np.maximum(1 - shares * np.percentile(predicted, [5, 95], axis=0), _LEAST_REST)
    return 1 + (loadings - 1) * np.maximum(1 - shares, _LEAST_REST) / rests.prod(axis=0)


@dataclass(frozen=True)
class RegionTests:
    """Tests the regions of a fit under one design."""

    regions: Regions
    loadings: FloatArray
    """(modelled scans, regions), on the scale of the maps that are tested."""
    in_signal: FloatArray
    """The same loadings in the units of the signal, where they follow the network's strength."""
    is_relative: bool
    """Whether the maps have a fixed size, as they do unless they are in the signal's units."""
    design: Design
    component_names: list[str]

    @property
    def names(self) -> list[str]:
        return self.regions.names(self.component_names)

    @property
    def values(self) -> FloatArray:
        """The values that are tested, (modelled scans, regions)."""
        return percent_scale(self.loadings, self.regions.shares * self.is_relative, self.design)

    def test(self, contrast: Contrast, settings: Testing, chosen: BoolArray) -> Family:
        """Test the `chosen` regions as one family."""
        indices = np.flatnonzero(chosen)
        names = [self.names[index] for index in indices]
        values = self.values
        family = measure_family(values[:, chosen], names, self.design, contrast, settings)
        table, components = family.table, self.regions.components[indices]
        table.insert(0, "region", indices + 1)
        table.insert(1, "component", [self.component_names[index] for index in components])
        table = table.assign(name=names, retested=False, paired_with=None).set_axis(indices)
        if self.is_relative and len(table) and not contrast.is_level:
            for component in np.unique(components):
                own = indices[components == component]
                self._retest(table, values, own, contrast, family.maxima)
            table["p_fdr"] = false_discovery_rates(table["p"].to_numpy())
        return replace(
            family,
            table=table.reset_index(drop=True),
            statistics=np.abs(table["z"].to_numpy(float)),
            significant=significant_values(table, names, values[:, chosen]),
        )

    def _retest(
        self,
        table: pd.DataFrame,
        values: FloatArray,
        rest: IntArray,
        contrast: Contrast,
        maxima: FloatArray | None,
    ) -> None:
        """While a network's strongest result is significant, test its other regions without it.

        Two regions only ever move against each other, so the last two are reported as a pair. If
        both are significant, the result goes to the one that changed in the signal's units too.
        `table` and `values` are changed in place.
        """
        corrected = "p" if maxima is None else "p_fwe"
        level = ALPHA / len(table) if maxima is None else ALPHA
        while len(rest) > 1:
            changed = table.loc[rest, "z"].abs().idxmax()
            is_significant = table.loc[rest, corrected] < level
            if not is_significant[changed]:
                return
            if len(rest) == 2 and is_significant.all():
                absolute = measure_table(self.in_signal[:, rest], self.design, contrast)
                changed = rest[absolute["z"].abs().argmax()]
            rest = rest[rest != changed]
            table.loc[rest, "retested"] = True
            if len(rest) == 1:
                table.loc[rest, ["effect", "se", "ci_low", "ci_high", "d"]] = np.nan
                table.loc[rest, ["z", "p", "p_fwe"]] = 0, 1, np.nan if maxima is None else 1
                pair = [changed, rest[0]]
                table.loc[pair, "paired_with"] = table.loc[pair[::-1], "name"].to_numpy()
                return
            values[:, rest] = self.among(rest)
            again = measure_table(values[:, rest], self.design, contrast)
            if maxima is not None:
                p_fwe = family_wise_p(np.abs(again["z"].to_numpy()), maxima)
                again["p_fwe"] = np.maximum(p_fwe, again["p"])
            table.loc[rest, STATISTICS] = again.to_numpy(float)

    def among(self, rest: IntArray) -> FloatArray:
        """Return the values of some regions as if they were their whole network."""
        loadings = _relative_to_baseline(self.loadings[:, rest], self.design)
        shares = self.regions.shares[rest] / self.regions.shares[rest].sum()
        whole = np.maximum(loadings @ shares, _LEAST_REST)
        return percent_scale(loadings / whole[:, None], shares, self.design)
