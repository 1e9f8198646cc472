"""What a run will do, worked out from names, headers and tables before any heavy work."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from bids.layout import BIDSLayout

from lica_nipype.analysis.naming import COMPONENT_OPTIONS
from lica_nipype.arrays import threads
from lica_nipype.declarations import AUTO
from lica_nipype.errors import InputError, Problems, collect_warnings, warn
from lica_nipype.files import content_absent
from lica_nipype.images.cifti import is_series
from lica_nipype.images.grid import Grid, Mask, SurfaceGrid, common_grid, needs_mesh, with_surfaces
from lica_nipype.images.reading import ImageFile, read_mask
from lica_nipype.images.surfaces import warn_of_wrong_mesh
from lica_nipype.inputs.ledger.accounts import lost_visits, make_ledger, warn_of_unscanned
from lica_nipype.inputs.ledger.entries import Entry, with_labels
from lica_nipype.inputs.ledger.excluded import exclude_stored
from lica_nipype.inputs.ledger.inventory import take_stock
from lica_nipype.inputs.ledger.unusable import Exclusions
from lica_nipype.inputs.maps.atlas import choose_atlas
from lica_nipype.inputs.maps.networks import Template, check_mask, check_source, resolved
from lica_nipype.inputs.maps.places import read_places
from lica_nipype.inputs.maps.reference import map_names
from lica_nipype.inputs.maps.visit_images import visit_images
from lica_nipype.inputs.scans.discovery import Dataset, Run, discover
from lica_nipype.inputs.scans.listed import read_scans
from lica_nipype.inputs.scans.roots import NoRunsError, table_roots
from lica_nipype.inputs.scans.stored import on_stored_scale, stored_visits
from lica_nipype.inputs.tables.design import StudyDesign, read_design
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.inputs.tables.losses import contrasts_to_test
from lica_nipype.inputs.tables.reference_group import reference_visits
from lica_nipype.model.published import check_design
from lica_nipype.model.spectra import can_be_measured
from lica_nipype.phrases import some
from lica_nipype.settings import MAX_COMPONENTS, NO_DENOISING, Questions, Settings, Testing
from lica_nipype.stages.plan_visits import PlannedVisit, plan_visits
from lica_nipype.stages.project import Projector
from lica_nipype.stages.replaced import warn_of_replacement
from lica_nipype.stages.sizing import Size
from lica_nipype.stats.checks.balance import check_balance
from lica_nipype.stats.design.contrasts import Contrast, make_contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures.reliability import Reliability
from lica_nipype.stats.models.components import is_number, tested_components
from lica_nipype.stats.models.group import check_variance
from lica_nipype.stats.parsing.expressions import parse_expression, split_name
from lica_nipype.stats.parsing.formula import parse_formula
from lica_nipype.stats.significance import are_enough
from lica_nipype.store.dataset import check_desc, check_ours, check_replaceable, check_writable
from lica_nipype.store.reductions import Storage, StoredReduction, stored_in
from lica_nipype.variants import Variant, variants_of, widest_fit

_HEAD_MM3 = 2.4e6


@dataclass
class Plan:
    """The visits, design and contrasts of a run."""

    output_dir: Path
    settings: Settings
    level: str
    source: Path | None = None
    """The preprocessed data; None when only stored reductions are used."""
    tables: TableSources = field(default_factory=TableSources)
    inventory: list[Entry] = field(default_factory=list)
    """Everything under the inputs, with the reasons for what is not selected."""
    visits: list[PlannedVisit] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """The warnings from finding the runs. Later stages raise their own."""
    grid: Grid | None = None
    n_voxels: int = 0
    """The number of voxels in a visit's mask: the first one's or, without a mask, a head's."""
    study: StudyDesign | None = None
    contrasts: list[Contrast] = field(default_factory=list)
    variants: list[tuple[Variant, "Plan"]] = field(default_factory=list)
    """Each variant of --vary, with its own plan."""
    is_variant: bool = False
    """A variant's fit projects its visits, which the main analysis may have yet to reduce."""

    @property
    def storage(self) -> Storage:
        outputs, fitting = self.settings.outputs, widest_fit(self.settings)
        kept = fitting.stored_dimensions, fitting.voxel_scale
        return Storage(self.output_dir, outputs.desc, *kept, outputs.write_denoised)

    @cached_property
    def projector(self) -> Projector | None:
        """What projects the visits, if the networks are those of a finished analysis."""
        return Projector.of(self.settings.fitting, self.output_dir, self.settings.outputs)

    def size(self, memory_gb: float | None) -> Size:
        counts = (
            len(self.visits),
            self._most_visits,
            self.n_voxels,
            self.grid.size if self.grid else 0,
        )
        return Size(self.settings, memory_gb, *counts, len(self.contrasts))

    @cached_property
    def _most_visits(self) -> int:
        return max(map(len, self._people()), default=0)

    def _people(self) -> Iterator[list[PlannedVisit]]:
        return (list(own) for _, own in groupby(self.visits, lambda visit: visit.record.visit[0]))

    @cached_property
    def pending(self) -> list[list[PlannedVisit]]:
        """The visits of each person who has yet to be reduced or projected."""

        def is_done(visits: list[PlannedVisit]) -> bool:
            stored = [visit.stored for visit in visits if visit.stored]
            if len(stored) < len(visits) or not self.projector or self.is_variant:
                return len(stored) == len(visits)
            return self.projector.is_done(stored)

        return [visits for visits in self._people() if not is_done(visits)]

    @cached_property
    def exclusions(self) -> Exclusions:
        exclusions = Exclusions([visit.record for visit in self.visits], self.settings.fitting)
        if self.source is None and self.settings.sample.exclude:
            exclude_stored(Path(self.settings.sample.exclude), exclusions)
        return exclusions

    @property
    def ledger(self) -> list[Entry]:
        return make_ledger(self.inventory, self.exclusions.rows({}), self.study)


@threads(1)  # Left alone, BLAS would spread these small problems over all the host's cores.
def make_plan(
    study: Path | BIDSLayout,
    output_dir: Path,
    level: str,
    settings: Settings,
    n_processes: int = 1,
    may_save: bool = True,
) -> Plan:
    """Plan a run, or raise one `InputError` with every problem that can be seen beforehand.

    Nothing is written except, with `may_save`, pybids' index in --bids-database-dir.
    """
    bids_dir = study if isinstance(study, Path) else Path(study.root)
    variants = variants_of(settings)
    with collect_warnings() as said:
        fitting = resolved(settings.fitting, "voxel_scale" in settings.given)
    settings = replace(settings, fitting=fitting)
    plan, problems = Plan(output_dir, settings, level), Problems()
    with problems.gather():
        _check_texts(settings)
    texts_are_sound = not problems.found
    with problems.gather():
        _check_options(settings)
    n_known = len(problems.found)
    with problems.gather(), collect_warnings(*said) as plan.warnings:
        _find_visits(plan, study, n_processes, may_save, problems)
        if plan.level == "group" or plan.projector:
            included = [plan.visits[index] for index in plan.exclusions.included]
            stored = [visit.record.name for visit in included if plan.source is None]
            warn_of_replacement(output_dir, settings.outputs.desc, plan.settings.fitting, stored)
    is_complete = len(problems.found) == n_known  # Otherwise refused visits would seem lost.
    with problems.gather():
        check_writable(output_dir, "OUTPUT_DIR", [bids_dir, *filter(None, [plan.source])])
        check_ours(output_dir)
        check_replaceable(output_dir, settings.outputs.desc, level)
    checks = (
        _check_names,
        _measure,
        _check_grayordinates,
        _check_networks,
        _check_meshes,
        _check_atlas,
        _check_places,
    )
    for check in checks if plan.visits else ():
        with problems.gather():
            check(plan)
    if plan.visits and level == "group":
        with problems.gather():
            plan.exclusions.check(settings.sample.max_excluded)
        if texts_are_sound and is_complete and len(visits := plan.exclusions.visits()) > 1:
            with problems.gather():
                _plan_tests(plan, visits)
    problems.raise_any()
    plan.variants = Problems.each(partial(_plan_variant, plan, study, n_processes), variants)
    return plan


def _plan_variant(
    main: Plan, study: Path | BIDSLayout, n_processes: int, variant: Variant
) -> tuple[Variant, Plan]:
    """Plan a variant. A visit that it shares with the main analysis counts as stored already."""
    testing = Testing(connectivity=variant.settings.testing.connectivity)
    settings = replace(variant.settings, questions=Questions(), testing=testing)
    try:
        with collect_warnings(quietly=True):
            plan = make_plan(study, main.output_dir, main.level, settings, n_processes, False)
    except InputError as error:
        raise InputError(*(f"--vary {variant.label}: {x}" for x in error.problems)) from None
    plan.is_variant = True
    if plan.storage.n_dimensions <= main.storage.n_dimensions:
        theirs = {
            x.record.key: x.stored or StoredReduction(main.output_dir, x.record)
            for x in main.visits
        }
        plan.visits = [
            replace(x, stored=theirs[x.record.key], size=None) if x.record.key in theirs else x
            for x in plan.visits
        ]
    if plan.study:
        _warn_of_no_test(main, variant, plan.study.design)
    return replace(variant, settings=plan.settings), plan


def _warn_of_no_test(main: Plan, variant: Variant, design: Design) -> None:
    if not are_enough(main.settings.testing.n_permutations):
        warn("--vary follows findings, and so few resamples give none. Raise --n-permutations.")
    lost = []
    for contrast in (x for x in main.contrasts if not x.omnibus):
        try:
            make_contrast(design, contrast.name, contrast.expression)
        except InputError:
            lost.append(contrast.name)
    if lost:
        warn(f"--vary {variant.label} gives a design that cannot test {some(lost)}.")


def _plan_tests(plan: Plan, visits: list[dict[str, Any]]) -> None:
    settings = plan.settings
    lost = lost_visits(plan.inventory, plan.exclusions.rows({}))
    plan.study = read_design(visits, plan.tables, settings.modelling, lost=lost)
    design = plan.study.design
    plan.contrasts = contrasts_to_test(design, settings)[0]
    reference_visits(plan.study, settings.questions)
    check_variance(settings.testing, design)
    if settings.reviewing.reliability:
        Reliability(design)  # refuses a design without repeated visits
    if plan.grid:
        space = plan.visits[0].record.entities.get("space")
        visit_images(plan.study, settings.questions.check_images, plan.grid, space)
    if plan.study.tables and not settings.selection.participant_label:
        warn_of_unscanned(plan.study.tables)
    check_balance(design, plan.contrasts, visits, is_corrected=settings.fitting.corrects_noise)
    if settings.fitting.sees_design:
        check_design(design.matrix, design.subjects, settings.fitting)


def _check_texts(settings: Settings) -> None:
    def parse(text: str, option: str) -> None:
        parse_expression(split_name(text, option)[1], option)

    Problems.of(
        partial(parse_formula, settings.modelling),
        *(partial(parse, text, "--contrast") for text in settings.questions.contrast),
        *(partial(parse, text, "--predict") for text in settings.questions.predict),
    )


def _check_options(settings: Settings) -> None:
    problems, testing, q = Problems(), settings.testing, settings.fitting.n_components
    with problems.gather():
        if all(is_number(x) for name in COMPONENT_OPTIONS for x in getattr(testing, name)):
            tested_components(testing, MAX_COMPONENTS if q == AUTO else q)  # Names need the fit.
    band = settings.denoising.lower_bpf, settings.denoising.upper_bpf
    if testing.spectrum and not can_be_measured(*band):
        problems.add("--spectrum needs most of the band from 0.01 to 0.1 Hz. Widen the filter's.")
    for path in TableSources(file=settings.sample.covariates).files:
        if not path.exists():
            problems.add(f"--covariates {path} does not exist. Check the path.")
    if settings.sample.mask:
        with problems.gather():
            ImageFile.open_whole(Path(settings.sample.mask))
    if settings.outputs.reference_maps:
        with problems.gather():
            map_names(ImageFile.open_whole(Path(settings.outputs.reference_maps)))
    problems.raise_any()


def _find_visits(
    plan: Plan, study: Path | BIDSLayout, n_processes: int, may_save: bool, problems: Problems
) -> None:
    selection, sample = plan.settings.selection, plan.settings.sample
    root = study if isinstance(study, Path) else Path(study.root)
    try:
        dataset = (
            read_scans(root, selection) if selection.scans else discover(study, selection, may_save)
        )
    except NoRunsError as error:
        if plan.level != "group":
            raise
        found, plan.settings = stored_visits(plan.storage, plan.settings, str(error))
        if not found:
            raise
        roots = table_roots(root, selection)
        plan.visits = [PlannedVisit(each.record, stored=each) for each in found]
    else:
        plan.source, roots = dataset.preprocessed, dataset.table_roots
        plan.settings = _settings_for(dataset, plan.settings)
        plan.inventory, runs = take_stock(dataset, plan.settings, plan.level == "group")
        gone = {(run.subject, run.session) for run in runs if content_absent(run.bold)}
        stored = (stored_in(plan.output_dir, *visit, plan.storage.desc) for visit in gone)
        plan.settings = on_stored_scale(plan.settings, stored)
        runs = [replace(run, raw_roots=tuple(map(str, roots))) for run in runs]
        plan.visits += plan_visits(runs, plan.settings, plan.storage, n_processes, problems)
        if plan.level == "group" and not selection.participant_label:
            _mention_strays(plan, dataset.runs)
    keys = sample.id_column, sample.session_column
    tables = TableSources(list(map(str, roots)), sample.covariates, selection.session_label, *keys)
    plan.tables = with_labels(tables, plan.inventory)


def _settings_for(dataset: Dataset, settings: Settings) -> Settings:
    """Turn denoising off by default for denoised runs, and choose CIFTI for CIFTI runs."""
    first, defaults = dataset.runs[0], dict[str, Any]()
    if all(run.is_denoised and not run.is_spared for run in dataset.runs):
        defaults |= NO_DENOISING
    if is_series(first.bold):
        defaults["file_format"] = "cifti"
    settings = (
        replace(settings.with_defaults(**defaults), fitting=settings.fitting)
        if defaults
        else settings
    )
    if is_series(first.bold) != (settings.selection.file_format == "cifti"):
        raise InputError(f"--file-format is not that of {first.bold}. Leave the option out.")
    return settings


def _check_meshes(plan: Plan) -> None:
    """Refuse --surfaces that do not fit, and options that need a mesh where none is known."""
    settings = plan.settings
    grid = plan.grid and with_surfaces(plan.grid, settings.sample.surfaces)
    runs = (run for visit in plan.visits if visit.record.usable_runs for run in visit.runs)
    if isinstance(grid, SurfaceGrid) and settings.sample.surfaces and (run := next(runs, None)):
        with collect_warnings() as said:
            file = ImageFile.open(run.bold)
            if file.grid == plan.grid:
                warn_of_wrong_mesh(
                    file.read(first=200), grid.axis, grid.meshes, settings.sample.surfaces
                )
        plan.warnings += said
    if not isinstance(grid, SurfaceGrid) or grid.axis.nvertices.keys() <= grid.meshes.keys():
        return
    if settings.denoising.smoothing and not all(visit.stored for visit in plan.visits):
        raise needs_mesh("--smoothing", grid)
    inherited = plan.projector and plan.projector.source.mask.geometry
    if (
        settings.testing.fwe_method not in (AUTO, "voxel")
        and plan.level == "group"
        and not inherited
    ):
        raise needs_mesh(f"--fwe-method {settings.testing.fwe_method}", grid)


def _mention_strays(plan: Plan, runs: Sequence[Run]) -> None:
    root, selection = plan.output_dir, plan.settings.selection
    subjects = {f"sub-{run.subject}" for run in runs}
    strays = [path.name for path in sorted(root.glob("sub-*/")) if path.name not in subjects]
    if not (selection.session_label or selection.bids_filter_file):
        visits = {(f"sub-{run.subject}", f"ses-{run.session}") for run in runs}
        records = sorted(
            root.glob(f"sub-*/ses-*/func/*_desc-{plan.storage.desc}PCA_components.json")
        )
        stored = (path.parts[-4:-2] for path in records)
        strays += [" ".join(each) for each in stored if each[0] in subjects and each not in visits]
    if strays:
        warn(
            f"Not analysed, though {root} has files for them: {some(strays)}. {plan.source} holds "
            "no selected run of theirs."
        )


def _check_atlas(plan: Plan) -> None:
    if (atlas := plan.settings.outputs.atlas) and plan.grid:
        choose_atlas(atlas, plan.grid, plan.visits[0].record.entities.get("space"))


def _check_places(plan: Plan) -> None:
    """Read the stated places on the whole grid, since the analysis mask is not yet known."""
    if plan.grid and plan.level == "group":
        everywhere = Mask(plan.grid, np.ones(plan.grid.size, bool))
        with collect_warnings(quietly=True):
            space = plan.visits[0].record.entities.get("space")
            read_places(plan.settings.testing, everywhere, space)


def _check_names(plan: Plan) -> None:
    entities = plan.visits[0].record.entities
    own = sorted({visit.record.visit[0] for visit in plan.visits})
    subjects = ["*"] if plan.level == "group" else own
    check_desc(plan.output_dir, plan.settings.outputs.desc, entities, subjects)


def _check_networks(plan: Plan) -> None:
    settings, records = plan.settings, [visit.record for visit in plan.visits]
    check_mask(settings.fitting, settings.sample)
    if plan.projector:
        check_source(plan.projector.source, records, plan.output_dir, settings.outputs.desc)
    elif settings.fitting.networks and plan.grid:
        with collect_warnings() as said:
            template = Template.open(Path(settings.fitting.networks))
            template.check_space(plan.grid, records[0].entities.get("space"))
        plan.warnings += said


def _check_grayordinates(plan: Plan) -> None:
    if bolds := [run.bold for visit in plan.visits if visit.record.is_cifti for run in visit.runs]:
        common_grid((bold, ImageFile.open(bold).grid) for bold in bolds)


def _in_a_head(grid: Grid) -> int:
    if isinstance(grid, SurfaceGrid):
        return grid.size
    return min(grid.size, int(_HEAD_MM3 / grid.voxel_sizes.prod()))


def _measure(plan: Plan) -> None:
    visit = next((each for each in plan.visits if each.record.usable_runs), None)
    if visit is None:
        return
    if visit.stored:
        mask = visit.stored.mask()
        plan.grid, plan.n_voxels = mask.grid, mask.size
    else:
        run = visit.runs[0]
        plan.grid = ImageFile.open(run.bold).grid
        plan.n_voxels = read_mask(run.mask, plan.grid).size if run.mask else _in_a_head(plan.grid)
    if plan.settings.sample.mask and plan.level == "group":
        path = Path(plan.settings.sample.mask)
        values = ImageFile.open(path).read(first=1)
        if ((values > 0) & (values < 0.5)).any():
            warn(f"--mask {path} holds fractions, and all above 0 count. Threshold it first.")
        if read_mask(path, plan.grid).size == 0:
            raise InputError(f"--mask {path} has no voxel inside the scans' grid. Check its space.")
