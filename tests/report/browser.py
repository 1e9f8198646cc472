"""A report in headless Chromium."""

import os
import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
]


@contextmanager
def opened(report):
    """Yield the page, and a list of the errors and the requests that it should not have made."""
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not on the PATH")
    allowed, faults = (report.as_uri(), "data:", "blob:"), []
    playwright.expect.set_options(timeout=60_000)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=FLAGS, chromium_sandbox=os.geteuid() != 0
        )
        page = browser.new_page(
            viewport={"width": 1100, "height": 800},
            permissions=["clipboard-read", "clipboard-write"],
        )
        page.on("console", lambda message: message.type != "error" or faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith(allowed) or faults.append(r.url))
        page.goto(report.as_uri())
        yield page, faults
        browser.close()


def as_shown(value):
    """A value as the viewer writes it."""
    return f"{int(10 * float(value)) / 10 + 0:g}".replace("-", "\N{MINUS SIGN}")
