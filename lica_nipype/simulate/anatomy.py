"""An MNI-shaped brain, and where its resting-state networks lie."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.model.geometry import Lattice, rigid_patterns
from lica_nipype.simulate.randomness import SmoothField

# The field of view of fMRIPrep's MNI152NLin2009cAsym outputs, in mm.
_CORNER = np.array([-96.0, -132.0, -78.0])
_EXTENT = np.array([192.0, 228.0, 192.0])
_BRAIN_THRESHOLD = 0.2


class Node(NamedTuple):
    """A place in MNI millimetres. A paired node has a mirror image in the other hemisphere."""

    x: float
    y: float
    z: float
    paired: bool = False
    is_deep: bool = False
    """Whether, on grayordinates, it lies in the subcortex even where the cortex is nearer."""


class Network(NamedTuple):
    """A network's nodes, and its `loadings` on a sensory and a task factor.

    The loadings set the correlations between the networks' time courses.
    """

    name: str
    loadings: tuple[float, float]
    nodes: tuple[Node, Node, Node]


def _pair(x: float, y: float, z: float) -> Node:
    return Node(x, y, z, paired=True)


# fmt: off
NETWORKS = (
    Network("default mode", (0.0, -0.5), (Node(0, -54, 28), Node(0, 52, 4), _pair(46, -64, 32))),
    Network("visual", (0.5, 0.0), (Node(0, -80, 8), Node(-28, -88, 2), Node(28, -88, 2))),
    Network("sensorimotor", (0.55, 0.1),
            (Node(-40, -22, 54), Node(40, -22, 54), Node(0, -14, 56))),
    Network("auditory", (0.5, 0.2), (Node(-54, -20, 8), Node(54, -20, 8), _pair(56, -42, 14))),
    Network("left frontoparietal", (-0.2, 0.2),
            (Node(-44, 22, 30), Node(-42, -54, 46), Node(-56, -50, -10))),
    Network("right frontoparietal", (-0.2, 0.35),
            (Node(44, 22, 32), Node(46, -52, 46), Node(58, -44, -10))),
    Network("salience", (0.2, 0.5), (Node(0, 22, 34), Node(-38, 16, 0), Node(38, 16, 0))),
    Network("dorsal attention", (0.3, 0.45),
            (Node(-24, -60, 54), Node(24, -60, 54), _pair(28, -4, 56))),
    Network("cerebellar", (0.2, 0.0),
            (Node(-30, -66, -34), Node(30, -66, -34), Node(0, -60, -24))),
    Network("subcortical", (0.1, 0.2), (Node(-20, 6, 2), Node(20, 6, 2), Node(0, -18, 8))),
    Network("language", (0.0, -0.2), (Node(-50, 26, 2), Node(-54, -36, 0), Node(-6, 14, 60))),
    Network("lateral visual", (0.5, 0.2),
            (Node(-46, -70, 2), Node(46, -70, 2), _pair(32, -54, -14))),
    Network("medial temporal", (0.1, -0.4),
            (Node(-26, -22, -18), Node(26, -22, -18), _pair(12, -52, 8))),
    Network("frontopolar", (-0.1, 0.3), (Node(-28, 52, 14), Node(28, 52, 14), Node(0, -26, 32))),
    Network("ventral motor", (0.5, 0.0),
            (Node(-54, -6, 30), Node(54, -6, 30), _pair(16, -62, -18))),
    Network("orbitofrontal", (0.0, -0.2),
            (Node(0, 36, -16), Node(-28, 36, -12), Node(28, 36, -12))),
    Network("parietal memory", (0.0, -0.1), (Node(0, -70, 42), _pair(36, -76, 36),
                                             Node(0, -42, 48))),
    Network("anterior temporal", (0.0, -0.35),
            (Node(-48, 4, -28), Node(48, 4, -28), Node(0, 50, 34))),
    Network("ventral attention", (0.2, 0.4),
            (Node(58, -34, 34), Node(-58, -34, 34), Node(50, 32, 4))),
    Network("superior frontal", (-0.1, -0.3),
            (Node(-22, 28, 48), Node(22, 28, 48), _pair(34, -72, -44))),
)
# fmt: on


@dataclass(frozen=True, eq=False)
class Brain:
    """The MNI template on one grid. V is the number of voxels in the mask."""

    mask: BoolArray
    affine: FloatArray
    coordinates: FloatArray  # (3, V), mm
    t1: FloatArray  # (V,): fluid is near 0.3 and white matter near 0.9
    depth: FloatArray  # (V,): the distance in mm from the brain's surface

    @property
    def plain_mean(self) -> FloatArray:
        """The mean BOLD image (V,) of a study without a scanner, about 1000."""
        return 1350 - 500 * self.t1

    def motion_patterns(self, mean: FloatArray) -> FloatArray:
        """Return how a mean image (V,) changes per mm and per radian of movement, as (6, V)."""
        return rigid_patterns(mean, self.mask, self.affine.diagonal()[:3], self.coordinates)

    def field(self, fwhm_mm: float, is_noise: bool = False) -> SmoothField:
        """Return a source of random images of that smoothness."""
        return SmoothField(self.mask, (fwhm_mm / self.affine[0, 0],) * 3)

    def reach(self, node: Node) -> FloatArray | float:
        """Return 1 where a node may lie, and 0 elsewhere."""
        return 1.0

    def blob(self, centre: FloatArray, sigma: float) -> FloatArray:
        """Return a Gaussian blob (V,) of height 1."""
        offsets = self.coordinates - centre.astype(np.float32)[:, None]
        exponent = np.einsum("av,av->v", offsets, offsets) * np.float32(-0.5 / sigma**2)
        # The floor keeps later products clear of subnormal numbers, which are slow.
        return np.exp(np.maximum(exponent, -20))


@cache
def _template() -> tuple[FloatArray, FloatArray]:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    return image.get_fdata(dtype=np.float32), image.affine


@lru_cache(maxsize=4)
def brain(voxel_size: float) -> Brain:
    """Sample the template that comes with nilearn, so that nothing is downloaded."""
    from scipy.ndimage import affine_transform, binary_fill_holes

    template, template_affine = _template()
    affine = np.diag([voxel_size] * 3 + [1.0])
    affine[:3, 3] = _CORNER
    shape = tuple((_EXTENT // voxel_size).astype(int) + 1)
    to_template = np.linalg.solve(template_affine, affine)
    t1 = affine_transform(template, to_template, output_shape=shape, order=1)
    mask = binary_fill_holes(t1 > _BRAIN_THRESHOLD)
    coordinates = (np.argwhere(mask) * voxel_size + _CORNER).T.astype(np.float32, order="C")
    depth = Lattice(slice(None), mask, np.full(3, voxel_size)).depths()
    mask.flags.writeable = affine.flags.writeable = False
    return Brain(mask, affine, coordinates, t1[mask], depth)
