"""Moving images between grids."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import ndimage

from .interpolation import CUT, EXTEND, interpolate, interpolate_grid

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_MOST_SAMPLES_PER_AXIS = 5


def move(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points (..., 3) after a 4x4 matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def resample(
    data: np.ndarray,
    affine: np.ndarray,
    target_shape: tuple[int, ...],
    target_affine: np.ndarray,
    *,
    transform: np.ndarray | None = None,
    order: int = 1,
    average: bool = False,
    fill: float = 0.0,
    points: np.ndarray | None = None,
) -> np.ndarray:
    """A 3D image on another grid. With an ``order`` of 1 it may have channels along a fourth axis.

    ``transform`` maps the target's world points to the source's. ``order`` is the spline's: 0 for labels.
    With ``average``, a coarse voxel gets the mean over its extent and not the value at its centre.
    Points beyond the source's outermost voxel faces get ``fill``. ``points`` (X, Y, Z, 3) are indices of
    the target to sample at, in place of its voxels' own.
    """
    to_source = np.linalg.inv(affine) @ (np.eye(4) if transform is None else transform) @ target_affine
    shape = tuple(target_shape[:3])
    if points is None and data.shape[:3] == shape and np.allclose(to_source, np.eye(4), atol=1e-4):
        return data.astype(np.float32)
    spans = np.linalg.norm(to_source[:3, :3], axis=0) if average else np.ones(3)
    counts = np.clip(np.round(spans), 1, _MOST_SAMPLES_PER_AXIS).astype(int)
    source = ndimage.spline_filter(data, order, mode="nearest") if order > 1 else data
    if order == 1 and counts.prod() == 1 and fill == 0:
        return _sample(data, to_source, shape, points, order, CUT)
    total = np.zeros(shape + data.shape[3:], np.float32)
    for shift in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        shifted = np.column_stack([to_source[:, :3], to_source @ (*shift, 1)])
        total += _sample(source, shifted, shape, points, order, EXTEND)
    inside = (
        _sample(
            np.ones(data.shape[:3] + (1,) * (data.ndim - 3), np.float32), to_source, shape, points, 1, CUT
        )
        > 0
    )
    return np.where(inside, total / np.float32(counts.prod()), np.float32(fill))


def _sample(
    data: np.ndarray,
    matrix: np.ndarray,
    shape: tuple[int, ...],
    points: np.ndarray | None,
    order: int,
    edge: int,
) -> np.ndarray:
    """Other orders than 1 always extend the edge."""
    if order == 1:
        return (
            interpolate_grid(data, matrix, shape, edge)
            if points is None
            else interpolate(data, matrix, points, edge)
        )
    options: dict[str, Any] = {"output": np.float32, "order": order, "mode": "nearest", "prefilter": False}
    if points is None:
        return ndimage.affine_transform(data, matrix, output_shape=shape, **options)
    return ndimage.map_coordinates(data, np.moveaxis(move(matrix, points), -1, 0), **options)
