"""The arrays and tables from which an analysis's figures are drawn."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.errors import InputError
from lica_nipype.figures.background import choose_background
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.cortex import CortexViews
from lica_nipype.figures.profiles import Profile, profile, tested_regions
from lica_nipype.figures.slices import Slicer
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.images.naming import Naming
from lica_nipype.model.variances import Variances
from lica_nipype.settings import Testing
from lica_nipype.stats.design.factors import Numeric
from lica_nipype.stats.design.matrix import SESSION, SUBJECT
from lica_nipype.stats.models.components import chosen_components, components_called
from lica_nipype.stats.models.group import GroupModel

MAP_THRESHOLD = 1.5
"""Maps are shown beyond this many of their standard deviations."""
LEAST_STABILITY = 0.7
"""A network is called unstable if its random starts agree less than this."""


@dataclass(eq=False)
class FigureData:
    """The data of an analysis's figures. Whatever several figures need is computed once."""

    model: GroupModel
    mask: Mask
    maps: FloatArray
    """(q, voxels) the population maps."""
    variances: Variances
    naming: Naming
    mean: FloatArray
    """(voxels,) the study's mean image."""
    entities: dict[str, str]
    units: str
    """The units of the networks' amplitudes."""
    qc: pd.DataFrame
    changes: list[float]
    """How much the fit changed at each iteration."""
    region_tables: list[pd.DataFrame]
    """Each stored contrast's tests of the regions."""
    testing: Testing

    def __post_init__(self) -> None:
        self._trajectories: dict[str | None, tuple[Cells, list[FloatArray]]] = {}

    @property
    def components(self) -> list[str]:
        return self.model.names

    @property
    def is_volume(self) -> bool:
        return isinstance(self.mask.grid, VolumeGrid)

    @property
    def can_draw(self) -> bool:
        """Whether maps can be drawn on a brain, which CIFTI on an unknown mesh cannot."""
        return self.mask.geometry is not None

    @property
    def unit(self) -> str:
        return "voxel" if self.is_volume else "grayordinate"

    @property
    def map_units(self) -> str:
        return self.units if self.model.is_signal else "standardised map value"

    @cached_property
    def standard_maps(self) -> FloatArray:
        """The population maps, each divided by its standard deviation."""
        return self.maps / np.maximum(self.maps.std(axis=1, keepdims=True), 1e-30)

    @cached_property
    def is_artefact(self) -> BoolArray:
        return self.model.artefacts(self.testing)

    @cached_property
    def networks(self) -> list[int]:
        """The indices of the components that are not artefacts or, if there are none, of all."""
        return np.flatnonzero(~self.is_artefact | self.is_artefact.all()).tolist()

    @cached_property
    def labels(self) -> list[str]:
        """The components with their networks' names, such as "IC03 visual"."""
        names = np.where(self.is_artefact, "artefact", np.array(self.naming.names, object))
        pairs = zip(self.components, names, strict=True)
        return [f"{component} {name}" if name else component for component, name in pairs]

    def indices(self, component: int | str) -> list[int]:
        """Return the components that 3, "IC03" or a network's name stands for."""
        with suppress(InputError):
            return chosen_components((str(component),), len(self.components))
        if found := components_called(str(component), self.naming.names):
            return found
        raise self._choose(component, range(len(self.components)))

    def index(self, component: int | str) -> int:
        """Return the one component that a number or a name stands for."""
        if len(found := self.indices(component)) > 1:
            raise self._choose(component, found)
        return found[0]

    def _choose(self, component: int | str, among: Iterable[int]) -> InputError:
        return InputError(
            f"{component!r} does not name one component. Give the number of one of "
            f"{', '.join(self.labels[index] for index in among)}."
        )

    @cached_property
    def slicer(self) -> Slicer | CortexViews:
        if not self.is_volume:
            return CortexViews(self.mask, self.entities, self.mean)
        return Slicer(self.mask, choose_background(self.mask, self.entities, self.mean))

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.model.design)

    @cached_property
    def profiles(self) -> list[Profile]:
        """Each network's predicted maps and regions."""
        return list(map(self._profile, range(len(self.components))))

    def _profile(self, index: int) -> Profile:
        tests, variances = self.model.region_tests, self.variances.of(index)
        tested = tested_regions(tests, index, self.mask, self.region_tables) if tests else []
        return profile(self.model.maps, index, self.mask, self.cells, variances, tested)

    def cells_along(self, along: str | None) -> Cells:
        """Return the cells over visits or, given a numeric variable's name, over its values."""
        design = self.model.design
        if along is None or design.factors[name := design.variable(along)] is design.occasion:
            return self.cells
        if not isinstance(design.factors[name], Numeric):
            raise InputError(f"{name} is not numeric, so nothing can be drawn along it.")
        return Cells(design, name)

    def trajectories(self, along: str | None) -> tuple[Cells, list[FloatArray]]:
        """Return the cells, and `Cells.predict` of each network's regions."""
        if along not in self._trajectories:
            values = np.column_stack([r.values for each in self.profiles for r in each.regions])
            ends = np.cumsum([len(each.regions) for each in self.profiles])
            cells = self.cells_along(along)
            predicted = np.split(cells.predict(values.astype(float)), ends[:-1], axis=-1)
            self._trajectories[along] = cells, predicted
        return self._trajectories[along]

    @property
    def amplitudes(self) -> FloatArray:
        """(modelled scans, q) each network's strength."""
        return self.model.fit.amplitudes[self.model.design.rows]

    def strengths(self, along: str | None = None) -> FloatArray:
        """Return the predicted amplitudes. They are modelled as logarithms, as in the tests."""
        return np.exp(self.cells_along(along).predict(np.log(self.amplitudes)))

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The QC table, with each run's `session` and its visit's `group` (-1 for none)."""
        table, modelled = self.qc.copy(), self.model.design.table
        table[SESSION] = [label.removeprefix("ses-") for label in table["session_id"].fillna("")]
        visits = zip(modelled[SUBJECT], modelled[SESSION], strict=True)
        groups = dict(zip(visits, self.cells.group_of, strict=True))
        run_visits = zip(table[SUBJECT], table[SESSION], strict=True)
        table["group"] = [groups.get(visit, -1) for visit in run_visits]
        return table.astype(dict.fromkeys(["mean_fd", "n_dimensions", "coverage", "fit"], float))

    @cached_property
    def sessions(self) -> list[str]:
        """The sessions in order, followed by any that only unused runs have."""
        return list(dict.fromkeys([*self.model.design.sessions, *self.runs[SESSION]]))
