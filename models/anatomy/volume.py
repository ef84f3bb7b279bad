"""An image together with its affine, and the operations on it that registration needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from ..numerics.resampling import interpolate, resample, transform_points
from ..numerics.smoothing import dilate, gaussian

# Offsets from the brain's centre are divided by this, so that polynomial terms and rotations are of order 1.
BRAIN_RADIUS_MM = 70.0


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D image with its position in world coordinates.

    Attributes
    ----------
    data
        (X, Y, Z), or (X, Y, Z, C) with channels last.
    affine
        4x4, from voxel indices to RAS+ mm.
    """

    data: np.ndarray
    affine: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each of the three spatial axes."""
        return self.data.shape[:3]

    @property
    def spacing(self) -> np.ndarray:
        """The voxel size along each spatial axis, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        """The volume of one voxel, in mL."""
        return abs(float(np.linalg.det(self.affine))) / 1000

    def with_data(self, data: np.ndarray) -> Volume:
        """Return a volume with the same affine and other data."""
        return Volume(data, self.affine)

    def points(self, mask: np.ndarray | None = None) -> np.ndarray:
        """Return the world coordinates in mm of all voxels (X, Y, Z, 3), or of those in a mask (N, 3)."""
        if mask is not None:
            return transform_points(self.affine, np.argwhere(mask))
        x, y, z = (np.arange(n)[:, None] * self.affine[:3, axis] for axis, n in enumerate(self.shape))
        # Broadcasting over a last axis of length 3 is several times slower than tiling.
        points = np.tile(x[:, None] + y + self.affine[:3, 3], len(z))
        points += z.ravel()
        return points.reshape(*self.shape, 3)

    def total(self) -> np.ndarray:
        """Return the (X, Y, Z) sum over the channels."""
        return reduce(np.add, np.moveaxis(self.data, -1, 0))

    def sample(self, points: np.ndarray, order: int = 1) -> np.ndarray:
        """Interpolate the image at world points (..., 3) with a spline of this order; 0 outside the image."""
        if order == 1:
            return interpolate(self.data, np.linalg.inv(self.affine), points)
        indices = np.moveaxis(transform_points(np.linalg.inv(self.affine), points), -1, 0)
        return self._map_channels(
            lambda data: ndimage.map_coordinates(data, indices, order=order, mode="grid-constant")
        )

    def resampled_to(
        self, grid: Volume, transform: np.ndarray | None = None, *, order: int = 1, average: bool = False
    ) -> Volume:
        """Return the image resampled onto the grid of another volume.

        Parameters
        ----------
        grid
            The target. Only its shape and affine are used.
        transform
            4x4, from the target's world points to this image's. By default the identity.
        order
            The order of the spline: 0 for labels, 1 for linear.
        average
            Average over the extent of each target voxel, instead of sampling its centre.
        """

        def channel(data: np.ndarray) -> np.ndarray:
            return resample(
                data, self.affine, grid.shape, grid.affine, transform=transform, order=order, average=average
            )

        return grid.with_data(channel(self.data) if order == 1 else self._map_channels(channel))

    def smoothed(self, sigma: float | np.ndarray) -> Volume:
        """Return the image smoothed by a Gaussian whose SD is ``sigma`` mm: one value, or one per axis."""
        return self.with_data(gaussian(self.data, sigma / self.spacing))

    def grid(self, spacing: float | np.ndarray) -> Volume:
        """Return an empty volume with the same origin, axes and extent, and voxels of ``spacing`` mm."""
        steps = spacing / self.spacing
        shape = np.floor((np.array(self.shape) - 1) / steps + 1e-3).astype(int) + 1
        return Volume(np.zeros(shape, bool), self.affine @ np.diag([*steps, 1]))

    def coarsened(self, spacing: float) -> Volume:
        """Return the image downsampled to voxels of ``spacing`` mm, after smoothing to prevent aliasing."""
        return self.smoothed(0.4 * np.sqrt(np.maximum(spacing**2 - self.spacing**2, 0))).resampled_to(
            self.grid(spacing)
        )

    def box(self, mask: np.ndarray, margin: float = 0) -> tuple[slice, ...]:
        """Return the slices of a non-empty mask's bounding box, widened by ``margin`` mm on each side."""
        (tight,) = ndimage.find_objects(mask.astype(np.uint8))
        extra = np.ceil(margin / self.spacing).astype(int)
        return tuple(
            slice(max(part.start - n, 0), part.stop + n) for part, n in zip(tight, extra, strict=True)
        )

    def box_around(self, points: np.ndarray) -> tuple[slice, ...]:
        """Return the slices of the bounding box of world points (N, 3), clipped to the image."""
        indices = np.clip(transform_points(np.linalg.inv(self.affine), points), 0, np.array(self.shape) - 1)
        return tuple(slice(int(axis.min()), int(np.ceil(axis.max())) + 1) for axis in indices.T)

    def cropped(self, box: tuple[slice, ...]) -> Volume:
        """Return the voxels in ``box``, with an affine that keeps their world positions."""
        affine = self.affine.copy()
        affine[:3, 3] = transform_points(self.affine, np.array([part.start for part in box]))
        return Volume(self.data[box], affine)

    def distance(self, limit: float) -> np.ndarray:
        """Treat the data as a mask, and return each voxel's distance to it in mm, capped at ``limit``."""
        if not self.data.any():
            return np.full(self.shape, limit)
        return np.minimum(ndimage.distance_transform_edt(self.data == 0, self.spacing), limit)

    def dilated(self, distance: float) -> np.ndarray:
        """Treat the data as a mask, and return it dilated by ``distance`` mm."""
        return dilate(self.data, self.spacing, distance)

    def _map_channels(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a function of one 3D float32 array to every channel, and stack the results."""
        data = self.data.astype(np.float32, copy=False)
        if data.ndim == 3:
            return function(data)
        return np.stack(
            [function(np.ascontiguousarray(channel)) for channel in np.moveaxis(data, -1, 0)], axis=-1
        )


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Return the Dice coefficient of two masks: 0 for no overlap, 1 for identical masks."""
    return 2 * int(np.sum(first & second)) / max(int(first.sum() + second.sum()), 1)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Pearson's correlation, or 0 if either array is constant or has fewer than three values."""
    if first.size < 3 or not (np.ptp(first) and np.ptp(second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])
