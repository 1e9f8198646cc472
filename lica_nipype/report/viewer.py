"""What the page's viewer is given: its maps, the brain under them, and links to places."""

import base64
import zlib
from functools import partial
from typing import Any
from urllib.parse import urlencode

import nibabel as nib
import numpy as np

from lica_nipype.analysis.contrasts import ContrastResult, read_contrast
from lica_nipype.analysis.thresholds import Thresholded
from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.figures.cortex import CortexViews
from lica_nipype.figures.data import MAP_THRESHOLD
from lica_nipype.figures.slices import Slicer
from lica_nipype.images.grid import SurfaceGrid
from lica_nipype.report.context import Context
from lica_nipype.report.gallery import Gallery
from lica_nipype.stats.measures import CLUSTERS, REGIONS, ROIS
from lica_nipype.stats.measures.base import Row

STEP = 0.1
_FLOORS = {120_000_000: 3.0, 30_000_000: 2.0}
"""By the number of values in all z maps, the least |z| that the page keeps."""
_BACKGROUND_MM = 2.0
_MOST_STEPS = 16_000


def _packed(content: bytes) -> str:
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # as small for these bytes, and far quicker
    return base64.b64encode(packer.compress(content) + packer.flush()).decode()


def packed_integers(values: IntArray) -> str:
    """Encode integers for `integers` in viewer.js.

    Neighbours are alike, so each is given as its step from the last, with the sign in the lowest
    bit. All the steps' first bytes come first, since the other three are mostly zero.
    """
    steps = np.diff(values.astype("<i4").ravel(), prepend=np.int32(0))
    codes = ((steps << 1) ^ (steps >> 31)).view(np.uint8).reshape(-1, 4)
    return _packed(codes.T[: 1 + int(np.abs(steps).max(initial=0)).bit_length() // 8].tobytes())


def _counted(values: IntArray) -> list[Any]:
    return [values.size, packed_integers(values)]


def quantised(values: FloatArray, floor: float) -> IntArray:
    """Return whole `STEP`s from zero, and 0 for values under `floor`.

    Rounding is towards zero, so a threshold in whole steps shows just the voxels that reach it.
    """
    steps = np.clip(values.astype(float) / STEP, -_MOST_STEPS, _MOST_STEPS).astype(np.int32)
    return steps * (np.abs(steps) >= round(floor / STEP))


def _nifti(values: Any, affine: FloatArray) -> str:
    image = nib.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    return _packed(image.to_bytes())


def _volume(slicer: Slicer, columns: IntArray) -> dict[str, Any]:
    """Describe the slices. `columns` says where a map holds each voxel of the slicer's mask."""
    grid, background = slicer.grid, slicer.background.volume
    # NiiVue draws maps on the background's grid, so that must stay as fine as theirs.
    wanted = min(_BACKGROUND_MM, grid.voxel_sizes.min())
    sizes = np.linalg.norm(background.affine[:3, :3], axis=0)
    steps = np.maximum(wanted / sizes + 1e-3, 1).astype(int).tolist()
    coarse = background.values[:: steps[0], :: steps[1], :: steps[2]]
    return {
        "background": _nifti((coarse * 127).astype("u1"), background.affine @ np.diag([*steps, 1])),
        "blank": _nifti(np.zeros(grid.shape, "<f4"), grid.affine),
        "voxels": _counted(np.flatnonzero(slicer.mask.inside)),
        "columns": _counted(columns),
        "affine": grid.affine.tolist(),
        "inverse": np.linalg.inv(grid.affine).tolist(),
        "shape": list(map(int, grid.shape)),
        "axes": slicer.axes,
    }


class Viewer:
    """Gathers what viewer.js reads. The gallery fills in the large parts as it draws."""

    def __init__(self, context: Context, gallery: Gallery) -> None:
        self._context, contrasts = context, context.description.contrasts
        n_values = context.maps.size * len(contrasts)
        self.floor = next((x for most, x in _FLOORS.items() if n_values > most), 0.0)
        """The least |z| that is kept in the map of a network that has no significant result."""
        self._whole: set[tuple[str, str]] = set()
        self._outlines: dict[str, Any] = {}
        layers: list[Any] = [
            self._population,
            *(partial(self._contrast, summary) for summary in contrasts),
        ]
        self.content = {
            "step": STEP,
            "size": context.mask.size,
            "unit": context.unit,
            "brain": gallery.defer(self._brain),
            "layers": list(map(gallery.defer, layers)),
            "outlines": self._outlines,
        }
        """What the page embeds as JSON."""

    def _brain(self) -> dict[str, Any]:
        views, mask = self._context.slicer, self._context.mask
        if not isinstance(views, CortexViews):
            return {"volume": _volume(views, np.arange(mask.size)), "cortices": []}
        assert isinstance(mask.grid, SurfaceGrid)
        cortices = [
            {"side": side, "shape": seen.shape, "seen": _counted(seen), "grey": _counted(grey)}
            for side, seen, grey in views.all_round()
        ]
        axis = mask.grid.axis[mask.inside]
        is_left = np.char.endswith(axis.name, "LEFT")
        return {
            "volume": views.subcortex and _volume(*views.subcortex),
            "cortices": cortices,
            # Twice a vertex's number, plus one on the right. A voxel's is negative.
            "vertices": _counted(2 * axis.vertex + ~is_left),
        }

    def _population(self) -> dict[str, Any]:
        maps = [
            {"floor": 0, "steps": packed_integers(quantised(row, 0))}
            for row in self._context.standard_maps
        ]
        return {"start": MAP_THRESHOLD, "criterion": None, "maps": maps}

    def _contrast(self, summary: Row) -> dict[str, Any]:
        test = Thresholded(read_contrast(summary, self._context.analysis))

        def one(component: str, z: FloatArray, significant: BoolArray) -> dict[str, Any]:
            is_whole = significant.any() or (summary["Name"], component) in self._whole
            floor, marked = 0 if is_whole else self.floor, _counted(np.flatnonzero(significant))
            return {"floor": floor, "steps": packed_integers(quantised(z, floor)), "marked": marked}

        maps = list(map(one, self._context.components, test.z, test.significant))
        return {"start": 3.1, "criterion": test.criterion, "maps": maps}

    def _extent(self, result: ContrastResult, row: Row) -> tuple[IntArray, int | None]:
        """Return a result's voxels, and its peak unless the row gives that."""
        model, index = self._context.model, self._context.components.index(row["component"])
        regions, heights = model.fit.regions, self._context.maps[index]
        if row["measure"] == CLUSTERS.name:
            numbers = result._values("cluster_map")
            return np.flatnonzero(numbers is not None and numbers[index] == row["cluster"]), None
        if regions and row["measure"] == REGIONS.name:
            number = regions.names(model.names).index(row["name"])
            return np.flatnonzero(regions.labels[index] == number + 1), int(regions.peaks[number])
        voxels: IntArray = np.flatnonzero(regions.labels[index] if regions else [])
        voxels = model.places.voxels(row["name"]) if row["measure"] == ROIS.name else voxels
        among = voxels if len(voxels) else np.arange(len(heights))
        return voxels, int(among[heights[among].argmax()])

    def link(self, result: ContrastResult, row: Row, is_significant: bool = True) -> str:
        """Return the address that opens a result. One of a whole network outlines its regions."""
        voxels, peak = self._extent(result, row)
        place = row if peak is None else self._context.mask.locate(np.array([peak])).iloc[0]
        self._outlines[row["name"]] = _counted(voxels)
        if is_significant:
            self._whole.add((result.name, row["component"]))
        view = {"network": row["component"], "contrast": result.name, "outline": row["name"]}
        if place.get("peak_vertex", np.nan) >= 0:
            side = "left" if place["structure"].endswith("LEFT") else "right"
            view["vertex"] = f"{side},{place['peak_vertex']:.0f}"
        else:
            view["at"] = ",".join(f"{place[axis]:g}" for axis in "xyz")
        return f"#viewer?{urlencode(view, safe=',')}"
