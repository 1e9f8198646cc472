"""Images that look fine by their names and headers, but are not."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from lica_nipype.denoise.operator import Nuisance
from lica_nipype.denoise.volumes import judge_volumes
from tests.command.pipelines import AS_IT_IS, run_plainly, write_xcpd
from tests.command.studies import Study, edit_image, edit_table

RNG = np.random.default_rng(0)
SPOILERS = {
    "zero": lambda volume: 0 * volume,
    "NaN": lambda volume: np.nan * volume,
    "no RF": lambda volume: RNG.rayleigh(8, volume.shape) * (volume != 0),
    "as bright": lambda volume: (
        RNG.normal(volume[volume != 0].mean(), volume[volume != 0].std(), volume.shape)
        * (volume != 0)
    ),
}


@pytest.mark.parametrize("kind", SPOILERS)
def test_a_bad_volume_is_censored_as_if_it_had_moved(study, clean, kind):
    frame = clean.table("*desc-lica_mixing.tsv", "sub-01/ses-1").dropna().index[20]
    confounds, moved = study.inputs("_timeseries.tsv")[0], Study(study.folder / "moved", study.data)
    original = confounds.read_bytes()
    edit_table(
        confounds,
        lambda x: x.assign(
            framewise_displacement=x.framewise_displacement.mask(x.index == frame, "9")
        ),
    )
    moved.run()
    confounds.write_bytes(original)
    edit_image(
        study.bold(),
        lambda data, _: data[..., frame].__setitem__(..., SPOILERS[kind](data[..., frame])),
    )
    assert (
        f"{study.bold().name} has blank or pure-noise volumes, which are censored: {frame} "
        in study.run()
    )
    study.agrees_with(moved)
    assert study.table("*_qc.tsv").n_censored.equals(moved.table("*_qc.tsv").n_censored)
    np.testing.assert_allclose(
        *(x.table("*_amplitudes.tsv").iloc[:, 2:] for x in (study, moved)), rtol=1e-3
    )


def test_censoring_later_equals_censoring_from_the_start():
    regressors, kept, lost = (
        RNG.normal(size=(60, 5)),
        np.arange(60) != 7,
        np.isin(np.arange(60), [0, 30]),
    )
    late = Nuisance(kept, regressors, 2.0, (0.01, 0.1)).operator().without(lost).basis
    early = Nuisance(kept & ~lost, regressors, 2.0, (0.01, 0.1)).operator().basis
    np.testing.assert_allclose(late @ late.T, early @ early.T, atol=1e-10)


def test_bad_volumes_are_found_in_data_without_a_mean_or_confounds(study):
    def spoil(data):
        data = data[..., 2:] - data[..., 2:].mean(axis=-1, keepdims=True)
        data[..., 10], data[..., 50] = 0, RNG.normal(0, 100, data.shape[:3]) * (data[..., 0] != 0)
        return data

    run_plainly(study, "-d", write_xcpd(study, spoil))
    warned = " ".join(study.description()["Warnings"])
    assert warned.count("which are censored: 10, 50 (") == 1
    assert f"The same holds in {len(study.table('*_qc.tsv'))} cases" in warned


@pytest.mark.parametrize(("left_by_next", "censored"), [(0.0, [30]), (0.9, [])])
def test_a_rough_change_is_noise_only_if_it_does_not_last(left_by_next, censored):
    """A head that has moved returns slowly, and meanwhile every edge in the image is displaced."""
    rng = np.random.default_rng(1)
    anatomy = rng.normal(1000, 150, 3000)
    series = anatomy + 20 * gaussian_filter1d(rng.normal(size=(60, 3000)), 2)
    series[30:] += np.outer(left_by_next ** np.arange(30), rng.normal(0, 60, 3000))
    nothing = np.empty((0, 2999), int), np.eye(60), np.zeros(60, bool)
    judged = judge_volumes(series[:, :-1], series[:, 1:], *nothing)
    assert np.flatnonzero(judged.blank).tolist() == censored


def test_a_run_that_is_mostly_blank_is_left_out(study):
    edit_image(study.bold(), lambda data, _: data[..., 40:].fill(0))
    study.run(*AS_IT_IS, "--dummy-scans", 2)
    assert (
        study.table("*_qc.tsv")
        .reason[0]
        .startswith("70 blank, pure-noise or outlying volumes leave 76 s")
    )


def test_copies_are_named_even_if_saved_anew(study):
    source, copy, rescaled = study.bold(), study.bold("sub-06/ses-1"), study.bold("sub-07/ses-1")
    for path in (copy, rescaled):
        path.unlink()
        shutil.copy(source, path)
    edit_image(
        rescaled, lambda data, image: nib.Nifti1Image((data * 10).astype(np.int16), image.affine)
    )
    assert f"different scans: {source.name} = {copy.name} = {rescaled.name}. " in study.run()


@pytest.mark.parametrize("moves_mask", [True, False])
@pytest.mark.parametrize(
    "move", [lambda x: np.roll(x, 1, axis=1), lambda x: x[:, ::-1]], ids=["shifted", "flipped"]
)
def test_a_badly_aligned_scan_is_named(study, move, moves_mask):
    for path in [study.bold("sub-03/ses-1"), *study.inputs("_mask.nii.gz", "sub-03/ses-1")][
        : 1 + moves_mask
    ]:
        edit_image(
            path, lambda data, image: nib.Nifti1Image(move(data), image.affine, image.header)
        )
    said = study.run().partition("There w")[0]  # The closing lines repeat the warnings.
    assert "badly aligned, or of poor quality: sub-03 ses-1 (" in said
    assert set(re.findall(r"sub-\d+ ses-\d", said)) == {"sub-03 ses-1"}


def test_a_clean_study_draws_no_warning(clean):
    assert clean.description()["Warnings"] == []
