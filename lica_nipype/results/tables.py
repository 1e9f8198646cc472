"""The group's tables of regions, values and findings."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, blocks
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.grid import Mask
from lica_nipype.inputs.design import StudyDesign, with_session_ids
from lica_nipype.inputs.ledger import qc_rows
from lica_nipype.labels import natural_key
from lica_nipype.model.regions import Regions
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.results.contrasts import ContrastResult, where_they_lie
from lica_nipype.settings import Testing
from lica_nipype.stats.cluster_table import cluster_names
from lica_nipype.stats.design import SESSION, SUBJECT, Design
from lica_nipype.stats.dropout import covariate_columns
from lica_nipype.stats.findings import COLUMNS as FINDING_COLUMNS
from lica_nipype.stats.group_model import GroupModel
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.names import Names
from lica_nipype.store.writing import as_text, with_text, write_numbered, write_table

_VALUE_COLUMNS = ("measure", "name", "value")
_ROWS_AT_ONCE = 100_000
_MEASURES = {
    "region": "The region's loading, scaled so that the average participant at baseline has 1.",
    "strength": "The natural logarithm of the network's amplitude.",
    "connectivity": "Fisher's z of the correlation between two networks' time courses or, with "
    "--connectivity partial, of their partial correlation. With blind-em it is taken to the "
    "study's average level of noise.",
    "cluster": "The mean of the unshrunk map over a significant cluster. It is for plotting only: "
    "the test chose the cluster, so testing these values again would be circular.",
}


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


def cluster_means(model: GroupModel, result: ContrastResult) -> dict[str, FloatArray]:
    """Return each modelled scan's mean over each significant cluster, by the cluster's name."""
    significant = result.clusters[result.clusters["p_fwe"].astype(float) < ALPHA]
    if significant.empty or (numbers := result._values("cluster_map")) is None:
        return {}
    means: dict[str, FloatArray] = {}
    for component, own in significant.groupby("component"):
        index, maps = model.names.index(str(component)), model.maps
        sums = np.zeros((maps.shape[0], len(own)))
        for block in voxel_blocks(maps):
            members = numbers[index, block, None] == own["cluster"].to_numpy()
            if members.any():
                sums += maps[:, index, block] @ members.astype(np.float32)
        columns = (sums / own["size"].to_numpy()).T
        means.update(zip(cluster_names(result.name, own), columns, strict=True))
    return means


def retested_regions(result: ContrastResult) -> set[str]:
    """Return the names of the regions that were tested again after a neighbour's change."""
    return set(result.regions["name"][result.regions["retested"].astype(bool)])


def values_in_parts(
    model: GroupModel,
    settings: Testing,
    clusters: Mapping[str, FloatArray],
    retested: Collection[str],
) -> Iterator[pd.DataFrame]:
    """Yield a row for each modelled visit and measure, as it is tested, some visits at a time."""
    measures = model.measures(settings)
    if clusters:
        measures["cluster"] = list(clusters), np.column_stack(list(clusters.values()))
    labels = [(measure, name) for measure, (names, _) in measures.items() for name in names]
    visits = with_session_ids(model.design.table)
    for column in {*_VALUE_COLUMNS, "retested"} & set(visits):  # a covariate called "value", say
        free = f"{column}_covariate"
        while free in visits:
            free += "_"
        visits = visits.rename(columns={column: free})
    for block in blocks(len(visits), _ROWS_AT_ONCE // len(labels)):
        values = np.hstack([own[block] for _, own in measures.values()], dtype=float)
        rows = np.repeat(np.arange(block.start, block.stop), len(labels))
        table = visits.iloc[rows].reset_index(drop=True)
        columns = *np.tile(np.array(labels, object).T, len(values)), values.ravel()
        for place, (column, content) in enumerate(zip(_VALUE_COLUMNS, columns, strict=True)):
            table.insert(2 + place, column, content)
        yield table.assign(retested=table["name"].isin(retested))


def _escaped(table: pd.DataFrame) -> pd.DataFrame:
    for column in table.columns[2 + len(_VALUE_COLUMNS) :]:
        table[column] = table[column].map({x: as_text(x) for x in table[column].unique()})
    return table.rename(columns=as_text)


def write_values(names: Names, parts: Iterable[pd.DataFrame]) -> None:
    """Write the table from `values_in_parts`."""
    write_table(
        names.group("values"),
        map(_escaped, parts),
        "A row for each modelled visit and each measure, beside the design's columns. The values "
        "are not shrunk, and are fit for statistics, except for cluster means and regions marked "
        "as retested. A label that a spreadsheet would run as a formula has an apostrophe first.",
        measure={"Levels": _MEASURES},
        retested={
            "Description": "Whether another region of this network changed in some contrast. "
            "Loadings are relative, so this one then moves the opposite way without having "
            "changed. Take its result from the contrast's table of regions, which allows for that."
        },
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
