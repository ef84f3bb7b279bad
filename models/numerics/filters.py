"""Filters that act along each axis of an image in turn, on every channel at once.

They run along whole planes of memory, which makes them several times quicker than SciPy's. The edge's values
go on beyond it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .compiled import kernel, share_out

_TRUNCATE = 3.0


def gaussian(data: np.ndarray, sigmas: float | np.ndarray) -> np.ndarray:
    """An (X, Y, Z) or (X, Y, Z, C) image after a Gaussian of ``sigmas`` voxels, which may differ by axis."""
    taps = []
    for sigma in np.broadcast_to(sigmas, 3):
        radius = int(_TRUNCATE * sigma + 0.5)
        weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
        taps.append(weights / weights.sum())
    return _separably(data, taps, False)


def box_mean(data: np.ndarray, width: int) -> np.ndarray:
    """The mean over a cube of an odd ``width`` around each voxel."""
    return _separably(data, [np.full(width, 1 / width)] * 3, False)


def squared_distance(mask: np.ndarray, spacing: np.ndarray, limit: float) -> np.ndarray:
    """To the nearest voxel of a mask. It is exact up to ``limit``, and beyond it any larger value."""
    taps = [(step * np.arange(-(limit // step), limit // step + 1)) ** 2 for step in spacing]
    return _separably(np.where(mask, np.float32(0), np.float32(np.inf)), taps, True)


def _separably(data: np.ndarray, taps: Sequence[np.ndarray], least: bool) -> np.ndarray:
    source = np.require(data, np.float32, ["C", "W"]).reshape(*data.shape[:2], -1)
    result, channels = np.empty_like(source), source.shape[2] // data.shape[2]
    x, y, z = (np.array(each, np.float32) for each in taps)
    share_out(lambda part: _planes(source, x, y, z, channels, least, part.start, result[part]), result)
    return result.reshape(data.shape)


@kernel
def _gather(total: np.ndarray, row: np.ndarray, tap: float, least: bool) -> None:
    if least:
        for n in range(min(len(total), len(row))):
            value = row[n] + tap
            total[n] = value if value < total[n] else total[n]
    else:
        for n in range(min(len(total), len(row))):
            total[n] += tap * row[n]


@kernel
def _planes(
    data: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    channels: int,
    least: bool,
    first: int,
    out: np.ndarray,
) -> None:
    """The weighted sum of the neighbours, or the ``least`` of each plus its tap; a plane stays in cache."""
    (rows, length), above, margin = data.shape[1:], len(y) // 2, len(z) // 2 * channels
    width, start = length + 2 * margin, np.float32(np.inf if least else 0)
    plane, padded = np.empty(rows * width, np.float32), np.empty((rows + 2 * above) * width, np.float32)
    source = np.empty(width, np.uint32)
    for n in range(width):
        source[n] = min(max((n - margin) // channels * channels, 0), length - channels) + n % channels
    for i in range(len(out)):
        plane[:] = start
        for t in range(len(x)):
            _gather(plane, data[min(max(first + i + t - len(x) // 2, 0), len(data) - 1)].ravel(), x[t], least)
        for j in range(rows + 2 * above):
            row, target = plane[min(max(j - above, 0), rows - 1) * length :], padded[j * width :]
            for n in range(width):
                target[n] = row[source[n]]
        plane[:] = start
        for t in range(len(y)):
            _gather(plane, padded[t * width :], y[t], least)
        padded[:] = start
        for t in range(len(z)):
            _gather(padded, plane[t * channels :], z[t], least)
        for j in range(rows):
            row, target = padded[j * width :], out[i, j]
            for n in range(length):
                target[n] = row[n]
