import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from lica_nipype.cli.simulate import main
from lica_nipype.inputs.scans.confounds import read_confounds
from lica_nipype.simulate import simulate, write_study

EXAMPLES = sorted(Path(__file__).parents[2].glob("bids_examples/*/code/simulation.json"))
TINY = ["--voxel-size", "16", "--n-volumes", "20", "--n-visits", "2"]
RUN = "sub-01/ses-1/func/sub-01_ses-1_task-rest_run-1"


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def study():
    return simulate(n_subjects=2, voxel_size=12, n_volumes=80, n_runs=2, dummy_scans=2)


@pytest.fixture(scope="module")
def root(study, tmp_path_factory):
    return write_study(study, tmp_path_factory.mktemp("study"))


def test_images_and_truth_read_back_exactly(study, root):
    def read(path):
        image = nib.load(root / "derivatives" / path)
        np.testing.assert_array_equal(image.affine, study.affine)
        return np.asarray(image.dataobj)[study.mask].T

    scan = study.scan(0)
    bold = read(f"fmriprep/{RUN}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz")
    np.testing.assert_allclose(bold, scan.bold, rtol=2e-6)  # BLAS rounds by its threads
    maps = read(f"truth/{RUN.removesuffix('_run-1')}_desc-truth_components.nii.gz")
    np.testing.assert_array_equal(maps, scan.maps)
    np.testing.assert_array_equal(read("truth/desc-changed_components.nii.gz"), study.changed)


@pytest.mark.parametrize("strategy", ["36P", "24P", "acompcor", "acompcor_gsr"])
def test_confounds_serve_every_strategy(root, strategy):
    path = root / "derivatives" / "fmriprep" / f"{RUN}_desc-confounds_timeseries.tsv"
    confounds = read_confounds(path, strategy, 80)
    count = {"36P": 36, "24P": 24, "acompcor": 24, "acompcor_gsr": 25}[strategy]
    assert confounds.regressors.shape == (80, count)
    assert confounds.n_dummy == 2


@pytest.mark.parametrize("folder", [".", "derivatives/fmriprep"])
def test_the_bids_validator_finds_no_error(root, folder):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    if validator is None:
        pytest.skip("bids-validator-deno is not installed")
    result = subprocess.run([validator, root / folder], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_record_makes_the_same_bytes_again(root, tmp_path):
    assert main([str(tmp_path), "--config-file", str(root / "code" / "simulation.json")]) == 0
    assert contents(tmp_path) == contents(root)


def test_a_record_from_before_the_global_signal_means_none(root, tmp_path):
    record = json.loads((root / "code" / "simulation.json").read_text())
    assert record.pop("global_signal") is True
    (tmp_path / "old.json").write_text(json.dumps(record))
    assert main([str(tmp_path / "old"), "--config-file", str(tmp_path / "old.json")]) == 0
    assert json.loads((tmp_path / "old/code/simulation.json").read_text())["global_signal"] is False


def test_writing_again_replaces_the_study_and_keeps_analyses(tmp_path):
    assert main([str(tmp_path), *TINY, "--n-subjects", "3"]) == 0
    analysis = tmp_path / "derivatives" / "lica" / "notes.txt"
    analysis.parent.mkdir()
    analysis.write_text("mine")
    assert main([str(tmp_path), *TINY, "--n-subjects", "2"]) == 0
    assert analysis.read_text() == "mine"
    assert not list(tmp_path.rglob("sub-03*"))


def test_somebody_elses_folder_is_refused_even_with_a_record_in_it(root, tmp_path, capsys):
    shutil.copytree(root / "code", tmp_path / "code")
    (tmp_path / "dataset_description.json").write_text('{"Name": "A real study"}')
    before = contents(tmp_path)
    assert main([str(tmp_path), *TINY]) == 2
    assert f"{tmp_path}: holds files" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["out", "--dropout", "2", "--n-volumes", "1"], ["--dropout", "--n-volumes"]),
        (["out", "--config-file", "absent.json"], ["absent.json", "does not exist"]),
        (["out", "--config-file", "file"], ["file is"]),
        (["out", "--nprocs", "0"], ["--nprocs"]),
        (["file", *TINY], ["file: is a file"]),
        (["file/out", *TINY], ["cannot be written"]),
    ],
)
def test_bad_arguments_exit_2_and_write_nothing(arguments, named, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("file").write_text("text")
    assert main(arguments) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in named)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_record_without_the_scanners_keys_has_no_scanner(tmp_path):
    assert main([str(tmp_path / "new"), *TINY, "--no-scanner"]) == 0
    record = json.loads((tmp_path / "new/code/simulation.json").read_text())
    older = {k: v for k, v in record.items() if k not in ("scanner", "coil_visit", "coil_change")}
    (path := tmp_path / "simulation.json").write_text(json.dumps(older))
    assert main([str(tmp_path / "old"), "--config-file", str(path)]) == 0
    assert contents(tmp_path / "old") == contents(tmp_path / "new")


def test_help_does_not_wait_for_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "lica_nipype.cli.simulate", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--connectivity-effect" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize("record", EXAMPLES, ids=lambda path: path.parents[1].name)
def test_an_examples_tables_follow_from_its_settings(record):
    options = json.loads(record.read_text())
    del options["generated_by"]
    expected = simulate(**options).table
    people = pd.read_csv(record.parents[1] / "participants.tsv", sep="\t")
    visits = {
        subject: pd.read_csv(record.parents[1] / subject / f"{subject}_sessions.tsv", sep="\t")
        for subject in people.participant_id
    }
    stored = people.merge(pd.concat(visits, names=["participant_id"]).reset_index(level=0))
    expected = expected[stored.columns].drop_duplicates(ignore_index=True)
    pd.testing.assert_frame_equal(stored, expected, check_dtype=False)
