"""Everything under the inputs is accounted for, and no loss changes the analysis unsaid."""

import json
import random
import shutil

import pandas as pd
import pytest

from lica_nipype import InputError, load_results
from lica_nipype.inputs.ledger.accounts import ledger_counts
from lica_nipype.settings import Settings
from lica_nipype.stages.plan import make_plan
from tests.command.pipelines import written
from tests.command.studies import Study, edit_table


def rename(paths, old, new):
    for path in paths:
        path.rename(path.with_name(path.name.replace(old, new)))


def prep(study):
    return study.data / "derivatives/fmriprep"


def test_each_kind_of_loss_is_in_the_terminal_the_tables_and_the_report(study):
    rename(study.inputs("", "sub-01/ses-2"), "task-rest", "task-restingstate")
    rename(study.inputs("space-*", "sub-03/ses-2"), "MNI152NLin2009cAsym", "T1w")
    rename(study.inputs("", "sub-04/ses-2"), "task-rest", "task-rest_eyes_open")
    (prep(study) / "sub-05/ses-2").rename(prep(study) / "sub-05/ses-2_repeat")
    shutil.rmtree(prep(study) / "sub-08")
    edit_table(
        study.data / "participants.tsv",
        lambda x: pd.concat([x, x[:1].assign(participant_id="sub-99")]),
    )
    shutil.copy(study.bold(), str(study.bold()).replace("task-rest", "task-film"))
    expected = {
        "sub-01 ses-2": "task-restingstate",
        "sub-03 ses-2": "space-T1w",
        "sub-04 ses-2": "not valid BIDS",
        "ses-2_repeat": "not valid BIDS",
        "sub-08": "no preprocessed version",
        "sub-99": "no scans",
    }
    planned = study.run("--dry-run")
    said = study.run(
        usual=["-n", 3, "--formula", "group", "--n-permutations", 0, "--plugin", "Linear"]
    )
    warnings = [line for line in said.splitlines() if "Warning" in line]
    for name, reason in expected.items():
        assert any(name in line and reason in line for line in warnings), name
    assert "task-film" not in said and "task-film" in planned
    ledger, page = load_results(study.out).ledger, (study.out / "desc-lica_report.html").read_text()
    assert set(ledger[ledger.kind.isin(["BOLD file", "raw file"])]["item"]) == {
        str(path.relative_to(study.data)) for path in study.data.rglob("*_bold.nii.gz")
    }
    assert ledger.used.equals(ledger.reason.isna())
    counts = json.loads(study.output("*_qc.json").read_text())["Ledger"]
    counted = ledger[ledger.kind != "raw file"]
    assert counted[counted.kind == "BOLD file"]["item"].str.startswith("derivatives/").all()
    assert {x["Kind"]: x["Found"] for x in counts} == dict(counted.kind.value_counts())
    assert all(x["Found"] == x["Used"] + sum(x["NotUsed"].values()) for x in counts)
    assert counts[1]["Used"] == len(study.table("*_design.tsv")) == len(study.table("*_qc.tsv"))
    assert "8 people: 7 used, 1 not" in planned and "task-restingstate" in page and "sub-08" in page


def lose_to_another_task(study, visits):
    rename(study.inputs("", visits), "task-rest", "task-other")


def lose_to_motion(study, visits):
    for path in study.inputs("_timeseries.tsv", visits):
        edit_table(path, lambda table: table.assign(framewise_displacement=2))


def lose_to_preprocessing(study, visits):
    for folder in prep(study).glob(visits):
        shutil.rmtree(folder)


@pytest.mark.parametrize(
    ("lose", "cause"),
    [
        (lose_to_another_task, "task-other"),
        (lose_to_motion, "--fd-thresh"),
    ],
)
@pytest.mark.parametrize(
    ("visits", "what", "left"),
    [
        ("sub-*/ses-1", "The baseline, ses-1, is lost", "2 3"),
        ("sub-*/ses-[23]", "Every visit but ses-1", "1"),
    ],
)
def test_a_lost_baseline_or_follow_up_stops_the_run(study, lose, cause, visits, what, left):
    lose(study, visits)
    error = study.run("--max-excluded", 1, "--dry-run", status=2).splitlines()[-1]
    assert what in error and cause in error and f"--session-label {left}." in error
    study.run("--session-label", *left.split(), "--dry-run")


def test_only_later_waves_may_be_left_unprocessed(study):
    lose_to_preprocessing(study, "sub-*/ses-[23]")
    assert "Warning: Not analysed (the raw BOLD has no preprocessed" in study.run("--dry-run")


def test_a_baseline_that_was_never_preprocessed_stops_the_run(study):
    lose_to_preprocessing(study, "sub-*/ses-1")
    assert "ses-1, is lost for everyone: the raw BOLD" in study.run("--dry-run", status=2)


def test_a_covariate_that_lacks_the_baseline_stops_the_run(study):
    for path in study.data.glob("sub-*/*_sessions.tsv"):
        edit_table(path, lambda x: x.assign(score=["n/a", "3", "4"][: len(x)]))
    assert "ses-1, is lost for everyone: the tables give no value for score" in study.run(
        "--formula", "score", status=2
    )


def test_a_run_that_can_test_nothing_stops_but_maps_can_be_asked_for(study):
    lose_to_preprocessing(study, "sub-0[2-8]/ses-[23]")
    assert "No test can be made" in study.run(
        "--formula", "", "--session-label", 1, 2, "--dry-run", status=2
    )
    study.run("--formula", "", "--session-label", 1)
    assert load_results(study.out).contrasts == {}


def test_sessions_that_nobody_shares_need_a_time(study):
    for number, folder in enumerate(sorted(prep(study).glob("sub-*/ses-*"))):
        rename(list(folder.glob("func/*")), folder.name, label := f"ses-d{number:04}")
        folder.rename(folder.with_name(label))
    for folder in study.data.glob("sub-*"):
        shutil.rmtree(folder)
    assert "no session label is shared" in study.run(status=2) and "--time" in study.run(
        "--formula", "", status=2
    )
    visits = pd.DataFrame(
        [x.parts[-2:] for x in prep(study).glob("sub-*/ses-*")],
        columns=["participant_id", "session_id"],
    )
    table = written(study, visits.assign(days=visits.session_id.str[5:].astype(int)))
    study.run("--formula", "", "--time", "days", "--covariates", table)
    assert list(load_results(study.out).contrasts) == ["changePerDays"]


def test_an_excluded_visit_or_run_gives_the_result_of_deleting_it(study):
    for path in study.inputs("", "sub-02/ses-1"):
        shutil.copy(
            study.inputs(path.name.partition("task-rest")[2], "sub-08/ses-1")[0],
            str(path).replace("task-rest", "task-rest_run-2"),
        )
    study.bold("sub-03/ses-2").write_bytes(b"never opened")
    rows = [
        ("3", "2", "", "=ghosting, <b>bad</b>"),
        ("sub-08", "", "", ""),
        ("02", "ses-1", "run-02", "asleep"),
    ]
    table = written(
        study, pd.DataFrame(rows, columns=["participant_id", "session_id", "run", "reason"])
    )
    study.run(
        "--exclude",
        table,
        usual=[
            "-n",
            3,
            "--formula",
            "group",
            "--n-permutations",
            0,
            "--plugin",
            "Linear",
            "--nuisance-regressors",
            "24P",
        ],
    )
    qc, deleted = study.table("*_qc.tsv"), Study(study.folder / "deleted", study.data)
    assert set(qc.reason.dropna()) == {"'=ghosting, <b>bad</b>", "excluded by --exclude", "asleep"}
    assert "asleep: 1" in (study.out / "logs/desc-lica_CITATION.md").read_text()
    assert "<b>bad</b>" not in (study.out / "desc-lica_report.html").read_text()
    assert "asleep" in set(load_results(study.out).ledger.reason)
    lose_to_preprocessing(study, "sub-03/ses-2")
    lose_to_preprocessing(study, "sub-08")
    for path in study.inputs("run-2*"):
        path.unlink()
    deleted.run()
    study.agrees_with(deleted, 0)
    assert qc.included.sum() == len(deleted.table("*_qc.tsv"))


def test_exclusion_applies_to_stored_visits_and_to_one_persons_job(study, clean):
    table = written(study, pd.DataFrame({"participant_id": ["sub-08"]}))
    assert "nothing to do" in study.run(
        "--exclude", table, "--participant-label", "08", level="participant"
    )
    shutil.copytree(clean.out, study.out)
    shutil.rmtree(study.data / "derivatives")
    study.run("--exclude", table)
    assert "sub-08" not in set(study.table("*_design.tsv").participant_id)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("sub-80", "", ""), "none of the people"),
        (("01", "7", ""), "sub-01 has no ses-7"),
        (("01", "1", "2"), "has no ses-1 run-2"),
    ],
)
def test_an_exclusion_that_names_nothing_is_refused(study, row, message):
    table = written(study, pd.DataFrame([row], columns=["participant_id", "session_id", "run"]))
    said = study.run("--exclude", table, status=2)
    assert f"{table}, line 2: " in said and message in said


def test_excluded_components_are_in_no_test(study, clean):
    shutil.copytree(clean.out, study.out)
    study.run(
        "--exclude-components",
        2,
        usual=[
            "-n",
            3,
            "--formula",
            "group",
            "--n-permutations",
            20,
            "--plugin",
            "Linear",
            "--nuisance-regressors",
            "24P",
        ],
    )
    results = load_results(study.out)
    for test in (*results.contrasts.values(), results.test("[session=2] - [session=1]")):
        assert (test.values("p")[1] == 1).all() and (test.values("p")[0] < 1).any()
        assert test.connectivity[["component", "other_component"]].to_numpy().tolist() == [
            ["IC01", "IC03"]
        ]
        assert "IC02" not in {
            *test.strength.component,
            *test.regions.component,
            *test.clusters.component,
        }
    assert results.ledger.query("kind == 'component' and not used")["item"].tolist() == ["IC02"]
    assert (
        "IC02 was excluded from every test"
        in (study.out / "logs/desc-lica_CITATION.md").read_text()
    )
    assert "no network to test" in study.run("--exclude-components", 1, 2, 3, status=2)


LABELS = ["{:02}", "{}", "1{:02}", "P{:03}", "ADNI002S{:04}"]
SESSIONS = [("1", "2", "3"), ("01", "02", "03"), ("M00", "M06", "M12"), ("wave1", "wave2", "wave3")]
SPELLINGS = [lambda x: f"sub-{x}", str, str.lower, lambda x: x.lstrip("0"), lambda x: f"STUDY_{x}"]
VISIT_SPELLINGS = [lambda x: f"ses-{x}", str, str.upper, lambda x: f"{x}_arm_1"]


def muddled_study(clean, root, rng):
    """Write a study with random labels, losses and tables. Return each visit's true score."""
    label, sessions, sources = (
        rng.choice(LABELS),
        rng.choice(SESSIONS),
        clean.inputs("", "sub-01/ses-1"),
    )
    numbers, scores = (
        sorted(rng.sample(range(1, 13), 10)) if rng.random() < 0.5 else range(1, 11),
        {},
    )
    for subject in map(label.format, numbers):
        for session in sessions:
            scores[f"sub-{subject}", session] = round(rng.uniform(100, 200), 3)
            folder, stem = (
                root / f"sub-{subject}/ses-{session}",
                f"sub-{subject}_ses-{session}_task-rest",
            )
            fate = rng.choices(
                ["kept", "absent", "task", "name", "folder", "empty"], [30, 2, 1, 1, 1, 1]
            )[0]
            stem += {"task": "2", "name": "_old"}.get(fate, "")
            folder = folder.with_name(f"{folder.name}_b") if fate == "folder" else folder
            if fate != "absent":
                (folder / "func").mkdir(parents=True)
            for path in sources if fate not in ("absent", "empty") else []:
                (folder / "func" / (stem + path.name.partition("task-rest")[2])).hardlink_to(path)
    people, (person, visit) = (
        list(dict.fromkeys(x for x, _ in scores)),
        map(rng.choice, (SPELLINGS, VISIT_SPELLINGS)),
    )
    rows = [
        [person(s[4:]), visit(v), score] for (s, v), score in scores.items() if rng.random() > 0.03
    ]
    table = pd.DataFrame(
        rows,
        columns=[
            rng.choice(["participant_id", "ID", "code"]),
            rng.choice(["session_id", "Visit", "event"]),
            "score",
        ],
    )
    ids, mistake = (
        table.iloc[:, 0],
        rng.choice(["none", "none", "counter", "from zero", "visits from zero"]),
    )
    if mistake == "counter":  # a second column of numbers, which are not the folders'
        order = rng.sample(list(ids.unique()), ids.nunique())
        table.insert(0, "record_id", ids.map(order.index) + 1)
    elif mistake == "from zero":
        table.iloc[:, 0] = ids.map([person(x[4:]) for x in people].index).astype(str)
    elif mistake == "visits from zero":
        table.iloc[:, 1] = table.iloc[:, 1].map([visit(x) for x in sessions].index).astype(str)
    table = table.sample(frac=1, random_state=rng.randrange(100))[
        rng.sample(list(table), table.shape[1])
    ]
    table.to_csv(root / "table.csv", index=False)
    return scores, len(table), mistake


def test_in_muddled_studies_each_scan_has_its_own_covariates_or_the_run_is_refused(clean, tmp_path):
    outcomes = []
    for seed in range(40):
        root = tmp_path / str(seed)
        scores, n_rows, mistake = muddled_study(clean, root, random.Random(seed))
        options = {
            "covariates": root / "table.csv",
            "constant_terms": ["score"],
            "n_components": 3,
            "nuisance_regressors": "none",
            "task_id": "rest",
        }
        try:
            plan = make_plan(root, tmp_path / "out", "group", Settings.from_options(options))
        except InputError:
            outcomes.append((mistake, "refused"))
            continue
        outcomes.append((mistake, "ran"))
        design, counts = plan.study.design.table, {x["Kind"]: x for x in ledger_counts(plan.ledger)}
        assert design.score.tolist() == [
            scores[x] for x in zip(design.participant_id, design.session, strict=True)
        ], seed
        found = [
            len(list(root.glob(x))) for x in ("sub-*", "sub-*/ses-*", "sub-*/*/func/*bold.nii.gz")
        ]
        assert [counts[x]["Found"] for x in ("person", "visit", "BOLD file", "table row")] == [
            *found,
            n_rows,
        ], seed
        assert {counts[x]["Used"] for x in ("visit", "BOLD file", "table row")} == {len(design)}, (
            seed
        )
        assert all(x["Found"] == x["Used"] + sum(x["NotUsed"].values()) for x in counts.values())
    assert outcomes.count(("none", "ran")) > 10 * outcomes.count(("none", "refused"))
    assert ("counter", "ran") in outcomes and ("from zero", "refused") in outcomes
