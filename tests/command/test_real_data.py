"""Real studies, from their files to their results."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from benchmarks.studies import match, smith_in_large_voxels, smith_networks, standardised
from lica_nipype import load_results
from tests.command.studies import POPULATION, Study

AS_IT_IS = ["--nuisance-regressors", "none", "--disable-bandpass-filter", "--smoothing", 0]


def test_ds000220_gives_known_networks_and_honest_p_values(real_data, tmp_path):
    study = Study(tmp_path)
    subprocess.run([sys.executable, real_data / "ds000220/make_bids.py", study.data], check=True)
    printed = study.run(*AS_IT_IS, "-n", 14, "--formula", "group + age")
    assert "tbiVscontrolAt3 is skipped" in printed and len(study.table("*_design.tsv")) == 60
    results = load_results(study.out)
    mask = results.mask.get_fdata() > 0
    assert (
        match(smith_networks(mask, results.mask.affine), study.values(POPULATION)[mask].T)[2].mean()
        >= 0.56
    )
    people, rng, rates = results.design.participant_id.unique(), np.random.default_rng(0), []
    for _ in range(3):
        labels = pd.DataFrame({"participant_id": people, "arm": rng.permutation(["a", "b"] * 12)})
        labels.to_csv(tmp_path / "arms.csv", index=False)
        relabelled = results.with_design("arm", covariates=tmp_path / "arms.csv")
        rates.append(
            (relabelled.test("[arm=a, session=1] - [arm=b, session=1]").values("p") < 0.05).mean()
        )
    assert 0.03 <= np.mean(rates) <= 0.07


def test_real_voxels_give_known_networks_and_marked_rims(real_data, tmp_path):
    study = Study(tmp_path)
    subprocess.run([sys.executable, real_data / "voxels/make_bids.py", study.data], check=True)
    study.run("--nuisance-regressors", "none", "--smoothing", 0, "-n", 20, "--formula", "")
    results = load_results(study.out)
    mask, metrics = results.mask.get_fdata() > 0, results.metrics
    smith, maps = smith_in_large_voxels(mask, results.mask.affine), study.values(POPULATION)[mask].T
    assert match(smith, maps)[2].mean() >= 0.64
    best = (standardised(maps) @ standardised(smith).T).max(axis=1)
    assert not metrics.artefact[best >= 0.5].any() and metrics.name[metrics.artefact].isna().all()
    assert metrics.artefact_reason.dropna().str.startswith("rim").sum() >= 5


@pytest.mark.parametrize("n_subjects", [1, 4])
def test_haxbys_one_slice_runs_go_end_to_end(real_data, tmp_path, n_subjects):
    study, source = Study(tmp_path), real_data / "haxby2001"
    runs = sorted(path for path in source.rglob("*.nii*") if nib.load(path).ndim == 4)
    for number, run in enumerate(runs):
        subject, session = f"sub-{number % n_subjects}", f"ses-{number // n_subjects % 3 + 1}"
        folder = study.data / subject / session / "func"
        folder.mkdir(parents=True, exist_ok=True)
        stem = f"{subject}_{session}_task-objects_run-{number + 1}"
        stem += "_space-MNI152NLin6Asym_desc-preproc_bold"
        nib.load(run).to_filename(folder / f"{stem}.nii.gz")
        (folder / f"{stem}.json").write_text(json.dumps({"RepetitionTime": 2.5}))
    study.run("--nuisance-regressors", "none", "--formula", "", "-n", 4)
    qc = study.table("*_qc.tsv")
    assert len(qc) == 12 and qc.included.all() and qc.fit.min() > 0.7
    assert qc.n_bad_volumes.sum() == 2  # The head moves in the last volume of two runs.
    true = "no brain mask", "spikes", "rests on one person"
    assert all(any(words in x for words in true) for x in study.description()["Warnings"])
    assert len(load_results(study.out).contrasts) == (2 if n_subjects > 1 else 0)
