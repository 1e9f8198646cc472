"""Temporal-concatenation group ICA, from which every method starts."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray, Stack, blocks, cross, parallel_map, parallel_sum
from lica_nipype.errors import InputError
from lica_nipype.model.ppca import spectrum
from lica_nipype.model.unmixing import positive_skew
from lica_nipype.model.whitening import WhitenedScans
from lica_nipype.progress import track

PCA_SEED = 0
"""The group PCA has one answer, so the arbitrary start of its iteration ignores --random-seed."""
_POWER_PASSES = 4
_CLEAR_DROP = 1.25
_MOST_ICA_STEPS = 200
_ICA_TOLERANCE = 1e-5
_VOXELS_IN_A_SAMPLE = 20_000
_GAUSSIAN_LOG_COSH = 0.374567207491438


def concatenated_pca(
    data: Stack, weights: FloatArray, size: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Compute the leading eigenvalues and unit-variance maps of all scans' rows together.

    `weights` (scans, r) scales each row. The method is subspace iteration, which reads one scan at
    a time. It runs on a sample of the voxels, and only its last product is formed on all of them.
    """
    n_scans, n_rows, n_voxels = data.shape
    step = -(-n_voxels // _VOXELS_IN_A_SAMPLE)
    width = min(size + max(10, size // 2), n_scans * n_rows, -(-n_voxels // step))
    loadings = rng.standard_normal((n_scans, n_rows, width), np.float32)
    squared = (weights**2).astype(np.float32)[:, :, None]
    basis: FloatArray | None = None

    def multiply(scans: slice, is_last: bool) -> FloatArray:
        total: Any = 0
        for index in range(scans.start, scans.stop):
            scan = data[index]
            sample = np.ascontiguousarray(scan[:, ::step])
            if basis is not None:
                loadings[index] = cross(sample, basis) / sample.shape[1]
            total += (squared[index] * loadings[index]).T @ (scan if is_last else sample)
        return total

    for left in track(range(_POWER_PASSES, -1, -1), _POWER_PASSES + 1, "Group PCA", "passes"):
        product = parallel_sum(partial(multiply, is_last=not left), blocks(n_scans, 6))
        values, vectors = np.linalg.eigh(product @ product.T / product.shape[1])
        real = np.flatnonzero(values > 1e-11 * values[-1])[::-1]
        basis = np.zeros(product.shape, np.float32)
        basis[: len(real)] = (vectors[:, real] / np.sqrt(values[real])).T @ product
    assert basis is not None
    maps = basis[: min(size, len(real))]
    return np.sqrt(values[real][:size]), maps * positive_skew(maps)[:, None].astype(np.float32)


def fast_ica(white: FloatArray, start: FloatArray) -> FloatArray:
    """Return the orthogonal unmixing matrix of `white` (q, voxels), by scikit-learn's FastICA."""
    from sklearn.decomposition import fastica  # The default method does not need it.

    limits = {"max_iter": _MOST_ICA_STEPS, "tol": _ICA_TOLERANCE}
    return fastica(white.T, whiten=False, w_init=start, **limits)[1].astype(white.dtype)


def _non_gaussianity(sources: FloatArray) -> float:
    log_cosh = np.abs(sources) + np.log1p(np.exp(-2 * np.abs(sources))) - np.log(2)
    return float(((log_cosh.mean(axis=1) - _GAUSSIAN_LOG_COSH) ** 2).sum())


def clear_drop(shares: FloatArray) -> int:
    """Count the falling `shares` before their steepest drop. Return 0 if no drop is clear."""
    drops = shares[:-1] / shares[1:]
    return int(drops.argmax()) + 1 if len(drops) and drops.max() >= _CLEAR_DROP else 0


def _shared_then_strong(scans: WhitenedScans, q: int) -> FloatArray:
    """Return q uncorrelated maps: those that the scans clearly share, then the strongest others.

    Going by variance alone would let one scan's strong artefact displace a weak network. Going by
    what is shared alone is unstable where, as in most real data, it falls off smoothly.
    """
    by_variance, by_share = np.random.default_rng(PCA_SEED).spawn(2)
    shares, shared = concatenated_pca(scans.data, np.ones_like(scans.variances), q + 1, by_share)
    shared = shared[: clear_drop(shares)]
    if len(shared) == q:
        return shared
    weights = np.sqrt(scans.variances / scans.variances.sum(axis=1, keepdims=True))
    variances, strong = concatenated_pca(scans.data, weights, q, by_variance)
    if not len(shared):
        return strong
    rest = np.sqrt(variances)[:, None] * (strong - strong @ shared.T / shared.shape[1] @ shared)
    values, vectors = spectrum(rest)
    others = (vectors / np.sqrt(values)).T[: q - len(shared)] @ rest
    return np.vstack([shared, others.astype(np.float32)])


def group_subspace(scans: WhitenedScans, q: int) -> FloatArray:
    """Return q uncorrelated maps that span the group's networks."""
    white = _shared_then_strong(scans, q)
    if len(white) < q:
        raise InputError(
            f"The scans span only {len(white)} dimensions inside the analysis mask, too few for "
            f"{q} components. Ask for fewer, or use a larger mask."
        )
    return white


def group_ica(
    white: FloatArray, n_restarts: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Run ICA on the group's subspace, and keep the restart with the least Gaussian maps.

    Returns the maps (q, voxels), which are uncorrelated, positively skewed and of unit variance,
    and their stability (q,): the mean |r| with the closest map of each other restart, or NaN after
    a single start.
    """
    n_components = len(white)
    sample = white[:, :: -(-white.shape[1] // _VOXELS_IN_A_SAMPLE)]
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(sample, bias=True)))
    sample = ((vectors / np.sqrt(values)) @ vectors.T).astype(np.float32) @ sample
    starts = rng.standard_normal((n_restarts, n_components, n_components), np.float32)
    with warnings.catch_warnings():
        # A start that does not settle shows as low stability, which the outputs report.
        warnings.filterwarnings("ignore", "FastICA did not converge")
        found = list(parallel_map(lambda start: fast_ica(sample, start), starts))
        contrasts = list(parallel_map(lambda each: _non_gaussianity(each @ sample), found))
        best = found.pop(int(np.argmax(contrasts)))
        maps = (fast_ica(white, best) @ white).astype(np.float32)
    return maps * positive_skew(maps)[:, None].astype(np.float32), stability_of(best, found)


def stability_of(best: FloatArray, others: list[FloatArray]) -> FloatArray:
    """Return each row's mean |r| with its closest row in each of the other rotations."""
    matches = [np.abs(best @ other.T).max(axis=1) for other in others]
    stability = np.mean(matches, axis=0) if matches else np.full(len(best), np.nan)
    return np.minimum(stability, 1).astype(float)


def loadings_on(scans: WhitenedScans, maps: FloatArray) -> FloatArray:
    """Return each scan's loadings Y pinv(G), (scans, r, q), on white group maps G.

    The maps must be uncorrelated and of unit variance.
    """
    products = parallel_map(lambda index: cross(scans.data[index], maps), range(len(scans)))
    return np.array(list(products), float) / maps.shape[1]
