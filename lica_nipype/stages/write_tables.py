"""Writing the group's tables."""

import os
from collections.abc import Sequence
from functools import reduce
from typing import Any

import pandas as pd

from lica_nipype.analysis.tables import qc_table
from lica_nipype.analysis.values import Values
from lica_nipype.images.grid import Mask
from lica_nipype.inputs.ledger.accounts import (
    excluded_runs,
    ledger_counts,
    ledger_table,
    make_ledger,
)
from lica_nipype.inputs.ledger.entries import Entry
from lica_nipype.inputs.tables.design import StudyDesign, with_session_ids
from lica_nipype.labels import component_names
from lica_nipype.settings import Testing
from lica_nipype.stats.measures import KINDS
from lica_nipype.stats.models.components import excluded_components
from lica_nipype.stats.models.findings import STORED_COLUMNS
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.models.places import Places
from lica_nipype.store.arrays import as_arrays, write_arrays
from lica_nipype.store.fits import FitRecord
from lica_nipype.store.names import Names
from lica_nipype.store.writing import write_lines, write_numbered, write_sidecar, write_table


def write_visit_tables(names: Names, model: GroupModel, study: StudyDesign, units: str) -> None:
    """Write the design and the amplitudes."""
    write_table(
        names.group("design"),
        with_session_ids(study.design.table),
        "A row for each visit modelled.",
        ReferenceLevels=study.design.references(),
        Sessions=study.design.sessions if study.order.labels else [],
    )
    strengths = study.by_visit(model.fit.amplitudes, model.names)
    description = "The amplitude of each network's time course, for each visit fitted."
    write_table(names.group("amplitudes"), strengths, description, Units=units)


def write_values(names: Names, values: Values) -> None:
    """Write `_values.tsv`, which holds each visit's measures, and its JSON sidecar."""
    write_lines(
        names.group("values"),
        values.lines(),
        "A row for each modelled visit and each measure, beside the design's columns. The values "
        "are not shrunk, and are fit for statistics, except for cluster means and regions marked "
        "as retested. A label that a spreadsheet would run as a formula has an apostrophe first.",
        measure={
            "Levels": {x.name: f"This is {x.quantity}. {x.note}".strip() for x in KINDS.values()}
        },
        retested={
            "Description": "Whether another region of this network changed in some contrast. "
            "Loadings are relative, so this one then moves the opposite way without having "
            "changed. Take its result from the contrast's table of regions, which allows for that."
        },
    )


def write_regions(names: Names, mask: Mask, model: GroupModel, table: pd.DataFrame) -> None:
    """Write the regions' image and table, which share a sidecar, if the fit has regions."""
    if regions := model.fit.regions:
        labels = regions.names(model.names)
        write_numbered(names.group("region_map"), mask, regions.labels, model.names, labels)
        write_table(
            names.group("region_list"),
            table,
            "The regions of each network, found from its mean map alone. The image has a volume "
            "for each component, which holds each region's number. In the table, size is in "
            "voxels and x, y and z are the peak's coordinates in mm. For CIFTI, area is in square "
            "mm and volume in cubic mm.",
            Components=model.names,
        )


def write_places(names: Names, places: Places) -> None:
    """Keep the places that were stated, so that the analysis opens without the user's files."""
    write_arrays(names.group("places"), **as_arrays(places))
    write_sidecar(names.group("places"), "The places of --rois and --test-region, on the mask.")


def write_findings(names: Names, findings: pd.DataFrame) -> None:
    """Write the table of significant results."""
    write_table(
        names.group("findings"),
        findings[STORED_COLUMNS],
        "A row for each result with p_fwe under 0.05, the strongest first. p_fwe is corrected over "
        "one measure under one contrast, and p_study over every measure and contrast of the run "
        "or, if places were stated, over the stated tests alone. A row whose p_study is 0.05 or "
        "more, or n/a, is exploratory. Without resampling there are no rows. "
        "A result is robust if it passed every check that could be made, and caveat names the "
        "checks that it failed or that could not be made, and what --check-images showed.",
    )


def write_reliability(names: Names, table: pd.DataFrame) -> None:
    """Write each measure's intraclass correlation."""
    write_table(
        names.group("reliability"),
        table,
        "Each measure's intraclass correlation between a person's visits, after the design's "
        "effects, with its 95% interval. With every visit present and no covariate it is ICC(3,1).",
    )


def write_individuals(names: Names, changes: pd.DataFrame, reference_group: str | None) -> None:
    """Write the table of each person's changes."""
    write_table(
        names.group("individuals"),
        changes,
        "Each person's change from their first visit, in the units of the values table. z and p "
        "compare it with the change expected in the reference group, and p_fwe is corrected over "
        "that person's rows. It is for research, and not for diagnosis.",
        ReferenceGroup=reference_group,
    )


def write_accounts(
    names: Names,
    record: FitRecord,
    study: StudyDesign,
    inventory: Sequence[Entry],
    testing: Testing,
) -> dict[str, Any]:
    """Write the QC table and the ledger, and return what the decomposition file keeps of them."""
    excluded = excluded_runs(inventory)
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
    write_table(names.group("qc"), qc, "A row for each selected run.", **counts)
    description = "A row for each person, visit, BOLD file and table row under the inputs."
    write_table(names.group("ledger"), entries, description)
    return counts | {"ExcludedRuns": excluded}
