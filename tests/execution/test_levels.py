"""The plugins for one computer, and `group` from what `participant` stored."""

import shutil
from pathlib import Path

import pytest

from lica_nipype import load_results
from tests.execution.commands import differences, inputs, run


@pytest.mark.parametrize("options", [["--plugin", "Linear"], ["--nprocs", 1]])
def test_the_result_does_not_depend_on_how_it_is_run(tiny, tmp_path, options):
    run(tiny.study, tmp_path / "out", *options)
    assert differences(tmp_path / "out", tiny.out) == []


@pytest.fixture
def stored(tiny, tmp_path):
    """A copy of the study, and a folder with what `participant` stores, moved since."""
    study = tiny.copy_of_study(tmp_path)
    run(study, tmp_path / "first" / "out", level="participant")
    assert list(tmp_path.glob("first/out/tpl-*")) == []
    return study, shutil.copytree(tmp_path / "first" / "out", tmp_path / "out")


def remove_derivatives(study):
    shutil.rmtree(study / "derivatives")


def remove_images(study):
    for path in study.rglob("*.nii.gz"):
        path.unlink()


def drop_images(study):
    """As `datalad drop` leaves them."""
    for path in map(Path, inputs(study, ".nii.gz")):
        path.unlink()
        path.symlink_to("../../../.git/annex/objects/absent")


@pytest.mark.parametrize("lose", [remove_derivatives, remove_images, drop_images])
def test_group_needs_no_images(tiny, stored, lose):
    study, out = stored
    lose(study)
    run(study, out)
    assert differences(out, tiny.out) == []


def test_stored_visits_that_do_not_fit_are_refused(stored):
    study, out = stored
    remove_derivatives(study)
    assert "was made with --smoothing 6.0" in run(study, out, "--smoothing", 8, status=2)
    assert "too few components" in run(study, out, "-n", 5, status=2)
    run(study, out, "--space", "MNI152NLin2009cAsym:res-2", status=2)


def test_a_visit_that_participant_did_not_finish_is_not_passed_over(stored):
    study, out = stored
    remove_derivatives(study)
    record = next(out.glob("sub-03/ses-2/func/*PCA_components.json"))
    record.unlink()
    assert f"{record.parent} holds no finished reduction" in run(study, out, status=2)
    run(study, out, "--participant-label", "01", "02", "04", "05", "06")
    assert len(load_results(out).design) == 10
