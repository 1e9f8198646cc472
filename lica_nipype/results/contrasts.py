"""A contrast's maps and tables: computing, writing and reading them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, IntArray, parallel_each
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.grid import Mask
from lica_nipype.labels import component_names
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.models.clusters import cluster_family, cluster_names, cluster_table
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.models.regions import COLUMNS as REGION_COLUMNS
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.analyses import AnalysisFiles, StoredAnalysis
from lica_nipype.store.names import Names
from lica_nipype.store.writing import (
    with_text,
    write_maps,
    write_numbered,
    write_sidecar,
    write_table,
)

MAPS = {
    "effect": "The contrast's estimate by generalised least squares.",
    "variance": "The variance of the estimate.",
    "F": "The omnibus test's F statistic or, for groups tested apart, the F with the same p.",
    "z": "The normal score with the same two-sided p-value as the test.",
    "p": "Two-sided p-values, uncorrected; 1 where nothing was tested.",
    "p_fdr": "p-values adjusted for the false discovery rate over voxels and components.",
    "p_fwe": "p-values corrected for family-wise error over voxels and components.",
}
TABLES = {
    "clusters": "Clusters with |z| over the threshold or a family-wise p under 0.05. Size is in "
    "voxels; coordinates (mm), the effect, its 95% interval and p-values are the peak's. "
    "For CIFTI, area is in square mm and volume in cubic mm. The image of the same name holds "
    "each cluster's number.",
    "regions": "The contrast on each region's loading, as a share of baseline: -0.3 is 30% weaker. "
    "A region is `retested` if another region of its network changed, and was then tested again "
    "without that region. Where only two are left, each is `paired_with` the other: they changed "
    "in relation to each other, and the data cannot say for certain which one moved.",
    "strength": "The contrast on the natural logarithm of each network's amplitude.",
    "connectivity": "The contrast on Fisher's z of the correlation between two networks, full or "
    "partial as Testing says.",
}


def _outside(stat: str) -> float:
    """Return a map's value outside the mask: 1 for p-values, and 0 for the others."""
    return float(stat.startswith("p"))


@dataclass(frozen=True, eq=False)
class ContrastResult:
    """The result of testing one contrast on the maps and on every measure.

    Attributes
    ----------
    name, expression : str
        The contrast's name, and the expression that defines it.
    effect, variance, F, z, p, p_fdr, p_fwe : nibabel image or None
        Maps with a volume for each component. One that was not computed is None.
    clusters, regions, strength, connectivity : DataFrame
        The tests of each measure. `regions` is empty if the analysis has no regions.
    summary : dict
        The test's settings, degrees of freedom and counts of significant voxels.
    """

    name: str
    expression: str
    clusters: pd.DataFrame = field(repr=False)
    regions: pd.DataFrame = field(repr=False)
    strength: pd.DataFrame = field(repr=False)
    connectivity: pd.DataFrame = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    _mask: Mask = field(repr=False)
    _values: Callable[[str], Any] = field(repr=False)
    """A function that returns one of `MAPS` or "cluster_map" as an array, or None if absent."""
    _families: Mapping[str, Family] = field(repr=False, default_factory=dict)
    """Each measure's resampled tests. It is empty for a contrast that was read from files."""

    def values(self, stat: str) -> FloatArray | None:
        """Return one of the maps as an array.

        Parameters
        ----------
        stat : {"effect", "variance", "F", "z", "p", "p_fdr", "p_fwe"}

        Returns
        -------
        ndarray of shape (components, voxels in the mask), or None if it was not computed
        """
        if stat not in MAPS:
            raise KeyError(f"There is no map called {stat!r}. Choose among {', '.join(MAPS)}.")
        return self._values(stat)

    @property
    def _artefacts(self) -> list[str]:
        return self.summary.get("Artefacts", [])

    def _of_networks(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return one of the tables without the rows that hold an artefact."""
        held = table.filter(["component", "other_component"]).isin(self._artefacts)
        return table[~held.any(axis=1).astype(bool)]

    def _image(self, stat: str) -> Any:
        values = self.values(stat)
        if values is None:
            return None
        return self._mask.image(values, component_names(len(values)), _outside(stat))

    effect = property(lambda self: self._image("effect"))
    variance = property(lambda self: self._image("variance"))
    F = property(lambda self: self._image("F"))
    z = property(lambda self: self._image("z"))
    p = property(lambda self: self._image("p"))
    p_fdr = property(lambda self: self._image("p_fdr"))
    p_fwe = property(lambda self: self._image("p_fwe"))


def where_they_lie(
    mask: Mask, numbers: IntArray, peaks: IntArray, atlas: Atlas | None
) -> dict[str, Any]:
    """Return the table columns of the extent and the anatomy of regions or clusters."""
    names = atlas.name(mask, numbers, peaks) if atlas else [None] * len(peaks)
    return mask.extents(numbers) | {"anatomy": np.array(names, object)}


def run_contrast(
    model: GroupModel, mask: Mask, contrast: Contrast, settings: Testing, atlas: Atlas | None = None
) -> ContrastResult:
    """Test a contrast on the maps, regions, strength and connectivity."""
    geometry = mask.geometry
    test = model.test(contrast, settings, geometry)
    own = {"F": test.f} if contrast.omnibus else {"effect": test.effect, "variance": test.variance}
    maps = own | {stat: getattr(test, stat) for stat in ("z", "p", "p_fdr", "p_fwe")}
    summary = {
        "Name": contrast.name,
        "Expression": contrast.expression,
        "Omnibus": contrast.omnibus,
        "Maps": [stat for stat, values in maps.items() if values is not None],
        "NumeratorDegreesOfFreedom": len(contrast.weights),
        "DegreesOfFreedom": test.freedom.tolist(),
        "Testing": settings.options(),
        "Artefacts": list(compress(model.names, model.artefacts(settings))),
        "SignificantFDR": (test.p_fdr < ALPHA).sum(axis=1).tolist(),
        "SignificantFWE": None if test.p_fwe is None else (test.p_fwe < ALPHA).sum(axis=1).tolist(),
    }
    clusters, numbers, peaks = cluster_table(
        test, model.names, settings.cluster_threshold, geometry or mask.structures, mask.locate
    )
    clusters = clusters.assign(**where_they_lie(mask, numbers, peaks[1], atlas))
    families = {
        "cluster": cluster_family(
            test, settings, contrast.name, clusters, peaks, model.artefacts(settings)
        ),
        "strength": model.strength(contrast, settings),
        "connectivity": model.connectivity(contrast, settings),
    }
    if regions := model.regions(contrast, settings):
        families["region"] = regions
    summary["Tables"] = [kind for kind in TABLES if regions or kind != "regions"]
    return ContrastResult(
        contrast.name,
        contrast.expression,
        clusters,
        regions.table if regions else pd.DataFrame(columns=REGION_COLUMNS),
        families["strength"].table,
        families["connectivity"].table,
        summary,
        mask,
        (maps | {"cluster_map": numbers}).get,
        families,
    )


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
        write_maps(path, result._mask, values, shared["Components"], _outside(stat))
        write_sidecar(path, MAPS[stat], **(by_sandwich | shared if stat == "p_fwe" else fields))

    parallel_each(write, result.summary["Maps"])
    path, numbers = names.group("cluster_map", result.name), result._values("cluster_map")
    write_maps(path, result._mask, numbers, shared["Components"])  # shares the table's sidecar
    if names.is_cifti:
        path, labels = (
            names.group("cluster_labels", result.name),
            cluster_names(result.name, result.clusters),
        )
        write_numbered(path, result._mask, numbers, shared["Components"], labels)
    for kind in result.summary["Tables"]:
        own = fields if kind == "clusters" else by_sandwich
        table = with_text(getattr(result, kind), "anatomy")
        write_table(names.group(kind, result.name), table, TABLES[kind], **own)


class _StoredMaps:
    """Reads each map when it is first needed. Unlike a closure, it can go to another process."""

    def __init__(self, files: AnalysisFiles, paths: Mapping[str, Path], mask: Mask) -> None:
        self._files, self._paths, self._mask = files, paths, mask
        self._read: dict[str, FloatArray] = {}

    def __call__(self, stat: str) -> FloatArray | None:
        if stat in self._paths and stat not in self._read:
            self._read[stat] = self._files.maps(self._paths[stat], self._mask.inside)
        return self._read.get(stat)


def read_contrast(summary: Mapping[str, Any], analysis: StoredAnalysis) -> ContrastResult:
    """Read a stored contrast's tables. Its maps are read when they are first used."""
    name, names, mask = summary["Name"], analysis.fit.names, analysis.fit.mask
    is_current = "Tables" in summary  # Format version 1 has no regions and no map of clusters.
    paths = {x: names.group(x, name) for x in summary["Maps"] + ["cluster_map"] * is_current}
    tables = {"regions": pd.DataFrame(columns=REGION_COLUMNS)}
    for kind in summary["Tables"] if is_current else ("clusters", "strength", "connectivity"):
        tables[kind] = analysis.files.table(names.group(kind, name), ("paired_with", "anatomy"))
    maps, text = _StoredMaps(analysis.files, paths, mask), summary["Expression"]
    return ContrastResult(name, text, summary=dict(summary), _mask=mask, _values=maps, **tables)
