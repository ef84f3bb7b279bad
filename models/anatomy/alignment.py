"""Rigid and affine registration between images of different contrast, by Gauss-Newton.

Each fixed image is modelled as a weighted sum of the moving image's channels, times a smooth gain field. The
weights and the gain are fitted with the transform, so neither contrast nor coil sensitivity need be known.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.compiled import kernel
from ..numerics.polynomials import polynomial_basis
from ..numerics.resampling import transform_points
from ..preprocessing.motion.rigid import rigid_matrices
from .volume import BRAIN_RADIUS_MM, Volume

_CONVERGED_MM = 0.02  # stop when no parameter would move the brain's edge by more than this
_FINAL_TOLERANCE_MM = 2e-4  # the same, for ``converge``
_MAX_FINAL_STEPS = 40
_MAX_STEP_MM = 0.5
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
    objective, best = _Objective(points, values, moving, affine), Alignment(start, np.inf)
    step: np.ndarray = np.zeros(12 if affine else 6)
    matrix, step_scale = start, 1.0
    for _ in range(iterations):
        cost, descent, hessian = objective.evaluate(matrix)
        if cost < best.cost:
            best, step = Alignment(matrix, cost), np.linalg.solve(hessian, descent)
            # With large residuals Gauss-Newton underestimates the step, so lengthen it while the cost falls.
            step_scale = min(1.5 * step_scale, 3.0)
        else:
            step_scale /= 3
        if step_scale * np.abs(step).max() < _CONVERGED_MM:
            break
        matrix = best.matrix @ _step_matrix(step_scale * step, objective.centre)
    return best


def converge(points: np.ndarray, values: np.ndarray, moving: Volume, start: np.ndarray) -> np.ndarray:
    """Move a nearly right rigid transform to where the cost's gradient is 0, and return its 4x4 matrix.

    ``align`` stops when the cost no longer falls, which near the minimum is decided by rounding. These
    quasi-Newton (BFGS) steps compare no costs, so they end at the same transform from any nearby start.
    The arguments are those of ``align``.
    """
    objective, matrix = _Objective(points, values, moving, affine=False), start
    _, descent, hessian = objective.evaluate(matrix)
    for _ in range(_MAX_FINAL_STEPS):
        step = np.linalg.solve(hessian, descent)
        if (length := np.abs(step).max()) > _MAX_STEP_MM:
            step *= _MAX_STEP_MM / length
        matrix = matrix @ _step_matrix(step, objective.centre)
        if length < _FINAL_TOLERANCE_MM:
            break
        previous, descent = descent, objective.evaluate(matrix)[1]
        change, expected = previous - descent, hessian @ step
        if step @ change > 0:
            hessian += np.outer(change, change) / (step @ change)
            hessian -= np.outer(expected, expected) / (step @ expected)
    return matrix


class _Objective:
    """The cost of a registration as a function of the transform. The arguments are those of ``align``."""

    def __init__(self, points: np.ndarray, values: np.ndarray, moving: Volume, affine: bool) -> None:
        self.points, self.moving, self.affine = points, moving, affine
        self.centre = points.mean(axis=0)
        self.offsets = (points - self.centre) / BRAIN_RADIUS_MM
        self.trend = polynomial_basis(self.offsets, 2)
        sds = values.std(axis=1, keepdims=True)
        self.values = values / np.where(sds > 0, sds, 1)
        self.gains = np.ones_like(self.values)  # each evaluation improves them

    def evaluate(self, matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the cost at a 4x4 transform, and its negative gradient and Gauss-Newton Hessian.

        The last two are with respect to the parameters of ``_jacobian``, and share one constant factor.
        """
        channels, gradients = _sample_with_gradient(self.moving, matrix, self.points)
        size = 12 if self.affine else 6
        cost, hessian, descent = 0.0, 1e-6 * np.eye(size), np.zeros(size)
        for target, gain in zip(self.values, self.gains, strict=True):
            weights, nuisance, residual = _fit_intensities(target, channels, self.trend, gain)
            variance = np.mean(residual**2) + 1e-6
            jacobian = _jacobian((gradients @ weights[:-1]).T * gain[:, None], self.offsets, self.affine)
            # Project out the changes that the channel weights or the gain could explain equally well.
            jacobian -= nuisance @ _least_squares(nuisance, jacobian)
            cost += np.log(variance)
            hessian += jacobian.T @ jacobian / variance
            descent += jacobian.T @ residual / variance
        return cost, descent, hessian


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
    """Sample the K channels of the moving image with a quadratic B-spline at ``matrix`` applied to N points.

    Linear interpolation blurs most halfway between voxels, which gives the cost ripples and false minima.
    This spline blurs by half a voxel everywhere, and has a continuous gradient.

    Returns
    -------
    values
        (N, K).
    gradients
        (3, N, K), per mm along the world axes of the fixed image.
    """
    to_indices = np.linalg.inv(moving.affine) @ matrix
    result = np.zeros((4, len(points), moving.data.shape[-1]))
    _sample_spline(
        np.ascontiguousarray(moving.data, np.float32), transform_points(to_indices, points), result
    )
    return result[0], np.tensordot(to_indices[:3, :3].T, result[1:], 1)


@kernel
def _sample_spline(data: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` (4, N, K) the spline of ``data`` (X, Y, Z, K) and its derivative along each axis.

    ``positions`` (N, 3) are in voxels. Beyond its edge the image is extended as a constant.
    """
    index, weight, slope = np.empty((3, 3), np.intp), np.empty((3, 3)), np.empty((3, 3))
    for n in range(len(positions)):
        for axis in range(3):
            nearest = np.floor(positions[n, axis] + 0.5)
            t = positions[n, axis] - nearest
            weight[axis, 0], weight[axis, 1], weight[axis, 2] = (
                (0.5 - t) ** 2 / 2,
                0.75 - t * t,
                (0.5 + t) ** 2 / 2,
            )
            slope[axis, 0], slope[axis, 1], slope[axis, 2] = t - 0.5, -2 * t, t + 0.5
            for tap in range(3):
                index[axis, tap] = min(max(int(nearest) + tap - 1, 0), data.shape[axis] - 1)
        for i in range(3):
            for j in range(3):
                for channel in range(data.shape[3]):
                    line = line_slope = 0.0
                    for k in range(3):
                        value = data[index[0, i], index[1, j], index[2, k], channel]
                        line += weight[2, k] * value
                        line_slope += slope[2, k] * value
                    out[0, n, channel] += weight[0, i] * weight[1, j] * line
                    out[1, n, channel] += slope[0, i] * weight[1, j] * line
                    out[2, n, channel] += weight[0, i] * slope[1, j] * line
                    out[3, n, channel] += weight[0, i] * weight[1, j] * line_slope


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
