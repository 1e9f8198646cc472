"""Reading images. A series is masked as it streams from the file."""

import errno
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from lica_nipype.arrays import VALUES_IN_CACHE, BoolArray, FloatArray, IntArray, blocks
from lica_nipype.compression import GZIP_ERRORS, open_stream
from lica_nipype.errors import InputError
from lica_nipype.files import require_content
from lica_nipype.images.cifti import open_cifti
from lica_nipype.images.formats import why_unread
from lica_nipype.images.grid import Grid, Mask, SurfaceGrid, VolumeGrid, check_resamplable, mask_on

MAX_LOCATIONS = 2**25
MAX_VOLUMES = 10_000
MAX_VALUES = 2**34

# By NIfTI's codes for units, in which 0 is unknown.
_SECONDS = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_MILLIMETRES = {1: ("metres", 1e3), 3: ("microns", 1e-3)}
_VOXEL_MM = (0.02, 50.0)
_MOST_PARSED = 1000
_parsed: dict[bytes, tuple[Any, ...]] = {}
"""What each NIfTI header holds. A study has few different ones, and opens each very often."""
_DAMAGE: tuple[Any, ...] = (
    EOFError,
    OSError,
    ValueError,
    OverflowError,
    SyntaxError,
    *GZIP_ERRORS,
    nib.wrapstruct.WrapStructError,
    nib.spatialimages.HeaderDataError,
    nib.cifti2.Cifti2HeaderError,
)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the errors of reading a damaged or forbidden file into `InputError`."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read. Check its permissions.") from None
    except _DAMAGE as error:
        if getattr(error, "errno", None) == errno.ENOMEM:
            raise
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is damaged or cut short ({cause}). Copy it again.") from None


@dataclass(frozen=True)
class ImageFile:
    """A NIfTI or CIFTI file whose header has been read and checked."""

    path: Path
    grid: Grid
    n_volumes: int
    time_step: float | None
    """The seconds between volumes according to the header, which may be wrong."""
    proxy: Any
    """Says how the values are stored: their offset, type and scaling."""
    map_names: Sequence[str] = ()
    """The names that a CIFTI file gives its maps."""
    doubts: Sequence[str] = ()
    """What is wrong with a NIfTI header, in words that can follow the file's name."""

    @classmethod
    def open(cls, path: Path) -> "ImageFile":
        """Read a file's header, refusing a file that is missing, damaged or too large."""
        require_content(path)
        if not path.is_file():
            raise InputError(f"{path} does not exist, or is not a file. Check the path.")
        with _reading(path), nib.imageglobals.LoggingOutputSuppressor():
            with open_stream(path) as stream:
                start = stream.read(nib.Nifti2Header.sizeof_hdr)
            is_cifti = nib.Cifti2Header.may_contain_header(start)
            found = cls(path, *(open_cifti(path) if is_cifti else _open_volume(path, start)))
        size, n_volumes = found.grid.size, found.n_volumes
        if size > MAX_LOCATIONS or n_volumes > MAX_VOLUMES or size * n_volumes > MAX_VALUES:
            raise InputError(
                f"{path} has {n_volumes} volumes of {size} voxels, over the limits of "
                f"{MAX_VOLUMES} volumes, {MAX_LOCATIONS} voxels and {MAX_VALUES} values. Check its "
                "header."
            )
        return found

    @classmethod
    def open_whole(cls, path: Path) -> "ImageFile":
        (found := cls.open(path)).check_length()
        return found

    def check_length(self) -> None:
        """Refuse a truncated file, judging by its size or by the size in its gzip trailer."""
        expected = self.proxy.offset + self.n_volumes * self.grid.size * self.proxy.dtype.itemsize
        with _reading(self.path), self.path.open("rb") as file:
            length = file.seek(-4, 2) + 4
            if self.path.suffix == ".gz":
                if int.from_bytes(file.read(), "little") == expected % 2**32:
                    return
                with open_stream(self.path) as stream:
                    length = sum(map(len, iter(lambda: stream.read(2**22), b"")))
            if length < expected:
                raise EOFError(f"it holds {length} bytes of {expected}")

    def read(self, inside: BoolArray | None = None, first: int | None = None) -> FloatArray:
        """Read all volumes, or the `first` ones, as float32 (volumes, voxels of `inside`)."""
        count = min(first or self.n_volumes, self.n_volumes)
        columns = None if inside is None else np.flatnonzero(inside)
        n_voxels = self.grid.size if columns is None else len(columns)
        values = np.empty((count, n_voxels), np.float32)
        with _reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            with open_stream(self.path, count == self.n_volumes) as stream:
                stream.read(self.proxy.offset)
                if isinstance(self.grid, SurfaceGrid):
                    self._read_series(stream, inside, values)
                else:
                    self._read_volumes(stream, columns, values)
                if count == self.n_volumes:
                    stream.read(1)  # reaches the gzip checksum
            if (self.proxy.slope, self.proxy.inter) != (1, 0):
                values *= np.float32(self.proxy.slope)
                values += np.float32(self.proxy.inter)
            return values

    def _read_volumes(self, stream: Any, columns: IntArray | None, values: FloatArray) -> None:
        volume = np.empty(self.grid.size, self.proxy.dtype)
        for row in values:
            _fill(volume, stream)
            if columns is not None and volume.dtype == row.dtype:
                volume.take(columns, out=row, mode="clip")
            else:
                row[:] = volume if columns is None else volume.take(columns, mode="clip")

    def _read_series(self, stream: Any, inside: BoolArray | None, values: FloatArray) -> None:
        """Read a CIFTI file, which holds one grayordinate's whole series after another."""
        start = 0
        for block in blocks(self.grid.size, VALUES_IN_CACHE // self.n_volumes):
            series = np.empty((block.stop - block.start, self.n_volumes), self.proxy.dtype)
            _fill(series, stream)
            series = series if inside is None else series[inside[block]]
            values[:, start : start + len(series)] = series.T[: len(values)]
            start += len(series)


def _fill(array: Any, stream: Any) -> None:
    if stream.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
        raise EOFError("it ends before its last volume")


def _open_volume(path: Path, start: bytes) -> tuple[Any, ...]:
    """Parse the header alone, which is several times quicker than `nibabel.load`."""
    refusal = f"{path} is not a NIfTI image of real numbers. Give a .nii or .nii.gz file."
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(why_unread([path]) or refusal)
    kind = nib.Nifti2Header if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Header
    if (raw := start[: kind.sizeof_hdr]) in _parsed:
        return _parsed[raw]
    header: Any = kind(raw)
    if header.get_data_dtype().kind not in "iuf" or header["magic"] != kind.single_magic:
        raise InputError(refusal)
    shape, affine = header.get_data_shape(), header.get_best_affine()
    if len(shape) < 3 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(
            f"{path} has shape {shape}. Give three dimensions, and at most one of time."
        )
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e6:
        raise InputError(f"{path} has no usable affine, so its voxels have no place. Restore it.")
    affine, doubts = _in_millimetres(affine, header)
    code = int(header["sform_code"]) or int(header["qform_code"])
    step = float(header["pixdim"][4]) * _SECONDS.get(int(header["xyzt_units"]) & 56, 0)
    grid = VolumeGrid(shape[:3], affine, code or 2)
    header.set_data_offset(header.get_data_offset() or kind.single_vox_offset)
    proxy, doubts = ArrayProxy(None, header), [*doubts, *_of_forms(header)]
    found = grid, math.prod(shape[3:]), step if step > 0 else None, proxy, (), tuple(doubts)
    return _parsed.setdefault(raw, found) if len(_parsed) < _MOST_PARSED else found


def _in_millimetres(affine: FloatArray, header: Any) -> tuple[FloatArray, list[str]]:
    """Convert an affine from the header's unit, unless no voxel could then be of that size."""
    unit, factor = _MILLIMETRES.get(int(header["xyzt_units"]) & 7, ("mm", 1.0))
    size = float(np.linalg.norm(affine[:3, :3], axis=0).max())
    if factor == 1 or _VOXEL_MM[0] <= size * factor <= _VOXEL_MM[1]:
        return np.diag([factor, factor, factor, 1]) @ affine, []
    return affine, [f"says that its voxels are {size:g} {unit} wide. They are taken to be in mm."]


def _of_forms(header: Any) -> Iterator[str]:
    """Say what is wrong with the sform and the qform, the header's two maps from voxels to mm."""
    codes = int(header["sform_code"]), int(header["qform_code"])
    if not any(codes):
        yield "has no sform or qform, so its place is guessed and its sides may be swapped."
    if not all(codes):
        return
    try:
        sform, qform = header.get_sform(), header.get_qform()
    except ValueError:  # The qform is not used, so a damaged one does no harm.
        return
    middle = [*np.array(header.get_data_shape()[:3]) / 2, 1]
    is_apart = np.abs((sform - qform) @ middle).max() > np.abs(sform[:3, :3]).max()
    is_mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
    if is_mirrored or (is_apart and codes[0] == codes[1]):  # Other codes mean other spaces.
        what = "left and right" if is_mirrored else "its place"
        yield (
            f"has an sform and a qform that disagree about {what}. The sform is used. Find out "
            "which is right, and correct the header."
        )


def read_mask(path: Path, grid: Grid | None = None) -> Mask:
    """Read an image's voxels above zero as a mask, resampled to `grid` if one is given."""
    file = ImageFile.open(path)
    if file.n_volumes != 1:
        raise InputError(
            f"{path} has {file.n_volumes} volumes, and a mask has one. Give a 3D mask."
        )
    mask = Mask(file.grid, file.read()[0] > 0)
    if grid is None or grid == mask.grid:
        return mask
    check_resamplable(mask.grid, path, grid, "the scans", "Give a mask like them")
    return mask_on(mask, grid)
