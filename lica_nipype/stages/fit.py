"""The group fit: choose the voxels and visits, fit the stored reductions, and store the fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np

from lica_nipype.arrays import FloatArray, parallel_map
from lica_nipype.checks import FittedScans, check_scans
from lica_nipype.errors import InputError, collect_warnings, warn
from lica_nipype.files import opened_files
from lica_nipype.images.grid import Mask, with_surfaces
from lica_nipype.images.reading import read_mask
from lica_nipype.inputs.ledger.excluded import exclude_stored
from lica_nipype.inputs.ledger.unusable import Exclusions
from lica_nipype.inputs.maps.networks import Template, check_mask, check_source, resolved
from lica_nipype.inputs.tables.design import read_design
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.labels import STUDY_ENTITIES, component_names
from lica_nipype.model.assembly import Workspace
from lica_nipype.model.fit import Fit
from lica_nipype.model.iteration import Convergence
from lica_nipype.phrases import some
from lica_nipype.progress import log, track
from lica_nipype.settings import Fitting, Modelling, Outputs, Sample
from lica_nipype.stages.denoise import spatial_fields
from lica_nipype.stages.estimate import estimate
from lica_nipype.stages.masking import SHARE_OF_SCANS, Coverage, cover
from lica_nipype.stages.project import Projector, by_person
from lica_nipype.stages.reduce import LEAST_COVERAGE
from lica_nipype.stages.replaced import warn_of_replacement
from lica_nipype.stages.units import percent_gains, percent_per_frame
from lica_nipype.stats.checks.concerns import Concern, raised
from lica_nipype.store.checkpoints import FileCheckpoints
from lica_nipype.store.drafts import drafts_folder, new_draft
from lica_nipype.store.fits import FitRecord, StoredFit, fits_in, save_arrays, save_meshes
from lica_nipype.store.keys import key_of
from lica_nipype.store.maps import on_group_grid, write_population, write_visits
from lica_nipype.store.names import Names, analysis_files
from lica_nipype.store.reductions import StoredReduction, VisitRecord
from lica_nipype.store.stack import DiskStack, Scratch
from lica_nipype.store.stored import checksums
from lica_nipype.store.writing import write_maps, write_sidecar


@dataclass(frozen=True)
class FitRequest:
    """The settings of a fit. Only the published methods read `modelling` and `tables`."""

    fitting: Fitting
    sample: Sample
    modelling: Modelling
    tables: TableSources
    outputs: Outputs


@dataclass(frozen=True)
class _Made:
    """A new fit, whose visits' files are written."""

    names: Names
    coverage: Coverage
    candidates: list[int]
    """The visits that `coverage` describes. Those that cover too little were then left out."""
    fit: Fit
    units: str
    noise_variance: float
    convergence: Convergence
    concerns: Sequence[Concern] = ()


def fit_study(
    visits: Sequence[StoredReduction], request: FitRequest, root: Path, scratch: Scratch
) -> StoredFit:
    """Reuse a fit of these visits and settings under `root`, or make a new one as a draft."""
    visits, desc = sorted(visits, key=lambda visit: visit.record.sort_key()), request.outputs.desc
    with collect_warnings() as said:
        fitting, sample = resolved(request.fitting), request.sample
        _check_visits(visits, fitting)
        check_mask(fitting, sample)
        if not (projector := Projector.of(fitting, root, request.outputs)):
            fitting = fitting.on_scale_of(visits[0].record.voxel_scale, "the reduced visits")
        exclusions = Exclusions([visit.record for visit in visits], fitting)
        if sample.exclude:
            exclude_stored(Path(sample.exclude), exclusions)
    exclusions.check(sample.max_excluded)
    warn_of_replacement(root, desc, fitting)
    request, grid = replace(request, fitting=fitting), visits[exclusions.included[0]].grid
    with opened_files() as inputs:
        template = (
            Template.open(Path(fitting.networks)) if fitting.networks and not projector else None
        )
        with_surfaces(grid, sample.surfaces)
        if sample.mask_file:
            read_mask(sample.mask_file)
    origin = projector.describe() if projector else template.describe() if template else {}
    seen = _design_seen(exclusions, request)
    given = [visit.record.key for visit in visits], sorted(exclusions.reasons.items()), seen, said
    options = fitting.options(), sample.max_excluded, request.outputs.write_variances
    key, folder = key_of(given, options, origin, inputs), drafts_folder(root, desc)
    for stored in (fit for each in (*folder.glob("tree-*"), root) for fit in fits_in(each)):
        if stored.is_current(key):
            log.info("The fit is unchanged, and is reused")
            warn(*stored.record.warnings)
            return stored
    with new_draft(root, desc, keep=True) as draft, collect_warnings(*said) as warnings:
        warn(*(warning for visit in visits for warning in visit.record.warnings))
        checkpoints = FileCheckpoints(folder, key)
        if projector:
            made = _project(visits, exclusions, request, draft, projector)
        else:
            workspace = Workspace(scratch, checkpoints=checkpoints)
            made = _estimate(visits, exclusions, request, draft, workspace, template)
        record = _store(made, [visits[i] for i in exclusions.included], exclusions, request, key)
        checkpoints.discard()
        stored = StoredFit(draft, replace(record, warnings=warnings, networks=origin))
        stored.save_record()
    return stored


def _check_visits(visits: Sequence[StoredReduction], fitting: Fitting) -> None:
    records = [visit.record for visit in visits]
    if twice := [name for name, n in Counter(record.name for record in records).items() if n > 1]:
        raise InputError(f"{some(twice)} is given twice. Reduce a visit's runs together, once.")

    def kind(record: VisitRecord) -> tuple[object, ...]:
        return record.made_with, record.is_cifti, *map(record.entities.get, ("task", "space"))

    if odd := [record.name for record in records if kind(record) != kind(records[0])]:
        raise InputError(
            f"{some(odd)} and {records[0].name} differ in task, space, denoising or --voxel-scale. "
            "Reduce all visits with the same settings."
        )
    for visit in visits:
        if not visit.has_dimensions(fitting.stored_dimensions):
            raise InputError(
                f"{visit.sidecar} stores {visit.record.n_stored} dimensions, and "
                f"{fitting.stored_dimensions} are needed. Reduce it again with the same number of "
                "components as the fit."
            )


def _design_seen(exclusions: Exclusions, request: FitRequest) -> object:
    """Return what the method sees of the design. It cannot fit a visit that lacks a covariate."""
    if not request.fitting.sees_design:
        return None
    included = exclusions.included
    study = read_design(exclusions.visits(), request.tables, request.modelling)
    for row, reason in study.design.left_out.items():
        exclusions.leave_unmodelled(included[row], reason)
    return study.table.to_csv(), study.order.labels, request.modelling.options()


def _leave_out_uncovered(coverage: Coverage, exclusions: Exclusions, sample: Sample) -> None:
    for index, share in zip(exclusions.included, coverage.shares, strict=True):
        if share < LEAST_COVERAGE:
            exclusions.reasons[index] = (
                f"poor coverage: {share:.0%} of the voxels that most scans have, under "
                f"{LEAST_COVERAGE:.0%}"
            )
    exclusions.check(sample.max_excluded)
    exclusions.announce()


def _project(
    visits: Sequence[StoredReduction],
    exclusions: Exclusions,
    request: FitRequest,
    draft: Path,
    projector: Projector,
) -> _Made:
    """Gather the visits' projections, and make any that `participant` has not."""
    candidates, source = exclusions.included, projector.source
    check_source(source, [visits[i].record for i in candidates], projector.root, projector.desc)
    people = by_person([visits[index] for index in candidates])
    list(track(parallel_map(projector.project_person, people), len(people), "Projecting", "people"))
    own = [visits[index].record for index in candidates]
    if len(records := list(filter(None, map(projector.record, own)))) < len(own):
        raise InputError(f"Another run changed the projections in {projector.root}. Run again.")
    concerns = raised(projector.namesakes(own, records))
    shares, overlaps, resampled = (
        np.array([getattr(x, name) for x in records])
        for name in ("coverage", "overlap", "resampled")
    )
    if moved := [visits[index].record.name for index in np.array(candidates)[resampled]]:
        warn(
            f"These visits were resampled to the networks' grid, {source.mask.grid}: {some(moved)}."
        )
    mask = Mask(with_surfaces(source.mask.grid, request.sample.surfaces), source.mask.inside)
    coverage = Coverage(mask, shares, overlaps, resampled.tolist(), source.fit.testable)
    _leave_out_uncovered(coverage, exclusions, request.sample)
    visits = [visits[index] for index in exclusions.included]
    own = [visit.record for visit in visits]
    entities = _group_entities(own[0].entities)
    entities.pop("res", None)
    entities |= {key: x for key, x in source.record.entities.items() if key == "res"}
    names = Names(draft, projector.desc, own[0].is_cifti, entities)
    fit, units = projector.gather(visits, names, percent_per_frame(own)), percent_gains(own)[1]
    if lacking := np.count_nonzero(~fit.testable):
        warn(
            f"{lacking} of the networks' voxels get maps but no test, since under "
            f"{SHARE_OF_SCANS:.0%} of the scans cover them."
        )
    noise = source.record.noise_variance
    return _Made(names, coverage, candidates, fit, units, noise, Convergence(), concerns)


def _group_entities(entities: dict[str, str]) -> dict[str, str]:
    return {key: entities[key] for key in STUDY_ENTITIES if key in entities}


def _estimate(
    visits: Sequence[StoredReduction],
    exclusions: Exclusions,
    request: FitRequest,
    draft: Path,
    workspace: Workspace,
    template: Template | None,
) -> _Made:
    """Find the mask, and fit the usable visits."""
    candidates, fitting = exclusions.included, request.fitting
    coverage = cover([visits[index] for index in candidates], request.sample)
    _leave_out_uncovered(coverage, exclusions, request.sample)
    moved, mask = dict(zip(candidates, coverage.resampled, strict=True)), coverage.mask
    usual = visits[min(exclusions.included, key=moved.__getitem__)].record
    visits = [visits[index] for index in exclusions.included]
    names = Names(draft, request.outputs.desc, usual.is_cifti, _group_entities(usual.entities))
    design: FloatArray = np.ones((len(visits), 1))
    if fitting.sees_design:
        design = read_design(exclusions.visits(), request.tables, request.modelling).design.matrix
    gains, units = percent_gains([visit.record for visit in visits])
    workspace = replace(workspace, result=partial(DiskStack.create, names.group("unmixed")))
    fit, details = estimate(visits, coverage, design, fitting, workspace, template)
    with_variance = request.outputs.write_variances
    write_visits(names, mask, visits, fit, details, gains, units, fitting, with_variance)
    noise = details.visit_model.noise_variance
    return _Made(names, coverage, candidates, fit, units, noise, details.convergence)


def _check_fit(fit: Fit, mask: Mask) -> list[Concern]:
    if mask.geometry is None:
        warn(
            "Regions are not tested, because the data are not on the standard fsLR 32k mesh. Maps, "
            "strength and connectivity are. For regions and clusters too, give --surfaces."
        )
    if fit.present is None or fit.present.all():
        return []
    absent = list(compress(component_names(len(fit.present)), ~fit.present))
    text = (
        f"The scans do not clearly hold these networks of the template: {some(absent, 20)}. "
        "Their maps may be little but noise. --exclude-components leaves them out of the tests."
    )
    return raised([Concern("a map that the scans do not clearly hold", text, networks=absent)])


def _store(
    made: _Made,
    visits: Sequence[StoredReduction],
    exclusions: Exclusions,
    request: FitRequest,
    key: str,
) -> FitRecord:
    """Write the group's files of a fit of `visits`, and return the record of all its files."""
    names, coverage, fit, included = made.names, made.coverage, made.fit, exclusions.included
    kept = np.isin(made.candidates, included)
    resampled = list(compress(coverage.resampled, kept))
    scans = FittedScans(visits, fit, coverage.mask, coverage.overlaps[kept], resampled)
    _write_space(names, coverage.mask, scans.mean)
    concerns = [*made.concerns, *_check_fit(fit, coverage.mask)]
    save_arrays(names, fit)
    files = checksums(names.root, analysis_files(names.root, names.desc))
    write_population(names, coverage.mask, fit.population, request.outputs.write_variances)
    covered = zip(made.candidates, coverage.shares.tolist(), coverage.resampled, strict=True)
    measures = {index: {"coverage": share, "resampled": moved} for index, share, moved in covered}
    described = scans.described(exclusions.visits())
    for index, visit, own, fits in zip(included, visits, described, fit.scan_fits, strict=True):
        measures[index]["fit"] = float(fits.mean())
        own["entities"] = on_group_grid(visit.record.entities, names)
        own["runs"] = [run.entities for run in visit.record.usable_runs]
    used = {k: v for k, v in request.sample.options().items() if k in ("mask", "max_excluded")}
    runs = [run for visit in visits for run in visit.record.usable_runs]
    return FitRecord(
        key=key,
        desc=names.desc,
        is_cifti=names.is_cifti,
        entities=dict(names.entities),
        options=visits[0].record.denoising | request.fitting.options() | used,
        visits=described,
        runs=exclusions.rows(measures),
        n_components=len(fit.active),
        noise_variance=made.noise_variance,
        convergence=asdict(made.convergence),
        units=made.units,
        warnings=[],
        files=files,
        concerns=list(map(asdict, concerns + check_scans(scans))),
        screening={
            "n_denoised": sum(run.is_denoised for run in runs),
            "n_bad_volumes": sum(len(run.bad_volumes) for run in runs),
        },
    )


def _write_space(names: Names, mask: Mask, mean: FloatArray) -> None:
    fields = spatial_fields(mask.grid, names.entities)
    write_maps(names.group("mask"), mask, np.ones(mask.size, bool), ["mask"])
    write_sidecar(names.group("mask"), "The voxels analysed.", Type="Brain", **fields)
    save_meshes(names, mask)
    write_maps(names.group("mean"), mask, mean, ["mean"])
    write_sidecar(names.group("mean"), "The study's mean image.")
    write_sidecar(
        names.group("unmixed"),
        "Each visit's unshrunk maps, which are fit for statistics: (visits, components, voxels).",
    )
