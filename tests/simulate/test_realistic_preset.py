import numpy as np
import pytest

from lica_nipype.errors import InputError
from lica_nipype.simulate import simulate

SMALL = {"voxel_size": 12, "n_volumes": 40, "n_networks": 4}


def last_patient_scan(**options):
    study = simulate(**SMALL, n_subjects=2, dropout=0, **options)
    return study, study.scan(-1)


def test_the_default_cohort_keeps_everybody_at_baseline_and_loses_a_fifth_later():
    table = simulate(voxel_size=12).table
    baseline = table[table.session_id == "ses-1"]
    assert baseline.group.value_counts().to_dict() == {"control": 12, "patient": 12}
    assert len(table) - len(baseline) == 38


def test_adni_has_the_groups_of_the_paper():
    study = simulate("adni", voxel_size=12)
    people = study.table.drop_duplicates("participant_id")
    assert people.group.value_counts().to_dict() == {"CN": 16, "EMCI": 17, "LMCI": 12, "AD": 6}
    assert people[people.group == "AD"].age.mean() == pytest.approx(80.3, abs=0.05)
    assert (len(study), study.repetition_time, len(study.scan(0).bold)) == (153, 3, 140)


def test_a_scan_depends_on_the_seed_and_not_on_what_was_made_before():
    first, second = simulate(**SMALL), simulate(**SMALL)
    second.scan(7)
    np.testing.assert_array_equal(first.scan(3).bold, second.scan(3).bold)
    assert not np.allclose(first.scan(0).bold, simulate(**SMALL, seed=1).scan(0).bold)


def test_without_nuisance_a_scan_is_its_networks_on_a_drifting_baseline():
    _, scan = last_patient_scan(
        noise=0, n_artefacts=0, motion=0, global_signal=False, scanner=False
    )
    rest = scan.bold - scan.time_courses @ scan.maps
    relative = rest / rest.mean(axis=0)
    assert np.ptp(relative, axis=1).max() < 1e-5
    assert np.abs(np.diff(relative[:, 0], 2)).max() < 1e-5


def test_the_planted_effect_lowers_one_node_of_one_network():
    study, scan = last_patient_scan()
    null_study, null_scan = last_patient_scan(effect=0)
    ratio = scan.maps / null_scan.maps
    assert np.median(ratio[study.changed]) == pytest.approx(0.7, abs=0.02)
    assert (ratio[0, study.nodes[0] > 1] == 1).all()
    np.testing.assert_array_equal(scan.maps[1:], null_scan.maps[1:])
    for control_or_baseline in range(4):
        planted, null = study.scan(control_or_baseline), null_study.scan(control_or_baseline)
        np.testing.assert_array_equal(planted.bold, null.bold)
    assert not null_study.changed.any() and not null_study.beta_maps.any()


def test_a_change_in_strength_scales_one_time_course_and_no_map():
    _, null = last_patient_scan()
    _, weaker = last_patient_scan(strength_effect=0.4)
    np.testing.assert_allclose(weaker.time_courses, null.time_courses * [1, 0.6, 1, 1], rtol=1e-5)
    np.testing.assert_array_equal(weaker.maps, null.maps)


def test_a_change_in_connectivity_lowers_one_correlation():
    def correlations(fall):
        options = SMALL | {"n_volumes": 3000, "voxel_size": 16, "connectivity_effect": fall}
        return np.corrcoef(simulate(**options, dropout=0).scan(-1).time_courses.T)

    expected = np.zeros((4, 4))
    expected[[2, 3], [3, 2]] = -0.4
    np.testing.assert_allclose(correlations(0.4) - correlations(0), expected, atol=0.05)


def test_spread_doubles_the_second_groups_variability_and_keeps_its_mean():
    study = simulate(**SMALL, group_sizes=(40, 60), n_visits=1, spread=2, effect=0)
    maps = np.array([study.scan(index).maps[study.nodes > 0] for index in range(100)])
    assert maps[40:].std(axis=0).mean() / maps[:40].std(axis=0).mean() == pytest.approx(2, abs=0.2)
    truth = study.population_maps[study.nodes > 0].mean()
    assert [maps[:40].mean(), maps[40:].mean()] == pytest.approx([truth] * 2, rel=0.04)


def test_slopes_that_differ_leave_the_baseline_alone():
    plain, last = last_patient_scan()
    varied, varied_last = last_patient_scan(slope_spread=0.3)
    np.testing.assert_array_equal(plain.scan(3).maps, varied.scan(3).maps)
    assert np.abs(last.maps - varied_last.maps).max() > 0.1


def test_runs_share_their_visits_maps_and_months_can_be_irregular():
    study = simulate(**SMALL, n_runs=2, irregular_months=True)
    np.testing.assert_array_equal(study.scan(0).maps, study.scan(1).maps)
    assert not np.allclose(study.scan(0).time_courses, study.scan(1).time_courses)
    months = study.table.groupby("session_id").months
    assert months.max()["ses-1"] == 0 and months.nunique()["ses-2"] > 10
    assert months.max()["ses-2"] < months.min()["ses-3"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"preset": "study4"}, "study4"),
        ({"tau2": 4}, "no option --tau2"),
        ({"dropout": float("nan")}, "--dropout"),
        ({"n_subjects": 2.5}, "whole number"),
        ({"n_subjects": 10, "group_sizes": (2, 3)}, "add up to 5"),
        ({"n_networks": 3, "connectivity_effect": 0.2}, "at least 4"),
        ({"preset": "adni", "group_sizes": (2, 3)}, "give 4"),
    ],
)
def test_bad_options_are_refused_by_name(options, named):
    with pytest.raises(InputError, match=named):
        simulate(**options)


def test_the_global_signal_adds_one_brain_wide_source_and_changes_nothing_else():
    added = last_patient_scan()[1].bold - last_patient_scan(global_signal=False)[1].bold
    sizes = np.linalg.svd(added, compute_uv=False)
    assert sizes[1] < 1e-3 * sizes[0]
    assert added.std(axis=0).mean() == pytest.approx(0.3 * 8, rel=0.1)


def test_a_scanner_makes_the_mean_and_the_noise_uneven_and_a_coil_changes_one_visit():
    size = SMALL | {"n_subjects": 2, "n_visits": 2, "dropout": 0}
    usual, other = simulate(**size), simulate(**size, coil_visit=2, coil_change=0.2)
    bold = usual.scan(1).bold
    for image in (bold.mean(axis=0), np.diff(bold, axis=0).std(axis=0) / bold.mean(axis=0)):
        assert np.percentile(image, 99) > 2 * np.percentile(image, 1)
    np.testing.assert_array_equal(other.scan(0).bold, usual.scan(0).bold)
    gains = np.log(other.scan(1).bold / bold)
    assert gains.std(axis=0).max() < 1e-4 and gains[0].std() == pytest.approx(0.2, rel=0.05)


def test_one_visit_of_one_group_can_be_shorter_and_noisier():
    size = SMALL | {"n_subjects": 2, "n_visits": 2, "dropout": 0, "n_volumes": 80, "scanner": False}
    even, quiet = simulate(**size), simulate(**size, noise=0)
    uneven = simulate(**size, poor_visit=2, poor_group=2, poor_length=0.5, poor_noise=2)
    for index in range(3):
        np.testing.assert_array_equal(uneven.scan(index).bold, even.scan(index).bold)
    poor, usual, signal = (study.scan(3).bold for study in (uneven, even, quiet))
    assert len(poor) == len(uneven.scan(3).confounds) == 40
    np.testing.assert_allclose(poor - signal[:40], 2 * (usual - signal)[:40], atol=1e-2)
