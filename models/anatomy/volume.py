"""An image with its place in the world, and the sampling that registration needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from ..numerics.interpolation import interpolate
from ..numerics.resampling import move, resample
from ..numerics.smoothing import dilate, gaussian


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels, with any channels along a fourth axis, and the matrix from their indices to RAS+ mm."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """Voxels along each spatial axis."""
        return self.data.shape[:3]

    @property
    def spacing(self) -> np.ndarray:
        """Millimetres along each spatial axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        """The volume of one voxel."""
        return abs(float(np.linalg.det(self.affine))) / 1000

    def holding(self, data: np.ndarray) -> Volume:
        """Other values on this grid."""
        return Volume(data, self.affine)

    def points(self, mask: np.ndarray | None = None) -> np.ndarray:
        """World positions of all voxels (X, Y, Z, 3), or of those in a mask (N, 3)."""
        if mask is not None:
            return move(self.affine, np.argwhere(mask))
        x, y, z = (np.arange(n)[:, None] * self.affine[:3, axis] for axis, n in enumerate(self.shape))
        # Adding along a last axis of three would take several times as long.
        points = np.tile(x[:, None] + y + self.affine[:3, 3], len(z))
        points += z.ravel()
        return points.reshape(*self.shape, 3)

    def total(self) -> np.ndarray:
        """The sum of the channels."""
        return reduce(np.add, np.moveaxis(self.data, -1, 0))

    def at(self, points: np.ndarray, order: int = 1) -> np.ndarray:
        """Values at world points (..., 3); 0 outside."""
        if order == 1:
            return interpolate(self.data, np.linalg.inv(self.affine), points)
        indices = np.moveaxis(move(np.linalg.inv(self.affine), points), -1, 0)
        return self._each(
            lambda data: ndimage.map_coordinates(data, indices, order=order, mode="grid-constant")
        )

    def on(
        self, grid: Volume, transform: np.ndarray | None = None, *, order: int = 1, average: bool = False
    ) -> Volume:
        """These values on another grid; ``transform`` maps its world points to ours."""

        def channel(data: np.ndarray) -> np.ndarray:
            return resample(
                data, self.affine, grid.shape, grid.affine, transform=transform, order=order, average=average
            )

        return grid.holding(channel(self.data) if order == 1 else self._each(channel))

    def smoothed(self, sigma: float | np.ndarray) -> Volume:
        """After a Gaussian of ``sigma`` mm, which may differ by axis."""
        return self.holding(gaussian(self.data, sigma / self.spacing))

    def grid(self, spacing: float | np.ndarray) -> Volume:
        """An empty image with the same first voxel, axes and extent, at another spacing."""
        steps = spacing / self.spacing
        shape = np.floor((np.array(self.shape) - 1) / steps + 1e-3).astype(int) + 1
        return Volume(np.zeros(shape, bool), self.affine @ np.diag([*steps, 1]))

    def coarsened(self, spacing: float) -> Volume:
        """At another spacing, without aliasing."""
        return self.smoothed(0.4 * np.sqrt(np.maximum(spacing**2 - self.spacing**2, 0))).on(
            self.grid(spacing)
        )

    def box(self, mask: np.ndarray, margin: float = 0) -> tuple[slice, ...]:
        """The smallest block that holds a mask and ``margin`` mm around it."""
        (tight,) = ndimage.find_objects(mask.astype(np.uint8))
        extra = np.ceil(margin / self.spacing).astype(int)
        return tuple(
            slice(max(part.start - n, 0), part.stop + n) for part, n in zip(tight, extra, strict=True)
        )

    def box_around(self, points: np.ndarray) -> tuple[slice, ...]:
        """The smallest block that holds as many of these world points (N, 3) as it can."""
        indices = np.clip(move(np.linalg.inv(self.affine), points), 0, np.array(self.shape) - 1)
        return tuple(slice(int(axis.min()), int(np.ceil(axis.max())) + 1) for axis in indices.T)

    def cropped(self, box: tuple[slice, ...]) -> Volume:
        """A block of voxels, which keep their places."""
        affine = self.affine.copy()
        affine[:3, 3] = move(self.affine, np.array([part.start for part in box]))
        return Volume(self.data[box], affine)

    def distance(self, limit: float) -> np.ndarray:
        """For a mask: millimetres to the nearest voxel inside it, or ``limit`` if that is less."""
        if not self.data.any():
            return np.full(self.shape, limit)
        return np.minimum(ndimage.distance_transform_edt(self.data == 0, self.spacing), limit)

    def within(self, distance: float) -> np.ndarray:
        """For a mask: the voxels at most so many millimetres from it."""
        return dilate(self.data, self.spacing, distance)

    def _each(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        data = self.data.astype(np.float32, copy=False)
        if data.ndim == 3:
            return function(data)
        return np.stack(
            [function(np.ascontiguousarray(channel)) for channel in np.moveaxis(data, -1, 0)], axis=-1
        )


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """The overlap of two masks, from 0 to 1."""
    return 2 * int(np.sum(first & second)) / max(int(first.sum() + second.sum()), 1)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's correlation; 0 where either is constant or nearly empty."""
    if first.size < 3 or not (np.ptp(first) and np.ptp(second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])
