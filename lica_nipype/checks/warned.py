"""Visits that drew a warning as they were read, or that were resampled to the others' grid."""

from collections.abc import Iterator

from lica_nipype.checks.scans import FittedScans
from lica_nipype.stats.checks.concerns import Concern


def check(scans: FittedScans) -> Iterator[Concern]:
    shared = set.intersection(*(set(visit.record.warnings) for visit in scans.visits))
    for what, are_named in (
        ("that drew a warning", (set(x.record.warnings) - shared for x in scans.visits)),
        ("that were resampled", scans.resampled),
    ):
        named = [
            x.record.name for x, is_named in zip(scans.visits, are_named, strict=True) if is_named
        ]
        if 0 < len(named) < len(scans.visits):
            yield Concern(f"the scans {what}", "", named, cancels=True)
