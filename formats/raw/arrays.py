"""Arrays in BART's, NumPy's and MATLAB's files."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...errors import InputError, UsageError
from ..io.atomic import atomic_path, write_text
from ..io.text import read_text


def require_recon_extra() -> None:
    """Raise ``UsageError`` with the installation command if a library for raw data is missing."""
    if missing := [name for name in ("finufft", "h5py", "ismrmrd") if find_spec(name) is None]:
        raise UsageError(
            f"Raw k-space data need libraries that are not installed: {', '.join(missing)}. "
            "In aslflow's folder, run: pip install '.[recon]'"
        )


def existing_file(path: str | Path) -> Path:
    """Return a file's absolute path. A BART pair may be named by either file, or by their common stem."""
    path = Path(path).absolute()
    if path.suffix == ".hdr":
        path = path.with_suffix(".cfl")
    if not path.is_file() and Path(f"{path}.cfl").is_file():
        path = Path(f"{path}.cfl")
    if not path.is_file():
        raise UsageError(f"{path}: there is no such file. Check the path.")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's error about a damaged file into an ``InputError`` that names the file."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, KeyError, IndexError, TypeError, SyntaxError) as error:
        raise InputError(f"{path}: cannot read the file as {kind}: {error}. Export it again.") from error


def read_cfl(path: Path) -> np.ndarray:
    """Return a read-only view of a BART array, with BART's order of axes and at least six of them."""
    header = path.with_suffix(".hdr")
    found = re.search(r"^#\s*Dimensions\s*\n([0-9 \t]+)$", read_text(header), re.MULTILINE)
    if not found or not (shape := [int(word) for word in found[1].split()]) or 0 in shape:
        raise InputError(
            f"{header}: this is not a BART header. It needs a line '# Dimensions', and then a line of sizes."
        )
    shape += [1] * 6
    while len(shape) > 6 and shape[-1] == 1:
        shape.pop()
    with reading(path, "a BART array"):
        if (size := path.stat().st_size) != 8 * math.prod(shape):
            raise InputError(
                f"{path}: the file has {size:,} bytes, but the dimensions {shape} in {header.name} need "
                f"{8 * math.prod(shape):,}. Copy both files again."
            )
        return np.memmap(path, "<c8", "r", shape=tuple(shape), order="F")


def write_cfl(path: Path, array: np.ndarray) -> Path:
    """Write a BART pair from an array with BART's order of axes."""
    with atomic_path(path) as partial, partial.open("wb") as stream:
        for part in np.atleast_2d(array.T):
            stream.write(part.astype("<c8").tobytes())
    write_text(path.with_suffix(".hdr"), f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    return path


def read_npy(path: str | Path) -> np.ndarray:
    """Return a read-only view of a NumPy array of real or complex floating-point numbers."""
    with reading(Path(path), "a NumPy array"):
        array = np.lib.format.open_memmap(path, "r")
    if array.dtype.kind not in "fc" or not array.size:
        raise InputError(
            f"{path}: the file holds {array.size} values of type {array.dtype}. Save a non-empty array of "
            "real or complex floating-point numbers."
        )
    return array


def write_npy(path: Path, array: np.ndarray) -> Path:
    """Write a NumPy file atomically, and return its path."""
    with atomic_path(path) as partial:
        np.save(partial, array)
    return path


def read_mat(path: Path, name: str) -> np.ndarray:
    """Return the array called ``name`` in a MATLAB file of any version."""
    import h5py
    from scipy import io

    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                names, array = list(file), file[name][()].T if name in file else None
        else:
            try:
                names = [entry[0] for entry in io.whosmat(path)]
                array = io.loadmat(path, variable_names=[name]).get(name)
            except io.matlab.MatReadError as error:
                raise ValueError(error) from error
    if array is None or array.dtype.kind not in "fc":
        raise InputError(
            f"{path}: the file has no floating-point array called {name}. It holds: {', '.join(names[:10])}."
        )
    return array


def write_mat(path: Path, name: str, array: np.ndarray) -> Path:
    """Write a MATLAB file with one variable atomically, and return its path."""
    from scipy import io

    with atomic_path(path) as partial:
        io.savemat(partial, {name: array})
    return path
