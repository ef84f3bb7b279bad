"""Separable image filters, compiled. They repeat the edge values beyond the image, and return float32.

They work on whole planes of memory, which makes them two to three times faster than SciPy's.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .compiled import fill_in_parallel, kernel

_TRUNCATE_SDS = 3.0  # the Gaussian kernel ends at this many standard deviations


def gaussian(data: np.ndarray, sigmas: float | np.ndarray) -> np.ndarray:
    """Smooth an (X, Y, Z) or (X, Y, Z, C) image. ``sigmas`` is the SD in voxels: one, or one per axis."""
    taps = []
    for sigma in np.broadcast_to(sigmas, 3):
        radius = int(_TRUNCATE_SDS * sigma + 0.5)
        weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
        taps.append(weights / weights.sum())
    return _filter_separably(data, taps, False)


def box_mean(data: np.ndarray, width: int) -> np.ndarray:
    """Return the mean over a cube around each voxel. Its side, ``width`` voxels, must be odd."""
    return _filter_separably(data, [np.full(width, 1 / width)] * 3, False)


def squared_distance(mask: np.ndarray, spacing: np.ndarray, limit: float) -> np.ndarray:
    """Return each voxel's squared distance to a mask in mm^2. It is exact only up to ``limit`` mm."""
    taps = [(step * np.arange(-(limit // step), limit // step + 1)) ** 2 for step in spacing]
    return _filter_separably(np.where(mask, np.float32(0), np.float32(np.inf)), taps, True)


def _filter_separably(data: np.ndarray, taps: Sequence[np.ndarray], minimize: bool) -> np.ndarray:
    """Filter each spatial axis with its taps: a weighted sum or, if ``minimize``, min(value + tap)."""
    source = np.require(data, np.float32, ["C", "W"]).reshape(*data.shape[:2], -1)
    result, channels = np.empty_like(source), source.shape[2] // data.shape[2]
    x, y, z = (np.array(axis_taps, np.float32) for axis_taps in taps)
    fill_in_parallel(
        lambda part: _filter_planes(source, x, y, z, channels, minimize, part.start, result[part]), result
    )
    return result.reshape(data.shape)


@kernel
def _accumulate(total: np.ndarray, row: np.ndarray, tap: float, minimize: bool) -> None:
    """Apply one tap to a shifted row.

    Parameters
    ----------
    total, row
        The running result, which is updated in place, and the input.
    tap, minimize
        The tap's value, and whether to take min(total, row + tap) instead of total + tap * row.
    """
    if minimize:
        for n in range(min(len(total), len(row))):
            value = row[n] + tap
            total[n] = value if value < total[n] else total[n]
    else:
        for n in range(min(len(total), len(row))):
            total[n] += tap * row[n]


@kernel
def _filter_planes(
    data: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    channels: int,
    minimize: bool,
    first: int,
    out: np.ndarray,
) -> None:
    """Filter consecutive planes along all three axes, one plane at a time so that it stays in cache.

    Parameters
    ----------
    data, channels
        The image as (X, Y, Z * channels), and the number of channels.
    x, y, z, minimize
        The taps of each axis, and the operation, as for ``_accumulate``.
    first, out
        The x index of the first plane, and the planes to fill.
    """
    (rows, length), above, margin = data.shape[1:], len(y) // 2, len(z) // 2 * channels
    width, start = length + 2 * margin, np.float32(np.inf if minimize else 0)
    plane, padded = np.empty(rows * width, np.float32), np.empty((rows + 2 * above) * width, np.float32)
    source = np.empty(width, np.uint32)
    for n in range(width):
        source[n] = min(max((n - margin) // channels * channels, 0), length - channels) + n % channels
    for i in range(len(out)):
        plane[:] = start
        for t in range(len(x)):
            _accumulate(
                plane, data[min(max(first + i + t - len(x) // 2, 0), len(data) - 1)].ravel(), x[t], minimize
            )
        for j in range(rows + 2 * above):
            row, target = plane[min(max(j - above, 0), rows - 1) * length :], padded[j * width :]
            for n in range(width):
                target[n] = row[source[n]]
        plane[:] = start
        for t in range(len(y)):
            _accumulate(plane, padded[t * width :], y[t], minimize)
        padded[:] = start
        for t in range(len(z)):
            _accumulate(padded, plane[t * channels :], z[t], minimize)
        for j in range(rows):
            row, target = padded[j * width :], out[i, j]
            for n in range(length):
                target[n] = row[n]
