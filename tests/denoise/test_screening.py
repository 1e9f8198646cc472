"""What one run's own values show, with the faults planted in a ball of brain."""

import numpy as np
import pandas as pd
import pytest

from lica_nipype.errors import LicaWarning, collect_warnings
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.settings import NO_DENOISING, Settings
from lica_nipype.stages.denoise import Smoothing, denoise_series
from lica_nipype.stages.memory import HeldRun

GRID = VolumeGrid((20, 22, 18), np.diag([9.0, 9, 9, 1]))
PLACES = np.array(np.unravel_index(np.arange(GRID.size), GRID.shape, "F"))
BALL = np.linalg.norm(PLACES.T - [9.5, 10.5, 8.5], axis=1) < 7.5
X, Y, Z = PLACES[:, BALL]


def brain(n_volumes=100, noise=10.0, seed=0):
    rng = np.random.default_rng(seed)
    maps = np.array([np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 8) for x, y in ((6, 9), (13, 12))])
    signal = 25 * rng.standard_normal((n_volumes, 2)) @ maps
    return rng.uniform(700, 1300, len(X)) + signal + rng.normal(0, noise, signal.shape)


def screened(series, inside=BALL, grid=GRID, **options):
    settings = Settings.from_options(NO_DENOISING | {"smoothing": 0, "min_time": 0} | options)
    with collect_warnings(quietly=True) as said:
        run = HeldRun("sub-1_bold", series, Mask(grid, inside), 2.0).denoised(settings)
    return run, " ".join(said)


@pytest.mark.parametrize("noise", [0.3, 10.0, 100.0])
@pytest.mark.parametrize("has_mean", [True, False])
def test_a_clean_run_loses_nothing_however_strong_its_networks(noise, has_mean):
    series = brain(300, noise)
    run, said = screened(series - (not has_mean) * series.mean(axis=0))
    assert (run.record.bad_volumes, run.mask.size, said) == ([], len(X), "")


@pytest.mark.parametrize("where", [X == 7, Y == 12, Z == 9, X + Z == 18, X >= 0])
@pytest.mark.parametrize("has_mean", [True, False])
def test_volumes_with_a_darker_slice_are_censored(where, has_mean):
    series = brain()
    series[np.ix_([11, 40, 41, 77], where)] *= 0.85
    run, said = screened(series - (not has_mean) * series.mean(axis=0))
    assert run.record.bad_volumes == [11, 40, 41, 77] and "spikes" in said
    assert run.record.n_dimensions == 100 - 4 - 1 and run.mask.size == len(X)


def test_one_volume_above_zero_is_no_baseline():
    series = brain()
    series -= series.mean(axis=0)
    series -= series.mean(axis=1, keepdims=True) + 0.1
    series[30] += 0.2
    assert screened(series)[0].record.bad_volumes == []


def test_volumes_that_repeat_the_last_are_censored():
    series = brain()
    series[95:] = series[94]
    assert screened(series)[0].record.bad_volumes == [95, 96, 97, 98, 99]


def test_a_lasting_change_is_kept_if_denoising_removes_it():
    series = brain()
    series[85:] += np.random.default_rng(1).normal(0, 40, len(X))
    assert screened(series)[0].record.bad_volumes == list(range(85, 100))
    run = HeldRun("sub-1_bold", series, Mask(GRID, BALL), 2.0, moved(0.1 * (np.arange(100) >= 85)))
    settings = Settings.from_options({"nuisance_regressors": "24P", "fd_thresh": 0})
    assert run.denoised(settings).record.bad_volumes == []


@pytest.mark.parametrize(("strategy", "censored"), [("24P", [70]), ("none", [20, 70])])
def test_a_movement_that_the_user_chose_to_regress_is_kept(strategy, censored):
    series = brain()
    series[np.ix_([20, 70], Z == 9)] *= 0.85
    run = HeldRun("sub-1_bold", series, Mask(GRID, BALL), 2.0, moved(np.arange(100) >= 20))
    settings = Settings.from_options({"nuisance_regressors": strategy, "fd_thresh": 0})
    with pytest.warns(LicaWarning, match="spikes"):
        assert run.denoised(settings).record.bad_volumes == censored


def test_a_run_that_censoring_cannot_mend_is_left_out():
    series = brain()
    series[:30] = 0
    assert screened(series)[0].record.excluded is None
    series[30::4] += np.random.default_rng(1).normal(0, 17, series[30::4].shape)
    assert "look at the image" in screened(series)[0].record.excluded


def moved(step):
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    return pd.DataFrame(dict.fromkeys(names, 0.01 * step))


def test_voxels_that_wrap_round_count_as_missing_and_cost_no_volume():
    series = np.round(brain() * 24.5)
    is_over = (series > 32767).any(axis=0)
    run, said = screened(series.astype(np.int32).astype(np.int16).astype(float))
    assert is_over.any() and np.array_equal(run.mask.inside[BALL], ~is_over)
    assert run.record.measures["wrapped"] == pytest.approx((series > 32767).mean(), rel=0.1)
    assert run.record.bad_volumes == [] and "wild voxels" in said


@pytest.mark.parametrize(("has_mean", "left"), [(True, 1e-3), (True, 20.0), (False, 1e-3)])
def test_voxels_outside_the_field_of_view_count_as_missing(has_mean, left):
    series = brain()
    series[:, Z > 12] = left * np.random.default_rng(0).random((100, np.sum(Z > 12)))
    run, said = screened(series - (not has_mean) * series.mean(axis=0))
    assert np.array_equal(run.mask.inside[BALL], Z <= 12) and "field of view" in said
    assert run.record.n_empty == np.sum(Z > 12)


@pytest.mark.parametrize("is_masked", [True, False])
@pytest.mark.parametrize("mean", [0, 100])
def test_air_that_was_scaled_like_brain_is_left_out(is_masked, mean):
    series = np.random.default_rng(0).rayleigh(20, (100, GRID.size))
    series[:, BALL] = brain()
    series = 100 * series / series.mean(axis=0) - 100 + mean
    run, said = screened(series, np.ones(GRID.size, bool))
    if not is_masked:
        settings = Settings.from_options(NO_DENOISING | {"min_time": 0})
        held = HeldRun("sub-1_bold", series, Mask(GRID, np.ones(GRID.size, bool)), 2.0)
        with collect_warnings(quietly=True):
            run = denoise_series(
                series.astype(np.float32), held.mask, held.planned(settings), Smoothing(0), False
            )
        assert run.record.n_wild == 0
    assert np.array_equal(run.mask.inside, BALL) and "a mask holds air" in said


def test_clipping_and_rounding_are_measured():
    series = brain()
    ceiling = np.quantile(series, 0.97)
    clipped = screened(np.minimum(series, ceiling))[0].record
    partly = (series > ceiling)[:, (series < ceiling).any(axis=0)]
    assert clipped.measures["clipped"] == pytest.approx(partly.mean(), rel=0.2)
    rounded = screened(12 * np.round(series / 12))[0].record.measures
    assert rounded["rounding"] == pytest.approx(12 / (12 + np.median(series.var(axis=0))), rel=0.1)
    assert rounded["clipped"] < 0.002 and clipped.measures["rounding"] < 1e-6


def test_the_noise_does_not_depend_on_a_runs_length_or_networks():
    found = [screened(brain(n))[0].record.measures["noise"] for n in (50, 400)]
    assert found == pytest.approx([10, 10], rel=0.06)
    assert found[0] == pytest.approx(found[1], rel=0.01)


@pytest.mark.parametrize(("size", "fwhm", "advice"), [(0.7, 6, "--smoothing 0.3 "), (0.7, 0.5, "")])
def test_smoothing_must_suit_the_brains_size(size, fwhm, advice):
    grid = VolumeGrid(GRID.shape, np.diag([size] * 3 + [1]))
    said = screened(brain(), grid=grid, smoothing=fwhm)[1]
    assert advice in said and bool(said) == bool(advice)
