"""Every recipe in docs/designs.md, run as it is printed there, on a change that it should find."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from lica_nipype import InputError, load_results
from lica_nipype.simulate import simulate, write_study
from lica_nipype.stats.measures.connectivity import RIDGE
from tests.command.studies import USUAL, Study

PAGE = (Path(__file__).parents[2] / "docs/designs.md").read_text()
RECIPES = dict(re.findall(r"### (.+)\n(?:(?!###).*\n)*?    lica-nipype DATA OUT group (.+)", PAGE))
# The contrast under which each recipe should find that the second network weakens, and its sign.
EXPECTED = {
    "A randomised trial": ("drugVsplaceboChangeTo3", -1),
    "A crossover": ("drug", -1),
    "An accelerated cohort": ("ageCurveByGroup", np.nan),
    "Twins and siblings": ("patientVscontrolChangeTo3", -1),
    "Several sites": ("patientVscontrolChangeTo3", -1),
    "A change of scanner": ("patientVscontrolChangeTo3", -1),
    "Brain change against change in a score": ("scoreWithin", 1),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("recipes"))
    sizes = {"n_subjects": 36, "n_networks": 3, "voxel_size": 16, "n_volumes": 110}
    truth = simulate(effect=0, strength_effect=0.65, dropout=0.15, noise=0.4, **sizes)
    write_study(truth, study.data)
    table, rng = truth.table, np.random.default_rng(0)
    person, is_patient = table.participant_id.str[4:].astype(int), table.group == "patient"
    dose = is_patient * table.months / 24
    table[["participant_id", "session_id", "group", "sex"]].assign(
        arm=np.where(is_patient, "drug", "placebo"),
        treatment=np.where(dose > 0.7, "drug", "placebo"),
        age=10 + person % 4 * 0.5 + table.months / 12,
        family=(person + 1) // 2,
        site=person % 3 + 1,
        scanner=np.where(table.months > 12 * (person % 3) - 1, "new", "old"),
        score=25 + person % 5 - 6 * dose + rng.normal(0, 0.5, len(table)),
    ).to_csv(study.folder / "table.csv", index=False)
    return study


def run(study, *options):
    usual = [
        "-n",
        3,
        *USUAL[6:],
        "--n-permutations",
        199,
        "--covariates",
        study.folder / "table.csv",
    ]
    if "--with-report" in options:
        usual.remove("--no-report")
    return study.run(*(x for x in options if x != "--with-report"), usual=usual)


def test_the_page_has_these_recipes():
    assert set(RECIPES) == {*EXPECTED, "Atrophy"}  # test_honesty.py runs the last.


@pytest.mark.parametrize("title", EXPECTED)
def test_a_recipe_finds_the_planted_change(study, title):
    is_drawn = title in ("An accelerated cohort", "Brain change against change in a score")
    printed = run(study, *shlex.split(RECIPES[title]), *["--with-report"] * is_drawn)
    assert "mixes two things" not in printed and "moves with the visits" not in printed
    results, (contrast, sign) = load_results(study.out), EXPECTED[title]
    found = results.findings.query("measure == 'strength' and contrast == @contrast").iloc[0]
    np.testing.assert_equal(np.sign(found.effect), sign)
    assert found.p_study < 0.05 and found.robust, found
    assert f"`{contrast}`" in PAGE and len(results.dropout)
    again = results.test_standard() if "--contrast" not in RECIPES[title] else {}
    for name, own in again.items():
        stored = results.contrasts[name].regions.p_fwe
        np.testing.assert_allclose(own.regions.p_fwe, stored, rtol=1e-5)
    if is_drawn:
        page = (study.out / "desc-lica_report.html").read_text()
        assert "Robust: it passed every check" in page and "count as having left" in page


def test_the_new_options_work_from_python_and_agree_with_the_visits_own_correlations(study):
    run(study, "--formula", "group", "--cluster-by", "family", "--connectivity", "partial")
    results, expression = load_results(study.out), "[group=patient] - [group=control]"
    kept, dropped = results.with_design("group"), results.with_design("group", cluster_by="")
    freedom = [
        x.test(expression, n_permutations=0).strength.df[0] for x in (results, kept, dropped)
    ]
    assert freedom[0] == freedom[1] < 16.5 < freedom[2]
    with pytest.raises(InputError, match="cannot serve --cluster-by"), pytest.warns(UserWarning):
        results.test(expression, variance="model")
    values = results.values.query("name == 'IC01_IC03'")
    partial = []
    for visit in values.participant_id + "/" + values.session_id:
        (_, ab, ac), (_, _, bc), _ = study.table("*_relmat.tsv", visit).to_numpy() / (1 + RIDGE)
        partial.append((ac - ab * bc) / np.sqrt((1 - ab**2) * (1 - bc**2)))
    np.testing.assert_allclose(values.value, np.arctanh(partial), atol=1e-4)
    curved = results.with_design("group * spline(score, 2)")
    assert {"scoreCurve", "scoreCurveByGroup"} <= curved.test_omnibus(n_permutations=0).keys()
    assert curved.plot_strength(along="score").axes[0].get_xlabel() == "score"
