"""Checks of a study's scans, which are made once they are fitted.

A check is a function of `FittedScans` that yields a `Concern` for what it finds. That becomes a
warning, a part of each finding's verdict, and a sentence of the methods text. A new check is a file
like `copies.py`, and a line here.
"""

from lica_nipype.checks import alignment, copies, distortion, people, storage, warned
from lica_nipype.checks.scans import FittedScans
from lica_nipype.stats.checks.concerns import Concern, raised

CHECKS = (
    copies.check,
    storage.check,
    people.check,
    alignment.check,
    distortion.check,
    warned.check,
)


def check_scans(scans: FittedScans) -> list[Concern]:
    """Make every check, and warn of what they find."""
    return raised(concern for check in CHECKS for concern in check(scans))
