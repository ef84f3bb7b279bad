"""Reading and writing spatial transforms in ITK's text, MATLAB and HDF5 files.

aslflow works in RAS+ millimetres, and ITK in LPS+. nitransforms converts each stored transform to RAS+.
It is slow to import, so it is imported only when a file is read.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...models.numerics.resampling import CUT, interpolate, transform_points
from .atomic import write_bytes, write_text
from .images import Image
from .text import read_text

TEXT_SIGNATURE = "#Insight Transform File"
_HDF5_SIGNATURE = b"\x89HDF"
_TYPE_NAME = re.compile(r"([A-Za-z0-9]+)_(?:double|float)_3(?:_3)?")  # as in AffineTransform_float_3_3
_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_AFFINE = "AffineTransform"
_COMPOSITE = "CompositeTransform"
_WARP = "DisplacementFieldTransform"
_NO_NUMBERS = np.empty(0)


class _Entry(NamedTuple):
    """One transform as a file stores it: ITK's type name, and its parameters in LPS+ millimetres."""

    name: str
    parameters: np.ndarray = _NO_NUMBERS
    fixed: np.ndarray = _NO_NUMBERS  # the centre of rotation, or the grid of a displacement field


def read_itk_affine(path: str | Path) -> np.ndarray:
    """Return the 4x4 RAS+ matrix of a file that holds a linear transform, or a composite of them."""
    stages = _read_stages(path)
    if any(isinstance(stage, Image) for stage in stages):
        raise InputError(
            f"{path}: the transform is nonlinear (a displacement field). Give a rigid transform."
        )
    return reduce(np.matmul, stages[::-1])


def map_points(path: str | Path, points: np.ndarray) -> np.ndarray:
    """Apply an ITK transform to world points of shape (..., 3), and return the moved points.

    A file named ``from-A_to-B`` resamples images from A to B, so it sends B's points to A.
    """
    pending = np.eye(4)  # Consecutive matrices are multiplied first, so that the points move only once.
    for stage in _read_stages(path):
        if isinstance(stage, Image):
            shift = interpolate(stage.data, np.linalg.inv(stage.affine) @ pending, points, CUT)
            points, pending = transform_points(pending, points), np.eye(4)
            points += shift
        else:
            pending = stage @ pending
    return transform_points(pending, points)


def warp_grid(path: str | Path) -> tuple[tuple[int, ...], np.ndarray] | None:
    """Return the shape and affine of the displacement field in an ITK file, or None if it holds none."""
    for stage in _read_stages(path):
        if isinstance(stage, Image):
            return stage.data.shape[2::-1], stage.affine[:, [2, 1, 0, 3]]
    return None


def is_binary(path: str | Path) -> bool:
    """Decide from its content, not its name, whether a file is an HDF5 or MATLAB transform."""
    start = _first_bytes(path)
    return start.startswith(_HDF5_SIGNATURE) or (b"\0\0" in start and b"Transform" in start)


def write_itk_transforms(path: str | Path, matrices: Iterable[np.ndarray]) -> Path:
    """Write 4x4 matrices, each from the reference's world points to a moving image's, as one text file."""
    lines = [f"{TEXT_SIGNATURE} V1.0"]
    for index, entry in enumerate(map(_affine_entry, matrices)):
        lines += [f"#Transform {index}", f"Transform: {entry.name}_double_3_3"]
        for key, values in (("Parameters", entry.parameters), ("FixedParameters", entry.fixed)):
            # nitransforms would write only six digits.
            lines.append(f"{key}: " + " ".join(f"{value:.10g}" for value in values))
    return write_text(path, "\n".join(lines) + "\n")


def write_itk_composite(
    path: str | Path, matrix: np.ndarray, field: np.ndarray, field_affine: np.ndarray, *, field_first: bool
) -> Path:
    """Write an affine and a displacement field as one ``.h5`` file, as ANTs does. nitransforms cannot.

    Parameters
    ----------
    path
        The file to write, which is returned.
    matrix
        The 4x4 affine transform of world points.
    field
        Displacements in RAS+ mm, of shape (X, Y, Z, 3). They are stored in single precision.
    field_affine
        The 4x4 matrix from the field's voxels to world points.
    field_first
        Whether points pass through the field before the matrix.
    """
    import h5py

    lps = (_TO_LPS @ field_affine)[:3]
    spacing = np.linalg.norm(lps[:, :3], axis=0)
    grid = np.concatenate([field.shape[:3], lps[:, 3], spacing, (lps[:, :3] / spacing).ravel()])
    displacements = field.astype(np.float32).transpose(2, 1, 0, 3) * np.array([-1, -1, 1], np.float32)
    entries = [_affine_entry(matrix), _Entry(_WARP, displacements.ravel(), grid)]
    content = io.BytesIO()  # HDF5 does not fail cleanly on a full disk, so it writes to memory.
    with h5py.File(content, "w") as file:
        # ITK applies the last entry first.
        for index, entry in enumerate([_Entry(_COMPOSITE), *(entries if field_first else entries[::-1])]):
            group = file.create_group(f"TransformGroup/{index}")
            name = [f"{entry.name}_double_3_3"]
            group.create_dataset("TransformType", data=name, dtype=h5py.string_dtype("ascii"))
            if entry.parameters.size:
                group["TransformParameters"] = entry.parameters
                group["TransformFixedParameters"] = entry.fixed
    return write_bytes(path, content.getvalue())


def _affine_entry(matrix: np.ndarray) -> _Entry:
    lps = _TO_LPS @ matrix @ _TO_LPS + 0.0  # Adding 0 turns -0 into 0.
    return _Entry(_AFFINE, np.append(lps[:3, :3], lps[:3, 3]), np.zeros(3))


def _read_stages(path: str | Path) -> list:
    """Return the RAS+ matrices and displacement images that a point passes through, in that order."""
    try:
        entries = _list_entries(path)
        if len(entries) > 1 and entries[0].name != _COMPOSITE:
            raise InputError(
                f"{path}: the file holds {len(entries)} separate transforms, as motion correction writes. "
                "Give a file with one transform."
            )
        stages = [_to_ras(path, entry) for entry in reversed(entries) if entry.name != _COMPOSITE]
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # HDF5, SciPy and nitransforms have many ways to fail on a damaged file.
        raise InputError(
            f"{path}: not a readable 3D ITK transform. The file is empty, incomplete or in another "
            "format. Copy it again, or give the file exactly as ANTs or ITK wrote it."
        ) from error
    return stages or [np.eye(4)]


def _to_ras(path: str | Path, entry: _Entry) -> np.ndarray | Image:
    """Have nitransforms read one entry, and return its 4x4 matrix or its displacement field."""
    from nitransforms.io.itk import ITKCompositeH5, ITKLinearTransform

    if entry.name != _WARP:
        # A file that was cut short lacks its centre, and must fail here.
        centre = (
            np.zeros(3) if entry.name in ("IdentityTransform", "TranslationTransform") else entry.fixed[:3]
        )
        affine = {f"{_AFFINE}_double_3_3": _affine_parameters(path, entry), "fixed": centre.reshape(3)}
        if not all(np.isfinite(values).all() for values in affine.values()):
            raise ValueError("a parameter is not a number")
        return ITKLinearTransform.from_matlab_dict(affine).to_ras()
    group = {
        "TransformType": [_WARP.encode()],
        "TransformParameters": entry.parameters,
        "TransformFixedParameters": entry.fixed,
    }
    (field,) = ITKCompositeH5.from_h5obj({"TransformGroup": {"0": None, "1": group}})
    # The file's own precision and order of axes (the reverse of the grid's) are the quickest to interpolate.
    data = field.dataobj.transpose(2, 1, 0, 3).astype(entry.parameters.dtype, copy=False)
    return Image(data, field.affine[:, [2, 1, 0, 3]])


def _affine_parameters(path: str | Path, entry: _Entry) -> np.ndarray:
    """Return the 12 parameters of the equivalent AffineTransform, the only type that nitransforms knows."""
    from scipy.spatial.transform import Rotation

    values = entry.parameters.astype(float)
    match entry.name:
        case "AffineTransform" | "MatrixOffsetTransformBase" | "Rigid3DTransform":
            linear, shift = values[:9], values[9:]
        case "IdentityTransform":
            linear, shift = np.eye(3), np.zeros(3)
        case "TranslationTransform":
            linear, shift = np.eye(3), values
        case "Euler3DTransform":
            # A fourth fixed parameter is ITK's ComputeZYX flag.
            order, angles = ("xyz", [0, 1, 2]) if entry.fixed[3:].any() else ("yxz", [1, 0, 2])
            linear, shift = Rotation.from_euler(order, values[angles]).as_matrix(), values[3:]
        case "QuaternionRigidTransform":
            # ITK does not normalize the quaternion, so its squared length scales the rotation.
            linear, shift = Rotation.from_quat(values[:4]).as_matrix() * (values[:4] @ values[:4]), values[4:]
        case "VersorRigid3DTransform" | "Similarity3DTransform":
            versor = np.append(values[:3], np.sqrt(max(1 - values[:3] @ values[:3], 0)))
            linear, shift = Rotation.from_quat(versor).as_matrix() * values[6:].prod(), values[3:6]
        case _:
            raise InputError(
                f"{path}: aslflow cannot apply a {entry.name}. Save it as an affine transform or, if it is "
                "nonlinear, as a displacement field."
            )
    return np.append(linear.reshape(9), shift.reshape(3))


def _list_entries(path: str | Path) -> list[_Entry]:
    """List a file's transforms in their stored order. A composite starts with an entry without numbers.

    nitransforms (25.1) cannot be given the whole file. In text, it rounds to single precision and takes any
    type for an affine. In MATLAB files, it knows only AffineTransform. In HDF5, it skips a transform that is
    not inside a composite, and applies the tenth entry before the second.
    """
    entries = []
    if _first_bytes(path).startswith(_HDF5_SIGNATURE):
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            for index in range(len(file["TransformGroup"])):
                # Older versions of ITK misspell the names of the parameters.
                group = {k.replace("Tranf", "Transf"): v for k, v in file[f"TransformGroup/{index}"].items()}
                keys = [key for key in ("TransformParameters", "TransformFixedParameters") if key in group]
                name = np.ravel(group["TransformType"].asstr()[()])[0]
                entries.append(_Entry(name, *(group[key][()] for key in keys)))
    elif is_binary(path):
        from scipy.io import loadmat

        arrays = loadmat(path, appendmat=False)
        fixed = arrays.pop("fixed").ravel()
        entries = [_Entry(name, np.ravel(values), fixed) for name, values in arrays.items()]
    else:
        for line in read_text(path).splitlines():
            key, _, value = map(str.strip, line.partition(":"))
            if key == "Transform":
                entries.append(_Entry(value))
            elif key == "Parameters":
                entries[-1] = entries[-1]._replace(parameters=np.array(value.split(), float))
            elif key == "FixedParameters":
                entries[-1] = entries[-1]._replace(fixed=np.array(value.split(), float))
    names = [_TYPE_NAME.fullmatch(entry.name.strip()) for entry in entries]
    if not names or not all(names):
        raise ValueError("there is no 3D transform")
    return [entry._replace(name=name[1]) for entry, name in zip(entries, names, strict=True) if name]


def _first_bytes(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(64)
    except OSError:
        return b""  # The text reader will report why the file cannot be opened.
