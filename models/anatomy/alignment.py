"""Rigid and affine registration between images of different contrast, by Gauss-Newton.

Each fixed image is modelled as a weighted sum of the moving image's channels, times a smooth gain field. The
weights and the gain are fitted with the transform, so neither contrast nor coil sensitivity need be known.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.polynomials import polynomial_basis
from ..numerics.resampling import transform_points
from ..preprocessing.motion.rigid import rigid_matrices
from .volume import BRAIN_RADIUS_MM, Volume

_CONVERGED_MM = 0.02  # stop when no parameter would move the brain's edge by more than this
_GAIN_RANGE = (0.2, 5.0)  # limits of the gain field, relative to its mean


@dataclass(frozen=True, eq=False)
class Alignment:
    """The result of a linear registration.

    Attributes
    ----------
    matrix
        4x4, from world points of the fixed image to those of the moving image.
    cost
        The log of the fraction of variance left unexplained, summed over the fixed images. Lower is better.
    """

    matrix: np.ndarray
    cost: float


def rigid_transform(rotation: np.ndarray, shift: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the 4x4 matrix that rotates about ``centre`` and then translates by ``shift`` mm.

    ``rotation`` is a rotation vector: its direction is the axis, and its length is the angle in radians.
    """
    return rigid_matrices(np.concatenate([shift, rotation]), centre)


def align(
    points: np.ndarray,
    values: np.ndarray,
    moving: Volume,
    start: np.ndarray,
    *,
    affine: bool = False,
    iterations: int = 20,
) -> Alignment:
    """Refine a rigid or affine registration from a starting transform.

    Parameters
    ----------
    points
        (N, 3) world coordinates, in mm, at which the fixed images were sampled.
    values
        (C, N) intensities of C fixed images at those points.
    moving
        (X, Y, Z, K): channels, such as tissue fractions, whose weighted sum models each fixed image.
    start
        4x4, from world points of the fixed images to those of ``moving``.
    affine
        Fit 12 parameters instead of 6.
    iterations
        The largest number of cost evaluations.

    Returns
    -------
    Alignment
        The transform with the lowest cost that was seen.
    """
    centre = points.mean(axis=0)
    offsets = (points - centre) / BRAIN_RADIUS_MM
    trend = polynomial_basis(offsets, 2)
    sds = values.std(axis=1, keepdims=True)
    values = values / np.where(sds > 0, sds, 1)
    gains = np.ones_like(values)
    best = Alignment(start, np.inf)
    step: np.ndarray = np.zeros(12 if affine else 6)
    matrix, step_scale = start, 1.0
    for _ in range(iterations):
        channels, gradients = _sample_with_gradient(moving, matrix, points)
        cost, hessian, gradient = 0.0, 1e-6 * np.eye(step.size), np.zeros(step.size)
        for target, gain in zip(values, gains, strict=True):
            weights, nuisance, residual = _fit_intensities(target, channels, trend, gain)
            variance = np.mean(residual**2) + 1e-6
            jacobian = _jacobian((gradients @ weights[:-1]).T * gain[:, None], offsets, affine)
            # Project out the changes that the channel weights or the gain could explain equally well.
            jacobian -= nuisance @ _least_squares(nuisance, jacobian)
            cost += np.log(variance)
            hessian += jacobian.T @ jacobian / variance
            gradient += jacobian.T @ residual / variance
        if cost < best.cost:
            best, step = Alignment(matrix, cost), np.linalg.solve(hessian, gradient)
            # With large residuals Gauss-Newton underestimates the step, so lengthen it while the cost falls.
            step_scale = min(1.5 * step_scale, 3.0)
        else:
            step_scale /= 3
        if step_scale * np.abs(step).max() < _CONVERGED_MM:
            break
        matrix = best.matrix @ _step_matrix(step_scale * step, centre)
    return best


def _fit_intensities(
    target: np.ndarray, channels: np.ndarray, trend: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit ``target = gain * (channels @ weights + offset)`` by alternating least squares.

    Parameters
    ----------
    target
        (N,) intensities of one fixed image.
    channels
        (N, K) values of the moving image.
    trend
        (N, T) polynomial basis of the gain field.
    gain
        (N,) starting values of the gain. They are updated in place.

    Returns
    -------
    weights
        (K + 1,), with the offset last.
    nuisance
        (N, K + T): the model's derivatives with respect to the weights and the gain's coefficients.
    residual
        (N,).
    """
    design = np.column_stack([channels, np.ones(len(channels))])
    for _ in range(2):
        predicted = design @ _least_squares(design * gain[:, None], target)
        fitted = trend @ _least_squares(trend * predicted[:, None], target)
        gain[:] = np.clip(fitted / (np.abs(fitted).mean() + 1e-9), *_GAIN_RANGE)
    design *= gain[:, None]
    weights = _least_squares(design, target)
    return weights, np.column_stack([design, trend[:, 1:] * predicted[:, None]]), target - design @ weights


def _least_squares(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the least-squares coefficients, with a tiny ridge in case a column is empty."""
    return np.linalg.solve(design.T @ design + 1e-6 * np.eye(design.shape[1]), design.T @ target)


def _sample_with_gradient(
    moving: Volume, matrix: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the K channels of the moving image trilinearly at ``matrix`` applied to N points.

    Returns
    -------
    values
        (N, K).
    gradients
        (3, N, K), per mm along the world axes of the fixed image.
    """
    to_indices = np.linalg.inv(moving.affine) @ matrix
    unclipped = transform_points(to_indices, points)
    indices = np.clip(unclipped, 0, np.array(moving.shape) - 1.001)
    corner = indices.astype(np.intp)
    x, y, z = (indices - corner).T[..., None].astype(np.float32)
    strides = np.array([moving.shape[1] * moving.shape[2], moving.shape[2], 1])
    corner_offsets = np.moveaxis(np.indices((2, 2, 2)), 0, -1) @ strides
    cube = moving.data.reshape(-1, moving.data.shape[-1]).take(
        corner_offsets[..., None] + corner @ strides, axis=0
    )

    def lerp(pair: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return pair[0] + fraction * (pair[1] - pair[0])

    plane = lerp(cube, x)
    line = lerp(plane, y)
    gradients = np.stack(
        [lerp(lerp(cube[1] - cube[0], y), z), lerp(plane[1] - plane[0], z), line[1] - line[0]]
    )
    # Beyond the edge the image is extended as a constant, so its gradient is 0 there.
    gradients *= (unclipped == indices).T[..., None]
    return lerp(line, z), np.tensordot(to_indices[:3, :3].T, gradients, 1)


def _jacobian(image_gradient: np.ndarray, offsets: np.ndarray, affine: bool) -> np.ndarray:
    """Return the derivatives (N, 6 or 12) of the modelled intensity with respect to the transform.

    The first three parameters are translations. ``offsets`` are in brain radii, so all parameters are in mm
    of movement at the brain's edge.
    """
    linear = (
        (image_gradient[:, :, None] * offsets[:, None]).reshape(-1, 9)
        if affine
        else np.cross(offsets, image_gradient)
    )
    return np.column_stack([image_gradient, linear])


def _step_matrix(step: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Convert a step in the 6 or 12 parameters of ``_jacobian`` to a 4x4 matrix."""
    shift, linear = step[:3], step[3:] / BRAIN_RADIUS_MM
    if linear.size == 3:
        return rigid_transform(linear, shift, centre)
    return _affine_about(np.eye(3) + linear.reshape(3, 3), shift, centre)


def _affine_about(linear: np.ndarray, shift: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the 4x4 matrix that applies a 3x3 matrix about ``centre`` and then translates by ``shift``."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, centre + shift - linear @ centre
    return matrix
