"""Tests and predictions for a fit under one design. None of them needs a new fit."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Selected
from lica_nipype.declarations import AUTO
from lica_nipype.errors import InputError, warn
from lica_nipype.labels import component_names, networks_in
from lica_nipype.model.fit import Fit
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.population import Population, estimate_population
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.model.voxel_scale import unit_of
from lica_nipype.settings import Fitting, Testing
from lica_nipype.stats.design.contrasts import Contrast, scan_shares
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.components import (
    excluded_components,
    marked_artefacts,
    tested_components,
)
from lica_nipype.stats.models.linear import Estimate, LinearModel, MapTest
from lica_nipype.stats.models.places import Places
from lica_nipype.stats.models.regions import RegionTests, is_absent_at_baseline

_WORTH_A_WARNING = 0.01
_MOST_PREDICTED = 0.075
LEAST_OF_A_REGION = 0.8


def check_variance(settings: Testing, design: Design) -> None:
    """Refuse the model's variance if people are not independent."""
    if settings.variance == "model" and design.formula.cluster_by:
        raise InputError(
            "--variance model takes people to be independent, so it cannot serve --cluster-by. "
            "Leave it out."
        )


def warn_of_variance(settings: Testing) -> None:
    """Warn that p-values are too small with `--variance model`."""
    if settings.variance == "model":
        warn(
            "--variance model pools the variance over voxels, but people differ more inside a "
            "network than outside it, so its p-values run too small there. Use it to replicate "
            "published work."
        )


class GroupModel:
    """A fit under a design. It tests the maps, and has what the measures need."""

    def __init__(
        self, fit: Fit, design: Design, settings: Fitting, places: Places | None = None
    ) -> None:
        self.fit, self.design, self.settings = fit, design, settings
        self.places, self._means = places or Places(), dict[int, FloatArray]()
        self.is_signal = settings.map_scale == "signal"
        self.scales = fit.signal_scales if self.is_signal else np.ones_like(fit.signal_scales)
        """(scans, q) the factors that take the fit's maps to the map scale."""
        self.is_corrected = fit.noise_gains is not None and not self.is_signal
        """Whether the maps are corrected for each scan's noise."""
        self.unit = unit_of(fit.scale if self.is_signal else None)
        """The factors that take the fit's voxels to the map scale."""
        factors = (self.scales, self.unit) if self.is_signal else ()
        self.maps = Selected(fit.unmixed, design.rows, *factors)
        self.names = component_names(fit.unmixed.shape[1])

    def with_places(self, places: Places) -> Self:
        """Return the model with other places. What it has estimated is kept."""
        other = copy(self)
        other.places, other._means = places, {}
        return other

    def means_in_places(self, component: int) -> FloatArray:
        """Return one network's mean (modelled scans, places) in each of the user's places."""
        if component not in self._means:
            averaging = self.places.averaging(self.maps.shape[2])
            own = (x for x in voxel_blocks(self.maps) if averaging[:, x].nnz)
            parts = [self.maps[:, component, x] @ averaging[:, x].T for x in own]
            self._means[component] = np.sum(parts, axis=0)
        return self._means[component]

    def on_map_scale(self, maps: FloatArray, scan: int) -> FloatArray:
        """Take one scan's maps (q, voxels) from the fit's scale to the one that was asked for."""
        return maps * self.scales[scan, :, None] * self.unit

    def artefacts(self, settings: Testing) -> BoolArray:
        """Mark the components (q,) that count as artefacts."""
        return marked_artefacts(self.fit, settings)

    def hold_artefacts(self, names: Sequence[str], settings: Testing) -> BoolArray:
        """Mark the names, such as IC01_IC02 or IC01_R1, that hold an artefact."""
        marked = set(compress(self.names, self.artefacts(settings)))
        return np.array([not marked.isdisjoint(networks_in(name)) for name in names], bool)

    @cached_property
    def population(self) -> Population:
        """The maps s0 of the average participant at baseline, and the variances around them."""
        own, matrix, settings = self.fit.population, self.design.matrix, self.settings
        if not self.is_signal and _same_model(self.fit.design, matrix):
            return own
        if len(matrix) <= matrix.shape[1] or len(self.design.subjects) == 1:
            matrix = matrix[:, :1]
        subjects = self.design.subjects.or_scans()
        pooled = not self.is_signal
        found = estimate_population(self.maps, matrix, subjects, settings.n_states, pooled)
        maps = own.maps * self.scales.mean(axis=0)[:, None] * self.unit
        own = replace(own, maps=maps.astype(np.float32))
        return replace(found, **{str(x): getattr(own, x) for x in self.fit.fixed_parts})

    @cached_property
    def _linear_model(self) -> LinearModel:
        to_signal = None if self.is_signal else self.fit.signal_scales[self.design.rows]
        return LinearModel(self.maps, self.design, self.population.variances, to_signal)

    @cached_property
    def region_tests(self) -> RegionTests | None:
        regions = self.fit.regions
        if regions is None:
            return None
        tested, in_signal = (
            (regions.loadings * scales[:, regions.components])[self.design.rows]
            for scales in (self.scales, self.fit.signal_scales)
        )
        return RegionTests(regions, tested, in_signal, not self.is_signal, self.design, self.names)

    def _observed(self, contrast: Contrast) -> BoolArray:
        """Return a mask (voxels,) of where the compared scans were observed, not predicted."""
        shape = self.fit.unmixed.shape
        return self.fit.testable & ~too_predicted(self.design, contrast, self.fit.missing, shape)

    def observed_regions(self, contrast: Contrast) -> BoolArray:
        regions = self.fit.regions
        assert regions
        return regions.count(self._observed(contrast)) >= LEAST_OF_A_REGION * regions.sizes

    def observed_places(self, contrast: Contrast) -> BoolArray:
        averaging = self.places.averaging(self.maps.shape[2])
        return averaging @ self._observed(contrast) >= LEAST_OF_A_REGION

    def _tested_voxels(self, contrast: Contrast, settings: Testing) -> BoolArray:
        region = np.zeros_like(self.fit.active)
        chosen = tested_components(settings, len(region))
        region[chosen] = self.fit.active[chosen] if settings.test_region == "active" else True
        if settings.region_file:
            assert self.places.region is not None
            region &= self.places.region
        return region & self._observed(contrast)

    def warn_of_untested(self, contrasts: Sequence[Contrast]) -> None:
        """Warn of voxels and regions that cannot be tested."""
        lost = {c.name: (self.fit.testable & ~self._observed(c)).mean() for c in contrasts}
        if many := [f"{name} ({x:.0%})" for name, x in lost.items() if x >= _WORTH_A_WARNING]:
            warn(
                "Some voxels are not tested, because too many of the scans compared lack them: "
                f"{', '.join(many)}. Look at coverage in the QC table."
            )
        if tests := self.region_tests:
            self._warn_of_regions(tests, contrasts)
        _warn_of_lacking("places of --rois", self.places.names, self.observed_places, contrasts)

    def _warn_of_regions(self, tests: RegionTests, contrasts: Sequence[Contrast]) -> None:
        names = np.array(tests.names, str)
        _warn_of_lacking("regions", tests.names, self.observed_regions, contrasts)
        if len(absent := names[is_absent_at_baseline(tests.loadings, self.design)]):
            warn(
                f"These regions are all but absent at baseline: {', '.join(absent)}. Their effects "
                "are a share of their mean over all visits."
            )

    def predict(self, contrast: Contrast, settings: Testing) -> Estimate:
        """Estimate a contrast at every voxel, without p-values."""
        return self._linear_model.estimate(contrast, self._for_variance(settings))

    def test(self, contrast: Contrast, settings: Testing, geometry: Geometry | None) -> MapTest:
        """Test a contrast at every voxel. Tests of clusters need the voxels' `geometry`."""
        needs_geometry = settings.fwe_method not in (AUTO, "voxel")
        if settings.n_permutations and needs_geometry and geometry is None:
            raise InputError(
                f"--fwe-method {settings.fwe_method} needs to know which voxels are neighbours, "
                "which takes a volume's mask or a CIFTI file's mesh. Use --fwe-method voxel."
            )
        region, population = self._tested_voxels(contrast, settings), self._for_variance(settings)
        apart = self.artefacts(settings)
        return self._linear_model.test(contrast, settings, region, geometry, population, apart)

    def _for_variance(self, settings: Testing) -> Population | None:
        check_variance(settings, self.design)
        return self.population if settings.variance == "model" else None

    def are_tested(self, names: Sequence[str], settings: Testing) -> BoolArray:
        """Mark the names, such as IC01_IC02, that hold a chosen network and no excluded one."""
        q = len(self.names)
        chosen = {self.names[index] for index in tested_components(settings, q)}
        excluded = {self.names[index] for index in excluded_components(settings, q)}
        networks = (set(networks_in(name)) for name in names)
        return np.array([bool(own & chosen and not own & excluded) for own in networks], bool)


def _warn_of_lacking(
    what: str,
    names: list[str],
    observed: Callable[[Contrast], BoolArray],
    contrasts: Sequence[Contrast],
) -> None:
    lost = {c.name: list(compress(names, ~observed(c))) for c in contrasts}
    if listed := [f"{', '.join(own)} in {name}" for name, own in lost.items() if own]:
        warn(
            f"Some {what} are not tested, because too many of the scans compared lack part of "
            f"them: {'; '.join(listed)}. Look at coverage in the QC table."
        )


def too_predicted(
    design: Design, contrast: Contrast, missing: IntArray, shape: tuple[int, ...]
) -> BoolArray:
    """Return a mask (voxels,) of where the contrast relies too much on predicted values.

    A voxel is marked if several scans lack it and those scans carry much of the contrast's weight.
    Predictions lean towards the study's mean, so a lasting difference would look like a change.
    """
    scans, voxels = missing
    shares = np.zeros((len(contrast.weights), shape[0]))
    shares[:, design.rows] = np.abs(scan_shares(design, contrast))
    carried = np.max([np.bincount(voxels, row[scans], shape[2]) for row in shares], axis=0)
    return (carried > _MOST_PREDICTED) & (np.bincount(voxels, minlength=shape[2]) > 1)


def _same_model(first: FloatArray | None, second: FloatArray) -> bool:
    """Return whether two designs' columns after the intercept span the same space."""
    if first is None or first.shape != second.shape:
        return False
    first, second = first[:, 1:], second[:, 1:]
    return np.allclose(first @ (first.T @ second) / len(first), second, atol=1e-6)
