"""A contrast's maps and tables: computing them, and reading stored ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.grid import Mask
from lica_nipype.labels import component_names
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.measures import CLUSTERS, KINDS, MEASURES
from lica_nipype.stats.measures.base import Kind
from lica_nipype.stats.models.clusters import cluster_family
from lica_nipype.stats.models.families import Family, with_d_last
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.analyses import StoredAnalysis

MAPS = {
    "effect": "The contrast's estimate by generalised least squares.",
    "variance": "The variance of the estimate.",
    "F": "The omnibus test's F statistic or, for groups tested apart, the F with the same p.",
    "z": "The normal score with the same two-sided p-value as the test.",
    "p": "Two-sided p-values, uncorrected; 1 where nothing was tested.",
    "p_fdr": "p-values adjusted for the false discovery rate over voxels and components.",
    "p_fwe": "p-values corrected for family-wise error over the maps of all components. Unless "
    "fwe_method is voxel, they speak for a cluster and not for each of its voxels. They are 1 "
    "where nothing was tested, as when too few people carry the contrast.",
}


def outside(stat: str) -> float:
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
    clusters, regions, strength, connectivity, rois, spectrum : DataFrame
        The tests of each measure. One that was not tested is empty.
    summary : dict
        The test's settings, degrees of freedom and counts of significant voxels.
    """

    name: str
    expression: str
    summary: dict[str, Any] = field(repr=False)
    _tables: Mapping[str, pd.DataFrame] = field(repr=False)
    """The table of each kind of result, by the name of its attribute."""
    _mask: Mask = field(repr=False)
    _values: Callable[[str], Any] = field(repr=False)
    """A function that returns one of `MAPS` or "cluster_map" as an array, or None if absent."""
    _families: Mapping[str, Family] = field(repr=False, default_factory=dict)
    """Each measure's resampled tests. It is empty for a contrast that was read from files."""

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("_tables", ()):
            raise AttributeError(f"A contrast's result has no attribute {name!r}.")
        return self._tables[name]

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

    @property
    def _has_too_few(self) -> bool:
        """Whether resampling was asked for and declined."""
        return bool(self.summary["Testing"]["n_permutations"] and self.summary.get("TooFewPeople"))

    def _named(self) -> dict[str, pd.DataFrame]:
        """Return the tables by `measure`, with that and the other columns that findings go by."""
        tables = ((kind, self._tables[kind.table]) for kind in KINDS.values())
        return {
            x.name: own.assign(
                contrast=self.name, measure=x.name, name=np.array(x.names(own, self.name), object)
            )
            for x, own in tables
        }

    def _of_networks(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return one of the tables without the rows that hold an artefact."""
        held = table.filter(["component", "other_component"]).isin(self._artefacts)
        return table[~held.any(axis=1).astype(bool)]

    def _image(self, stat: str) -> Any:
        values = self.values(stat)
        if values is None:
            return None
        return self._mask.image(values, component_names(len(values)), outside(stat))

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
    """Test a contrast on the maps and on every measure."""
    geometry = mask.geometry
    settings = settings.with_method(geometry is not None)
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
        "FlippedTogether": test.are_tied,
        "TooFewPeople": bool(contrast.has_too_few),
        "Artefacts": list(compress(model.names, model.artefacts(settings))),
        "SignificantFDR": (test.p_fdr < ALPHA).sum(axis=1).tolist(),
        "SignificantFWE": None if test.p_fwe is None else (test.p_fwe < ALPHA).sum(axis=1).tolist(),
    }
    clusters, numbers, peaks = cluster_family(
        test, model, contrast, settings, geometry or mask.structures, mask.locate
    )
    table = clusters.table.assign(**where_they_lie(mask, numbers, peaks, atlas))
    families: dict[Kind, Family] = {CLUSTERS: replace(clusters, table=table)}
    families |= {x: found for x in MEASURES if (found := x.test(model, contrast, settings))}
    tables = {kind.table: family.table for kind, family in families.items()}
    return ContrastResult(
        contrast.name,
        contrast.expression,
        summary | {"Tables": list(tables)},
        _all_tables(tables),
        mask,
        (maps | {"cluster_map": numbers}).get,
        {
            kind.name: replace(family, counts=kind.name in (settings.stated or KINDS))
            for kind, family in families.items()
        },
    )


def _all_tables(tested: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return a table for every measure. One that was not tested is empty."""
    empty = {measure.table: pd.DataFrame(columns=measure.columns) for measure in MEASURES}
    return {kind: with_d_last(table) for kind, table in {**empty, **tested}.items()}


class _StoredMaps:
    """Reads each map when it is first needed. Unlike a closure, it can go to another process."""

    def __init__(self, analysis: StoredAnalysis, paths: Mapping[str, Path]) -> None:
        self._analysis, self._paths, self._read = analysis, paths, dict[str, FloatArray]()

    def __call__(self, stat: str) -> FloatArray | None:
        if stat in self._paths and stat not in self._read:
            self._read[stat] = self._analysis.maps(self._paths[stat])
        return self._read.get(stat)


def read_contrast(summary: Mapping[str, Any], analysis: StoredAnalysis) -> ContrastResult:
    """Read a stored contrast's tables. Its maps are read when they are first used."""
    name, names, mask = summary["Name"], analysis.stored.names, analysis.stored.mask
    kinds = summary["Maps"] + ["cluster_map"] * summary.get("HasClusterMap", True)
    maps = _StoredMaps(analysis, {kind: names.group(kind, name) for kind in kinds})
    text = "paired_with", "anatomy", "roi"
    tables = {kind: analysis.table(names.group(kind, name), *text) for kind in summary["Tables"]}
    return ContrastResult(
        name, summary["Expression"], dict(summary), _all_tables(tables), mask, maps
    )
