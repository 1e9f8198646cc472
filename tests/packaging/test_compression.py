"""Images are gzip that any reader opens, and the same content gives the same bytes."""

import gzip
import io
import subprocess

import nibabel as nib
import numpy as np
import pytest
from isal import igzip, isal_zlib

from lica_nipype.compression import write_gzip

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
