"""The figures show the numbers that the analysis gives."""

import base64
import io
import zlib

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lica_nipype.analysis.thresholds import Thresholded
from lica_nipype.errors import InputError
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.charts import MOST_PEOPLE, _courses
from lica_nipype.phrases import number, p_value
from lica_nipype.report.viewer import packed_integers, quantised
from lica_nipype.report.wording import in_words
from lica_nipype.settings import Modelling
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.parsing.expressions import bracket_text
from lica_nipype.stats.parsing.formula import parse_formula
from tests.report.trees import MARKUP, MATHS, texts_in

LOSS = f"[group={MARKUP}, session=2] - [group={MARKUP}, session=1]"


def bold_lines(axes):
    return [line.get_ydata() for line in axes.lines if line.get_zorder() == 4]


def test_predicted_maps_are_those_of_predict(results):
    context = results._figures
    for group, occasion in [(0, 1), (1, 2)]:
        pattern = {"group": (MATHS, MARKUP)[group], "session": str(occasion + 1)}
        maps = results.predict(bracket_text(pattern)).maps.get_fdata().reshape(-1, 3, order="F")
        shown = [profile.predictions[group, occasion] for profile in context.profiles]
        np.testing.assert_allclose(shown, maps[context.mask.inside].T, atol=1e-4)
    assert "too few scans to estimate" in texts_in(results.plot_predictions(1))


def test_trajectories_show_the_loss_in_its_region_and_group(results):
    panels = results.plot_trajectories("left frontoparietal").axes
    (frontal,) = (a for a in panels if ", 20, 30)" in a.get_title("left"))
    steady, falling = bold_lines(frontal)
    assert steady[1] == pytest.approx(steady[0], rel=0.1)
    assert np.isnan(steady[2])
    assert falling[1] < 0.4 * falling[0]
    neighbours = [bold_lines(axes)[1] for axes in panels if axes is not frontal]
    assert neighbours and all(line[1] == pytest.approx(line[0], rel=0.1) for line in neighbours)


def test_plotted_strengths_differ_by_the_tested_effect(results):
    plotted = [bold_lines(axes)[1] for axes in results.plot_strength().axes]
    tested = results.test(LOSS, n_permutations=0).strength.effect
    np.testing.assert_allclose([np.log(y[1] / y[0]) for y in plotted], tested, atol=1e-5)


def design_of(formula, **columns):
    table = pd.DataFrame(columns)
    table = table.assign(participant_id=table.index.astype(str), session="")
    return Design(table, parse_formula(Modelling(formula)), [""])


def test_intervals_are_students_for_independent_groups():
    values = np.random.default_rng(0).normal(5, 2, (12, 1))
    found = Cells(design_of("group", group=list("aaaaabbbbbbb"))).predict(values)
    for group, own in enumerate(np.split(values[:, 0], [5])):
        limits = stats.ttest_1samp(own, 0).confidence_interval()
        np.testing.assert_allclose(found[:, group, 0, 0], [own.mean(), *limits], rtol=1e-4)


def test_a_large_study_is_drawn_with_a_sample_of_its_people():
    values = np.random.default_rng(0).normal(np.arange(3000) % 2, 1)[:, None]
    cells = Cells(design_of("group", group=list("ab") * 1500))
    predicted = cells.predict(values)
    (axes,) = _courses(cells, "", "", [("", values[:, 0], "")], predicted, 3).axes
    dots = [len(line.get_ydata()) for line in axes.lines if line.get_marker() == "."]
    assert sum(dots) == MOST_PEOPLE
    assert min(dots) > MOST_PEOPLE / 3
    np.testing.assert_allclose(np.ravel(bold_lines(axes)), values.reshape(-1, 2).mean(0), atol=1e-5)


def test_too_many_levels_are_cut_with_a_note():
    cells = Cells(design_of("site", site=list("abcdefghij") * 3))
    assert [group.label for group in cells.groups] == list("abcdefgh")
    assert cells.note == "The first 8 of site's 10 levels are shown."


def test_a_contrasts_figure_counts_its_significant_voxels(results):
    result, labels = results.test(LOSS), results._figures.labels
    for correction, counts in [
        ("fwe", result.summary["SignificantFWE"]),
        ("fdr", result.summary["SignificantFDR"]),
    ]:
        texts = texts_in(results.plot_contrast(result, correction=correction))
        wanted = [f"{label}: {n} voxel" for label, n in zip(labels, counts, strict=True) if n]
        assert wanted
        assert [text.removesuffix("s") for text in texts if " voxel" in text] == wanted


def test_a_null_result_says_so(results):
    null = results.test("[age=71, session=1] - [age=70, session=1]")
    assert "No voxel is significant at family-wise p < 0.05." in texts_in(
        results.plot_contrast(null)
    )


@pytest.mark.parametrize(("resamples", "correction"), [(0, "fdr"), (19, "fdr"), (20, "fwe")])
def test_too_few_resamples_for_significance_mean_fdr(results, resamples, correction):
    assert Thresholded(results.test(LOSS, n_permutations=resamples)).correction == correction


def test_connectivity_cells_belong_to_their_labels(results):
    result = results.test(LOSS, n_permutations=0)
    axes = results.plot_connectivity(result).axes[0]
    columns, rows = (
        [t.get_text()[:4] for t in x.get_ticklabels()] for x in (axes.xaxis, axes.yaxis)
    )
    shown = axes.collections[0].get_array()
    for pair in result.connectivity.itertuples():
        assert shown[rows.index(pair.other_component), columns.index(pair.component)] == pair.z


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("[session=2] - [session=1]", "change from session 1 to 2"),
        ("-[session=2] + [session=1]", "change from session 2 to 1"),
        ("[age=1, session=1] - [age=0, session=1]", "slope per unit of age, session 1"),
        ("[age=70, session=1] - [age=80, session=1]", "age 70 minus 80, session 1"),
        ("2 * [session=2] - 2 * [session=1]", "mine"),
        ("[session=2] + [session=1]", "mine"),
        ("[session=2, age=70] - [session=1, age=60]", "mine"),
        (
            f"{LOSS} - ([group='{MATHS}', session=2] - [group='{MATHS}', session=1])",
            f"change from session 1 to 2: {MARKUP} minus {MATHS}",
        ),
    ],
)
def test_contrasts_are_put_in_words_only_when_the_words_are_true(results, expression, words):
    result = results.test(expression, "mine", n_permutations=0)
    assert in_words(result, results._analysis.study.design) == words


@pytest.mark.parametrize(
    ("design", "label"),
    [
        ({"formula": None}, "session 3"),
        ({"formula": "age"}, "age = 6"),
        ({"formula": "group", "time": "months"}, "months = "),
    ],
)
def test_other_designs_can_be_plotted(results, output, design, label):
    other = results.with_design(**design, covariates=output.parent / "covariates.tsv")
    assert any(text.startswith(label) for text in texts_in(other.plot_predictions("visual")))
    assert np.isfinite(other._figures.strengths()).all()
    assert other.plot_trajectories(1)._repr_png_().startswith(b"\x89PNG")


def test_labels_stay_text_and_settings_stay_the_users(results):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(dict.items(matplotlib.rcParams))
        figures = [results.plot_predictions(1), results.plot_quality()]
        assert dict(dict.items(matplotlib.rcParams)) == before
    for figure in figures:
        figure.savefig(io.BytesIO(), format="pdf")
        assert {MARKUP, MATHS} <= set(texts_in(figure))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: r.plot_predictions(0), "one of IC01"),
        (lambda r: r.plot_components("auditory"), "does not name one component"),
        (lambda r: r.plot_contrast("nothing"), "No contrast is called nothing"),
        (lambda r: r.plot_contrast("anyChange", correction="holm"), "fwe, fdr, none"),
        (lambda r: r.plot_contrast(r.test(LOSS, n_permutations=0), correction="fwe"), "no resam"),
    ],
)
def test_bad_requests_are_refused(results, draw, message):
    with pytest.raises(InputError, match=message):
        draw(results)


def test_the_viewers_codes_round_towards_zero_and_can_be_read_back():
    assert quantised(np.array([0.39, -2.99, 1.99, 1e9]), 0).tolist() == [3, -29, 19, 16_000]
    assert quantised(np.array([0.39, -2.99, 1.99]), 2).tolist() == [0, -29, 0]
    for values in ([], [0], [5, -123, 4], [127, 255, 128], [-128, 2**15, 2**25, -1]):
        packed = zlib.decompress(base64.b64decode(packed_integers(np.array(values, int))))
        planes = np.frombuffer(packed, np.uint8).reshape(-1, len(values) or 1).astype(int)
        codes = sum(plane << 8 * number for number, plane in enumerate(planes))
        assert not values or np.cumsum((codes >> 1) ^ -(codes & 1)).tolist() == values


def test_rounding_misleads_nobody():
    assert [p_value(p) for p in (0.04996, 0.05, 3e-9)] == ["0.04996", "0.050", "< 0.0001"]
    assert [number(x, ".0f") for x in (-0.2, -3, np.nan)] == ["0", "\u22123", "\u2013"]
