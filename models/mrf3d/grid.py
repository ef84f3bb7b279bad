"""Cartesian grids along the trajectory's axes: their geometry, interpolation and centred FFTs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

# One number for each of the three axes, or a single number that holds for all of them.
PerAxis = Any


def per_axis(values: PerAxis) -> tuple[Any, ...]:
    """Return a tuple of three numbers, repeating a single one."""
    return tuple(np.broadcast_to(values, 3).tolist())


@dataclass(frozen=True)
class Grid:
    """A box of voxels whose axes are the trajectory's.

    Attributes
    ----------
    shape
        Voxels along each axis.
    spacing
        The voxel size along each axis, in mm.
    centre
        The offset of the voxel at ``shape // 2`` from the centre of the field of view, in voxels.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    centre: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def spanning(cls, matrix: PerAxis, fov: PerAxis) -> Grid:
        """Return the centred grid of ``matrix`` voxels that fills a field of view of ``fov`` mm."""
        return cls(per_axis(matrix), per_axis(np.divide(fov, matrix)))

    @property
    def fov(self) -> np.ndarray:
        """The grid's extent along each axis, in mm."""
        return np.multiply(self.shape, self.spacing)

    @property
    def positions(self) -> list[np.ndarray]:
        """The voxel coordinates along each axis, in mm from the centre of the field of view."""
        axes = zip(self.shape, self.centre, self.spacing, strict=True)
        return [(np.arange(side) - side // 2 + centre) * step for side, centre, step in axes]

    @property
    def affine(self) -> np.ndarray:
        """The (4, 4) matrix from voxel indices to mm from the centre of the field of view."""
        affine = np.diag([*self.spacing, 1.0])
        affine[:3, 3] = [axis[0] for axis in self.positions]
        return affine

    def cropped(self, box: tuple[slice, ...]) -> Grid:
        """Return the grid of ``image[box]``, whose voxels keep their positions."""
        start, shape = np.array([(part.start, part.stop - part.start) for part in box]).T
        centre = start + shape // 2 - np.array(self.shape) // 2 + self.centre
        return Grid(per_axis(shape), self.spacing, per_axis(centre))

    def interpolate(self, image: np.ndarray, target: Grid) -> np.ndarray:
        """Resample an image from this grid to ``target`` by sinc interpolation, with 0 outside this grid."""
        for old_positions, new_positions, old_step, new_step in zip(
            self.positions, target.positions, self.spacing, target.spacing, strict=True
        ):
            bandwidth, distance = (
                min(old_step / new_step, 1),
                (old_positions[:, None] - new_positions) / old_step,
            )
            weights = bandwidth * np.sinc(bandwidth * distance) * (np.abs(distance).min(axis=0) <= 0.5)
            # Weights that should be exactly 0 would otherwise give denormal numbers, which are slow.
            image = np.tensordot(image, weights.round(7).astype(np.float32), (0, 0))
        return image


def centred_affine(matrix: int, fov: float) -> np.ndarray:
    """Return the (4, 4) affine of a cube of ``matrix`` voxels over ``fov`` mm, centred on the origin."""
    affine = np.diag([fov / matrix] * 3 + [1.0])
    affine[:3, 3] = -(matrix // 2) * fov / matrix
    return affine


def grid_radius(matrix: int) -> np.ndarray:
    """Return a cube that holds each voxel's distance from index ``matrix // 2``, in voxels."""
    squares = (np.arange(matrix, dtype=np.float32) - matrix // 2) ** 2
    return np.sqrt(squares[:, None, None] + squares[:, None] + squares)


def to_image(spectrum: np.ndarray) -> np.ndarray:
    """Return the inverse FFT over the last three axes, with both origins at index ``side // 2``."""
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectrum, axes), axes=axes), axes)


def to_spectrum(image: np.ndarray) -> np.ndarray:
    """Return the FFT over the last three axes, with both origins at index ``side // 2``."""
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes), axes)
