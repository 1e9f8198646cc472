"""A cluster's row never hides a significant voxel."""

import numpy as np
import pytest

from lica_nipype import LongitudinalICA
from lica_nipype.analysis.contrasts import run_contrast
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.settings import Testing as Options
from lica_nipype.stats.design.contrasts import make_contrast

SIDE = 8
MASK = Mask(VolumeGrid((SIDE,) * 3, np.eye(4)), np.ones(SIDE**3, bool))


@pytest.fixture(scope="module")
def analysis():
    """A row of six voxels changes. The first changes most, but far from alike in everyone."""
    rng = np.random.default_rng(0)
    maps = np.tile(rng.laplace(size=(2, SIDE**3)), (14, 2, 1, 1))
    maps += 0.3 * rng.normal(size=maps.shape)
    maps[:, 1, 0, 1:6] += 1.2
    maps[:, 1, 0, 0] += 2 + 4 * (-1) ** np.arange(14)
    scans = [rng.normal(size=(40, 2)) @ own for own in maps.reshape(28, 2, -1)]
    model = LongitudinalICA(2, n_restarts=2, voxel_scale="none")
    return model.fit(scans, subjects=np.arange(28) // 2, sessions=np.arange(28) % 2)._group_model


@pytest.mark.parametrize("method", ["voxel", "cluster-mass", "tfce"])
def test_the_peak_is_the_most_significant_voxel(analysis, method):
    contrast = make_contrast(analysis.design, "c", "[session=1] - [session=0]")
    options = Options(variance="model", n_permutations=99, fwe_method=method)
    found = run_contrast(analysis, MASK, contrast, options)
    best, z, p_fwe = found.clusters.iloc[0], found.values("z"), found.values("p_fwe")
    component = int(best.component[2:]) - 1
    assert np.abs(z[component]).argmax() == 0
    assert best.p_fwe == p_fwe.min() < 0.05
    assert 1 <= best.x <= 5 and best.peak_z == z[component, int(best.x)]
    if method == "cluster-mass":
        assert best["size"] == (p_fwe[component] < 0.05).sum() == 5
