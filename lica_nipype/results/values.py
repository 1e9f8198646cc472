"""The table of every visit's regions, strengths, connections and cluster means."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.inputs.tables.design import with_session_ids
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.results.contrasts import ContrastResult
from lica_nipype.settings import Testing
from lica_nipype.stats.models.clusters import cluster_names
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.names import Names
from lica_nipype.store.writing import as_text, table_cell, table_line, write_lines

_COLUMNS = ("measure", "name", "value")
_MEASURES = {
    "region": "The region's loading, scaled so that the average participant at baseline has 1.",
    "strength": "The natural logarithm of the network's amplitude.",
    "connectivity": "Fisher's z of the correlation between two networks' time courses or, with "
    "--connectivity partial, of their partial correlation.",
    "cluster": "The mean of the unshrunk map over a significant cluster. It is for plotting only: "
    "the test chose the cluster, so testing these values again would be circular.",
}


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
    """Name the regions that were tested again because another region of their network changed."""
    return set(result.regions["name"][result.regions["retested"].astype(bool)])


class Values:
    """A row for each modelled visit and measure, as it is tested."""

    def __init__(
        self,
        model: GroupModel,
        settings: Testing,
        clusters: Mapping[str, FloatArray],
        retested: Collection[str],
    ) -> None:
        measures = model.measures(settings)
        if clusters:
            measures["cluster"] = list(clusters), np.column_stack(list(clusters.values()))
        self._labels = [(kind, name) for kind, (names, _) in measures.items() for name in names]
        self._retested = [name in retested for _, name in self._labels]
        self._values = [values for _, values in measures.values()]
        visits = with_session_ids(model.design.table)
        for column in {*_COLUMNS, "retested"} & set(visits):  # a covariate called "value", say
            free = f"{column}_covariate"
            while free in visits:
                free += "_"
            visits = visits.rename(columns={column: free})
        self._visits = visits

    def table(self) -> pd.DataFrame:
        """Return the rows as a table."""
        n_visits = len(self._visits)
        table = self._visits.iloc[np.repeat(np.arange(n_visits), len(self._labels))]
        table = table.reset_index(drop=True)
        labels = np.tile(np.array(self._labels, object).T, n_visits)
        columns = *labels, np.hstack(self._values, dtype=float).ravel()
        for place, (column, content) in enumerate(zip(_COLUMNS, columns, strict=True)):
            table.insert(2 + place, column, content)
        return table.assign(retested=np.tile(self._retested, n_visits))

    def lines(self) -> Iterator[str]:
        """Yield the same rows as TSV.

        A large study has tens of millions, so what the rows share is formatted only once.
        """
        columns = list(self._visits)
        yield table_line(map(as_text, [*columns[:2], *_COLUMNS, *columns[2:], "retested"])) + "\n"
        labels, flags = list(map(table_line, self._labels)), list(map(str, self._retested))
        visits = zip(*(column.tolist() for _, column in self._visits.items()), strict=True)
        for row, visit in enumerate(visits):
            before = table_line(visit[:2])
            after = "".join(f"\t{table_line([as_text(x)])}" for x in visit[2:])
            values = np.concatenate([own[row] for own in self._values]).tolist()
            yield "".join(
                f"{before}\t{label}\t{table_cell(value)}{after}\t{flag}\n"
                for label, value, flag in zip(labels, values, flags, strict=True)
            )


def write_values(names: Names, values: Values) -> None:
    """Write `_values.tsv`, which holds each visit's measures, and its JSON sidecar."""
    write_lines(
        names.group("values"),
        values.lines(),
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
