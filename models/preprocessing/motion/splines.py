"""Cubic B-spline sampling, compiled because it is most of the cost of motion correction."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import ndimage

from ...numerics.compiled import kernel

_PAD = 2


@lru_cache(maxsize=32)
def _axis_filter(length: int, sigma: float | None) -> np.ndarray:
    """One axis's filter and padding as a matrix: a product is several times faster than ``ndimage``."""
    identity = np.eye(length)
    if sigma is None:
        matrix = ndimage.spline_filter1d(identity, axis=0, mode="mirror")
        return np.pad(matrix, ((_PAD, _PAD), (0, 0)), mode="reflect").astype(np.float32)
    matrix = ndimage.gaussian_filter1d(identity, sigma, axis=0, mode="nearest")
    return np.pad(matrix, ((_PAD, _PAD), (0, 0)), mode="edge").astype(np.float32)


def spline_coefficients(volume: np.ndarray, sigmas: tuple[float, ...] | None = None) -> np.ndarray:
    """Coefficients of the spline through the voxels or, given widths in voxels, of a smoothed one."""
    first, second, third = map(_axis_filter, volume.shape, sigmas or (None,) * 3)
    # In this order, a volume as NIfTI stores it is never transposed.
    result = first @ np.asarray(volume, np.float32).reshape(len(volume), -1, order="F")
    result = result.reshape(-1, volume.shape[1]) @ second.T
    return result.reshape(len(first), volume.shape[2], -1).swapaxes(1, 2) @ third.T


@kernel
def _locate(row: tuple, x: float, y: float, z: float, padded_length: int) -> tuple:
    """The first of the four coefficients about a transformed point along one axis, and their weights."""
    one, half, sixth, two_thirds = np.float32(1), np.float32(1 / 2), np.float32(1 / 6), np.float32(2 / 3)
    position = max(row[0] * x + row[1] * y + row[2] * z + row[3], np.float32(0))
    position = min(position, np.float32(padded_length - 2 * _PAD - 1))
    # NaN passes both limits. It must give NaN weights, and an index within the array, which is not checked.
    whole = np.floor(position) if position >= 0 else np.float32(0)
    t = position - whole
    u = one - t
    near, far = two_thirds - t * t * (one - t * half), two_thirds - u * u * (one - u * half)
    return np.int32(whole) + _PAD - 1, (u * u * u * sixth, near, far, t * t * t * sixth)


@kernel
def _sample(coefficients: np.ndarray, rows: tuple, points: np.ndarray, values: np.ndarray) -> None:
    nx, ny, nz = coefficients.shape
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i, wx = _locate(rows[0], x, y, z, nx)
        j, wy = _locate(rows[1], x, y, z, ny)
        k, wz = _locate(rows[2], x, y, z, nz)
        total = np.float32(0)
        for a in range(4):
            plane = np.float32(0)
            for b in range(4):
                line = np.float32(0)
                for c in range(4):
                    # Unsigned indices spare numba its test for negative ones.
                    line += wz[c] * coefficients[np.uint64(i + a), np.uint64(j + b), np.uint64(k + c)]
                plane += wy[b] * line
            total += wx[a] * plane
        values[n] = total


def sample_spline(coefficients: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The spline at ``matrix @ points``, for float32 (..., 3) voxel indices. Edges extend outward."""
    if not np.isfinite(matrix).all():
        raise ValueError("The transform is not finite.")
    values = np.empty(points.shape[:-1], np.float32)
    _sample(
        np.ascontiguousarray(coefficients, np.float32),
        tuple(map(tuple, matrix[:3].astype(np.float32))),
        points.reshape(-1, 3),
        values.reshape(-1),
    )
    return values


def grid_points(shape: tuple[int, ...]) -> np.ndarray:
    """Every voxel's indices, shaped (x, y, z, 3), for ``sample_spline``."""
    return np.ascontiguousarray(np.moveaxis(np.indices(shape[:3], np.float32), 0, -1))
