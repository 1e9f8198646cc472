"""--networks with a finished analysis or a template, and --reference-group."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import resample_img, smooth_img
from numpy.testing import assert_array_equal

from lica_nipype import load_results
from lica_nipype.interfaces import EMFit
from tests.command.studies import POPULATION, USUAL, Study, edit_image, edit_table

MAPS = "*desc-lica_components.nii.gz"
FOLLOWING = USUAL[2:]  # without -n


def project(study, source, *options, **how):
    return study.run("--networks", source, *options, usual=FOLLOWING, **how)


def records(study, person):
    paths = sorted(study.out.glob(f".lica/projected/desc-lica/{person}/*/func/record.json"))
    return [json.loads(path.read_text()) for path in paths]


def correlations(first, second):
    inside = first.any(axis=-1)
    return np.corrcoef(first[inside].T, second[inside].T)[: first.shape[3], first.shape[3] :]


def test_networks_and_regions_are_kept_and_their_source_is_recorded(study, clean):
    said = project(study, clean.out, "--write-variances")
    assert "Warning" not in said
    for pattern in (POPULATION, "*_regions.nii.gz", "*_mask.nii.gz"):
        assert_array_equal(study.values(pattern), clean.values(pattern))
    assert study.description()["Networks"]["Analysis"] == str(clean.output("*_decomposition.json"))
    ours, theirs = (load_results(x.out).visit_maps("01", "1", shrunk=False) for x in (study, clean))
    assert correlations(ours.get_fdata(), theirs.get_fdata()).diagonal().min() > 0.98
    assert "The fit is unchanged" in project(study, clean.out, "--write-variances")


def test_a_person_s_maps_are_the_same_alone_and_with_others(study, clean, tmp_path):
    project(study, clean.out)
    alone = Study(tmp_path / "alone", study.data)
    project(alone, clean.out, "--participant-label", "02", level="participant")
    for pattern in (MAPS, "*desc-lica_mixing.tsv", "*_relmat.tsv"):
        ours, theirs = (x.output(pattern, "sub-02/ses-2").read_bytes() for x in (study, alone))
        assert ours == theirs


def test_a_new_wave_leaves_the_old_ones_untouched(study, clean):
    project(study, clean.out, "--session-label", 1, 2)
    before = study.output(MAPS, "sub-01/ses-1").stat()
    project(study, clean.out)
    after = study.output(MAPS, "sub-01/ses-1").stat()
    assert (before.st_ino, before.st_mtime_ns) == (after.st_ino, after.st_mtime_ns)
    assert set(load_results(study.out).design.session_id) == {"ses-1", "ses-2", "ses-3"}


def test_people_are_known_by_their_scans_and_not_by_their_labels(study, tmp_path):
    first = Study(tmp_path / "first", study.data)
    first.run("--participant-label", 1, 2, 5, 6, "--session-label", 1)
    ours, theirs = (study.inputs("", f"sub-{x}/ses-1") for x in ("01", "03"))
    for own, other in zip(ours, theirs, strict=True):
        own.rename(tmp_path / "swap")
        other.rename(own)
        (tmp_path / "swap").rename(other)
    said = project(study, first.out, "--smoothing", 8)
    assert "denoising differs" in said and "--smoothing 6" in said
    assert {tuple(x["without"]) for x in records(study, "sub-01")} == {()}
    assert {tuple(x["without"]) for x in records(study, "sub-03")} == {(0,)}


def test_another_grid_is_resampled_to_the_networks(study, clean):
    for path in study.inputs(".nii.gz", "sub-01/*"):
        edit_image(path, lambda _, image: image.as_reoriented([[0, -1], [1, 1], [2, 1]]))
    assert "resampled to the networks' grid" in project(study, clean.out)
    found = correlations(study.values(MAPS, "sub-01/ses-1"), clean.values(MAPS, "sub-01/ses-1"))
    assert found.diagonal().min() > 0.95


def test_a_projected_analysis_hands_on_the_first_one_s_networks(study, clean, tmp_path):
    project(study, clean.out)
    third = Study(tmp_path / "third", study.data)
    project(third, study.out)
    assert third.description()["Networks"] == study.description()["Networks"]


def test_what_cannot_be_projected_is_refused(study, clean, tmp_path):
    assert "leave out -n" in project(study, clean.out, "-n", 5, status=2)
    assert "finds its own" in project(study, clean.out, "--method", "exact-em", status=2)
    mask = clean.output("*_mask.nii.gz")
    assert "Leave out --mask" in project(study, clean.out, "--mask", mask, status=2)
    assert "neither a folder" in project(study, study.data, status=2)
    shutil.copytree(clean.out, study.out)
    assert "would replace" in project(study, study.out, status=2)
    for path in study.inputs("space-*"):
        if "MNI152NLin2009cAsym" in path.name:
            path.rename(path.with_name(path.name.replace("2009cAsym", "6Asym")))
    assert "another space" in project(study, clean.out, status=2)


def test_a_folder_of_release_0_1_0_is_a_source(tmp_path):
    archive = Path(__file__).parents[1] / "formats" / "version1.tar.xz"
    shutil.unpack_archive(archive, stored := tmp_path / "old", filter="data")
    study, old = Study(tmp_path), load_results(stored / "out")
    shutil.copytree(stored / "study", study.data)
    visits = sorted((stored / "out").glob("sub-*/*/func/*PCA_components.json"))
    fit = EMFit(reduced_files=visits, networks=stored / "out", output_dir=study.out).run(
        cwd=tmp_path
    )
    found = correlations(
        nib.load(fit.outputs.components_file).get_fdata(), old.components.get_fdata()
    )
    assert found.diagonal().min() > 0.999
    ours = nib.load(fit.outputs.visit_maps_files[0]).get_fdata()
    assert correlations(ours, old.components.get_fdata()).diagonal().min() > 0.8
    assert all(len(x["without"]) == 1 for x in records(study, "sub-*"))


def template(clean, path, change=lambda maps: maps):
    image = smooth_img(clean.output(POPULATION), 10)
    image = resample_img(image, np.diag([-9.0, 9, 9]), interpolation="linear")
    nib.Nifti1Image(change(image.get_fdata(dtype="f4")), image.affine).to_filename(path)
    return path


def test_a_template_gives_its_order_and_marks_what_is_absent(study, clean, tmp_path):
    def change(maps):
        outside = np.zeros_like(maps[..., :1])
        outside[0, 0, 0] = 1
        return np.concatenate([maps[..., ::-1], outside], axis=-1)

    path = template(clean, tmp_path / "maps.nii.gz", change)
    said = study.run("--networks", path, usual=[x for x in FOLLOWING if x != "--no-report"])
    assert "do not clearly hold these networks of the template: IC04" in said
    found = correlations(study.values(POPULATION)[..., :3], clean.values(POPULATION)[..., ::-1])
    assert found.argmax(axis=1).tolist() == [0, 1, 2] and found.diagonal().min() > 0.8
    metrics = load_results(study.out).metrics
    assert metrics.present.tolist() == [True, True, True, False]
    assert metrics.template_r[:3].min() > 0.8
    assert "from the template maps.nii.gz" in (study.out / "desc-lica_report.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda maps: maps * np.float32([1, 0, 1]), "empty maps, counting from 1: 2"),
        (lambda maps: maps[..., [0, 1, 0]], "repeated maps, counting from 1: 1 and 3"),
        (lambda maps: maps.argmax(axis=-1).astype("i2"), "atlas of labels"),
    ],
)
def test_a_template_that_cannot_serve_is_refused(study, clean, tmp_path, change, message):
    said = project(study, template(clean, tmp_path / "maps.nii", change), status=2)
    assert message in said and "maps.nii" in said


def test_each_person_s_change_is_in_a_table_and_the_report(study, clean):
    edit_table(study.data / "participants.tsv", lambda x: x.assign(arm=[0] * 7 + [1]))
    usual = ["--n-permutations", 0, "--plugin", "Linear", "--nuisance-regressors", "24P"]
    study.run("--networks", clean.out, "--reference-group", "arm=0", usual=usual)
    results = load_results(study.out)
    table, values = results.individuals, results.values.set_index(["participant_id", "name"])
    assert list(table) == "participant_id session_id measure name change z p p_fwe".split()  # noqa: SIM905
    assert set(table.measure) == {"region", "strength", "connectivity"}
    for row in table.query("participant_id == 'sub-01' and session_id == 'ses-3'").itertuples():
        own = values.sort_index().loc["sub-01", row.name].set_index("session_id").value
        assert row.change == pytest.approx(own["ses-3"] - own["ses-1"], abs=1e-5)
    page = (study.out / "desc-lica_report.html").read_text()
    assert "not for diagnosis" in page and "kept from an earlier" in page
    assert load_results(clean.out).individuals.empty


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("control", "COLUMN=LEVEL"),
        ("group=HC", "Choose among control, patient"),
        ("arm=1", "arm"),
    ],
)
def test_a_reference_group_that_cannot_serve_is_refused(study, written, message):
    assert message in study.run("--reference-group", written, "--dry-run", status=2)


def test_cifti_takes_a_template_of_the_cortex_alone_and_then_hands_it_on(study, clean, tmp_path):
    mask = clean.values("*_mask.nii.gz") > 0
    half, part = mask.sum() // 2, nib.cifti2.BrainModelAxis.from_mask
    axis = part(np.ones(half), "CortexLeft") + part(np.ones(mask.sum() - half), "CortexRight")
    for bold in study.inputs("_bold.nii.gz"):
        stem = bold.name.partition("_space")[0] + "_space-fsLR_den-91k_bold"
        series, frames = nib.load(bold).get_fdata()[mask].T, nib.cifti2.SeriesAxis(0, 2, 110)
        nib.Cifti2Image(series, (frames, axis)).to_filename(bold.with_name(f"{stem}.dtseries.nii"))
    maps, some = clean.values(POPULATION)[mask].T, np.arange(mask.sum()) % 10 > 0
    path = tmp_path / "maps.dscalar.nii"
    nib.Cifti2Image(maps[:, some], (nib.cifti2.ScalarAxis(list("abc")), axis[some])).to_filename(
        path
    )
    project(study, path, "--file-format", "cifti")
    found = study.values("*91k_desc-lica_components.dscalar.nii")
    assert np.corrcoef(found, maps).diagonal(3).min() > 0.8
    later = Study(tmp_path / "later", study.data)
    project(later, study.out, "--file-format", "cifti")
    assert_array_equal(later.values("*91k_desc-lica_components.dscalar.nii"), found)
    assert "present" not in load_results(later.out).metrics
    assert "another space" in project(later, clean.out, "--file-format", "cifti", status=2)
    assert "grayordinates" in project(later, path, status=2)


def test_a_reference_group_too_small_for_its_covariates_is_refused(study):
    options = "--reference-group", "group=control", "--formula", "group + age", "--dry-run"
    assert "4 people with two visits, too few" in study.run(*options, status=2)


def test_the_maps_follow_a_source_that_was_tested_under_another_design(study, clean, tmp_path):
    source = Study(tmp_path / "source", study.data)
    shutil.copytree(clean.out, source.out)
    project(study, source.out)
    source.run("--time", "months")
    project(study, source.out)
    assert_array_equal(study.values(POPULATION), source.values(POPULATION))
