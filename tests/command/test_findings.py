"""Regions, values and findings, from a study with a known change."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lica_nipype import load_results
from lica_nipype.simulate import simulate, write_study
from tests.command.studies import Study, edit_table

DECLINE = "patientVscontrolChangeTo2"
KEYS = ["participant_id", "session_id"]


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """A node falls by 80%, and another network's amplitude by 50%. Tests must not change it."""
    study = Study(tmp_path_factory.mktemp("planted"))
    size = {"n_subjects": 24, "n_visits": 2, "n_networks": 6, "voxel_size": 12, "dropout": 0}
    write_study(simulate(effect=0.8, strength_effect=0.5, scanner=False, **size), study.data)
    edit_table(
        study.data / "participants.tsv",
        lambda table: table.assign(
            coded=(table.group == "patient").astype(int),
            backwards=np.where(table.group == "patient", 2, 7),
        ),
    )
    study.run("-n", 6, "--nuisance-regressors", "36P", "--n-permutations", 199, "--omnibus")
    return study


def test_the_findings_lead_with_what_was_planted(planted):
    results = load_results(planted.out)
    pd.testing.assert_frame_equal(results.findings, planted.table("*_findings.tsv"), False)
    assert (results.findings.p_study >= results.findings.p_fwe).all()
    found = results.findings.query("contrast == @DECLINE and p_study < 0.05")
    [region] = found.query("measure == 'region'").merge(results.regions, on="name").itertuples()
    assert np.abs(np.subtract([region.x, region.y, region.z], [0, -52, 28])).max() < 13
    assert region.effect == pytest.approx(-0.8, rel=0.2) and region.ci_low < -0.8 < region.ci_high
    fall = results.findings.query("contrast == 'patientChangeTo2' and p_study < 0.05")
    [strength] = fall.query("measure == 'strength' and name != @region.component").itertuples()
    assert strength.ci_high < 0
    table = results.contrasts[DECLINE].regions
    assert table.retested.equals(
        (table.component == region.component) & (table.name != region.name)
    )
    omnibus = results.contrasts["anyGroupByVisit"].regions
    assert omnibus.query("p_fwe < 0.05").name.tolist() == [region.name]


def test_the_findings_hold_every_significant_row_of_every_table(planted):
    results = load_results(planted.out)
    tables = ("regions", "strength", "connectivity", "clusters")
    expected = [p for x in results.contrasts.values() for t in tables for p in getattr(x, t).p_fwe]
    assert_allclose(sorted(results.findings.p_fwe), sorted(p for p in expected if p < 0.05))


def test_the_region_image_and_its_table_agree(planted):
    image = nib.load(planted.output("*rest_desc-lica_regions.nii.gz"))
    labels = np.asarray(image.dataobj)
    table = planted.table("*rest_desc-lica_regions.tsv")
    assert set(np.unique(labels)) == {0, *table.region} and table.name.is_unique
    for row in table.itertuples():
        own = labels[..., int(row.component[2:]) - 1] == row.region
        place = nib.affines.apply_affine(np.linalg.inv(image.affine), [row.x, row.y, row.z])
        assert own.sum() == row.size and own[tuple(np.round(place).astype(int))]


def test_welchs_t_on_the_values_is_the_products_statistic(planted):
    values = planted.table("*_values.tsv")
    assert_allclose(load_results(planted.out).values.value, values.value, rtol=1e-5, atol=1e-7)
    wide = values.pivot(
        index=["group", "participant_id"], columns=["session_id", "name"], values="value"
    )
    changes, result = wide["ses-2"] - wide["ses-1"], load_results(planted.out).contrasts[DECLINE]
    marked = values.groupby("name").retested.all()
    assert marked[result.regions.name[result.regions.retested]].all() and 0 < marked.mean() < 0.3
    pairs = result.connectivity.component + "_" + result.connectivity.other_component
    for table in (
        result.regions.query("not retested").set_index("name"),
        result.strength.set_index("component"),
        result.connectivity.set_index(pairs),
    ):
        own = changes[table.index]
        welch = stats.ttest_ind(own.loc["patient"], own.loc["control"], equal_var=False)
        assert_allclose(table.effect / table.se, welch.statistic, rtol=1e-3, atol=1e-4)


def test_unshrunk_maps_give_the_effect_and_the_cluster_means(planted):
    results = load_results(planted.out)
    design, result = results.design, results.contrasts[DECLINE]
    weights = np.where((design.group == "patient") == (design.session_id == "ses-2"), 1, -1) / 12
    unshrunk, shrunk = (
        np.array([results.visit_maps(*visit, x).get_fdata() for visit in design[KEYS].to_numpy()])
        for x in (False, True)
    )
    effect = result.effect.get_fdata()
    assert_allclose(np.tensordot(weights, unshrunk, 1), effect, atol=1e-4)
    numbers = planted.values(f"*{DECLINE}_desc-lica_clusters.nii.gz")
    assert np.bincount(numbers.astype(int).ravel())[1:].tolist() == result.clusters["size"].tolist()
    row = result.clusters.query("p_fwe < 0.05").iloc[0]
    inside, name = numbers == row.cluster, f"{row.component}_{DECLINE}_C{row.cluster}"
    means = results.values.set_index("name").value[name]
    assert_allclose(means, unshrunk[:, inside].mean(axis=1), atol=1e-4)
    assert 0 < weights @ shrunk[:, inside].mean(axis=1) / effect[inside].mean() < 1
    sidecar = planted.output("*desc-lica_components.json", "sub-01/ses-1")
    assert json.loads(sidecar.read_text())["Shrunk"] is True


@pytest.mark.parametrize(("column", "ill", "well"), [("coded", 1, 0), ("backwards", 2, 7)])
@pytest.mark.parametrize("rest", ["", " + age", " + {}:age"])
def test_a_group_gives_the_same_p_values_however_it_is_coded(planted, column, ill, well, rest):
    fewer = planted.folder / f"{column}{len(rest)}.tsv"
    table = pd.read_csv(planted.data / "participants.tsv", sep="\t")
    table.assign(age=table.age.mask(table.index < 6)).dropna().to_csv(fewer, sep="\t", index=False)
    tests = []
    for name, first, second in (("group", "patient", "control"), (column, ill, well)):
        with pytest.warns(match="sub-01"):
            results = load_results(planted.out).with_design(
                name + rest.format(name), covariates=fewer
            )
        gap = f"[{name}={first}, session=2] - [{name}={second}, session=2]"
        own = [results.test(x, n_permutations=19) for x in (gap, "[session=2] - [session=1]")]
        tests.append([*own, *results.test_omnibus(n_permutations=0).values()])
    for named, coded in zip(*tests, strict=True):
        assert_allclose(coded.values("p"), named.values("p"), atol=1e-3)
        for measure in ("regions", "strength", "connectivity"):
            found, expected = (getattr(x, measure)[["df", "p", "p_fwe"]] for x in (coded, named))
            assert_allclose(found, expected, rtol=1e-3)


def test_labels_in_the_values_stay_text(study):
    labels = ["=1+1", 'a "b"\u00e9'] * 4
    edit_table(study.data / "participants.tsv", lambda table: table.assign(value=labels))
    study.run("--formula", "value")
    values = study.table("*_values.tsv")
    assert set(values.value_covariate) == {"'=1+1", labels[1]} and values.value.dtype == float
    assert set(load_results(study.out).values.value_covariate) == set(labels)
    assert study.table("*_findings.tsv").empty
    assert set(study.table("*_design.tsv").value) == {"'=1+1", labels[1]}
    assert not [x for x in study.out.rglob("*.tsv") if re.search(r"(^|\t)=1", x.read_text(), re.M)]
