"""Fast gzip compression that always gives the same bytes for the same content."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib

from lica_nipype.arrays import BoolArray, IntArray

_GZIP, _RAW = 31, -15
_LONGEST_BLOCK, _LAST_BLOCK = 65_535, b"\x03\x00"
_MOST_OVERHEAD, _MOST_REPEATS = 0.15, 0.1


def write_gzip(file: BinaryIO, head: bytes, body: Iterable[bytes | memoryview]) -> None:
    """Write `head`, which is short and not empty, and then `body`, as one gzip member.

    Started with no history, ISA-L's output varies with its address in memory, in about one file
    of 3,000. So zlib packs the head, and ISA-L goes on from there with the head as its history.
    """
    file.write(_flushed(head, wbits=_GZIP))
    rest = isal_zlib.compressobj(1, wbits=_RAW, zdict=head)
    checksum, size = isal_zlib.crc32(head), len(head)
    for part in body:
        file.write(rest.compress(part))
        checksum, size = isal_zlib.crc32(part, checksum), size + memoryview(part).nbytes
    file.write(rest.flush() + _trailer(checksum, size))


def spread(rows: Any, places: IntArray, volume: Any) -> Iterator[memoryview]:
    """Yield the flat `volume` with each row in turn at its `places`."""
    for row in rows:
        volume[places] = row
        yield volume.data


def write_masked_gzip(file: BinaryIO, head: bytes, inside: BoolArray, rows: Any, fill: Any) -> None:
    """Write `head`, and then a volume for each row: its values `inside`, and `fill` elsewhere.

    Measured values hardly compress. So they are stored as they are, between stretches of `fill`
    that are compressed once for all volumes. That is ordinary gzip and about a tenth larger, but
    several times quicker to write and to read. Rows with many repeats are compressed as usual.
    """
    filling = np.array(fill, rows.dtype)
    volumes = spread(rows, np.flatnonzero(inside), np.full(len(inside), filling))
    frame, is_value = _frame(np.packbits(inside).tobytes(), len(inside), filling.tobytes())
    middle = rows[len(rows) // 2]
    has_repeats = np.count_nonzero(middle[1:] == middle[:-1]) > _MOST_REPEATS * len(middle)
    if has_repeats or len(frame) > (1 + _MOST_OVERHEAD) * middle.nbytes:
        return write_gzip(file, head, volumes)
    checksum, stream = isal_zlib.crc32(head), np.frombuffer(bytearray(frame), np.uint8)
    file.write(_flushed(head, wbits=_GZIP))
    for row, whole in zip(rows, volumes, strict=True):
        stream[is_value] = np.ascontiguousarray(row).view(np.uint8)
        file.write(stream.data)
        checksum = isal_zlib.crc32(whole, checksum)
    file.write(
        _LAST_BLOCK + _trailer(checksum, len(head) + len(rows) * len(inside) * rows.itemsize)
    )
    return None


def _flushed(content: bytes, **options: int) -> bytes:
    """Compress `content`. The result ends in an empty stored block, whose length takes 4 bytes."""
    compressor = zlib.compressobj(**options)  # type: ignore[arg-type]
    return compressor.compress(content) + compressor.flush(zlib.Z_SYNC_FLUSH)


def _trailer(checksum: int, size: int) -> bytes:
    return struct.pack("<II", checksum, size % 2**32)


@lru_cache(maxsize=4096)
def _gap(fill: bytes, count: int) -> bytes:
    """Return `count` fills, compressed, and the start of a stored block. It lacks its length."""
    return _flushed(fill * count, wbits=_RAW, strategy=zlib.Z_FIXED)[:-4]


@lru_cache(maxsize=2)
def _frame(packed_mask: bytes, size: int, fill: bytes) -> tuple[bytes, BoolArray]:
    """Return the deflate blocks of one volume, and which of their bytes are left for its values."""
    inside = np.unpackbits(np.frombuffer(packed_mask, np.uint8), count=size)
    edges = np.flatnonzero(np.diff(inside.view(bool), prepend=False, append=False))
    lengths, parts = np.diff([0, *edges.tolist(), size, size]).reshape(-1, 2), list[bytes]()
    for n_outside, n_inside in lengths.tolist():
        for start in range(0, n_inside * len(fill) or 1, _LONGEST_BLOCK):
            length = min(n_inside * len(fill) - start, _LONGEST_BLOCK)
            opening = _gap(fill, 0 if start else n_outside)
            parts += opening + struct.pack("<HH", length, length ^ 0xFFFF), bytes(length)
    return b"".join(parts), np.repeat(np.arange(len(parts)) % 2 == 1, list(map(len, parts)))
