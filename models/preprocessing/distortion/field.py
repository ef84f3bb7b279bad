"""An off-resonance field, and the correction of the distortion that it causes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..motion.splines import grid_points, sample_spline, spline_coefficients

# Where the image has folded over, the Jacobian is negative. This floor keeps the intensity positive there.
MIN_JACOBIAN = 0.05


@dataclass(frozen=True)
class Readout:
    """How an image was phase-encoded.

    Attributes
    ----------
    axis, sign
        ``PhaseEncodingDirection``: ``j-`` is axis 1 and sign -1.
    seconds
        ``TotalReadoutTime``. Signal lies Hz x seconds voxels further along that direction.
    """

    axis: int
    sign: int
    seconds: float

    def step(self, affine: np.ndarray) -> np.ndarray:
        """Return the (3,) displacement in world mm that 1 Hz causes in an image with this affine."""
        return affine[:3, self.axis] * self.sign * self.seconds


@dataclass(frozen=True, eq=False)
class Field:
    """An off-resonance field on the grid where it was measured.

    Attributes
    ----------
    hertz
        (X, Y, Z) in Hz, extrapolated smoothly beyond the head.
    affine
        From voxel indices to RAS+ mm.
    image
        (X, Y, Z): an undistorted image of the head on the same grid, or None.
    """

    hertz: np.ndarray
    affine: np.ndarray
    image: np.ndarray | None = None


class Warp:
    """The distortion caused by a field in Hz, given on the undistorted reference grid.

    The field is taken to move with the head, while the phase-encoding direction stays fixed in the scanner.
    """

    def __init__(self, hertz: np.ndarray, affine: np.ndarray) -> None:
        self.hertz, self.affine = np.ascontiguousarray(hertz, np.float32), affine
        self._points = grid_points(hertz.shape)
        self._gradients = np.stack([axis_gradient(self.hertz, axis) for axis in range(3)], axis=-1)

    def undo(self, transform: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find where to sample a distorted volume in order to correct it.

        Parameters
        ----------
        transform
            The volume's motion: 4x4, from world points of the reference to those of the volume.
        step
            (3,) displacement in mm per Hz, from ``Readout.step``.

        Returns
        -------
        points
            (X, Y, Z, 3) displaced indices of the reference grid. The motion must still be applied to them.
        jacobian
            (X, Y, Z) factor for the sampled intensities, which corrects for stretching and compression.
        """
        voxels_per_hertz = np.linalg.solve((transform @ self.affine)[:3, :3], step).astype(np.float32)
        jacobian = np.maximum(1 + self._gradients @ voxels_per_hertz, np.float32(MIN_JACOBIAN))
        return self._points + self.hertz[..., None] * voxels_per_hertz, jacobian


def axis_gradient(data: np.ndarray, axis: int) -> np.ndarray:
    """Return the derivative per voxel along an axis, by central differences; 0 for an axis of length 1."""
    return np.gradient(data, axis=axis) if data.shape[axis] > 1 else np.zeros_like(data)


def unwarp(volume: np.ndarray, affine: np.ndarray, hertz: np.ndarray, readout: Readout) -> np.ndarray:
    """Return a 3D image corrected for the distortion, and the change of intensity, that a field causes.

    Parameters
    ----------
    volume, hertz
        (X, Y, Z): the distorted image, and the field in Hz at the undistorted positions.
    affine
        From voxel indices to RAS+ mm.
    readout
        The image's phase encoding.
    """
    points, jacobian = Warp(hertz, affine).undo(np.eye(4), readout.step(affine))
    return sample_spline(spline_coefficients(volume), np.eye(4), points) * jacobian


def resample_smoothly(
    data: np.ndarray, affine: np.ndarray, shape: tuple[int, ...], grid_affine: np.ndarray
) -> np.ndarray:
    """Resample a 3D image with cubic splines, smoothing against aliasing and repeating its edge values.

    Parameters
    ----------
    data, affine
        The source and its voxel-to-world matrix.
    shape, grid_affine
        The target grid.
    """
    to_source = np.linalg.inv(affine) @ grid_affine
    # Smooth up to the width of a target voxel. A box of width 1 has an SD of 1 / sqrt(12) = 0.29.
    widths = 0.29 * np.sqrt(np.maximum((to_source[:3, :3] ** 2).sum(axis=1) - 1, 0))
    smooth = ndimage.gaussian_filter(data, widths, mode="nearest")
    return sample_spline(spline_coefficients(smooth), to_source, grid_points(shape))


def head_mask(image: np.ndarray, fraction: float = 0.2) -> np.ndarray:
    """Return the voxels above a fraction of bright tissue, the upper quartile of those above the mean."""
    bright = image[image > image.mean()]
    return image > fraction * np.percentile(bright, 75) if bright.size else image > 0
