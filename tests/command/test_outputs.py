"""The derivatives: their names, their content, and running again."""

import json
import pickle
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from nilearn.signal import clean as nilearn_clean

from benchmarks.studies import match
from lica_nipype import InputError, LicaWarning, load_results
from lica_nipype.store.names import sidecar
from tests.command.studies import POPULATION, edit_image, edit_table

SPACE = "MNI152NLin2009cAsym"
CONTRASTS = [
    *(f"patientVscontrolAt{visit}" for visit in "123"),
    *(f"{name}ChangeTo3" for name in ("control", "patient", "patientVscontrol")),
]


def files(folder):
    return {p for p in folder.rglob("*") if p.is_file() and not {".lica", "logs"} & set(p.parts)}


def test_every_promised_file_is_there_with_its_sidecar(clean):
    visit = f"sub-01/ses-1/func/sub-01_ses-1_task-rest_space-{SPACE}_desc-lica"
    group = f"tpl-{SPACE}/func/tpl-{SPACE}_task-rest_"
    expected = [
        visit + end
        for end in (
            "_components.nii.gz",
            "_mixing.tsv",
            "_relmat.tsv",
            "PCA_components.nii.gz",
            "PCA_mixing.tsv",
        )
    ]
    expected += [
        f"{group}desc-lica_{end}"
        for end in (
            "components.nii.gz",
            "decomposition.json",
            "metrics.tsv",
            "design.tsv",
            "qc.tsv",
            "regions.nii.gz",
            "regions.tsv",
            "values.tsv",
            "findings.tsv",
        )
    ]
    expected += [
        f"{group}stat-prob_desc-lica_components.nii.gz",
        f"tpl-{SPACE}/anat/tpl-{SPACE}_desc-lica_mask.nii.gz",
    ]
    for name in CONTRASTS:
        expected += [
            f"{group}contrast-{name}_stat-{x}_desc-lica_statmap.nii.gz"
            for x in ("effect", "variance", "z", "p")
        ]
        expected += [
            f"{group}contrast-{name}_{x}"
            for x in (
                "stat-p_desc-licaFDR_statmap.nii.gz",
                "desc-lica_regions.tsv",
                "desc-lica_clusters.tsv",
                "desc-lica_clusters.nii.gz",
            )
        ]
    found = files(clean.out)
    assert not {clean.out / name for name in [*expected, ".bidsignore"]} - found
    assert all(sidecar(path) in found for path in found if path.name != ".bidsignore")
    assert not [path for path in found if "Denoised" in path.name or "FWE" in path.name]
    assert clean.description()["FormatVersion"] == 6


def test_maps_lie_on_the_input_grid_and_match_the_truth(clean):
    mask = clean.values("*_mask.nii.gz") > 0
    image = nib.load(clean.output(POPULATION))
    truth = nib.load(clean.data / "derivatives/truth/desc-population_components.nii.gz")
    assert np.allclose(image.affine, truth.affine) and image.shape == truth.shape
    assert match(truth.get_fdata()[mask].T, image.get_fdata()[mask].T)[2].min() > 0.75
    p = clean.values("*At1_stat-p_desc-lica_statmap.nii.gz")
    assert (p[~mask] == 1).all() and (p[mask] > 0).all()


def test_time_courses_have_a_row_for_each_volume_and_correlations_are_those_tested(clean):
    mixing = clean.table("*desc-lica_mixing.tsv", "sub-02/ses-1")
    confounds = pd.read_csv(clean.inputs("_timeseries.tsv", "sub-02/ses-1")[0], sep="\t")
    censored = (confounds.framewise_displacement > 0.5) | (confounds.index < 2)
    assert list(mixing) == ["IC01", "IC02", "IC03"] and mixing.IC01.isna().equals(censored)
    values = load_results(clean.out).values.query("measure == 'connectivity'")
    tested = values.query("participant_id == 'sub-02' and session_id == 'ses-1'").value
    written = clean.table("*_relmat.tsv", "sub-02/ses-1").to_numpy()[np.triu_indices(3, 1)]
    np.testing.assert_allclose(written, np.tanh(tested), atol=1e-5)


def test_the_validator_finds_no_error_and_pybids_can_query(study):
    study.run(
        "--write-denoised",
        "--write-variances",
        "--omnibus",
        "--predict",
        "old: [group=patient]",
        "--n-permutations",
        9,
    )
    assert study.validator_errors() == []
    layout = BIDSLayout(study.out, validate=False, is_derivative=True)
    (found,) = layout.get(subject="01", session="1", desc="licaDenoised", extension=".nii.gz")
    assert found.get_metadata()["RepetitionTime"] == nib.load(found.path).header.get_zooms()[3] == 2
    visits = layout.get(
        subject=layout.get_subjects(), desc="lica", suffix="relmat", extension=".tsv"
    )
    assert len(visits) == len(study.table("*_design.tsv"))
    assert study.values("*stat-variance_desc-lica_components.nii.gz", "sub-01/ses-1").max() > 0
    assert study.values("*contrast-anyGroup_stat-F_*.nii.gz").min() == 0
    predicted = load_results(study.out).predict("[group=patient]")
    np.testing.assert_allclose(
        study.values("*pattern-old_stat-se_*.nii.gz"),
        predicted.standard_error.get_fdata(),
        rtol=1e-4,
    )


def test_values_in_censored_frames_change_nothing(study, clean):
    for bold, table in zip(
        study.inputs("_bold.nii.gz"), study.inputs("_timeseries.tsv"), strict=True
    ):
        moved = pd.read_csv(table, sep="\t").framewise_displacement > 0.5
        moved[:2] = True

        def spoil(data, _, moved=moved):
            data[..., moved] = np.resize([np.nan, 1e30, -np.inf, 0], moved.sum())

        edit_image(bold, spoil)
    study.run()
    assert study.table("*_qc.tsv").n_censored.sum() > 0
    for path in files(clean.out):
        if path.suffix != ".json":
            assert (study.out / path.relative_to(clean.out)).read_bytes() == path.read_bytes(), path


def test_the_denoised_image_equals_nilearns_residuals(study):
    options = ["--disable-bandpass-filter", "--fd-thresh", 0, "--smoothing", 0, "--dummy-scans", 0]
    study.run(
        *options,
        "--write-denoised",
        "--nuisance-regressors",
        "24P",
        "--participant-label",
        "01",
        level="participant",
    )
    mask = nib.load(study.inputs("_mask.nii.gz")[0]).get_fdata() > 0
    confounds = pd.read_csv(study.inputs("_timeseries.tsv")[0], sep="\t").filter(
        regex="^(trans|rot)_"
    )
    expected = nilearn_clean(
        nib.load(study.bold()).get_fdata()[mask].T,
        confounds=confounds.bfill(),
        detrend=False,
        standardize=None,
        filter=False,
    )
    found = study.values("*Denoised_bold.nii.gz", "sub-01/ses-1")[mask].T
    np.testing.assert_allclose(found, expected - expected.mean(axis=0), atol=2e-3)


@pytest.mark.parametrize("desc", ["lica", "other"])
def test_a_new_formula_reuses_the_fit_and_leaves_nothing_stale(study, clean, desc, monkeypatch):
    shutil.copytree(clean.out, study.out)
    for name in ("reduce.denoise_run", "fit.estimate"):
        monkeypatch.setattr(f"lica_nipype.stages.{name}", None)
    study.run("--formula", "age", "--desc", desc)
    names = {path.name for path in study.out.glob(f"tpl-*/func/*contrast*_desc-{desc}*")}
    assert names and all("contrast-age" in name for name in names)
    assert len(load_results(study.out).contrasts) == (4 if desc == "lica" else 6)
    visit = load_results(study.out, desc).visit_maps("01", "1").get_fdata()
    assert np.array_equal(visit, clean.values("*desc-lica_components.nii.gz", "sub-01/ses-1"))


def test_a_person_who_is_no_longer_selected_leaves_no_maps(study, clean):
    shutil.copytree(clean.out, study.out)
    study.run("--participant-label", *(f"0{number}" for number in range(2, 9)))
    assert all("licaPCA" in path.name for path in files(study.out / "sub-01"))


def test_load_results_answers_as_the_command_does(study, clean):
    expression = "[age=71] - [age=70]"
    study.run(
        "--formula",
        "group + age",
        "--constant-terms",
        "age",
        "--contrast",
        f"year: {expression}",
        "--n-permutations",
        30,
    )
    stored = load_results(study.out).contrasts["year"]
    changed = load_results(clean.out).with_design("group + age", constant_terms=["age"])
    fresh = changed.test(expression, n_permutations=30)
    for stat in ("effect", "variance", "z", "p", "p_fdr", "p_fwe"):
        np.testing.assert_allclose(
            getattr(fresh, stat).get_fdata(), getattr(stored, stat).get_fdata(), rtol=1e-5
        )
    for table in ("strength", "connectivity", "clusters"):
        tables = (getattr(x, table).fillna({"anatomy": ""}) for x in (fresh, stored))
        pd.testing.assert_frame_equal(*tables, check_dtype=False)
    np.testing.assert_allclose(changed.components.get_fdata(), study.values(POPULATION), atol=1e-5)
    with pytest.raises(InputError, match="no finished analysis called other"):
        load_results(clean.out, "other")


def test_with_design_reads_a_column_as_its_own_formula_says(study):
    edit_table(study.data / "participants.tsv", lambda table: table.assign(dose=[0, 5] * 4))
    study.run("--formula", "C(dose)")
    assert "doseAt1" in load_results(study.out).with_design("dose").test_standard()


def test_a_cluster_row_describes_its_peak(clean):
    result = load_results(clean.out).test("[session=3] - [session=1]", cluster_threshold=2)
    for row in result.clusters.head(3).itertuples():
        place = nib.affines.apply_affine(np.linalg.inv(result.z.affine), [row.x, row.y, row.z])
        at = (*np.round(place).astype(int), int(row.component[2:]) - 1)
        assert (result.z.get_fdata()[at], result.effect.get_fdata()[at]) == (row.peak_z, row.effect)
        assert row.ci_low < row.effect < row.ci_high and row.ci_low * row.ci_high > 0
    assert result.clusters["size"].sum() == (np.abs(result.z.get_fdata()) > 2).sum() > 3


def test_tests_can_keep_to_components_and_their_active_regions(clean):
    results = load_results(clean.out)
    options = {"test_components": [2], "test_region": "active"}
    whole, part = (results.test("[session=2] - [session=1]", **x) for x in ({}, options))
    tested = part.values("p") < 1
    assert not tested[[0, 2]].any() and 0.02 < tested[1].mean() < 0.5
    assert np.array_equal(part.values("p")[tested], whole.values("p")[tested])
    assert part.strength.component.tolist() == ["IC02"] and len(part.connectivity) == 2


def test_a_missing_covariate_excludes_a_person_openly(study):
    edit_table(study.data / "participants.tsv", lambda t: t.assign(age=["n/a", *t.age[1:]]))
    assert "sub-01 (no value for age)" in study.run("--formula", "age")
    own = study.table("*_qc.tsv").query("participant_id == 'sub-01'")
    assert not own.included.any() and own.reason.str.contains("no value for age").all()
    assert "sub-01" not in set(study.table("*_design.tsv").participant_id)


@pytest.mark.parametrize("method", ["exact-em", "subspace-em", "dual-regression"])
def test_other_methods_write_the_same_files(study, clean, method):
    shutil.copytree(clean.out, study.out)
    printed = study.run(
        "--method", method, "--max-iter", 5, "--variance", "model", "--map-scale", "signal"
    )
    assert {p.name for p in files(study.out)} == {p.name for p in files(clean.out)}
    is_published = method != "dual-regression"
    assert (
        ("run too small on real data" in printed) == ("did not converge" in printed) == is_published
    )
    assert len(study.description()["Convergence"]["LogLikelihood"]) == 6 * is_published
    mask = clean.values("*_mask.nii.gz") > 0
    assert match(clean.values(POPULATION)[mask].T, study.values(POPULATION)[mask].T)[2].min() > 0.8


def test_time_and_motion_as_covariates(study):
    study.run(
        "--time",
        "months",
        "--formula",
        "group + mean_fd",
        "--constant-terms",
        "mean_fd",
        "-n",
        "auto",
    )
    assert "patientVscontrolChangePerMonths" in load_results(study.out).contrasts
    np.testing.assert_allclose(study.table("*_design.tsv").mean_fd, study.table("*_qc.tsv").mean_fd)
    assert study.table("*_qc.tsv").minka_order.min() >= study.description()["NComponents"] >= 2


def test_streaming_from_disk_gives_the_same_result(study, clean, monkeypatch):
    monkeypatch.setattr("lica_nipype.interfaces.em_fit.stack_budget", lambda _: 0)
    monkeypatch.setattr("lica_nipype.stats.sandwich._DENSE_UP_TO", 0)
    study.run()
    study.agrees_with(clean, 1e-4)


def test_new_covariates_last_through_further_designs(clean, tmp_path):
    table = pd.read_csv(clean.data / "participants.tsv", sep="\t")
    table["group"] = table.group.map({"patient": "control", "control": "patient"})
    table.to_csv(tmp_path / "swapped.tsv", sep="\t", index=False)
    own = load_results(clean.out)
    swapped = own.with_design("group", covariates=tmp_path / "swapped.tsv")
    assert (swapped.with_design("group + age").design.group != own.design.group).all()


def test_tables_in_python_join_as_the_files_do(clean):
    results, keys = load_results(clean.out), ["participant_id", "session_id"]
    stored = clean.table("*_amplitudes.tsv")
    pd.testing.assert_frame_equal(results.amplitudes, stored, check_dtype=False, rtol=1e-4)
    joined = results.design.merge(results.amplitudes, on=keys).merge(results.qc, on=keys)
    assert len(joined) == len(stored)


def test_results_can_go_to_another_process(clean):
    results = load_results(clean.out)
    stored = results.contrasts[CONTRASTS[0]]
    fresh = results.test(stored.expression, n_permutations=0)
    sent_results, sent_stored, sent_fresh = pickle.loads(pickle.dumps((results, stored, fresh)))
    for sent in (sent_stored, sent_fresh, sent_results.test(stored.expression, n_permutations=0)):
        np.testing.assert_allclose(sent.values("z"), stored.values("z"), atol=1e-4)


def test_the_models_variance_is_named_only_where_it_was_used(study, clean):
    shutil.copytree(clean.out, study.out)
    study.run("--variance", "model", "--n-permutations", 9)
    endings = "stat-z_desc-lica_statmap", "FWE_statmap", "strength", "connectivity"
    sidecars = [json.loads(study.output(f"*{ending}.json").read_text()) for ending in endings]
    assert [own["Testing"]["variance"] for own in sidecars] == ["model", *["voxelwise"] * 3]
    with pytest.warns(LicaWarning, match="run too small"):
        load_results(clean.out).test("[session=2] - [session=1]", variance="model")
