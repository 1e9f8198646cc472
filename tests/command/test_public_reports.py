"""Inputs rebuilt from public bug reports on fMRIPrep, XCP-D and pybids."""

import gzip
import shutil
import struct

import nibabel as nib
import numpy as np
import pandas as pd

from tests.command.pipelines import (
    AS_IT_IS,
    run_plainly,
    save_like,
    warns_only_of_spikes,
    write_xcpd,
)
from tests.command.studies import Study, edit_image


def copy_as(paths, old, new):
    for path in paths:
        shutil.copy(path, path.with_name(path.name.replace(old, new)))


def test_xcpd_writes_a_time_step_of_one_second_and_a_whole_confounds_file_as_motion(study):
    """Two faults of XCP-D's own: the header's TR, and motion that still has the dummy rows."""
    root = write_xcpd(study, lambda data: data[..., 2:], outliers=[7])
    for bold, confounds in zip(
        sorted(root.rglob("*denoised_bold.nii.gz")), study.inputs("_timeseries.tsv"), strict=True
    ):
        edit_image(bold, lambda _, image: image.header.set_zooms((14, 14, 14, 1)))
        shutil.copy(confounds, next(bold.parent.glob("*_motion.tsv")))
    run_plainly(study, "-d", root)
    qc, moved = (
        study.table("*_qc.tsv"),
        pd.read_csv(study.inputs("_timeseries.tsv")[0], sep="\t").framewise_displacement,
    )
    outliers = qc.n_censored - qc.n_bad_volumes
    assert set(zip(qc.repetition_time, qc.n_dummy, outliers, strict=True)) == {(2, 0, 1)}
    np.testing.assert_allclose(qc.mean_fd[0], moved[3:].mean(), rtol=1e-6)


def test_xcpd_joins_runs_beside_them_and_writes_many_other_files(study):
    root = write_xcpd(study, outliers=[7])
    folder = root / "sub-01/ses-1/func"
    files, joined = list(folder.iterdir()), next(folder.glob("*denoised_bold.nii.gz"))
    copy_as(files, "task-rest", "task-rest_dir-AP_run-1")
    copy_as(files, "task-rest", "task-rest_dir-PA_run-1")
    save_like(joined, np.tile(nib.load(joined).get_fdata(), 2), joined)
    for path in list(folder.glob("*_motion.tsv")):
        path.rename(path.with_name(path.name.replace("_motion", "_desc-filtered_motion")))
    for ending in (
        "desc-filtered_motion-DCAN.hdf5",
        "space-fsLR_atlas-Gordon_den-91k_timeseries.ptseries.nii",
        "space-MNI152NLin2009cAsym_stat-alff_boldmap.nii.gz",
    ):
        (folder / f"sub-01_ses-1_task-rest_{ending}").touch()
    said = run_plainly(study, "-d", root, "--dry-run")
    assert f"{len(study.inputs('_bold.nii.gz')) + 1} runs" in said and "1: it joins runs" in said
    assert "Warning" not in said and "boldmap" not in said


def test_xcpd_runs_that_differ_only_in_acq_keep_their_own_outliers(study):
    root = write_xcpd(study, outliers=[7])
    folder = root / "sub-01/ses-1/func"
    copy_as(list(folder.iterdir()), "task-rest", "task-rest_acq-3echo")
    next(folder.glob("*3echo_outliers.tsv")).write_text(
        "framewise_displacement\n" + "1\n" * 5 + "0\n" * 105
    )
    run_plainly(study, "-d", root)
    assert study.table("*_qc.tsv").eval("n_censored - n_bad_volumes")[:2].tolist() == [5, 1]


def test_xcpd_skips_a_run_that_moves_too_much(study):
    root = write_xcpd(study, outliers=[7])
    for path in root.glob("sub-01/ses-2/func/*bold*"):
        path.unlink()
    (warning,) = [
        x for x in run_plainly(study, "-d", root, "--dry-run").splitlines() if "Warning" in x
    ]
    assert "sub-01 ses-2" in warning and "xcp_d" in warning


def test_fmriprep_masks_whose_scaling_is_nan(study, clean):
    for path in study.inputs("_mask.nii.gz"):
        content = bytearray(gzip.decompress(path.read_bytes()))
        content[112:120] = struct.pack("<ff", np.nan, np.nan)
        path.unlink()
        path.write_bytes(gzip.compress(content))
    study.run()
    study.agrees_with(clean, 0)


def test_fmriprep_leaves_empty_voxels_all_over_the_brain(study):
    holes = np.random.default_rng(0).random(nib.load(study.bold()).shape[:3]) < 0.1
    edit_image(study.bold(), lambda data, _: data.__setitem__(holes, 0))
    said = study.run()
    assert said.count("Warning") == 1 and f"{study.bold().name} has next to no signal in" in said
    assert 0.85 < study.table("*_qc.tsv").coverage[0] < 0.95


def test_an_image_without_an_orientation(study):
    def forget(_, image):
        image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), None, image.header)
        image.header["sform_code"] = image.header["qform_code"] = 0
        return image

    edit_image(study.bold(), forget)
    assert f"{study.bold().name} has no sform or qform" in study.run("--dry-run")


def test_fmriprep_keeps_anatomy_in_a_session_of_its_own(study):
    for folder in ("sub-01/anat", "sub-02/ses-anat/anat", "sub-02/figures", "sub-02/log/20240101"):
        (study.data / "derivatives/fmriprep" / folder).mkdir(parents=True)
    said = study.run("--dry-run")
    assert "Warning" not in said and "sub-02 ses-anat (the folder holds no BOLD)" in said


def test_participants_tsv_with_a_row_for_each_session_and_no_prefixes(study, clean):
    design = clean.table("*_design.tsv")
    table = design.assign(
        participant_id=design.participant_id.str[4:],
        session=design.session_id.str[4:],
        Weight=np.arange(len(design)) % 5 + 20.5,
    )
    table.drop(columns="session_id").to_csv(study.data / "participants.tsv", sep="\t", index=False)
    study.run("--constant-terms", "Weight")
    assert study.table("*_design.tsv").Weight.equals(table.Weight)


def test_fmriprep_writes_aroma_series_beside_the_preprocessed_ones(study):
    other = Study(study.folder / "other", study.data)
    other.run(*AS_IT_IS)
    copy_as(study.inputs("preproc_bold.*"), "desc-preproc", "desc-smoothAROMAnonaggr")
    assert warns_only_of_spikes(study.run(*AS_IT_IS))
    study.agrees_with(other, 0)
    assert "desc-smoothAROMAnonaggr, not desc-preproc" in study.run("--dry-run")
