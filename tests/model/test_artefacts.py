"""The rules for artefacts, on maps and time courses that are drawn to be one thing or another."""

import numpy as np
import pytest
from scipy import ndimage

from lica_nipype.model.artefacts import fast_power, judge_components
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.voxel_scale import VoxelScale

PLACES = np.indices((31, 31, 31)) - 15
RADII = np.linalg.norm(PLACES, axis=0)
MASK = RADII < 14


def blob(*centre):
    return np.exp(-np.square(PLACES.T - centre).sum(axis=-1).T / 8)[MASK]


def reason(own, fast=0.4, fit=0.8, noise=1.0, tissue=None, voxel_mm=5.0):
    """The judgement of one map, beside a plain network."""
    maps, is_peak = np.array([own, blob(0, 5, 0)]), own > own.max() / 4
    scale = VoxelScale(np.ones(len(own)), np.where(is_peak, noise, 1))
    tissues = tissue and np.where(is_peak, np.array(tissue)[:, None], [[0.7], [0.2]])
    geometry = Geometry.of_volume(MASK, np.full(3, voxel_mm))
    signs = np.array([fit, 0.8]), np.array([fast, 0.4])
    found = judge_components(maps, *signs, scale, geometry, tissues).reasons
    assert found[1] == ""
    return found[0].partition(":")[0]


RIM = ((MASK & ~ndimage.binary_erosion(MASK)) & (PLACES[2] > 9))[MASK] * 1.0


@pytest.mark.parametrize(
    ("own", "signs", "expected"),
    [
        (blob(0, -5, 0), {}, ""),
        (blob(0, -5, 0), {"fast": 0.9}, ""),
        (blob(0, -5, 0), {"noise": 2.5}, ""),  # as the thalamus may be
        (RIM, {}, ""),  # as the occipital pole is
        (RIM, {"noise": 1.6}, "rim"),
        (RIM, {"fast": 0.9}, "rim"),
        (RIM, {"fast": 0.9, "voxel_mm": 0.3}, "rim"),  # a rat
        (blob(0, -5, 0), {"tissue": (0.1, 0.8)}, "white matter"),
        (blob(0, -5, 0), {"tissue": (0.1, 0.1)}, "fluid"),
        (blob(0, -5, 0), {"noise": 1.6, "fast": 0.9}, "fluid or vessels"),
        (blob(0, -5, 0), {"fit": 0.2}, "noise"),
        (np.gradient(ndimage.gaussian_filter(MASK * 1.0, 0.5))[0][MASK], {}, "motion"),
    ],
)
def test_each_kind_is_told_from_a_network(own, signs, expected):
    assert reason(own, **signs) == expected


def test_white_noise_has_a_fast_power_of_one_in_whatever_band_was_kept():
    courses = np.random.default_rng(0).normal(size=(4000, 2))
    courses[:, 1] = np.sin(2 * np.pi * 0.03 * 2 * np.arange(4000))
    for band in ((0, 0), (0.01, 0.2)):
        assert fast_power(courses, 2, band) == pytest.approx([1, 0], abs=0.05)
    assert np.isnan(fast_power(courses, 2, (0.01, 0.08))).all()
