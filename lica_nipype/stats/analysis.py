"""A fit under one design: everything that can be asked without fitting again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Selected, Stack
from lica_nipype.errors import InputError, warn
from lica_nipype.model.population import Population, estimate_population
from lica_nipype.settings import Fitting, Testing
from lica_nipype.stats.balance import too_predicted, warn_of_imbalance
from lica_nipype.stats.contrasts import Contrast
from lica_nipype.stats.design import Design
from lica_nipype.stats.linear_model import Estimate, LinearModel, MapTest
from lica_nipype.stats.networks import fisher_z, measure_table

_WORTH_A_WARNING = 0.01


@dataclass(frozen=True)
class Fit:
    """What tests need of a decomposition."""

    unmixed: Stack
    """(scans, q, voxels), each map of about unit variance."""
    amplitudes: FloatArray
    """(scans, q)."""
    connectivity: FloatArray
    """(scans, q, q) correlations."""
    scan_fits: FloatArray
    """(scans, q) each map's correlation with the population's."""
    active: BoolArray
    """(q, voxels), judged without the design."""
    testable: BoolArray
    """(voxels,) where enough scans were observed and not predicted."""
    missing: IntArray
    """(2, n) the scan and voxel of each value that was predicted."""
    population: Population
    """The method's own. Only the published methods' has seen a design."""
    design: FloatArray
    """(scans, p): the one it saw."""


def component_names(q: int) -> list[str]:
    return [f"IC{number:02d}" for number in range(1, q + 1)]


def chosen_components(written: tuple[str, ...], q: int) -> list[int]:
    """Indices from numbers that start at 1 or names such as IC03; all, if none is written."""
    digits = [text.upper().removeprefix("IC") for text in written]
    for text, number in zip(written, digits, strict=True):
        if not (number.isdecimal() and len(number) < 6 and 1 <= int(number) <= q):
            raise InputError(f"--test-components {text}: give numbers from 1 to {q}.")
    return sorted({int(number) - 1 for number in digits}) or list(range(q))


def warn_of_variance(settings: Testing) -> None:
    if settings.variance == "model":
        warn(
            "--variance model pools the variance over voxels, but people differ more inside a "
            "network than outside it, so its p-values run too small there. Use it to replicate "
            "published work."
        )


class Analysis:
    """A fit, a design and a map scale."""

    def __init__(self, fit: Fit, design: Design, settings: Fitting) -> None:
        self.fit, self.design, self.settings = fit, design, settings
        self.is_signal = settings.map_scale == "signal"
        self.maps = Selected(fit.unmixed, design.rows, fit.amplitudes if self.is_signal else None)
        self.names = component_names(fit.unmixed.shape[1])

    @cached_property
    def population(self) -> Population:
        """s0 for the average participant at baseline, with the variances around it."""
        own, matrix, settings = self.fit.population, self.design.matrix, self.settings
        if settings.sees_design and not self.is_signal and _same_model(self.fit.design, matrix):
            return own
        if len(matrix) <= matrix.shape[1] or len(self.design.subjects) == 1:
            matrix = matrix[:, :1]
        subjects = self.design.subjects.or_scans()
        found = estimate_population(
            self.maps, matrix, subjects, settings.n_states, not self.is_signal
        )
        if settings.method != "dual-regression":
            return found
        scale = self.fit.amplitudes.mean(axis=0)[:, None] if self.is_signal else 1
        return replace(found, maps=(own.maps * scale).astype(np.float32))

    @cached_property
    def _model(self) -> LinearModel:
        return LinearModel(self.maps, self.design, self.population.variances)

    def _too_predicted(self, contrast: Contrast) -> BoolArray:
        return too_predicted(self.design, contrast, self.fit.missing, self.fit.unmixed.shape)

    def region(self, contrast: Contrast, settings: Testing) -> BoolArray:
        region = np.zeros_like(self.fit.active)
        chosen = chosen_components(settings.test_components, len(region))
        region[chosen] = self.fit.active[chosen] if settings.test_region == "active" else True
        return region & self.fit.testable & ~self._too_predicted(contrast)

    def warn_of_imbalance(
        self, contrasts: Sequence[Contrast], visits: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        fits = None if self.is_signal else self.fit.scan_fits
        warn_of_imbalance(self.design, contrasts, visits, fits)
        lost = {c.name: (self.fit.testable & self._too_predicted(c)).mean() for c in contrasts}
        if many := [f"{name} ({x:.0%})" for name, x in lost.items() if x >= _WORTH_A_WARNING]:
            warn(
                "Some voxels are not tested, because too many of the scans compared lack them: "
                f"{', '.join(many)}. Look at coverage in the QC table."
            )

    def predict(self, contrast: Contrast, settings: Testing) -> Estimate:
        return self._model.estimate(contrast, self._for_variance(settings))

    def test(self, contrast: Contrast, settings: Testing, edges: IntArray | None) -> MapTest:
        if settings.n_permutations and settings.fwe_method != "voxel" and edges is None:
            raise InputError(
                f"--fwe-method {settings.fwe_method} needs to know which voxels are neighbours, "
                "which only a volume's mask tells. Use --fwe-method voxel."
            )
        region = self.region(contrast, settings)
        return self._model.test(contrast, settings, region, edges, self._for_variance(settings))

    def _for_variance(self, settings: Testing) -> Population | None:
        return self.population if settings.variance == "model" else None

    def strength(self, contrast: Contrast, settings: Testing) -> pd.DataFrame:
        """Effects are on the natural logarithm of the amplitude."""
        chosen = chosen_components(settings.test_components, len(self.names))
        values = np.log(self.fit.amplitudes[self.design.rows][:, chosen])
        table = measure_table(values, self.design, contrast, settings)
        table.insert(0, "component", [self.names[index] for index in chosen])
        return table

    def connectivity(self, contrast: Contrast, settings: Testing) -> pd.DataFrame:
        """Effects are on Fisher's z, for each pair that holds a chosen component."""
        chosen = set(chosen_components(settings.test_components, len(self.names)))
        pairs = [pair for pair in combinations(range(len(self.names)), 2) if chosen & set(pair)]
        first, second = np.array(pairs, int).reshape(-1, 2).T
        values = fisher_z(self.fit.connectivity[self.design.rows][:, first, second])
        table = measure_table(values, self.design, contrast, settings)
        table.insert(0, "component", [self.names[index] for index in first])
        table.insert(1, "other_component", [self.names[index] for index in second])
        return table


def _same_model(first: FloatArray, second: FloatArray) -> bool:
    """Whether the columns after the intercept span the same space."""
    if first.shape != second.shape:
        return False
    first, second = first[:, 1:], second[:, 1:]
    return np.allclose(first @ (first.T @ second) / len(first), second, atol=1e-6)
