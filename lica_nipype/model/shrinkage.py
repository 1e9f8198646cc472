"""Personal maps: each scan's maps, shrunk as far as its noise and each voxel's variances call for.

People differ much inside a network and little outside it, so each voxel has its own variances, as
in template ICA (Mejia et al. 2020). Shrunk maps are for viewing. No test uses them.
"""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import (
    VALUES_IN_CACHE,
    FloatArray,
    IntArray,
    Stack,
    blocks,
    parallel_each,
    parallel_sum,
)
from lica_nipype.model.subjects import Subjects

_N_BINS = 30
_PRIOR_PEOPLE = 16
_VISIT_SHARES = (0.1, 1.0)
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Prior:
    """What is expected of a person's maps before their scans are seen. Arrays are (q, voxels)."""

    mean: FloatArray
    mean_variance: FloatArray
    between: FloatArray
    """The variance of true maps between people."""
    within: FloatArray
    """The variance of true maps between one person's visits."""
    noise: FloatArray
    """The variance of the noise in a scan of usual quality, judged by how scans differ."""
    usual_ratios: FloatArray
    """(q,) such a scan's ratio of noise to signal."""

    def posterior(
        self, unmixed: FloatArray, gains: FloatArray, most_noise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the means and variances of one person's maps, all (visits, q, voxels).

        `most_noise` (visits, q) is what `Unmixing.map_noise` measured in the scans themselves.
        """
        quality = _quality(gains, self.usual_ratios, self.noise, most_noise)
        means, variances = np.empty((2, *unmixed.shape), np.float32)
        for rows in blocks(len(self.mean), VALUES_IN_CACHE // unmixed[:, 0].size):
            between, within, mean = self.between[rows], self.within[rows], self.mean[rows]
            noise = self.noise[rows] * quality[:, rows, None]
            weights, deviations = 1 / (within + noise), unmixed[:, rows] - mean
            unknown = 1 / (1 + between * weights.sum(axis=0))
            personal = unknown * between * (weights * deviations).sum(axis=0)
            share = within * weights
            centre_variance = unknown * between + unknown**2 * self.mean_variance[rows]
            means[:, rows] = mean + personal + share * (deviations - personal)
            variances[:, rows] = share * noise + (1 - share) ** 2 * centre_variance
        return means, variances


def _noise_ratios(gains: FloatArray) -> FloatArray:
    return np.maximum(gains**2 - 1, _LEAST_NOISE)


def _quality(
    gains: FloatArray, usual_ratios: FloatArray, noise: FloatArray, most_noise: FloatArray
) -> FloatArray:
    """Return each scan's noise (scans, q) as a multiple of the usual `noise` (q, voxels)."""
    limits = np.maximum(most_noise, _LEAST_NOISE) / noise.mean(axis=1)
    return np.minimum(_noise_ratios(gains) / usual_ratios, limits).astype(np.float32)


def _by_height(values: FloatArray, heights: FloatArray) -> FloatArray:
    """Average `values` (k, q, voxels) over voxels that belong to a network about equally strongly.

    A voxel's height is its value in the network's mean map, which `heights` (q, voxels) holds.
    """
    pooled = np.empty_like(values)

    def pool(row: int) -> None:
        for voxels in np.array_split(np.argsort(heights[row]), min(_N_BINS, heights.shape[1])):
            pooled[:, row, voxels] = values[:, row, voxels].mean(axis=1, keepdims=True)

    parallel_each(pool, range(len(heights)))
    return pooled


def _moments(maps: Stack, subjects: Subjects, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each voxel's variance between people and between scans, by analysis of variance."""

    def sums(scans: IntArray) -> FloatArray:
        own, found = [maps[index] for index in scans], np.empty((3, *mean.shape), np.float32)
        for rows in blocks(len(mean), VALUES_IN_CACHE // mean.shape[1]):
            part = np.array([each[rows] for each in own]) - mean[rows]
            found[0, rows], found[1, rows] = part.sum(axis=0), np.square(part).sum(axis=0)
            found[2, rows] = np.square(part - found[0, rows] / len(own)).sum(axis=0)
        return found

    total, squares, within = parallel_sum(sums, subjects.scans)
    n, counts = len(subjects.of_scan), subjects.n_visits
    spread = (squares - total**2 / n) / (n - 1)
    if n == len(subjects):  # Most voxels lie outside the network, and vary by noise alone.
        within = np.broadcast_to(np.median(spread, axis=1, keepdims=True), spread.shape)
    else:
        within = within / (n - len(subjects))
    return (spread - within) * (n - 1) / (n - counts @ counts / n), within


def estimate_prior(
    maps: Stack,
    subjects: Subjects,
    gains: FloatArray,
    most_noise: FloatArray,
    mean: FloatArray,
    mean_variance: FloatArray,
) -> Prior:
    """Estimate the variances of two or more people's `maps` around the population's `mean`.

    A voxel's own variances are uncertain in a small study, so they are pulled towards those of the
    voxels of its height. Scans differ by noise everywhere, and by true change inside the network,
    in proportion to the differences between people. Whatever exceeds the noise that was measured in
    the scans themselves, `most_noise` (scans, q), is true change too.
    """
    raw = _moments(maps, subjects, mean)
    pooled = _by_height(np.array(raw), mean)
    trust = len(subjects) / (len(subjects) + _PRIOR_PEOPLE)
    between, scan = (
        np.maximum(x + trust * (own - x), 0) for own, x in zip(raw, pooled, strict=True)
    )
    excess = np.maximum(pooled[1] - np.median(pooled[1], axis=1, keepdims=True), 0).sum(axis=1)
    shares = np.clip(excess / np.maximum(between.sum(axis=1), 1e-30), *_VISIT_SHARES)
    within = shares[:, None] * between
    noise = np.maximum(scan - within, np.maximum(0.3 * scan, _LEAST_NOISE))
    usual_ratios = _noise_ratios(gains).mean(axis=0)
    not_noise = 1 - _quality(gains, usual_ratios, noise, most_noise).mean(axis=0)
    within += np.maximum(not_noise, 0)[:, None] * noise
    arrays = (x.astype(np.float32) for x in (mean, mean_variance, between, within, noise))
    return Prior(*arrays, usual_ratios)  # type: ignore[call-arg]
