"""Weighted sums over each voxel's neighbours inside a mask."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

BOX = (np.ones(2),) * 3


class Lattice:
    """A mask's voxels on a flat, padded grid, where a step along any axis is a shift of the whole array."""

    def __init__(self, mask: np.ndarray, reach: int = 1) -> None:
        used = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = mask[tuple(slice(rows[0], rows[-1] + 1) for rows in used)]
        padded = np.pad(box, ((0, 0), (0, reach), (0, reach)))
        self.positions, self.size = np.flatnonzero(padded), padded.size
        self.strides = (padded.shape[1] * padded.shape[2], padded.shape[2], 1)

    def sum(self, values: np.ndarray, taps: Sequence[np.ndarray] = BOX) -> np.ndarray:
        """Sum (V,) values over a separable window, the voxel itself included.

        ``taps`` has, for each axis, the weights at 0, 1, ... up to ``reach`` voxels away; the first is 1.
        """
        grid = np.zeros(self.size)
        grid[self.positions] = values
        for stride, weights in zip(self.strides, taps, strict=True):
            source, grid = grid, grid.copy()
            for distance, weight in enumerate(weights[1:], 1):
                scaled, shift = source if weight == 1 else weight * source, distance * stride
                grid[shift:] += scaled[:-shift]
                grid[:-shift] += scaled[shift:]
        return grid[self.positions]

    def adjacent(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The voxels that have a next one along an axis, and those next ones."""
        number = np.full(self.size + self.strides[0], -1)
        number[self.positions] = np.arange(len(self.positions))
        following = number[self.positions + self.strides[axis]]
        return np.flatnonzero(following >= 0), following[following >= 0]


def window_sums(mask: np.ndarray, values: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """As ``Lattice.sum``, for (V, N) values at once: three matrix products are quicker than N filters."""
    box = mask[tuple(slice(rows.min(), rows.max() + 1) for rows in np.nonzero(mask))]
    grid = np.zeros((*box.shape, values.shape[1]), np.float32)
    grid[box] = values
    for axis, (length, weights) in enumerate(zip(box.shape, taps, strict=True)):
        band = np.pad(weights, (0, length))[np.abs(np.subtract.outer(*[np.arange(length)] * 2))].astype(
            np.float32
        )
        grid = (band @ grid.reshape(math.prod(box.shape[:axis]), length, -1)).reshape(grid.shape)
    return grid[box]


def gaussian_taps(mask: np.ndarray, voxel_size: Sequence[float], sd: float, reach: int) -> list[np.ndarray]:
    """A window that is round in millimetres, whose ``sd`` is in voxels of mean size."""
    sizes, extended = np.array(voxel_size[:3], float), np.array(mask.shape) > 1
    mean_size = np.exp(np.log(sizes[extended]).mean()) if extended.any() else 1.0
    weights = np.exp(-0.5 * (np.outer(sizes, np.arange(reach + 1)) / (sd * mean_size)) ** 2)
    return [row[row > 0.02] if long else row[:1] for row, long in zip(weights, extended, strict=True)]
