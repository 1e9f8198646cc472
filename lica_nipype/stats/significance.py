"""From test statistics to z, p and false discovery rates."""

import numpy as np
from scipy import special

from lica_nipype.arrays import FloatArray, IntArray

ALPHA = 0.05
SMALLEST_P = float(np.finfo(np.float32).tiny)
# Not 5%: some room is left for outlying people who vary more than the working model says.
_LEAST_SIZE = 0.04
CHI_SQUARED = 1e9
"""With this many denominator degrees of freedom, an F test is a chi-square test."""
_N_ANGLES = 64
_STEP = 0.004
_KNOTS = np.expm1(np.arange(0, 12, _STEP))


class NormalScores:
    """Converts an F statistic (with one row, t squared) to the z with the same two-sided p.

    It interpolates a table, since the incomplete beta function costs more than the test itself.
    The error in z is under 1e-4. For the best of `n_tests`, p has Sidak's correction.
    """

    def __init__(self, n_rows: int, freedom: float, n_tests: int = 1) -> None:
        tail = special.fdtrc(n_rows, freedom, _KNOTS**2)
        if n_tests > 1:
            tail = -special.expm1(n_tests * special.log1p(-tail))
        self._scores = -special.ndtri(np.maximum(tail, 1e-300) / 2)
        self._slopes = np.diff(self._scores, append=self._scores[-1])

    def __call__(self, f: FloatArray) -> FloatArray:
        place = np.minimum(np.log(1 + np.sqrt(f)) / _STEP, len(_KNOTS) - 1)
        knot = place.astype(np.intp)
        return self._scores.take(knot) + (place - knot) * self._slopes.take(knot)

    def inverse(self, z: FloatArray) -> FloatArray:
        """Return the F statistic that gives `z`."""
        return np.interp(z, self._scores, _KNOTS) ** 2


def two_sided_p(z: FloatArray) -> FloatArray:
    """Return the two-sided p-value of `z`, never smaller than float32 can hold."""
    return np.maximum(special.erfc(np.abs(z) / np.sqrt(2)), SMALLEST_P)


def critical_value(freedom: FloatArray) -> FloatArray:
    """Return the multiple of a standard error that gives a 95% confidence interval."""
    return np.where(np.isinf(freedom), special.ndtri(0.975), special.stdtrit(freedom, 0.975))


def calibrated_freedom(freedom: float, eigenvalues: FloatArray) -> float:
    """Raise the degrees of freedom if a 5% test rejects under 4% under the working model.

    The variance estimate is a sum of chi-squares weighted by `eigenvalues`. When a few people
    dominate it, as with a skewed covariate, one scaled chi-square gives far too heavy a tail. The
    exact tail is an integral over an angle (Craig 1991).
    """
    angles = (np.arange(_N_ANGLES) + 0.5) * np.pi / (2 * _N_ANGLES)
    weights = eigenvalues / np.sin(angles)[:, None] ** 2

    def size(critical: float) -> float:
        return float(np.exp(-0.5 * np.log1p(critical**2 * weights).sum(axis=1)).mean())

    low, high = float(special.ndtri(0.975)), float(special.stdtrit(freedom, 0.975))
    if size(high) >= _LEAST_SIZE:
        return freedom
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if size(middle) > _LEAST_SIZE else (low, middle)
    return float(special.stdtridf(0.975, high))


def false_discovery_rates(p: FloatArray) -> FloatArray:
    """Return Benjamini and Hochberg's adjusted p-values for a flat array.

    scipy.stats gives the same, but takes longer to import than a contrast takes to test.
    """
    order, adjusted = _ascending(p)[::-1], np.empty_like(p)
    factors = np.arange(len(p), 0, -1, dtype=float)
    np.divide(len(p), factors, out=factors)
    factors *= p[order]
    adjusted[order] = np.minimum.accumulate(factors, out=factors)
    return adjusted


def _ascending(p: FloatArray) -> IntArray:
    """Return `argsort(p)`. A positive float32 sorts as its bits do, and several times quicker."""
    if p.dtype != np.float32:
        return np.argsort(p)
    keys = p.view(np.int32).astype(np.int64) << 32
    keys += np.arange(len(p))
    keys.sort()
    return np.bitwise_and(keys, 2**32 - 1, out=keys)


def are_enough(n_resamples: int) -> bool:
    """Return whether a p-value from this many resamples can fall under `ALPHA`."""
    return 1 / (1 + n_resamples) < ALPHA


def family_wise_p(observed: FloatArray, maxima: FloatArray) -> FloatArray:
    """Return (1 + the number of maxima that reach the observed value) / (1 + resamples).

    A maximum that falls short only by rounding error counts as reaching it.
    """
    below = np.searchsorted(np.sort(maxima), observed * (1 - 1e-4))
    return (1 + len(maxima) - below) / (1 + len(maxima))
