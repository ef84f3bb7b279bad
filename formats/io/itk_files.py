"""ITK's three kinds of transform file: text, MATLAB 4 and HDF5. Each lists parts, by name and numbers."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from .atomic import write_bytes, write_text
from .text import read_text

TEXT_SIGNATURE = "#Insight Transform File"
_HDF5_SIGNATURE = b"\x89HDF"
_NAME = re.compile(r"([A-Za-z0-9]+)_(?:double|float)_3(?:_3)?")


@dataclass(frozen=True, eq=False)
class Part:
    """One transform: ITK's class, and its parameters and fixed parameters in LPS+ millimetres."""

    kind: str
    parameters: np.ndarray = field(default_factory=lambda: np.empty(0))
    fixed: np.ndarray = field(default_factory=lambda: np.empty(0))


def unreadable_transform(path: str | Path) -> InputError:
    """For a file that is damaged, or is no such transform."""
    return InputError(f"{path}: not a readable 3D ITK transform. Copy it again, or fetch its content.")


def is_binary(path: str | Path) -> bool:
    """Whether the content is HDF5 or MATLAB's, whatever the name says."""
    start = _start(path)
    return start.startswith(_HDF5_SIGNATURE) or (b"\0\0" in start and b"Transform" in start)


def read_parts(path: str | Path) -> list[Part]:
    """In the file's order; a composite starts with a part that has no numbers."""
    read = _hdf5 if _start(path).startswith(_HDF5_SIGNATURE) else _matlab if is_binary(path) else _text
    try:
        listed = read(path)
    except Exception as error:  # HDF5 and SciPy have many ways to fail on a damaged file.
        raise unreadable_transform(path) from error
    names = [_NAME.fullmatch(name.strip()) for name, *_ in listed]
    if not names or not all(names):
        raise unreadable_transform(path)
    return [Part(name[1], *numbers) for name, (_, *numbers) in zip(names, listed, strict=True) if name]


def write_text_parts(path: str | Path, parts: Sequence[Part]) -> Path:
    """As ITK writes ``.txt``."""
    lines = [f"{TEXT_SIGNATURE} V1.0"]
    for index, part in enumerate(parts):
        lines += [f"#Transform {index}", f"Transform: {part.kind}_double_3_3"]
        for key, values in (("Parameters", part.parameters), ("FixedParameters", part.fixed)):
            lines.append(f"{key}: " + " ".join(f"{value:.10g}" for value in values))
    return write_text(path, "\n".join(lines) + "\n")


def write_hdf5_parts(path: str | Path, parts: Sequence[Part]) -> Path:
    """As ITK writes ``.h5``. It converts numbers that are stored in single precision."""
    import h5py

    content = io.BytesIO()  # HDF5 itself ends badly on a full disk.
    with h5py.File(content, "w") as file:
        for index, part in enumerate(parts):
            group = file.create_group(f"TransformGroup/{index}")
            name = [f"{part.kind}_double_3_3"]
            group.create_dataset("TransformType", data=name, dtype=h5py.string_dtype("ascii"))
            if part.parameters.size:
                group["TransformParameters"], group["TransformFixedParameters"] = part.parameters, part.fixed
    return write_bytes(path, content.getvalue())


def _start(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(64)
    except OSError:
        return b""  # Reading it will say so.


def _text(path: str | Path) -> list[list]:
    parts: list[list] = []
    for line in read_text(path).splitlines():
        key, _, value = map(str.strip, line.partition(":"))
        if key == "Transform":
            parts.append([value, np.empty(0), np.empty(0)])
        elif key in ("Parameters", "FixedParameters"):
            parts[-1][1 if key == "Parameters" else 2] = np.array(value.split(), float)
    return parts


def _matlab(path: str | Path) -> list[list]:
    from scipy.io import loadmat

    arrays = {name: np.ravel(values) for name, values in loadmat(path, appendmat=False).items()}
    fixed = arrays.pop("fixed")
    return [[name, values, fixed] for name, values in arrays.items()]


def _hdf5(path: str | Path) -> list[list]:
    import h5py

    parts = []
    with h5py.File(path, "r", locking=False) as file:
        groups = file["TransformGroup"]
        for group in (groups[str(index)] for index in range(len(groups))):
            # Older versions of ITK misspell these two names.
            stored = {key.replace("Tranform", "Transform"): item for key, item in group.items()}
            keys = [key for key in ("TransformParameters", "TransformFixedParameters") if key in stored]
            name = np.ravel(stored["TransformType"].asstr()[()])[0]
            parts.append([name, *(stored[key][()] for key in keys)])
    return parts
