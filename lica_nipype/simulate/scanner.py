"""What a scanner and a living head add to a brain: contrast, uneven noise, vessels and rims.

The sizes follow real images, whose mean differs threefold and whose noise differs fourfold.
"""

from itertools import pairwise

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.simulate.anatomy import Brain

LEVEL = 1000.0
"""The mean signal of a typical voxel."""
# Fluid, grey matter and white matter: their brightness in the T1 template, and then in BOLD.
_T1 = (0.35, 0.65, 0.88)
_BRIGHTNESS = (1.3, 1.05, 0.85)
_NOISE = (1.6, 1.0, 0.75)
_RIM_MM = 6.0
_VESSEL_MM = 5.0
_VESSEL_NOISE = 2.0
_AIR = ((0, 30, -26), (-50, -24, -32), (50, -24, -32))
"""Places beside the sinuses and the ear canals, where the signal drops out."""
_CENTRE = np.array([0, -20, 10])
_VEINS = (
    ((0, 20, 66), (0, -30, 76), (0, -72, 56), (0, -94, 16), (0, -88, -16)),
    ((-52, -56, -30), (-34, -82, -26), (0, -88, -16), (34, -82, -26), (52, -56, -30)),
)
_ARTERIES = (
    ((0, -24, -46), (0, -12, -22), (0, 2, -16)),
    ((-40, 8, -12), (0, 2, -16), (40, 8, -12)),
)
N_RIMS = 2


def _along(brain: Brain, paths: tuple[tuple[tuple[int, int, int], ...], ...]) -> FloatArray:
    """Return a map (V,) of tubes of height 1 that run through the points of each path."""
    lines = (np.linspace(*ends, 10) for path in paths for ends in pairwise(path))
    return np.max([brain.blob(point, _VESSEL_MM) for line in lines for point in line], axis=0)


class Scanner:
    """The images (V,) that make a brain look scanned."""

    def __init__(self, brain: Brain) -> None:
        rim = np.exp(-np.square(brain.depth / _RIM_MM))
        vessels = np.array([_along(brain, _VEINS), _along(brain, _ARTERIES)])
        lost = np.max([brain.blob(np.array(place), 14) for place in _AIR], axis=0)
        # A voxel at the surface holds part brain and part skull.
        kept = (1 - 0.65 * rim) * (1 - 0.6 * lost)
        gain = np.interp(brain.t1, _T1, _BRIGHTNESS) * kept
        noise = np.interp(brain.t1, _T1, _NOISE) / np.sqrt(kept) + _VESSEL_NOISE * vessels.max(
            axis=0
        )
        self.brain = brain
        self.gain = (gain / np.median(gain)).astype(np.float32)
        """The mean image over `LEVEL`. Signals and noise are in proportion to it."""
        self.noise = (noise / np.median(noise)).astype(np.float32)
        """The noise, as a share of the mean. It is 1 in the median voxel."""
        self.vessels = vessels.astype(np.float32)
        """(2, V) the large veins, and the arteries at the base of the brain."""
        self.rim = rim.astype(np.float32)
        """It falls from 1 at the surface of the brain to 0 inside."""

    def artefacts(
        self, rng: np.random.Generator, n_volumes: int, textures: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Draw time courses (T, k) of vessels and rims, and maps (k, V) in units of the noise.

        Vessels lie alike in everybody, but show only where the person's `textures` (2, V) are
        positive. A rim lies on a side of the head that each run draws anew.
        The pulse and small movements are too quick to be sampled, so their time courses are white.
        """
        outwards = self.brain.coordinates - _CENTRE[:, None]
        sides = rng.standard_normal((N_RIMS, 3))
        cosines = (sides / np.linalg.norm(sides, axis=1, keepdims=True)) @ outwards
        cosines /= np.maximum(np.linalg.norm(outwards, axis=0), 1)
        rims = self.rim * np.maximum(cosines, 0) ** 3
        maps = np.vstack([self.vessels * np.clip(textures, 0, 1), rims]) * self.noise
        series = rng.standard_normal((n_volumes, len(maps))) * rng.uniform(0.6, 1.4, len(maps))
        return series, maps.astype(np.float32)
