"""The tests: from a stored fit and a design to a whole analysis, written as a draft."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.arrays import parallel_map
from lica_nipype.errors import InputError, collect_warnings
from lica_nipype.images.atlas import Atlas
from lica_nipype.inputs.ledger.accounts import (
    excluded_runs,
    ledger_counts,
    ledger_table,
    lost_visits,
    make_ledger,
    warn_of_unscanned,
)
from lica_nipype.inputs.ledger.entries import Entry
from lica_nipype.inputs.maps.atlas import choose_atlas
from lica_nipype.inputs.tables.design import StudyDesign, read_design, with_session_ids
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.inputs.tables.losses import contrasts_to_test
from lica_nipype.inputs.tables.reference_group import reference_visits
from lica_nipype.labels import component_names
from lica_nipype.progress import log, track
from lica_nipype.results.contrasts import run_contrast, write_contrast
from lica_nipype.results.metrics import write_metrics
from lica_nipype.results.scrutiny import families_of, judged_findings, visit_quality, write_dropout
from lica_nipype.results.tables import (
    qc_table,
    region_list,
    write_findings,
    write_individuals,
    write_participants,
    write_regions,
)
from lica_nipype.results.values import Values, retested_regions, write_values
from lica_nipype.settings import Fitting, Settings, Testing
from lica_nipype.stats.checks.verdicts import MOTION
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.measures.individuals import individual_changes
from lica_nipype.stats.models.components import (
    excluded_components,
    tested_components,
    warn_of_artefacts,
)
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.group import GroupModel, warn_of_variance
from lica_nipype.store.drafts import drafts_folder, link, new_draft
from lica_nipype.store.fits import StoredFit
from lica_nipype.store.maps import write_population
from lica_nipype.store.versions import FORMAT_VERSION, camel_case
from lica_nipype.store.writing import as_text, write_maps, write_sidecar, write_table


@dataclass(frozen=True)
class _Answer:
    """What is kept of a contrast once its maps are written."""

    summary: dict[str, Any]
    families: Mapping[tuple[str, str], Family]
    retested: set[str]


def _adopt(source: StoredFit, draft: Path, desc: str, root: Path) -> StoredFit:
    """Link a fit's files into `draft`, under this analysis's --desc.

    The visits' files of this analysis's own fit stay where they are, since no other run can change
    them. In a large study, linking them all twice would take longer than the tests.
    """
    places = root, drafts_folder(root, desc) / source.root.name
    is_own = source.record.desc == desc and source.root in places
    files, linked = {}, {}
    for name, size in source.record.files.items():
        renamed = name.replace(f"_desc-{source.record.desc}_", f"_desc-{desc}_")
        files[renamed] = size
        if not (is_own and name.startswith("sub-")):
            link(source.root / name, draft / renamed)
            linked[renamed] = size
    adopted = StoredFit(draft, replace(source.record, desc=desc, files=files))
    model, part = source.names.group("model"), replace(adopted.record, files=linked)
    is_whole = StoredFit(draft, part).is_whole() and (not is_own or source.is_whole())
    if StoredFit.open(model).record.key != source.record.key or not is_whole:
        raise InputError(f"The files of {model} changed while they were read. Run again.")
    adopted.save_record()
    return adopted


def analyse(
    source: StoredFit,
    settings: Settings,
    tables: TableSources,
    root: Path,
    known: Sequence[str] = (),
    inventory: Sequence[Entry] = (),
) -> StoredFit:
    """Test the contrasts, write the analysis as a draft under `root`, and return its fit.

    `known` are warnings from before the fit, which are recorded with the new ones. `inventory` is
    what the plan found under the inputs.
    """
    desc = settings.outputs.desc
    with (
        new_draft(root, desc) as draft,
        collect_warnings(*known, *source.record.warnings) as warnings,
    ):
        lost = lost_visits(inventory, source.record.runs)
        study = read_design(source.record.visits, tables, settings.modelling, lost=lost)
        contrasts, patterns = contrasts_to_test(study.design, settings.questions)
        tested_components(settings.testing, source.record.n_components)  # refuses bad numbers
        if study.tables and not settings.selection.participant_label:
            warn_of_unscanned(study.tables)
        is_reference = reference_visits(study, settings.questions)
        stored = _adopt(source, draft, desc, root)
        names, mask = stored.names, stored.mask
        model = GroupModel(stored.fit, study.design, Fitting.from_options(stored.record.options))
        model.warn_of_imbalance(contrasts, stored.record.visits)
        warn_of_variance(settings.testing)
        warn_of_artefacts(stored.fit, settings.testing)
        write_population(names, mask, model.population, settings.outputs.write_variances)
        shared = {"Components": model.names, "Formula": settings.modelling.formula}

        atlas = choose_atlas(settings.outputs.atlas, mask.grid, stored.record.entities.get("space"))

        def answer(contrast: Contrast) -> _Answer:
            log.debug(f"Testing {contrast.name}: {contrast.expression}")
            result = run_contrast(model, mask, contrast, settings.testing, atlas)
            write_contrast(result, names, **shared)
            return _Answer(result.summary, families_of(model, result), retested_regions(result))

        # Resampling keeps every thread busy by itself.
        in_turn = settings.testing.n_permutations or len(contrasts) < 2
        answered = (map if in_turn else parallel_map)(answer, contrasts)
        answers = list(track(answered, len(contrasts), "Testing", "contrasts"))
        _write_findings(stored, model, contrasts, answers, settings.testing, atlas)
        for pattern in patterns:
            _write_prediction(stored, model, pattern, settings.testing)
        write_metrics(stored, model, settings)
        _write_tables(stored, model, study)
        if is_reference is not None:
            logs = np.array([visit["log_dimensions"] for visit in stored.record.visits])
            dimensions = np.exp(logs[study.design.rows])
            changes = individual_changes(model, is_reference, dimensions, settings.testing)
            write_individuals(names, changes, settings.questions.reference_group)
        dropout = write_dropout(names, stored.record, model, settings.testing)
        accounts = _write_accounts(stored, study, inventory, settings.testing)
        write_sidecar(
            names.group("decomposition"),
            "How the networks were estimated and tested.",
            **_describe(stored, model, study),
            **accounts,
            Dropout=dropout,
            Atlas=atlas and atlas.source,
            Settings=settings.options() | stored.record.options,
            Testing=settings.testing.options(),
            Tables=camel_case(asdict(tables)),
            Contrasts=[each.summary for each in answers],
            Predictions=[{"Name": each.name, "Expression": each.expression} for each in patterns],
            Warnings=warnings,
        )
    return stored


def _write_findings(
    stored: StoredFit,
    model: GroupModel,
    contrasts: Sequence[Contrast],
    answers: Sequence[_Answer],
    testing: Testing,
    atlas: Atlas | None,
) -> None:
    """Write the tables that gather all contrasts and measures."""
    families = {key: family for answer in answers for key, family in answer.families.items()}
    quality = visit_quality(stored.record.runs, stored.record.visits, model.design)
    findings = judged_findings(families, contrasts, model.design, quality)
    all_clusters = [own for (_, measure), own in families.items() if measure == "cluster"]
    regions = region_list(model.fit.regions, stored.mask, model.names, atlas)
    anatomy = dict(zip(regions["name"], regions["anatomy"], strict=True))
    for clusters in all_clusters:
        anatomy.update(zip(clusters.names, clusters.table["anatomy"], strict=True))
    write_findings(stored.names, findings.assign(anatomy=findings["name"].map(anatomy)))
    write_regions(stored.names, stored.mask, model, regions)
    means = {k: x for own in all_clusters for k, x in own.significant.items()}
    retested = {name for answer in answers for name in answer.retested}
    write_values(stored.names, Values(model, testing, means, retested))


def _write_prediction(
    stored: StoredFit, model: GroupModel, pattern: Contrast, settings: Testing
) -> None:
    found = model.predict(pattern, settings)
    for kind, values, description in (
        ("prediction", found.effect, "Predicted maps for a pattern of covariates."),
        ("prediction_error", np.sqrt(found.variance), "The prediction's standard error."),
    ):
        path = stored.names.group(kind, pattern.name)
        write_maps(path, stored.mask, values, model.names)
        write_sidecar(
            path, description, Expression=pattern.expression, DegreesOfFreedom=found.freedom
        )


def _write_tables(stored: StoredFit, model: GroupModel, study: StudyDesign) -> None:
    names, fit = stored.names, model.fit
    write_table(
        names.group("design"),
        with_session_ids(study.design.table),
        "A row for each visit modelled.",
        ReferenceLevels=study.design.references(),
        Sessions=study.design.sessions if study.order.labels else [],
    )
    quality = visit_quality(stored.record.runs, stored.record.visits, study.design)
    write_participants(names, study.design, quality[MOTION])
    strengths = study.by_visit(fit.amplitudes, model.names)
    description = "The amplitude of each network's time course, for each visit fitted."
    write_table(names.group("amplitudes"), strengths, description, Units=stored.record.units)


def _write_accounts(
    stored: StoredFit, study: StudyDesign, inventory: Sequence[Entry], testing: Testing
) -> dict[str, Any]:
    """Write the QC table and the ledger, and return what the decomposition file keeps of them."""
    record, excluded = stored.record, excluded_runs(inventory)
    left_out = excluded_components(testing, record.n_components)
    components = {x: i in left_out for i, x in enumerate(component_names(record.n_components))}
    roots = sorted(study.tables.where.roots, key=len) if study.tables else []

    def relative(text: str) -> str:
        """Start paths from the study's folder, so that the outputs do not depend on its place."""
        return reduce(lambda rest, root: rest.replace(root + os.sep, ""), roots, text)

    ledger = [
        x._replace(item=relative(x.item), reason=x.reason and relative(x.reason))
        for x in make_ledger(inventory, record.runs, study, components)
    ]
    counts = {
        "Ledger": ledger_counts(ledger),
        "Joins": list(map(relative, study.tables.notes_of_joins())) if study.tables else [],
    }
    qc, entries = qc_table([*record.runs, *excluded], study), ledger_table(ledger)
    for table in (qc, entries):
        table["reason"] = table["reason"].map(as_text)
    write_table(stored.names.group("qc"), qc, "A row for each selected run.", **counts)
    description = "A row for each person, visit, BOLD file and table row under the inputs."
    write_table(stored.names.group("ledger"), entries, description)
    return counts | {"ExcludedRuns": excluded}


def _describe(stored: StoredFit, model: GroupModel, study: StudyDesign) -> dict[str, Any]:
    record, population = stored.record, model.population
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
