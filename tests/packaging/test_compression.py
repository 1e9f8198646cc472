"""Images are gzip that any reader opens, and the same content gives the same bytes."""

import gzip
import io
import subprocess

import nibabel as nib
import numpy as np
import pytest
from isal import igzip, isal_zlib
from zlib_ng import gzip_ng

from lica_nipype.compression import write_gzip, write_masked_gzip

HEAD = nib.Nifti1Header().binaryblock + bytes(4)


def packed(parts):
    file = io.BytesIO()
    write_gzip(file, HEAD, parts)
    return file.getvalue()


def masked_noise(size):
    values = np.random.default_rng(0).normal(size=size).astype(np.float32)
    return values * (np.arange(size) % 13 < 6)


@pytest.mark.parametrize("size", [0, 1, 700, 300_000])
def test_three_readers_get_the_content_back(size):
    values = masked_noise(size)
    # The head comes again, so that matches reach back into it.
    content = packed([HEAD, values.data, b"", values.data])
    by_command = subprocess.run(["gzip", "-dc"], input=content, capture_output=True, check=True)
    expected = 2 * HEAD + 2 * values.tobytes()
    assert gzip.decompress(content) == igzip.decompress(content) == by_command.stdout == expected


def test_the_bytes_do_not_depend_on_where_the_compressor_lies_in_memory(monkeypatch):
    make, alive = isal_zlib.compressobj, []

    def at_a_new_address(*arguments, **options):
        alive.append(make(*arguments, **options))
        return alive[-1]

    monkeypatch.setattr(isal_zlib, "compressobj", at_a_new_address)
    repetitive = np.random.default_rng(0).integers(0, 8, 12_000, np.uint8)
    assert len({packed([repetitive.data]) for _ in range(12_000)}) == 1


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", 0), ("f4", 1), ("f4", np.nan), ("i4", 0), ("u1", 0)]
)
@pytest.mark.parametrize("runs", [(0, 40_000), (3, 90, 1, 200, 700, 60), (5, 9000, 30_000), (2, 2)])
def test_masked_volumes_are_ordinary_gzip_whatever_the_mask(dtype, fill, runs):
    inside = np.tile(np.repeat(np.arange(len(runs)) % 2 == 1, runs), 3)
    rows = np.random.default_rng(0).uniform(0, 250, (3, inside.sum())).astype(dtype)
    expected = np.full((3, len(inside)), fill, dtype)
    expected[:, inside] = rows
    write_masked_gzip(file := io.BytesIO(), HEAD, inside, np.asfortranarray(rows), fill)
    for reader in (gzip, igzip, gzip_ng):
        assert reader.decompress(file.getvalue()) == HEAD + expected.tobytes()
    if dtype == "f4" and runs != (2, 2):  # The values are stored as they are.
        assert rows[1, :50].tobytes() in file.getvalue()


def test_maps_that_mostly_repeat_one_value_are_compressed():
    write_masked_gzip(
        file := io.BytesIO(), HEAD, np.ones(50_000, bool), np.ones((2, 50_000), "f4"), 1
    )
    assert len(file.getvalue()) < 10_000
