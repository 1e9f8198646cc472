"""Every route gives the same answer, and warns where it may surprise."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import cpu_count

from lica_nipype import InputError, LicaWarning, LongitudinalICA, load_results
from lica_nipype.arrays import n_threads, threads
from tests.command.studies import Study

NAMESAKES = "These IDs are also in the analysis of --networks"


@pytest.fixture(scope="module")
def later_wave(clean, tmp_path_factory):
    """Networks from the first visit, and two analyses on them: with that visit, and without."""
    study = Study(tmp_path_factory.mktemp("waves"), clean.data)
    study.run("--session-label", 1)
    fixed = "--networks", study.output("*_decomposition.json")
    study.run(*fixed, "--desc", "all")
    study.run(*fixed, "--desc", "later", "--session-label", 2, 3)
    return study


def test_a_person_of_the_source_who_is_not_recognised_is_named(later_wave):
    whole, later = (
        load_results(later_wave.out, x).description["Warnings"] for x in ("all", "later")
    )
    assert NAMESAKES not in " ".join(whole)
    [warning] = (text for text in later if NAMESAKES in text)
    assert "sub-01, sub-02" in warning


def test_unshrunk_projected_maps_are_the_ones_that_were_tested(later_wave):
    results = load_results(later_wave.out, "all")
    first = results.design.query("session_id == 'ses-1'")
    maps = [results.visit_maps(x, "1", shrunk=False).get_fdata() for x in first.participant_id]
    # Everyone has the baseline, so its estimate is the plain mean, whoever left later.
    assert len(first) == 8
    found = results.with_design().predict("[session=1]").maps.get_fdata()
    np.testing.assert_allclose(found, np.mean(maps, axis=0), atol=1e-4)


def test_no_findings_under_a_new_design_is_not_taken_for_a_null_result(clean):
    with pytest.warns(LicaWarning, match="`findings` is empty after with_design.*no null result"):
        assert load_results(clean.out).with_design("age").findings.empty


def test_a_data_frame_serves_as_covariates(clean):
    results, path = load_results(clean.out), clean.data / "participants.tsv"
    expected, frame = results.with_design("age + sex", covariates=path), pd.read_table(path)
    for given in (frame, frame.set_index("participant_id")[::-1]):
        other = results.with_design("age", covariates=given).with_design("age + sex")
        pd.testing.assert_frame_equal(other.design, expected.design)
    with pytest.raises(InputError, match="conflicting values of age"):
        results.with_design("age", covariates=pd.concat([frame, frame.assign(age=1)]))


@pytest.mark.parametrize(
    ("visits", "is_doubted"),
    [
        ("m6 m12 bl m6 m12 bl", True),
        ("post pre post pre post", True),
        ("bl m6 m12 bl m6 m12", False),
    ],
)
def test_the_estimator_warns_of_a_baseline_that_the_first_person_missed(visits, is_doubted):
    sessions, rng = visits.split(), np.random.default_rng(0)
    subjects = np.cumsum(np.isin(sessions, ["bl", "pre"]))
    maps = rng.exponential(size=(2, 200)) ** 2
    scans = [rng.normal(size=(30, 2)) @ maps + rng.normal(size=(30, 200)) for _ in sessions]
    for order in (None, sorted(set(sessions))):
        with warnings.catch_warnings(record=True, action="always") as said:
            LongitudinalICA(2).fit(scans, subjects=subjects, sessions=sessions, session_order=order)
        warned = any(f"so {sessions[0]} is the baseline" in str(x.message) for x in said)
        assert warned == (is_doubted and not order)


def test_minus_one_job_means_every_cpu():
    with threads(-1):
        assert n_threads() == cpu_count()


def test_a_study_that_moved_is_said_to_have(study):
    study.run()
    shutil.move(study.data, study.folder / "elsewhere")
    with pytest.raises(InputError, match=f"were in {study.data}, which has been moved or removed"):
        load_results(study.out).with_design("sex")
    results = load_results(study.out)
    shutil.move(study.out, study.folder / "moved")
    with pytest.raises(InputError, match="If it moved, give its new path"):
        load_results(study.out)
    with pytest.raises(InputError, match="was replaced, moved or removed after it was opened"):
        _ = results.components
