"""--voxel-scale on each route, and the benchmarks' analysis beside the command's."""

import json
import shutil

import nibabel as nib
import pytest
from numpy.testing import assert_allclose

from benchmarks import planting
from benchmarks.studies import denoised
from lica_nipype import InputError, load_results
from lica_nipype.cli.config import read_config
from lica_nipype.interfaces import EMFit
from lica_nipype.simulate import write_study
from tests.command.studies import Study, edit_image


def scale_of(study):
    return study.description()["Settings"]["voxel_scale"]


def records(study):
    return sorted(study.out.glob("sub-*/*/func/*PCA_components.json"))


@pytest.fixture(scope="module")
def unscaled(clean, tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("unscaled"), clean.data)
    study.run("--voxel-scale", "none")
    return study


def test_the_benchmarks_analysis_is_the_commands(tmp_path):
    truth = planting.simulated(1, n_subjects=12, n_networks=3, voxel_size=14, effect=0.9)
    write_study(truth, (study := Study(tmp_path)).data)
    study.run("--smoothing", 0, "--n-permutations", 199)
    results = load_results(study.out)
    analysis = denoised(truth, is_light=True).fit(3, formula="group", n_permutations=199)
    assert_allclose(results.components.get_fdata()[truth.mask].T, analysis.components, atol=0.02)
    written = results.visit_maps("02", "1").get_fdata()[truth.mask].T
    assert_allclose(written, analysis.visit_maps[2], atol=0.05)
    theirs, ours = (x.findings.query("measure == 'region'") for x in (results, analysis))
    assert len(ours) and theirs.name.tolist() == ours.name.tolist()
    assert_allclose(theirs.p_study, ours.p_study, atol=0.03)


def test_networks_bring_their_scale(clean, unscaled, tmp_path):
    study = Study(tmp_path, clean.data)
    assert "A change of coil" in study.run("--networks", unscaled.out)
    assert scale_of(study) == "none" and scale_of(clean) == "noise"
    for source, scale in ((unscaled, "noise"), (clean, "none")):
        printed = study.run("--networks", source.out, "--voxel-scale", scale, status=2)
        assert f"--voxel-scale is {scale}, but the networks in {source.out}" in printed


def test_scales_are_never_mixed_in_a_fit(clean, unscaled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="differ in task, space, denoising or --voxel-scale"):
        EMFit(reduced_files=records(clean)[:6] + records(unscaled)[6:], n_components=3).run()
    with pytest.raises(InputError, match="was reduced with none"):
        EMFit(reduced_files=records(unscaled), networks=str(clean.out)).run()


def test_visits_whose_images_were_dropped_decide_the_scale(study, unscaled):
    shutil.copytree(unscaled.out, study.out)
    study.bold().unlink()
    name = unscaled.bold().relative_to(unscaled.data)
    (study.data / name).symlink_to("dropped")
    assert "because the stored visits were made so" in study.run()
    study.agrees_with(unscaled)


def test_a_new_scale_says_that_numbers_may_change(unscaled, tmp_path):
    study = Study(tmp_path, unscaled.data)
    shutil.copytree(unscaled.out, study.out)
    assert "replaces an analysis with --voxel-scale none" in study.run()
    assert {json.loads(path.read_text())["VoxelScale"] for path in records(study)} == {"noise"}


def test_the_report_says_what_data_without_a_mean_cannot_tell(study):
    def centred(data, image):
        return nib.Nifti1Image((data - data.mean(axis=3, keepdims=True)).astype("f4"), image.affine)

    for path in study.inputs("_bold.nii.gz"):
        edit_image(path, centred)
    study.run()
    study.run("--reports-only")
    assert "The scans have no mean image" in (study.out / "desc-lica_report.html").read_text()


def test_a_config_file_of_the_users_own_does_not_choose_a_scale(tmp_path):
    (path := tmp_path / "settings.json").write_text('{"n_components": 3, "max_iter": 50}')
    assert "voxel_scale" not in read_config(path)
