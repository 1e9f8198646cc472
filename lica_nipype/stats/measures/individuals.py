"""Change in one person, against the change that a reference group leads us to expect.

Each follow-up visit is compared with one like visit of every other reference person. Their changes
are regressed on covariates, the time between visits and the baseline value, and the person's change
is judged as a new observation (Crawford and Garthwaite 2007). Noisier scans count for less, and
are allowed more change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.errors import warn
from lica_nipype.model.scan_quality import noise_gains
from lica_nipype.phrases import some
from lica_nipype.settings import Testing
from lica_nipype.stats.design.factors import Numeric
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.measures import measured
from lica_nipype.stats.models.group import LEAST_OF_A_REGION, GroupModel
from lica_nipype.stats.models.regions import RegionTests
from lica_nipype.stats.significance import ALPHA, two_sided_p

COLUMNS = [SUBJECT, "session_id", "measure", "name", "change", "z", "p", "p_fwe"]
NEEDED = (
    "A person is judged against at least four others, and one more for each covariate or interval "
    "that varies among them. Choose a larger group, or fewer covariates."
)
_FEWEST_MEASURES = 5
_FEWEST_FREEDOM = 2
_MOST_PRIOR_FREEDOM = 8.0
_NOISE_SHARE = 0.9
"""The share of a change's variance that is taken to grow with its two scans' noise."""


class Values(NamedTuple):
    """Values of one kind for each modelled scan, and each scan's noise in them."""

    names: list[str]
    values: FloatArray
    noise: FloatArray

    def only(self, columns: IntArray, values: FloatArray) -> "Values":
        """Return some columns, with other `values`."""
        return Values([self.names[index] for index in columns], values, self.noise[:, columns])


@dataclass(frozen=True)
class Comparison:
    """Pairs of scans (n, 2), baseline first. The last is the person's, after the reference's."""

    pairs: IntArray
    predictors: FloatArray
    """(n, k) an intercept and the covariates that vary in the reference group."""

    @property
    def freedom(self) -> int:
        return len(self.pairs) - 2 - self.predictors.shape[1]

    @property
    def is_possible(self) -> bool:
        return self.freedom >= _FEWEST_FREEDOM

    def z(self, measure: Values) -> FloatArray:
        """Return the normal deviate of the person's change in each of a measure's columns."""
        noise = measure.noise[self.pairs].mean(axis=1)
        spread = np.sqrt(1 - _NOISE_SHARE + _NOISE_SHARE * noise / noise[:-1].mean(axis=0)).T
        before, after = measure.values[self.pairs.T].mT
        shared = np.broadcast_to(self.predictors, (len(before), *self.predictors.shape))
        rows = np.dstack([shared, before]) / spread[..., None]  # (columns, pairs, predictors)
        change, inverse = (after - before) / spread, np.linalg.pinv(rows[:, :-1])
        residuals = change - (rows @ (inverse @ change[:, :-1, None]))[..., 0]
        leverage = np.square(rows[:, -1:] @ inverse).sum(axis=(1, 2))
        variances = np.maximum(np.square(residuals[:, :-1]).sum(axis=1) / self.freedom, 1e-30)
        variances, freedom = _moderated(variances, self.freedom)
        t = residuals[:, -1] / np.sqrt(variances * (1 + leverage))
        return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(freedom, -np.abs(t)), 1e-300))


def _moderated(variances: FloatArray, freedom: int) -> tuple[FloatArray, float]:
    """Pull variances together as far as their spread is due to chance (Smyth 2004)."""
    if len(variances) < _FEWEST_MEASURES:
        return variances, freedom
    logs = np.log(variances) - special.digamma(freedom / 2) + np.log(freedom / 2)
    excess = logs.var(ddof=1) - special.polygamma(1, freedom / 2)
    prior = min(_MOST_PRIOR_FREEDOM, 2 / max(excess, 1e-9), len(variances))
    centre = np.exp(logs.mean() + special.digamma(prior / 2) - np.log(prior / 2))
    return (prior * centre + freedom * variances) / (prior + freedom), freedom + prior


def comparisons(design: Design, is_reference: BoolArray) -> Iterator[Comparison]:
    """Yield the comparison of each follow-up visit with its person's first."""
    occasion = design.occasion
    is_timed = isinstance(occasion, Numeric)
    when = occasion.values if isinstance(occasion, Numeric) else occasion.codes
    people = design.visit_order
    factors = [design.factors[name] for name in design.formula.variables]
    columns = np.hstack([np.empty((len(when), 0)), *(f.columns(False) for f in factors)])
    # The time at baseline is no covariate, but the time between visits is.
    kept = np.array([f is not occasion for f in factors for _ in f.columns(False).T], bool)
    known = [own[is_reference[own]] for own in people]
    possible = [
        (person, first, later)
        for person, own in enumerate(known)
        for place, first in enumerate(own[:1] if is_timed else own)
        for later in own[place + 1 :]
    ]
    owners, firsts, laters = np.array(possible, int).reshape(-1, 3).T
    for person, own in enumerate(people):
        for later in own[1:]:
            gaps = np.abs(when[laters] - when[firsts] - when[later] + when[own[0]])
            is_like = is_timed | ((gaps == 0) & (when[firsts] == when[own[0]]))
            rows = np.flatnonzero(is_like & (owners != person))
            rows = rows[np.argsort(gaps[rows], kind="stable")]
            rows = rows[np.unique(owners[rows], return_index=True)[1]]
            pairs = np.array([[*firsts[rows], own[0]], [*laters[rows], later]]).T
            before, after = columns[pairs.T]
            yield Comparison(pairs, _independent(np.hstack([before[:, kept], after - before])))


def _independent(columns: FloatArray) -> FloatArray:
    """Return an intercept, and the directions in which all rows but the last vary."""
    ones = np.ones((len(columns), 1))
    if len(columns) < 3:
        return ones
    spread = columns[:-1].std(axis=0)
    varies = spread > 1e-9 * np.maximum(np.abs(columns).max(axis=0), 1e-30)
    scaled = (columns - columns[:-1].mean(axis=0))[:, varies] / spread[varies]
    _, sizes, directions = np.linalg.svd(scaled[:-1], full_matrices=False)
    return np.hstack([ones, scaled @ directions[sizes > 1e-6].T])


def _family_wise(z: FloatArray, size: IntArray) -> FloatArray:
    return -np.expm1(size * np.log1p(-np.minimum(two_sided_p(z), 1 - 1e-16)))


def _retest(
    z: FloatArray, comparison: Comparison, measure: Values, tests: RegionTests, size: IntArray
) -> None:
    """Judge a changed region's neighbours without it, as `RegionTests` does for a contrast."""
    for component in np.unique(tests.regions.components[_family_wise(z, size) < ALPHA]):
        rest = np.flatnonzero(tests.regions.components == component)
        while len(rest) > 1 and (is_significant := _family_wise(z[rest], size[rest]) < ALPHA).any():
            own = z[rest]
            if len(rest) == 2 and is_significant.all():
                own = comparison.z(measure.only(rest, tests.in_signal[:, rest]))
            rest = np.delete(rest, np.abs(own).argmax())
            z[rest] = comparison.z(measure.only(rest, tests.among(rest))) if len(rest) > 1 else 0


def individual_changes(
    model: GroupModel, is_reference: BoolArray, dimensions: FloatArray, settings: Testing
) -> pd.DataFrame:
    """Return a row for each follow-up visit and measure. `p_fwe` is over a person's rows.

    The rows of networks and those of artefacts are corrected apart.
    `is_reference` and `dimensions`, the number that denoising left, are for each modelled scan.
    """
    design, measures = model.design, {}
    gains = noise_gains(model.fit.scan_fits, model.fit.amplitudes)[design.rows]
    for kind, (names, values) in measured(model, settings).items():
        noise = np.broadcast_to(kind.noise(model, gains, dimensions), values.shape)
        measures[kind.name] = Values(names, values, noise)
    labels = pd.DataFrame(
        [(kind, name) for kind, own in measures.items() for name in own.names], columns=COLUMNS[2:4]
    )
    is_tested = model.are_tested(labels["name"].tolist(), settings)
    is_artefact = model.hold_artefacts(labels["name"].tolist(), settings)
    counts = np.bincount(is_artefact[is_tested], minlength=2)[is_artefact.astype(int)]
    everything = list(comparisons(design, is_reference))
    possible = [each for each in everything if each.is_possible]
    visits = design.table[[SUBJECT, SESSION]].to_numpy()
    if lost := [visits[x.pairs[-1, 1]] for x in everything if not x.is_possible]:
        warn(
            "Too few of the reference group have like visits to judge the change in "
            f"{some(f'{person} ses-{session}' for person, session in lost)}. "
            f"{NEEDED}"
        )
    sizes = np.bincount([design.subjects.of_scan[x.pairs[-1, 0]] for x in possible])
    parts = []
    for comparison in possible:
        first, later = comparison.pairs[-1]
        size = sizes[design.subjects.of_scan[first]] * counts
        found = {kind: comparison.z(own) for kind, own in measures.items()}
        if (tests := model.region_tests) and tests.is_relative and "region" in found:
            _retest(
                found["region"], comparison, measures["region"], tests, size[: len(tests.names)]
            )
        z = np.concatenate(list(found.values()))
        part = labels.assign(
            **{SUBJECT: visits[later, 0]},
            session_id=f"ses-{visits[later, 1]}",
            change=np.concatenate([x.values[later] - x.values[first] for x in measures.values()]),
            z=z,
            p=two_sided_p(z),
            p_fwe=_family_wise(z, size),
        )
        parts.append(part.loc[is_tested & _is_observed(model, comparison, labels), COLUMNS])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)


def _is_observed(model: GroupModel, comparison: Comparison, labels: pd.DataFrame) -> BoolArray:
    """Leave out the regions and the user's places that the person's two scans lack too much of."""
    found, (scans, voxels) = np.ones(len(labels), bool), model.fit.missing
    if len(lacking := voxels[np.isin(scans, model.design.rows[comparison.pairs[-1]])]):
        has = ~np.isin(np.arange(model.maps.shape[2]), lacking)
        shares = {"roi": model.places.averaging(len(has)) @ has}
        if regions := model.fit.regions:
            shares["region"] = regions.count(has) / regions.sizes
        for kind, own in shares.items():
            rows = np.flatnonzero(labels["measure"] == kind)
            found[rows] = np.resize(own, len(rows)) >= LEAST_OF_A_REGION
    return found
