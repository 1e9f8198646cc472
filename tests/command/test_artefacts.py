"""A study whose vessels pulse harder at the second visit: they are tested, and are no finding."""

import re
import shutil

import numpy as np
import pytest

from benchmarks import planting
from lica_nipype import load_results
from lica_nipype.simulate import write_study
from tests.command.studies import Study, edit_image

CHANGE = "[session=2] - [session=1]"
OPTIONS = ["-n", 4, "--nuisance-regressors", "24P", "--smoothing", 0, "--plugin", "Linear"]
OPTIONS += ["--contrast", f"change: {CHANGE}", "--n-permutations", 199]


def truth():
    return planting.simulated(0, n_subjects=12, n_networks=3, voxel_size=12, global_signal=False)


@pytest.fixture(scope="module")
def pulsing(tmp_path_factory):
    study, rng = Study(tmp_path_factory.mktemp("pulsing")), np.random.default_rng(0)
    write_study(made := truth(), study.data)
    places = np.moveaxis(np.indices(made.mask.shape), 0, -1) @ made.affine[:3, :3].T
    vessel = np.exp(-np.square(places + made.affine[:3, 3] - [0, -5, 10]).sum(axis=-1) / 400)
    for path in study.inputs("_bold.nii.gz"):

        def pulse(data, _, size=0.06 if "ses-2" in path.name else 0.03):
            white = rng.normal(size=data.shape) + rng.normal(size=data.shape[-1])
            data[:] = data * (1 + size * vessel[..., None] * white)

        edit_image(path, pulse)
    study.printed = study.run(usual=OPTIONS)
    return study


def marked(study):
    [row] = load_results(study.out).metrics.query("artefact").itertuples()
    return row


def test_it_is_marked_and_tested_but_is_no_finding(pulsing):
    results, row = load_results(pulsing.out), marked(pulsing)
    assert row.artefact_reason.startswith("fluid") and row.peak_noise > 1.5
    assert results.metrics.name.isna().equals(results.metrics.artefact)
    change = results.contrasts["change"]
    assert change.strength.set_index("component").p_fwe[row.component] < 0.05
    assert len(change.connectivity) == 6 and change.connectivity.p_fwe.notna().all()
    assert not results.findings.name.str.contains(row.component).any()
    assert "3 networks and 1 artefact in 24 visits" in pulsing.printed


def test_the_networks_are_tested_as_if_it_were_not_there(pulsing):
    results, component = load_results(pulsing.out), marked(pulsing).component
    usual, without = results.test(CHANGE), results.test(CHANGE, exclude_components=[component])
    for kind in ("regions", "strength", "connectivity"):
        own = usual._of_networks(getattr(usual, kind))
        for column in ("p", "p_fdr", "p_fwe"):
            np.testing.assert_allclose(own[column], getattr(without, kind)[column], rtol=1e-5)
    networks = ~results.metrics.artefact
    for stat in ("p_fdr", "p_fwe"):
        np.testing.assert_allclose(
            usual.values(stat)[networks], without.values(stat)[networks], rtol=1e-4
        )


def test_the_report_shows_it_apart(pulsing):
    page, row = (pulsing.out / "desc-lica_report.html").read_text(), marked(pulsing)
    # The viewer finds a component's maps by its place in this list.
    listed = re.findall(r'<option value="(IC\d+)">', page)
    assert listed == pulsing.description()["Components"]
    before, after = page.split('<h3 id="artefacts">')
    assert row.artefact_reason in after and row.artefact_reason not in before
    assert f"Strength of {row.component}" not in page
    assert f"The rules marked {row.component}." in page


def test_the_user_can_keep_it(pulsing, tmp_path):
    study, component = Study(tmp_path, pulsing.data), marked(pulsing).component
    shutil.copytree(pulsing.out, study.out)
    printed = study.run("--test-components", component, "--no-report", usual=OPTIONS)
    assert f"cannot give a finding: {component}" in printed
    assert "is reused" in study.run("--keep-components", component, usual=OPTIONS)
    results = load_results(study.out)
    assert not results.metrics.artefact.any()
    assert component in results.findings.query("measure == 'strength'").name.tolist()
    assert "it was kept by --keep-components" in (study.out / "desc-lica_report.html").read_text()
