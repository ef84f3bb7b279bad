"""Trajectory files, and their units."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.mrf3d.grid import PerAxis, per_axis
from ..raw.arrays import read_cfl, read_mat, read_npy, write_cfl, write_mat, write_npy
from .settings import format_sides

_MAT_VARIABLE = "k_3d"
# A trajectory should reach the edge of k-space, 0.5 cycles per voxel; measured ones miss it a little.
_MIN_EXTENT = 0.4
_MAX_EXTENT = 0.525


def read_trajectory(path: Path, matrix: PerAxis) -> np.ndarray:
    """Return the trajectory as (3, groups, TRs, samples), in cycles per voxel."""
    if path.suffix == ".cfl":
        array = read_cfl(path)
        if array.ndim != 6 or array.shape[0] != 3 or array.shape[3:5] != (1, 1):
            raise InputError(
                f"{path}: its dimensions are {list(array.shape)}, but a BART trajectory must have "
                "[3, samples, groups, 1, 1, TRs]."
            )
        return in_cycles_per_voxel(path, array[:, :, :, 0, 0].transpose(0, 2, 3, 1), matrix, (matrix,))
    if path.suffix not in (".mat", ".npy"):
        raise InputError(f"{path}: a trajectory must be a .cfl, .mat or .npy file.")
    array = read_mat(path, _MAT_VARIABLE) if path.suffix == ".mat" else read_npy(path)
    if array.ndim != 4 or array.shape[1] != 3 or not array.size:
        raise InputError(
            f"{path}: its shape is {list(array.shape)}, but it must be [samples, 3, groups, TRs]."
        )
    return in_cycles_per_voxel(path, array.transpose(1, 2, 3, 0), matrix, (1,))


def in_cycles_per_voxel(
    path: Path, points: np.ndarray, matrix: PerAxis, spans: tuple[PerAxis, ...]
) -> np.ndarray:
    """Convert a trajectory to cycles per voxel, or raise ``InputError`` if its unit is not the format's.

    Parameters
    ----------
    path
        The file, to name in an error.
    points
        (3, groups, TRs, samples) in the file's unit.
    matrix
        The voxels along each axis that the trajectory should span.
    spans
        The full width of k-space in each unit that the format allows. The one that fits best is used.
    """
    points = np.array(points.real, np.float32, order="C")
    if not np.isfinite(points).all():
        raise InputError(f"{path}: the trajectory holds NaN or infinity. Export it again.")
    lows, highs = np.array([(axis.min(), axis.max()) for axis in points]).T
    reaches = np.maximum(-lows, highs)
    if fitting := [span for span in spans if _MIN_EXTENT <= (reaches / span).max() <= _MAX_EXTENT]:
        span = min(fitting, key=lambda span: np.abs(reaches / span - 0.5).max())
        # Some writers keep a density weight, which is never negative, after a 2D trajectory.
        if (reaches / span).min() < 0.5 * (reaches / span).max() or lows[2] >= 0:
            ranges = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in zip(lows, highs, strict=True))
            raise InputError(
                f"{path}: the trajectory runs {ranges} along its axes, but it must span the matrix, "
                f"{format_sides(matrix)}, along all three. It may be a 2D trajectory, perhaps with density "
                "weights in place of the third axis, or --matrix may be wrong. Give the 3D trajectory of "
                "this scan."
            )
        points /= np.reshape(per_axis(span), (3, 1, 1, 1))
        return points
    side, reach = max(per_axis(matrix)), float(reaches.max())
    widths = [1 if np.max(span) == 1 else side for span in spans]
    expected = " or ".join(
        "+-0.5 (cycles per voxel)" if width == 1 else f"+-{side / 2:g} (cycles per FOV at matrix {side})"
        for width in dict.fromkeys(widths)
    )
    raise InputError(
        f"{path}: the trajectory reaches +-{reach:.4g}, but in this format it should reach {expected}. Its "
        "unit or the matrix size is probably wrong. " + _unit_advice(reach, side, widths[0])
    )


def _unit_advice(reach: float, matrix: int, span: int) -> str:
    """Guess a trajectory's unit from its largest value, and return a sentence on how to convert it."""
    units = {"cycles per voxel": 1, "fractions of the largest k": 2, "radians per voxel": 2 * np.pi}
    for name, width in {**units, "cycles per FOV": matrix}.items():
        if _MIN_EXTENT <= reach / width <= _MAX_EXTENT:
            return f"It seems to be in {name}. If so, multiply it by {span / width:.6g}."
    if span == 1:
        return "If it is in cycles per metre, multiply it by the voxel size in metres."
    return f"If it is in cycles per FOV, give --matrix {round(2 * reach)}; otherwise rescale it."


def write_trajectory(path: Path, trajectory: np.ndarray, matrix: int) -> Path:
    """Write a trajectory in the layout and unit that go with the file's extension, and return the path."""
    if path.suffix == ".cfl":
        return write_cfl(path, (trajectory * matrix).transpose(0, 3, 1, 2)[:, :, :, None, None])
    array = trajectory.transpose(3, 0, 1, 2)
    return write_mat(path, _MAT_VARIABLE, array) if path.suffix == ".mat" else write_npy(path, array)
