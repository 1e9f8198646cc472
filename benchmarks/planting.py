"""Studies of two groups at two visits, simulated and real, with changes or poor scans planted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from benchmarks import studies
from benchmarks.studies import at
from lica_nipype.images.grid import Mask
from lica_nipype.simulate import simulate

CHANGE, GAP, DECLINE = "[session=2] - [session=1]", at(2), f"{at(2)} - {at(1)}"
REAL_NETWORKS = 14


def simulated(seed, **options):
    """24 people at two visits with 8 networks and, unless `options` plant something, no change."""
    return simulate(**{"seed": seed, "n_visits": 2, "dropout": 0, "effect": 0} | options)


def sides(table):
    """The scans of the second visit, of the patients, and of both."""
    visit, group = (table.session_id == "ses-2").to_numpy(), (table.group == "patient").to_numpy()
    return visit, group, visit & group


def planted(arrays, seed, **options):
    """The study of `seed` with a change in the patients' second visit, and its denoised scans."""
    study, where = simulated(seed, **options), sides(arrays.table)[2]
    return study, arrays.mixed(studies.denoised(study, where), where)


@cache
def real():
    """The first two visits of ds000220, which everybody has."""
    arrays = studies.ds000220()
    return arrays.only((arrays.table.session_id != "ses-3").to_numpy())


@cache
def real_fit():
    return real().fit(REAL_NETWORKS)


def real_fit_by_parcel():
    """That fit with one voxel of each parcel, since the others are copies of it."""
    analysis = real_fit()
    kept = np.unique(real().scans[0].run.series, axis=1, return_index=True)[1]
    fit, mask, kept = analysis.fit, analysis.mask, np.sort(kept)
    inside = np.isin(np.arange(mask.grid.size), np.flatnonzero(mask.inside)[kept])
    fit = replace(
        fit,
        unmixed=fit.unmixed[..., kept],
        active=fit.active[:, kept],
        testable=fit.testable[kept],
        regions=replace(fit.regions, labels=fit.regions.labels[:, kept]),
    )
    return replace(
        analysis, fit=fit, coverage=replace(analysis.coverage, mask=Mask(mask.grid, inside))
    )


def shuffled(table, rng):
    """Random groups, and each person's two visits swapped at random."""
    visits = np.concatenate([rng.permutation(["ses-1", "ses-2"]) for _ in table[::2].index])
    return studies.relabelled(table, rng).assign(session_id=visits)


def either_half(rng):
    """A change that keeps one half of a run. Either is taken, since amplitude drifts."""
    return lambda series: np.split(series, 2)[rng.integers(2)]


def summarise(title, rows, by=()):
    """Print each column's mean over studies, with its standard error."""
    table = pd.DataFrame(rows)
    groups = table.groupby(list(by), sort=False) if by else [((), table)]
    cells = {}
    for label, own in groups:
        own = own.drop(columns=list(by)).astype(float).dropna(axis=1, how="all")
        cells[", ".join(map(str, label))] = {"studies": len(own)} | {
            name: f"{x.mean():.3f} ({x.sem():.3f})" for name, x in own.items()
        }
    studies.show(f"{title}: mean (standard error)", pd.DataFrame(cells).T)
