"""Reading and writing gzip quickly. The same content is always written as the same bytes."""

import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import igzip, isal_zlib
from zlib_ng import gzip_ng, zlib_ng

from lica_nipype.arrays import BoolArray, IntArray

_GZIP, _RAW = 31, -15
_MOST_IN_A_BLOCK, _LAST_BLOCK = 8000, b"\x03\x00"
_EMPTY_BLOCK = b"\x00\x00\x00\xff\xff"
_MOST_OVERHEAD, _MOST_REPEATS = 0.15, 0.1
_SMALLEST_TRIED, _TRIAL = 2**24, 2**20
GZIP_ERRORS = zlib.error, zlib_ng.error, isal_zlib.error


def open_stream(path: Path, is_read_whole: bool = False) -> Any:
    """Open a file's bytes, decompressing them if its name ends in .gz.

    Whether zlib-ng or ISA-L is quicker depends on the processor and on how the file was packed. So
    both are timed on the start of a large file that `is_read_whole`.
    """
    if path.suffix != ".gz":
        return path.open("rb")

    def seconds(library: Any) -> float:
        with library.open(path, "rb") as stream:
            stream.read(_TRIAL)  # The first slices are mostly empty.
            start = time.thread_time()
            stream.read(_TRIAL)
            return time.thread_time() - start

    is_tried = is_read_whole and path.stat().st_size >= _SMALLEST_TRIED
    return (min((gzip_ng, igzip), key=seconds) if is_tried else gzip_ng).open(path, "rb")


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
    frame, offsets = _frame(np.packbits(inside).tobytes(), len(inside), filling.tobytes())
    middle = rows[len(rows) // 2]
    has_repeats = np.count_nonzero(middle[1:] == middle[:-1]) > _MOST_REPEATS * len(middle)
    if has_repeats or len(frame) > (1 + _MOST_OVERHEAD) * middle.nbytes:
        return write_gzip(file, head, volumes)
    checksum, stream = isal_zlib.crc32(head), bytearray(frame)
    values = np.frombuffer(stream, rows.dtype)
    file.write(_flushed(head, wbits=_GZIP))
    for row, whole in zip(rows, volumes, strict=True):
        values[offsets] = row
        file.write(stream)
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


@lru_cache(maxsize=2**14)
def _opening(fill: bytes, count: int, length: int) -> bytes:
    """Return `count` fills, compressed, and the start of a stored block for `length` more bytes.

    It is as long as a whole number of values, which are quicker to put in place when aligned. To
    that end the stored block takes the last few bytes of the fills, or empty blocks go first.
    """
    fills = fill * count
    for n_raw in range(min(len(fills), 2 * len(fill)) + 1):
        compressed = _flushed(fills[: len(fills) - n_raw], wbits=_RAW, strategy=zlib.Z_FIXED)
        sizes = struct.pack("<HH", length + n_raw, (length + n_raw) ^ 0xFFFF)
        if len(opening := compressed[:-4] + sizes + fills[len(fills) - n_raw :]) % len(fill) == 0:
            break
    while len(opening) % len(fill):
        opening = _EMPTY_BLOCK + opening
    return opening


@lru_cache(maxsize=2)
def _frame(packed_mask: bytes, size: int, fill: bytes) -> tuple[bytes, IntArray]:
    """Return the deflate blocks of one volume, and each value's place in them, in values."""
    inside = np.unpackbits(np.frombuffer(packed_mask, np.uint8), count=size)
    edges = np.flatnonzero(np.diff(inside.view(bool), prepend=False, append=False))
    width, openings, counts = len(fill), list[bytes](), list[int]()
    for n_outside, n_inside in np.diff([0, *edges.tolist(), size, size]).reshape(-1, 2).tolist():
        for start in range(0, n_inside or 1, _MOST_IN_A_BLOCK):
            counts.append(min(n_inside - start, _MOST_IN_A_BLOCK))
            openings.append(_opening(fill, 0 if start else n_outside, width * counts[-1]))
    frame = b"".join(x + bytes(width * n) for x, n in zip(openings, counts, strict=True))
    skipped = np.repeat(np.cumsum(list(map(len, openings))), counts)
    return frame, skipped // width + np.arange(len(skipped))
