"""Following an analysis's findings into a variant, by their networks' maps and their places."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.analysis.opened import SENSITIVITY_COLUMNS, Analysis
from lica_nipype.analysis.values import cluster_means
from lica_nipype.arrays import FloatArray, IntArray, parallel_map
from lica_nipype.errors import InputError, collect_warnings
from lica_nipype.images.grid import Mask, on_mask
from lica_nipype.labels import networks_in
from lica_nipype.model.counterparts import Counterpart, counterparts
from lica_nipype.model.regions import loadings_in
from lica_nipype.model.scan_quality import against_others, sum_of_scans
from lica_nipype.phrases import count, listed
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast, make_contrast
from lica_nipype.stats.design.standard import omnibus_contrasts
from lica_nipype.stats.measures import CLUSTERS, KINDS, REGIONS, ROIS
from lica_nipype.stats.measures.base import Measure, Row, allow_for_shrinkage
from lica_nipype.stats.models.components import chosen_components
from lica_nipype.stats.models.families import measure_table
from lica_nipype.stats.models.group import LEAST_OF_A_REGION, GroupModel
from lica_nipype.stats.models.regions import RegionTests
from lica_nipype.stats.significance import ALPHA

_SET_ASIDE = "exclude_components", "keep_components"
_SIZES = ["effect", "ci_low", "ci_high"]


class _Lost(Exception):
    """A finding cannot be tested in a variant. The message says why."""


def _usual_maps(model: GroupModel) -> FloatArray:
    return model.fit.population.maps * model.scales.mean(axis=0)[:, None] * model.unit


class _Rejoined:
    """A variant's maps of the main analysis's networks, on its mask. Index it by modelled scan.

    The parts of a split network are added up, each by its strength in that scan.
    """

    def __init__(self, model: GroupModel, own: Mask, mask: Mask, found: list[Counterpart]) -> None:
        self._model, self._masks, self._found = model, (own, mask), found
        self.shape: tuple[int, ...] = (model.maps.shape[0], len(found), mask.size)
        self._strengths = model.fit.signal_scales / model.fit.signal_scales.mean(axis=0)

    def __getitem__(self, scan: Any) -> FloatArray:
        model, mixing = self._model, np.zeros((len(self._found), len(self._model.names)), "f4")
        for row, own in zip(mixing, self._found, strict=True):
            strengths = self._strengths[model.design.rows[scan], own.parts]
            factors = 1 if model.is_signal else strengths / (strengths @ own.shares)
            row[own.parts] = own.weights * factors
        return np.nan_to_num(on_mask(mixing @ model.maps[scan], *self._masks))

    def __setitem__(self, index: Any, value: Any) -> None:
        raise TypeError("A variant's maps are read-only.")


class Follower:
    """Tests the findings of the `main` analysis in a variant's `model`, which has its own mask."""

    def __init__(self, main: Analysis, model: GroupModel, mask: Mask, testing: Testing) -> None:
        self._main, self._model = main, model
        theirs = on_mask(_usual_maps(model), mask, main.stored.mask)
        self._covered = covered = np.isfinite(theirs[0])
        ours, is_artefact = _usual_maps(main.model)[:, covered], model.artefacts(testing)
        self._found = dict(
            zip(main.model.names, counterparts(ours, theirs[:, covered], is_artefact), strict=True)
        )
        chosen: Any = {name: self._parts(getattr(main.testing, name)) for name in _SET_ASIDE}
        self._testing = replace(testing, **chosen)
        self._rows = list(self._findings())
        self._networks = sorted({row["component"] for row, _ in self._rows})
        self._maps = _Rejoined(
            model, mask, main.stored.mask, [self._found[x] for x in self._networks]
        )

    def _parts(self, components: tuple[str, ...]) -> list[int]:
        """Return the variant's numbers for components of the main analysis."""
        names = self._main.model.names
        own = (self._found[names[k]] for k in chosen_components(components, len(names)))
        return [int(part) + 1 for each in own for part in each.parts] if components else []

    def _findings(self) -> Iterator[tuple[Row, ContrastResult]]:
        table = self._main.findings
        keys = table[table["p_study"] < ALPHA][["contrast", "measure", "name"]].to_numpy()
        named = {name: self._main.contrasts[name]._named() for name in set(keys[:, 0])}
        for contrast, measure, name in keys:
            own = named[contrast][measure]
            yield own[own["name"] == name].iloc[0].to_dict(), self._main.contrasts[contrast]

    def _contrast(self, result: ContrastResult) -> Contrast:
        design = self._model.design
        try:
            with collect_warnings(quietly=True):
                if result.summary["Omnibus"]:
                    return {x.name: x for x in omnibus_contrasts(design)}[result.name]
                return make_contrast(design, result.name, result.expression)
        except (InputError, KeyError):
            raise _Lost("the design cannot test this contrast") from None

    def _place(self, row: Row, result: ContrastResult) -> tuple[IntArray, FloatArray]:
        """Return the voxels of a finding's place that the variant has, and their weights."""
        main, index = self._main.model, self._main.model.names.index(row["component"])
        if row["measure"] == ROIS.name:
            place = main.places.names.index(row["name"].partition("_")[2])
            weights = main.places.averaging(len(self._covered))[[place]].toarray()[0]
        elif row["measure"] == CLUSTERS.name:
            weights = result._values("cluster_map")[index] == row["cluster"]
        else:
            assert main.fit.regions
            weights = main.fit.regions.labels[index] == row["region"]
        voxels = np.flatnonzero(weights * self._covered)
        if weights[voxels].sum() < LEAST_OF_A_REGION * weights.sum():
            raise _Lost("its place lies outside the mask")
        return voxels, weights[voxels] / weights[voxels].sum()

    @cached_property
    def _means(self) -> dict[str, FloatArray]:
        """Each scan's mean in the place of each finding that is a cluster or the user's own."""
        places = {}
        for row, result in (x for x in self._rows if x[0]["measure"] in (CLUSTERS.name, ROIS.name)):
            with suppress(_Lost):
                places[row["name"]] = (
                    self._networks.index(row["component"]),
                    *self._place(row, result),
                )

        def means(scan: int) -> list[float]:
            maps = self._maps[scan]
            return [maps[index, voxels] @ weights for index, voxels, weights in places.values()]

        found = np.array(list(parallel_map(means, range(self._maps.shape[0]))))
        return dict(zip(places, found.T, strict=True))

    @cached_property
    def _regions(self) -> RegionTests:
        """The tests of the main analysis's regions, on the variant's maps."""
        main, model, maps = self._main.model, self._model, self._maps
        regions = main.fit.regions
        assert regions
        labels = regions.labels[[main.names.index(name) for name in self._networks]]
        numbers = np.unique(labels[labels > 0])
        own = np.searchsorted(numbers, labels) + (labels > 0)

        def measure(scan: int, others: FloatArray) -> FloatArray:
            with np.errstate(invalid="ignore"):  # A network that is not found has maps of zeros.
                return np.nan_to_num(loadings_in(own, maps[scan], others), nan=1)

        people = model.design.subjects.or_scans()
        loadings = np.ones((maps.shape[0], len(regions.peaks)))
        loadings[:, numbers - 1] = against_others(maps, sum_of_scans(maps), people, measure)
        is_relative = not model.is_signal
        return RegionTests(regions, loadings, loadings, is_relative, model.design, main.names)

    def _loadings(self, row: Row, result: ContrastResult) -> FloatArray:
        """Return a region's values. One that was retested is taken without the stronger ones."""
        self._place(row, result)  # raises _Lost if the variant lacks the place
        tests, table = self._regions, result.regions
        if not (row["retested"] and tests.is_relative):
            return tests.values[:, row["region"] - 1]
        rest = table[(table["component"] == row["component"]) & table["retested"]]
        weaker = rest[rest["z"].abs() <= abs(row["z"])]
        numbers = (weaker if len(weaker) > 1 else rest)["region"].tolist()
        return tests.among(np.array(numbers) - 1)[:, numbers.index(row["region"])]

    def _of_networks(self, kind: Measure, networks: list[Counterpart]) -> FloatArray:
        """Return a measure of one network or of a pair, as a mean over their parts."""
        if len({*(parts := np.concatenate([own.parts for own in networks]))}) < len(parts):
            raise _Lost("the two networks are one component")
        try:
            names, values = kind.values(self._model, self._testing)
        except InputError:
            raise _Lost(f"its {kind.name} cannot be measured") from None
        total = np.zeros(len(values))
        for own in product(*(zip(x.parts, x.shares, x.weights, strict=True) for x in networks)):
            indices, shares, weights = zip(*own, strict=True)
            name = "_".join(self._model.names[index] for index in sorted(indices))
            sign = np.sign(np.prod(weights)) if len(own) > 1 else 1
            total += sign * np.prod(shares) * values[:, names.index(name)]
        return total

    def _test(self, row: Row, result: ContrastResult) -> dict[str, float]:
        networks, kind = [self._found[x] for x in networks_in(row["name"])], KINDS[row["measure"]]
        if not all(len(own.parts) for own in networks):
            raise _Lost("")
        contrast = self._contrast(result)
        if kind is REGIONS:
            values = self._loadings(row, result)
        elif isinstance(kind, Measure) and kind is not ROIS:
            values = self._of_networks(kind, networks)
        else:
            self._place(row, result)  # raises _Lost if the variant lacks the place
            values = self._means[row["name"]]
        table = measure_table(values[:, None], self._model.design, contrast)
        if kind is not CLUSTERS:
            allow_for_shrinkage(table, self._model, contrast)
        elif not contrast.omnibus:
            table[_SIZES] *= self._peak_over_mean(row, result)
        return table.iloc[0][[*_SIZES, "p"]].to_dict()

    def _peak_over_mean(self, row: Row, result: ContrastResult) -> float:
        """Return a cluster's effect in the main analysis, which is its peak's, over its mean's."""
        design, means = self._main.model.design, self._own_means[row["name"]]
        contrast = make_contrast(design, result.name, result.expression)
        return abs(row["effect"] / measure_table(means[:, None], design, contrast)["effect"][0])

    @cached_property
    def _own_means(self) -> dict[str, FloatArray]:
        results = {result.name: result for _, result in self._rows}.values()
        return {k: x for own in results for k, x in cluster_means(self._main.model, own).items()}

    def _fates(self, name: str) -> Iterator[str]:
        """Say what became of a network, unless it is simply one component of the variant."""
        own, is_artefact = self._found[name], self._main.model.artefacts(self._main.testing)
        others = [self._main.model.names[k] for k in own.merged_with if not is_artefact[k]]
        if not len(own.parts):
            yield f"{name} was not found"
            return
        if len(own.parts) > 1:
            yield f"{name} was split in {len(own.parts)}"
        if others:
            yield f"{name} was merged with {listed(others)}"
        if self._model.artefacts(self._testing)[own.parts[0]]:
            yield f"{name} was marked as an artefact"

    def table(self, variant: str) -> pd.DataFrame:
        """Return a row for each finding."""
        rows, n_visits = [], len(self._model.design.rows)
        for row, result in self._rows:
            networks = networks_in(row["name"])
            notes = [text for name in networks for text in self._fates(name)]
            try:
                tested = self._test(row, result)
            except _Lost as why:
                tested, notes = {}, [*notes, str(why)]
            if n_visits != len(self._main.model.design.rows):
                notes.append(f"the variant has {count(n_visits, 'visit')}")
            r, note = min(self._found[name].r for name in networks), "; ".join(filter(None, notes))
            keys = {key: row[key] for key in SENSITIVITY_COLUMNS[:3]}
            rows.append(keys | tested | {"variant": variant, "network_r": r, "note": note or None})
        return pd.DataFrame(rows, columns=SENSITIVITY_COLUMNS)
