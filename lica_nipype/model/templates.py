"""Finding a study's own version of given maps, and judging whether the study has them at all."""

from collections.abc import Iterator

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, cross, parallel_map, standardised
from lica_nipype.errors import InputError
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.unmixing import Unmixing
from lica_nipype.model.whitening import WhitenedScans
from lica_nipype.phrases import some

N_DISPLACED = 199
PRESENCE_LEVEL = 0.05
_SAME_MAP = 0.98
_SKEWED = 0.1
_RIDGE = 0.05
_CROWDED_RIDGE = 0.5
_ROUNDING = 1e-6
_MOST_ORTHOGONAL = 20
_SHIFT = 0.1
_UNFOLDING_MM = 30.0
_MOST_SCANS = 40
_MOST_VOXELS = 8000


def check_maps(template: FloatArray, name: object) -> None:
    """Refuse a template with empty or repeated maps."""
    if len(empty := np.flatnonzero(np.ptp(template, axis=1) == 0)):
        raise InputError(
            f"{name} has empty maps, counting from 1: {some(empty + 1)}. Take them out of it."
        )
    maps = standardised(template.astype(np.float32))
    pairs = np.argwhere(np.triu(np.abs(cross(maps, maps)), 1) > _SAME_MAP) + 1
    if len(pairs):
        raise InputError(
            f"{name} has repeated maps, counting from 1: {some(f'{a} and {b}' for a, b in pairs)}. "
            "Keep one of each."
        )


def upright(template: FloatArray) -> FloatArray:
    """Turn over the maps whose peaks point down, since regions are found at a map's heights."""
    is_down = (standardised(template) ** 3).sum(axis=1) * np.sqrt(template.shape[1]) < -_SKEWED
    return np.where(is_down[:, None], -template, template)


def _spread_apart(columns: FloatArray, ridge: float) -> FloatArray:
    """Return unit columns that are close to `columns`, and as near orthogonal as they can be.

    Without a `ridge` this is the polar factor. With one, there may be more columns than rows, and
    a column that is little but noise takes nothing from the others.
    """
    values, vectors = np.linalg.eigh(columns.T @ columns)
    found = columns @ (vectors / np.sqrt(np.maximum(values, 0) + ridge)) @ vectors.T
    return found / np.maximum(np.linalg.norm(found, axis=0), 1e-30)


def as_targets(template: FloatArray) -> FloatArray:
    """Take the overlap out of a template's maps. An empty map gets noise to be fitted to."""
    maps = standardised(template).astype(np.float32)
    for index in np.flatnonzero(np.ptp(template, axis=1) == 0):
        maps[index] = standardised(np.random.default_rng(index).standard_normal(maps.shape[1:]))
    return _spread_apart(maps.T, _RIDGE).T


def unmixing_towards(
    scans: WhitenedScans, targets: FloatArray, is_template: bool = True
) -> Unmixing:
    """Give each scan the maps that are closest to `targets` (q, voxels), in one step.

    Further sweeps, as in a fit, would lead away from the targets.
    """
    targets = (standardised(targets) / np.sqrt(targets.shape[1])).astype(np.float32)
    # A ridge weighs more in a noisy scan, so only a template of many maps gets one.
    ridge = _CROWDED_RIDGE if is_template and len(targets) > _MOST_ORTHOGONAL else _ROUNDING

    def mixing(index: int) -> FloatArray:
        return _spread_apart(cross(scans.data[index], targets).astype(float), ridge)

    found = np.array(list(parallel_map(mixing, range(len(scans)))))
    return Unmixing(found.mT, found)


def _displacements(
    n_voxels: int, sample: IntArray, geometry: Geometry | None
) -> Iterator[IntArray]:
    """Yield the voxels to which random displacements take the `sample`.

    The brain is stretched to a ball, turned and shifted. Without a `geometry`, values move along
    their order.
    """
    from scipy.spatial import KDTree  # These two are slow to import.
    from scipy.stats import ortho_group

    rng = np.random.default_rng(0)
    if geometry is None:
        shifts = rng.integers(n_voxels // 20, n_voxels - n_voxels // 20, N_DISPLACED)
        yield from ((sample + shift) % n_voxels for shift in shifts)
        return
    unfolded = geometry.places.T.copy()
    for sheet in geometry.sheets:  # A map that was moved across the folds would be too ragged.
        sheet.smooth(unfolded, _UNFOLDING_MM)
    places = unfolded[np.ptp(unfolded, axis=1) > 0].T
    places = (places - places.mean(axis=0)) / places.std(axis=0)
    tree, size = KDTree(places), places.shape[1]
    for _ in range(N_DISPLACED):
        turn = ortho_group.rvs(size, random_state=rng) if size > 1 else -np.eye(1)
        yield tree.query(places[sample] @ turn + _SHIFT * rng.standard_normal(size))[1]


def presence(scans: WhitenedScans, template: FloatArray, geometry: Geometry | None) -> FloatArray:
    """Return for each map the p-value of the scans' holding no more of it than of a displaced copy.

    Any smooth map lies partly in a scan's leading dimensions, so a good match alone proves nothing.
    """
    n_voxels = template.shape[1]
    sample = np.arange(0, n_voxels, -(-n_voxels // _MOST_VOXELS))
    chosen = range(0, len(scans), -(-len(scans) // _MOST_SCANS))
    data = np.vstack([scans.data[index][:, sample] for index in chosen])

    def held(voxels: IntArray) -> FloatArray:
        return np.square(cross(data, standardised(template[:, voxels]).astype("f4"))).sum(axis=0)

    null = np.array(list(parallel_map(held, _displacements(n_voxels, sample, geometry))))
    return (1 + (null >= held(sample)).sum(axis=0)) / (1 + len(null))
