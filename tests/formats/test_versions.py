"""An analysis in any released format must go on opening. Mend the reader, not the fixture."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lica_nipype import InputError, load_results
from lica_nipype.files import read_json
from lica_nipype.interfaces import PPCAWhitening
from lica_nipype.store.versions import FORMAT_VERSION
from tests.execution.commands import run, zero_a_quarter

ARCHIVES = [f"version{n + 1}" for n in range(FORMAT_VERSION)]
ARCHIVES.append("version3-0.3.1")  # as commit 974abdb wrote it


def unpacked(name, factory):
    folder = factory.mktemp("archive") / name
    shutil.unpack_archive(Path(__file__).with_name(f"{name}.tar.xz"), folder, filter="data")
    return folder


@pytest.fixture(params=ARCHIVES, scope="module")
def stored(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory)


@pytest.fixture
def expected(stored):
    return json.loads((stored / "expected.json").read_text())


@pytest.fixture
def out(stored, tmp_path):
    return shutil.copytree(stored / "out", tmp_path / "out")


def scale_of(stored):
    return "none" if stored.name < "version4" else "noise"


def test_load_results_gives_the_stored_numbers(stored, expected):
    results = load_results(stored / "out")
    found = {
        "components": results.components.get_fdata()[6, 5:9, 6],
        "visit_maps": results.visit_maps("04", "2").get_fdata()[6, 5:9, 6],
        "time_courses": results.time_courses("04", "2")[0].to_numpy()[10:13],
        "amplitudes": results.amplitudes[results.component_names].to_numpy()[:3],
        "gap_z": results.contrasts["gap"].values("z")[:, 200:204],
    }
    for name, values in found.items():
        assert np.abs(values).min() > 0
        assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)
    assert (len(results.design), len(results.qc), len(results.metrics)) == (12, 12, 2)


def test_new_questions_can_be_asked_of_it(stored, expected):
    results = load_results(stored / "out")
    change = results.test("[session=2] - [session=1]", n_permutations=0)
    assert_allclose(change.values("z")[:, 200:204], expected["change_z"], atol=1e-3)
    values = results.values.query("measure != 'cluster'")["value"][:30]
    assert_allclose(values, expected["values"], rtol=1e-5)
    other = results.with_design("age", covariates=stored / "study" / "participants.tsv")
    assert other.design["age"].nunique() == 6


def test_the_arrays_are_laid_out_as_the_manual_says(stored):
    def only(pattern):
        [path] = stored.glob(f"out/tpl-*/*/*{pattern}")
        return path

    inside = nib.load(only("_mask.nii.gz")).get_fdata().ravel(order="F") > 0
    unmixed = np.load(only("_unmixed.npy"))
    groups = np.array(json.loads(only("_decomposition.json").read_text())["Covariates"]["group"])
    effect = nib.load(only("gap_stat-effect*.nii.gz")).get_fdata().reshape(-1, 2, order="F")
    gap = unmixed[groups == "patient"].mean(axis=0) - unmixed[groups == "control"].mean(axis=0)
    assert_allclose(gap, effect[inside].T, atol=1e-4)


@pytest.mark.parametrize("keeps_fit", [True, False])
def test_group_goes_on_from_it(stored, expected, out, keeps_fit):
    if not keeps_fit:
        shutil.rmtree(next(out.glob("tpl-*")))
    printed = run(stored / "study", out, usual=expected["options"])
    assert "the 12 visits stored" in printed and len(load_results(out).regions) >= 4
    assert ("A change of coil can then pass" in printed) == (scale_of(stored) == "none")
    assert ("numbers (IC01, IC02, ...), may change" in printed) == (
        keeps_fit and stored.name == "version1"
    )
    maps = [
        load_results(root).components.get_fdata().reshape(-1, 2).T for root in (out, stored / "out")
    ]
    # Another release may fit a little differently.
    assert np.abs(np.corrcoef(*maps)[:2, 2:]).max(axis=1).min() > 0.98


def test_it_serves_as_networks_for_its_own_visits(stored, expected, out):
    run(
        stored / "study",
        out,
        "--networks",
        stored / "out",
        "--desc",
        "again",
        usual=expected["options"],
    )
    first, again = load_results(stored / "out"), load_results(out, "again")
    assert again.description["Settings"]["voxel_scale"] == scale_of(stored)
    maps = (x.visit_maps("04", "2", shrunk=False).get_fdata().ravel() for x in (first, again))
    assert np.corrcoef(*maps)[0, 1] > 0.97


def test_its_settings_keep_their_scale(stored, out):
    settings = stored / "out" / "logs" / "desc-lica_settings.json"
    printed = run(stored / "study", out, "--config-file", settings, usual=[])
    assert "A change of coil" not in printed
    written = json.loads((out / "logs" / settings.name).read_text())
    assert (written["voxel_scale"], written["FormatVersion"]) == (scale_of(stored), FORMAT_VERSION)


def test_its_visits_are_not_fitted_on_another_scale(stored, expected, out):
    other = {"none": "noise", "noise": "none"}[scale_of(stored)]
    printed = run(
        stored / "study", out, "--voxel-scale", other, usual=expected["options"], status=2
    )
    assert f"the stored visits were made with {scale_of(stored)}" in printed


def test_its_report_is_built_and_nothing_else_changes(stored, out):
    run(stored / "study", out, "--reports-only", usual=[])
    assert "Who was analysed" in (out / "desc-lica_report.html").read_text()
    for path in stored.glob("out/[st]*/**/*.*"):
        assert (out / path.relative_to(stored / "out")).read_bytes() == path.read_bytes()


def test_version1_gives_values_and_findings_but_no_regions(tmp_path_factory):
    results = load_results(unpacked("version1", tmp_path_factory) / "out")
    change = results.test("[session=2] - [session=1]", n_permutations=20)
    assert results.regions.empty and change.regions.empty and results.contrasts["gap"].regions.empty
    strengths = results.values.query("measure == 'strength'").value.to_numpy()
    assert_allclose(np.exp(strengths), results.amplitudes[["IC01", "IC02"]].stack(), rtol=1e-5)
    assert results.findings.p_study.isna().all()
    unshrunk = results.visit_maps("04", "2", shrunk=False).get_fdata()
    assert_allclose(unshrunk[results.mask.get_fdata() > 0].std(axis=0), 1, rtol=1e-3)


def test_a_projected_analysis_of_version3_keeps_its_tests(tmp_path_factory):
    folder = unpacked("version3-projected", tmp_path_factory)
    results, expected = load_results(folder / "out", "again"), read_json(folder / "expected.json")
    change = results.test("[session=2] - [session=1]", n_permutations=0)
    assert_allclose(change.values("z")[:, 200:204], expected["change_z"], atol=1e-3)
    values = results.values.query("measure != 'cluster'")["value"][:30]
    assert_allclose(values, expected["values"], rtol=1e-5)


def test_an_operator_of_version3_denoises_as_it_did(tmp_path_factory):
    folder = unpacked("version3-projected", tmp_path_factory)
    [bold], [operator] = folder.glob("*.nii.gz"), folder.glob("*_operator.npz")
    step = PPCAWhitening(
        bold_files=bold, operator_files=operator, n_components=2, voxel_scale="none"
    )
    record = read_json(Path(step.run(cwd=str(folder)).outputs.reduced_files[0]))
    expected = read_json(folder / "expected.json")
    assert_allclose(record["Eigenvalues"], expected["eigenvalues"], rtol=1e-3)
    assert {key: record["Runs"][0][key] for key in expected["run"]} == pytest.approx(
        expected["run"]
    )


def test_maps_that_a_broken_copy_zeroed_are_refused(out):
    [path] = out.glob("tpl-*/func/*_unmixed.npy")
    zero_a_quarter(path)
    with pytest.raises(InputError, match=f"{path.name} is missing, or is not as it was written"):
        load_results(out).test("[session=2] - [session=1]")


def test_a_later_format_is_refused(stored, expected, out):
    for path in out.rglob("*.json"):
        content = json.loads(path.read_text())
        if "FormatVersion" in content:
            path.write_text(json.dumps(content | {"FormatVersion": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="Upgrade lica-nipype"):
        load_results(out)
    assert "Upgrade lica-nipype" in run(stored / "study", out, usual=expected["options"], status=2)
