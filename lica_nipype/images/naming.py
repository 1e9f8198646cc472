"""Names for components, from the Seitzman coordinates or from reference maps."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lica_nipype.arrays import BoolArray, FloatArray, standardised
from lica_nipype.images.anatomy import (
    Volume,
    is_adult_mni,
    mni_coordinates,
    mni_space,
    nilearn_file,
)
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.images.reading import ImageFile
from lica_nipype.labels import parse_entities

LEAST_SCORE = 0.35
SEITZMAN = "the 300 regions of Seitzman et al. (2020)"
_RADIUS_MM = 6.0
_LEAST_OVERLAP = 0.5
_NETWORKS = {
    "Auditory": "auditory",
    "CinguloOpercular": "cingulo-opercular",
    "DefaultMode": "default mode",
    "DorsalAttention": "dorsal attention",
    "FrontoParietal": "frontoparietal",
    "MedialTemporalLobe": "medial temporal",
    "ParietoMedial": "medial parietal",
    "Reward": "reward",
    "Salience": "salience",
    "SomatomotorDorsal": "sensorimotor",
    "SomatomotorLateral": "sensorimotor",
    "VentralAttention": "ventral attention",
    "Visual": "visual",
}
# ICA separates these structures, whichever cortical network their regions are assigned to.
_STRUCTURES = {5: "subcortical", 6: "subcortical", 7: "cerebellar"}


@dataclass(frozen=True)
class Naming:
    """Each component's closest known network, and its name if the score reaches `LEAST_SCORE`."""

    names: list[str | None]
    closest: list[str | None]
    scores: list[float]
    """The correlation with the closest network."""
    source: str | None
    """What the components were compared with. If it is None, `why_not` gives the reason."""
    why_not: str = ""

    def without(self, artefacts: BoolArray) -> "Naming":
        """Return the naming in which `artefacts` (q,) have no name."""
        names = [
            None if is_artefact else x for x, is_artefact in zip(self.names, artefacts, strict=True)
        ]
        return replace(self, names=names)

    def table(self, components: list[str]) -> pd.DataFrame:
        columns = {"network": self.names, "score": self.scores, "closest": self.closest}
        return pd.DataFrame({"component": components, **columns})


def _unnamed(q: int, why: str) -> Naming:
    return Naming([None] * q, [None] * q, [np.nan] * q, None, why)


def _matched(values: FloatArray, references: FloatArray, labels: list[str], source: str) -> Naming:
    """Name each row after its best reference. Names may repeat, since ICA splits networks."""
    scores = standardised(values.astype(float)) @ standardised(references.astype(float)).T
    closest: list[str | None] = [labels[index] for index in scores.argmax(axis=1)]
    best = scores.max(axis=1).tolist()
    names = [x if score >= LEAST_SCORE else None for x, score in zip(closest, best, strict=True)]
    return Naming(names, closest, best, source)


def by_coordinates(maps: FloatArray, mask: Mask, space: str | None) -> Naming:
    """Name maps (q, voxels) after the networks of Seitzman's 300 regions.

    Each map is averaged around each region's coordinates. The positive part of those averages is
    correlated with each network's membership, which is 1 for its regions and 0 for the others.
    """
    remedy = "Give --reference-maps to name them."
    if not mni_space(mask.grid, space):
        if not isinstance(mask.grid, VolumeGrid):
            return _unnamed(len(maps), f"Only the fsLR 32k mesh has MNI coordinates. {remedy}")
        given = f"space {space}" if space else "an unnamed space"
        return _unnamed(len(maps), f"The data are in {given}, not adult MNI space. {remedy}")
    table = pd.read_csv(nilearn_file("seitzman_2018_ROIs_300inVol_MNI_allInfo.txt"), sep=" ")
    structures = np.loadtxt(nilearn_file("seitzman_2018_ROIs_anatomicalLabels.txt"), skiprows=1)
    radius = max(_RADIUS_MM, float(np.linalg.norm(getattr(mask.grid, "voxel_sizes", 0))) / 2)
    tree = KDTree(mni_coordinates(mask, slice(None)))
    spheres = tree.query_ball_point(table[["x", "y", "z"]].to_numpy(), radius)
    covered = np.array([len(sphere) > 0 for sphere in spheres])
    if covered.mean() < _LEAST_OVERLAP:
        why = f"The analysis mask reaches only {covered.sum()} of {SEITZMAN}. {remedy}"
        return _unnamed(len(maps), why)
    pairs = zip(structures, table["netName"], strict=True)
    labels = np.array([_STRUCTURES.get(int(s), _NETWORKS.get(name, "")) for s, name in pairs])
    members = {name: labels == name for name in sorted(set(labels) - {""})}
    for side, sign in (("left", -1), ("right", 1)):
        members[f"{side} frontoparietal"] = members["frontoparietal"] & (sign * table["x"] > 0)
    usable = {
        str(name): np.asarray(member)[covered]
        for name, member in members.items()
        if covered[member].mean() >= _LEAST_OVERLAP
    }
    values = np.column_stack([maps[:, sphere].mean(axis=1) for sphere in spheres[covered]])
    references = np.array(list(usable.values()), float)
    return _matched(np.maximum(values, 0), references, list(usable), SEITZMAN)


def other_space(path: Path, space: str | None) -> str | None:
    """Return the space in a file's name if it conflicts with the data's, and otherwise None."""
    entities = parse_entities(path.name)
    own = entities.get("space") or entities.get("tpl")
    agrees = not space or own == space or (is_adult_mni(own) and is_adult_mni(space))
    return None if agrees else own


def by_reference(
    maps: FloatArray, mask: Mask, space: str | None, file: ImageFile, labels: list[str]
) -> Naming:
    """Name maps (q, voxels) by their correlation with each volume of `file`, within the mask."""
    path, grid = file.path, mask.grid
    values = np.nan_to_num(file.read(), posinf=0, neginf=0)
    if other := other_space(path, space):
        return _unnamed(len(maps), f"{path.name} is in space {other}, and the data in {space}.")
    if file.grid == grid:
        references = values[:, mask.inside]
    elif isinstance(grid, VolumeGrid) and isinstance(file.grid, VolumeGrid):
        places = grid.coordinates(np.flatnonzero(mask.inside))
        references = np.array([Volume.of(file.grid, row).at(places) for row in values])
        size = np.prod(grid.voxel_sizes) / np.prod(file.grid.voxel_sizes)
        if size * np.abs(references).sum() < _LEAST_OVERLAP / 2 * np.abs(values).sum():
            why = f"Most of {path.name} lies outside the analysis mask. Check its space."
            return _unnamed(len(maps), why)
    else:
        return _unnamed(len(maps), f"{path.name} has {file.grid}, and the data have {grid}.")
    return _matched(maps, references, labels, f"the maps in {path.name}")
