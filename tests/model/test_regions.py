"""Regions and their loadings, against planted blobs."""

import numpy as np
import pytest

from lica_nipype.model.geometry import Geometry
from lica_nipype.model.regions import find_regions
from lica_nipype.model.subjects import Subjects

CENTRES = np.array([[30, 30, 45], [90, 30, 45], [60, 90, 45]])


def grid(size):
    """A box of 120 x 120 x 90 mm: its mask, and each voxel's place."""
    mask = np.ones((120 // size, 120 // size, 90 // size), bool)
    return mask, (np.argwhere(mask) + 0.5) * size


def blob(places, centre, width=10):
    return np.exp(-0.5 * (((places - centre) / width) ** 2).sum(axis=1))


def regions_of(maps, size):
    people = Subjects(np.arange(len(maps)))
    return find_regions(
        np.array(maps, "f4")[:, None], people, Geometry.of_volume(grid(size)[0], np.full(3, size))
    )


@pytest.mark.parametrize("size", [2, 3, 6])
def test_three_rough_blobs_are_three_regions_at_any_voxel_size(size):
    places, rng = grid(size)[1], np.random.default_rng(0)
    truth = np.array([1.0, 0.9, 0.8]) @ [blob(places, centre) for centre in CENTRES]
    regions = regions_of(truth + rng.normal(0, 0.05, (3, len(truth))), size)
    assert regions.names(["IC01"]) == ["IC01_R1", "IC01_R2", "IC01_R3"]
    assert np.abs(places[regions.peaks] - CENTRES).max() <= size
    radius = 10 * np.sqrt(2 * np.log(1 / (truth.mean() + 1.5 * truth.std())))
    assert regions.sizes[0] * size**3 == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.2)


def test_one_long_blob_is_cut_across_and_a_flat_map_has_no_region():
    places = grid(6)[1]
    regions = regions_of([blob(places, [60, 60, 45], np.array([20, 8, 8]))] * 2, 6)
    sides = [set(places[regions.labels[0] == number, 0] > 60) for number in (1, 2)]
    assert sides in ([{True}, {False}], [{False}, {True}])
    assert regions_of(np.zeros((2, len(places))), 6).loadings.shape == (2, 0)


def test_a_loading_is_the_regression_on_the_other_peoples_mean():
    places, rng = grid(6)[1], np.random.default_rng(0)
    maps = rng.uniform(0.6, 1.4, (6, 3)) @ [blob(places, centre) for centre in CENTRES]
    maps += rng.normal(0, 0.02, maps.shape)
    people = np.array([0, 0, 1, 1, 2, 3])
    regions = find_regions(
        maps.astype("f4")[:, None], Subjects(people), Geometry.of_volume(grid(6)[0], np.full(3, 6))
    )
    for scan, region in np.ndindex(6, 3):
        own = maps[:, regions.labels[0] == region + 1]
        expected = np.linalg.lstsq(own[people != people[scan]].mean(axis=0)[:, None], own[scan])[0]
        assert regions.loadings[scan, region] == pytest.approx(expected[0], rel=1e-4)
