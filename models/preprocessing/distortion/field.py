"""An off-resonance field, and what it does to an image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..motion.splines import grid_points, sample_spline, spline_coefficients

# Where signal has folded over, none can be recovered; a floor keeps those voxels from turning negative.
LEAST_JACOBIAN = 0.05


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
        """(3,) millimetres in the world that 1 Hz moves signal by, in an image on this grid."""
        return affine[:3, self.axis] * self.sign * self.seconds


@dataclass(frozen=True, eq=False)
class Field:
    """A field where it was measured.

    Attributes
    ----------
    hertz
        (X, Y, Z), continued smoothly beyond the head.
    affine
        From its voxels to RAS+ mm.
    image
        (X, Y, Z), the undistorted head on the same grid, if there is a picture of it.
    """

    hertz: np.ndarray
    affine: np.ndarray
    image: np.ndarray | None = None


class Warp:
    """Where a grid's voxels lie in distorted images of a head that may have moved, taking its field along."""

    def __init__(self, hertz: np.ndarray, affine: np.ndarray) -> None:
        self.hertz, self.affine = np.ascontiguousarray(hertz, np.float32), affine
        self._points = grid_points(hertz.shape)
        self._slopes = np.stack([slope(self.hertz, axis) for axis in range(3)], axis=-1)

    def undo(self, transform: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices (X, Y, Z, 3) to send through ``transform``, and the Jacobian (X, Y, Z) to multiply by.

        ``transform`` maps the grid's world points to the image's, and ``step`` is from ``Readout.step``.
        """
        along = np.linalg.solve((transform @ self.affine)[:3, :3], step).astype(np.float32)
        jacobian = np.maximum(1 + self._slopes @ along, np.float32(LEAST_JACOBIAN))
        return self._points + self.hertz[..., None] * along, jacobian


def slope(data: np.ndarray, axis: int) -> np.ndarray:
    """The change per voxel along an axis; 0 if it has only one."""
    return np.gradient(data, axis=axis) if data.shape[axis] > 1 else np.zeros_like(data)


def unwarp(volume: np.ndarray, affine: np.ndarray, hertz: np.ndarray, readout: Readout) -> np.ndarray:
    """A 3D image without the distortion of a field on its grid.

    Parameters
    ----------
    volume, hertz
        (X, Y, Z); the field is in Hz, at the undistorted positions.
    affine
        From voxels to RAS+ mm.
    readout
        The image's phase encoding.
    """
    points, jacobian = Warp(hertz, affine).undo(np.eye(4), readout.step(affine))
    return sample_spline(spline_coefficients(volume), np.eye(4), points) * jacobian


def sampled(
    data: np.ndarray, affine: np.ndarray, shape: tuple[int, ...], grid_affine: np.ndarray
) -> np.ndarray:
    """A 3D image on another grid, without aliasing, and with its edges extended outward."""
    to_source = np.linalg.inv(affine) @ grid_affine
    # A box of a grid voxel's width has an SD of 0.29 of that.
    widths = 0.29 * np.sqrt(np.maximum((to_source[:3, :3] ** 2).sum(axis=1) - 1, 0))
    smooth = ndimage.gaussian_filter(data, widths, mode="nearest")
    return sample_spline(spline_coefficients(smooth), to_source, grid_points(shape))


def head_mask(image: np.ndarray, share: float = 0.2) -> np.ndarray:
    """The voxels that are brighter than this share of bright tissue."""
    bright = image[image > image.mean()]
    return image > share * np.percentile(bright, 75) if bright.size else image > 0
