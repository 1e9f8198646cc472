"""The PCA of a long visit, which works block by block, against one dense computation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lica_nipype.arrays import threads
from lica_nipype.denoise.operator import Nuisance
from lica_nipype.model.eigen import leading_eigenvectors
from lica_nipype.model.ppca import JoinedRuns, principal_components


@pytest.mark.parametrize("rank", [260, 8])
def test_leading_eigenvectors_are_numpys(rank):
    rows = np.random.default_rng(0).normal(size=(260, rank))
    values, vectors = leading_eigenvectors(rows @ rows.T, 12)
    expected, theirs = np.linalg.eigh(rows @ rows.T)
    assert_allclose(values, expected[::-1], atol=1e-8)
    assert_allclose(np.abs(np.vecdot(vectors.T, theirs.T[:-13:-1]))[:8], 1)


def test_joined_runs_give_the_components_of_the_whole_matrix_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    shared = [rng.permutation(size) < 5000 for size in (5000, 5300, 6000)]
    runs = [rng.normal(3, 1, (90, len(own))).astype("f4") + np.sort(own) for own in shared]
    factors, mean = rng.uniform(0.5, 2, (3, 5000)).astype("f4"), np.ones(5000, "f4")
    whole = np.vstack([x[:, own] * y for x, own, y in zip(runs, shared, factors, strict=True)])
    found = principal_components(JoinedRuns(runs, shared, factors), 6, mean)
    weighted = whole / found.scale.noise
    assert_allclose(found.eigenvalues, np.linalg.eigvalsh(np.cov(weighted, bias=True))[::-1], 1e-4)
    assert_allclose(found.components, found.mixing.T @ whole, atol=1e-3)
    unit = (whole / np.linalg.norm(whole, axis=0)).astype(float)
    leading = np.linalg.svd(unit, full_matrices=False)[0][:, :15]
    noise = np.linalg.norm(whole - leading @ (leading.T @ whole), axis=0)
    assert_allclose(found.scale.noise, noise / np.median(noise), 2e-3)
    with threads(3):
        again = principal_components(JoinedRuns(runs, shared, factors), 6, mean)
    assert_array_equal(again.components, found.components)


@pytest.mark.parametrize("n_repeated", [0, 2])
def test_a_long_run_is_projected_as_its_basis_says(n_repeated):
    rng = np.random.default_rng(0)
    series, kept, regressors = (
        rng.normal(900, 1, (400, 3000)),
        rng.random(400) > 0.1,
        rng.normal(size=(400, 24)),
    )
    operator = Nuisance(kept, np.hstack([regressors, regressors[:, :n_repeated]]), 1.0).operator()
    assert (operator._as_correction() is None) == bool(n_repeated)
    expected = operator.basis.T @ series[kept], series[kept].mean(axis=0)
    series[~kept] = np.nan
    for found, own in zip(operator.project(series.astype("f4")), expected, strict=True):
        assert_allclose(found, own, atol=3e-4)
