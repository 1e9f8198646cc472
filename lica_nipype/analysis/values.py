"""The table of every visit's measures and cluster means."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.arrays import FloatArray
from lica_nipype.inputs.tables.design import with_session_ids
from lica_nipype.model.variances import voxel_blocks
from lica_nipype.settings import Testing
from lica_nipype.stats.measures import measured
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.writing import table_cell, table_line

_COLUMNS = ("measure", "name", "value")


def cluster_means(model: GroupModel, result: ContrastResult) -> dict[str, FloatArray]:
    """Return each modelled scan's mean over each significant cluster, by the cluster's name."""
    clusters = result._named()["cluster"]
    significant = clusters[result.clusters["p_fwe"].astype(float) < ALPHA]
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
        means.update(zip(own["name"], columns, strict=True))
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
        measures = {kind.name: own for kind, own in measured(model, settings).items()}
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
        yield table_line([*columns[:2], *_COLUMNS, *columns[2:], "retested"]) + "\n"
        labels, flags = list(map(table_line, self._labels)), list(map(str, self._retested))
        visits = zip(*(column.tolist() for _, column in self._visits.items()), strict=True)
        for row, visit in enumerate(visits):
            before = table_line(visit[:2])
            after = "".join(f"\t{table_cell(x)}" for x in visit[2:])
            values = np.concatenate([own[row] for own in self._values]).tolist()
            yield "".join(
                f"{before}\t{label}\t{table_cell(value)}{after}\t{flag}\n"
                for label, value, flag in zip(labels, values, flags, strict=True)
            )
