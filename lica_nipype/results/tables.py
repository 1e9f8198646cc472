"""The group's tables of regions, findings and participants."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.grid import Mask
from lica_nipype.inputs.ledger.accounts import qc_rows
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.labels import natural_key
from lica_nipype.model.regions import Regions
from lica_nipype.results.contrasts import ContrastResult, where_they_lie
from lica_nipype.stats.checks.dropout import covariate_columns
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.models.clusters import cluster_names
from lica_nipype.stats.models.findings import COLUMNS as FINDING_COLUMNS
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.names import Names
from lica_nipype.store.writing import as_text, with_text, write_numbered, write_table


def region_list(
    regions: Regions | None, mask: Mask, components: list[str], atlas: Atlas | None
) -> pd.DataFrame:
    """Return a row for each region, with its size in voxels and its peak in mm."""
    if regions is None:
        return pd.DataFrame(
            columns=["region", "component", "name", "size", "x", "y", "z", "anatomy"]
        )
    columns = {
        "region": np.arange(1, len(regions.peaks) + 1),
        "component": [components[index] for index in regions.components],
        "name": regions.names(components),
        "size": regions.sizes,
    }
    table = pd.concat([pd.DataFrame(columns), mask.locate(regions.peaks)], axis=1)
    return table.assign(**where_they_lie(mask, regions.labels, regions.peaks, atlas))


def qc_table(runs: Sequence[Mapping[str, Any]], study: StudyDesign) -> pd.DataFrame:
    """Return the QC table, with each person's and visit's runs together."""
    rows = qc_rows(runs, study)
    rows.sort(key=lambda run: (natural_key(run[SUBJECT]), natural_key(run["session_id"] or "")))
    return pd.DataFrame(rows)


def write_regions(names: Names, mask: Mask, model: GroupModel, table: pd.DataFrame) -> None:
    """Write the regions' image and table, which share a sidecar, if the fit has regions."""
    if regions := model.fit.regions:
        labels = regions.names(model.names)
        write_numbered(names.group("region_map"), mask, regions.labels, model.names, labels)
        write_table(
            names.group("region_list"),
            with_text(table, "anatomy"),
            "The regions of each network, found from its mean map alone. The image has a volume "
            "for each component, which holds each region's number. In the table, size is in "
            "voxels and x, y and z are the peak's coordinates in mm. For CIFTI, area is in square "
            "mm and volume in cubic mm.",
            Components=model.names,
        )


def write_findings(names: Names, findings: pd.DataFrame) -> None:
    """Write the table of significant results."""
    write_table(
        names.group("findings"),
        with_text(findings, "anatomy"),
        "A row for each result with p_fwe under 0.05, the strongest first. p_fwe is corrected over "
        "one measure under one contrast, and p_study over every measure and contrast of the run. "
        "A row whose p_study is 0.05 or more is exploratory. Without resampling there are no rows. "
        "A result is robust if it passed every check that could be made, and caveat names the "
        "checks that it failed or that were skipped.",
    )


def write_participants(names: Names, design: Design, motion: FloatArray) -> None:
    """Write the table of who was analysed, with a row for each group at each session."""
    first = design.factors[design.formula.first[0]].groups if design.formula.first else None
    groups = (
        {level: first.codes == code for code, level in enumerate(first.levels)} if first else {}
    )
    columns, rows = covariate_columns(design) | {"mean_fd": motion}, []
    for group, is_member in [*groups.items(), ("everyone", np.ones(len(motion), bool))]:
        for session in design.sessions:
            own = is_member & (design.table[SESSION] == session).to_numpy()
            row = {"group": as_text(group), "session_id": f"ses-{session}" if session else None}
            row["n"] = int(own.sum())
            for name, values in columns.items():
                if name in design.table or name == "mean_fd":
                    series = pd.Series(values[own])
                    row |= {f"{name}_mean": series.mean(), f"{name}_sd": series.std()}
                elif not (first and name.startswith(f"{first.name} = ")):
                    row[f"n with {name}"] = int(values[own].sum())
            rows.append(row)
    write_table(
        names.group("participants"),
        pd.DataFrame(rows).rename(columns=as_text),
        "The people analysed in each group at each session, with their covariates and head motion.",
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


def named_tables(result: ContrastResult) -> dict[str, pd.DataFrame]:
    """Return a contrast's tables by measure, each with the `name` that findings give its rows."""
    clusters = result.clusters.assign(cluster=np.arange(1, len(result.clusters) + 1))
    pairs = result.connectivity[["component", "other_component"]].to_numpy()
    return {
        "region": result.regions,
        "strength": result.strength.assign(name=result.strength["component"]),
        "connectivity": result.connectivity.assign(name=["_".join(pair) for pair in pairs]),
        "cluster": clusters.assign(name=cluster_names(result.name, clusters)),
    }


def older_findings(results: Iterable[ContrastResult]) -> pd.DataFrame:
    """List the significant results of an analysis in format version 1, which has no `p_study`."""
    rows = [
        row | {"contrast": result.name, "measure": measure, "p_study": np.nan}
        for result in results
        for measure, table in named_tables(result).items()
        for row in table.to_dict("records")
        if row["p_fwe"] < ALPHA
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: row["p"]), columns=FINDING_COLUMNS)
