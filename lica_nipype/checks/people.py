"""Visits that do not match their person's others: mirrored ones, and somebody else's.

Two things are personal: the anatomy in a mean image, and the peaks of the networks. The first is
far the surer, and is used if the study shows that people's images do have it.
"""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray, IntArray, parallel_map
from lica_nipype.checks.alignment import misaligned
from lica_nipype.checks.scans import FittedScans
from lica_nipype.model.scan_quality import far_below
from lica_nipype.model.subjects import Subjects
from lica_nipype.phrases import some
from lica_nipype.stats.checks.concerns import Concern

Traits = Callable[[int], FloatArray]
"""Gives a visit's traits as (maps, side, voxels), at the sampled voxels and their mirror images."""

_PEAK = 1.5
"""A map counts where it is beyond this many standard deviations, since the rest is mostly noise."""
_PERSONAL_ANATOMY = 0.7
_MIRRORED, _MIRRORED_SESSION = -0.2, -0.1
"""The sidedness below which a visit is mirrored, and that for the median of a whole session."""
_LEAST_LIKENESS, _STRANGER, _SAME_PERSON = 0.15, 0.3, 0.5
"""People can be told apart if their visits usually have the first likeness, and little spread.
The others are shares of the usual likeness."""
_FEWEST_VISITS, _MOST_PARTNERS, _MOST_SUSPECTS, _VISITS_IN_MEAN = 8, 6, 50, 100


def _cosine(left: FloatArray, right: FloatArray) -> float:
    return float(np.vdot(left, right) / (np.linalg.norm(left) * np.linalg.norm(right) + 1e-30))


def _sidedness(one: FloatArray, other: FloatArray) -> float:
    """Correlate two visits' differences of left from right, which a mirror reverses.

    It also swaps left networks with right ones, so maps are paired by their symmetric parts.
    """
    pairing = one.sum(axis=1) @ other.sum(axis=1).T
    return _cosine(one[:, 0] - one[:, 1], pairing @ (other[:, 0] - other[:, 1]))


def _within_people(scans: FittedScans, traits: Traits, usual: FloatArray) -> pd.DataFrame:
    """Return a row for each ordered pair of a person's visits."""

    def compare(visits: IntArray) -> list[tuple[int, int, float, float]]:
        own = list(map(traits, visits))
        apart = [each - usual for each in own]
        return [
            (visits[a], visits[b], _sidedness(own[a], own[b]), _cosine(apart[a], apart[b]))
            for a, b in permutations(range(len(own)), 2)
            if abs(a - b) <= _MOST_PARTNERS
        ]

    people = Subjects(visit.record.visit[0] for visit in scans.visits).scans
    rows = [row for own in parallel_map(compare, people) for row in own]
    return pd.DataFrame(rows, columns=["visit", "other", "sidedness", "likeness"])


def _personal_traits(scans: FittedScans) -> tuple[Traits, FloatArray, pd.DataFrame]:
    """Return the better kind of traits, their mean over the study, and `_within_people`."""

    def anatomy(index: int) -> FloatArray:
        return np.nan_to_num(scans.details[index, None].astype(np.float32))

    def peaks(index: int) -> FloatArray:
        maps = scans.fit.unmixed[index][:, scans.pairs]
        maps /= np.maximum(maps.std(axis=(1, 2), keepdims=True), 1e-30)
        return maps - np.clip(maps, -_PEAK, _PEAK)

    pairs = _within_people(scans, anatomy, usual := scans.usual_details[None])
    if np.maximum(pairs.likeness, -pairs.sidedness).median() > _PERSONAL_ANATOMY:
        return anatomy, usual, pairs
    sample = range(0, len(scans.visits), -(-len(scans.visits) // _VISITS_IN_MEAN))
    usual = sum(map(peaks, sample), np.zeros(1, np.float32)) / len(sample)
    return peaks, usual, _within_people(scans, peaks, usual)


def _strangers(
    scans: FittedScans, traits: Traits, usual: FloatArray, likeness: pd.Series
) -> Iterator[tuple[int, str]]:
    """Yield each visit that is unlike its person's others, with any visit that it is like."""
    typical = likeness.median()
    least = max(_LEAST_LIKENESS, 4 * (likeness - typical).abs().median())
    if len(likeness) < _FEWEST_VISITS or typical < least:
        return
    suspects = likeness[likeness < _STRANGER * typical].nsmallest(_MOST_SUSPECTS).sort_index().index
    own, everyone = [traits(index) - usual for index in suspects], range(len(scans.visits))
    others = (traits(index) - usual for index in everyone if own)
    matches = np.array([[_cosine(x, other) for x in own] for other in others])
    is_far = pd.Series(far_below(likeness.to_numpy(), 4), likeness.index)
    for index, column in zip(suspects, matches.T, strict=True):
        column[index] = 0
        if column.max() > _SAME_PERSON * typical:
            yield index, f" (more like {scans.visits[column.argmax()].record.name})"
        elif is_far[index]:
            yield index, ""


def check(scans: FittedScans) -> Iterator[Concern]:
    records = [visit.record for visit in scans.visits]
    if len({record.visit[0] for record in records}) == len(records):
        return
    traits, usual, pairs = _personal_traits(scans)
    sidedness = pairs.groupby("visit").sidedness.median()
    of_session = sidedness.groupby(lambda index: records[index].visit[1]).transform("median")
    is_alone = (sidedness < _MIRRORED) & far_below(sidedness.to_numpy(), 4)
    is_mirrored = is_alone | ((of_session < _MIRRORED_SESSION) & (sidedness < 0))
    if mirrored := [records[index].name for index in sidedness.index[is_mirrored]]:
        yield Concern(
            "the scans that may be mirrored",
            "Some scans match their person's other visits better when mirrored left to right: "
            f"{some(mirrored)}. Of a person's two visits, either may be the wrong one. Check their "
            "orientation in the raw data, and correct it or leave them out with --exclude.",
            mirrored,
        )
    # A mirrored or misaligned scan is unlike everybody's, and says nothing of its person's others.
    named = {*mirrored, *misaligned(scans)}
    is_named = np.array([record.name in named for record in records])
    sound = pairs[~is_named[pairs.visit] & ~is_named[pairs.other]]
    likeness = sound.groupby("visit").likeness.max()
    if strangers := {records[i].name: x for i, x in _strangers(scans, traits, usual, likeness)}:
        yield Concern(
            "the scans that may be somebody else's",
            "Some scans are no more like their person's other visits than somebody else's would "
            f"be: {some(map(''.join, strangers.items()))}. Check that they are of the right "
            "person, and correct their labels or leave them out with --exclude.",
            list(strangers),
        )
