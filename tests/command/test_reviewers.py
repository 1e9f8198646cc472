"""The pages for reviewers, run as they are printed, and what they should have made."""

import re
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from lica_nipype import InputError, LicaWarning, load_results
from lica_nipype.analysis.redaction import Redaction
from lica_nipype.cli import run, simulate
from lica_nipype.stats.measures import KINDS
from tests.command.studies import Study, edit_json

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = {"lica-nipype": run.main, "lica-simulate": simulate.main}
DECLINE = "patientVscontrolChangeTo2"


def follow(page):
    """Run a page's blocks in turn, and return the variables that its Python leaves."""
    names = {}
    for kind, code in re.findall(r"```(sh|python)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        for line in code.replace("\\\n", "").splitlines() if kind == "sh" else ():
            if (program := line.split()[0]) not in COMMANDS:
                subprocess.run(line, shell=True, check=True)
                continue
            words = subprocess.check_output(f"printf '%s\\n' {line}", shell=True, text=True)
            assert COMMANDS[program](words.splitlines()[1:]) == 0, line
        if kind == "python":
            exec(code, names)
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("a user's folder")


@pytest.fixture(scope="module")
def reply(folder):
    matplotlib.use("agg")
    with chdir(folder):
        yield follow("reviewers.md")


@pytest.fixture(scope="module")
def recipes(reply):
    return follow("recipes.md")


def test_every_finding_is_followed_into_every_variant(reply, folder):
    findings = reply.results.findings.query("p_study < 0.05")
    table = reply.results.sensitivity.merge(findings, on=["contrast", "measure", "name"])
    assert len(table) == len(reply.results.sensitivity) == 2 * len(findings)
    assert set(table.measure) == {"region", "cluster"} and (table.network_r > 0.9).all()
    assert (table.effect_x / table.effect_y).between(0.6, 1.4).all() and (table.p < 0.01).all()
    assert len(list(folder.glob("out/figures/desc-lica/sensitivity_*.svg"))) == len(findings)
    text = (folder / "out/logs/desc-lica_RESULTS.md").read_text()
    assert "it held with n-components=6 and nuisance-regressors=acompcor (" in text
    assert f"had an ICC of {reply.reliability.icc:.2f} (95%" in text


def test_d_is_in_every_table_and_is_the_effect_over_the_change_scores_deviation(reply):
    result, values = reply.results.contrasts[DECLINE], reply.results.values
    tables = [reply.results.findings, *(getattr(result, kind.table) for kind in KINDS.values())]
    assert {table.columns[-1] for table in tables} == {"d"}
    peak = result.clusters.iloc[0]
    voxel = nib.affines.apply_affine(np.linalg.inv(result.z.affine), peak[[*"xyz"]].astype(float))
    at = *np.round(voxel).astype(int), reply.results.component_names.index(peak.component)
    design = reply.results.design
    visits = design[["participant_id", "session_id"]].to_numpy()
    at_peak = [reply.results.visit_maps(*x, shrunk=False).dataobj[at] for x in visits]
    for row, own in (
        (reply.finding, values.query("name == @reply.name")),
        (peak, design.assign(value=at_peak)),
    ):
        wide = own.pivot(index=["group", "participant_id"], columns="session_id", values="value")
        changes = (wide["ses-2"] - wide["ses-1"]).dropna().groupby("group")
        variance = (changes.var() * (changes.count() - 1)).sum() / (changes.count().sum() - 2)
        assert_allclose(row.d, row.effect / np.sqrt(variance), 1e-4)


def test_power_is_that_of_a_t_test_at_the_level_that_p_study_demands(reply):
    results, asked = reply.results, (DECLINE, "strength", "IC01")
    row = results.contrasts[DECLINE].strength.iloc[0]
    level = 2 * results.power(*asked, 24, effect=0)
    assert 0.05 / 20 / 4 < level < 0.05 / 4  # 20 families, each of four tests or more
    rng, freedom = np.random.default_rng(0), 4 * (row.df + 2) - 2
    estimates = rng.normal(0.85 * 0.2, row.se / 2, 100_000)
    t = estimates / (row.se / 2 * np.sqrt(rng.chisquare(freedom, len(estimates)) / freedom))
    found = results.power(*asked, [4, 96], effect=0.2)
    assert_allclose(found, [0, np.mean(2 * stats.t.sf(t, freedom) < level)], atol=0.01)
    with pytest.warns(LicaWarning, match="picked for being significant is too large"):
        assert_allclose(results.power(*asked, 50), results.power(*asked, 50, row.effect), 1e-5)
    assert results.power(results.contrasts[DECLINE].expression, *asked[1:], 96, 0.2) == found[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("late", "region", "IC01_R1", 20), "No contrast with one effect is called late"),
        ((DECLINE, "cluster", "IC01", 20), "picked by its own test"),
        ((DECLINE, "regions", "IC01_R1", 20), "choose one of region, strength, connectivity"),
        ((DECLINE, "region", "IC01", 20), "No tested region is called IC01"),
        ((DECLINE, "strength", "IC01", [20, 0.5]), "give a whole number"),
        ((DECLINE, "strength", "IC01", 20, "big"), "effect is 'big'"),
    ],
)
def test_power_refuses_what_it_cannot_answer(reply, arguments, words):
    with pytest.raises(InputError, match=words):
        reply.results.power(*arguments)


def test_plots_take_a_journals_options(reply, folder):
    results, ax = reply.results, Figure().subplots()
    assert results.plot_trajectories(reply.name, ax=ax, colors=["k", "r"]) is ax.figure
    assert {line.get_color() for line in ax.lines} == {"k", "r"}
    figure = results.plot_components(1, width=3.5, threshold=2.5, vmax=4, cut_coords=(-24, 0, 6))
    texts = {text.get_text() for text in figure.axes[0].texts}
    assert {"x = \N{MINUS SIGN}24", "y = 0", "z = 6", "2.5", "4"} <= texts
    assert figure.get_figwidth() == 3.5
    figure = results.plot_contrast(DECLINE, component=2, threshold=2)
    n_beyond = (np.abs(results.contrasts[DECLINE].values("z")[1]) > 2).sum()
    assert any(x.get_text().endswith(f": {n_beyond} voxels") for x in figure.axes[0].texts)
    assert b"/Type3" not in (folder / "network.pdf").read_bytes()
    assert "<text" in (folder / "change.svg").read_text()
    for options in ({"cmap": "none"}, {"width": 1}, {"cut_coords": (0, 900, 0)}, {"colour": 1}):
        with pytest.raises(InputError, match=next(iter(options))):
            results.plot_components(1, **options)


def test_a_constant_is_not_drawn_as_if_its_rounding_were_data(reply):
    from lica_nipype.figures.charts import draw_course

    cells, ax = reply.results._figures.cells, Figure().subplots()
    values = 1 + 1e-7 * np.random.default_rng(0).normal(size=len(cells.group_of))
    draw_course(ax, cells, values, cells.predict(values[:, None])[..., 0])
    assert_allclose(ax.get_ylim(), [0.8, 1.2], atol=1e-5)


def text_in(folder):
    """All names and text of a folder, without the report's embedded images and scripts."""
    files = [x for x in folder.rglob("*") if x.is_file()]
    texts = (x.read_text() for x in files if x.suffix not in (".gz", ".npy", ".npz", ".png"))
    text = re.sub(r"(?s)<script.*?</script>|base64,[^\"]*", "", "\n".join(texts))
    return "\n".join([*(str(x.relative_to(folder)) for x in files), text])


def validator_errors(folder):
    study = Study(folder)
    study.out = folder
    return study.validator_errors()


def test_an_export_opens_elsewhere_with_the_same_values(reply, folder, tmp_path):
    copy = load_results(shutil.copytree(folder / "for-colleagues", tmp_path / "copy"))
    for name in ("findings", "values", "sensitivity", "reliability", "qc", "metrics", "dropout"):
        assert_frame_equal(getattr(copy, name), getattr(reply.results, name))
    tests = [x.test("[session=2] - [session=1]", n_permutations=19) for x in (copy, reply.results)]
    assert (tests[0].values("p_fwe") == tests[1].values("p_fwe")).all()
    assert_frame_equal(copy.time_courses("03", "1")[0], reply.results.time_courses("03", "1")[0])
    assert not validator_errors(tmp_path / "copy") and "Vary" not in text_in(tmp_path / "copy")
    assert copy.description["Libraries"]["numpy"] == np.__version__
    with pytest.raises(InputError, match="an export replaces nothing"):
        copy.export(folder / "for-everybody")


def test_the_group_level_alone_holds_nobody(reply, folder):
    shared, text = load_results(folder / "for-everybody"), text_in(folder / "for-everybody")
    assert "sub-" not in text and str(folder.parent) not in text
    assert not list((folder / "for-everybody").rglob("*.np[yz]"))
    assert not validator_errors(folder / "for-everybody") and "finding" in shared._repr_html_()
    assert_frame_equal(shared.regions, reply.results.regions)
    assert_frame_equal(shared.contrasts[DECLINE].regions, reply.results.contrasts[DECLINE].regions)
    assert (shared.components.get_fdata() == reply.results.components.get_fdata()).all()
    for name in ("values", "qc", "design", "amplitudes", "ledger"):
        with pytest.raises(InputError, match="export of the group level alone"):
            getattr(shared, name)


def test_the_recipes_give_what_they_should(recipes, folder):
    assert recipes.p_of("final") < 0.05 - recipes.spent and 0.016 < recipes.spent < 0.017
    assert recipes.p_if(0) < 0.001 < 0.05 < recipes.p_if(recipes.tipping + 0.5)
    assert np.corrcoef(recipes.predicted, recipes.known.score)[0, 1] < 0.5
    gap = recipes.known.groupby("group").change.mean().diff().iloc[1]
    assert np.percentile(recipes.resampled, 2.5) < 10 * gap < np.percentile(recipes.resampled, 97.5)
    listed = pd.read_csv(folder / "neurovault/maps.csv")
    assert [nib.load(folder / "neurovault" / x).ndim for x in listed.file] == [3] * 8
    text = text_in(folder / "without-07")
    assert "sub-07" not in text and "withdrew" not in text and "sub-08" in text
    assert str(folder.parent) not in text and "a user's folder" not in text


def test_an_export_holds_nothing_of_those_left_out_for_any_reason(study, tmp_path):
    """One person is excluded, one is unusable, one was never scanned, and one lacks a value."""
    for path in study.inputs("timeseries.tsv", "sub-02/*"):
        table = pd.read_table(path).assign(framewise_displacement=7.654321)
        table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    table = pd.read_table(study.data / "participants.tsv")
    table.loc[table.participant_id == "sub-05", "age"] = np.nan
    table["group"] = table.group.map({"control": "A+/T-/N-", "patient": "sub-acute /2/3"})
    table.loc[len(table)] = ["ZQ4711", *table.iloc[0, 1:]]
    made_by = [{"Name": "fMRIPrep", "Version": "24.1.1"}]
    edit_json(study.data / "derivatives/fmriprep/dataset_description.json", GeneratedBy=made_by)
    (private := tmp_path / "private notes").mkdir()
    table.to_csv(private / "people.tsv", sep="\t", index=False, na_rep="n/a")
    (private / "out.tsv").write_text("participant_id\treason\nsub-03\tMs Secret withdrew\n")
    options = "--covariates", private / "people.tsv", "--exclude", private / "out.tsv"
    study.run(
        *options,
        "--formula",
        "group + age",
        "--max-excluded",
        0.5,
        "--vary",
        f"covariates={private}/people.tsv",
    )
    results = load_results(study.out)
    results._analysis.description.settings["no_report"] = False
    secrets = ["sub-02", "sub-03", "ZQ4711", "7.654", "Secret", "private", "notes", str(tmp_path)]
    assert all(x in text_in(study.out) for x in secrets)
    for people in (True, False):
        text = text_in(exported := results.export(tmp_path / f"export{people}", people))
        assert [x for x in secrets if x in text] == [] and ("sub-05" in text) == people
        assert "too much motion" not in text and "This export withholds" in text
        assert [x.expression for x in load_results(exported).contrasts.values()] == [
            x.expression for x in results.contrasts.values()
        ]
        assert load_results(exported).description["Ledger"][0]["Found"] == 8
        assert load_results(exported).description["InputPipelines"] == made_by
        assert ("from fMRIPrep 24.1.1" in text) == ("of 1 person were excluded" in text) == people
    assert_frame_equal(load_results(tmp_path / "exportTrue").values, results.values)


def test_paths_with_spaces_and_bare_ids_are_found_in_text():
    redact = Redaction({"47", "02"}, ["/data/Jane Doe/fp/sub-01/bold.nii"], ["/home/jane"])
    text = "See /data/Jane Doe/fp/a.tsv, /home/jane and (/srv/x/b.nii); sub-01, sub-02 or 1/2/3."
    assert redact(text) == "See a.tsv, . and (b.nii); sub-01, a participant or 1/2/3."
    assert redact({"vary": ["participant-label=01 02"]}) == {
        "vary": ["participant-label=(2 people)"]
    }
    assert redact.names_others("no scans: 47.") and not redact.names_others("p = 0.02 in 147")
