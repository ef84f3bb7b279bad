"""Linear interpolation of every channel of an image at once, several times quicker than SciPy's."""

from __future__ import annotations

import numpy as np

from .compiled import fill_in_parallel, kernel

# What lies beyond the outermost voxels' centres: a blend into zeros, their own values for ever, or their
# own values up to their faces and then zeros.
FADE, EXTEND, CUT = range(3)


def interpolate(data: np.ndarray, matrix: np.ndarray, points: np.ndarray, edge: int = FADE) -> np.ndarray:
    """Float32 values of an (X, Y, Z) or (X, Y, Z, C) image at points (..., 3).

    ``matrix`` is 4x4 and takes the points to voxel indices.
    """
    voxels, rows = _channels_last(data, matrix)
    flat = np.ascontiguousarray(points, float).reshape(-1, 3)
    values = np.zeros((len(flat), voxels.shape[3]), np.float32)
    fill_in_parallel(lambda part: _at_points(voxels, rows, flat[part], edge, values[part]), values)
    return values.reshape(points.shape[:-1] + data.shape[3:])


def interpolate_grid(data: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], edge: int) -> np.ndarray:
    """The same at every voxel of another grid, whose indices ``matrix`` takes to the image's."""
    voxels, rows = _channels_last(data, matrix)
    values = np.zeros((*shape, voxels.shape[3]), np.float32)
    fill_in_parallel(lambda part: _on_grid(voxels, rows, edge, part.start, values[part]), values)
    return values.reshape(shape + data.shape[3:])


def _channels_last(data: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In one memory layout, so that the kernels compile once; NIfTI's order is turned and not copied."""
    rows = matrix[:3]
    if data.ndim == 3 and data.strides[0] < data.strides[2]:
        data, rows = data.T, rows[::-1]
    voxels = np.require(data.reshape(*data.shape[:3], -1), np.float32, ["C", "W"])
    return voxels, np.array(rows, float, order="C")


@kernel
def _neighbours(at: float, length: int, edge: int) -> tuple[np.uint32, np.uint32, np.float32, np.float32]:
    """The voxels on either side along one axis, and their weights. Unsigned indices need no checks."""
    if 0 <= at < length - 1:
        low = np.uint32(at)
        return low, np.uint32(low + 1), np.float32(low + 1 - at), np.float32(at - low)
    end = np.uint32(length - 1 if at > 0 else 0)
    if edge == FADE:
        weight = 1 - abs(at - end) if -1 < at < length else 0.0
    else:
        weight = 1.0 if edge == EXTEND or -0.5 <= at < length - 0.5 else 0.0
    return end, end, np.float32(weight), np.float32(0)


@kernel
def _at_points(data: np.ndarray, m: np.ndarray, points: np.ndarray, edge: int, out: np.ndarray) -> None:
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i, i1, a, a1 = _neighbours(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3], data.shape[0], edge)
        j, j1, b, b1 = _neighbours(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3], data.shape[1], edge)
        k, k1, c, c1 = _neighbours(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3], data.shape[2], edge)
        for v in range(data.shape[3] if (a + a1) * (b + b1) * (c + c1) else 0):
            near = b * (c * data[i, j, k, v] + c1 * data[i, j, k1, v])
            near += b1 * (c * data[i, j1, k, v] + c1 * data[i, j1, k1, v])
            far = b * (c * data[i1, j, k, v] + c1 * data[i1, j, k1, v])
            far += b1 * (c * data[i1, j1, k, v] + c1 * data[i1, j1, k1, v])
            out[n, v] = a * near + a1 * far


@kernel
def _on_grid(data: np.ndarray, matrix: np.ndarray, edge: int, first: int, out: np.ndarray) -> None:
    line = np.empty((out.shape[2], 3))
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(len(line)):
                line[k, 0], line[k, 1], line[k, 2] = first + i, j, k
            _at_points(data, matrix, line, edge, out[i, j])
