"""The checks that every reviewer asks of a finding, and a verdict in words.

A finding's test is repeated without each person, with motion and the number of usable volumes as
covariates, on the people who came to every visit, and without the scans that drew a concern. Each
check asks what share of the effect is kept, since a true finding near the threshold loses its p
under any small change. An omnibus test's effect is measured along the direction in which it was
found. No check changes a result.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.labels import visit_name
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import fit_variances
from lica_nipype.phrases import listed, some
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.checks.dropout import attendance
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.sandwich import Sandwich
from lica_nipype.stats.significance import ALPHA

MOTION, VOLUMES = "motion", "the number of usable volumes"
LOSS = 1 / 3
"""A finding fails any check that takes this share of its effect."""
LOSS_WITH_P = 0.2
"""It also fails a check that takes this share and leaves its uncorrected p at least 0.05."""
# One person widens a sandwich variance as fast as they move the effect, so nobody can make up much
# more than a quarter of a significant effect. A person is therefore named for a smaller share, if
# they move the effect several times as far as the others do.
LOSS_TO_AN_OUTLIER = 0.1
OUTLIER_RATIO = 3.0
_BLURRED = 2.0
"""A check that multiplies the standard error by this much has too little left to go on."""


class Verdict(NamedTuple):
    """Whether a finding passed every check that could be made, and the others in words."""

    robust: bool
    caveat: str | None


@dataclass(frozen=True)
class _Repeat:
    """A test made again. Arrays have a value for each finding."""

    kept: FloatArray
    """The new effect, as a share of the original."""
    p: FloatArray
    is_blurred: bool

    @property
    def fails(self) -> BoolArray:
        return (self.kept <= 1 - LOSS) | ((self.kept <= 1 - LOSS_WITH_P) & (self.p >= ALPHA))


def _fate(kept: float) -> str:
    if kept < -0.15:
        return "reverses"
    if kept < 0.15:
        return "vanishes"
    return "halves" if 0.45 <= kept <= 0.55 else f"shrinks by {1 - kept:.0%}"


class _Tests:
    """One contrast on some findings' `values` (scans, findings), which can be made again."""

    def __init__(self, values: FloatArray, design: Design, contrast: Contrast) -> None:
        self.design, self.weights = design, contrast.weights
        self.values = values / values.std(axis=0)
        maps = self.values[:, None].astype(np.float32)
        self.variances = fit_variances(maps, design.matrix, design.subjects, True).of(0)
        self.original = Sandwich(design.matrix, design.subjects, self.variances, self.weights)
        self.white = design.subjects.whiten(self.values, *self.variances)
        effects = self.original.weights.T @ self.white
        self.gauge = effects / np.square(effects).sum(axis=0)
        """(k, findings) takes standardised effects to shares of the original effect."""

    def again(self, scans: IntArray, covariates: list[FloatArray]) -> _Repeat | None:
        """Test some scans with more covariates, or return None if the contrast is then lost."""
        design = self.design
        matrix = np.column_stack([design.matrix, *covariates])[scans]
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-7 * sizes.max(initial=0))
        weights = np.pad(self.weights, [(0, 0), (0, matrix.shape[1] - self.weights.shape[1])])
        along = weights @ right[:rank].T
        if np.abs(along @ right[:rank] - weights).max() > 1e-6 * np.abs(weights).max():
            return None
        people, clusters = (Subjects(x.of_scan[scans]) for x in (design.subjects, design.clusters))
        model = left[:, :rank], people, self.variances, along / sizes[:rank]
        sandwich = Sandwich(*model, clusters=clusters)
        if (freedom := sandwich.freedom + sandwich.n_rows - 1) < 1:
            return None
        change = sandwich.scale @ np.linalg.inv(self.original.scale)
        effects, covariance = sandwich.estimate(self.values[scans])
        gauge = change @ self.gauge
        kept = (gauge * effects).sum(axis=0)
        error = np.sqrt(np.einsum("sf,stf,tf->f", gauge, covariance, gauge))
        p = 2 * special.stdtr(freedom, -np.abs(kept) / np.maximum(error, 1e-30))
        return _Repeat(kept, p, np.linalg.svd(change, compute_uv=False).min() > _BLURRED)

    def losses(self, units: Subjects) -> FloatArray:
        """Return the share (units, findings) of the effect that goes when each unit is left out."""
        basis, found = self.original.basis, np.empty((len(units), self.values.shape[1]))
        residuals = self.white - basis @ (basis.T @ self.white)
        for own in units.of_equal_size():
            vectors, singular, _ = np.linalg.svd(basis[own], full_matrices=False)
            free = np.where(singular**2 < 1 - 1e-9, 1 - singular**2, np.inf)[..., None]
            weights = vectors @ (vectors.mT @ self.original.weights[own] / free)
            moved = np.einsum("usk,usf,kf->uf", weights, residuals[own], self.gauge)
            found[units.of_scan[own[:, 0]]] = moved
        return found


class Checks:
    """Judges the findings of one design.

    `quality` holds each modelled scan's `MOTION` and `VOLUMES`, with NaN where they are unknown.
    """

    def __init__(self, design: Design, quality: Mapping[str, FloatArray]) -> None:
        self._design = design
        self._unknown = [name for name, own in quality.items() if np.isnan(own).mean() > 0.5]
        self._covariates = {
            name: self._columns(own)
            for name, own in quality.items()
            if name not in self._unknown and np.nanstd(own) > 1e-9 * np.nanmax(np.abs(own))
        }
        self._is_complete = attendance(design).is_complete[design.subjects.of_scan]

    def _columns(self, values: FloatArray) -> list[FloatArray]:
        """Return a covariate within and between people, and a mark of the scans that lack it."""
        scores = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
        is_unknown = np.isnan(values) * 1.0
        return [*self._design.subjects.split(scores), is_unknown - is_unknown.mean()]

    def judge(
        self, values: Mapping[str, FloatArray], contrast: Contrast, concerns: Sequence[Concern] = ()
    ) -> dict[str, Verdict]:
        """Return a verdict on each finding, given the values (modelled scans,) that were tested.

        `concerns` are those that could explain these findings.
        """
        if not values:
            return {}
        tests = _Tests(np.column_stack(list(values.values())).astype(float), self._design, contrast)
        skipped = [f"{name}, which is not recorded" for name in self._unknown]
        failed: list[list[str]] = [[] for _ in values]
        for index, words in (
            *self._without_each(tests),
            *self._with_covariates(tests, skipped),
            *self._in_complete_people(tests, skipped),
            *(failure for concern in concerns for failure in self._despite(concern, tests)),
        ):
            failed[index].append(words)
        notes = [f"not checked for {each}" for each in skipped]
        verdicts = (Verdict(not own, "; ".join(own + notes) or None) for own in failed)
        return dict(zip(values, verdicts, strict=True))

    def _without_each(self, tests: _Tests) -> Iterator[tuple[int, str]]:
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

    def _with_covariates(self, tests: _Tests, skipped: list[str]) -> Iterator[tuple[int, str]]:
        """Allow for each covariate and then, if a finding survives each alone, for both."""
        everyone, made = np.arange(len(tests.values)), {}
        for name, columns in self._covariates.items():
            if repeat := tests.again(everyone, columns):
                made[name] = repeat
            else:
                skipped.append(f"{name}, which coincides with the contrast")
        has_failed = np.zeros(tests.values.shape[1], bool)
        for name, repeat in made.items():
            is_lost = repeat.is_blurred & (repeat.p >= ALPHA)
            for index in np.flatnonzero(is_lost):
                yield int(index), f"cannot be told apart from {name}"
            for index in np.flatnonzero(repeat.fails & ~is_lost):
                yield int(index), f"{_fate(repeat.kept[index])} when {name} is allowed for"
            has_failed |= is_lost | repeat.fails
        columns = [column for name in made for column in self._covariates[name]]
        if len(made) > 1 and (repeat := tests.again(everyone, columns)) and not repeat.is_blurred:
            for index in np.flatnonzero(repeat.fails & ~has_failed):
                fate = _fate(repeat.kept[index])
                yield int(index), f"{fate} when {listed(made)} are both allowed for"

    def _despite(self, concern: Concern, tests: _Tests) -> Iterator[tuple[int, str]]:
        visits = self._design.table[[SUBJECT, SESSION]].to_numpy()
        names = [visit_name(x.removeprefix("sub-"), session or None) for x, session in visits]
        others = np.flatnonzero(~np.isin(names, concern.scans))
        repeat = tests.again(others, []) if concern.scans and len(others) else None
        for index in range(tests.values.shape[1]):
            if repeat and repeat.fails[index]:
                yield index, f"{_fate(repeat.kept[index])} without {concern.what}"
            elif not repeat or repeat.p[index] >= ALPHA:
                yield index, f"may come from {concern.what}"

    def _in_complete_people(self, tests: _Tests, skipped: list[str]) -> Iterator[tuple[int, str]]:
        if self._is_complete.all():
            return
        repeat = tests.again(np.flatnonzero(self._is_complete), [])
        if repeat is None or repeat.is_blurred:
            skipped.append("dropout, since too few people came to every visit")
            return
        for index in np.flatnonzero(repeat.fails):
            yield int(index), f"{_fate(repeat.kept[index])} in the people who came to every visit"
