"""Non-linear registration: demons on local correlation, with small steps composed so that nothing folds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..numerics.interpolation import EXTEND, interpolate
from ..numerics.smoothing import gaussian
from .volume import Volume

_WINDOW = 7
# In voxels of each level.
_STEP_SIGMA, _FIELD_SIGMA, _LONGEST_STEP = 1.5, 1.0, 1.0


def warp(
    fixed: Volume,
    region: np.ndarray,
    moving: Volume,
    matrix: np.ndarray,
    levels: Sequence[tuple[float, int]],
    start: Volume | None = None,
) -> Volume:
    """Displacements ``u`` in mm such that ``moving(matrix(x + u(x)))`` matches ``fixed(x)``.

    Both images are about 1 in bright tissue, and the fixed grid's axes are the world's. Only ``region``
    pulls. ``levels`` holds pairs of voxel size and number of iterations.
    """
    field = start or fixed.holding(np.zeros((*fixed.shape, 3), np.float32))
    for spacing, iterations in levels:
        target = fixed.coarsened(spacing)
        weight = fixed.holding(region).on(target).data
        source = moving.smoothed(0.4 * spacing)
        source = Volume(source.data, np.linalg.inv(matrix) @ source.affine)
        points = target.points()
        field = _extended(field).on(target)
        for _ in range(iterations):
            step = spacing * _step(target.data, source.at(points + field.data), weight)
            field = field.holding(step + _displaced(field, step)).smoothed(_FIELD_SIGMA * spacing)
    return _extended(field).on(fixed)


def invert(field: Volume) -> Volume:
    """The displacements that undo ``field``."""
    inverse = -field.data
    for _ in range(6):
        inverse = 0.25 * inverse - 0.75 * _displaced(field, inverse)
    return field.holding(inverse)


def _displaced(field: Volume, step: np.ndarray) -> np.ndarray:
    return interpolate(field.data, np.linalg.inv(field.affine), field.points() + step, EXTEND)


def _extended(field: Volume) -> Volume:
    """With its last voxels repeated, since a coarse grid ends short of a fine one."""
    return field.holding(np.pad(field.data, [(0, 1)] * 3 + [(0, 0)], mode="edge"))


def _step(fixed: np.ndarray, moved: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Displacements in voxels that raise the correlation within each window."""
    terms = (weight, *(weight * term for term in (fixed, moved, fixed * moved, moved**2)))
    share, *sums = (ndimage.uniform_filter(term, _WINDOW, mode="nearest") for term in terms)
    fixed_mean, moved_mean, product, square = (total / (share + 1e-3) for total in sums)
    covariance = np.maximum(product - fixed_mean * moved_mean, 0)
    # The floor keeps noise in flat tissue from being matched.
    slope = covariance / (np.maximum(square - moved_mean**2, 0) + 1e-3)
    residual = fixed - fixed_mean - slope * (moved - moved_mean)
    gradient = np.stack(np.gradient(moved)) * slope
    force = gradient * (weight * residual / ((gradient**2).sum(axis=0) + residual**2 + 1e-3))
    step = np.stack([4 * gaussian(part, _STEP_SIGMA) for part in force])
    return np.moveaxis(step / np.maximum(np.linalg.norm(step, axis=0) / _LONGEST_STEP, 1), 0, -1)
