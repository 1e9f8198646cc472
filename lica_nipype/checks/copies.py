"""Runs that hold the same acquisition, even if they were saved or scaled anew."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lica_nipype.arrays import blocks, standardised
from lica_nipype.checks.scans import FittedScans
from lica_nipype.labels import visit_name
from lica_nipype.phrases import some
from lica_nipype.stats.checks.concerns import Concern

_SAME_RANKS = 0.98


def check(scans: FittedScans) -> Iterator[Concern]:
    by_length, copies = defaultdict(list), defaultdict(list)
    for run in (run for x in scans.visits for run in x.record.usable_runs if run.signature):
        by_length[len(run.signature)].append(run)
    for runs in by_length.values():
        ranks = standardised(np.array([run.signature for run in runs], np.float32))
        for block in blocks(len(runs), 1000):
            firsts = (ranks[block] @ ranks.T > _SAME_RANKS).argmax(axis=1)
            for run, first in zip(runs[block], firsts, strict=True):
                copies[id(runs[first])].append(run)
    if sets := [runs for runs in copies.values() if len(runs) > 1]:
        listed = some(some((x.source for x in runs), 4).replace(", ", " = ") for runs in sets)
        yield Concern(
            "the scans that are copies of each other",
            "Some runs are identical copies of each other, and count as different scans: "
            f"{listed}. Leave the wrong ones out with --exclude.",
            [visit_name(x.entities["sub"], x.entities.get("ses")) for runs in sets for x in runs],
        )
