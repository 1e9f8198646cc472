"""Stacks of scans on disk, so that memory does not grow with the study."""

import mmap
import os
import tempfile
import weakref
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lica_nipype.arrays import FloatArray, Stack
from lica_nipype.errors import InputError
from lica_nipype.store.stored import damage, is_intact

_DTYPE = np.dtype("<f4")


class DiskStack:
    """A float32 array (scans, rows, voxels) in a file.

    Only one scan is memory-mapped at a time, because all the pages of a lasting map would count as
    memory in use. Writes do not use a map, so that a full disk raises an error instead of crashing.
    """

    def __init__(
        self, file: BinaryIO, shape: tuple[int, ...], offset: int = 0, checksum: Any = None
    ) -> None:
        self.shape, self._offset, self._descriptor = tuple(map(int, shape)), offset, file.fileno()
        self._file, self._checksum, self._is_checked = file, checksum, checksum is None
        weakref.finalize(self, file.close)

    def __reduce__(self) -> Any:
        """Reopen the file in another process, where this descriptor would mean something else."""
        written_at = os.fstat(self._descriptor).st_mtime_ns
        return DiskStack.open, (self._file.name, self._checksum, written_at)

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...]) -> "DiskStack":
        """Create a .npy file for a stack of this shape."""
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("w+b", buffering=0)
        header = {"descr": _DTYPE.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(file, header)
        return cls(file, shape, file.tell())

    @classmethod
    def open(cls, path: Path | str, checksum: Any, written_at: int | None = None) -> "DiskStack":
        """Open a .npy file, which must have the `st_mtime_ns` `written_at` if that is given.

        Its `checksum` is checked when the stack is first read, since that takes a while.
        """
        path = Path(path)
        try:
            if written_at not in (None, path.stat().st_mtime_ns):
                raise ValueError("it was replaced after the analysis was opened")
            array = np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path} cannot be read ({error}). Run the analysis again.") from None
        return cls(path.open("rb", buffering=0), array.shape, array.offset, checksum)

    def _position(self, scan: int, row: int = 0, voxel: int = 0) -> int:
        return self._offset + 4 * ((int(scan) * self.shape[1] + row) * self.shape[2] + voxel)

    def __getitem__(self, index: Any, /) -> FloatArray:
        """Read `[scan]`, or `[scans, row, voxels]` where `voxels` is a slice."""
        self._is_checked = self._is_checked or is_intact(self._file, self._checksum)
        if not self._is_checked:
            raise damage(self._file.name)
        if not isinstance(index, tuple):
            return self._mapped(index)
        scans, row, voxels = index
        start, stop, step = voxels.indices(self.shape[2])
        chosen = np.arange(self.shape[0])[scans]
        values = np.empty((len(chosen), stop - start), _DTYPE)
        for scan, target in zip(chosen, values, strict=True):
            position = self._position(scan, row, start)
            if os.preadv(self._descriptor, [target.data], position) != target.nbytes:
                raise OSError("A stored array ends early. Run the analysis again.")
        return values[:, ::step]

    def _mapped(self, scan: int) -> FloatArray:
        start = self._position(scan)
        skip = start % mmap.ALLOCATIONGRANULARITY
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
        length = self._position(scan + 1) - start + skip
        pages = mmap.mmap(self._descriptor, length, flags, mmap.PROT_READ, offset=start - skip)
        return np.frombuffer(pages, _DTYPE, offset=skip).reshape(self.shape[1:])

    def __setitem__(self, index: Any, values: FloatArray, /) -> None:
        """Write `[scan]`, or `[scan, rows]` where `rows` is a slice."""
        scan, rows = index if isinstance(index, tuple) else (index, slice(0, None))
        data = np.ascontiguousarray(values, _DTYPE).data.cast("B")
        position = self._position(scan, rows.start)
        while data:
            written = os.pwrite(self._descriptor, data, position)
            data, position = data[written:], position + written


class DiskColumns:
    """A copy of a matrix (rows, voxels) in a temporary file. Read it as `[:, slice]`."""

    def __init__(self, values: FloatArray, folder: Path) -> None:
        self.shape = n_rows, n_voxels = values.shape
        self._rows = Scratch(folder, 0)((n_rows, 1, n_voxels))
        for index, row in enumerate(values):
            self._rows[index] = row

    def __getitem__(self, index: tuple[slice, slice], /) -> FloatArray:
        return self._rows[index[0], 0, index[1]]


class Scratch:
    """Allocates stacks: in memory if one fits in `budget` bytes, otherwise in a temporary file."""

    def __init__(self, folder: Path, budget: float) -> None:
        self.folder, self.budget = folder, budget

    def __call__(self, shape: tuple[int, int, int]) -> Stack:
        if 4 * np.prod(shape, dtype=float) <= self.budget:
            return np.zeros(shape, np.float32)
        return DiskStack(tempfile.TemporaryFile(dir=self.folder, buffering=0), shape)
