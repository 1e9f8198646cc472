"""How well each scan shows each network, and the correction of its maps for that.

A map of unit variance holds its scan's noise as well as its network, so a shorter or noisier scan
has lower values inside every network. Nothing here sees covariates or visit labels, which keeps
the tests and their resampling valid.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, Stack, parallel_map, parallel_sum
from lica_nipype.model.connectivity import cores, correlations, overlaps, regress
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.whitening import WhitenedScans

Result = TypeVar("Result")

_FIT_LIMITS = (0.1, 0.995)


def sum_of_scans(maps: Stack) -> FloatArray:
    """Return the sum (q, voxels) of all scans' maps."""
    return parallel_sum(lambda index: maps[index], range(maps.shape[0]))


def against_others(
    maps: Stack, total: FloatArray, subjects: Subjects, compare: Callable[[int, FloatArray], Result]
) -> list[Result]:
    """Call `compare(scan, others)` for each scan, with the mean maps of all other people."""

    def compare_person(own: np.ndarray) -> list[tuple[int, Result]]:
        others = (total - sum(maps[scan] for scan in own)) / (maps.shape[0] - len(own))
        others = others.astype(np.float32)
        return [(scan, compare(scan, others)) for scan in own]

    found = dict(pair for pairs in parallel_map(compare_person, subjects.scans) for pair in pairs)
    return [found[scan] for scan in range(maps.shape[0])]


class Comparison(NamedTuple):
    """What other people's mean maps show of one scan or, with a first axis more, of all."""

    fits: FloatArray
    """(q,) the correlations of the scan's own maps with theirs."""
    sizes: FloatArray
    """(q,) the norms of the time courses from regressing the scan on their maps. The scan's own
    maps follow its noise, and so would their time courses."""
    connectivity: FloatArray
    """(q, q)."""


def compare_with(
    scans: WhitenedScans, scan: int, own: FloatArray, others: FloatArray, overlap: FloatArray
) -> Comparison:
    """Compare a scan and its `own` maps with other people's mean maps, which have an `overlap`."""
    norms = np.sqrt(np.vecdot(own, own) * np.vecdot(others, others))
    return Comparison(
        np.vecdot(own, others) / np.maximum(norms, 1e-30),
        np.linalg.norm(regress(scans, scan, others), axis=0),
        correlations(regress(scans, scan, cores(overlap @ others))),
    )


def agreement(scans: WhitenedScans, unmixed: Stack, subjects: Subjects) -> Comparison:
    """Compare every scan with the mean maps of all other people."""
    total = sum_of_scans(unmixed)
    overlap = overlaps(total)

    def compare(scan: int, others: FloatArray) -> Comparison:
        return compare_with(scans, scan, unmixed[scan], others, overlap)

    found = against_others(unmixed, total, subjects, compare)
    return Comparison(*(np.array(part, float) for part in zip(*found, strict=True)))


def _ratios_and_predictors(fits: FloatArray, sizes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the log ratios of noise to signal (q, scans), and their predictors (q, scans, 3)."""
    ratios, log_sizes = np.log(np.clip(fits, *_FIT_LIMITS) ** -2 - 1).T, np.log(sizes).T
    columns = np.broadcast_arrays(1.0, ratios.mean(axis=0), log_sizes - log_sizes.mean(axis=0))
    return ratios, np.stack(columns, axis=-1)


def gain_coefficients(fits: FloatArray, sizes: FloatArray, penalty: float = 0.0) -> FloatArray:
    """Fit the model of `noise_gains`, and return its coefficients (q, 3).

    A `penalty` pulls the slopes towards 1 and -1, which steadies them for scans outside the fit.
    """
    rows, targets = np.sqrt(penalty) * np.eye(3)[1:], np.sqrt(penalty) * np.array([1, -1])
    problems = zip(*_ratios_and_predictors(fits, sizes), strict=True)
    return np.array(
        [np.linalg.lstsq(np.vstack([x, rows]), np.append(y, targets), 1e-6)[0] for y, x in problems]
    )


def predicted_gains(coefficients: FloatArray, fits: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return the gains (scans, q) that the model of `noise_gains` predicts."""
    predicted = np.vecdot(_ratios_and_predictors(fits, sizes)[1], coefficients[:, None]).T
    return np.sqrt(1 + np.exp(np.minimum(predicted, np.log(_FIT_LIMITS[0] ** -2 - 1))))


def noise_gains(fits: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return the factors (scans, q) that give the network in each map the same size.

    A map that correlates g with its network has a ratio of noise to signal of 1 / g^2 - 1.
    Dividing by the map's own g would absorb part of a true change, because a changed map also
    fits less well. So the logarithm of the ratio is predicted, for each network, from two things
    that are not the map's shape: the scan's mean ratio over all networks, and the network's
    amplitude beside that of the scan's other networks.
    """
    return predicted_gains(gain_coefficients(fits, sizes), fits, sizes)


def far_below(scores: FloatArray, deviations: float = 3.5, least: float = 0.1) -> BoolArray:
    """Mark scores that lie below the median by that many robust standard deviations and `least`."""
    shortfall = np.median(scores) - scores
    return shortfall > max(deviations * 1.4826 * float(np.median(np.abs(shortfall))), least)
