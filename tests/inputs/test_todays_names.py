"""Names that today's pipelines write: unknown entities, joined runs and other formats."""

import json
import re

import nibabel as nib
import numpy as np
import pytest

from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.scans.confounds import MOTION
from lica_nipype.inputs.scans.listed import read_scans
from lica_nipype.inputs.scans.runs import UNTOUCHED, plan_run
from lica_nipype.settings import Selection
from tests.inputs.test_discovery import MNI, add_run, assert_own_companions, find, labels, touch

pytestmark = pytest.mark.filterwarnings("error::lica_nipype.errors.LicaWarning")

VISIT = "sub-01_ses-1_task-rest"


def with_filter(root, query):
    (root / "filter.json").write_text(query if isinstance(query, str) else json.dumps(query))
    return find(root, bids_filter_file=root / "filter.json")


def add_denoised(root, entities="", n_volumes=6, **described):
    stem = root / "sub-01/ses-1/func" / f"{VISIT}{entities}_{MNI}_desc-denoised_bold"
    stem.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.ones((2, 2, 2, n_volumes), np.float32), np.eye(4))
    image.to_filename(path := stem.with_suffix(".nii.gz"))
    stem.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 1} | described))
    return path


def listed(root, *bolds, confounds=""):
    rows = "".join(f"01,1,{bold},{confounds}\n" for bold in bolds)
    (root / "scans.csv").write_text(f"participant_id,session_id,bold,confounds\n{rows}")
    return read_scans(root, Selection(scans=str(root / "scans.csv"))).runs


@pytest.mark.parametrize("key", ["hash", "pipe2"])
def test_an_unknown_entity_may_differ_between_visits(tmp_path, key):
    for session, entity in (("1", f"_{key}-0a+1b"), ("2", f"_{key}-2c"), ("3", "")):
        add_run(tmp_path, f"sub-01_ses-{session}{entity}_task-rest")
    dataset = find(tmp_path)
    assert labels(dataset, key) == ["0a+1b", "2c", None]
    for run in dataset.runs:
        assert_own_companions(run)


def test_the_filter_that_is_offered_keeps_one_version_of_every_run(tmp_path):
    for visit in ("1_hash-a", "1_hash-b", "2_hash-b", "3_hash-c", "3_hash-d", "4"):
        add_run(tmp_path, f"sub-01_ses-{visit}_task-rest")
    with pytest.raises(InputError, match="Which hash is meant") as caught:
        find(tmp_path)
    dataset = with_filter(tmp_path, re.search(r"\{.*\}", str(caught.value))[0])
    assert labels(dataset, "hash") == ["b", "b", "c", None]
    for run in dataset.runs:
        assert_own_companions(run)


def test_no_filter_is_offered_that_would_lose_a_visit(tmp_path):
    for visit in ("1_hash-a", "1_hash-b", "2_hash-a", "3_hash-b"):
        add_run(tmp_path, f"sub-01_ses-{visit}_task-rest")
    with pytest.raises(InputError, match=r"meant\? List one file of each run with --scans"):
        find(tmp_path)


def test_a_version_takes_no_table_of_another_version(tmp_path):
    folder = add_run(tmp_path)
    touch(folder, f"{VISIT}_hash-a_{MNI}_desc-preproc_bold.nii.gz")
    assert with_filter(tmp_path, {"bold": {"hash": "a"}}).runs[0].confounds is None
    (folder / f"{VISIT}_{MNI}_desc-preproc_bold.nii.gz").unlink()
    with pytest.warns(LicaWarning, match="hash- in their names, and their confounds do not"):
        assert find(tmp_path).runs[0].confounds.name == f"{VISIT}_desc-confounds_timeseries.tsv"


def test_a_regressed_series_is_chosen_and_not_denoised_again(tmp_path):
    folder = add_run(tmp_path)
    names = [f"{VISIT}_{MNI}_reg-{strategy}_desc-preproc_bold.nii.gz" for strategy in "AB"]
    touch(folder, *names)
    with pytest.raises(InputError, match="Which reg is meant"):
        find(tmp_path)
    (run,) = with_filter(tmp_path, {"bold": {"reg": "B"}}).runs
    assert (run.bold.name, run.is_denoised, bool(run.mask)) == (names[1], True, True)
    assert not with_filter(tmp_path, {"bold": {"reg": None}}).runs[0].is_denoised
    with pytest.warns(LicaWarning, match="regressed already"):
        (run,) = listed(tmp_path, folder / names[0], confounds=next(folder.glob("*.tsv")))
    assert run.is_denoised


@pytest.mark.parametrize(("other", "words"), [("_reg-B", "reg-A, reg-B"), ("", "as they are")])
def test_visits_that_were_regressed_differently_are_named(tmp_path, other, words):
    for session, entity in (("1", "_reg-A"), ("2", other)):
        name = f"sub-01_ses-{session}_task-rest_{MNI}{entity}_desc-preproc_bold.nii.gz"
        touch(tmp_path / f"sub-01/ses-{session}/func", name)
    with pytest.warns(LicaWarning, match=words):
        assert [run.is_spared for run in find(tmp_path).runs] == [not other, False]


@pytest.mark.parametrize("entity", ["_run-2", "_run-1", "_dir-PA"])
def test_an_unnumbered_run_is_an_acquisition_of_its_own(tmp_path, entity):
    paths = {add_denoised(tmp_path), add_denoised(tmp_path, entity)}
    assert {run.bold for run in find(tmp_path).runs} == paths
    assert len(listed(tmp_path, *paths)) == 2


@pytest.mark.parametrize("has_sources", [True, False])
def test_a_concatenation_is_never_used_beside_its_runs(tmp_path, has_sources):
    parts = [add_denoised(tmp_path, f"_run-{number}") for number in (1, 2)]
    sources = {"Sources": [f"bids::{path.name}" for path in parts]} if has_sources else {}
    whole = add_denoised(tmp_path, n_volumes=12, **sources)
    assert [run.bold for run in find(tmp_path).runs] == parts
    with pytest.raises(InputError, match="beside the runs that it joins"):
        listed(tmp_path, whole, *parts)
    add_denoised(tmp_path, n_volumes=12, Sources=[f"{VISIT}_{MNI}_desc-preproc_bold.nii.gz"])
    assert len(find(tmp_path).runs) == 3


def test_a_table_may_not_list_two_versions_of_a_run(tmp_path):
    with pytest.raises(InputError, match="lists the same run more than once"):
        listed(tmp_path, add_denoised(tmp_path, "_hash-a"), add_denoised(tmp_path, "_hash-b"))


@pytest.mark.parametrize("label", ["", "_hash-0a+1b"])
def test_xcpds_tables_serve_in_a_tree_and_with_scans(tmp_path, label):
    bold = add_denoised(tmp_path, label)
    motion, outliers = (bold.with_name(f"{VISIT}{label}_{x}.tsv") for x in ("motion", "outliers"))
    header = "\t".join(name + label for name in (*MOTION, "framewise_displacement"))
    motion.write_text(header + ("\n" + "0\t" * 6 + "0.25") * 6)
    outliers.write_text("\n".join([f"framewise_displacement{label}", *"010010"]))
    named = (listed(tmp_path, bold, confounds=table) for table in ("", motion, outliers))
    for (run,) in (find(tmp_path).runs, *named):
        record = plan_run(run, UNTOUCHED).record
        assert (record.is_denoised, record.n_censored, record.mean_fd) == (True, 2, 0.25)


def test_a_space_that_is_not_the_default_keeps_its_masks_and_sidecars(tmp_path):
    add_run(tmp_path, grid="space-MNIInfant+2")
    add_run(tmp_path, "sub-01_ses-1_task-film")
    assert_own_companions(*find(tmp_path).runs)
    add_run(tmp_path)
    for space in ("MNIInfant", ["MNIInfant+2"]):
        (run,) = with_filter(tmp_path, {"bold": {"space": space}}).runs
        assert run.entities["space"] == "MNIInfant"
        assert_own_companions(run)


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        (".func.gii", "GIFTI.*--cifti-output"),
        ("+tlrc.BRIK.gz", "AFNI.*3dAFNItoNIFTI"),
        (".hdr", "Analyze.*fslchfiletype"),
        (".mgz", "MGZ.*mri_convert"),
        (".mnc", "MINC.*mnc2nii"),
        (".ptseries.nii", "ptseries.*dense series"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_the_way_round(tmp_path, ending, words):
    path = tmp_path / "sub-01/ses-1/func" / f"{VISIT}_space-Other_desc-preproc_bold{ending}"
    touch(tmp_path, path)
    for attempt in (lambda: find(tmp_path), lambda: listed(tmp_path, path)):
        with pytest.raises(InputError, match=words):
            attempt()
    add_run(tmp_path, "sub-01_ses-2_task-rest")
    with pytest.raises(InputError, match=words):
        find(tmp_path, space="Other")
    if "ptseries" not in ending:
        with pytest.warns(LicaWarning, match=words):
            find(tmp_path)
        with pytest.raises(InputError, match=words):
            ImageFile.open(path)
