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
    """Say how to install the libraries that reconstruction and simulation need, if any is missing."""
    if missing := [name for name in ("finufft", "h5py", "ismrmrd") if find_spec(name) is None]:
        raise UsageError(
            f"3D fingerprinting needs {', '.join(missing)}. Install the extra: in aslflow's folder, "
            "pip install '.[recon]'"
        )


def existing_file(path: str | Path) -> Path:
    """The absolute path of a file. A BART pair may be named by either file, or by their common stem."""
    path = Path(path).absolute()
    if path.suffix == ".hdr":
        path = path.with_suffix(".cfl")
    if not path.is_file() and Path(f"{path}.cfl").is_file():
        path = Path(f"{path}.cfl")
    if not path.is_file():
        raise UsageError(f"{path}: there is no such file.")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's complaint about a damaged file into ours."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, KeyError, IndexError, TypeError, SyntaxError) as error:
        raise InputError(f"{path}: cannot read it as {kind}: {error}. Export it again.") from error


def read_cfl(path: Path) -> np.ndarray:
    """A read-only view of a BART array, with BART's order of axes and at least six of them."""
    header = path.with_suffix(".hdr")
    found = re.search(r"^#\s*Dimensions\s*\n([0-9 \t]+)$", read_text(header), re.MULTILINE)
    if not found or not (shape := [int(word) for word in found[1].split()]) or 0 in shape:
        raise InputError(f"{header}: expected '# Dimensions' and then a line of sizes, as BART writes.")
    shape += [1] * 6
    while len(shape) > 6 and shape[-1] == 1:
        shape.pop()
    with reading(path, "a BART array"):
        if (size := path.stat().st_size) != 8 * math.prod(shape):
            raise InputError(
                f"{path}: it has {size:,} bytes, but the dimensions {shape} in {header.name} need "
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
    """A read-only view of a NumPy array of numbers."""
    with reading(Path(path), "a NumPy array"):
        array = np.lib.format.open_memmap(path, "r")
    if array.dtype.kind not in "fc" or not array.size:
        raise InputError(f"{path}: it holds {array.size} values of type {array.dtype}; save floating point.")
    return array


def write_npy(path: Path, array: np.ndarray) -> Path:
    """Write atomically."""
    with atomic_path(path) as partial:
        np.save(partial, array)
    return path


def read_mat(path: Path, name: str) -> np.ndarray:
    """One variable of a MATLAB file of any version."""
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
        raise InputError(f"{path}: it has no array of numbers called {name}; it has {', '.join(names[:10])}.")
    return array


def write_mat(path: Path, name: str, array: np.ndarray) -> Path:
    """Write one variable atomically."""
    from scipy import io

    with atomic_path(path) as partial:
        io.savemat(partial, {name: array})
    return path
