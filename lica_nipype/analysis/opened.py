"""An analysis that is open. `Results`, the report and the command's last lines all read this."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult, read_contrast
from lica_nipype.analysis.naming import by_number, name_maps
from lica_nipype.analysis.tables import region_list
from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.naming import Naming
from lica_nipype.inputs.ledger.accounts import ledger_table
from lica_nipype.inputs.maps.atlas import choose_atlas
from lica_nipype.inputs.maps.places import read_places
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.inputs.tables.visit_order import VisitOrder
from lica_nipype.settings import Fitting, Modelling, Testing
from lica_nipype.stats.checks import dropout
from lica_nipype.stats.measures import individuals, reliability
from lica_nipype.stats.models.findings import COLUMNS, STORED_COLUMNS
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.significance import ALPHA, are_enough
from lica_nipype.store.analyses import StoredAnalysis
from lica_nipype.store.names import ABOUT_PEOPLE

SENSITIVITY_COLUMNS = [
    *("contrast", "measure", "name", "variant", "network_r"),
    *("effect", "ci_low", "ci_high", "p", "note"),
]


@dataclass(frozen=True, eq=False)
class Analysis(StoredAnalysis):
    """A stored analysis or, given a `new_study`, its fit under that design, which has no tests."""

    new_study: StudyDesign | None = None

    @cached_property
    def study(self) -> StudyDesign:
        own = self.description
        self.stored.need_people()
        order = VisitOrder(tuple(own.sessions), own.session_order_source)
        modelling = Modelling.from_options(own.settings)
        return self.new_study or StudyDesign.of(pd.DataFrame(own.covariates), order, modelling)

    @cached_property
    def model(self) -> GroupModel:
        fitting = Fitting.from_options(self.stored.record.options)
        return GroupModel(self.stored.fit, self.study.design, fitting, self.places)

    @property
    def testing(self) -> Testing:
        return Testing.from_options(self.description.testing)

    def users_file(self, option: str, instead: str) -> str | None:
        """Return the file that an option named, or warn of what happens `instead` if it is gone."""
        if (path := self.description.settings.get(option)) and not Path(path).is_file():
            warn(
                f"The analysis's {option.replace('_', ' ')}, {path}, cannot be found, so {instead}."
            )
            return None
        return path

    @cached_property
    def atlas(self) -> Atlas | None:
        path, space = (
            self.users_file("atlas", "new clusters get no names"),
            self.stored.record.entities.get("space"),
        )
        is_gone = self.description.settings.get("atlas") and not path
        return None if is_gone else choose_atlas(path, self.stored.mask.grid, space)

    def _likenesses(self, reference_maps: str | None = None) -> Naming:
        instead = "names do not come from them. Give --reference-maps again"
        maps = reference_maps or self.users_file("reference_maps", instead)
        return name_maps(self.stored, self.population(), maps)

    def naming(self, reference_maps: str | None = None) -> Naming:
        """Name the networks after these maps, else the analysis's own, else bundled coordinates."""
        return self._likenesses(reference_maps).without(self.model.artefacts(self.testing))

    def under(self, options: Mapping[str, Any]) -> tuple[GroupModel, Testing]:
        """Return the model and the settings of a new test, whose `options` replace the stored."""
        testing = by_number(replace(self.testing, **options), self.stored, self._likenesses)
        if options.keys().isdisjoint({"rois", "test_region"}):
            return self.model, testing
        space, own = self.stored.record.entities.get("space"), self.model.places
        asked = Testing(**{x: options[x] for x in ("rois", "test_region") if x in options})
        new = read_places(asked, self.stored.mask, space)
        region = (new if "test_region" in options else own).region
        places = replace(new if "rois" in options else own, region=region)
        return self.model.with_places(places), testing

    def population(self, kind: str = "components") -> FloatArray:
        """Return the population's maps (q, voxels) or their "probability" of being active."""
        if not self.new_study:
            return self.maps(self.stored.names.group(kind))
        own = self.model.population
        return own.maps if kind == "components" else own.active_probability

    def group_table(self, kind: str, *text: str) -> pd.DataFrame:
        if kind in ABOUT_PEOPLE:
            self.stored.need_people()
        return self.table(self.stored.names.group(kind), *text)

    def _has(self, kind: str) -> bool:
        return kind not in self.description.lacks

    @cached_property
    def contrasts(self) -> dict[str, ContrastResult]:
        summaries = [] if self.new_study else self.description.contrasts
        return {summary["Name"]: read_contrast(summary, self) for summary in summaries}

    @property
    def ledger(self) -> pd.DataFrame:
        has = self._has("ledger")
        return self.group_table("ledger", "session_id", "reason") if has else ledger_table([])

    @property
    def regions(self) -> pd.DataFrame:
        if self._has("region_list") and self.stored.names.group("region_list").exists():
            return self.group_table("region_list", "anatomy")
        return region_list(self.stored.fit.regions, self.stored.mask, self.model.names, self.atlas)

    @property
    def has_p_study(self) -> bool:
        """Whether `p_study` was stored, from enough people and resamples to fall under 0.05."""
        is_tested = not all(x.get("TooFewPeople") for x in self.description.contrasts)
        return is_tested and self._has("findings") and are_enough(self.testing.n_permutations)

    @property
    def findings(self) -> pd.DataFrame:
        if self._has("findings") and not self.new_study:
            found = self.group_table("findings", "contrast", "caveat", "anatomy")
        else:
            tables = (table for x in self.contrasts.values() for table in x._named().values())
            rows = (x for own in tables for x in own.to_dict("records") if x["p_fwe"] < ALPHA)
            found = pd.DataFrame(sorted(rows, key=lambda row: row["p"]), columns=COLUMNS)
            found["p_study"] = np.nan
        return found.reindex(columns=STORED_COLUMNS)

    @property
    def dropout(self) -> pd.DataFrame:
        if self.new_study or not self._has("dropout"):
            return pd.DataFrame(columns=dropout.COLUMNS)
        return self.group_table("dropout", "name")

    def _if_asked(self, kind: str, option: str, columns: list[str], *text: str) -> pd.DataFrame:
        if self.new_study or not self.description.settings.get(option):
            return pd.DataFrame(columns=columns)
        return self.group_table(kind, *text)

    @property
    def reliability(self) -> pd.DataFrame:
        return self._if_asked("reliability", "reliability", reliability.COLUMNS)

    @property
    def sensitivity(self) -> pd.DataFrame:
        if (
            self.description.settings.get("vary")
            and not self.stored.names.group("sensitivity").exists()
        ):
            warn("The variants of --vary have not finished. Run the same command again.")
            return pd.DataFrame(columns=SENSITIVITY_COLUMNS)
        return self._if_asked("sensitivity", "vary", SENSITIVITY_COLUMNS, "contrast", "note")

    @property
    def individuals(self) -> pd.DataFrame:
        return self._if_asked("individuals", "reference_group", individuals.COLUMNS, "session_id")
