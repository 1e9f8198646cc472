"""The mean log period, against signals whose spectrum is known."""

import numpy as np
from numpy.testing import assert_allclose

from lica_nipype.denoise.operator import Nuisance
from lica_nipype.model.spectra import band_powers, band_responses, log_periods, without_quality
from lica_nipype.simulate.randomness import autoregress


def slow(rng, n_frames, n_columns, memory):
    autoregress(series := rng.normal(size=(n_frames + 50, n_columns)), memory)
    return series[50:]


def measured(series, operator):
    left = operator.expand(operator.project(series)[0])
    return band_powers(left, 2.0), band_responses(operator.basis, operator.kept, 2.0)


def periods(runs):
    return log_periods(*map(np.array, zip(*runs, strict=True)))


def test_a_wave_reads_as_its_band_and_one_band_alone_is_not_measured():
    waves = np.cos(2 * np.pi * np.outer(2.0 * np.arange(300) + 1, [0.025, 0.055, 0.085]))
    operator = Nuisance(np.ones(300, bool), np.empty((300, 0)), 2.0).operator()
    assert_allclose(np.exp(periods([measured(waves.copy(), operator)])), [[40, 18.2, 11.8]], 0.01)
    assert periods([measured(waves[:, :1], operator)]) is None


def test_short_censored_runs_read_like_long_ones():
    rng, runs = np.random.default_rng(0), []
    for n_frames, lost in ((300, 0), (110, 0.15)) * 10:
        kept, confounds = rng.random(n_frames) >= lost, slow(rng, n_frames, 24, 0.9)
        operator = Nuisance(kept, confounds, 2.0, (0.01, 0)).operator()
        series = np.hstack([slow(rng, n_frames, 50, memory) for memory in (0.3, 0.8)])
        runs.append(measured(series, operator))
    long, short = periods(runs).reshape(10, 2, 2, 50).mean(axis=(0, 3))
    plain = periods([(x, runs[0][1]) for x, _ in runs]).reshape(10, 2, 2, 50).mean(axis=(0, 3))
    assert long[1] - long[0] > 0.15 and (plain[0] - plain[1] > 0.08).all()
    assert (np.abs(long - short) < (plain[0] - plain[1]) / 3).all()


def test_what_quality_adds_goes_and_one_networks_change_stays():
    is_late = np.arange(40)[:, None] % 2
    values = 0.1 * is_late + 0.3 * is_late * (np.arange(5) == 0)
    left = without_quality(values, 0.8 * is_late, np.ones(5, bool))
    assert_allclose(left[1] - left[0], [0.3, 0, 0, 0, 0], atol=0.003)
    assert_allclose(without_quality(values, 0.001 * is_late, np.ones(5, bool)), values, atol=1e-4)
