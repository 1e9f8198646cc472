"""Motion parameters in degrees, with breathing in them, or filtered by XCP-D."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lica_nipype.errors import InputError, LicaWarning, collect_warnings
from lica_nipype.inputs.scans.confounds import MOTION, read_confounds
from lica_nipype.inputs.scans.motion import with_true_motion
from lica_nipype.settings import Denoising

N = 400


def head():
    """Slow drift, with one true movement of 1.5 mm at volume 200."""
    motion = np.random.default_rng(0).normal(0, [0.01] * 3 + [2e-4] * 3, (N, 6)).cumsum(axis=0)
    motion[200:, 2] += 1.5
    return pd.DataFrame(motion, columns=MOTION)


def displacement(table):
    return table[list(MOTION)].diff().abs().fillna(0).to_numpy() @ ([1] * 3 + [50] * 3)


def breathing(rate, step):
    table = head()
    table["trans_y"] += 0.5 * np.sin(2 * np.pi * rate / 60 * step * np.arange(N))
    return table


def read(folder, table):
    table.to_csv(folder / "confounds.tsv", sep="\t", index=False)
    return read_confounds(folder / "confounds.tsv", "24P", N)


def test_rotations_in_degrees_give_the_displacement_of_radians(tmp_path):
    table = head()
    table.iloc[:, 3:] *= 180 / np.pi
    with pytest.warns(LicaWarning, match="look like degrees"):
        np.testing.assert_allclose(read(tmp_path, table).displacement, displacement(head()))


def test_real_confounds_look_like_neither_degrees_nor_breathing(real_data):
    for path in (real_data / "confounds").rglob("*.tsv"):
        with collect_warnings(quietly=True) as said:
            with_true_motion(read_confounds(path, "24P", None), Denoising(), 2.0, path.name)
        assert said == []


@pytest.mark.parametrize("spelt", [str, lambda name: name.replace("_", " ").title()])
def test_the_filtered_motion_of_xcpd_is_preferred(tmp_path, spelt):
    raw, filtered = (
        x.assign(framewise_displacement=displacement) for x in (breathing(18, 1), head())
    )
    found = read(tmp_path, raw.join(filtered.add_suffix("_filtered")).rename(columns=spelt))
    np.testing.assert_allclose(found.displacement, displacement(head()))
    np.testing.assert_allclose(found.motion, head())


@pytest.mark.parametrize(("rate", "step"), [(18, 0.8), (24, 0.46), (17, 2.0), (40, 1.0)])
def test_breathing_is_named_with_a_band_that_removes_it(tmp_path, rate, step):
    confounds, settings = read(tmp_path, breathing(rate, step)), Denoising("24P")
    with pytest.warns(LicaWarning, match="mostly breathing") as said:
        assert with_true_motion(confounds, settings, step, "run").is_breathing
    low, high = map(float, re.findall(r"--band-stop-m\w+ (\d+)", str(said[0].message)))
    settings = replace(settings, band_stop_min=low, band_stop_max=high)
    found = with_true_motion(confounds, settings, step, "run")
    assert np.flatnonzero(found.displacement > 0.5).tolist() in ([200], [199, 200, 201])
    left = found.regressors[20:180, found.names.index("trans_y")] - head().trans_y[20:180]
    assert left.abs().max() < 0.05


@pytest.mark.parametrize("band", [(15, 21), (12, 0)])
@pytest.mark.parametrize("step", [0.8, 2.0])
def test_true_rates_serve_at_any_repetition_time(tmp_path, band, step):
    settings = Denoising(band_stop_min=band[0], band_stop_max=band[1])
    found = with_true_motion(read(tmp_path, breathing(17, step)), settings, step, "run")
    assert np.median(found.displacement) < 0.15 and found.displacement[200] > 0.5


def test_bands_that_cannot_serve_are_refused(tmp_path):
    with pytest.raises(InputError, match="needs a lower --band-stop-min"):
        Denoising(band_stop_max=20)
    with pytest.raises(InputError, match="cannot be told from slow head motion"):
        with_true_motion(
            read(tmp_path, head()), Denoising(band_stop_min=15, band_stop_max=22), 3, ""
        )


def test_a_table_of_another_length_names_the_way_on(tmp_path):
    with pytest.raises(InputError, match="leave it out with --exclude"):
        read(tmp_path, head()[1:])
