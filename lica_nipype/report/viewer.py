"""The maps of the interactive viewer, thresholded and quantised to keep the page small."""

import base64
import zlib
from typing import Any

import nibabel as nib
import numpy as np

from lica_nipype.analysis.thresholds import Thresholded
from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.figures.data import MAP_THRESHOLD
from lica_nipype.figures.slices import Slicer
from lica_nipype.images.grid import VolumeGrid
from lica_nipype.report.context import Context

STEP = 0.1
_MANY_VALUES = 40_000_000
_BACKGROUND_MM = 2.0


def _packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 4)).decode()


def quantised(values: FloatArray, floor: float, significant: BoolArray | None = None) -> Any:
    """Encode values as 16-bit integers, with zero for those under `floor` and not significant.

    A code is twice the number of whole `STEP`s from zero, plus one where significant, with the
    value's sign. Rounding is towards zero, so a threshold in whole steps shows just the voxels that
    reach it.
    """
    steps = np.minimum(np.abs(values.astype(float)) / STEP, 16_000).astype("<i2")
    marks = np.zeros(values.shape, bool) if significant is None else significant
    steps[(steps < round(floor / STEP)) & ~marks] = 0
    return (np.sign(values) * (2 * steps + marks)).astype("<i2")


def _nifti(values: Any, affine: FloatArray) -> bytes:
    image = nib.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    return image.to_bytes()


class Viewer:
    """Gathers what `report.js` reads: a layer for the population maps and for each contrast."""

    def __init__(self, context: Context) -> None:
        self._context = context
        is_large = context.maps.size * len(context.description.contrasts) > _MANY_VALUES
        self.floor = 3.0 if is_large else 2.0
        """The least |z| that is kept."""
        self._layers: list[dict[str, Any]] = []
        self._add(context.standard_maps, 1.0, MAP_THRESHOLD)

    def _add(
        self, maps: FloatArray, floor: float, start: float, test: Thresholded | None = None
    ) -> None:
        codes = quantised(maps, floor, test.significant if test else None)
        packed, criterion = [_packed(row.tobytes()) for row in codes], test and test.criterion
        self._layers.append(
            {"floor": floor, "start": start, "criterion": criterion, "maps": packed}
        )

    def add(self, test: Thresholded) -> None:
        """Add a contrast's z maps as a layer."""
        self._add(test.z, self.floor, 3.1, test)

    def content(self) -> dict[str, Any]:
        """Return the viewer's data, which the page embeds as JSON."""
        mask, slicer = self._context.mask, self._context.slicer
        assert isinstance(mask.grid, VolumeGrid) and isinstance(slicer, Slicer)
        background = slicer.background.volume
        # NiiVue draws maps on the background's grid, so that must stay as fine as theirs.
        wanted = min(_BACKGROUND_MM, mask.grid.voxel_sizes.min())
        sizes = np.linalg.norm(background.affine[:3, :3], axis=0)
        steps = np.maximum(wanted / sizes + 1e-3, 1).astype(int).tolist()
        coarse = background.values[:: steps[0], :: steps[1], :: steps[2]]
        anatomy = _nifti((coarse * 127).astype(np.uint8), background.affine @ np.diag([*steps, 1]))
        return {
            "background": _packed(anatomy),
            "blank": _packed(_nifti(np.zeros(mask.grid.shape, "<f4"), mask.grid.affine)),
            "mask": _packed(mask.inside.astype(np.uint8).tobytes()),
            "affine": mask.grid.affine.tolist(),
            "shape": list(map(int, mask.grid.shape)),
            "axes": slicer.axes,
            "step": STEP,
            "components": self._context.labels,
            "layers": self._layers,
        }
