"""The page, its files, and the kinds of analysis that it must describe."""

import os
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from lica_nipype import load_results
from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.report.context import Context
from lica_nipype.report.diagnostics import doubts, poor_fits, spectra
from lica_nipype.report.methods import Methods
from tests.report.trees import (
    MARKUP,
    MATHS,
    analyse,
    blobs,
    page_of,
    series,
    text_of,
    write_run,
    write_volumes,
)


def test_the_summary_tells_who_and_what(output, results):
    text = text_of(output)
    assert "3 networks in 30 visits of 12 people." in text
    assert f"{MATHS} 6 6 6 0 {MARKUP} 6 6 6 6 everyone 12 12 12 6" in text
    assert results.description["Warnings"]
    assert all(warning in text for warning in results.description["Warnings"])
    assert "nothing significant" in text
    assert MARKUP not in page_of(output)
    assert not re.search(r"\b(nan|None|inf)\b(?!\.)", text)


def test_significant_results_are_the_stored_ones(output, results):
    page = page_of(output)
    assert any(any(c.summary["SignificantFWE"]) for c in results.contrasts.values())
    for name, result in results.contrasts.items():
        article = re.search(rf'id="contrast-{name}">(.*?)</article>', page, re.DOTALL)[1]
        count = sum(result.summary["SignificantFWE"])
        none = "Too few people" if result.summary["TooFewPeople"] else "No voxel is significant"
        assert (f"{count} significant voxel" if count else none) in article
        assert (output / f"figures/desc-lica/contrast-{name}_maps.svg").exists() == bool(count)


def test_only_the_studys_p_value_makes_a_headline(output, results):
    count = (results.findings.p_study < 0.05).sum()
    text = text_of(output)
    assert 1 < count < len(results.findings) and "Exploratory results" in text
    assert f"{count} findings survived correction over the whole study" in text
    assert (output / "figures/desc-lica/IC01_regions.svg").exists()


def test_figures_are_saved_with_their_labels_as_text(output):
    files = {path.stem: path for path in (output / "figures" / "desc-lica").glob("*.svg")}
    assert {"components", "strength", "connectivity", "quality", "IC03_trajectories"} <= set(files)
    texts = {
        name: set(ElementTree.parse(path).getroot().itertext()) for name, path in files.items()
    }
    assert {"L", "R", MARKUP, MATHS} <= texts["IC01_predictions"]


def test_reports_only_needs_no_inputs_and_no_home(output, tmp_path):
    moved = shutil.copytree(output, tmp_path / "moved")
    (moved / "desc-lica_report.html").unlink()
    shutil.rmtree(moved / "figures")
    (tmp_path / "file").touch()
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "file" / "home")}
    arguments = [tmp_path / "gone", moved, "group", "--reports-only"]
    subprocess.run([sys.executable, "-m", "lica_nipype", *arguments], env=environment, check=True)
    assert text_of(moved) == text_of(output)
    assert (moved / "figures" / "desc-lica" / "components.svg").exists()


def test_methods_files_cite_what_the_text_cites(output):
    text, _, references = (output / "logs/desc-lica_CITATION.md").read_text().partition("## Ref")
    entries = re.findall(
        r"@article\{([a-z]+)(\d+)", (output / "logs/desc-lica_CITATION.bib").read_text()
    )
    cited = {
        (name.lower().replace("ä", "a"), year)
        for name, year in re.findall(r"\((\w+)[^()]*, (\d{4})\)", text)
    }
    assert cited == set(entries)
    assert references.count("\n- ") == len(entries)
    assert "No volume was censored" in text
    assert "200 resamples" in text
    assert r"\_\$\\nosuch\$" in text


def changed(results, **settings):
    other = load_results(results._stored.root)
    other.description["Settings"] |= settings
    other.description["Testing"] |= settings
    return Context.of(other._analysis)


@pytest.mark.parametrize(
    ("settings", "present", "absent"),
    [
        ({"nuisance_regressors": "36P", "upper_bpf": 0.1}, "above 0.1 Hz and 36 reg", "no filter"),
        ({"nuisance_regressors": "acompcor_gsr"}, "the global signal, six", "36 regressors"),
        ({"smoothing": 5.5}, "5.5 mm FWHM", "No spatial smoothing"),
        ({"method": "subspace-em"}, "subspace-based", "estimated without knowledge"),
        ({"method": "dual-regression"}, "Nickerson", "mixture"),
        ({"variance": "model"}, "the model's variance", "Omnibus tests took"),
        ({"variance": "model"}, "Wald tests. Those that used the sandwich variance", "the same v"),
        ({"variance": "voxelwise"}, "Hotelling", "Wald"),
        ({"fwe_method": "tfce"}, "Smith and Nichols", "largest |z|"),
        ({"n_permutations": 0}, "false discovery rate", "bootstrap"),
    ],
)
def test_methods_follow_the_settings(results, settings, present, absent):
    text = " ".join(Methods(changed(results, **settings)).paragraphs)
    assert present in text
    assert absent not in text


@pytest.mark.parametrize(
    ("design", "phrase"),
    [
        (
            {"formula": "group", "constant_terms": ["age"]},
            "the terms group, each with a separate effect at each session and the terms age, "
            "each with one effect for all visits.",
        ),
        ({"constant_terms": ["age"]}, "3) and the terms age, each with one effect for all visits."),
        ({"formula": "age", "constant_terms": ["age"]}, "3) and the terms age, each with one eff"),
    ],
)
def test_methods_name_every_term_of_the_model(results, tmp_path, design, phrase):
    results.design.assign(age=np.arange(30) ** 0.5).to_csv(
        table := tmp_path / "ages.csv", index=False
    )
    text = " ".join(
        Methods(Context.of(results.with_design(**design, covariates=table)._analysis)).paragraphs
    )
    assert phrase in text
    assert "except" not in text


def test_lost_reference_maps_are_told_of(results, tmp_path):
    with pytest.warns(LicaWarning, match="lost.nii.gz, cannot be found") as caught:
        context = changed(results, reference_maps=str(tmp_path / "lost.nii.gz"))
    assert "visual" in context.naming.names
    assert len(caught) == 1


def test_spectra_add_up_and_networks_are_not_doubted(results):
    context = changed(results)
    np.testing.assert_allclose(spectra(context).power.sum(axis=1), 1, atol=0.01)
    assert doubts(context) == [[], [], []]


def test_a_visit_that_fits_badly_is_listed(results):
    context = changed(results)
    context.runs["fit"] = np.linspace(0.7, 0.8, len(context.runs))
    assert poor_fits(context).empty
    context.runs.loc[4, "fit"] = 0.4
    assert poor_fits(context).index.tolist() == [4]


def test_no_sessions_one_component_and_runs_left_out(tmp_path):
    study = write_volumes(tmp_path / "study", 10, [None], "Fischer344")
    table = pd.read_csv(study / "covariates.tsv", sep="\t")
    table.loc[0, "age"] = np.nan
    table.to_csv(study / "covariates.tsv", sep="\t", index=False, na_rep="n/a")
    image = nib.load(next(study.glob("sub-09/func/*bold.nii.gz")))
    half = image.get_fdata()
    half[:8] = 0
    write_run(study, "09", None, nib.Nifti1Image(half, image.affine), "Fischer344")
    options = "-n 1 --formula age --n-permutations 0 --method dual-regression --map-scale signal"
    results = analyse(study, tmp_path / "output", options)
    text = text_of(tmp_path / "output")
    assert "1 network in 8 visits of 8 people." in text
    assert "2 of 10 runs left out" in text
    assert re.search(r"sub-00\S+ no value for age.*sub-09\S+ poor coverage", text)
    for phrase in ("not adult MNI space", "the study's mean image", "FDR-adjusted p < 0.05"):
        assert phrase in text
    assert "Session" not in text
    assert "FWE" not in text
    with pytest.raises(InputError, match="only one"):
        results.plot_connectivity()


def test_time_and_a_published_method(tmp_path):
    study = write_volumes(tmp_path / "study", 8)
    options = "-n 2 --time months --method subspace-em --max-iter 3 --variance model"
    analyse(study, tmp_path / "output", f"{options} --n-restarts 1 --n-permutations 0")
    text = text_of(tmp_path / "output")
    assert "change per unit of months" in text
    assert "a linear effect of months" in text
    assert "its p-values run too small" in text


def test_one_person_and_one_slice(real_data, tmp_path):
    for number, path in enumerate(sorted((real_data / "haxby2001").glob("run*"))[:3], 1):
        write_run(tmp_path / "study", "1", str(number), nib.load(path), "Haxby")
    results = analyse(tmp_path / "study", tmp_path / "output", "-n 3 --max-iter 3")
    text = text_of(tmp_path / "output")
    assert "3 networks in 3 visits of 1 person. No contrast was tested." in text
    assert "had not converged after 3 iterations" in text
    assert "The networks are unnamed." in text
    captions = [t.get_text() for t in results.plot_components(1).axes[0].texts]
    assert [caption for caption in captions if " = " in caption] == ["z = 0"]
    estimates, *limits = results._figures.strengths()
    np.testing.assert_allclose(estimates[0], results._figures.amplitudes, rtol=1e-5)
    assert np.isnan(limits).all()


def test_cifti_shows_what_it_can(tmp_path):
    models = nib.cifti2.BrainModelAxis
    axis = models.from_mask(np.ones(300), "CortexLeft") + models.from_mask(
        np.ones(300), "CortexRight"
    )
    axis += models.from_mask(np.ones((4, 4, 4)), "ThalamusLeft", np.eye(4))
    rng, places = np.random.default_rng(0), np.arange(len(axis))[:, None]
    sources = np.array([blobs(places, [100, 630]), blobs(places, [450])])
    for person in range(10):
        for session in "12":
            maps = sources - np.outer([0.7 * (session == "2"), 0], blobs(places, [100]))
            header = nib.cifti2.SeriesAxis(0, 2, 40), axis
            image = nib.Cifti2Image(series(maps, rng).T, header)
            write_run(tmp_path / "study", str(person), session, image, "fsLR")
    reference = tmp_path / "mine.dscalar.nii"
    names = nib.cifti2.ScalarAxis(["<b>left</b>", "$right^$"])
    nib.Cifti2Image(sources, (names, axis)).to_filename(reference)
    options = "-n 2 --file-format cifti --n-permutations 100 --reference-maps"
    results = analyse(tmp_path / "study", tmp_path / "output", options, reference)
    text = text_of(tmp_path / "output")
    assert set(results.network_names().network) == {"<b>left</b>", "$right^$"}
    assert re.search(r"<b>left</b> cortex left \d+ vertex \d+", text)
    assert "cannot draw their maps" in text
    assert "<canvas" not in page_of(tmp_path / "output")
    axes = results.plot_components("$right^$").axes[0]
    strongest = axes.get_xticklabels()[axes.collections[0].get_array().argmax()]
    assert strongest.get_text() == "right cortex"
    with pytest.raises(InputError, match="Connectome Workbench"):
        results.plot_predictions(1)
