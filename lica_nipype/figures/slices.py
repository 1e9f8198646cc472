"""Slices of a map over its background, with the person's left on the left."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from scipy import ndimage

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError
from lica_nipype.figures.background import Background
from lica_nipype.images.grid import Mask, VolumeGrid

SAGITTAL, CORONAL, AXIAL = range(3)
_MOST_PIXELS = 170
_STOPS = np.linspace(0, 1, 3)
_WARM = np.array([(190, 30, 20), (245, 130, 20), (255, 235, 90)])
_COOL = np.array([(30, 70, 175), (40, 150, 230), (170, 235, 255)])


@dataclass(frozen=True)
class Scale:
    """A colour scale: warm if positive and cool if negative. Magnitudes under `low` are hidden."""

    low: float
    high: float
    label: str
    opacity: float = 1.0
    cmap: Any = None
    """A Matplotlib colormap from -`high` to `high`, in the place of the warm and cool colours."""

    def colours(self, values: FloatArray) -> Any:
        """Return the RGB colour of each value, as bytes of shape (values, 3)."""
        if self.cmap is not None:
            return colormaps.get_cmap(self.cmap)(0.5 + values / self.high / 2, bytes=True)[:, :3]
        place = (np.abs(values) - self.low) / max(self.high - self.low, 1e-30)
        warm, cool = (
            np.column_stack([np.interp(place, _STOPS, channel) for channel in ramp.T])
            for ramp in (_WARM, _COOL)
        )
        return np.where(values[:, None] > 0, warm, cool).astype(np.uint8)

    def paint(self, grey: Any, values: FloatArray) -> Any:
        """Return RGB pixels of a `grey` picture, coloured where `values` are far enough from 0."""
        pixels, shown = (
            np.repeat(grey[..., None], 3, axis=2),
            np.abs(values) >= max(self.low, 1e-30),
        )
        colours = self.colours(values[shown])
        pixels[shown] = self.opacity * colours + (1 - self.opacity) * pixels[shown]
        return pixels


@dataclass(frozen=True, eq=False)
class Picture:
    """One slice, ready to be shown."""

    pixels: Any
    """RGB bytes of shape (rows, columns, 3), with the top row first."""
    caption: str
    has_sides: bool
    """Whether the left and right edges are the person's left and right."""


class Slicer:
    """Cuts slices along the grid's own axes, reoriented to right, anterior and superior (RAS)."""

    def __init__(self, mask: Mask, background: Background) -> None:
        grid = mask.grid
        assert isinstance(grid, VolumeGrid)
        self.mask, self.grid, self.background = mask, grid, background
        self.source = background.source
        self._turn = nib.io_orientation(grid.affine)
        self.affine = grid.affine @ nib.orientations.inv_ornt_aff(self._turn, grid.shape)
        self.inside = self._volume(np.ones(mask.size)) > 0
        corners = self._corners(self.inside)
        depth = corners.max(axis=0) - corners.min(axis=0)
        self.axes = [a for a in range(3) if np.delete(depth, a).min() > 2] or [int(depth.argmin())]
        """The axes worth slicing: those whose slices are more than two voxels across."""
        if background.is_template:
            onto = np.linalg.inv(self.affine) @ background.volume.affine
            brain = nib.affines.apply_affine(onto, self._corners(background.volume.values > 0))
            corners = np.vstack([corners, brain])
        low, high = corners.min(axis=0), corners.max(axis=0)
        sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        longest = ((high - low) * sizes).max()
        step = max(longest / _MOST_PIXELS, min(sizes.min() / 4, longest / 120)) / sizes
        step = np.minimum(step, 1)  # in voxels, so that none is skipped
        self._places = [np.arange(*each) for each in zip(low + step / 2, high, step, strict=True)]
        self._planes: dict[tuple[int, int], Any] = {}

    @staticmethod
    def _corners(inside: Any) -> FloatArray:
        spans = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        return np.array(list(product(*[(span[0] - 0.5, span[-1] + 0.5) for span in spans])))

    def _volume(self, values: FloatArray) -> FloatArray:
        """Return a map (voxels,) as a 3D array in RAS orientation."""
        box = self.grid.box(self.mask.spread(values)).T
        return nib.apply_orientation(box, self._turn)

    def fullest(self, values: FloatArray, low: float) -> list[int]:
        """Return, for each axis, the index of the slice that holds most of the map above `low`."""
        mass = np.square(np.maximum(self._volume(values) - low, 0)) + 1e-9 * self.inside
        return [int(mass.sum(axis=others).argmax()) for others in ((1, 2), (0, 2), (0, 1))]

    def peak(self, values: FloatArray) -> list[int]:
        """Return the indices of the voxel with the largest absolute value."""
        volume = self._volume(values)
        return [int(i) for i in np.unravel_index(np.abs(volume).argmax(), volume.shape)]

    def through(self, point: Sequence[float]) -> list[int]:
        """Return the indices of the slices through a point, which is in mm."""
        cuts = np.round(nib.affines.apply_affine(np.linalg.inv(self.affine), point)).astype(int)
        if not ((cuts >= 0) & (cuts < self.inside.shape)).all():
            raise InputError(f"cut_coords {tuple(point)} lies outside the images. Give it in mm.")
        return cuts.tolist()

    def _plane(self, axis: int, index: int) -> Any:
        """Return a slice of the background as grey levels."""
        if (axis, index) not in self._planes:
            places = [np.array([index]) if a == axis else self._places[a] for a in range(3)]
            indices = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).squeeze(axis)
            points = nib.affines.apply_affine(self.affine, indices)
            level = self.background.volume.at(points, int(self.background.is_template))
            head = ndimage.binary_fill_holes(level > 0.1)
            opacity = ndimage.uniform_filter(head.astype(np.float32), 2)
            grey = 255 + opacity * (55 + 175 * level - 255)
            self._planes[axis, index] = grey.round().astype(np.uint8)
        return self._planes[axis, index]

    def _weights(self, axis: int, smooth: bool) -> FloatArray:
        """Return linear or nearest-voxel interpolation weights (pixels, voxels) along an axis."""
        places = self._places[axis] if smooth else np.round(self._places[axis])
        distances = np.abs(places[:, None] - np.arange(self.inside.shape[axis]))
        return np.maximum(1 - distances, 0).astype(np.float32)

    def draw(
        self, values: FloatArray, cuts: list[int], scale: Scale, smooth: bool, most: int = 3
    ) -> list[Picture]:
        """Return a picture of a map (voxels,) for each axis, through the slice indices `cuts`.

        If there are more axes than `most`, the coronal slice is left out.
        """
        axes = self.axes if len(self.axes) <= most else [SAGITTAL, AXIAL]
        place = nib.affines.apply_affine(self.affine, cuts)
        volume, pictures = self._volume(values), []
        for axis in axes:
            across, up = (self._weights(a, smooth) for a in range(3) if a != axis)
            plane = across @ volume.take(cuts[axis], axis) @ up.T
            pixels = scale.paint(self._plane(axis, cuts[axis]), plane)
            caption = f"{'xyz'[axis]} = {round(place[axis])}".replace("-", "\N{MINUS SIGN}")
            pictures.append(Picture(pixels.transpose(1, 0, 2)[::-1], caption, axis != SAGITTAL))
        return pictures
