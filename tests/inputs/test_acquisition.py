"""What a run's sidecars, and those of its raw run, say of how it was made."""

import json

from lica_nipype.inputs.scans.acquisition import read_acquisition


def test_the_nearest_sidecar_wins_and_other_runs_do_not_count(tmp_path):
    sidecars = {
        "raw/task-rest_bold.json": {"Manufacturer": "GE", "EchoTime": 0.03, "FlipAngle": 70},
        "raw/task-nback_bold.json": {"ReceiveCoilName": "other"},
        "raw/sub-1/ses-2/func/sub-1_ses-2_task-rest_run-01_bold.json": {"EchoTime": 0.035},
        "raw/sub-1/ses-2/func/sub-1_ses-2_task-rest_run-02_bold.json": {"StationName": "other"},
        "own.json": {"FlipAngle": 80, "SoftwareFilters": {"Band": {"Low": 0.1}}, "Units": None},
    }
    for name, content in sidecars.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(json.dumps(content))
    (tmp_path / "raw/sub-1/sub-1_task-rest_bold.json").write_text("{damaged")
    bold = tmp_path / "sub-1_ses-2_task-rest_run-1_space-MNI_desc-preproc_bold.nii.gz"
    assert read_acquisition(bold, tmp_path / "own.json", [str(tmp_path / "raw")]) == {
        "Manufacturer": "GE",
        "EchoTime": 0.035,
        "FlipAngle": 80,
        "SoftwareFilters": "Band: Low: 0.1",
    }
