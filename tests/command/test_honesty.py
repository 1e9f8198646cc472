"""Whole runs whose verdicts, null results and texts must say what is so, and no more."""

import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lica_nipype import load_results
from lica_nipype.analysis.opened import Analysis
from lica_nipype.report import summary
from lica_nipype.report.context import Context
from lica_nipype.report.methods import Methods
from lica_nipype.report.page import build_report
from lica_nipype.simulate import simulate, write_study
from tests.command.studies import POPULATION, Study, edit_table

SIZE = {"n_subjects": 20, "n_visits": 2, "n_networks": 3, "voxel_size": 12, "n_volumes": 100}
TRUTH = simulate(effect=0.9, dropout=0, scanner=False, noise=0.4, n_artefacts=0, **SIZE)
TESTED, DECLINE = ["--n-permutations", 199], "patientVscontrolChangeTo2"
KEYS = ["participant_id", "session_id"]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A node fades in the patients. Each visit has grey matter, without a loss and with one."""
    study, rng = Study(tmp_path_factory.mktemp("faded")), np.random.default_rng(0)
    write_study(TRUTH, study.data)
    table = TRUTH.table[[*KEYS, "group", "months"]].copy()
    (study.folder / "gm").mkdir()
    for column, loss in (("even", 0), ("atrophied", 0.6)):
        table[column] = [f"gm/{column}{row}.nii" for row in table.index]
        for row in table.itertuples():
            volume = np.zeros(TRUTH.mask.shape, np.float32)
            is_late = row.group == "patient" and row.session_id == "ses-2"
            volume[TRUTH.mask] = rng.normal(0.6, 0.02) * (1 - loss * is_late * TRUTH.changed[0])
            nib.Nifti1Image(volume, TRUTH.affine).to_filename(
                study.folder / table[column][row.Index]
            )
    table.assign(days=table.months * 30.4).to_csv(study.folder / "table.tsv", sep="\t", index=False)
    study.run()
    return study


@pytest.fixture
def faded(fitted, tmp_path):
    """A copy, whose fit is reused."""
    shutil.copytree(fitted.folder, tmp_path, dirs_exist_ok=True)
    return Study(tmp_path)


def run(study, *options, **how):
    printed = study.run("--covariates", study.folder / "table.tsv", *options, **how)
    return " ".join(printed.split())


def texts(study):
    """The methods, and the results' sentences about the study as a whole."""
    analysis = Analysis.open(study.out, "lica")
    results = summary.headline(analysis), *summary.balance_and_flow(analysis)
    return " ".join([*Methods(Context.of(analysis)).paragraphs, *results])


def page(study):
    build_report(Analysis.open(study.out, "lica"), study.out)
    return next(study.out.glob("*.html")).read_text()


def findings(study):
    return study.table("*_findings.tsv").query("p_study < 0.05")


def test_a_loss_of_grey_matter_takes_the_verdict_and_even_grey_matter_does_not(faded):
    run(faded, *TESTED, "--check-images", "even")
    [row] = findings(faded).query("contrast == @DECLINE and measure == 'region'").itertuples()
    assert row.robust and re.search(r"keeps (9\d|100)% of its size when even is", row.caveat)
    assert "the mean of even in the result's place" in texts(faded)
    run(faded, *TESTED, "--check-images", "atrophied")
    assert len(findings(faded)) and not findings(faded).robust.any()
    assert findings(faded).caveat.str.contains("atrophied").all()


def test_images_that_cannot_serve_are_refused_before_any_work(faded):
    assert "no column 'gm'" in run(faded, "--check-images", "gm", status=2)
    (faded.folder / "gm/even3.nii").unlink()
    nib.Nifti1Image(np.ones((4, 4, 4, 2)), TRUTH.affine).to_filename(faded.folder / "gm/even4.nii")
    printed = run(faded, "--check-images", "even", "--dry-run", status=2)
    assert re.search(r"table.tsv, line 5: \S+even3.nii does not exist", printed)
    assert "even4.nii has 2 volumes" in printed


def test_two_patients_get_estimates_and_no_corrected_p(faded):
    edit_table(
        faded.folder / "table.tsv",
        lambda x: x.assign(group=np.where(x.participant_id < "sub-03", "patient", "control")),
    )
    printed = run(faded, *TESTED)
    assert "4 contrasts had too few people for a corrected test, which needs 6" in printed
    results = load_results(faded.out)
    assert set(results.findings.contrast) <= {"controlChangeTo2"}
    own = results.contrasts["patientChangeTo2"]
    assert own.regions.p_fwe.isna().all() and own.strength.effect.notna().all()
    assert own.clusters.p_fwe.isna().all() and (own.values("p_fwe") == 1).all()
    assert "Too few people carried patientVscontrolAt1" in texts(faded)
    assert "too few people to test" in page(faded)


def test_a_null_result_is_bounded_in_a_step_that_suits_and_says_what_it_leaves_open(faded):
    changed = load_results(faded.out).contrasts[DECLINE].regions.sort_values("z").component.iloc[0]
    printed = run(
        faded, *TESTED, "--time", "days", "--exclude-components", changed, "--formula", ""
    )
    own = load_results(faded.out).contrasts["changePerDays"].regions
    widest = 100 * own[["ci_low", "ci_high"]].abs().max(axis=None)
    stated = re.search(r"per 100 units of days' effect.*?certain one more than ([\d.]+)%", printed)
    assert float(stated[1]) == pytest.approx(100 * widest, rel=0.05)
    assert re.search(
        r"leave out connectivity, networks that were not tested \((the|network) ", printed
    )
    assert f"({changed})" not in printed


def test_a_template_that_is_upside_down_gives_the_same_tests(faded):
    image, tables = nib.load(faded.output(POPULATION)), []
    for signs in ([1, 1, 1], [-1, 1, -1]):
        path = faded.folder / f"template{signs[0]}.nii.gz"
        nib.Nifti1Image(image.get_fdata() * signs, image.affine).to_filename(path)
        run(faded, "--networks", path)
        tables.append(load_results(faded.out).contrasts[DECLINE].regions)
    pd.testing.assert_frame_equal(*tables)
    assert tables[1].component.nunique() == 3 and tables[1].effect.min() < -0.6


def test_the_first_screen_says_who_moved_and_who_left(faded):
    def restless(table):
        return table.assign(
            framewise_displacement=pd.to_numeric(table.framewise_displacement, "coerce") * 3
        )

    for person in range(11, 21):
        for path in faded.inputs("confounds_timeseries.tsv", f"sub-{person}/ses-*"):
            edit_table(path, lambda table: restless(table).astype(object).fillna("n/a"))
    for person in ("01", "11", "12", "13", "14"):
        shutil.rmtree(faded.data / f"derivatives/fmriprep/sub-{person}/ses-2")
        shutil.rmtree(faded.data / f"sub-{person}/ses-2", ignore_errors=True)
    (faded.folder / "exclude.tsv").write_text("participant_id\tsession_id\nsub-02\tses-1\n")
    table = pd.read_csv(faded.folder / "table.tsv", sep="\t")
    table["acq_time"] = np.where(table.session_id == "ses-1", "2020-01-01", "2021-01-01")
    table.loc[table.participant_id == "sub-14", "acq_time"] = ["2020-09-01", None]
    table.loc[len(table), [*KEYS, "group"]] = "sub-99", "ses-1", "control"
    table.to_csv(faded.folder / "table.tsv", sep="\t", index=False)
    printed = run(faded, "--exclude", faded.folder / "exclude.tsv", "--fd-thresh", 0)
    assert faded.table("*_flow.tsv").to_numpy().tolist() == [
        ["control", "ses-1", 11, 10, 9, 1, 1, 0],
        ["control", "ses-2", 11, 9, 9, 0, 2, 0],
        ["patient", "ses-1", 10, 10, 10, 0, 0, 0],
        ["patient", "ses-2", 10, 6, 6, 0, 3, 1],
    ]
    assert "these were lost: 2 of 11 (control), 3 of 9 (patient)" in printed
    assert re.search(
        r"Head motion \(in mm\) differed in 'patient minus control.*?or [234]", printed
    )
    assert "Head motion" in page(faded).partition("Who was analysed")[0]


def test_the_balance_table_is_welchs_test_and_cohens_d_of_the_change(fitted):
    qc = fitted.table("*_qc.tsv").merge(TRUTH.table[[*KEYS, "group"]])
    wide = qc.pivot(index=["group", "participant_id"], columns="session_id", values="mean_fd")
    control, patient = (own["ses-2"] - own["ses-1"] for _, own in wide.groupby("group"))
    balance = fitted.table("*_balance.tsv").set_index(["contrast", "name"])
    assert set(balance.loc[DECLINE].index) == {"motion", "volumes", "noise", "fit"}
    effect = patient.mean() - control.mean()
    d, p = (
        effect / np.sqrt((patient.var() + control.var()) / 2),
        stats.ttest_ind(patient, control)[1],
    )
    assert balance.loc[DECLINE, "motion"].tolist() == pytest.approx([effect, d, p], rel=0.01)


def test_a_changes_interval_reaches_further_from_zero_than_its_standard_error(fitted):
    own = load_results(fitted.out).contrasts[DECLINE].regions.sort_values("z").iloc[0]
    margin = stats.t.ppf(0.975, own.df) * own.se
    assert [own.ci_low * 0.87, own.ci_high] == pytest.approx(
        own.effect + margin * np.array([-1, 1]), 1e-4
    )


def test_nine_copies_of_one_person_leave_no_robust_finding(faded):
    for ending in ("_bold.nii.gz", "confounds_timeseries.tsv"):
        for session, person in np.ndindex(2, 9):
            source, target = (
                faded.inputs(ending, f"sub-{x}/ses-{session + 1}")[0] for x in (11, 12 + person)
            )
            shutil.copyfile(source, target)
    assert "copies of each other" in run(faded, *TESTED)
    assert (
        len(findings(faded))
        and not findings(faded).query("contrast != 'controlChangeTo2'").robust.any()
    )


def without_confounds(study):
    for path in study.inputs("confounds_timeseries.*"):
        path.unlink()
    return [*TESTED, "--nuisance-regressors", "none", "--fd-thresh", 0]


def with_an_empty_cell(study):
    edit_table(
        study.folder / "table.tsv",
        lambda x: x.assign(group=x.group.where(x.participant_id > "sub-04", "once")),
    )
    for path in study.data.glob("**/sub-0[1-4]/ses-2"):
        shutil.rmtree(path)
    return TESTED


@pytest.mark.parametrize(
    ("prepare", "stated", "unsaid"),
    [
        (without_confounds, "No check could be made for motion", "displacement|regressors"),
        (lambda _: [], "No corrected test", "resample|bootstrap|tested again without|[Rr]obust"),
        (
            lambda _: [*TESTED, "--session-label", 2],
            "tested again without each participant",
            "random intercept|every visit|who left|each session",
        ),
        (with_an_empty_cell, "tested again without each", "who left|every visit|missing at random"),
    ],
    ids=["no confounds", "no resampling", "one visit", "a planned empty cell"],
)
def test_no_sentence_is_about_a_step_that_did_not_run(faded, prepare, stated, unsaid):
    run(faded, *prepare(faded))
    text = texts(faded)
    assert stated in text and not re.search(unsaid, text)
