"""The recipes for one computer, run as their first lines say."""

import runpy
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from lica_nipype import load_results
from lica_nipype.simulate import simulate, write_study
from tests.execution.commands import REPOSITORY, differences, inputs, run

RECIPES = REPOSITORY / "workflows"


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(RECIPES / name), run_name="__main__")

    return call


def test_every_recipe_is_listed_and_tested():
    tests = "".join(path.read_text() for path in (REPOSITORY / "tests" / "recipes").glob("*.py"))
    for path in RECIPES.glob("[a-z]*.*"):
        assert f"`{path.name}`" in (RECIPES / "README.md").read_text()
        assert path.name in tests


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_nested_on_nipypes_own_plugins(tiny, tmp_path, recipe, plugin, monkeypatch):
    from nipype import config

    monkeypatch.setitem(config._sections["execution"], "poll_sleep_duration", "0.05")
    options = ["-n", 3, "--formula", "group", "--no-report"]
    recipe("nested.py", tiny.study, "out", "work", *options, "--plugin", plugin)
    run(tiny.study, tmp_path / "command", usual=options)
    assert differences(tmp_path / "out" / "lica", tmp_path / "command") == []
    table = pd.read_csv(tmp_path / "out" / "discoveries.tsv", sep="\t")
    assert len(table) == len(load_results(tmp_path / "command").contrasts) == 5


def test_own_denoising(tiny, tmp_path, recipe):
    options = ["-n", 3, "--covariates", tiny.study / "participants.tsv", "--formula", "group"]
    fmriprep = tiny.study / "derivatives" / "fmriprep"
    recipe("own_denoising.py", fmriprep, "out", "work", *options, "--no-report", "--plugin=Linear")
    own = load_results(tmp_path / "out")
    confounds = pd.read_csv(inputs(tiny.study, "timeseries.tsv", "04")[1], sep="\t")
    series = own.time_courses("04", "2")[0]
    assert series.corrwith(confounds["rot_x"]).abs().max() < 0.02  # not 0, as a spike is censored
    assert series.corrwith(confounds["global_signal"]).abs().max() > 0.05
    assert own.description["Settings"]["nuisance_regressors"] == "none"
    assert "patientVscontrolChangeTo2" in own.contrasts


def test_own_denoiser(tiny, tmp_path, recipe):
    options = ["-n", 3, "--formula", "group", "--no-report", "--plugin=Linear"]
    recipe("own_denoiser.py", tiny.study, "out", "work", *options)
    own = load_results(tmp_path / "out")
    confounds = pd.read_csv(inputs(tiny.study, "timeseries.tsv", "04")[1], sep="\t")
    series = own.time_courses("04", "2")[0]
    assert series.corrwith(confounds["rot_x"]).abs().max() < 0.02  # not 0, as a spike is censored
    assert series.corrwith(confounds["global_signal"]).abs().max() > 0.05
    assert own.qc.mean_fd.equals(load_results(tiny.out).qc.mean_fd)
    assert own._stored.record.units == "percent of the mean signal"


def test_one_interface(tiny, tmp_path, recipe, capsys):
    files = [inputs(tiny.study, end)[0] for end in ("bold.nii.gz", "series.tsv", "mask.nii.gz")]
    recipe("one_interface.py", *files)
    [path] = tmp_path.glob("*Denoised_bold.nii.gz")
    series = nib.load(path).get_fdata().reshape(-1, 100)
    rank = np.linalg.matrix_rank(series.astype(np.float32))
    assert f"Dimensions left: {rank}\n" in capsys.readouterr().out
    motion = pd.read_csv(files[1], sep="\t")["trans_x"].to_numpy()
    assert np.abs(series @ motion).max() < 1e-4 * np.abs(series).max() * np.abs(motion).sum()


def test_the_papers_adni2_settings(tmp_path):
    study = simulate("adni", group_sizes=[3, 3, 3, 3], voxel_size=16, motion=0.5)
    write_study(study, tmp_path / "study", 1)
    quick = ["--max-iter", 2, "--n-permutations", 0, "--no-report"]
    run(tmp_path / "study", tmp_path / "out", "--config-file", RECIPES / "adni2.toml", usual=quick)
    results = load_results(tmp_path / "out")
    papers = {"n_components": 14, "method": "subspace-em", "upper_bpf": 0.1, "dummy_scans": 4}
    assert papers.items() <= results.description["Settings"].items()
    assert results.description["ReferenceLevels"]["group"] == "CN"
    assert len(results.design) == 36
    assert len(results.description["Predictions"]) == 12
    late, control = (
        nib.load(next(tmp_path.glob(f"out/tpl-*/func/*pattern-{name}AtY2_stat-effect*.gz")))
        for name in ("AD", "CN")
    )
    effect = results.contrasts["ADVsCNAtY2"].effect.get_fdata()
    assert np.abs(effect).max() > 0.1
    np.testing.assert_allclose(late.get_fdata() - control.get_fdata(), effect, atol=1e-4)
