"""Runs whose values were spoilt as they were stored, or are in other units than the rest."""

from collections.abc import Iterator

import numpy as np

from lica_nipype.checks.scans import FittedScans
from lica_nipype.errors import warn
from lica_nipype.phrases import some
from lica_nipype.stats.checks.concerns import Concern

_SAVE = "Save them again from the originals as floating-point numbers"
_FAULTS = {
    "clipped": (0.002, "clipped values", f"many values sit at a ceiling or a floor. {_SAVE}"),
    "wrapped": (1e-4, "values that wrapped round", f"bright values turned negative. {_SAVE}"),
    "rounding": (0.05, "coarse values", f"each voxel has only a handful of values. {_SAVE}"),
    "spikes": (0.5, "many spikes", "too many volumes stand out to censor. Check their conversion"),
}
"""By its measure: the most that is passed over, its name, and what it means and calls for."""
_OTHER_UNITS = 3.0


def check(scans: FittedScans) -> Iterator[Concern]:
    records = [visit.record for visit in scans.visits]
    for measure, (most, what, meaning) in _FAULTS.items():
        runs = ((record.name, run) for record in records for run in record.usable_runs)
        named = [(visit, run.source) for visit, run in runs if run.measures.get(measure, 0) > most]
        visits = list(dict.fromkeys(visit for visit, _ in named))
        text = (
            f"Some runs have {what}: {some(source for _, source in named)}. In them {meaning}, "
            "or leave them out with --exclude."
        )
        if len(visits) == len(records):  # What all scans share can explain no difference.
            warn(text)
        elif visits:
            yield Concern(f"the scans with {what}", text, visits)
    noise = np.array([record.measures.get("noise", np.nan) for record in records])
    if all(record.mean_signal for record in records):
        noise /= [record.mean_signal for record in records]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = noise / np.median(noise)
    odd = {x.name: r for x, r in zip(records, ratios, strict=True) if max(r, 1 / r) > _OTHER_UNITS}
    if odd:
        yield Concern(
            "the scans that may be in other units",
            "Some scans may be in other units, since their noise is many times larger or smaller "
            f"than most scans': {some(f'{x} ({ratio:.2g} times)' for x, ratio in odd.items())}. "
            "Check how they were scaled, or leave them out with --exclude.",
            list(odd),
        )
