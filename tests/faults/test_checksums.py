"""A change anywhere in a large file is noticed."""

import gzip
import os

import numpy as np
import pytest

from lica_nipype.store.keys import fingerprint
from lica_nipype.store.stored import checksums

CONTENT = np.random.default_rng(0).bytes(3 * 2**20)


def changed_at(place):
    return CONTENT[:place] + bytes([CONTENT[place] ^ 1]) + CONTENT[place + 1 :]


@pytest.mark.parametrize("place", [0, 2**20 + 5, len(CONTENT) - 1])
def test_in_a_stored_file(tmp_path, place):
    (path := tmp_path / "a.npy").write_bytes(CONTENT)
    before = checksums(tmp_path, [path])
    (other := tmp_path / "b").write_bytes(changed_at(place))
    assert checksums(tmp_path, [other.replace(path)]) != before


def test_in_the_middle_of_a_compressed_input_of_the_same_size_and_date(tmp_path):
    found = set()
    for content in (CONTENT, changed_at(2**20)):
        (path := tmp_path / "a.nii.gz").write_bytes(gzip.compress(content, 0, mtime=0))
        os.utime(path, (0, 0))
        found.add(fingerprint(path))
    assert len(found) == 2
