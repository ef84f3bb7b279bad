"""Moving images between grids."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import ndimage

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_MOST_SAMPLES_PER_AXIS = 5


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
    """A 3D image on another grid.

    ``transform`` maps the target's world points to the source's. ``order`` is the spline's: 0 for labels.
    With ``average``, a coarse voxel gets the mean over its extent and not the value at its centre.
    Points beyond the source's outermost voxel faces get ``fill``. ``points`` (X, Y, Z, 3) are indices of
    the target to sample at, in place of its voxels' own.
    """
    to_source = np.linalg.inv(affine) @ (np.eye(4) if transform is None else transform) @ target_affine
    shape = tuple(target_shape[:3])
    if points is None and data.shape == shape and np.allclose(to_source, np.eye(4), atol=1e-4):
        return data.astype(np.float32)
    matrix = to_source[:3, :3]
    spans = np.linalg.norm(matrix, axis=0) if average else np.ones(3)
    counts = np.clip(np.round(spans), 1, _MOST_SAMPLES_PER_AXIS).astype(int)
    source = ndimage.spline_filter(data, order, mode="nearest") if order > 1 else data

    def sample(values: np.ndarray, shift: Any, **options: Any) -> np.ndarray:
        offset = to_source[:3, 3] + matrix @ shift
        if points is None:
            return ndimage.affine_transform(values, matrix, offset, shape, prefilter=False, **options)
        indices = np.moveaxis(points @ matrix.T + offset, -1, 0)
        return ndimage.map_coordinates(values, indices, prefilter=False, **options)

    total = np.zeros(shape, np.float32)
    for shift in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        total += sample(source, shift, output=np.float32, order=order, mode="nearest")
    inside = sample(np.ones(data.shape, np.uint8), np.zeros(3), order=0, mode="grid-constant")
    return np.where(inside, total / np.float32(counts.prod()), np.float32(fill))
