"""Reading and writing NIfTI images."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError

from ...errors import InputError
from .atomic import atomic_path
from .text import refuse_pointer, unreadable

MAX_VOXELS = 512**3
MAX_VOLUMES = 10_000
MAX_VALUES = 2**30
_CHUNK_VALUES = 2**16  # few enough that a chunk is scaled within the CPU's cache
_MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 0.001}
_COPY_AGAIN = "Copy or convert it again."


@dataclass(frozen=True)
class Image:
    """Voxels, and the matrix from their indices to RAS+ millimetres."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The voxel size in mm along each spatial axis."""
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())


@dataclass(frozen=True)
class Header:
    """An image's grid. ``shape`` has three axes, or four where the file has a volume axis."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def n_volumes(self) -> int:
        """The number of volumes, which is 1 for a 3D image."""
        return math.prod(self.shape[3:])


def read_header(path: str | Path) -> Header:
    """Return an image's shape and affine without loading it. A truncated or oversized file is refused."""
    with _opened(path) as stream:
        return _checked_header(path, stream)[0]


def read_nifti_header(path: str | Path) -> Any:
    """Return nibabel's header of an image, after the checks of ``read_header``."""
    with _opened(path) as stream:
        return _checked_header(path, stream)[1]


def load_image(path: str | Path, ndim: int | None = None, *, keep_nan: bool = False) -> Image:
    """Load an image as float32. An ``ndim`` of 3 or 4 drops or adds a last axis of length 1.

    A voxel that is NaN or infinite in any volume is set to 0 in all of them, so that it gives no false
    control-label difference. With ``keep_nan``, only those samples change, and they become NaN.
    """
    with _opened(path) as stream:
        header, nifti = _checked_header(path, stream)
        if ndim == 3 and header.n_volumes > 1:
            raise InputError(f"{path}: the image has {header.n_volumes} volumes; give a 3D image.")
        try:
            data = _read_voxels(stream, nifti, math.prod(header.shape))
        except MemoryError:
            size = math.prod(header.shape) * 4 / 2**30
            raise InputError(
                f"{path}: the image needs {size:.1f} GB, and does not fit in memory. Crop it, or use a "
                "machine with more memory."
            ) from None
    if keep_nan:
        data[np.isinf(data)] = np.nan
    else:
        _zero_non_finite(data.reshape(header.n_volumes, -1))
    shape = {3: header.shape[:3], 4: (*header.shape[:3], header.n_volumes)}.get(ndim or 0, header.shape)
    return Image(data.reshape(shape, order="F"), header.affine)


def load_volumes(path: str | Path, indices: Sequence[int]) -> Image:
    """Load some volumes of an image as (X, Y, Z, N) float32, reading the file only up to the last one."""
    with _opened(path) as stream:
        header, nifti = _checked_header(path, stream)
        shape = (*header.shape[:3], max(indices) + 1)
        data = _read_voxels(stream, nifti, math.prod(shape)).reshape(shape, order="F")[..., list(indices)]
    return Image(np.nan_to_num(data, posinf=0, neginf=0), header.affine)


def load_one_volume(path: str | Path, index: int) -> Image:
    """Load one volume of an image as (X, Y, Z) float32."""
    image = load_volumes(path, [index])
    return Image(image.data[..., 0], image.affine)


def save_image(path: str | Path, data: np.ndarray, affine: np.ndarray) -> Path:
    """Write a NIfTI image atomically: booleans as uint8, integers as integers, the rest as float32."""
    dtype: Any = {"b": np.uint8, "u": data.dtype, "i": np.int32}.get(data.dtype.kind, np.float32)
    image = nib.Nifti1Image(data.astype(dtype, copy=False), affine)
    image.set_qform(affine, code=1)
    image.set_sform(affine, code=1)
    image.header.set_xyzt_units("mm", "sec")
    with atomic_path(path) as partial, open(partial, "wb") as file, _compressed(file, Path(path)) as stream:
        image.to_stream(stream)
    return Path(path)


def _compressed(file: Any, path: Path) -> Any:
    """Wrap a ``.gz`` file in ISA-L, which matches zlib's quickest level in a ninth of the time."""
    return igzip.IGzipFile("", "wb", 1, file, mtime=0) if path.suffix == ".gz" else nullcontext(file)


@contextmanager
def _opened(path: str | Path) -> Iterator[Any]:
    """Yield a stream of the file's bytes, decompressed if its content is gzip, whatever its name."""
    try:
        with open(path, "rb") as file:
            start = file.read(200)
            refuse_pointer(path, start)
            file.seek(0)
            yield igzip.IGzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file
    except EOFError as error:
        raise InputError(
            f"{path}: the file is truncated: it is shorter than its header states. {_COPY_AGAIN}"
        ) from error
    except (isal_zlib.error, igzip.BadGzipFile) as error:  # type: ignore[misc]
        raise InputError(
            f"{path}: the file is truncated or its compressed data are damaged. {_COPY_AGAIN}"
        ) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _checked_header(path: str | Path, stream: Any) -> tuple[Header, Any]:
    """Read and validate the header, and return both our ``Header`` and nibabel's."""
    block = stream.read(nib.Nifti2Header.sizeof_hdr)
    kind: Any = {b"n+1": nib.Nifti1Header}.get(block[344:347]) or {b"n+2": nib.Nifti2Header}.get(block[4:7])
    if kind is None or len(block) < kind.sizeof_hdr:
        cause = "it is not a NIfTI image, or is truncated" if block else "it is empty"
        raise InputError(f"{path}: {cause}. Give a complete .nii or .nii.gz file.")
    try:
        nifti = kind(block[: kind.sizeof_hdr], check=False)
        nifti.check_fix(logger=logging.Logger("unheard", logging.CRITICAL + 1))
        shape, dtype = _shape(path, nifti.get_data_shape()), nifti.get_data_dtype()
        nifti.get_slope_inter()
        nifti.set_data_offset(max(nifti.get_data_offset(), kind.single_vox_offset))
        affine = _affine(path, nifti, shape)
    except InputError:
        raise
    except (HeaderDataError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: its header is damaged: {error}. {_COPY_AGAIN}") from error
    if dtype.kind not in "iuf":
        found = "complex numbers" if dtype.kind == "c" else "RGB colours or another compound type"
        raise InputError(f"{path}: its voxels are {found}. Give a magnitude image.")
    _require_length(path, stream, nifti.get_data_offset() + math.prod(shape) * dtype.itemsize)
    return Header(shape, affine), nifti


def _shape(path: str | Path, stored: tuple[int, ...]) -> tuple[int, ...]:
    """Return the stored shape as three or four axes, and refuse one that is empty, 5D or too large."""
    grid, volumes = (*stored, 1, 1, 1)[:3], math.prod(stored[3:])
    claim = f"{path}: its header gives a shape of {' x '.join(map(str, stored))}"
    if min(stored, default=0) < 1:
        raise InputError(f"{claim}, so it has no voxels. {_COPY_AGAIN}")
    for count, limit, what in (
        (math.prod(grid), MAX_VOXELS, "voxels per volume"),
        (volumes, MAX_VOLUMES, "volumes"),
        (math.prod(stored), MAX_VALUES, "values in total"),
    ):
        if count > limit:
            raise InputError(
                f"{claim}, over the limit of {limit:,} {what}. If the shape is correct, crop or split the "
                "image."
            )
    if sum(length > 1 for length in stored[3:]) > 1:
        raise InputError(f"{claim}. A fifth axis, as for several echoes, is not supported; give a 4D image.")
    return (*grid, volumes) if len(stored) > 3 else grid


def _affine(path: str | Path, nifti: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the voxel-to-world matrix in mm, from the sform if that is valid, else from the qform."""
    forms = [
        get for code, get in (("sform_code", nifti.get_sform), ("qform_code", nifti.get_qform)) if nifti[code]
    ]
    for get in forms or [nifti.get_base_affine]:
        with np.errstate(all="ignore"):
            affine = np.array(get(), dtype=float)
        if np.abs(affine).max() < 1e9 and np.linalg.matrix_rank(affine[:3, :3]) == 3:
            scale = _MILLIMETRES_BY_UNIT_CODE.get(int(nifti["xyzt_units"]) % 8, 1.0)
            extent = scale * (np.linalg.norm(affine[:3, :3], axis=0) * shape[:3]).max()
            # A unit that makes the field of view under 1 mm or over 2 m is a mislabelled millimetre.
            affine[:3] *= scale if 1 < extent < 2000 else 1.0
            return affine
    raise InputError(
        f"{path}: neither its sform nor its qform is a valid voxel-to-world matrix. {_COPY_AGAIN}"
    )


def _require_length(path: str | Path, stream: Any, needed: int) -> None:
    """Raise EOFError if the file is shorter than its header states, before any memory is allocated."""
    if not isinstance(stream, igzip.IGzipFile):
        if os.path.getsize(path) < needed:
            raise EOFError
        return
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        # Gzip ends with its content's length. Only a damaged or many-part file has to be unpacked to tell.
        if int.from_bytes(file.read(4), "little") != needed % 2**32 and stream.seek(needed) < needed:
            raise EOFError


def _read_voxels(stream: Any, nifti: Any, count: int) -> np.ndarray:
    """Return the scaled voxels as flat float32, reading in chunks so that no second copy is held."""
    dtype, (slope, intercept) = nifti.get_data_dtype(), nifti.get_slope_inter()
    scaled = slope is not None and (slope, intercept) != (1, 0)
    data = np.empty(count, np.float32)
    stream.seek(nifti.get_data_offset())
    for start in range(0, count, _CHUNK_VALUES):
        piece = data[start : start + _CHUNK_VALUES]
        if dtype == data.dtype and not scaled:
            if stream.readinto(piece.view(np.uint8)) < piece.nbytes:
                raise EOFError
            continue
        raw = stream.read(piece.size * dtype.itemsize)
        if len(raw) < piece.size * dtype.itemsize:
            raise EOFError
        with np.errstate(all="ignore"):
            stored = np.frombuffer(raw, dtype)
            piece[:] = stored * np.float64(slope) + intercept if scaled else stored
    stream.read(1)  # gzip checks its sum on reaching the end
    return data


def _zero_non_finite(volumes: np.ndarray) -> None:
    """Zero, in place, each wholly non-finite volume, and then each voxel that is non-finite in another."""
    missing = np.zeros(volumes.shape[1], bool)
    for volume in volumes:
        finite = np.isfinite(volume)
        if not finite.any():
            volume[:] = 0
        elif not finite.all():
            missing |= ~finite
    if missing.any():
        volumes[:, missing] = 0
