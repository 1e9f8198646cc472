"""The tests: from a stored fit and a design to a whole analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.analysis.contrasts import run_contrast
from lica_nipype.analysis.findings import (
    checks_of,
    families_of,
    image_means,
    judged_findings,
    visit_quality,
)
from lica_nipype.analysis.naming import by_number, name_maps
from lica_nipype.analysis.tables import region_list
from lica_nipype.analysis.values import Values, retested_regions
from lica_nipype.arrays import n_threads, parallel_map
from lica_nipype.errors import collect_warnings, merged
from lica_nipype.inputs.ledger.accounts import (
    lost_visits,
    settle,
    warn_of_unscanned,
)
from lica_nipype.inputs.ledger.entries import Entry
from lica_nipype.inputs.ledger.flow import Flow
from lica_nipype.inputs.maps.atlas import choose_atlas
from lica_nipype.inputs.maps.places import read_places
from lica_nipype.inputs.maps.visit_images import visit_images
from lica_nipype.inputs.tables.design import StudyDesign, read_design
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.inputs.tables.losses import contrasts_to_test
from lica_nipype.inputs.tables.reference_group import reference_visits
from lica_nipype.progress import log, track
from lica_nipype.settings import Fitting, Settings
from lica_nipype.stages import write_people, write_tables
from lica_nipype.stages.metrics import write_metrics
from lica_nipype.stages.sizing import side_by_side
from lica_nipype.stages.write_contrasts import write_contrast, write_prediction
from lica_nipype.stats.checks.balance import check_model
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.checks.dropout import attendance
from lica_nipype.stats.checks.verdicts import MOTION
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.measures.individuals import individual_changes
from lica_nipype.stats.measures.reliability import reliability_table
from lica_nipype.stats.models.components import (
    tested_components,
    warn_of_artefacts,
)
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.group import GroupModel, warn_of_variance
from lica_nipype.store.dataset import describe
from lica_nipype.store.drafts import new_draft, publish
from lica_nipype.store.fits import FitRecord, StoredFit
from lica_nipype.store.maps import write_population
from lica_nipype.store.names import Names, analysis_files, log_file, report_files
from lica_nipype.store.provenance import input_pipelines, library_versions
from lica_nipype.store.stored import checksums
from lica_nipype.store.versions import FORMAT_VERSION, camel_case
from lica_nipype.store.writing import write_json, write_sidecar


@dataclass(frozen=True)
class _Answer:
    """What is kept of a contrast once its maps are written."""

    summary: dict[str, Any]
    families: Mapping[tuple[str, str], Family]
    retested: set[str]


def analyse(
    source: StoredFit,
    settings: Settings,
    tables: TableSources,
    root: Path,
    known: Sequence[str] = (),
    inventory: Sequence[Entry] = (),
) -> tuple[StoredFit, list[Path]]:
    """Test a fit, put the analysis in the place of any earlier one, and return its fit and files.

    `known` are warnings from before the fit, which are recorded with the new ones. `inventory` is
    what the plan found under the inputs.
    """
    desc, record = settings.outputs.desc, source.record
    renamed = {x.replace(f"_desc-{record.desc}_", f"_desc-{desc}_"): x for x in record.files}
    own = replace(record, desc=desc, files={k: record.files[x] for k, x in renamed.items()})
    with new_draft(root, desc) as draft, collect_warnings(*known, *record.warnings) as warnings:
        (drafted := StoredFit(draft, own)).save_record()
        fields = _write_analysis(drafted.names, source, settings, tables, inventory)
        options = settings.options() | record.options
        write_sidecar(
            drafted.names.group("decomposition"),
            "How the networks were estimated and tested.",
            **fields,
            Settings=options,
            Tables=camel_case(asdict(tables)),
            InputPipelines=input_pipelines([*map(Path, tables.roots), root]),
            Libraries=library_versions(),
            Warnings=merged(warnings),
            Files=checksums(draft, sorted(draft.glob("**/*.nii*"))),
        )
        used = {"FormatVersion": FORMAT_VERSION} | options
        write_json(log_file(draft, desc, "settings.json"), used)
        source.check()
        describe(root, None)
        old = *analysis_files(root, desc), *report_files(root, desc)
        files = publish(draft, root, desc, old, {k: source.root / x for k, x in renamed.items()})
    return StoredFit(root, own), files


def _write_analysis(
    names: Names,
    fit: StoredFit,
    settings: Settings,
    tables: TableSources,
    inventory: Sequence[Entry],
) -> dict[str, Any]:
    """Write the maps and tables, and return what the decomposition file says of them."""
    record, mask, questions = fit.record, fit.mask, settings.questions
    lost = lost_visits(inventory, record.runs)
    study = read_design(record.visits, tables, settings.modelling, lost=lost)
    contrasts, patterns = contrasts_to_test(study.design, settings)
    if study.tables and not settings.selection.participant_label:
        warn_of_unscanned(study.tables)
    is_reference = reference_visits(study, questions)
    places = read_places(settings.testing, mask, space := record.entities.get("space"))
    model = GroupModel(fit.fit, study.design, Fitting.from_options(record.options), places)
    naming = name_maps(fit, model.population.maps, settings.outputs.reference_maps)
    testing = by_number(settings.testing, fit, lambda: naming)
    tested_components(testing, record.n_components)  # refuses bad numbers
    concerns = [Concern(**x) for x in record.concerns] + check_model(
        model, contrasts, record.visits
    )
    warn_of_variance(testing)
    warn_of_artefacts(model.fit, testing)
    write_population(names, mask, model.population, settings.outputs.write_variances)
    atlas = choose_atlas(settings.outputs.atlas, mask.grid, space)
    images = visit_images(study, questions.check_images, mask.grid, space)

    def answer(contrast: Contrast) -> _Answer:
        log.debug(f"Testing {contrast.name}: {contrast.expression}")
        result = run_contrast(model, mask, contrast, testing, atlas)
        write_contrast(result, names, Components=model.names, Formula=settings.modelling.formula)
        return _Answer(result.summary, families_of(model, result), retested_regions(result))

    together = side_by_side(len(contrasts), model.fit.active.size, n_threads(), testing)
    answered = (parallel_map if together else map)(answer, contrasts)
    answers = list(track(answered, len(contrasts), "Testing", "contrasts"))
    families = {key: family for answer in answers for key, family in answer.families.items()}
    quality = visit_quality(record.runs, record.visits, study.design)
    flow = Flow(study, settle(inventory, record.runs), not settings.selection.participant_label)
    came = attendance(study.design, flow.not_due)
    checks = checks_of(model, testing, record.visits, quality, came)
    in_places = image_means(model, mask, families, images)
    findings = judged_findings(families, contrasts, checks, concerns, in_places)
    regions = region_list(model.fit.regions, mask, model.names, atlas)
    clusters = [own for (_, kind), own in families.items() if kind == "cluster"]
    anatomy = dict(zip(regions["name"], regions["anatomy"], strict=True))
    anatomy |= {k: x for y in clusters for k, x in zip(y.names, y.table["anatomy"], strict=True)}
    write_tables.write_findings(names, findings.assign(anatomy=findings["name"].map(anatomy)))
    write_tables.write_regions(names, mask, model, regions)
    means = {name: values for own in clusters for name, values in own.significant.items()}
    retested = {name for answer in answers for name in answer.retested}
    write_tables.write_values(names, Values(model, testing, means, retested))
    if settings.reviewing.reliability:
        write_tables.write_reliability(names, reliability_table(model, testing))
    for pattern in patterns:
        write_prediction(names, mask, model, pattern, testing)
    write_metrics(names, model, naming, testing)
    if testing.stated:
        write_tables.write_places(names, places)
    write_tables.write_visit_tables(names, model, study, record.units)
    write_people.write_participants(names, study.design, quality[MOTION])
    if is_reference is not None:
        dimensions = np.exp([record.visits[row]["log_dimensions"] for row in study.design.rows])
        changes = individual_changes(model, is_reference, dimensions, testing)
        write_tables.write_individuals(names, changes, questions.reference_group)
    return {
        **_describe(record, model, study),
        **write_tables.write_accounts(names, record, study, inventory, testing),
        "Dropout": write_people.write_dropout(names, came, quality, model, testing),
        "Imbalances": write_people.write_balance(names, model, contrasts, record.visits, quality),
        "Flow": write_people.write_flow(names, flow.table()),
        "Testing": testing.options(),
        "Checks": checks.record,
        "Atlas": atlas and atlas.source,
        "Contrasts": [each.summary for each in answers],
        "Predictions": [{"Name": each.name, "Expression": each.expression} for each in patterns],
        "Concerns": list(map(asdict, concerns)),
    }


def _describe(record: FitRecord, model: GroupModel, study: StudyDesign) -> dict[str, Any]:
    population = model.population
    convergence = camel_case(record.convergence)
    return {
        "FormatVersion": FORMAT_VERSION,
        "Method": model.settings.method,
        "MapScale": model.settings.map_scale,
        "RandomSeed": model.settings.random_seed,
        "NComponents": record.n_components,
        "Components": model.names,
        "Networks": record.networks or None,
        "Variances": {
            "Subject": population.variances.subject,
            "Scan": population.variances.scan,
            "Noise": record.noise_variance,
        },
        "Mixture": camel_case(vars(population.mixture)),
        "Convergence": {"Iterations": len(convergence["Changes"])} | convergence,
        "Sessions": study.order.labels,
        "SessionOrderSource": study.order.source,
        "ReferenceLevels": study.design.references(),
        "Covariates": {name: column.tolist() for name, column in study.table.items()},
    }
