"""The command's analysis without its files, for studies that are held in memory.

Every number comes from a function that the command calls too. The benchmarks measure through this.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import run_contrast
from lica_nipype.analysis.findings import (
    checks_of,
    families_of,
    image_means,
    judged_findings,
    visit_quality,
)
from lica_nipype.arrays import FloatArray
from lica_nipype.checks import FittedScans, check_scans
from lica_nipype.images.grid import Mask
from lica_nipype.inputs.ledger.unusable import Exclusions
from lica_nipype.inputs.maps.networks import Template
from lica_nipype.inputs.maps.visit_images import Files
from lica_nipype.inputs.scans.confounds import Confounds, confounds_in
from lica_nipype.inputs.scans.runs import RunFiles, plan_frames
from lica_nipype.inputs.tables.reading import Row, Table
from lica_nipype.model.assembly import Workspace
from lica_nipype.model.fit import Fit, FitDetails
from lica_nipype.settings import Settings
from lica_nipype.stages.denoise import DenoisedRun, Smoothing, denoise_series
from lica_nipype.stages.estimate import estimate
from lica_nipype.stages.masking import Coverage, cover
from lica_nipype.stages.reduce import reduce_runs
from lica_nipype.stats.checks.balance import check_model
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.design.standard import asked_contrasts
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.models.places import Places
from lica_nipype.store.operators import PlannedRun
from lica_nipype.store.reductions import HeldReduction, VisitRecord


@dataclass(frozen=True, eq=False)
class HeldRun:
    """A preprocessed run."""

    name: str
    """The name that its file would have, such as sub-01_ses-1_space-MNI152NLin6Asym_bold."""
    series: FloatArray
    """(volumes, voxels of `mask`)."""
    mask: Mask
    repetition_time: float
    confounds: pd.DataFrame | None = None
    """fMRIPrep's table."""

    def _confounds(self, strategy: str) -> Confounds:
        if self.confounds is None:
            return Confounds(np.empty((len(self.series), 0)), (), None, 0)
        rows = (Row(n, list(map(str, x))) for n, x in enumerate(self.confounds.to_numpy().tolist()))
        table = Table(Path(self.name), tuple(self.confounds), tuple(rows))
        return confounds_in(table, strategy, len(self.series))

    def planned(self, settings: Settings) -> PlannedRun:
        denoising, present = settings.denoising, np.ones(len(self.series), bool)
        confounds = self._confounds(denoising.nuisance_regressors)
        planned = plan_frames(
            RunFiles(Path(self.name)), denoising, self.repetition_time, confounds, present, ~present
        )
        return PlannedRun("", planned[0], denoising.options(), [], planned[1], present)

    def denoised(self, settings: Settings) -> DenoisedRun:
        """Censor, regress, filter and smooth the run."""
        series, smoothing = self.series.astype(np.float32), Smoothing(settings.denoising.smoothing)
        return denoise_series(series, self.mask, self.planned(settings), smoothing)


def reduce_held(run: DenoisedRun, settings: Settings) -> HeldReduction:
    """Reduce a visit that has one run."""
    own, fitting = run.record, settings.fitting
    is_cifti = settings.selection.file_format == "cifti"
    record = VisitRecord("", "", is_cifti, own.entities, settings.denoising.options(), [own])
    record = replace(record, voxel_scale=fitting.voxel_scale)
    smoothing = Smoothing(settings.denoising.smoothing)
    return reduce_runs(record, [run], smoothing, fitting.stored_dimensions)


@dataclass(frozen=True, eq=False)
class HeldAnalysis:
    """A fit of held visits, under a design that has a row for each of them."""

    visits: Sequence[HeldReduction]
    settings: Settings
    design: Design
    coverage: Coverage
    fit: Fit
    details: FitDetails
    images: Mapping[str, Files] = field(default_factory=dict)
    """Those of --check-images."""
    places: Places | None = None

    @classmethod
    def of(
        cls,
        visits: Sequence[HeldReduction],
        settings: Settings,
        design: Design,
        template: Template | None = None,
    ) -> Self:
        """Fit all the visits. None is left out, as the command leaves out the unusable ones."""
        coverage, fitting = cover(visits, settings.sample), settings.fitting
        if template:
            fitting = fitting.for_networks(len(template.maps), True)
        found = estimate(visits, coverage, design.matrix, fitting, Workspace(), template)
        return cls(visits, settings, design, coverage, *found)

    @property
    def mask(self) -> Mask:
        return self.coverage.mask

    @cached_property
    def model(self) -> GroupModel:
        return GroupModel(self.fit, self.design, self.settings.fitting, self.places)

    @cached_property
    def families(self) -> dict[tuple[str, str], Family]:
        """The tests of every measure under every contrast, by contrast and measure."""
        model, testing = self.model, self.settings.testing
        contrasts = asked_contrasts(self.design, self.settings.questions)[0]
        results = (run_contrast(model, self.mask, contrast, testing) for contrast in contrasts)
        return {key: x for result in results for key, x in families_of(model, result).items()}

    @cached_property
    def everyone(self) -> Exclusions:
        """The account of the visits, of which none is left out."""
        account = Exclusions([visit.record for visit in self.visits], self.settings.fitting)
        account.reasons.clear()
        return account

    @cached_property
    def scans(self) -> FittedScans:
        return FittedScans(
            self.visits, self.fit, self.mask, self.coverage.overlaps, self.coverage.resampled
        )

    @cached_property
    def concerns(self) -> list[Concern]:
        """What the checks find. Each is also raised as a warning."""
        contrasts = asked_contrasts(self.design, self.settings.questions)[0]
        described = self.scans.described(self.everyone.visits())
        return check_scans(self.scans) + check_model(self.model, contrasts, described)

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The table of findings, with their verdicts."""
        visits = self.everyone.visits()
        quality = visit_quality(self.everyone.rows({}), visits, self.design)
        contrasts = asked_contrasts(self.design, self.settings.questions)[0]
        checks = checks_of(self.model, self.settings.testing, visits, quality)
        in_places = image_means(self.model, self.mask, self.families, self.images)
        return judged_findings(self.families, contrasts, checks, self.concerns, in_places)
