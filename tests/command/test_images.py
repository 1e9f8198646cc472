"""Images as studies really have them give a clean study's result, or say what was done."""

import gzip
import shutil
from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_img

from benchmarks.studies import mean_correlation
from lica_nipype import load_results
from tests.command.studies import POPULATION, Z, edit_image, edit_json, edit_table

MAPS = "*desc-lica_components.nii.gz"


def test_uncompressed_big_endian_and_scaled_integer_images(study, clean):
    first, second = study.inputs("_bold.nii.gz")[:2]
    image = nib.load(first)
    nib.Nifti1Image(image.get_fdata(), image.affine, image.header.as_byteswapped(">")).to_filename(
        first.with_suffix("")
    )
    first.unlink()
    edit_image(
        second, lambda data, image: nib.Nifti1Image(data, image.affine, image.header, dtype="int16")
    )
    assert nib.load(second).dataobj.slope != 1
    study.run()
    study.agrees_with(clean, 0.03)


def test_another_orientation_is_copied_exactly(study, clean):
    for path in study.inputs(".nii.gz", "sub-01/ses-1"):
        edit_image(path, lambda _, image: image.as_reoriented([[1, -1], [0, 1], [2, -1]]))
    assert "visits were resampled" in study.run()
    study.agrees_with(clean)
    assert study.table("*_qc.tsv").resampled.tolist()[:2] == [True, False]


def test_a_grid_that_differs_is_resampled_and_the_output_says_so(study, clean):
    for path in study.inputs(".nii.gz", "sub-01/ses-1"):
        edit_image(
            path, lambda _, image: resample_img(image, np.diag([7.0] * 3), interpolation="nearest")
        )
    study.run()
    assert "sub-01 ses-1" in " ".join(study.description()["Warnings"])
    found, expected = (
        each.values(MAPS, "sub-01/ses-1").reshape(-1, 3).T for each in (study, clean)
    )
    assert mean_correlation(found, expected) > 0.9


def test_the_sidecars_repetition_time_beats_the_headers(study, clean):
    def wrong_step(_, image):
        image.header["pixdim"][4] = 1

    edit_image(study.bold(), wrong_step)
    assert "not the sidecar's RepetitionTime" in study.run()
    study.agrees_with(clean, 0)


def test_without_a_sidecar_or_a_mask_the_image_itself_is_used(study, clean):
    for ending in ("_bold.json", "_mask.nii.gz"):
        study.inputs(ending)[0].unlink()
    printed = study.run()
    assert "header's time step is used" in printed and "no brain mask" in printed
    study.agrees_with(clean)


def test_voxels_that_a_scan_lacks_are_predicted_and_never_zero(study, clean):
    first = clean.values(POPULATION)[..., 0]
    peak = np.unravel_index(first.argmax(), first.shape)

    def cut(data, _):
        data[:, :, :3] = 0
        data[(*peak, 20)] = np.nan
        data[6, 7, 7] = 500

    edit_image(study.bold(), cut)
    study.run()
    mask = clean.values("*_mask.nii.gz") > 0
    assert np.array_equal(study.values("*_mask.nii.gz") > 0, mask)
    assert 0.8 < study.table("*_qc.tsv").coverage[0] < 0.97
    maps, lacking = study.values(MAPS, "sub-01/ses-1"), mask.copy()
    lacking[:, :, 3:] = False
    lacking[6, 7, 7] = lacking[peak] = True
    assert np.isfinite(study.values(Z)).all() and (maps[lacking] != 0).all()
    measured = clean.values(MAPS, "sub-01/ses-1")
    assert measured[peak].max() > 2 and maps[peak].max() == pytest.approx(
        measured[peak].max(), rel=0.35
    )


@pytest.mark.parametrize(("slices", "reason"), [(6, "poor coverage"), (99, "only 0 voxels")])
def test_one_bad_mask_does_not_shrink_the_group_mask(study, clean, slices, reason):
    edit_image(study.inputs("_mask.nii.gz")[0], lambda data, _: data[:, :, :slices].fill(0))
    assert reason in study.run()
    assert np.array_equal(study.values("*_mask.nii.gz"), clean.values("*_mask.nii.gz"))
    assert study.table("*_qc.tsv").included.tolist()[:2] == [False, True]


def test_the_users_mask_is_used(study, clean):
    mask = nib.load(clean.output("*_mask.nii.gz"))
    half = mask.get_fdata()
    half[:5] = 0
    nib.Nifti1Image(half, mask.affine).to_filename(study.folder / "half.nii")
    study.run("--mask", study.folder / "half.nii")
    assert np.array_equal(study.values("*_mask.nii.gz"), half)


def test_voxels_of_the_users_mask_that_a_group_lacks_are_not_tested(study, clean):
    for path in study.inputs("_mask.nii.gz", "sub-0[78]/*"):
        edit_image(path, lambda data, _: data[:, :, :3].fill(0))
    assert "get maps but no test" in study.run("--mask", clean.output("*_mask.nii.gz"))
    assert np.array_equal(study.values("*_mask.nii.gz"), clean.values("*_mask.nii.gz"))
    assert not study.values(Z)[:, :, :3].any() and study.values(POPULATION)[:, :, :3].any()


def test_strength_ignores_scanner_gain_also_in_a_run_without_a_mask(study, clean):
    def brighten(data, _):
        data *= 1.5
        data[data == 0] = np.random.default_rng(0).rayleigh(5, (data == 0).sum())

    edit_image(study.bold(), brighten)
    study.inputs("_mask.nii.gz")[0].unlink()
    study.run()
    found, expected = (x.table("*_amplitudes.tsv").iloc[:, 2:] for x in (study, clean))
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_unlike_amounts_of_data_are_pointed_out(study):
    for number, table in enumerate(study.inputs("_timeseries.tsv", "sub-*/ses-3")):
        edit_table(
            table, lambda t, n=number: t.assign(framewise_displacement=1.0 * (t.index < 25 + 2 * n))
        )
    asked = "--contrast", "time: [session=3] - [session=1]"
    assert " unlike " not in study.run(*asked)  # the default maps are corrected
    asked += "--method", "dual-regression"
    assert "unlike amounts of data: time" in study.run(*asked)
    assert "unlike amounts" not in study.run(
        *asked, "--constant-terms", "log_dimensions", "--dry-run"
    )


def split_into_runs(study, visit):
    """Two runs of different lengths, repetition times and scanner gains."""
    for path in study.inputs("", visit):
        for run, frames in ((1, slice(0, 110)), (2, slice(10, 100))):
            copy = shutil.copy(
                path, path.with_name(path.name.replace("task-rest", f"task-rest_run-{run}"))
            )
            if path.name.endswith("_bold.nii.gz"):
                edit_image(
                    copy,
                    lambda data, image, f=frames, r=run: nib.Nifti1Image(
                        r * data[..., f], image.affine, image.header
                    ),
                )
            elif path.suffix == ".tsv":
                edit_table(copy, lambda table, f=frames: table[f])
            elif path.name.endswith("_bold.json"):
                edit_json(copy, RepetitionTime=1.0 + run)
        path.unlink()


def test_a_visits_runs_are_denoised_apart_and_reduced_together(study, clean):
    split_into_runs(study, "sub-01/ses-1")
    study.run()
    runs = study.table("*_qc.tsv")[:2]
    assert (
        runs.repetition_time.tolist() == [2, 3]
        and (runs.visit_dimensions > runs.n_dimensions).all()
    )
    results = load_results(study.out)
    assert [len(table) for table in results.time_courses("01", "1")] == [110, 90]
    (maps,) = study.out.glob(f"sub-01/ses-1/func/{MAPS}")
    assert "run-" not in maps.name
    assert (
        mean_correlation(*(x.values(MAPS, "sub-01/ses-1").reshape(-1, 3).T for x in (study, clean)))
        > 0.95
    )
    amplitudes = [x.table("*_amplitudes.tsv").iloc[0, 2:].to_numpy(float) for x in (study, clean)]
    np.testing.assert_allclose(*amplitudes, rtol=0.15)


@pytest.mark.parametrize("is_gzipped", [False, True])
def test_cifti_gives_the_volumes_result(study, real_data, is_gzipped):
    study.run("--smoothing", 0, "--desc", "volume")
    mask = study.values("*_mask.nii.gz").T > 0
    whole = next(
        x
        for path in sorted(real_data.glob("cifti/*.nii"))
        if len(x := nib.load(path).header.get_axis(1)) > 90_000
    )
    axis = whole[np.linspace(0, len(whole) - 1, mask.sum()).astype(int)]
    for bold in study.inputs("_bold.nii.gz"):
        series = nib.load(bold).get_fdata(dtype=np.float32).T[:, mask]
        stem = bold.name.partition("_space")[0] + "_space-fsLR_den-91k_bold"
        nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, 2, 110), axis)).to_filename(
            bold.with_name(f"{stem}.dtseries.nii")
        )
        bold.with_name(f"{stem}.json").write_text('{"RepetitionTime": 2}')
    for path in study.inputs(".dtseries.nii") if is_gzipped else []:
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    printed = study.run(
        "--file-format",
        "cifti",
        "--n-permutations",
        9,
        "--cluster-threshold",
        2,
        "--write-denoised",
    )
    assert study.validator_errors() == []
    assert "Regions are not tested" not in printed
    name = "*contrast-patientVscontrolAt2_stat-z"
    found = nib.load(
        study.output(f"tpl-fsLR_task-rest_den-91k{name}_desc-lica_statmap.dscalar.nii")
    )
    assert found.header.get_axis(1) == axis and list(found.header.get_axis(0).name) == [
        "IC01",
        "IC02",
        "IC03",
    ]
    np.testing.assert_allclose(
        found.get_fdata(), study.values(f"{name}_desc-volume_*.nii.gz").T[:, mask], atol=1e-3
    )
    assert "CORTEX_LEFT" in set(
        load_results(study.out).contrasts["patientVscontrolAt2"].clusters.structure
    )
    assert nib.load(study.output("*Denoised_bold.dtseries.nii", "sub-01/ses-1")).shape == (
        110,
        len(axis),
    )


@pytest.mark.parametrize("has_sessions", [True, False])
def test_one_session_is_cross_sectional(study, has_sessions):
    for path in study.inputs(""):
        if "ses-1" not in path.name:
            path.unlink()
        elif not has_sessions:
            (path.parents[2] / "func").mkdir(exist_ok=True)
            path.rename(path.parents[2] / "func" / path.name.replace("_ses-1", ""))
    assert "cross-sectional" in study.run()
    assert list(load_results(study.out).contrasts) == ["patientVscontrol" + "At1" * has_sessions]
    assert study.description()["Variances"]["Subject"] == [0, 0, 0]


def test_unusable_runs_are_left_out_with_their_reasons(study):
    first, second = study.inputs("_timeseries.tsv")[:2]
    edit_table(
        first, lambda table: table.assign(framewise_displacement=np.where(table.index % 2, 2, 0.1))
    )
    edit_table(second, lambda table: table[:40])
    edit_image(study.inputs("_bold.nii.gz")[1], lambda _, image: image.slicer[..., :40])
    study.run()
    qc = study.table("*_qc.tsv")
    assert qc.reason[0].startswith("too much motion") and qc.reason[1].startswith("too short: 76 s")
    assert qc.included.sum() == len(qc) - 2 == len(study.table("*_design.tsv"))
    assert pd.isna(qc.reason[2:]).all()
    assert "--max-excluded" in study.run("--max-excluded", 0.05, status=2)


def test_a_noisier_visit_is_pointed_out_in_the_log_and_the_outputs(study):
    rng = np.random.default_rng(0)

    def add_noise(data, _):
        data += (data != 0) * rng.normal(0, 12, data.shape).astype(data.dtype)

    for bold in study.inputs("_bold.nii.gz", "sub-*/ses-3"):
        edit_image(bold, add_noise)
    asked = "--contrast", "time: [session=3] - [session=1]"
    warnings = {"blind-em": "unlike length or noise", "dual-regression": "the noise on one side"}
    for method, warning in warnings.items():
        said = f"{warning}: time (by"
        assert said in study.run(*asked, "--method", method)
        assert any(said in warning for warning in study.description()["Warnings"])


def test_voxels_that_several_of_the_compared_scans_lack_are_not_tested(study, monkeypatch):
    monkeypatch.setattr("lica_nipype.stages.masking.SHARE_OF_SCANS", 0.8)  # the study is tiny

    def cut(data, _):
        data[:4] = 0

    for mask in study.inputs("_mask.nii.gz", "sub-*/ses-3")[:3]:
        edit_image(mask, cut)
    late, early = "late: [session=3] - [session=1]", "early: [session=2] - [session=1]"
    said = study.run("--formula", "", "--contrast", late, "--contrast", early)
    assert "too many of the scans compared lack them: late (" in said and "early (" not in said
    p = {x: study.values(f"*contrast-{x}_stat-p_desc-lica_*.gz") for x in ("late", "early")}
    assert p["late"][:4].min() == 1 and p["late"][4:].min() < 0.1 > p["early"][:4].min()


@pytest.mark.parametrize("odd", ["sub-01_ses-1_task-rest_run-2", "sub-02_ses-1_task-rest_run-1"])
def test_grayordinates_in_another_order_are_refused_before_any_work(study, odd):
    left, right = (
        nib.cifti2.BrainModelAxis.from_mask(np.ones(60), f"cortex_{side}")
        for side in ("left", "right")
    )
    values = np.random.default_rng(0).normal(size=(110, 120)).astype(np.float32)
    for bold, run in product(study.inputs("_bold.nii.gz"), "12"):
        source = f"{bold.name.partition('_space')[0]}_run-{run}"
        axes = nib.cifti2.SeriesAxis(0, 2, 110), right + left if source == odd else left + right
        path = bold.with_name(f"{source}_space-fsLR_den-91k_bold.dtseries.nii")
        nib.Cifti2Image(values, axes).to_filename(path)
    printed = study.run("--file-format", "cifti", "--nuisance-regressors", "none", status=2)
    assert odd in printed and "as many, 120, but in other structures or another order" in printed
    assert not study.out.exists()
