"""Region tests on loadings that are relative, as those of maps with unit variance are."""

import numpy as np
import pytest

from lica_nipype import settings
from lica_nipype.model.regions import Regions
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.models.regions import RegionTests
from tests.stats.designs import cohort, design_of

TABLE = cohort((100, 100), dropout=0, sessions=["bl", "y1"])
DESIGN = design_of(TABLE, "group")
CHANGE = "([group={0}, session=y1] - [group={0}, session=bl])"
DECLINE = make_contrast(DESIGN, "decline", f"{CHANGE.format('AD')} - {CHANGE.format('CN')}")


def results(falls, n_permutations=199, contrast=DECLINE):
    """The table for one network whose equal regions fall by these shares in the AD group."""
    n_regions, rng = len(falls), np.random.default_rng(0)
    is_late = ((TABLE.group == "AD") & (TABLE.session == "y1")).to_numpy()
    # Both groups get the same draws, so that chance makes no difference between them.
    heights = np.tile(rng.normal(1, 0.05, (len(TABLE) // 2, n_regions)), (2, 1))
    heights *= 1 - np.outer(is_late, falls)
    maps = heights / np.linalg.norm(heights, axis=1, keepdims=True)
    usual = maps.mean(axis=0)
    shares, numbers = usual**2 / (usual @ usual), np.arange(n_regions)
    regions = Regions(numbers[None] + 1, numbers * 0, numbers, shares, maps / usual)
    tests = RegionTests(regions, regions.loadings, heights, True, DESIGN, ["IC01"])
    testing = settings.Testing(n_permutations=n_permutations)
    return tests.test(contrast, testing, np.ones(n_regions, bool)).table


@pytest.mark.parametrize("n_permutations", [0, 199])
@pytest.mark.parametrize("fall", [0.3, 0.9])
def test_a_fading_region_has_its_size_and_its_neighbours_stay(fall, n_permutations):
    table = results([0, fall, 0], n_permutations)
    assert table.effect[1] == pytest.approx(-fall, rel=0.1) and table.p[1] < 1e-9
    assert table.retested.tolist() == [True, False, True]
    assert (table.effect[[0, 2]].abs() < 0.005).all() and (table.p[[0, 2]] > 0.05).all()


def test_two_regions_can_fade():
    table = results([0.6, 0, 0.3, 0])
    assert (table.p_fwe < 0.05).tolist() == [True, False, True, False]
    assert table.effect[2] == pytest.approx(-0.3, rel=0.1)


@pytest.mark.parametrize("fall", [0.5, -0.5])
@pytest.mark.parametrize("moved", [0, 1])
def test_two_regions_are_a_pair_that_is_led_by_the_one_that_moved(moved, fall):
    table = results(np.roll([fall, 0], moved))
    assert table.paired_with.tolist() == ["IC01_R2", "IC01_R1"]
    assert table.effect[moved] == pytest.approx(-fall, rel=0.2) and table.p_fwe[moved] < 0.05
    assert np.isnan(table.effect[1 - moved]) and table.p_fwe[1 - moved] == 1


def test_without_a_change_nothing_is_tested_again():
    table = results([0, 0, 0])
    assert not table.retested.any() and table.paired_with.isna().all()


def test_a_level_is_not_taken_for_a_change():
    table = results([0, 0, 0], contrast=make_contrast(DESIGN, "level", "[group=AD, session=bl]"))
    assert not table.retested.any() and table.effect.tolist() == pytest.approx([1] * 3, rel=1e-4)
