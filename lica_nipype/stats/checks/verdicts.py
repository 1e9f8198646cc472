"""The checks that every reviewer asks of a finding, and a verdict in words.

A finding's test is repeated without each person, with motion, the number of usable volumes and the
user's images as covariates, on the people who came to every visit, and without the scans that drew
a concern. It is also held against the bias that unlike scans can leave. No check changes a result.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.labels import visit_name
from lica_nipype.phrases import listed, some
from lica_nipype.stats.checks.bounds import Bounds
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.checks.dropout import Attendance, attendance
from lica_nipype.stats.checks.repeats import LOSS, Tests
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.measures import KINDS
from lica_nipype.stats.significance import ALPHA

MOTION, VOLUMES = "motion", "the number of usable volumes"
DROPOUT, UNEVENNESS = "dropout", "unlike noise or length"
# One person widens a sandwich variance as fast as they move the effect, so nobody can make up much
# more than a quarter of a significant effect. A person is therefore named for a smaller share, if
# they move the effect several times as far as the others do.
LOSS_TO_AN_OUTLIER = 0.1
OUTLIER_RATIO = 3.0
_CANCELLED = 0.05
_LACKING = "too many of the scans compared lack"
_CLEAR, _SHARE_IN_IMAGE = 3.3, 0.1
"""An image's own effect counts from this many standard errors, and this share of a finding's."""

Images = Mapping[str, Mapping[str, Mapping[str, FloatArray]]]
"""By finding, column and place in words: the image's mean (modelled scans,) in that place."""
_Failures = Iterator[tuple[int, str]]


class Verdict(NamedTuple):
    """Whether a finding passed every check that could be made, and the others in words."""

    robust: bool
    caveat: str | None


def _fate(kept: float) -> str:
    if kept < -0.15:
        return "reverses"
    if kept < 0.15:
        return "vanishes"
    return "halves" if 0.45 <= kept <= 0.55 else f"shrinks by {1 - kept:.0%}"


def _covers(values: FloatArray, tests: Tests) -> bool:
    """Return whether most of each side of the contrast has a value."""
    sides = np.maximum([tests.shares, -tests.shares], 0)
    return bool((sides @ np.isfinite(values) >= 0.6 * sides.sum(axis=2)).all())


def _can_show(values: FloatArray, tests: Tests) -> bool:
    """Return whether values vary within people or, if the contrast compares people, at all."""
    people, shares = tests.design.subjects, tests.shares
    if np.abs(people.sum(shares.T)).sum(axis=0).max() > 0.5:
        return _varies(values)
    return any(np.isfinite(values[own]).sum() > 1 and _varies(values[own]) for own in people.scans)


def _varies(values: FloatArray) -> bool:
    return bool(np.nanstd(values) > 1e-6 * np.nanmax(np.abs(values)))


class Checks:
    """Judges the findings of one design.

    `quality` holds each modelled scan's `MOTION` and `VOLUMES`, with NaN where they are unknown.
    """

    def __init__(
        self,
        design: Design,
        quality: Mapping[str, FloatArray],
        bounds: Bounds | None = None,
        came: Attendance | None = None,
    ) -> None:
        self._design, self._bounds = design, bounds
        self._quality = quality
        self._is_complete = (came or attendance(design)).is_complete[design.subjects.of_scan]
        self.record: dict[str, list[str]] = {"Covariates": [], "Others": [], "NotMade": []}
        """The checks that were made on some finding, and those that could not be."""

    def _note(self, kind: str, *names: str) -> None:
        self.record[kind] += [name for name in names if name not in self.record[kind]]

    def _columns(self, values: FloatArray) -> list[FloatArray]:
        """Return a covariate within and between people, and a mark of the scans that lack it."""
        scores = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
        is_unknown = np.isnan(values) * 1.0
        return [*self._design.subjects.split(scores), is_unknown - is_unknown.mean()]

    def judge(
        self,
        values: Mapping[str, FloatArray],
        contrast: Contrast,
        concerns: Sequence[Concern] = (),
        kind: str = "region",
        images: Images | None = None,
    ) -> dict[str, Verdict]:
        """Return a verdict on each finding, given the values (modelled scans,) that were tested.

        `concerns` are those that could explain this `kind` of finding.
        """
        if not values:
            return {}
        tests = Tests(np.column_stack(list(values.values())).astype(float), self._design, contrast)
        names, skipped = list(values), list[str]()
        failed: list[list[str]] = [[] for _ in values]
        for index, words in (
            *self._without_each(tests),
            *self._with_covariates(tests, skipped),
            *self._within_bounds(tests, kind),
            *self._in_complete_people(tests, skipped),
            *(x for concern in concerns for x in self._despite(concern, tests, names)),
        ):
            failed[index].append(words)
        verdicts = {}
        for index, (name, own) in enumerate(zip(names, failed, strict=True)):
            notes, unmade, level = list[str](), list(skipped), KINDS[kind].level(values[name])
            for column, places in (images[name] if images else {}).items():
                known = {x: means for x, means in places.items() if _covers(means, tests)}
                if usable := {x: means for x, means in known.items() if _can_show(means, tests)}:
                    holds, words = self._with_image(tests, index, level, column, usable)
                    (notes if holds else own).append(words)
                else:
                    why = "does not vary between the scans compared" if known else _LACKING
                    unmade.append(f"{column}, which {why}")
            self._note("NotMade", *unmade)
            notes += [f"not checked for {each}" for each in unmade]
            verdicts[name] = Verdict(not own, "; ".join(own + notes) or None)
        return verdicts

    def _without_each(self, tests: Tests) -> _Failures:
        """Name the person, or failing that the cluster of people, on whom a finding rests."""
        design, named = self._design, set[int]()
        for units in dict.fromkeys([design.subjects, design.clusters]):
            losses = tests.losses(units)
            largest = losses.max(axis=0)
            usual = np.sqrt((np.square(losses).sum(axis=0) - largest**2) / (len(units) - 1))
            is_outlier = (largest >= LOSS_TO_AN_OUTLIER) & (largest > OUTLIER_RATIO * usual)
            for index in set(np.flatnonzero(is_outlier | (largest >= LOSS)).tolist()) - named:
                named.add(index)
                people = design.table[SUBJECT].iloc[units.scans[losses[:, index].argmax()]]
                fate = _fate(1 - largest[index])
                yield index, f"rests on {some(people, 4)}, without whom it {fate}"

    def _with_covariates(self, tests: Tests, skipped: list[str]) -> _Failures:
        """Allow for each covariate and then, if a finding survives each alone, for both."""
        everyone, made = np.arange(len(tests.values)), dict[str, list[FloatArray]]()
        has_failed = np.zeros(tests.values.shape[1], bool)
        for name, values in self._quality.items():
            if not _covers(values, tests):
                why = _LACKING if np.isfinite(values).any() else "is not recorded"
                skipped.append(f"{name}, which {why}")
            elif not _varies(values):
                continue
            elif (repeat := tests.again(everyone, columns := self._columns(values))) is None:
                for index in range(len(has_failed)):
                    yield (
                        index,
                        f"cannot be told apart from {name}, which coincides with the contrast",
                    )
            elif not (name == VOLUMES and repeat.is_blurred and self._bounds):  # The bound decides.
                made[name] = columns
                for index in np.flatnonzero(repeat.is_lost).tolist():
                    yield index, f"cannot be told apart from {name}"
                for index in np.flatnonzero(repeat.fails & ~repeat.is_lost).tolist():
                    yield index, f"{_fate(repeat.kept[index])} when {name} is allowed for"
                has_failed |= repeat.is_lost | repeat.fails
        self._note("Covariates", *made)
        columns = [column for own in made.values() for column in own]
        if len(made) > 1 and (repeat := tests.again(everyone, columns)) and not repeat.is_blurred:
            for index in np.flatnonzero(repeat.fails & ~has_failed).tolist():
                yield index, f"{_fate(repeat.kept[index])} when {listed(made)} are both allowed for"

    def _within_bounds(self, tests: Tests, kind: str) -> _Failures:
        if self._bounds:
            self._note("Others", UNEVENNESS)
            for index in np.flatnonzero(self._bounds.are_within(tests, kind)).tolist():
                yield index, f"lies within the bias that scans of {UNEVENNESS} can leave"

    def _with_image(
        self, tests: Tests, index: int, level: float, column: str, places: Mapping[str, FloatArray]
    ) -> tuple[bool, str]:
        """Return whether one finding holds with an image's mean in each place, and the words.

        A covariate that is measured with error takes too little of an effect. So a finding also
        fails if the image itself shows the effect, as a large enough share of its own level.
        """
        self._note("Covariates", f"the mean of {column} in the result's place")
        everyone, which, least = np.arange(len(tests.values)), slice(index, index + 1), 1.0
        shown = np.abs(tests.by_row[0][:, index]) / level
        for place, means in places.items():
            name, repeat = f"{column} {place}", tests.again(everyone, self._columns(means), which)
            if repeat is None or repeat.is_lost[0]:
                return False, f"cannot be told apart from {name}"
            if repeat.fails[0]:
                return False, f"{_fate(repeat.kept[0])} when {name} is allowed for"
            filled = np.where(np.isnan(means), np.nanmean(means), means)[:, None]
            effects, errors = np.abs(tests.on(filled).by_row)[..., 0]
            shares = effects / np.abs(filled).mean()
            is_shown = (effects > _CLEAR * errors) & (shares > _SHARE_IN_IMAGE * shown)
            if is_shown.any():
                percent = 100 * shares[is_shown].max()
                return False, f"may come from {name}, which differs by {percent:.2g}% too"
            least = min(least, repeat.kept[0])
        return True, f"keeps {least:.0%} of its size when {column} is allowed for"

    def _despite(self, concern: Concern, tests: Tests, findings: list[str]) -> _Failures:
        visits = self._design.table[[SUBJECT, SESSION]].to_numpy()
        names = [visit_name(x.removeprefix("sub-"), session or None) for x, session in visits]
        is_named = np.isin(names, concern.scans)
        repeat = tests.again(np.flatnonzero(~is_named), []) if concern.scans else None
        gap = np.abs(tests.shares @ is_named).max()
        if concern.cancels and gap < _CANCELLED and (not repeat or repeat.is_blurred):
            return
        for index in (index for index, name in enumerate(findings) if concern.touches(name)):
            if repeat and repeat.fails[index]:
                yield index, f"{_fate(repeat.kept[index])} without {concern.what}"
            elif not repeat or repeat.p[index] >= ALPHA:
                yield index, f"may come from {concern.what}"

    def _in_complete_people(self, tests: Tests, skipped: list[str]) -> _Failures:
        if self._is_complete.all():
            return
        repeat = tests.again(np.flatnonzero(self._is_complete), [])
        if repeat is None or repeat.is_blurred:
            skipped.append(f"{DROPOUT}, since too few people came to every visit")
            return
        self._note("Others", DROPOUT)
        for index in np.flatnonzero(repeat.fails).tolist():
            yield index, f"{_fate(repeat.kept[index])} in the people who came to every visit"
