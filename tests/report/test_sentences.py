"""Findings in words: in the report, the terminal, a notebook and the text for a paper."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from lica_nipype import LicaWarning
from lica_nipype.cli.closing import closing_lines
from lica_nipype.report.plots import plot_finding
from lica_nipype.report.summary import Finding, findings_by_place, ruled_out
from lica_nipype.report.wording import sentence
from tests.report.trees import MARKUP, MATHS, analyse, page_of, text_of, texts_in, write_volumes

NUMBER = r"([-+\N{MINUS SIGN}]?[\d.]+(?:e[-+\N{MINUS SIGN}]\d+)?%?)"


def agrees(written, value):
    """Whether `value` rounds to what is written."""
    text, scale = written.replace("\N{MINUS SIGN}", "-").rstrip("%"), 100 ** written.endswith("%")
    return abs(float(text) - scale * value) <= 0.5001 * 10 ** -len(text.partition(".")[2])


def stored(output, ending):
    return pd.read_table(next(output.glob(f"tpl-*/func/*rest_{ending}.tsv")))


@pytest.fixture(scope="module")
def findings(results):
    return [
        x
        for own in findings_by_place(results._analysis, results._figures.naming.names)
        for x in own
    ]


def test_every_number_in_a_sentence_is_the_one_in_its_table(output, results, findings):
    table = stored(output, "desc-lica_findings").set_index(["contrast", "name"])
    assert len(findings) == (table.p_study < 0.05).sum()
    assert {"region", "cluster"} <= {x.row["measure"] for x in findings}
    for finding in findings:
        text, row = finding.sentence, table.loc[finding.result.name, finding.row["name"]]
        assert agrees(re.search(rf"study-wide p = {NUMBER}\)", text)[1], row.p_study)
        if not finding.result.summary["Omnibus"]:
            verb, size = re.search(rf"(fell|rose|lower|higher) by {NUMBER}", text).groups()
            sizes = row[["effect", "ci_low", "ci_high"]].to_numpy(float)
            if row.measure == "cluster":
                sizes = sizes / results.components.dataobj[..., int(row.name[1][2:4]) - 1].max()
            sizes = np.expm1(sizes) if row.measure == "strength" else sizes
            assert agrees(size, sizes[0] * (-1 if verb in ("fell", "lower") else 1))
            interval = re.search(rf"interval {NUMBER} to {NUMBER}", text).groups()
            assert all(map(agrees, interval, sizes[1:]))
        if row.measure == "region":
            place = stored(output, "desc-lica_regions").set_index("name").loc[finding.row["name"]]
        elif row.measure == "cluster":
            clusters = stored(output, f"contrast-{finding.result.name}_desc-lica_clusters")
            place = clusters.set_index("cluster").loc[int(finding.row["name"].rpartition("C")[2])]
            assert f"a cluster of {place['size']} voxel" in text
        else:
            continue
        peak = re.search(rf"at \({NUMBER}, {NUMBER}, {NUMBER}\) mm", text).groups()
        assert all(map(agrees, peak, place[["x", "y", "z"]]))
        assert pd.isna(place.anatomy) or f"in the {row.anatomy} at" in text


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("[session=2] - [session=1]", "fell by 39% from session 1 to 2 ("),
        ("[session=1] - [ses=2]", "fell by 39% from session 2 to 1 ("),
        ("[session=02] - [session=ses-1]", "from session 1 to 2 ("),
        ("[session=2]", "had a predicted value of 0.607 in"),
        ("[age=71] - [age=70]", "fell by 39% per unit of age ("),
        (
            f"[group='{MARKUP}', session=2] - [group='{MATHS}', session=2]",
            f"lower by 39% for group {MARKUP} than for {MATHS} at session 2 (",
        ),
        ("2 * ([age=71] - [age=70])", "had an effect of \N{MINUS SIGN}39% in the"),
    ],
)
def test_a_sentence_says_what_was_compared(results, expression, words):
    row = {"measure": "strength", "component": "IC01", "effect": -0.5, "p_study": 0.01}
    result = results.test(expression, n_permutations=0)
    text = sentence(
        row | {"ci_low": -1, "ci_high": -0.1},
        result,
        results._analysis.study.design,
        {"IC01": "it"},
    )
    assert text.startswith("The strength of it ") and words in text


@pytest.mark.parametrize(
    ("codes", "words"),
    [((1, 2), "for dx 2 than for 1 at session 1"), ((1, 3), "per unit of dx at session 1")],
)
def test_groups_coded_in_numbers_are_described_truly(results, tmp_path, codes, words):
    table = results.design.assign(dx=np.where(results.design.group == MATHS, *codes))
    table.to_csv(tmp_path / "coded.csv", index=False)
    other = results.with_design("dx", covariates=tmp_path / "coded.csv")
    with pytest.warns(LicaWarning, match="skipped"):
        result = other.test_standard(n_permutations=0)["dxAt1"]
    row = {"measure": "strength", "component": "IC01", "p_study": 0.01} | dict(
        result.strength.iloc[0]
    )
    assert words in sentence(row, result, other._analysis.study.design, {"IC01": "it"})


def test_a_findings_figure_shows_the_groups_that_were_compared(output, results):
    other = results.with_design("age + group", covariates=output.parent / "covariates.tsv")
    result = other.test(
        f"[group='{MARKUP}', session=2] - [group='{MATHS}', session=2]", n_permutations=0
    )
    finding = Finding({"measure": "strength", "component": "IC01", "name": "IC01"}, result, "", "")
    assert {MARKUP, MATHS} <= set(texts_in(plot_finding(other._figures, finding)))


def test_the_main_finding_leads_everywhere_and_labels_stay_text(output, results, findings):
    main = findings[0]
    assert "left" in main.row["anatomy"] and "frontal" in main.row["anatomy"]
    text = text_of(output)
    assert (
        text.index(main.sentence) < text.index("Exploratory results") < text.index("Read with care")
    )
    assert main.sentence in " ".join(closing_lines(output, "lica").split())
    paragraph = (output / "logs/desc-lica_RESULTS.md").read_text()
    assert main.sentence in re.sub(r"\\(.)", r"\1", paragraph)
    assert not re.search(r"IC\d|study_|_study|log amp", paragraph)
    assert any(MARKUP in x.sentence for x in findings)
    assert all(MARKUP not in x for x in (paragraph, page_of(output), results._repr_html_()))
    assert "<table" in results._repr_html_() and main.row["anatomy"] in results._repr_html_()
    stem = output / f"figures/desc-lica/finding-1_{main.row['name']}"
    with Image.open(f"{stem}.png") as image:
        assert image.width == 2160 and round(image.info["dpi"][0]) == 300
    assert main.row["anatomy"] in stem.with_suffix(".svg").read_text()


def test_the_table_of_participants_counts_each_group_at_each_session(output, results):
    table = stored(output, "desc-lica_participants").set_index(["group", "session_id"])
    for key, own in results.design.groupby(["group", "session_id"]):
        assert table.loc[key, "n"] == len(own)
        assert table.loc[key, "age_sd"] == pytest.approx(own.age.std())
    assert table.loc["everyone"].n.tolist() == [12, 12, 6]


def test_a_study_without_findings_says_what_is_ruled_out_and_takes_a_users_atlas(tmp_path, capsys):
    study, output = write_volumes(tmp_path / "study", sessions=("1",)), tmp_path / "output"
    affine = nib.affines.from_matvec(np.diag([400, 400, 400]), [0, 0, 0])
    nib.Nifti1Image(np.ones((1, 1, 1), "u1"), affine).to_filename(tmp_path / "all.nii")
    (tmp_path / "all.tsv").write_text("index\tname\n1\t=<b>brain\n")
    results = analyse(study, output, "-n 3 --formula group --atlas", tmp_path / "all.nii")
    printed = " ".join(capsys.readouterr().err.split())
    assert "Stage 2 of 4: finding each visit's networks" in printed and "\x1b" not in printed
    for text in (text_of(output), printed):
        assert (
            "Nothing survived correction" in text
            and ruled_out(results._analysis, results._figures.naming.names) in text
        )
    [result] = results.contrasts.values()
    limits = np.sort(result.regions[["ci_low", "ci_high"]].abs().max(axis=1))
    half, every = re.search(
        rf"{NUMBER} of baseline, and in the least certain one more than {NUMBER}\.", printed
    ).groups()
    assert agrees(half, limits[len(limits) // 2]) and agrees(every, limits[-1])
    assert set(results.regions.anatomy) == {"'=<b>brain"} and "<b>brain" not in page_of(output)
    analyse(study, output, "-n 3 --formula group --n-permutations 0")
    assert "No corrected test was run" in text_of(output)


def test_a_place_leads_with_its_difference_in_change_whatever_is_strongest(results, monkeypatch):
    analysis = results._analysis
    is_wanted = analysis.findings.contrast.str.contains("Vs.*Change")
    p_study = np.where(is_wanted, 0.04, 0.001)
    monkeypatch.setitem(vars(analysis), "findings", analysis.findings.assign(p_study=p_study))
    places = findings_by_place(analysis, results._figures.naming.names)
    wanted = set(analysis.findings.contrast[is_wanted])
    kinds = [[x.result.name in wanted for x in own] for own in places]
    mixed = [own for own in kinds if any(own) and not all(own)]
    assert mixed and all(own == sorted(own, reverse=True) for own in mixed)


def test_the_paragraph_says_which_terms_were_not_tested(output):
    text = (output / "logs/desc-lica_RESULTS.md").read_text()
    assert "The tests were adjusted for age, which they did not test." in text
