"""XCP-D's output and --scans give the result that the same images give in fMRIPrep's layout."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import fft, signal

from lica_nipype import load_results
from lica_nipype.denoise.screening import count_dimensions
from tests.command.pipelines import (
    AS_IT_IS,
    run_plainly,
    save_like,
    scans_table,
    warns_only_of_spikes,
    write_xcpd,
    written,
)
from tests.command.studies import Study, edit_table

SPACE = "--space", "MNI152NLin2009cAsym"


def beside(study, name):
    return Study(study.folder / name, study.data)


def test_three_layouts_give_one_result(study):
    study.run(*AS_IT_IS)
    xcpd, listed = beside(study, "xcpd"), beside(study, "listed")
    said = run_plainly(xcpd, "-d", write_xcpd(study))
    said += run_plainly(listed, "--scans", written(study, scans_table(study)[::-1]), *SPACE)
    assert warns_only_of_spikes(said)
    for other in (xcpd, listed):
        other.agrees_with(study, 0)
        assert other.table("*_amplitudes.tsv").equals(study.table("*_amplitudes.tsv"))
        assert other.description()["Settings"]["nuisance_regressors"] == "none"
    assert xcpd.table("*_qc.tsv").mean_fd.notna().all()
    assert listed.validator_errors() == []


@pytest.mark.parametrize(
    "options", [[], ["--lower-bpf", 0.02, "--fd-thresh", 0.4, "--nuisance-regressors", "24P"]]
)
def test_removed_and_interpolated_outliers_give_one_result(study, options):
    outliers, removed = [20, 21, 109], beside(study, "removed")

    def blow_up(data):
        data[..., outliers] *= np.linspace(1, 3, len(data))[:, None, None, None]
        return data

    run_plainly(study, "-d", write_xcpd(study, blow_up, outliers), *options)
    run_plainly(removed, "-d", write_xcpd(study, blow_up, outliers, removes=True), *options)
    removed.agrees_with(study, 1e-3)
    ours, theirs = study.table("*_qc.tsv"), removed.table("*_qc.tsv")
    assert (ours.n_censored - theirs.n_censored == 3).all() and ours.seconds_kept.equals(
        theirs.seconds_kept
    )
    assert (theirs.n_censored - theirs.n_bad_volumes).any() == bool(options)


def test_outliers_that_fit_no_mode_are_refused(study):
    root = write_xcpd(study, outliers=[5])
    edit_table(path := next(root.rglob("*_outliers.tsv")), lambda table: table[:-4])
    assert f"{path} has 106 rows, of which 1 are outliers" in run_plainly(
        study, "-d", root, status=2
    )


def test_cifti_from_xcpd_and_from_a_table(study):
    root, inside = write_xcpd(study), nib.load(study.inputs("_mask.nii.gz")[0]).get_fdata() > 0
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones(inside.sum()), "cortex_left")
    table, listed = scans_table(study, is_renamed=False), beside(study, "listed")
    for row, bold in enumerate(sorted(root.rglob("*denoised_bold.nii.gz"))):
        series = nib.load(bold).get_fdata(dtype=np.float32)[inside].T
        path = bold.with_name(
            f"{bold.name.partition('_space')[0]}_space-fsLR_den-91k_desc-denoised_bold.dtseries.nii"
        )
        nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, 2, 110), axis)).to_filename(path)
        table.loc[row, "bold"] = str(path)
    run_plainly(study, "-d", root, "--file-format", "cifti")
    run_plainly(listed, "--scans", written(study, table))
    ours, theirs = (load_results(each.out).components.get_fdata() for each in (study, listed))
    assert ours.shape == (3, inside.sum()) and np.array_equal(ours, theirs)


def test_a_table_with_confounds_is_denoised_as_fmriprep_is(study, clean):
    table = scans_table(study).assign(
        confounds=study.inputs("_timeseries.tsv"), mask=study.inputs("_mask.nii.gz")
    )
    study.run("--scans", written(study, table), *SPACE)
    study.agrees_with(clean, 0)
    table.loc[0, "confounds"] = "n/a"
    assert "taken as they are" in study.run("--scans", written(study, table), *SPACE)
    assert study.table("*_qc.tsv").n_dimensions[0] > 100 > study.table("*_qc.tsv").n_dimensions[1]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("bold", "absent.nii", "the bold file"),
        ("bold", "", "bold is empty"),
        ("participant_id", "../x", "letters and digits"),
        ("participant_id", "sub-02", "is listed under sub-02"),
        ("session_id", "", "only some rows have a session_id"),
        ("repetition_time", "2000", "Give seconds"),
    ],
)
def test_a_bad_row_is_named(study, column, value, message):
    table = scans_table(study, is_renamed=False).astype(str)
    table.loc[1, column] = value
    said = run_plainly(study, "--scans", path := written(study, table), status=2)
    assert f"{path}, line 3: " in said and message in said


def test_a_misspelt_column_is_not_passed_over(study):
    table = scans_table(study, is_renamed=False).assign(confound=study.inputs("_timeseries.tsv"))
    assert "no confounds column, but it has confound" in run_plainly(
        study, "--scans", written(study, table), status=2
    )


def test_another_desc_is_named_with_a_way_to_use_it(study):
    for path in study.inputs("preproc_bold.*"):
        path.rename(path.with_name(path.name.replace("preproc", "nonaggrDenoised")))
    said = study.run(status=2)
    assert "desc-nonaggrDenoised" in said and "--scans" in said


@pytest.mark.parametrize("has_mean", [True, False])
def test_a_mask_is_derived_for_images_that_show_the_air(study, clean, has_mean):
    rng, table = np.random.default_rng(0), scans_table(study)
    for path in (study.data / name for name in table.bold):
        data = nib.load(path).get_fdata()[..., 2:]
        data[data == 0] = rng.rayleigh(3, (data == 0).sum())
        save_like(path, data if has_mean else data - data.mean(axis=-1, keepdims=True), path)
    run_plainly(study, "--scans", written(study, table), *SPACE)
    assert (study.values("*_mask.nii.gz") != clean.values("*_mask.nii.gz")).mean() < 0.01


def test_dimensions_are_counted_from_band_passed_data(study):
    def band_pass(data):
        waves = fft.dct(data, axis=-1)
        waves[..., :5] = waves[..., 35:] = 0
        return fft.idct(waves, axis=-1)

    root = write_xcpd(study, band_pass)
    run_plainly(study, "-d", root)
    assert study.table("*_qc.tsv").n_dimensions.between(28, 30).all()
    assert "too few dimensions" in run_plainly(study, "-d", root, "-n", 40, status=2)


def test_dimensions_under_a_filter_with_soft_edges():
    noise = np.random.default_rng(0).normal(size=(150, 5000))
    filtered = signal.sosfiltfilt(
        signal.butter(2, [0.01, 0.08], "band", fs=0.5, output="sos"), noise, axis=0
    )
    assert count_dimensions(noise) == 150
    assert 42 <= count_dimensions(filtered) <= 65  # The band itself holds 42.


def test_stored_visits_of_xcpd_serve_without_the_images(study):
    root = write_xcpd(study)
    run_plainly(study, "-d", root)
    before = study.values("*rest_desc-lica_components.nii.gz")
    shutil.rmtree(study.data / "derivatives")
    run_plainly(study)
    assert np.array_equal(study.values("*rest_desc-lica_components.nii.gz"), before)
