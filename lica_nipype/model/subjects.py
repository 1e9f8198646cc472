"""Group scans by person, and do the algebra of a random intercept for each person."""

from collections.abc import Hashable, Iterable

import numpy as np
from scipy import sparse

from lica_nipype.arrays import FloatArray, IntArray


class Subjects:
    """Groups scans by person, numbering people in order of first appearance."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        numbers: dict[Hashable, int] = {}
        self.of_scan: IntArray = np.array([numbers.setdefault(x, len(numbers)) for x in labels])
        self.n_visits: IntArray = np.bincount(self.of_scan)
        order = np.argsort(self.of_scan, kind="stable")
        self.scans: list[IntArray] = np.split(order, np.cumsum(self.n_visits)[:-1])
        self._adder = self.summing(np.ones((1, len(self.of_scan)), np.float32))

    def __len__(self) -> int:
        return len(self.n_visits)

    def or_scans(self) -> "Subjects":
        """Return these people or, if there is only one, treat each scan as a separate person."""
        return self if len(self) > 1 else Subjects(range(len(self.of_scan)))

    def summing(self, weights: FloatArray) -> sparse.csr_array:
        """Return the matrix (subjects * k, scans) that forms each person's k weighted sums."""
        k, n_scans = weights.shape
        rows = self.of_scan * k + np.arange(k)[:, None]
        columns = np.tile(np.arange(n_scans), k)
        shape = len(self) * k, n_scans
        return sparse.csr_array((weights.ravel(), (rows.ravel(), columns)), shape)

    def sum(self, values: FloatArray) -> FloatArray:
        """Sum `values` (scans, ...) over each person's scans, giving (subjects, ...)."""
        return (self._adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def mean(self, values: FloatArray) -> FloatArray:
        """Average `values` (scans, ...) over each person's scans, giving (subjects, ...)."""
        sums = self.sum(values)
        sums /= self.n_visits.astype(sums.dtype).reshape(-1, *[1] * (values.ndim - 1))
        return sums

    def split(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Split `values` (scans, ...) into the person's mean and the departure from it."""
        means = self.mean(values)[self.of_scan]
        return means, values - means

    def of_equal_size(self) -> list[IntArray]:
        """Return the scans (people, visits) of the people who have each number of visits."""
        order = np.argsort(self.of_scan, kind="stable")
        sizes = self.n_visits[self.of_scan[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(self.n_visits)]

    def whiten(
        self, values: FloatArray, subject_variance: float, scan_variance: float
    ) -> FloatArray:
        """Multiply (scans, k) by the symmetric inverse root of the scans' covariance."""
        pull = 1 - np.sqrt(scan_variance / (scan_variance + self.n_visits * subject_variance))
        shared = pull[:, None].astype(values.dtype) * self.mean(values)
        return (values - shared[self.of_scan]) / float(np.sqrt(scan_variance))
