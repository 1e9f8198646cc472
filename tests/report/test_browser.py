"""The page in headless Chromium."""

import io
import os
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from tests.report.trees import MARKUP

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
pytestmark = pytest.mark.browser

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
]


@pytest.fixture(scope="module")
def visit(output, tmp_path_factory):
    """The page, alone in a folder as if it were mailed, and what it did that it should not."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not on the PATH")
    address = tmp_path_factory.mktemp("mail") / "report.html"
    shutil.copy(output / "desc-lica_report.html", address)
    allowed, faults = (address.as_uri(), "data:", "blob:"), []
    expect.set_options(timeout=60_000)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=FLAGS, chromium_sandbox=os.geteuid() != 0
        )
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.on("console", lambda message: message.type != "error" or faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith(allowed) or faults.append(r.url))
        page.goto(address.as_uri())
        yield page, faults
        browser.close()


@pytest.fixture
def page(visit):
    page, faults = visit
    yield page
    assert faults == []


def coloured(page):
    """The canvas's warm and cool pixels."""
    shot = page.locator("#viewer-canvas").screenshot()
    pixels = np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), int)
    warmth = pixels[..., 0] - pixels[..., 2]
    return warmth > 60, warmth < -60


def test_labels_are_text_and_every_figure_loads(page):
    expect(page.locator("#summary td", has_text=MARKUP).first).to_be_visible()
    assert page.locator("main i").count() == 0
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) > 10
    assert min(widths) > 0


def test_the_main_finding_and_its_picture_need_no_scrolling(page):
    page.set_viewport_size({"width": 1280, "height": 800})
    page.evaluate("scrollTo(0, 0)")
    box = page.locator(".finding figure").first.bounding_box()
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
    link = page.locator(f"#contrast-{result.name} a[data-place]").first
    link.click()
    value = f"{np.trunc(10 * peak.peak_z) / 10:g}".replace("-", "\N{MINUS SIGN}")
    expect(page.locator("#viewer-place")).to_have_text(f"({link.inner_text()}) mm: z = {value}")
    page.check("#viewer-significant")
    count = result.summary["SignificantFWE"][results.component_names.index(peak.component)]
    expect(page.locator("#viewer-status")).to_have_text(re.compile(f"^{count} voxels? at family"))
    assert coloured(page)[int(peak.peak_z < 0)].any()
