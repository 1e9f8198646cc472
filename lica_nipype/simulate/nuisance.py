"""Head motion and artefacts, which obscure the networks and differ from run to run."""

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.simulate.anatomy import Brain
from lica_nipype.simulate.randomness import autoregress

HEAD_RADIUS = 50.0
_MM_PER_UNIT = np.array([1.0] * 3 + [HEAD_RADIUS] * 3)
_TREMOR_MM = 0.022
_JERKS_PER_VOLUME = 0.025
_JERK_MM = (0.6, 1.6)
_RETURN_PER_VOLUME = 0.9


def head_motion(
    rng: np.random.Generator, n_volumes: int, restlessness: float
) -> tuple[FloatArray, FloatArray]:
    """Draw head motion (T, 6), and the size in mm of each volume's sudden movement (T,).

    The columns are three translations in mm and three rotations in radians.
    """
    directions = rng.standard_normal((n_volumes, 6))
    directions /= np.abs(directions).sum(axis=1, keepdims=True)
    is_jerk = rng.random(n_volumes) < _JERKS_PER_VOLUME * restlessness
    jerks = is_jerk * rng.uniform(*_JERK_MM, n_volumes)
    jerks[0] = 0
    position = rng.standard_normal((n_volumes, 6)) * _TREMOR_MM * restlessness**0.5
    position += directions * jerks[:, None]
    for volume in range(1, n_volumes):
        position[volume] += _RETURN_PER_VOLUME * position[volume - 1]
    return position / _MM_PER_UNIT, jerks


def framewise_displacement(motion: FloatArray) -> FloatArray:
    """Return Power's framewise displacement (T,) in mm, with NaN for the first volume."""
    return np.append(np.nan, np.abs(np.diff(motion, axis=0)) @ _MM_PER_UNIT)


def _artefact_map(rng: np.random.Generator, brain: Brain) -> FloatArray:
    """Draw a focal spot, a patch of striped slices, or the edge of a moving structure."""
    centre = brain.coordinates[:, rng.integers(brain.coordinates.shape[1])]
    offsets = brain.coordinates - centre[:, None]
    kind = rng.choice(["spot", "stripes", "edge"])
    if kind == "spot":
        return brain.blob(centre, rng.uniform(10, 18))
    if kind == "stripes":
        wave = np.cos(offsets[2] * np.float32(2 * np.pi / rng.uniform(12, 30)))
        return brain.blob(centre, rng.uniform(16, 26)) * wave
    sigma = rng.uniform(12, 20)
    direction = rng.standard_normal(3)
    ramp = (direction / np.linalg.norm(direction)) @ offsets / sigma
    return brain.blob(centre, sigma) * ramp * np.exp(0.5)


def artefacts(
    rng: np.random.Generator, brain: Brain, n_volumes: int, mean_count: int
) -> tuple[FloatArray, FloatArray]:
    """Draw artefact time courses (T, k) with an SD near 1, and maps (k, V) that peak near 1."""
    count = mean_count + (int(rng.integers(-1, 2)) if mean_count else 0)
    maps = np.empty((count, len(brain.t1)), np.float32)
    for row in maps:
        row[:] = _artefact_map(rng, brain)
    series = autoregress(rng.standard_normal((n_volumes, count)), 0.5)
    return series * rng.uniform(0.6, 1.4, count), maps
