"""--networks FOLDER: projecting each person's visits, and gathering them into a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray, parallel_map
from lica_nipype.errors import collect_warnings
from lica_nipype.images.grid import check_resamplable, mask_on
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.networks import open_source
from lica_nipype.model.fit import Fit
from lica_nipype.model.population import Population
from lica_nipype.model.projection import FixedNetworks, Projection
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.voxel_scale import unit_of
from lica_nipype.model.whitening import WhitenedScans
from lica_nipype.phrases import some
from lica_nipype.settings import Fitting, Outputs
from lica_nipype.stages.estimate import with_spectra
from lica_nipype.stages.masking import SHARE_OF_SCANS
from lica_nipype.stages.reduce import LEAST_COVERAGE
from lica_nipype.stages.units import percent_gains, percent_per_frame
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.store.arrays import read_arrays
from lica_nipype.store.fits import StoredFit
from lica_nipype.store.keys import fingerprint, key_of
from lica_nipype.store.locks import locked
from lica_nipype.store.maps import VisitMaps, write_visit
from lica_nipype.store.names import Names, group_files, visit_folder
from lica_nipype.store.projections import (
    PROJECTION,
    ProjectionRecord,
    StoredProjection,
    cached_networks,
    projected_root,
)
from lica_nipype.store.reductions import StoredReduction, VisitRecord
from lica_nipype.store.stack import DiskStack
from lica_nipype.store.writing import link


@dataclass(frozen=True)
class Projector:
    """Projects visits on the networks of `fitting`, and keeps the results under `root`."""

    fitting: Fitting
    root: Path
    desc: str
    write_variances: bool

    @classmethod
    def of(cls, fitting: Fitting, root: Path, outputs: Outputs) -> "Projector | None":
        """Return the projector, if the networks are those of a finished analysis."""
        return (
            cls(fitting, root, outputs.desc, outputs.write_variances) if fitting.projects else None
        )

    @cached_property
    def source(self) -> StoredFit:
        return open_source(self.fitting)

    @cached_property
    def networks(self) -> FixedNetworks:
        source = self.source
        subjects = Subjects(visit["subject"] for visit in source.record.visits).or_scans()
        return cached_networks(
            self.root,
            source.record.key,
            lambda: FixedNetworks.of(source.fit, subjects, source.mask.geometry),
        )

    def describe(self) -> dict[str, Any]:
        """Say which analysis the networks came from."""
        record = self.source.record
        return {
            "Analysis": str(self.source.names.group("decomposition").absolute()),
            "Desc": record.desc,
            "Key": record.key,
            "Maps": fingerprint(self.source.names.group("components")),
            "NVisits": len(record.visits),
            "NPeople": len({visit["subject"] for visit in record.visits}),
        }

    def _folder(self, visit: VisitRecord) -> Path:
        return visit_folder(projected_root(self.root, self.desc), *visit.visit)

    def _key(self, visit: VisitRecord) -> str:
        settings = self.fitting.map_scale, self.write_variances
        return key_of(visit.key, visit.desc, visit.files, self.source.record.key, settings)

    def _usable(self, visits: Sequence[StoredReduction]) -> list[StoredReduction]:
        return [x for x in visits if len(x.record.eigenvalues) >= self.fitting.fewest_dimensions]

    def record(self, visit: VisitRecord) -> ProjectionRecord | None:
        """Return the record of a visit's projection, if it is current."""
        found = StoredProjection.find(self._folder(visit), self._key(visit))
        return found.record if found else None

    def is_done(self, visits: Sequence[StoredReduction]) -> bool:
        """Return whether all of one person's visits are projected, and in the same way."""
        records = [self.record(visit.record) for visit in self._usable(visits)]
        found = [record for record in records if record]
        people = _recognised(found)
        return len(found) == len(records) and all(x.without in (None, people) for x in found)

    def _whitened(self, visit: StoredReduction) -> WhitenedScans:
        size = self.fitting.stored_dimensions
        return self.networks.whitened(visit.read(size, self.source.mask), size)

    def _measure(self, visit: StoredReduction) -> ProjectionRecord:
        mask, own = self.source.mask, visit.mask()
        remedy = "Preprocess the study as that one was"
        check_resamplable(own.grid, visit.record.name, mask.grid, self.source.root, remedy)
        inside = mask_on(own, mask.grid).inside
        shared = np.count_nonzero(inside & mask.inside)
        overlap = shared / max(1, min(mask.size, int(inside.sum())))
        key = self._key(visit.record)
        return ProjectionRecord(key, shared / mask.size, overlap, own.grid != mask.grid)

    def project_person(self, visits: Sequence[StoredReduction]) -> None:
        """Project those of one person's visits that need it."""
        if self.is_done(visits):
            return
        visits, records, scans = self._usable(visits), [], {}
        with locked(self.root, f"projecting-{self.desc}-{visits[0].record.visit[0]}"):
            for index, visit in enumerate(visits):
                if not (record := self.record(visit.record)):
                    if (record := self._measure(visit)).coverage < LEAST_COVERAGE:
                        self._write(visit, record, None)
                    else:
                        scans[index] = self._whitened(visit)
                        record = replace(record, recognised=self.networks.recognise(scans[index]))
                records.append(record)
            people, networks = _recognised(records), self.networks
            if people:
                networks = networks.without(people, self.source.fit.unmixed)
            for index, (visit, record) in enumerate(zip(visits, records, strict=True)):
                if record.coverage >= LEAST_COVERAGE and record.without != people:
                    projection = networks.project(scans.get(index) or self._whitened(visit))
                    self._write(visit, replace(record, without=people), projection)

    def _write(
        self, visit: StoredReduction, record: ProjectionRecord, own: Projection | None
    ) -> None:
        stored, source = StoredProjection(self._folder(visit.record), record), self.source
        stored.clear()
        if own is None:
            return stored.save(None)
        folder = projected_root(self.root, self.desc)
        names = Names(folder, self.desc, source.record.is_cifti, source.record.entities)
        with collect_warnings(quietly=True):  # The group level warns, of the study as a whole.
            (gain,), units = percent_gains([visit.record])
            per_frame = percent_per_frame([visit.record])
        maps, variance = self.networks.shrunk(own)
        scales = np.linalg.norm(own.loadings, axis=0) * per_frame
        wanted, unit = variance if self.write_variances else None, unit_of(self.networks.scale)
        found = VisitMaps(maps, wanted, own.loadings, own.connectivity, scales, unit, True)
        write_visit(names, source.mask, visit, found, gain, units, self.fitting.map_scale)
        return stored.save(own)

    def show(self, visits: Sequence[StoredReduction], root: Path) -> None:
        """Link visits' outputs into `root`, without touching those of a finished analysis."""
        is_finished = any(group_files(root, f"*_desc-{self.desc}_decomposition.json"))
        for visit in self._usable(visits):
            for path in sorted(self._folder(visit.record).glob("sub-*")):
                target = visit_folder(root, *visit.record.visit) / path.name
                if not (is_finished and target.exists()):
                    target.unlink(missing_ok=True)
                    link(path, target)

    def _population(self) -> Population:
        """Return the source's reported maps or, if it had --map-scale signal, its fit's own."""
        source, own = self.source, self.source.fit.population
        if source.record.options["map_scale"] == "signal":
            return own
        maps, probability = (
            ImageFile.open(source.names.group(kind)).read(source.mask.inside)
            for kind in ("components", "probability")
        )
        return replace(own, maps=maps, active_probability=probability)

    def namesakes(
        self, visits: Sequence[VisitRecord], own: Sequence[ProjectionRecord]
    ) -> Iterator[Concern]:
        """Name the people who have an ID of the networks' own fit, but were not recognised."""
        theirs = {x["subject"] for x in self.source.record.visits}
        pairs = zip(visits, own, strict=True)
        if alike := [x for x, y in pairs if y.without == [] and x.visit[0] in theirs]:
            people = some(f"sub-{x.visit[0]}" for x in alike)
            yield Concern(
                "the people who may have helped to define the networks",
                f"These IDs are also in the analysis of --networks, but no scan of theirs is like "
                f"one there: {people}. If they are the same people, the networks hold their "
                "own noise, which can pass for a change: include a visit that the networks were "
                "fitted to, preprocessed as it was then. If they are other people, all is well.",
                [x.name for x in alike],
                cancels=True,
            )

    def gather(self, visits: Sequence[StoredReduction], names: Names, per_frame: FloatArray) -> Fit:
        """Put projected visits together as a fit, with their files under `names`."""
        source = self.source.fit
        unmixed = DiskStack.create(names.group("unmixed"), (len(visits), *source.active.shape))

        def add(index: int) -> Projection:
            own = Projection(**read_arrays(self._folder(visits[index].record) / PROJECTION))
            unmixed[index] = own.unmixed
            return replace(own, unmixed=np.empty(0))

        found = list(parallel_map(add, range(len(visits))))
        self.show(visits, names.root)
        fit = self.networks.gathered(source, found, unmixed, per_frame)
        lacking = np.bincount(fit.missing[1], minlength=unmixed.shape[2])
        testable = lacking <= (1 - SHARE_OF_SCANS) * len(visits) + 1e-9
        fit = with_spectra(fit, visits, np.array([own.loadings for own in found]))
        return replace(fit, testable=testable, population=self._population())


def _recognised(records: Sequence[ProjectionRecord]) -> list[int]:
    return sorted({record.recognised for record in records if record.recognised is not None})


def by_person(visits: Sequence[StoredReduction]) -> list[list[StoredReduction]]:
    """Group visits by their person."""
    people = Subjects(visit.record.visit[0] for visit in visits).scans if visits else []
    return [[visits[index] for index in own] for own in people]
