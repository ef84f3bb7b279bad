"""Trajectory files, and their units."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.mrf3d.fourier import Sides, three
from ..raw.arrays import read_cfl, read_mat, read_npy, write_cfl, write_mat, write_npy
from .settings import as_text

_VARIABLE = "k_3d"
# A trajectory should reach the edge of k-space, 0.5 cycles per voxel; measured ones miss it a little.
_LEAST_REACH, _MOST_REACH = 0.4, 0.525


def read_trajectory(path: Path, matrix: Sides) -> np.ndarray:
    """The trajectory as (3, groups, TRs, samples), in cycles per voxel."""
    if path.suffix == ".cfl":
        array = read_cfl(path)
        if array.ndim != 6 or array.shape[0] != 3 or array.shape[3:5] != (1, 1):
            raise InputError(
                f"{path}: its dimensions are {list(array.shape)}; a BART trajectory has "
                "[3, samples, groups, 1, 1, TRs]."
            )
        return in_cycles_per_voxel(path, array[:, :, :, 0, 0].transpose(0, 2, 3, 1), matrix, (matrix,))
    if path.suffix not in (".mat", ".npy"):
        raise InputError(f"{path}: a trajectory must be a .cfl, .mat or .npy file.")
    array = read_mat(path, _VARIABLE) if path.suffix == ".mat" else read_npy(path)
    if array.ndim != 4 or array.shape[1] != 3 or not array.size:
        raise InputError(f"{path}: its shape is {list(array.shape)}; expected [samples, 3, groups, TRs].")
    return in_cycles_per_voxel(path, array.transpose(1, 2, 3, 0), matrix, (1,))


def in_cycles_per_voxel(
    path: Path, points: np.ndarray, matrix: Sides, spans: tuple[Sides, ...]
) -> np.ndarray:
    """Scale points (3, ...) by whichever of ``spans``, the format's widths of k-space, fits them best."""
    points = np.array(points.real, np.float32, order="C")
    if not np.isfinite(points).all():
        raise InputError(f"{path}: the trajectory holds NaN or infinity. Export it again.")
    lows, highs = np.array([(axis.min(), axis.max()) for axis in points]).T
    reaches = np.maximum(-lows, highs)
    if fitting := [span for span in spans if _LEAST_REACH <= (reaches / span).max() <= _MOST_REACH]:
        span = min(fitting, key=lambda span: np.abs(reaches / span - 0.5).max())
        # Some writers keep a density weight, which is never negative, after a 2D trajectory.
        if (reaches / span).min() < 0.5 * (reaches / span).max() or lows[2] >= 0:
            ranges = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in zip(lows, highs, strict=True))
            raise InputError(
                f"{path}: the trajectory runs {ranges} along its axes. Only a 3D trajectory that spans the "
                f"matrix, {as_text(matrix)}, along every axis can be reconstructed."
            )
        points /= np.reshape(three(span), (3, 1, 1, 1))
        return points
    side, reach = max(three(matrix)), float(reaches.max())
    widths = [1 if np.max(span) == 1 else side for span in spans]
    expected = " or ".join(
        "+-0.5 (cycles per voxel)" if width == 1 else f"+-{side / 2:g} (cycles per FOV at matrix {side})"
        for width in dict.fromkeys(widths)
    )
    raise InputError(
        f"{path}: the trajectory reaches +-{reach:.4g}, but in this format it should reach {expected}. "
        + _likely_cure(reach, side, widths[0])
    )


def _likely_cure(reach: float, matrix: int, span: int) -> str:
    units = {"cycles per voxel": 1, "units of the edge": 2, "radians per voxel": 2 * np.pi}
    for name, width in {**units, "cycles per FOV": matrix}.items():
        if _LEAST_REACH <= reach / width <= _MOST_REACH:
            return f"It looks like {name}: multiply it by {span / width:.6g}."
    if span == 1:
        return "If it is in cycles per metre, multiply it by the voxel size in metres."
    return f"If it is in cycles per FOV, give --matrix {round(2 * reach)}; otherwise rescale it."


def write_trajectory(path: Path, trajectory: np.ndarray, matrix: int) -> Path:
    """Write in the layout and units that go with the file's ending."""
    if path.suffix == ".cfl":
        return write_cfl(path, (trajectory * matrix).transpose(0, 3, 1, 2)[:, :, :, None, None])
    array = trajectory.transpose(3, 0, 1, 2)
    return write_mat(path, _VARIABLE, array) if path.suffix == ".mat" else write_npy(path, array)
