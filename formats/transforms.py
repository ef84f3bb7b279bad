"""Spatial transforms in ITK's files. Ours work in RAS+ millimetres and ITK's in LPS+."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AslflowError, InputError
from .atomic import atomic_path, write_text

_FLIP = np.array([-1.0, -1.0, 1.0])
_HDF5_SIGNATURE = b"\x89HDF"


def write_itk_transforms(path: str | Path, matrices: Iterable[np.ndarray]) -> Path:
    """Write 4x4 matrices, each from the reference's world points to a moving image's, as one text file."""
    lines = ["#Insight Transform File V1.0"]
    for index, matrix in enumerate(matrices):
        lps = _swap_convention(matrix)
        lines += [
            f"#Transform {index}",
            "Transform: AffineTransform_double_3_3",
            "Parameters: " + " ".join(f"{value:.10g}" for value in (*lps[:3, :3].ravel(), *lps[:3, 3])),
            "FixedParameters: 0 0 0",
        ]
    return write_text(path, "\n".join(lines) + "\n")


def read_itk_affine(path: str | Path) -> np.ndarray:
    """The 4x4 matrix of a file that holds one linear transform."""
    origin, *ends = map_grid(path, (2, 2, 2), np.eye(4)).reshape(8, 3)[[0, 4, 2, 1]]
    return np.vstack([np.column_stack([*(np.array(ends) - origin), origin]), [0, 0, 0, 1]])


def write_itk_composite(
    path: str | Path, matrix: np.ndarray, field: np.ndarray, field_affine: np.ndarray, *, field_first: bool
) -> Path:
    """Write, as ANTs does, a matrix and (X, Y, Z, 3) displacements in mm that points pass through in turn."""
    import SimpleITK as sitk

    lps = _swap_convention(matrix)
    image = sitk.GetImageFromArray(field.transpose(2, 1, 0, 3) * _FLIP, isVector=True)
    origin, spacing, direction = _itk_geometry(field_affine)
    image.SetOrigin(origin)
    image.SetSpacing(spacing)
    image.SetDirection(direction)
    parts = [
        sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist()),
        sitk.DisplacementFieldTransform(image),
    ]
    with atomic_path(path) as partial:
        try:
            # ITK applies the last part first.
            sitk.WriteTransform(sitk.CompositeTransform(parts if field_first else parts[::-1]), str(partial))
        except RuntimeError as error:
            raise AslflowError(f"{path}: cannot write it. Check free space and permissions.") from error
    return Path(path)


def map_grid(path: str | Path, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Where an ITK transform sends each voxel centre of a grid: (X, Y, Z, 3) world points.

    A file named ``from-A_to-B`` brings images from A to B, so it sends B's points to A.
    """
    import SimpleITK as sitk

    origin, spacing, direction = _itk_geometry(affine)
    sampler = sitk.TransformToDisplacementFieldFilter()
    sampler.SetNumberOfThreads(1)
    sampler.SetSize([int(n) for n in shape[:3]])
    sampler.SetOutputOrigin(origin)
    sampler.SetOutputSpacing(spacing)
    sampler.SetOutputDirection(direction)
    points = sitk.GetArrayFromImage(sampler.Execute(_read_transform(path))).transpose(2, 1, 0, 3)
    points *= _FLIP
    points += affine[:3, 3]
    for axis, indices in enumerate(np.indices(shape[:3], sparse=True)):
        points += indices[..., None] * affine[:3, axis]
    return points


def warp_grid(path: str | Path) -> tuple[tuple[int, ...], np.ndarray] | None:
    """The shape and affine of the displacement field in an ITK file; None if it holds none."""
    transform = _read_transform(path).Downcast()
    parts = [transform]
    if transform.GetName() == "CompositeTransform":
        transform.FlattenTransform()
        parts = [transform.GetNthTransform(n).Downcast() for n in range(transform.GetNumberOfTransforms())]
    for part in parts:
        if part.GetName() == "DisplacementFieldTransform":
            size, origin, spacing, direction = np.split(np.array(part.GetFixedParameters()), [3, 6, 9])
            affine = np.eye(4)
            affine[:3] = np.column_stack([direction.reshape(3, 3) * spacing, origin]) * _FLIP[:, None]
            return tuple(int(n) for n in size), affine
    return None


def _read_transform(path: str | Path) -> Any:
    import SimpleITK as sitk

    problem = InputError(f"{path}: not a readable 3D ITK transform. Copy it again, or fetch its content.")
    try:
        # HDF5 prints pages of its own about a damaged file.
        if str(path).endswith(".h5") and not _is_whole_hdf5(Path(path)):
            raise problem
        transform = sitk.ReadTransform(str(path))
    except (OSError, RuntimeError) as error:
        raise problem from error
    if transform.GetDimension() != 3:
        raise problem
    return transform


def _is_whole_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(52)
    # Where the header keeps the file's length depends on its version.
    offset = {b"\0": 40, b"\1": 44}.get(start[8:9], 28)
    length = int.from_bytes(start[offset : offset + 8], "little")
    return start.startswith(_HDF5_SIGNATURE) and path.stat().st_size >= length


def _swap_convention(matrix: np.ndarray) -> np.ndarray:
    signs = np.append(_FLIP, 1)
    return np.asarray(matrix, float) * np.outer(signs, signs) + 0.0  # Adding 0 turns -0 into 0.


def _itk_geometry(affine: np.ndarray) -> tuple[list[float], list[float], list[float]]:
    lps = affine[:3] * _FLIP[:, None]
    spacing = np.linalg.norm(lps[:, :3], axis=0)
    return lps[:, 3].tolist(), spacing.tolist(), (lps[:, :3] / spacing).ravel().tolist()
