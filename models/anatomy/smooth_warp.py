"""A smooth non-linear registration of low-resolution images of any contrast to a template's tissue maps.

As in Ashburner and Friston (1999), the displacements are a sum of cosines with a Gaussian prior, and are
found by Gauss-Newton. The prior matters here: it holds the warp still where the images are noisy, and carries
it smoothly through the part of the brain that a slab does not cover.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ..numerics.resampling import transform_points
from ..numerics.smoothing import gaussian
from .volume import Volume

# These settings were chosen on two real and two simulated scans, for agreement with the route through their
# T1w.
_SHORTEST_WAVE_MM = 65.0
_DISPLACEMENT_SD_MM = 4.0  # of the prior, along each axis
_CORNER_WAVE_MM = 300.0  # the prior's spectrum is flat at longer wavelengths
# A subject's gyri differ from the template's, so residuals are correlated over about this volume.
_RESIDUAL_CORRELATION_ML = 1.0
_GAIN_SD_MM = 10.0  # the smoothness of the coil's sensitivity and of regional differences in perfusion
# The gain takes up part of each misalignment, which shortens the steps. Momentum makes up for that.
_MOMENTUM = 0.6
_OUTLIER_SDS = 2.0  # a residual of this size gets half the weight (Cauchy's loss), as in a lesion or artery


@dataclass(frozen=True, eq=False)
class _CosineBasis:
    """Products of three cosines, one along each axis of a grid.

    Attributes
    ----------
    axes
        For each axis, a (voxels, cosines) matrix.
    precision
        The inverse prior variance of each product's coefficient, in 1/mm², flattened.
    """

    axes: tuple[np.ndarray, ...]
    precision: np.ndarray

    @classmethod
    def on(cls, grid: Volume) -> _CosineBasis:
        """Build the basis for a grid, with a prior whose spectrum falls as that of bending energy."""
        axes, frequencies = [], []
        for n, length in zip(grid.shape, grid.spacing * grid.shape, strict=True):
            orders = np.arange(int(2 * length / _SHORTEST_WAVE_MM) + 1)
            cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, orders) / n)
            axes.append(cosines / np.sqrt(np.mean(cosines**2, axis=0)))
            frequencies.append(orders / (2 * length))
        squared = sum(f**2 for f in np.meshgrid(*frequencies, indexing="ij"))
        spectrum = np.ravel(1 + squared * _CORNER_WAVE_MM**2) ** -2.0
        return cls(tuple(axes), spectrum.sum() / spectrum / _DISPLACEMENT_SD_MM**2)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the (X, Y, Z) image that has these flattened coefficients."""
        cube = coefficients.reshape([axis.shape[1] for axis in self.axes])
        return _contract(cube, [axis.T for axis in self.axes])

    def project(self, image: np.ndarray) -> np.ndarray:
        """Return the inner product of an (X, Y, Z) image with each basis function."""
        return _contract(image, list(self.axes)).ravel()

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return the inner products of all pairs of basis functions, under an (X, Y, Z) weight."""
        pairs = [(axis[:, :, None] * axis[:, None]).reshape(len(axis), -1) for axis in self.axes]
        sizes = np.repeat([axis.shape[1] for axis in self.axes], 2)
        products = _contract(weight, pairs).reshape(sizes).transpose(0, 2, 4, 1, 3, 5)
        return products.reshape(self.precision.size, -1)


def _contract(cube: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Multiply each axis of a 3D array by its own matrix."""
    for matrix in matrices:
        cube = np.tensordot(cube, matrix, (0, 0))
    return cube


def fit_smooth_warp(
    channels: Sequence[Volume],
    region: np.ndarray,
    images: Volume,
    matrix: np.ndarray,
    *,
    steps: int,
    start: Volume | None = None,
) -> Volume:
    """Find the displacements ``u`` for which ``images(matrix(x + u(x)))`` are mixtures of ``channels(x)``.

    Parameters
    ----------
    channels
        For each image, the (X, Y, Z, K) maps of the template whose weighted sum models it. All are as blurred
        as the images, and on one grid whose axes are the world's.
    region
        (X, Y, Z) mask of the template's voxels to fit.
    images
        The subject's images, as channels on their own grid. Only their field of view is fitted.
    matrix
        The 4x4 linear registration, from the template's world points to the subject's.
    steps
        The number of Gauss-Newton steps.
    start
        An earlier result on the same grid to refine.

    Returns
    -------
    Volume
        (X, Y, Z, 3) displacements in mm, on the grid of ``channels``.
    """
    grid = channels[0]
    basis, points = _CosineBasis.on(grid), grid.points()
    field = np.zeros((*grid.shape, 3)) if start is None else start.data
    coefficients = np.concatenate([basis.project(field[..., k]) for k in range(3)]) / region.size
    precision, n = np.tile(basis.precision, 3), basis.precision.size
    step = np.zeros_like(coefficients)
    for _ in range(steps):
        moved = transform_points(matrix, points + field)
        used = region & _in_field_of_view(images, moved)
        curvature, force = _local_terms(channels, used, images.sample(moved[used]))
        hessian = np.diag(precision)
        for i, j in combinations_with_replacement(range(3), 2):  # Cholesky reads only the upper triangle.
            hessian[i * n : (i + 1) * n, j * n : (j + 1) * n] += basis.gram(curvature[i, j])
        gradient = np.concatenate([basis.project(part) for part in force]) - precision * coefficients
        step = linalg.cho_solve(linalg.cho_factor(hessian), gradient) + _MOMENTUM * step
        coefficients = coefficients + step
        field = np.stack([basis.expand(part) for part in np.split(coefficients, 3)], axis=-1)
    return grid.with_data(field.astype(np.float32))


def _in_field_of_view(image: Volume, points: np.ndarray) -> np.ndarray:
    """Decide for each world point (..., 3) whether it lies among the centres of an image's voxels."""
    indices = transform_points(np.linalg.inv(image.affine), points)
    return np.all((indices >= 0) & (indices <= np.array(image.shape) - 1), axis=-1)


def _local_terms(
    channels: Sequence[Volume], used: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Linearise the log likelihood with respect to the displacement of each voxel.

    Parameters
    ----------
    channels, used
        The template's tissue maps, and the mask of the N voxels to fit.
    values
        (N, C) intensities of the subject's images at those voxels.

    Returns
    -------
    curvature
        (3, 3, X, Y, Z), per mm².
    force
        (3, X, Y, Z), per mm.
    """
    curvature, force = np.zeros((3, 3, *used.shape)), np.zeros((3, *used.shape))
    for maps, observed in zip(channels, values.T, strict=True):
        mixture, gain = _fit_mixture(maps, used, observed)
        residual = observed - gain * mixture[used]
        variance = np.sum(residual**2) / max(len(residual), 1) + 1e-12
        weight = maps.voxel_ml / _RESIDUAL_CORRELATION_ML / (variance + residual**2 / _OUTLIER_SDS**2)
        # The template's gradient stands in for the subject's, which is noisy.
        slope = np.stack(np.gradient(mixture, *maps.spacing))[:, used] * gain
        curvature[:, :, used] += slope[:, None] * slope * weight
        force[:, used] -= slope * residual * weight
    return curvature, force


def _fit_mixture(maps: Volume, used: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model N observed intensities as a weighted sum (X, Y, Z) of the maps, times a smooth gain (N,)."""
    design, gain = maps.data[used].astype(float), np.ones(len(observed))
    for _ in range(2):
        scaled = design * gain[:, None]
        weights = np.linalg.solve(scaled.T @ scaled + 1e-3 * np.eye(design.shape[1]), scaled.T @ observed)
        predicted = design @ weights
        sums = np.zeros((*maps.shape, 2), np.float32)
        sums[used] = np.column_stack([predicted * observed, predicted**2])
        product, square = gaussian(sums, _GAIN_SD_MM / maps.spacing)[used].T
        gain = np.maximum(product, 0) / (square + 1e-12)
    return maps.data @ weights.astype(np.float32), gain
