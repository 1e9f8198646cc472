"""How well each scan shows each network, and the correction of its maps for that.

A map of unit variance holds its scan's noise as well as its network, so a shorter or noisier scan
has lower values inside every network. Nothing here sees covariates or visit labels, which keeps
the tests and their resampling valid.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, Stack, parallel_map, parallel_sum
from lica_nipype.model.connectivity import Regression, cores, correlations, overlaps
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.whitening import WhitenedScans

Result = TypeVar("Result")

_FIT_LIMITS = (0.1, 0.995)


def sum_of_scans(maps: Stack) -> FloatArray:
    """Return the sum (q, voxels) of all scans' maps."""
    return parallel_sum(lambda index: maps[index], range(maps.shape[0]))


def against_others(
    maps: Stack,
    total: FloatArray,
    subjects: Subjects,
    compare: Callable[[int, Any], Result],
    prepare: Callable[[FloatArray], Any] = np.asarray,
) -> list[Result]:
    """Call `compare(scan, prepare(others))` for each scan, with all other people's mean maps."""

    def compare_person(own: np.ndarray) -> list[tuple[int, Result]]:
        others = (total - sum(maps[scan] for scan in own)).astype(np.float32)
        prepared = prepare(np.divide(others, maps.shape[0] - len(own), out=others))
        return [(scan, compare(scan, prepared)) for scan in own]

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


class Others:
    """Other people's mean `maps`, which have an `overlap`, ready to be compared with scans."""

    def __init__(self, maps: FloatArray, overlap: FloatArray) -> None:
        self._maps, self._squares = maps, np.vecdot(maps, maps)
        self._on_maps, self._on_cores = Regression(maps), Regression(cores(overlap @ maps))

    def compare(self, scans: WhitenedScans, scan: int, own: FloatArray) -> Comparison:
        """Compare a scan and its `own` maps with them."""
        norms = np.sqrt(np.vecdot(own, own) * self._squares)
        return Comparison(
            np.vecdot(own, self._maps) / np.maximum(norms, 1e-30),
            np.linalg.norm(self._on_maps.courses(scans, scan), axis=0),
            correlations(self._on_cores.courses(scans, scan)),
        )


def agreement(scans: WhitenedScans, unmixed: Stack, subjects: Subjects) -> Comparison:
    """Compare every scan with the mean maps of all other people."""
    total = sum_of_scans(unmixed)

    def compare(scan: int, others: Others) -> Comparison:
        return others.compare(scans, scan, unmixed[scan])

    prepare = partial(Others, overlap=overlaps(total))
    found = against_others(unmixed, total, subjects, compare, prepare)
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
