"""Moving images between grids."""

from __future__ import annotations

import itertools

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
) -> np.ndarray:
    """A 3D image on another grid.

    ``transform`` maps the target's world points to the source's. ``order`` is the spline's: 0 for labels.
    With ``average``, a coarse voxel gets the mean over its extent and not the value at its centre.
    Points beyond the source's outermost voxel faces get ``fill``.
    """
    to_source = np.linalg.inv(affine) @ (np.eye(4) if transform is None else transform) @ target_affine
    shape = tuple(target_shape[:3])
    if data.shape == shape and np.allclose(to_source, np.eye(4), atol=1e-4):
        return data.astype(np.float32)
    matrix = to_source[:3, :3]
    spans = np.linalg.norm(matrix, axis=0) if average else np.ones(3)
    counts = np.clip(np.round(spans), 1, _MOST_SAMPLES_PER_AXIS).astype(int)
    source = ndimage.spline_filter(data, order, mode="nearest") if order > 1 else data
    total = np.zeros(shape, np.float32)
    for shift in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        offset = to_source[:3, 3] + matrix @ shift
        total += ndimage.affine_transform(
            source, matrix, offset, shape, np.float32, order, mode="nearest", prefilter=False
        )
    inside = ndimage.affine_transform(
        np.ones(data.shape, np.uint8), matrix, to_source[:3, 3], shape, order=0, mode="grid-constant"
    )
    return np.where(inside, total / np.float32(counts.prod()), np.float32(fill))
