"""Runs are found through pybids, from a folder, a layout or a saved index."""

import json
import shutil

import pytest
from bids.layout import BIDSLayout

from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.inputs.scans.companions import find_sidecar
from lica_nipype.inputs.scans.discovery import discover
from lica_nipype.settings import Selection
from lica_nipype.workflows import init_lica_wf
from tests.execution.commands import SETTINGS, differences, run, tiny  # noqa: F401
from tests.inputs.test_discovery import MNI, add_run, find, touch

DESCRIPTION = {"Name": "x", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
DESCRIPTION["GeneratedBy"] = [{"Name": "fMRIPrep"}]


def test_sidecars_are_inherited_as_pybids_inherits_them(tmp_path):
    (tmp_path / "dataset_description.json").write_text(json.dumps(DESCRIPTION))
    for person in "1234":
        next(add_run(tmp_path, f"sub-{person}_ses-1_task-rest").glob("*bold.json")).unlink()
    own = f"ses-1_task-rest_{MNI}_desc-preproc_bold.json"
    for name, content in {
        "task-rest_bold.json": {"RepetitionTime": 1},
        "task-film_bold.json": {"RepetitionTime": 9},
        "sub-2/sub-2_task-rest_bold.json": {"RepetitionTime": 2},
        f"sub-3/ses-1/func/sub-3_{own}": {"RepetitionTime": 3},
        f"sub-4/ses-1/func/sub-4_{own}": {"SkullStripped": False},
    }.items():
        (tmp_path / name).write_text(json.dumps(content))
    layout, runs = BIDSLayout(tmp_path, validate=False, is_derivative=True), find(tmp_path).runs
    ours = [json.loads(each.sidecar.read_text())["RepetitionTime"] for each in runs]
    assert (
        ours == [layout.get_metadata(each.bold)["RepetitionTime"] for each in runs] == [1, 2, 3, 1]
    )
    assert [find_sidecar(each.bold) for each in runs] == [each.sidecar for each in runs]


def test_cifti_is_paired_with_the_confounds_of_the_magnitude(tmp_path):
    stem = "sub-01_task-rest"
    tables = [f"{stem}_part-{part}_desc-confounds_timeseries.tsv" for part in ("mag", "phase")]
    touch(tmp_path / "sub-01/func", f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", *tables)
    assert find(tmp_path, file_format="cifti").runs[0].confounds.name == tables[0]


@pytest.mark.parametrize("kind", ["derivative", "raw"])
def test_init_lica_wf_takes_a_layout(tiny, tmp_path, kind):  # noqa: F811
    if kind == "raw":
        layout = BIDSLayout(
            tiny.study, validate=False, derivatives=tiny.study / "derivatives/fmriprep"
        )
    else:
        layout = BIDSLayout(tiny.study / "derivatives/fmriprep", validate=False, is_derivative=True)
    workflow = init_lica_wf(layout, tmp_path / "out", **SETTINGS)
    workflow.base_dir = str(tmp_path)
    workflow.run("Linear")
    assert differences(tmp_path / "out", tiny.out) == []


def test_the_saved_index_is_used_and_a_stale_one_is_pointed_out(tiny, tmp_path):  # noqa: F811
    study, index = tiny.copy_of_study(tmp_path), tmp_path / "index"
    run(study, tmp_path / "out", "--bids-database-dir", index, "--dry-run")
    assert not index.exists()
    run(study, tmp_path / "out", "--bids-database-dir", index)
    assert differences(tmp_path / "out", tiny.out, "*.nii.gz") == []
    assert len(BIDSLayout(database_path=index).get(suffix="bold", extension=".nii.gz")) == 12
    add_run(study / "derivatives/fmriprep", "sub-99_ses-1_task-rest")
    shutil.rmtree(study / "derivatives/fmriprep/sub-01")
    with pytest.warns(LicaWarning) as caught:
        assert len(discover(study, Selection(bids_database_dir=index)).runs) == 10
    assert "index does not list them: sub-99" in str(caught[0].message)


def test_a_damaged_index_is_refused(tmp_path):
    add_run(tmp_path / "study")
    (tmp_path / "layout_index.sqlite").write_text("not a database")
    with pytest.raises(InputError, match="Give --bids-database-dir an empty folder"):
        find(tmp_path / "study", bids_database_dir=tmp_path)
