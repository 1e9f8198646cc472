import json
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

from lica_nipype.errors import InputError, LicaWarning, collect_warnings
from lica_nipype.inputs.ledger.inventory import take_stock
from lica_nipype.inputs.scans import layout as tree
from lica_nipype.inputs.scans.discovery import discover
from lica_nipype.inputs.scans.roots import NoRunsError, table_roots
from lica_nipype.labels import parse_entities
from lica_nipype.settings import Selection, Settings

pytestmark = pytest.mark.filterwarnings("error::lica_nipype.errors.LicaWarning")

MNI = "space-MNI152NLin2009cAsym"


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def add_run(root, source="sub-01_ses-1_task-rest", grid=MNI):
    folder = root.joinpath(*(p for p in source.split("_") if p[:4] in ("sub-", "ses-")), "func")
    ends = ("desc-preproc_bold.nii.gz", "desc-preproc_bold.json", "desc-brain_mask.nii.gz")
    touch(
        folder, f"{source}_desc-confounds_timeseries.tsv", *(f"{source}_{grid}_{e}" for e in ends)
    )
    return folder


def find(root, **options):
    settings = Settings.from_options(options)
    dataset = discover(root, settings.selection)
    take_stock(dataset, settings, is_whole=True)
    return dataset


def usual(dataset, *keys):
    return tuple(dataset.runs[0].entities.get(key) for key in keys)


def labels(dataset, key):
    return [run.entities.get(key) for run in dataset.runs]


def from_listing(real_data, name, root):
    touch(root, *(real_data / "listings" / name).read_text().splitlines())
    return root


def assert_own_companions(run):
    stem = run.bold.name.removesuffix("_desc-preproc_bold.nii.gz")
    assert run.mask.name == f"{stem}_desc-brain_mask.nii.gz"
    assert run.sidecar.name == f"{stem}_desc-preproc_bold.json"
    assert run.confounds.name.startswith(stem.partition("_space-")[0] + "_desc-confounds_")


def test_real_listing_of_version_22(real_data, tmp_path):
    root = from_listing(real_data, "ds000220-fmriprep.txt", tmp_path)
    dataset = find(root)
    assert usual(dataset, "task", "space", "res") == ("rest", "MNI152NLin2009cAsym", "2")
    assert len(dataset.runs) == 66
    for run in dataset.runs:
        assert_own_companions(run)
    surface = find(root, file_format="cifti")
    assert (*usual(surface, "space", "den"), len(surface.runs)) == ("fsLR", "91k", 66)
    assert [run.confounds for run in surface.runs] == [run.confounds for run in dataset.runs]
    assert all(run.mask is None and run.sidecar.name.endswith("_bold.json") for run in surface.runs)


def test_real_listing_of_version_1_5(real_data, tmp_path):
    root = from_listing(real_data, "ds002799.txt", tmp_path)
    for task, count in ((None, 80), ("es", 173)):
        with collect_warnings() as warnings:
            runs = find(root, task_id=task).runs
        assert any(re.search(r"sub-339[,.]", warning) for warning in warnings) == (task is None)
        assert len(runs) == count
        for run in runs:
            assert_own_companions(run)


def test_real_listing_of_a_minimal_run(real_data, tmp_path):
    with pytest.raises(NoRunsError, match="--level minimal"):
        find(from_listing(real_data, "ds003752-fmriprep.txt", tmp_path))


def test_entities_come_from_the_name_alone():
    name = "/task-x_run-9/sub-01_ses-A_task-rest_run-01_bold_space-MNIInfant+2_preproc.nii.gz"
    assert list(parse_entities(name).items()) == [
        ("sub", "01"),
        ("ses", "A"),
        ("task", "rest"),
        ("run", "01"),
        ("space", "MNIInfant"),
        ("cohort", "2"),
    ]


def test_names_up_to_version_1_1(tmp_path):
    stem = "sub-01_task-rest_bold"
    names = [f"{stem}_{MNI}_preproc.nii.gz", f"{stem}_{MNI}_brainmask.nii.gz"]
    names += [f"{stem}_confounds.tsv", f"{stem}_{MNI}_variant-smoothAROMAnonaggr_preproc.nii.gz"]
    touch(tmp_path / "fmriprep/sub-01/func", *names)
    (run,) = find(tmp_path).runs
    assert [run.bold.name, run.mask.name, run.confounds.name] == names[:3]
    assert (run.session, run.sidecar) == (None, None)


def test_natural_order_among_strays_in_an_awkward_folder(tmp_path):
    root = tmp_path / "études ses-9_task-x"
    for subject, session in ((10, 2), (2, 10), (2, 2)):
        folder = add_run(root, f"sub-{subject}_ses-{session}_task-rest")
    bold = f"sub-2_ses-2_task-rest_{MNI}_desc-preproc_bold"
    touch(folder, f"._{bold}.nii.gz", f"{bold} (1).nii.gz", f"{bold}.nii.gz.bak")
    touch(root, "sub-2.html", f"sub-2 copy/ses-2/func/{bold}.nii.gz")
    add_run(root / "backup")
    with pytest.warns(LicaWarning, match="not valid BIDS.*sub-2 copy"):
        visits = [(run.subject, run.session) for run in find(root).runs]
    assert visits == [("2", "2"), ("2", "10"), ("10", "2")]


def test_a_file_in_another_visits_folder_is_not_used(tmp_path):
    touch(add_run(tmp_path), f"sub-02_ses-1_task-rest_{MNI}_desc-preproc_bold.nii.gz")
    with pytest.warns(LicaWarning, match="disagrees"):
        assert labels(find(tmp_path), "sub") == ["01"]


def test_a_run_never_takes_another_runs_files(tmp_path):
    folder = add_run(tmp_path, "sub-01_task-rest_run-1")
    touch(folder, f"sub-01_task-rest_acq-b_run-1_{MNI}_desc-preproc_bold.nii.gz")
    touch(folder, f"sub-01_task-rest_run-10_{MNI}_desc-preproc_bold.nii.gz")
    touch(folder, "sub-01_task-rest_desc-confounds_timeseries.tsv")
    touch(folder, "sub-01_task-rest_run-10_space-T1w_desc-brain_mask.nii.gz")
    found = [(run.mask is not None, run.confounds is not None) for run in find(tmp_path).runs]
    assert found == [(False, False), (True, True), (False, False)]


def test_padding_of_the_run_index_may_differ(tmp_path):
    names = [f"sub-01_task-rest_run-1_{MNI}_desc-preproc_bold.nii"]
    names += ["sub-01_task-rest_run-01_desc-confounds_regressors.tsv"]
    touch(tmp_path / "sub-01/func", *names)
    assert find(tmp_path).runs[0].confounds.name == names[1]


def test_confounds_of_two_versions(tmp_path):
    touch(add_run(tmp_path), "sub-01_ses-1_task-rest_desc-confounds_regressors.tsv")
    with pytest.warns(LicaWarning, match="stale"):
        assert find(tmp_path).runs[0].confounds.name.endswith("timeseries.tsv")


@pytest.mark.parametrize(
    "pair", [("run-01", "run-1"), ("rec-a", "rec-b"), ("echo-1", "echo-2"), ("", "run-1")]
)
def test_the_same_run_twice_is_refused(tmp_path, pair):
    for entity in pair:
        add_run(tmp_path, f"sub-01_task-rest_{entity}".rstrip("_"))
    with pytest.raises(InputError, match="same run more than once"):
        find(tmp_path)


@pytest.mark.parametrize(
    "end",
    [
        f"echo-1_{MNI}_desc-preproc_bold.nii.gz",
        f"part-phase_{MNI}_desc-preproc_bold.nii.gz",
        f"{MNI}_desc-preproc_bold.nii",
    ],
)
def test_lesser_versions_are_passed_over_openly(tmp_path, end):
    touch(add_run(tmp_path), f"sub-01_ses-1_task-rest_{end}")
    with pytest.warns(LicaWarning, match="Not used"):
        (run,) = find(tmp_path).runs
    assert run.bold.name == f"sub-01_ses-1_task-rest_{MNI}_desc-preproc_bold.nii.gz"


def test_resolutions_and_cohorts(tmp_path):
    for grid in ("cohort-1_res-1", "cohort-1_res-02", "cohort-1", "cohort-2_res-1"):
        add_run(tmp_path, grid=f"space-MNIPediatricAsym_{grid}")
    with pytest.raises(InputError, match="more than one cohort"):
        find(tmp_path)
    with pytest.raises(InputError, match="1, 2, native"):
        find(tmp_path, space="MNIPediatricAsym:cohort-1")
    dataset = find(tmp_path, space="MNIPediatricAsym:res-2:cohort-1")
    assert usual(dataset, "cohort", "res") == ("1", "02")
    assert_own_companions(*dataset.runs)
    assert usual(find(tmp_path, space="MNIPediatricAsym:cohort-1:res-native"), "res") == (None,)


def test_people_at_different_resolutions_all_stay(tmp_path):
    add_run(tmp_path, "sub-01_task-rest", f"{MNI}_res-2")
    add_run(tmp_path, "sub-02_task-rest")
    with pytest.warns(LicaWarning, match="differ in res"):
        assert len(find(tmp_path).runs) == 2


def test_a_visit_without_the_space_is_reported(tmp_path):
    add_run(tmp_path)
    add_run(tmp_path, "sub-01_ses-2_task-rest", "space-MNI152NLin6Asym")
    touch(tmp_path, "sub-02/anat/x")
    with collect_warnings() as said:
        assert labels(find(tmp_path), "ses") == ["1"]
    assert re.search(
        r"no BOLD\): sub-02\..*space-MNI152NLin6Asym.*: sub-01 ses-2\.", " ".join(said)
    )


def test_one_persons_job_chooses_as_the_groups_does(tmp_path):
    add_run(tmp_path)
    add_run(tmp_path, "sub-02_ses-1_task-nback")
    with pytest.raises(InputError, match=r"no task-rest .* for sub-02"):
        find(tmp_path, participant_label="02")


def test_one_persons_job_lists_no_one_else_when_nothing_is_left_to_choose(tmp_path, monkeypatch):
    for source in ("sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-1", "sub-03_ses-1"):
        add_run(tmp_path, f"{source}_task-rest")
    listed, list_files = [], tree.list_files
    monkeypatch.setattr(tree, "list_files", lambda r, s: listed.append(s) or list_files(r, s))
    selection = Selection(participant_label="2", task_id="rest", space="MNI152NLin2009cAsym")
    assert labels(discover(tmp_path, selection), "sub") == ["02"]
    assert listed == ["01", "02"]  # The first person shows that this is fMRIPrep's folder.
    missed_a_visit = replace(selection, session_label=("ses-1", "2"))
    assert labels(discover(tmp_path, missed_a_visit), "ses") == ["1"]


def test_all_problems_come_at_once(tmp_path):
    add_run(tmp_path, "sub-01_ses-1_task-a")
    add_run(tmp_path, "sub-01_ses-1_task-b")
    with pytest.raises(InputError) as caught:
        find(tmp_path, participant_label="07", session_label="9")
    assert not isinstance(caught.value, NoRunsError)
    words = ("--participant-label 07", "--session-label 9", "a, b with --task-id")
    assert all(w in p for w, p in zip(words, caught.value.problems, strict=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": "T1w"}, "each person's own"),
        ({"space": "MNI152NLin6Asym"}, "Choose among MNI152NLin2009cAsym"),
        ({"space": "a b"}, "give one template"),
        ({"file_format": "cifti"}, "--cifti-output"),
        ({"derivatives": "nowhere"}, "not a folder"),
    ],
)
def test_refused_selections(tmp_path, options, message):
    add_run(tmp_path)
    with pytest.raises(InputError, match=message):
        find(tmp_path, **options)


def test_runs_with_and_without_sessions_are_refused(tmp_path):
    add_run(tmp_path)
    add_run(tmp_path, "sub-02_task-rest")
    with pytest.raises(InputError, match="some have none"):
        find(tmp_path)


def filtered(root, content):
    for entities in ("run-01", "acq-mb_run-01", "acq-mb_run-02"):
        add_run(root, f"sub-01_task-rest_{entities}")
    (root / "filter.json").write_text(json.dumps(content))
    return find(root, bids_filter_file=root / "filter.json")


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ({"acquisition": None}, 1),
        ({"acquisition": "*", "datatype": "func", "suffix": "bold"}, 2),
        ({"acq": [None, "mb"], "extension": [".nii.gz"]}, 3),
        ({"acquisition": "<Query.NONE: 1>"}, 1),
        ({"run": 1}, 2),
        ({"run": ["2"]}, 1),
    ],
)
def test_filter_file(tmp_path, query, count):
    assert len(filtered(tmp_path, {"t1w": {"run": 9}, "bold": query}).runs) == count


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"run": 1}, 'no "bold" object'),
        ({"bold": {"aquisition": "mb"}}, "not a BIDS entity"),
        ({"bold": {"run": 7}}, "matches no"),
        ({"bold": {"run": {}}}, "Give a label"),
    ],
)
def test_refused_filter_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        filtered(tmp_path, content)


@pytest.mark.parametrize("place", ["fmriprep", "fmriprep-23.2", "preproc/fmriprep", "mine"])
def test_output_under_a_raw_data_set(tmp_path, place):
    touch(tmp_path, "sub-01/ses-1/func/sub-01_ses-1_task-rest_bold.nii.gz")
    output = tmp_path / "derivatives" / place
    add_run(output)
    assert find(tmp_path).preprocessed == output
    assert find(tmp_path).table_roots == table_roots(tmp_path, Selection()) == (tmp_path, output)
    assert find(output).table_roots == (output, tmp_path)


def test_two_outputs_need_a_choice(tmp_path):
    new = tmp_path / "derivatives/fmriprep=24"
    add_run(tmp_path / "derivatives/fmriprep")
    add_run(new)
    with pytest.raises(InputError, match="Choose one with -d"):
        find(tmp_path)
    for given in ([new], [f"smriprep={tmp_path}", f"fmriprep={new}"]):
        assert find(tmp_path, derivatives=given).preprocessed == new


def test_table_roots_need_no_bold(tmp_path):
    output = tmp_path / "derivatives/fmriprep"
    output.mkdir(parents=True)
    assert table_roots(output, Selection()) == (output, tmp_path)


def test_read_only_input_is_left_as_it_was(tmp_path):
    folder = add_run(tmp_path, "sub-01_task-rest_acq-a_dir-AP")
    add_run(tmp_path, "sub-01_task-rest_acq-a_dir-PA")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    folder.chmod(0o555)
    dataset = find(tmp_path)
    assert labels(dataset, "dir") == ["AP", "PA"]
    for run in dataset.runs:
        assert_own_companions(run)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_links_keep_their_names_even_when_absent(tmp_path, monkeypatch):
    bold = add_run(tmp_path) / f"sub-01_ses-1_task-rest_{MNI}_desc-preproc_bold.nii.gz"
    bold.unlink()
    bold.symlink_to("../../../.git/annex/objects/MD5E-s1.nii.gz")
    monkeypatch.chdir(tmp_path)
    assert find(Path()).runs[0].bold == bold


def test_an_unreadable_person_is_refused_not_dropped(tmp_path, monkeypatch):
    add_run(tmp_path)
    closed, listdir = add_run(tmp_path, "sub-02_ses-1_task-rest"), os.listdir

    def guarded(folder):
        if folder == closed:
            raise PermissionError(13, "Permission denied")
        return listdir(folder)

    monkeypatch.setattr(os, "listdir", guarded)
    with pytest.raises(InputError, match=r"sub-02.*Permission denied"):
        find(tmp_path)
    assert len(find(tmp_path, participant_label="01").runs) == 1


def test_a_run_without_its_bold_or_with_a_misspelt_task_is_named(tmp_path):
    add_run(tmp_path)
    next(add_run(tmp_path, "sub-01_ses-2_task-rest").glob("*bold.nii.gz")).unlink()
    add_run(tmp_path, "sub-01_ses-3_task-Rest")
    add_run(tmp_path, "sub-01_ses-4_task-nback")
    with collect_warnings() as said:
        assert labels(find(tmp_path), "ses") == ["1"]
    assert re.search(
        r"BOLD\): sub-01 ses-2\..*task-Rest.*ses-3\..*task-nback.*ses-4", " ".join(said)
    )
    assert labels(find(tmp_path, session_label=["1"]), "ses") == ["1"]


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ("sub-02_ses-01", {}, "ses-01 and ses-1 count as different visits"),
        ("sub-02_ses-01", {"session_label": ["1"]}, "ses-01 and ses-1 count as different visits"),
        ("sub-1_ses-1", {}, "sub-01 and sub-1 count as different people"),
    ],
)
def test_two_spellings_of_a_label_are_pointed_out(tmp_path, other, options, message):
    add_run(tmp_path)
    add_run(tmp_path, f"{other}_task-rest")
    with collect_warnings() as said:
        find(tmp_path, **options)
    assert any(message in each for each in said), said


@pytest.mark.parametrize("has_confounds", [True, False])
@pytest.mark.parametrize("file_format", ["nifti", "cifti"])
def test_a_visit_in_the_other_format_alone_is_named(tmp_path, file_format, has_confounds):
    for session in "12":
        source = f"sub-01_ses-{session}_task-rest"
        folder = add_run(tmp_path, source)
        touch(folder, f"{source}_space-fsLR_den-91k_bold.dtseries.nii")
    next(folder.glob("*dtseries.nii" if file_format == "cifti" else "*bold.nii.gz")).unlink()
    if not has_confounds:
        next(folder.glob("*.tsv")).unlink()
    with pytest.warns(LicaWarning, match=r"Not analysed.*: sub-01 ses-2\. "):
        assert labels(find(tmp_path, file_format=file_format), "ses") == ["1"]
