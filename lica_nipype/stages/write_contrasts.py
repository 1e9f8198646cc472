"""Writing each contrast's maps and tables, and each prediction's maps."""

from typing import Any

import numpy as np

from lica_nipype.analysis.contrasts import MAPS, ContrastResult, outside
from lica_nipype.arrays import parallel_each
from lica_nipype.images.grid import Mask
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.measures import CLUSTERS, KINDS
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.store.names import Names
from lica_nipype.store.writing import write_maps, write_numbered, write_sidecar, write_table


def write_contrast(result: ContrastResult, names: Names, **shared: Any) -> None:
    """Write a contrast's maps and tables. `shared` holds extra fields for their sidecars."""
    keys = ("Expression", "NumeratorDegreesOfFreedom", "DegreesOfFreedom", "Testing", "Artefacts")
    fields = {key: result.summary[key] for key in keys} | shared
    # Resampling and the tests of measures use the sandwich variance, whatever --variance says.
    testing = fields["Testing"] | {"variance": "voxelwise"}
    by_sandwich = {
        "Expression": result.expression,
        "Testing": testing,
        "Artefacts": fields["Artefacts"],
    }

    def write(stat: str) -> None:
        path, values = names.group(stat, result.name), result.values(stat)
        write_maps(path, result._mask, values, shared["Components"], outside(stat))
        write_sidecar(path, MAPS[stat], **(by_sandwich | shared if stat == "p_fwe" else fields))

    parallel_each(write, result.summary["Maps"])
    path, numbers = names.group("cluster_map", result.name), result._values("cluster_map")
    write_maps(path, result._mask, numbers, shared["Components"])  # shares the table's sidecar
    if names.is_cifti:
        path = names.group("cluster_labels", result.name)
        labels = CLUSTERS.names(result.clusters, result.name)
        write_numbered(path, result._mask, numbers, shared["Components"], labels)
    for kind in (x for x in KINDS.values() if x.table in result.summary["Tables"]):
        text, own = f"The contrast on {kind.quantity}. {kind.note}", result._tables[kind.table]
        path = names.group(kind.table, result.name)
        write_table(path, own, text.strip(), **(fields if kind is CLUSTERS else by_sandwich))


def write_prediction(
    names: Names, mask: Mask, model: GroupModel, pattern: Contrast, settings: Testing
) -> None:
    found = model.predict(pattern, settings)
    for kind, values, description in (
        ("prediction", found.effect, "Predicted maps for a pattern of covariates."),
        ("prediction_error", np.sqrt(found.variance), "The prediction's standard error."),
    ):
        path = names.group(kind, pattern.name)
        write_maps(path, mask, values, model.names)
        write_sidecar(
            path, description, Expression=pattern.expression, DegreesOfFreedom=found.freedom
        )
