"""The page in headless Chromium."""

import io
import re
import shutil
import unicodedata
from urllib.parse import parse_qs, unquote
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from lica_nipype.report.summary import findings_by_place
from tests.report.browser import as_shown, opened
from tests.report.trees import MARKUP

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def visit(output, tmp_path_factory):
    """The page, alone in a folder as if it were mailed, and what it did that it should not."""
    address = tmp_path_factory.mktemp("mail") / "report.html"
    shutil.copy(output / "desc-lica_report.html", address)
    with opened(address) as found:
        yield found


@pytest.fixture(scope="module")
def findings(results):
    places = findings_by_place(results._analysis, results._figures.naming.names)
    return [finding for own in places for finding in own]


@pytest.fixture
def page(visit):
    page, faults = visit
    yield page
    assert faults == []


def coloured(page):
    """The canvas's warm, cool and green pixels."""
    shot = page.locator("#viewer-canvas").screenshot()
    pixels = np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), int)
    warmth, is_green = pixels[..., 0] - pixels[..., 2], np.abs(pixels - (0, 200, 70)).max(2) < 30
    return warmth > 60, (warmth < -60) & ~is_green, is_green


def test_labels_are_text_and_every_figure_loads(page):
    expect(page.locator("#summary td", has_text=MARKUP).first).to_be_visible()
    assert page.locator("main i").count() == 0
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) > 10
    assert min(widths) > 0


def test_the_main_finding_and_its_picture_need_no_scrolling(page):
    page.set_viewport_size({"width": 1280, "height": 800})
    page.evaluate("scrollTo(0, 0)")
    box = page.locator(".finding img").first.bounding_box()
    assert 0 < box["y"] < box["y"] + box["height"] < 800
    page.set_viewport_size({"width": 1100, "height": 800})


def test_tabs_choose_a_network(page, results):
    page.click('nav a[href="#predictions"]')
    for label in results._figures.labels:
        page.locator(".tabs button", has_text=label).click()
        expect(page.locator(".pane:visible")).to_have_count(1)
        expect(page.get_by_alt_text(f"Trajectories of {label}")).to_be_visible()


def test_the_viewer_draws_a_left_source_on_the_left_and_responds(page, results):
    index = results._figures.index("left frontoparietal")
    sizes, status = np.abs(results._figures.standard_maps[index]), page.locator("#viewer-status")
    page.click('nav a[href="#viewer"]')
    page.select_option("#viewer-layer", index=0)
    page.select_option("#viewer-component", index=index)
    expect(status).to_have_text(re.compile(f"^{(sizes >= 1.5).sum()} voxels at 1.5"))
    expect(page.locator("#viewer-place")).to_contain_text("(\N{MINUS SIGN}40, ")
    warm = coloured(page)[0]
    axial = np.nonzero(warm[:, : warm.shape[1] // 3])[1]
    assert len(axial) > 100
    assert axial.mean() < 0.85 * warm.shape[1] / 6

    page.locator("#viewer-threshold").fill("4")
    expect(status).to_have_text(re.compile(f"^{(sizes >= 4).sum()} voxels at 4.0"))
    assert 0 < coloured(page)[0].sum() < warm.sum()
    page.locator("#viewer-canvas").click(position={"x": 230, "y": 200})
    expect(page.locator("#viewer-place")).to_have_text(re.compile(r"^\([1-9]\d, "))


def test_a_clusters_link_opens_its_peak_in_the_viewer(page, results):
    result = next(c for c in results.contrasts.values() if any(c.summary["SignificantFWE"]))
    peak = result.clusters.iloc[0]
    page.click('nav a[href="#tests"]')
    link = page.locator(f"#contrast-{result.name} a[href*='_C1&']")
    link.click()
    value = as_shown(peak.peak_z)
    expect(page.locator("#viewer-place")).to_have_text(f"({link.inner_text()}) mm: z = {value}")
    page.check("#viewer-significant")
    count = result.summary["SignificantFWE"][results.component_names.index(peak.component)]
    expect(page.locator("#viewer-status")).to_have_text(re.compile(f"^{count} voxels? at family"))
    assert coloured(page)[int(peak.peak_z < 0)].any()


def z_at(result, component, place):
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(result.z.affine), place)).astype(int)
    return result.z.dataobj[(*voxel, int(component[2:]) - 1)]


def test_the_keyboard_goes_from_a_finding_to_its_outlined_place_and_the_address_keeps_it(
    page, findings
):
    row, result, readout = findings[0].row, findings[0].result, page.locator("#viewer-place")
    page.goto(page.url.partition("#")[0])
    while page.evaluate("document.activeElement.textContent") != "Open in the viewer.":
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    place = np.array([row[axis] for axis in "xyz"])
    expect(readout).to_contain_text(f"mm: z = {as_shown(z_at(result, row['component'], place))}")
    expect(page.locator("#viewer-component")).to_have_value(row["component"])
    expect(page.locator("#viewer-layer")).to_have_value(result.name)
    expect(page.locator("#viewer-scale")).to_contain_text("z score")
    assert coloured(page)[2].sum() > 50
    while page.evaluate("document.activeElement.id") != "viewer-canvas":
        page.keyboard.press("Tab")
    for key in ["ArrowRight"] * 6 + ["ArrowDown", "PageDown"]:
        page.keyboard.press(key)
    z = z_at(result, row["component"], place := place + np.array([60, -10, -10]))
    assert 0.1 < abs(z) < 3.1  # under the threshold
    expect(readout).to_have_text(
        said := f"({', '.join(map(as_shown, place))}) mm: z = {as_shown(z)}"
    )
    address = page.url
    assert parse_qs(address.partition("?")[2])["outline"] == [row["name"]]
    page.goto("about:blank")
    page.goto(address)
    expect(readout).to_have_text(said)
    page.goto(address.partition("?")[0] + "?network=<b>&at=1,x&outline=constructor&vertex=left")
    expect(readout).to_contain_text(" SD")


def test_every_finding_has_a_link_to_its_own_contrast_and_place(page, findings):
    links = page.eval_on_selector_all(".finding a.open", "links => links.map((x) => x.hash)")
    views = [parse_qs(link.partition("?")[2]) for link in links]
    expected = [([x.result.name], [x.row["name"]]) for x in findings]
    assert [(view["contrast"], view["outline"]) for view in views] == expected


def test_figures_are_saved_and_text_and_tables_are_copied(page, findings):
    assert page.locator("a[download]").count() == page.locator("main img").count()
    saved, card = {}, page.locator(".finding").first
    for kind in ("SVG", "PNG"):
        with page.expect_download() as download:
            card.get_by_text(f"Save as {kind}").first.press("Enter")
        name = f"finding-1_{findings[0].row['name']}.{kind.lower()}"
        assert download.value.suggested_filename == name
        saved[kind] = download.value.path()
    assert MARKUP in ElementTree.parse(saved["SVG"]).getroot().itertext()
    picture = Image.open(saved["PNG"]).convert("RGB")
    assert picture.width == 2160 and np.ptp(np.asarray(picture), axis=2).max() > 150
    card.get_by_text("Copy text").first.press("Enter")
    expect(card).to_contain_text("Copied")
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied == f"{findings[0].sentence} {findings[0].verdict}"
    page.locator("#summary table.narrow td").first.evaluate("(cell) => (cell.textContent = '=A1')")
    page.locator("#summary").get_by_text("Copy table").last.press("Enter")
    expect(page.locator("#summary .tools", has_text="Copied").last).to_be_visible()
    rows = [x.split("\t") for x in page.evaluate("navigator.clipboard.readText()").splitlines()]
    assert rows[1][0] == "'=A1" and rows[-1] == ["everyone", "12", "12", "12", "6"]


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_the_printed_page_has_every_finding_and_the_methods(page, output, findings, paper):
    from pypdf import PdfReader

    def squeezed(text):
        return re.sub(r"\s", "", unicodedata.normalize("NFKC", text))

    page.goto(page.url.partition("#")[0])
    lengthen = "(cells) => cells.forEach((cell) => cell.append('W'.repeat(90)))"
    page.eval_on_selector_all("#summary td.text, #tests td.text, .test h3", lengthen)
    sheets = [sheet.extract_text() for sheet in PdfReader(io.BytesIO(page.pdf(format=paper))).pages]
    text, methods = squeezed("".join(sheets)), (output / "logs/desc-lica_CITATION.md").read_text()
    assert len(findings) > page.locator(".finding").count()  # Some were folded.
    for finding in findings:
        assert squeezed(finding.sentence) in text and "study-wide p " in finding.sentence
    for paragraph in methods.partition("## References")[0].split("\n\n")[1:]:
        assert squeezed(re.sub(r"\\(.)", r"\1", paragraph)) in text
    assert text.count("p(study)") >= page.locator("th", has_text="p (study)").count()
    headings = set(map(squeezed, page.locator("h2, h3").all_text_contents()))
    assert not headings & {squeezed(sheet.splitlines()[-1]) for sheet in sheets if sheet}
    expect(page.locator("details[open]")).to_have_count(0)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 800})  # A4, inside its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
    page.emulate_media(media="null")
    page.set_viewport_size({"width": 1100, "height": 800})


def smallest_text(address, width):
    """The size in pixels of the smallest text in an SVG image that is shown so wide."""
    svg = unquote(address.partition(",")[2])
    sizes = re.findall(r"font(?:-size)?(?:: (?:\d00 )?|=\")([\d.]+)", svg)
    return min(map(float, sizes)) * width / float(re.search(r'viewBox="0 0 ([\d.]+)', svg)[1])


def test_on_a_phone_no_text_is_under_nine_pixels(page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(page.url.partition("#")[0])
    page.evaluate(
        "document.querySelectorAll('section:not(#viewer) details').forEach((x) => (x.open = true))"
    )
    shown = page.evaluate("[...document.images].map((x) => [x.currentSrc, x.clientWidth])")
    sizes = [smallest_text(*image) for image in shown if image[1]]
    assert len(sizes) > 10 and min(sizes) >= 9
    size_of = "(every) => every.map((x) => parseFloat(getComputedStyle(x).fontSize))"
    assert min(page.eval_on_selector_all("body *", size_of)) >= 9
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator(".finding img").first.bounding_box()["width"] < 390
    expect(page.locator("#quality .figure.wide").first).to_have_attribute("tabindex", "0")
    page.set_viewport_size({"width": 1100, "height": 800})
