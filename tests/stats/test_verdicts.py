"""The checks of a finding, and the comparison of those who left with those who stayed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.designs import TWINS, cohort, design_of, noise
from benchmarks.planting import DECLINE
from lica_nipype.analysis.findings import judged_findings, visit_quality
from lica_nipype.settings import Testing as Options
from lica_nipype.stats.checks import dropout
from lica_nipype.stats.checks.bounds import Bounds
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.checks.repeats import Repeat
from lica_nipype.stats.checks.repeats import Tests as Repeats
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES, Checks
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.standard import omnibus_contrasts
from lica_nipype.stats.models.families import measure_family


class Case:
    def __init__(self, sizes=(1,) * 24, n_visits=2, dropout=0, **modelling):
        self.rng = np.random.default_rng(1)
        self.table = table = cohort(self.rng, sizes, n_visits, dropout)
        self.is_late = ((table.group == "patient") & (table.visit == 1)).to_numpy()
        self.noise = noise(self.rng, table, 50)
        self.design = design_of(table, formula="group", **modelling)
        self.contrast = make_contrast(self.design, "c", DECLINE)
        self.motion = self.rng.lognormal(-2, 0.3, len(table))
        self.volumes = np.full(len(table), 150.0)

    def verdicts(self, planted, *concerns):
        checks = Checks(self.design, {MOTION: self.motion, VOLUMES: self.volumes})
        values = dict(enumerate((self.noise + planted[:, None]).T))
        return list(checks.judge(values, self.contrast, concerns).values())


def share(verdicts, words):
    return np.mean([words in (each.caveat or "") for each in verdicts])


@pytest.mark.parametrize("is_omnibus", [False, True])
def test_true_findings_are_robust_and_those_made_by_motion_are_not(is_omnibus):
    case = Case()
    if is_omnibus:
        case.contrast = omnibus_contrasts(case.design)[0]
    assert np.mean([x == (True, None) for x in case.verdicts(3.0 * case.is_late)]) >= 0.9
    case.motion *= 1 + case.is_late
    verdicts = case.verdicts(20 * case.motion)
    assert share(verdicts, "motion") >= 0.9 and sum(x.robust for x in verdicts) <= 5


def test_the_person_or_the_family_that_a_finding_rests_on_is_named():
    case = Case()
    person = case.table.participant_id[case.is_late].iloc[3]
    planted = case.is_late * (1 + 7.0 * (case.table.participant_id == person).to_numpy())
    assert share(case.verdicts(planted), f"rests on {person}, without whom it") >= 0.9
    case = Case(TWINS, cluster_by="family")
    twins = case.table.participant_id[case.is_late].iloc[:2]
    planted = case.is_late * (2 + 3.0 * case.table.participant_id.isin(twins).to_numpy())
    assert share(case.verdicts(planted), f"rests on {', '.join(twins)}") >= 0.5


def test_leaving_each_person_out_at_once_equals_fitting_without_each():
    case = Case(n_visits=3, dropout=0.2)
    tests = Repeats(case.noise + 2 * case.is_late[:, None], case.design, case.contrast)
    people = case.design.subjects
    kept = [tests.again(np.flatnonzero(people.of_scan != x), []).kept for x in range(len(people))]
    assert_allclose(1 - tests.losses(people), kept, atol=1e-4)


def test_a_finding_that_only_the_leavers_make_is_pointed_out():
    case = Case([1] * 60, 3, 0.25)
    is_incomplete = case.table.groupby("participant_id").visit.transform("size").to_numpy() < 3
    verdicts = case.verdicts(12.0 * (case.is_late & is_incomplete))
    assert share(verdicts, "in the people who came to every visit") == 1


def test_a_finding_must_hold_without_the_scans_that_drew_a_concern():
    case = Case([1] * 60)
    is_bad = case.is_late & (np.cumsum(case.is_late) <= 12)
    names = case.table.participant_id + " ses-" + case.table.session
    concern = Concern("the bad scans", "", list(names[is_bad]))
    assert share(case.verdicts(9.0 * is_bad, concern), "the bad scans") >= 0.9
    assert share(case.verdicts(3.0 * case.is_late, concern), "the bad scans") <= 0.1
    everywhere = Concern("the new coil", "")
    assert set(case.verdicts(3.0 * case.is_late, everywhere)) >= {
        (False, "may come from the new coil")
    }
    assert not any(x.robust for x in case.verdicts(3.0 * case.is_late, everywhere))


def test_a_concern_touches_only_what_it_could_explain():
    concern = Concern("", "", contrasts=["late"], spares=["region"])
    assert concern.could_explain("late", "strength") and Concern("", "").could_explain("a", "b")
    assert not concern.could_explain("late", "region")
    assert not concern.could_explain("early", "strength")


def test_a_check_that_cannot_be_made_is_named_and_does_not_count():
    case = Case()
    case.motion[:], expected = np.nan, "not checked for motion, which is not recorded"
    assert np.mean([x == (True, expected) for x in case.verdicts(4.0 * case.is_late)]) >= 0.9


def test_a_confound_that_coincides_with_the_contrast_leaves_nothing_robust():
    case = Case()
    case.volumes = 150.0 - 70 * case.is_late
    verdicts = case.verdicts(4.0 * case.is_late)
    assert share(verdicts, "usable volumes, which coincides with the contrast") == 1
    assert not any(x.robust for x in verdicts)
    case.volumes = 150.0 - 70 * case.table.visit.to_numpy()  # Both groups changed together.
    assert np.mean([x.robust for x in case.verdicts(4.0 * case.is_late)]) >= 0.9


def test_those_who_left_are_told_from_those_who_missed_a_visit():
    table = cohort(np.random.default_rng(0), [1] * 8, dropout=0).drop(index=[1, 5, 7, 8])
    for modelling in ({}, {"time": "age"}):
        is_complete, has_left = dropout.attendance(design_of(table, **modelling))
        assert np.flatnonzero(~is_complete).tolist() == [0, 1, 2]
        assert np.flatnonzero(has_left).tolist() == [1, 2]
    few = cohort(np.random.default_rng(0), [1] * 8, dropout=0).query("visit < 2 or family == 0")
    assert dropout.attendance(design_of(few, time="age")).has_left.sum() == 7
    dated = table.assign(session=[f"day{n}" for n in range(len(table))])
    assert dropout.attendance(design_of(dated, time="age")).has_left.sum() == 3


def test_leavers_who_differed_at_baseline_are_found_and_explained():
    rng = np.random.default_rng(0)
    table = cohort(rng, [1] * 80, 2, 0)
    table = table[(table.visit == 0) | (table.usual > -0.5)].reset_index(drop=True)
    design, others = design_of(table, formula="group + enrolled"), noise(rng, table, 30).T
    came = dropout.attendance(design)
    kinds = {
        dropout.COVARIATE: dropout.covariate_columns(design),
        dropout.NETWORK: {"IC01": table.score.to_numpy()} | dict(enumerate(others)),
    }
    assert (
        dropout.compare_at_baseline(
            design, came.has_left, kinds | {dropout.COVARIATE: {}}, 0
        ).name.size
        == 31
    )
    found = dropout.compare_at_baseline(design, came.has_left, kinds, 0).set_index("name")
    assert found.index[found.p_fwe < 0.05].tolist() == ["IC01"]
    first = table[table.visit == 0]
    stayed, left = first.enrolled[first.usual > -0.5], first.enrolled[first.usual <= -0.5]
    assert_allclose(
        found.loc["enrolled", ["stayed", "left"]].tolist(), [stayed.mean(), left.mean()]
    )
    assert abs(found.p["enrolled"] - stats.ttest_ind(stayed, left).pvalue) < 0.04
    text = " ".join(dropout.in_sentences(design, came, found.reset_index()))
    assert f"{len(left)} had no usable scan" in text and "differed at baseline, in IC01" in text


def test_a_smaller_loss_counts_only_if_the_finding_loses_its_p_too():
    repeat = Repeat(np.array([0.6, 0.75, 0.75, 0.9]), np.array([0.01, 0.01, 0.06, 0.06]), False)
    assert repeat.fails.tolist() == [True, False, True, False]


def test_a_concern_reaches_the_findings_that_it_could_explain():
    case = Case()
    values, testing = case.noise[:, :1] + 5.0 * case.is_late[:, None], Options(n_permutations=99)
    family = measure_family(values, ["IC01"], case.design, case.contrast, testing)
    families = {("c", "strength"): family, ("c", "region"): family}
    concern = Concern("the gain", "", spares=["region"])
    found = judged_findings(families, [case.contrast], Checks(case.design, {}), [concern])
    assert dict(zip(found.measure, found.robust, strict=True)) == {
        "strength": "false",
        "region": "true",
    }


def test_usable_volumes_are_summed_over_a_visits_included_runs():
    design = Case([1] * 4).design
    rows = design.table[["participant_id", "session"]].to_numpy()
    run = {"n_volumes": 100, "n_dummy": 3, "n_censored": 7}
    runs = [
        run | {"participant_id": person, "session_id": f"ses-{session}", "included": included}
        for person, session in rows
        for included in (True, True, False)
    ]
    visits = [{"subject": x.removeprefix("sub-"), "session": y, "mean_fd": 0.1} for x, y in rows]
    assert visit_quality(runs, visits, design)[VOLUMES].tolist() == [180] * 8


def test_a_concern_that_both_groups_share_spares_their_difference_in_change():
    case = Case()
    names = (case.table.participant_id + " ses-" + case.table.session)[case.table.visit == 1]
    concern = Concern("a displacement", "", list(names), cancels=True)
    assert share(case.verdicts(3.0 * case.is_late, concern), "displacement") == 0
    case.contrast = make_contrast(case.design, "own", "[session=2] - [session=1]")
    assert share(case.verdicts(3.0 * case.is_late, concern), "may come from a displacement") == 1


def test_an_effect_must_exceed_the_bias_that_unlike_scans_leave_on_all_measures():
    case = Case([1] * 400)
    values = case.noise + np.outer(case.is_late, case.rng.normal(0.4, 0.3, 50))
    values[:, 0] += 3 * case.is_late

    def robust(gap):
        bounds = Bounds(gap * case.is_late[:, None], {"strength": values})
        found = Checks(case.design, {}, bounds).judge(
            dict(enumerate(values.T)), case.contrast, (), "strength"
        )
        return [name for name, verdict in found.items() if "bias" not in (verdict.caveat or "")]

    assert robust(1.4)[0] == 0 and len(robust(1.4)) <= 2 and len(robust(0.0)) == 50


def test_a_cluster_must_be_larger_than_a_region_to_stand_out_from_unlike_scans():
    case = Case()
    values = {"x": case.noise[:, 0] + 3 * case.is_late}

    def is_within(kind, gap):
        checks = Checks(case.design, {}, Bounds(gap * case.is_late[:, None], {}))
        return "bias" in (checks.judge(values, case.contrast, (), kind)["x"].caveat or "")

    assert is_within("cluster", 3.0) and not is_within("region", 3.0)
    assert not is_within("cluster", 0.1)


@pytest.mark.parametrize("error", [0.005, 0.05])
def test_a_finding_that_an_image_shows_too_is_not_robust(error):
    case = Case()
    values = {"R1": 1 - 0.5 * case.is_late + case.noise[:, 0] / 10}
    even = case.rng.normal(0.6, error, len(case.table))

    def verdict(means):
        images = {"R1": {"gm": {"there": means}}}
        return Checks(case.design, {}).judge(values, case.contrast, images=images)["R1"]

    robust, caveat = verdict(even * (1 - 0.5 * case.is_late))
    assert not robust and "gm there" in caveat
    robust, caveat = verdict(even)
    assert robust and "when gm is allowed for" in caveat
    at_baseline, lasting = np.where(case.table.visit, np.nan, even), np.repeat(even[::2], 2)
    assert verdict(at_baseline).caveat.startswith("not checked for gm, which too many")
    assert verdict(lasting).caveat.startswith("not checked for gm, which does not vary")


def test_a_group_that_was_never_due_at_a_visit_has_not_left():
    table = cohort(np.random.default_rng(0), [1] * 24, 3, 0)
    table = table.query("visit < 2 or group == 'patient'")
    gone = table[table.visit == 2].index[:2]
    design = design_of(table.drop(index=gone), formula="group")
    came = dropout.attendance(design)
    assert came.has_left.sum() == 2 and came.is_complete.sum() == 22
    assert dropout.attendance(design, {(table.participant_id[gone[0]], "3")}).has_left.sum() == 1
