"""Grids of voxels along the trajectory's axes, and moving images between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .fourier import Sides, three


@dataclass(frozen=True)
class Grid:
    """Voxels ``spacing`` mm apart. That at ``shape // 2`` lies ``centre`` voxels from the FOV's middle."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    centre: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def spanning(cls, matrix: Sides, fov: Sides) -> Grid:
        """The grid that fills a field of view, which is in mm."""
        return cls(three(matrix), three(np.divide(fov, matrix)))

    @property
    def fov(self) -> np.ndarray:
        """Millimetres along each axis."""
        return np.multiply(self.shape, self.spacing)

    @property
    def positions(self) -> list[np.ndarray]:
        """The voxels' millimetres along each axis."""
        axes = zip(self.shape, self.centre, self.spacing, strict=True)
        return [(np.arange(side) - side // 2 + centre) * step for side, centre, step in axes]

    @property
    def affine(self) -> np.ndarray:
        """Voxel indices to millimetres."""
        affine = np.diag([*self.spacing, 1.0])
        affine[:3, 3] = [axis[0] for axis in self.positions]
        return affine

    def cropped(self, box: tuple[slice, ...]) -> Grid:
        """The part that these slices pick."""
        start, shape = np.array([(part.start, part.stop - part.start) for part in box]).T
        centre = start + shape // 2 - np.array(self.shape) // 2 + self.centre
        return Grid(three(shape), self.spacing, three(centre))

    def interpolate(self, image: np.ndarray, target: Grid) -> np.ndarray:
        """A complex image on another grid: sinc-interpolated, and 0 beyond this one's faces."""
        for have, want, step, new in zip(
            self.positions, target.positions, self.spacing, target.spacing, strict=True
        ):
            band, distance = min(step / new, 1), (have[:, None] - want) / step
            weights = band * np.sinc(band * distance) * (np.abs(distance).min(axis=0) <= 0.5)
            # Rounding keeps the far tails, which are 0 on a matching grid, from being slow denormals.
            image = np.tensordot(image, weights.round(7).astype(np.float32), (0, 0))
        return image
