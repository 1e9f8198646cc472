import numpy as np
from numpy.testing import assert_allclose

from lica_nipype.model.counterparts import counterparts


def test_networks_are_followed_when_they_are_turned_split_merged_or_lost():
    a, b, c, d, e, lost, noise = np.random.default_rng(0).normal(size=(7, 5000))
    theirs = np.array([d + e, noise, b, -2 * a, 0.5 * c])
    found = counterparts(np.array([a, 2 * b + c, d, e, lost]), theirs, np.zeros(5, bool))
    assert [x.parts.tolist() for x in found] == [[3], [2, 4], [0], [0], []]
    assert [x.merged_with.tolist() for x in found[:4]] == [[], [], [3], [2]]
    assert_allclose(np.concatenate([x.weights for x in found[:2]]), [-0.5, 2, 2])
    assert_allclose(found[1].shares, [0.8, 0.2], atol=0.02)
    assert_allclose([x.r for x in found], [1, 0.8**0.5, 0.5**0.5, 0.5**0.5, 0], atol=0.04)
