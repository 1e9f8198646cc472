"""After any change, a run in a used folder gives what a run in a new folder gives."""

import json
import os
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from lica_nipype import InputError, load_results
from lica_nipype.interfaces import Inference
from lica_nipype.store import keys
from tests.execution.commands import OPTIONS, differences, inputs, leftovers, run, zero_a_quarter

REUSED = "The fit is unchanged"


@pytest.fixture
def used(tiny, tmp_path):
    """A study that may be changed, and an output folder with its work folder beside it."""
    study, out = tiny.copy_of_study(tmp_path), tmp_path / "used" / "out"
    run(study, out)
    return study, out


def edit_image(path, change):
    image = nib.load(path)
    values = image.get_fdata()
    change(values)
    nib.Nifti1Image(values, image.affine, image.header).to_filename(path)


def change_one_value(path):
    edit_image(path, lambda values: np.add.at(values, tuple(n // 2 for n in values.shape), 200))


def change_mask(path):
    edit_image(path, lambda values: values[tuple(n // 2 for n in values.shape[:2])].fill(0))


def swap_rows(path):
    lines = path.read_text().splitlines(keepends=True)
    lines[40], lines[60] = lines[60], lines[40]
    path.write_text("".join(lines))


def change_repetition_time(path):
    path.write_text(path.read_text().replace('"RepetitionTime": 2', '"RepetitionTime": 3'))


def test_changed_files_are_noticed_though_their_dates_are_kept(used, tmp_path):
    study, out = used
    for subject, ending, change in (
        ("01", "preproc_bold.nii.gz", change_one_value),
        ("02", "brain_mask.nii.gz", change_mask),
        ("03", "timeseries.tsv", swap_rows),
        ("04", "preproc_bold.json", change_repetition_time),
    ):
        path = Path(inputs(study, ending, subject)[0])
        before = path.stat()
        change(path)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    said = run(study, out)
    assert "8 visits are already reduced" in said
    assert REUSED not in said
    run(study, tmp_path / "new" / "out")
    assert differences(out, tmp_path / "new" / "out") == []


@pytest.mark.parametrize(
    ("options", "reduced"),
    [
        (["--smoothing", 20], 0),
        (["--nuisance-regressors", "24P"], 0),
        (["-n", 4], 0),
        (["--method", "dual-regression"], 12),
    ],
)
def test_changed_settings(tiny, tmp_path, options, reduced):
    out = tiny.copy_of_out(tmp_path)
    assert f"; {reduced} visits are already reduced" in run(tiny.study, out, *options)
    run(tiny.study, tmp_path / "new" / "out", *options)
    assert differences(out, tmp_path / "new" / "out") == []
    assert differences(out, tiny.out, "tpl-*_components.nii.gz") != []


def test_changed_covariates_are_tested_without_a_refit(used):
    study, out = used
    before = load_results(out).contrasts["gap"].effect.get_fdata()
    table = pd.read_csv(study / "participants.tsv", sep="\t")
    table["group"] = table["group"].map({"control": "patient", "patient": "control"})
    table.to_csv(study / "participants.tsv", sep="\t", index=False)
    assert REUSED in run(study, out)
    after = load_results(out).contrasts["gap"].effect.get_fdata()
    assert np.abs(before).max() > 0.1
    np.testing.assert_allclose(after, -before, atol=1e-5)
    assert REUSED not in run(study, out, "--method", "exact-em", "--max-iter", 2)
    table["group"] = np.roll(table["group"], 1)
    table.to_csv(study / "participants.tsv", sep="\t", index=False)
    assert REUSED not in run(study, out, "--method", "exact-em", "--max-iter", 2)


def test_another_version_reuses_nothing(tiny, tmp_path):
    out = tiny.copy_of_out(tmp_path)
    said = run(tiny.study, out, prepare=lambda: setattr(keys, "__version__", "99"))
    assert "; 0 visits are already reduced" in said
    assert REUSED not in said


def test_deleted_and_damaged_outputs_are_made_again(tiny, used):
    study, out = used
    shutil.rmtree(out / "sub-01")
    next(out.glob("sub-02/*/func/*PCA_mixing.tsv")).write_text("PC01\n")
    next(out.glob("sub-03/*/func/*PCA_components.json")).write_text("")
    next(out.glob("tpl-*/func/*_unmixed.npy")).write_bytes(b"")
    run(study, out)
    assert differences(out, tiny.out) == []


def test_other_people_with_records_of_the_same_size_and_date(tiny, tmp_path):
    """Nipype's cache cannot tell such files apart."""
    out = tiny.copy_of_out(tmp_path)
    for path in out.glob("sub-*/*/func/*PCA_components.json"):
        path.write_text(json.dumps(json.loads(path.read_text())).ljust(10_000))
        os.utime(path, (1e9, 1e9))
    for people in (["01", "02", "04", "05"], ["02", "03", "05", "06"]):
        run(tiny.study, out, "--participant-label", *people)
        assert sorted(set(load_results(out).design["participant_id"])) == [
            f"sub-{label}" for label in people
        ]
    assert list(out.glob("sub-01/*/func/*desc-lica_*")) == []
    assert leftovers(out) == []


def test_a_second_run_in_the_same_work_folder_writes_its_own_report(tiny, tmp_path):
    out, usual = tiny.copy_of_out(tmp_path), [x for x in OPTIONS if x != "--no-report"]
    for resamples in (0, 30):
        run(tiny.study, out, "--plugin", "Linear", "--n-permutations", resamples, usual=usual)
    assert "Too few people carried gap" in (out / "desc-lica_report.html").read_text()


def as_old_fmriprep(study):
    """Name the CompCor columns alike, so that only the JSON says which tissue each is of."""
    for path in map(Path, inputs(study, "timeseries.tsv")):
        table = pd.read_table(path).filter(regex="^(?![acw]_comp_cor)")
        columns = np.random.default_rng(0).normal(size=(12, len(table)))
        names = [f"a_comp_cor_{number:02d}" for number in range(12)]
        table.assign(**dict(zip(names, columns, strict=True))).to_csv(path, sep="\t", index=False)
        masks = {x: {"Mask": ("CSF", "WM")[number // 6]} for number, x in enumerate(names)}
        path.with_suffix(".json").write_text(json.dumps(masks))


def test_every_input_that_is_read_for_a_visit_is_in_its_key(tiny, tmp_path):
    study, out, seen = tiny.copy_of_study(tmp_path), tmp_path / "out", tmp_path / "seen"
    as_old_fmriprep(study)
    options = "--nuisance-regressors", "acompcor", "--participant-label", "01", "--plugin", "Linear"

    def watch():
        log = seen.open("w", buffering=1)
        sys.addaudithook(lambda event, given: event == "open" and print(given[0], file=log))

    run(study, out, *options, level="participant", prepare=watch)
    opened = {
        x for x in seen.read_text().splitlines() if x.startswith(str(study)) and "_ses-1_" in x
    }
    assert len(opened) == 5 and any(x.endswith("timeseries.json") for x in opened)
    for path in map(Path, opened):
        if path.suffix == ".gz":
            change_one_value(path)
        else:
            path.write_text(path.read_text() + "\n")
        assert "; 1 visits are already reduced" in run(study, out, *options, level="participant")


@pytest.mark.parametrize(
    "pattern",
    [
        "tpl-*/func/*_unmixed.npy",
        "tpl-*/func/*_model.npz",
        "sub-02/*/func/*-lica_components.nii.gz",
    ],
)
def test_a_fit_that_a_broken_copy_damaged_is_made_again(tiny, tmp_path, pattern):
    out = tiny.copy_of_out(tmp_path)
    zero_a_quarter(next(out.glob(pattern)))
    assert REUSED not in run(tiny.study, out)
    assert differences(out, tiny.out) == []


def test_damaged_maps_are_refused_on_every_other_route(tiny, tmp_path):
    out = tiny.copy_of_out(tmp_path)
    zero_a_quarter(path := next(out.glob("tpl-*/func/*_unmixed.npy")))
    assert f"{path} is missing, or is not as" in run(
        tiny.study, tmp_path / "b", "--networks", out, status=2
    )
    tests = Inference(model_file=next(out.glob("tpl-*/func/*_model.npz")), n_permutations=0)
    with pytest.raises(InputError, match="is not as it was written"):
        tests.run(cwd=str(tmp_path))
    shutil.copy(*sorted(out.glob("tpl-*/func/*gap_stat-[vz]*.gz")))
    with pytest.raises(InputError, match="is not as it was written"):
        load_results(out).contrasts["gap"].values("z")


def test_a_source_that_was_fitted_again_is_told_of_before_any_work(tiny, tmp_path):
    source, out = tiny.copy_of_out(tmp_path), tmp_path / "projected" / "out"
    words = "their source has been fitted again"
    run(tiny.study, out, "--networks", source)
    assert words not in run(tiny.study, out, "--networks", source, "--dry-run")
    run(tiny.study, source, "--random-seed", 1)
    assert words in run(tiny.study, out, "--networks", source, "--dry-run")
    said = run(tiny.study, out, "--networks", source)
    assert said.index(words) < said.index("Stage 1")
    assert words in " ".join(load_results(out).description["Warnings"])


def test_a_person_who_comes_back_from_stored_visits_is_named(tiny, tmp_path):
    study, out = tiny.copy_of_study(tmp_path), tiny.copy_of_out(tmp_path)
    shutil.rmtree(study / "derivatives/fmriprep/sub-03")
    run(study, out)
    shutil.rmtree(study / "derivatives")
    run(study, out)
    [warning] = (x for x in load_results(out).description["Warnings"] if "Too few" not in x)
    assert "not in the analysis that this run replaces: sub-03 ses-1, sub-03 ses-2." in warning
