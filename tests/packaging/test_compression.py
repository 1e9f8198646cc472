"""Images are gzip that any reader opens, and the same content gives the same bytes."""

import gzip
import io
import subprocess
from itertools import cycle

import nibabel as nib
import numpy as np
import pytest
from isal import igzip, isal_zlib
from zlib_ng import gzip_ng

from lica_nipype import compression
from lica_nipype.compression import write_gzip, write_masked_gzip
from lica_nipype.errors import InputError
from lica_nipype.images.reading import ImageFile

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


@pytest.mark.parametrize("times, library", [((0, 1, 0, 2), gzip_ng), ((0, 2, 0, 1), igzip)])
def test_either_library_reads_an_image_and_finds_damage(tmp_path, monkeypatch, times, library):
    monkeypatch.setattr(compression, "_SMALLEST_TRIED", 0)
    monkeypatch.setattr(compression, "_TRIAL", 500)
    monkeypatch.setattr(compression.time, "thread_time", cycle(times).__next__)
    values = masked_noise(20**3 * 50).reshape(50, 20, 20, 20)
    nib.Nifti1Image(values.T, np.eye(4)).to_filename(path := tmp_path / "bold.nii.gz")
    with compression.open_stream(path, is_read_whole=True) as stream:
        assert type(stream).__module__ == library.__name__
    image, content = ImageFile.open(path), path.read_bytes()
    assert np.array_equal(image.read(), values.reshape(50, -1))
    half = len(content) // 2
    changed = [content[:at] + bytes(99) + content[at + 99 :] for at in (half, half + 9000)]
    for spoilt in (content[:half], content[:-8] + bytes(8), *changed):
        path.write_bytes(spoilt)
        with pytest.raises(InputError, match="damaged or cut short"):
            image.read()
