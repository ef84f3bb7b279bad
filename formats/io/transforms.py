"""Spatial transforms in ITK's files. Ours work in RAS+ millimetres and ITK's in LPS+."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from ...errors import InputError
from ...models.numerics.interpolation import CUT, interpolate
from ...models.numerics.resampling import move
from .images import Image
from .itk_files import Part, read_parts, unreadable_transform, write_hdf5_parts, write_text_parts

_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_FLIP = np.array([-1, -1, 1], np.float32)
_COMPOSITE, _WARP = "CompositeTransform", "DisplacementFieldTransform"
_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")
_VERSORS = ("VersorRigid3DTransform", "Similarity3DTransform")


def write_itk_transforms(path: str | Path, matrices: Iterable[np.ndarray]) -> Path:
    """Write 4x4 matrices, each from the reference's world points to a moving image's, as one text file."""
    return write_text_parts(path, [_linear_part(matrix) for matrix in matrices])


def write_itk_composite(
    path: str | Path, matrix: np.ndarray, field: np.ndarray, field_affine: np.ndarray, *, field_first: bool
) -> Path:
    """Write, as ANTs does, a matrix and (X, Y, Z, 3) displacements in mm that points pass through in turn."""
    lps = (_TO_LPS @ field_affine)[:3]
    spacing = np.linalg.norm(lps[:, :3], axis=0)
    grid = np.concatenate([field.shape[:3], lps[:, 3], spacing, (lps[:, :3] / spacing).ravel()])
    displacements = field.astype(np.float32).transpose(2, 1, 0, 3) * _FLIP
    parts = [_linear_part(matrix), Part(_WARP, displacements.ravel(), grid)]
    # ITK applies the last part first.
    return write_hdf5_parts(path, [Part(_COMPOSITE), *(parts if field_first else parts[::-1])])


def read_itk_affine(path: str | Path) -> np.ndarray:
    """The 4x4 matrix of a file that holds one linear transform."""
    stages = _stages(path)
    if any(isinstance(stage, Image) for stage in stages):
        raise InputError(f"{path}: it holds a warp. Give a rigid transform.")
    return _TO_LPS @ reduce(np.matmul, stages[::-1]) @ _TO_LPS


def map_points(path: str | Path, points: np.ndarray) -> np.ndarray:
    """Where an ITK transform sends world points (..., 3).

    A file named ``from-A_to-B`` brings images from A to B, so it sends B's points to A.
    """
    pending = _TO_LPS  # Matrices are gathered, so that the points are moved as seldom as can be.
    for stage in _stages(path):
        if isinstance(stage, Image):
            shift = interpolate(stage.data, np.linalg.inv(stage.affine) @ pending, points, CUT)
            points, pending = move(pending, points), np.eye(4)
            points += shift
        else:
            pending = stage @ pending
    return move(_TO_LPS @ pending, points)


def warp_grid(path: str | Path) -> tuple[tuple[int, ...], np.ndarray] | None:
    """The shape and affine of the displacement field in an ITK file; None if it holds none."""
    for stage in _stages(path):
        if isinstance(stage, Image):
            return stage.data.shape[2::-1], _TO_LPS @ stage.affine[:, [2, 1, 0, 3]]
    return None


def _linear_part(matrix: np.ndarray) -> Part:
    lps = _TO_LPS @ matrix @ _TO_LPS + 0.0  # Adding 0 turns -0 into 0.
    return Part(_MATRICES[0], np.append(lps[:3, :3], lps[:3, 3]), np.zeros(3))


def _stages(path: str | Path) -> list:
    """The matrices and displacement images, in LPS+, that a point passes through in turn."""
    parts = read_parts(path)
    if len(parts) > 1 and parts[0].kind != _COMPOSITE:
        raise InputError(f"{path}: it holds several transforms, as for motion. Give one.")
    try:
        stages = [
            _warp(part) if part.kind == _WARP else _matrix(path, part)
            for part in reversed(parts)
            if part.kind != _COMPOSITE
        ]
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise unreadable_transform(path) from error
    return stages or [np.eye(4)]


def _warp(part: Part) -> Image:
    """In the file's order of axes, which is the reverse of its geometry's."""
    size, origin, spacing, direction = np.split(part.fixed, [3, 6, 9])
    affine = from_matvec((direction.reshape(3, 3) * spacing)[:, ::-1], origin)
    return Image(part.parameters.reshape(*size[::-1].astype(int), 3), affine)


def _matrix(path: str | Path, part: Part) -> np.ndarray:
    values, centre = part.parameters.astype(float), part.fixed[:3]
    if not np.isfinite([*values, *centre]).all():
        raise ValueError("not a number")
    if part.kind == "IdentityTransform":
        return np.eye(4)
    if part.kind == "TranslationTransform":
        return from_matvec(np.eye(3), values.reshape(3))
    linear, shift = (values[:9].reshape(3, 3), values[9:]) if part.kind in _MATRICES else _turn(path, part)
    # A file that was cut short lacks its centre, and must fail here.
    return from_matvec(linear, shift.reshape(3) + centre - linear @ centre)


def _turn(path: str | Path, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and shift of a transform that is stored as a rotation."""
    from scipy.spatial.transform import Rotation

    values = part.parameters.astype(float)
    if part.kind == "Euler3DTransform":
        order, angles = ("xyz", [0, 1, 2]) if part.fixed[3:].any() else ("yxz", [1, 0, 2])
        return Rotation.from_euler(order, values[angles]).as_matrix(), values[3:]
    if part.kind == "QuaternionRigidTransform":
        # ITK does not normalize it, so its length scales.
        return Rotation.from_quat(values[:4]).as_matrix() * (values[:4] @ values[:4]), values[4:]
    if part.kind in _VERSORS:
        versor = np.append(values[:3], np.sqrt(max(1 - values[:3] @ values[:3], 0)))
        return Rotation.from_quat(versor).as_matrix() * values[6:].prod(), values[3:6]
    raise InputError(f"{path}: aslflow cannot apply its {part.kind}. Save it as an affine transform.")
