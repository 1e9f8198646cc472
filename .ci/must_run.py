"""A pytest plugin for CI, where a test that skips for want of a program or of data has failed."""

import pytest

MARKERS = ("slurm", "browser", "workbench")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    is_needed = any(map(item.get_closest_marker, MARKERS)) or "real_data" in item.fixturenames
    if is_needed and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"This test must run in CI. {report.longrepr[-1]}"
    return report
