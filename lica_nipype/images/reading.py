"""Reading images. A volume series is masked as it streams from the file."""

import errno
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel.arrayproxy import ArrayProxy

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.errors import InputError
from lica_nipype.files import require_content
from lica_nipype.images.cifti import open_cifti, open_stream
from lica_nipype.images.formats import why_unread
from lica_nipype.images.grid import Grid, Mask, SurfaceGrid, VolumeGrid, check_resamplable, mask_on

MAX_LOCATIONS = 2**25
MAX_VOLUMES = 10_000
MAX_VALUES = 2**34

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_DAMAGE: tuple[Any, ...] = (
    EOFError,
    OSError,
    ValueError,
    OverflowError,
    SyntaxError,
    zlib.error,
    isal_zlib.error,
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
    map_names: Sequence[str] = ()
    """The names that a CIFTI file gives its maps."""
    is_oriented: bool = True
    """False if a NIfTI header has neither an sform nor a qform."""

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
        with _reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            if isinstance(self.grid, SurfaceGrid):
                values = np.asarray(self.proxy, np.float32)[:count]
                return np.ascontiguousarray(values if columns is None else values[:, columns])
            n_voxels = self.grid.size if columns is None else len(columns)
            values = np.empty((count, n_voxels), np.float32)
            volume = np.empty(self.grid.size, self.proxy.dtype)
            with open_stream(self.path) as stream:
                stream.read(self.proxy.offset)
                for row in values:
                    if stream.readinto(volume.view(np.uint8)) != volume.nbytes:
                        raise EOFError("it ends before its last volume")
                    if columns is not None and volume.dtype == row.dtype:
                        volume.take(columns, out=row, mode="clip")
                    else:
                        row[:] = volume if columns is None else volume.take(columns, mode="clip")
                if count == self.n_volumes:
                    stream.read(1)  # reaches the gzip checksum
            if (self.proxy.slope, self.proxy.inter) != (1, 0):
                values *= np.float32(self.proxy.slope)
                values += np.float32(self.proxy.inter)
            return values


def _open_volume(path: Path, start: bytes) -> tuple[Any, ...]:
    """Parse the header alone, which is several times quicker than `nibabel.load`."""
    refusal = f"{path} is not a NIfTI image of real numbers. Give a .nii or .nii.gz file."
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(why_unread([path]) or refusal)
    kind = nib.Nifti2Header if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Header
    header: Any = kind(start[: kind.sizeof_hdr])
    if header.get_data_dtype().kind not in "iuf" or header["magic"] != kind.single_magic:
        raise InputError(refusal)
    shape, affine = header.get_data_shape(), header.get_best_affine()
    if len(shape) < 3 or min(shape) < 1 or math.prod(shape[4:]) != 1:
        raise InputError(f"{path} has shape {shape}. Give an image of 3 or 4 dimensions.")
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-9:
        raise InputError(f"{path} has no usable affine, so its voxels have no place. Restore it.")
    code = int(header["sform_code"]) or int(header["qform_code"])
    step = float(header["pixdim"][4]) * _SECONDS.get(header.get_xyzt_units()[1], 0)
    grid = VolumeGrid(shape[:3], affine, code or 2)
    header.set_data_offset(header.get_data_offset() or kind.single_vox_offset)
    proxy, n_volumes = ArrayProxy(path, header, mmap=False), shape[3] if len(shape) > 3 else 1
    return grid, n_volumes, step if step > 0 else None, proxy, (), bool(code)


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
