"""Components by name, the user's own places and measures, and the spectrum, through the command."""

import html
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lica_nipype import InputError, LicaWarning, load_results
from lica_nipype.report.summary import stated_tests
from lica_nipype.simulate import simulate, write_study
from lica_nipype.simulate.randomness import autoregress
from lica_nipype.stats.measures.individuals import individual_changes
from lica_nipype.stats.models.families import STATISTICS
from tests.command.studies import Study

PAGE = (Path(__file__).parents[2] / "docs/hypotheses.md").read_text()
DECLINE, OWN = "patientVscontrolChangeTo2", "patientChangeTo2"
KEYS, PLACE = ["participant_id", "session_id"], [40, 20, 30]
USUAL = "-n", 6, "--n-permutations", 199


def ball(centre, radius=20, size=4.0):
    """A mask on a finer grid than the scans', which runs from right to left."""
    affine = nib.affines.from_matvec(np.diag([-size, size, size]), [90, -126, -72])
    places = nib.affines.apply_affine(affine, np.moveaxis(np.indices((46, 55, 46)), 0, -1))
    return nib.Nifti1Image((np.linalg.norm(places - centre, axis=-1) < radius).astype("u1"), affine)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """In the patients, a place joins the default mode network, and the visual network slows.

    The link between the next two networks also comes and goes.
    """
    study = Study(tmp_path_factory.mktemp("hypotheses"))
    size = {"n_subjects": 24, "n_visits": 2, "n_networks": 6, "voxel_size": 12, "dropout": 0}
    truth = simulate(effect=0, scanner=False, noise=0.5, **size)
    places = nib.affines.apply_affine(truth.affine, np.argwhere(truth.mask))
    blob = np.exp(-0.5 * (np.linalg.norm(places - PLACE, axis=1) / 13) ** 2)

    def scan(index):
        own, row = truth.scan(index), truth.table.iloc[index]
        if (row.group, row.session_id) != ("patient", "ses-2"):
            return own
        old, new = own.time_courses, own.time_courses.copy()
        autoregress(new[:, 1:2], 0.9)
        new[:, 3] += 2 * old[:, 2] * np.sign(np.arange(len(old)) - len(old) / 2)
        new *= old.std(axis=0) / new.std(axis=0)
        return replace(
            own, bold=own.bold + (new - old) @ own.maps + 0.3 * np.outer(old[:, 0], blob)
        )

    write_study(replace(truth, make_scan=scan), study.data)
    ball(PLACE).to_filename(study.folder / "hippocampus.nii.gz")
    study.run(*USUAL, "--spectrum")
    return study


@pytest.fixture(scope="module")
def results(study):
    return load_results(study.out)


def called(results, name):
    return results.metrics.set_index("name").component[name]


def changes(results, values):
    """Each person's change in `values` (visits,): the patients', and then the controls'."""
    table = results.design.assign(value=values)
    wide = table.pivot(index=["group", KEYS[0]], columns=KEYS[1], values="value")
    return [(wide["ses-2"] - wide["ses-1"])[group] for group in ("patient", "control")]


def test_the_default_finds_the_place_that_joined_and_the_network_that_slowed(results):
    assert results.contrasts[OWN].summary["Testing"]["fwe_method"] == "patches"
    found = results.findings.query("p_study < 0.05 and contrast == @OWN")
    default_mode = called(results, "default mode")
    [cluster] = (
        results.contrasts[OWN]
        .clusters.query("p_fwe < 0.05 and component == @default_mode")
        .itertuples()
    )
    assert f"{default_mode}_{OWN}_C{cluster.cluster}" in set(found.name)
    assert np.linalg.norm(np.subtract([cluster.x, cluster.y, cluster.z], PLACE)) < 20
    assert cluster.ci_low > 0 and cluster.size < 60
    slower = found.query("measure == 'spectrum'")
    assert slower.name.tolist() == [called(results, "visual")] and (slower.effect > 0.1).all()


@pytest.fixture(scope="module")
def stated(study):
    """The manual's command, on a copy. The file of places is then removed."""
    other = Study(study.folder / "stated", study.data)
    shutil.copytree(study.out, other.out)
    path = shutil.copy(study.folder / "hippocampus.nii.gz", other.folder)
    [line] = re.findall(r"lica-nipype DATA OUT group (.*--rois.*)", PAGE)
    options = [path if x == "hippocampus.nii.gz" else x for x in shlex.split(line)]
    usual = [*USUAL, "--nuisance-regressors", "24P", "--plugin", "Linear"]
    other.run(*options, usual=usual)
    Path(path).unlink()
    return other


def test_a_places_mean_is_tested_and_alone_counts_in_p_study(stated):
    results = load_results(stated.out)
    network, table = called(results, "default mode"), stated.table(f"*{DECLINE}_desc-lica_rois.tsv")
    assert list(table) == ["name", "component", "roi", *STATISTICS]
    assert table.iloc[:, :3].to_numpy().tolist() == [
        [f"{network}_hippocampus", network, "hippocampus"]
    ]
    values = results.values.query("measure == 'roi'").value.to_numpy()
    assert_allclose(table.effect / table.se, stats.ttest_ind(*changes(results, values))[0], 1e-3)
    inside = nib.affines.apply_affine(results.mask.affine, np.argwhere(results.mask.get_fdata()))
    near = np.linalg.norm(inside - PLACE, axis=1) < 20
    maps = (
        results.visit_maps(*x, shrunk=False).get_fdata() for x in results.design[KEYS].to_numpy()
    )
    means = [x[results.mask.get_fdata() > 0][near, int(network[2:]) - 1].mean() for x in maps]
    assert np.corrcoef(values, means)[0, 1] > 0.97
    strengths = results.values.query("measure == 'strength'").pivot(index=KEYS, columns="name")
    again = results.test_values(strengths.value, results.contrasts[DECLINE].expression)
    stored = results.contrasts[DECLINE].strength
    assert_allclose(again.set_index("name").p_fwe[stored.component], stored.p_fwe)
    findings = results.findings
    assert findings.p_study.notna().equals(findings.measure == "roi")
    assert findings.query("contrast == @DECLINE and measure == 'roi'").p_study.item() < 0.05
    assert_allclose(results.test(results.contrasts[DECLINE].expression).rois.z, table.z, 1e-4)


def test_the_texts_say_what_was_stated_and_give_every_stated_test(stated):
    methods, text = (
        (stated.out / f"logs/desc-lica_{x}.md").read_text() for x in ("CITATION", "RESULTS")
    )
    assert "named default mode and the places in hippocampus.nii.gz" in methods
    assert "corrected over the stated tests (rois)" in methods
    listed = text.partition("The stated tests gave")[2]
    assert len(re.findall(r"in hippocampus .*?95% interval .*?uncorrected p", listed)) == 5
    assert "for group control" in listed and "Stated tests" in html.unescape(
        (stated.out / "desc-lica_report.html").read_text()
    )


def test_a_mask_confines_the_maps_tests_and_always_gives_a_row(study, results):
    mask = study.folder / "hippocampus.nii.gz"
    own = results.test("[session=2, group=control] - [session=1, group=control]", test_region=mask)
    tested = np.argwhere(own.z.get_fdata().any(axis=-1))
    distances = np.linalg.norm(nib.affines.apply_affine(own.z.affine, tested) - PLACE, axis=1)
    assert 10 < len(tested) < 30 and distances.max() < 24
    assert len(own.clusters) and own.clusters.p_fwe.min() > 0.05
    assert not results.test(own.expression, n_permutations=0).rois.size
    printed = study.run(*USUAL, "--test-region", mask, "--spectrum", "--desc", "mask")
    findings = (masked := load_results(study.out, "mask")).findings
    assert findings.p_study.notna().equals(findings.measure.isin(["cluster", "spectrum"]))
    assert len(stated_tests(masked._analysis, [None] * 6)) == 1 + 5 * (1 + 6)
    assert "over the tests that were stated" in printed and (findings.p_study < 0.05).any()


def test_labels_keep_their_names_as_text_and_a_same_grid_gives_plain_means(results, tmp_path):
    inside = results.mask.get_fdata() > 0
    labels = inside * (1 + np.indices(inside.shape)[0] % 3)
    labels[0, 0, 0], labels[1, :10, :10] = 5, 4
    labels[tuple(np.argwhere(inside)[-1])] = 4
    nib.Nifti1Image(labels.astype("u1"), results.mask.affine).to_filename(tmp_path / "a.nii")
    (tmp_path / "a.tsv").write_text("index\tname\n1\tleft <b>/x\n2\tIC02\n3\tR1\n4\tedge\n5\tair\n")
    with pytest.warns(LicaWarning, match="inside the analysis mask: edge \\(1%\\), air \\(0%\\)"):
        own = results.test("[session=2] - [session=1]", rois=tmp_path / "a.nii", test_components=1)
    assert own.rois.name.tolist() == ["IC01_left_b_x", "IC01_IC02_roi", "IC01_R1_roi", "IC01_edge"]
    assert own.rois.roi.tolist() == ["left <b>/x", "IC02", "R1", "edge"]
    means = [own.effect.get_fdata()[inside & (labels == n), 0].mean() for n in (1, 2, 3, 4)]
    assert_allclose(own.rois.effect, means, atol=1e-5)


@pytest.mark.parametrize(
    ("option", "name", "centre", "cause"),
    [
        ("--rois", "far.nii.gz", [500, 0, 0], "is not one image of whole-number labels"),
        ("--test-region", "far.nii.gz", [500, 0, 0], "has no voxel inside"),
        ("--rois", "space-T1w_mask.nii.gz", PLACE, "is in space T1w"),
        ("--test-region", "absent.nii.gz", None, "absent.nii.gz"),
        ("--test-region", "everywhere", None, "give all, active or a .nii mask"),
    ],
)
def test_bad_places_are_refused_before_any_work(study, tmp_path, option, name, centre, cause):
    if centre:
        ball(centre).to_filename(tmp_path / name)
    other = Study(tmp_path, study.data)
    assert cause in " ".join(other.run(option, tmp_path / name, status=2).split())
    assert not other.out.exists()


def test_a_band_that_is_too_narrow_for_the_spectrum_is_refused_before_any_work(study, tmp_path):
    printed = Study(tmp_path, study.data).run("--spectrum", "--upper-bpf", 0.039, status=2)
    assert "--spectrum needs most of the band" in printed and not (tmp_path / "out").exists()


def test_a_person_is_not_judged_in_a_place_that_their_scan_lacks(stated):
    analysis = load_results(stated.out)._analysis
    model, voxels = analysis.model, analysis.places.members[1]
    model.fit = replace(model.fit, missing=np.array([np.full_like(voxels, 47), voxels]))
    table = individual_changes(model, np.arange(48) < 24, np.full(48, 100.0), analysis.testing)
    judged = table.query("measure == 'roi'").participant_id
    assert set(table.participant_id) - set(judged) == {"sub-24"}


def test_a_name_takes_every_component_that_it_fits(results):
    def tested(**options):
        return results.test("[session=2] - [session=1]", n_permutations=0, **options).strength

    assert tested(test_components="Default-Mode Network").component.tolist() == [
        called(results, "default mode")
    ]
    sides = {called(results, f"{side} frontoparietal") for side in ("left", "right")}
    with pytest.warns(LicaWarning, match="all of them are taken"):
        left = tested(exclude_components=["frontoparietal", "IC01"]).component
    assert set(left) == set(results.component_names) - sides - {"IC01"}
    with pytest.raises(InputError, match=r"fits no network.*default mode \(IC0\d\)"):
        tested(test_components="vis")


@pytest.mark.parametrize("measure", ["region", "strength", "connectivity", "spectrum"])
def test_the_stored_values_give_the_stored_statistics(study, results, measure):
    values = study.table("*_desc-lica_values.tsv").query("measure == @measure")
    wide = values.pivot(index=KEYS, columns="name", values="value").sample(frac=1, random_state=0)
    stored = results.contrasts[DECLINE]._named()[measure].set_index("name")
    stored = stored[~stored.get("retested", pd.Series(False, stored.index))]
    found = results.test_values(wide, results.contrasts[DECLINE].expression).set_index("name")
    columns = [x for x in STATISTICS if x != "p_fdr" or len(stored) == len(found)]
    assert_allclose(found.loc[stored.index, columns], stored[columns], 2e-3, 1e-4)


def test_own_values_get_welchs_test_and_an_account_of_what_is_missing(results, tmp_path):
    table = results.design.assign(mine=np.random.default_rng(0).normal(size=48))
    table.to_csv(tmp_path / "mine.csv", index=False)
    expression = results.contrasts[DECLINE].expression
    [row] = results.test_values(tmp_path / "mine.csv", expression).itertuples()
    welch = stats.ttest_ind(*changes(results, table.mine))
    assert_allclose(
        [row.p, row.ci_low, row.ci_high], [welch.pvalue, *welch.confidence_interval()], 1e-3
    )
    with pytest.warns(LicaWarning, match="lack of a value: 2 visits"):
        fewer = results.test_values(table[2:], expression)
    patients, controls = changes(results, table.mine)
    assert_allclose(fewer.effect, patients.mean() - controls[1:].mean(), 1e-3)
    for bad, cause in (
        (table.assign(note="fine"), "note holds text"),
        (results.design, "a column of numbers"),
        (pd.concat([table, table.assign(mine=1.0)]), "sub-01"),
    ):
        with pytest.raises(InputError, match=cause):
            results.test_values(bad, expression)


def test_the_recipe_for_dynamic_connectivity_finds_the_link_that_comes_and_goes(study, results):
    [code], made = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {}
    exec(code.replace('"OUT"', repr(str(study.out))), made)
    best = made["tested"].sort_values("p").iloc[0]
    assert set(best["name"].split(" with ")) == {
        called(results, x) for x in ("sensorimotor", "auditory")
    }
    assert best.effect > 0 and best.p_fwe < 0.05


def test_levels_order_the_groups_in_contrasts_and_tables(study):
    formula = "C(group, levels=[patient, control])"
    study.run("-n", 6, "--formula", formula, "--desc", "order")
    results = load_results(study.out, "order")
    assert list(results.contrasts)[2:] == [OWN, "controlChangeTo2", "controlVspatientChangeTo2"]
    for kind in ("flow", "participants"):
        assert study.table(f"*order_{kind}.tsv").group.unique()[:2].tolist() == [
            "patient",
            "control",
        ]
