"""Cubic B-spline sampling, compiled because it is most of the cost of motion correction."""

from __future__ import annotations

import numpy as np

from ...numerics.compiled import kernel
from ...numerics.separable import convolve
from ...numerics.smoothing import gaussian

_PAD = 2  # coefficients added at each end of an axis: the half-width of a cubic B-spline
_BLOCK = 512  # points whose weights are computed together, and stay in the CPU's L1 cache
# The impulse response of the interpolating filter, as far as float32 can tell it from 0.
_INTERPOLATING_TAPS = np.sqrt(3) * (np.sqrt(3) - 2) ** np.arange(13)


def spline_coefficients(volume: np.ndarray, sigmas: tuple[float, ...] | None = None) -> np.ndarray:
    """Return the padded cubic B-spline coefficients of a 3D volume, for ``sample_spline``.

    Without ``sigmas``, the spline passes through the voxel values. With them, it follows the volume smoothed
    by a Gaussian of those SDs in voxels.
    """
    # The transpose of a NIfTI volume is C-ordered, so it is filtered without a copy.
    if sigmas is None:
        padded = np.pad(convolve(volume.T, [_INTERPOLATING_TAPS] * 3, "reflect"), _PAD, "reflect")
    else:
        padded = np.pad(gaussian(volume.T, np.array(sigmas[::-1]), truncate=4), _PAD, "edge")
    return padded.T


@kernel
def _locate(row: tuple, points: np.ndarray, axis: tuple, starts: np.ndarray, weights: np.ndarray) -> None:
    """Transform points, and find the four coefficients around each of them along one axis.

    Parameters
    ----------
    row, points
        The row of the affine matrix for that axis, and the (N, 3) voxel indices.
    axis
        The number of coefficients along that axis, and their stride in the flattened array.
    starts
        (N,) flat indices, to which the offset of each point's first coefficient is added.
    weights
        (4, N), which receives the cubic B-spline weights.
    """
    one, half, sixth, two_thirds = np.float32(1), np.float32(1 / 2), np.float32(1 / 6), np.float32(2 / 3)
    last, stride = np.float32(axis[0] - 2 * _PAD - 1), np.int32(axis[1])
    for n in range(len(points)):
        position = row[0] * points[n, 0] + row[1] * points[n, 1] + row[2] * points[n, 2] + row[3]
        position = min(max(position, np.float32(0)), last)
        # NaN survives both limits. It must still give a valid index, because numba does not check bounds.
        whole = np.floor(position) if position >= 0 else np.float32(0)
        t = position - whole
        u = one - t
        starts[n] += (np.int32(whole) + _PAD - 1) * stride
        weights[0, n], weights[1, n] = u * u * u * sixth, two_thirds - t * t * (one - t * half)
        weights[2, n], weights[3, n] = two_thirds - u * u * (one - u * half), t * t * t * sixth


@kernel
def _evaluate_spline(coefficients: np.ndarray, rows: tuple, points: np.ndarray, values: np.ndarray) -> None:
    """Fill ``values`` with the weighted sum of the 4 x 4 x 4 coefficients around each transformed point.

    After a small motion, successive voxels of a row need successive coefficients. The loop over such a
    stretch of points reads memory in order, so the compiler vectorizes it.

    Parameters
    ----------
    coefficients
        From ``spline_coefficients``, transposed so that they are C-ordered.
    rows
        The row of the affine matrix for each of their axes, as tuples.
    points, values
        (N, 3) voxel indices, and the (N,) result.
    """
    flat, shape = coefficients.reshape(-1), coefficients.shape
    strides = (shape[1] * shape[2], shape[2], 1)
    starts, weights = np.empty(_BLOCK, np.int32), np.empty((3, 4, _BLOCK), np.float32)
    sums = np.empty(_BLOCK, np.float32)
    for block in range(0, len(points), _BLOCK):
        some, first = points[block : block + _BLOCK], 0
        starts[:] = 0
        for axis in range(3):
            _locate(rows[axis], some, (shape[axis], strides[axis]), starts, weights[axis])
        for end in range(1, len(some) + 1):
            if end < len(some) and starts[end] == starts[end - 1] + 1:
                continue
            origin = starts[first] - first
            # Unsigned indices spare numba its test for negative ones.
            for n in range(np.uint64(first), np.uint64(end)):
                total = np.float32(0)
                for a in range(4):
                    plane = np.float32(0)
                    for b in range(4):
                        line, start = np.float32(0), origin + a * strides[0] + b * strides[1]
                        for c in range(4):
                            line += weights[2, c, n] * flat[np.uint64(start + c) + n]
                        plane += weights[1, b, n] * line
                    total += weights[0, a, n] * plane
                sums[n] = total
            first = end
        for index in range(len(some)):
            values[block + index] = sums[index]


def sample_spline(coefficients: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Evaluate a spline at float32 voxel indices (..., 3), after applying a 4x4 matrix to them.

    Returns float32 values of shape (...). A point outside the volume takes the value at the nearest edge.
    Sampling is twice as fast if the points run along the volume's first axis, as ``storage_points`` do.
    """
    if not np.isfinite(matrix).all():
        raise ValueError("The transform is not finite.")
    values = np.empty(points.shape[:-1], np.float32)
    _evaluate_spline(
        np.ascontiguousarray(coefficients.T, np.float32),
        tuple(map(tuple, matrix[2::-1].astype(np.float32))),
        points.reshape(-1, 3),
        values.reshape(-1),
    )
    return values


def grid_points(shape: tuple[int, ...]) -> np.ndarray:
    """Return the indices of every voxel of a grid as a float32 (X, Y, Z, 3) array, for ``sample_spline``."""
    return np.ascontiguousarray(np.moveaxis(np.indices(shape[:3], np.float32), 0, -1))


def storage_points(shape: tuple[int, ...]) -> np.ndarray:
    """Return ``grid_points`` as (Z, Y, X, 3), the order of NIfTI's voxels. Transpose the sampled values."""
    return np.ascontiguousarray(grid_points(shape).swapaxes(0, 2))
