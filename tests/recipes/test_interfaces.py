"""Each interface alone, with no workflow, gives what the command gives."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import MapNode, Node

from lica_nipype import InputError, LongitudinalICA, load_results
from lica_nipype.interfaces import ConfoundRegression, EMFit, Inference, PPCAWhitening
from tests.execution.commands import CONTRAST, differences, inputs, run

FITTING = {"n_components": 3, "n_restarts": 2}


@pytest.fixture(params=["given", "own"])
def place(request, tmp_path, monkeypatch):
    """The inputs that say where outputs go, and that folder."""
    monkeypatch.chdir(tmp_path)
    return ({"output_dir": "out"}, tmp_path / "out") if request.param == "given" else ({}, tmp_path)


def reduced(out):
    return sorted(map(str, out.glob("sub-*/*/func/*PCA_components.json")))


def operators(study, folder):
    interface = ConfoundRegression(
        bold_files=inputs(study, "bold.nii.gz"), confounds_files=inputs(study, "timeseries.tsv")
    )
    return interface.run(cwd=str(folder)).outputs


@pytest.mark.parametrize("kind", [ConfoundRegression, PPCAWhitening, EMFit, Inference])
def test_inputs_and_outputs_are_documented(kind):
    for spec in (kind.input_spec(), kind.output_spec()):
        assert [name for name in spec.copyable_trait_names() if not spec.trait(name).desc] == []


def test_confound_regression(tiny, tmp_path):
    outputs, qc = operators(tiny.study, tmp_path), load_results(tiny.out).qc
    assert outputs.n_dimensions == qc["n_dimensions"].tolist()
    kept = [np.loadtxt(path, skiprows=1).sum() for path in outputs.censoring_files]
    assert kept == (qc["n_volumes"] - qc["n_dummy"] - qc["n_censored"]).tolist()


def test_a_cached_node_notices_a_changed_sidecar(tiny, tmp_path):
    study = tiny.copy_of_study(tmp_path)
    bold, sidecar = inputs(study, "bold.nii.gz")[0], Path(inputs(study, "bold.json")[0])

    def dimensions():
        interface = ConfoundRegression(bold_files=bold, nuisance_regressors="none", upper_bpf=0.1)
        return Node(interface, "node", base_dir=tmp_path).run().outputs.n_dimensions

    before = dimensions()
    sidecar.write_text('{"RepetitionTime": 3}')
    assert dimensions() > before


def test_ppca_whitening(tiny, tmp_path, place):
    where, root = place
    outputs = PPCAWhitening(
        bold_files=inputs(tiny.study, "bold.nii.gz"),
        mask_files=inputs(tiny.study, "mask.nii.gz"),
        operator_files=operators(tiny.study, tmp_path).operator_files,
        n_components=3,
        **where,
    ).run()
    assert outputs.outputs.reduced_files == reduced(root)
    assert differences(root, tiny.out, "*PCA_*") == []


def test_ppca_whitening_without_an_operator_reads_the_sidecar_as_the_command_does(tiny, tmp_path):
    study = tiny.copy_of_study(tmp_path)
    for path in map(Path, inputs(study, "bold.json")):
        path.unlink()
    (study / "derivatives/fmriprep/task-rest_bold.json").write_text('{"RepetitionTime": 0.8}')
    for path in inputs(study, "timeseries.tsv"):
        Path(path).unlink()
    untouched = (
        "--nuisance-regressors none --fd-thresh 0 --dummy-scans 0 --min-time 0 --lower-bpf 0"
    )
    run(study, tmp_path / "out", *untouched.split(), level="participant")
    files = {"bold_files": inputs(study, "bold.nii.gz"), "mask_files": inputs(study, "mask.nii.gz")}
    outputs = (
        PPCAWhitening(**files, n_components=3, output_dir=tmp_path / "alone")
        .run(cwd=str(tmp_path))
        .outputs
    )
    assert (
        json.loads(Path(outputs.reduced_files[0]).read_text())["Runs"][0]["RepetitionTime"] == 0.8
    )
    assert differences(tmp_path / "alone", tmp_path / "out") == []


def test_confound_regression_writes_the_commands_denoised_image(tiny, tmp_path):
    run(
        tiny.study,
        tmp_path / "out",
        "--write-denoised",
        "--participant-label",
        "01",
        level="participant",
    )
    bold, confounds, mask = (
        inputs(tiny.study, x)[0] for x in ("bold.nii.gz", "timeseries.tsv", "mask.nii.gz")
    )
    interface = ConfoundRegression(
        bold_files=bold, confounds_files=confounds, mask_files=mask, write_denoised=True
    )
    own = Path(interface.run(cwd=str(tmp_path)).outputs.denoised_files)
    assert own.read_bytes() == next((tmp_path / "out").rglob(own.name)).read_bytes()


def test_the_estimator_gives_the_commands_networks(tiny, tmp_path):
    run(tiny.study, tmp_path / "out", "--write-denoised")
    results = load_results(tmp_path / "out")
    inside, design = results.mask.get_fdata() > 0, results.design
    paths = sorted((tmp_path / "out").rglob("*Denoised_bold.nii.gz"))
    scans = [nib.load(path).get_fdata()[inside].T for path in paths]
    paths = sorted((tmp_path / "out").rglob("*PCA_scale.nii.gz"))
    means = [1000 * nib.load(path).get_fdata()[inside][:, 0] for path in paths]
    model = LongitudinalICA(3, formula="group", n_restarts=2).fit(
        [scan[scan.any(axis=1)] + mean for scan, mean in zip(scans, means, strict=True)],
        subjects=design.participant_id,
        sessions=design.session_id,
        covariates=design[["group"]],
    )
    np.testing.assert_allclose(
        model.components_, results.components.get_fdata()[inside].T, atol=0.03
    )


def test_operators_in_the_wrong_order_are_refused(tiny, tmp_path):
    interface = PPCAWhitening(
        bold_files=inputs(tiny.study, "bold.nii.gz"),
        operator_files=operators(tiny.study, tmp_path).operator_files[::-1],
    )
    with pytest.raises(InputError, match="Give operators in the runs' order"):
        interface.run(cwd=str(tmp_path))


def test_em_fit_then_inference(tiny, place):
    where, root = place
    fit = EMFit(reduced_files=reduced(tiny.out), **FITTING, **where).run().outputs
    expected = load_results(tiny.out).components.get_fdata()
    assert (fit.n_components, len(fit.visit_maps_files), len(fit.mixing_files)) == (3, 12, 12)
    design = {"formula": "group", "covariates": tiny.study / "participants.tsv"}
    for desc in ("lica", "again"):
        tests = Inference(
            model_file=fit.model_file, contrast=CONTRAST, n_permutations=20, desc=desc, **design
        )
        tests.inputs.trait_set(**where)
        assert tests.run().outputs.output_dir == str(root)
    assert differences(root, tiny.out, "*desc-lica*_statmap.nii.gz") == []
    np.testing.assert_array_equal(load_results(root, "again").components.get_fdata(), expected)
    provisional = nib.load(fit.components_file).get_fdata()
    assert np.corrcoef(provisional.ravel(), expected.ravel())[0, 1] > 0.8


def test_files_given_to_other_people_are_fitted_again(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = [
        shutil.copy(path, tmp_path / f"scan{number}.nii.gz")
        for number, path in enumerate(inputs(tiny.study, "bold.nii.gz")[:6])
    ]
    for subjects, sessions in (("112233", "121212"), ("111222", "123123")):
        stored = PPCAWhitening(
            bold_files=runs, subjects=list(subjects), sessions=list(sessions), n_components=3
        ).run()
        fit = EMFit(reduced_files=stored.outputs.reduced_files, **FITTING).run().outputs
        assert [Path(path).name[4] for path in fit.visit_maps_files] == list(subjects)


def test_files_in_another_order_than_their_runs_are_refused(tiny, tmp_path):
    bolds, confounds, masks = (
        inputs(tiny.study, ending)[:4]
        for ending in ("bold.nii.gz", "timeseries.tsv", "mask.nii.gz")
    )
    for interface in (
        ConfoundRegression(bold_files=bolds[:2], confounds_files=confounds[1::-1]),
        PPCAWhitening(bold_files=bolds, mask_files=masks[::-1]),
    ):
        with pytest.raises(InputError, match="in the order of bold_files"):
            interface.run(cwd=str(tmp_path))
    shared = PPCAWhitening(bold_files=bolds, mask_files=masks[:1] * 4, n_components=2)
    assert len(shared.run(cwd=str(tmp_path)).outputs.reduced_files) == 4


def test_confound_regression_runs_in_a_map_node(tiny, tmp_path):
    node = MapNode(
        ConfoundRegression(), ["bold_files", "confounds_files"], "each", base_dir=tmp_path
    )
    node.inputs.bold_files = inputs(tiny.study, "bold.nii.gz")[:2]
    node.inputs.confounds_files = inputs(tiny.study, "timeseries.tsv")[:2]
    assert node.run().outputs.n_dimensions == load_results(tiny.out).qc.n_dimensions[:2].tolist()
