"""Rigid and affine registration between images of different contrast, by Gauss-Newton.

Each fixed image is explained as a weighted sum of the moving image's channels, times a smooth gain. The
weights and the gain are fitted with the transform, so neither contrast nor coil sensitivity need be known.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.polynomials import polynomial
from ..numerics.resampling import move
from ..preprocessing.motion.rigid import rigid_matrices
from .volume import Volume

_CONVERGED_MM = 0.02
_RADIUS_MM = 70.0
_GAIN_RANGE = (0.2, 5.0)


@dataclass(frozen=True, eq=False)
class Alignment:
    """``matrix`` maps fixed points to moving ones; ``cost`` is the summed log of unexplained variance."""

    matrix: np.ndarray
    cost: float


def rigid(rotation: np.ndarray, shift: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A 4x4 matrix that turns about ``centre`` by a rotation vector in radians, then shifts."""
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
    """Refine ``start`` so that ``moving`` (X, Y, Z, K) explains ``values`` (C, N) at ``points`` (N, 3)."""
    centre = points.mean(axis=0)
    offsets = (points - centre) / _RADIUS_MM
    trend = polynomial(offsets, 2)
    spreads = values.std(axis=1, keepdims=True)
    values = values / np.where(spreads > 0, spreads, 1)
    gains = np.ones_like(values)
    best = Alignment(start, np.inf)
    step: np.ndarray = np.zeros(12 if affine else 6)
    matrix, stride = start, 1.0
    for _ in range(iterations):
        channels, slopes = _sample(moving, matrix, points)
        cost, hessian, gradient = 0.0, 1e-6 * np.eye(step.size), np.zeros(step.size)
        for target, gain in zip(values, gains, strict=True):
            weights, nuisance, residual = _explain(target, channels, trend, gain)
            variance = np.mean(residual**2) + 1e-6
            jacobian = _jacobian((slopes @ weights[:-1]).T * gain[:, None], offsets, affine)
            jacobian -= nuisance @ _solve(nuisance, jacobian)
            cost += np.log(variance)
            hessian += jacobian.T @ jacobian / variance
            gradient += jacobian.T @ residual / variance
        if cost < best.cost:
            best, step = Alignment(matrix, cost), np.linalg.solve(hessian, gradient)
            # Where much is left unexplained, Gauss-Newton's steps are too short.
            stride = min(1.5 * stride, 3.0)
        else:
            stride /= 3
        if stride * np.abs(step).max() < _CONVERGED_MM:
            break
        matrix = best.matrix @ _update(stride * step, centre)
    return best


def _explain(
    target: np.ndarray, channels: np.ndarray, trend: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channels' weights, all linear terms, and the residual. ``gain`` is updated in place."""
    design = np.column_stack([channels, np.ones(len(channels))])
    for _ in range(2):
        predicted = design @ _solve(design * gain[:, None], target)
        fitted = trend @ _solve(trend * predicted[:, None], target)
        gain[:] = np.clip(fitted / (np.abs(fitted).mean() + 1e-9), *_GAIN_RANGE)
    design *= gain[:, None]
    weights = _solve(design, target)
    return weights, np.column_stack([design, trend[:, 1:] * predicted[:, None]]), target - design @ weights


def _solve(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.solve(design.T @ design + 1e-6 * np.eye(design.shape[1]), design.T @ target)


def _sample(moving: Volume, matrix: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Trilinear values (N, K), and their slopes (3, N, K) along the fixed image's world axes."""
    to_indices = np.linalg.inv(moving.affine) @ matrix
    free = move(to_indices, points)
    indices = np.clip(free, 0, np.array(moving.shape) - 1.001)
    corner = indices.astype(np.intp)
    x, y, z = (indices - corner).T[..., None].astype(np.float32)
    strides = np.array([moving.shape[1] * moving.shape[2], moving.shape[2], 1])
    around = np.moveaxis(np.indices((2, 2, 2)), 0, -1) @ strides
    cube = moving.data.reshape(-1, moving.data.shape[-1]).take(around[..., None] + corner @ strides, axis=0)

    def blend(pair: np.ndarray, share: np.ndarray) -> np.ndarray:
        return pair[0] + share * (pair[1] - pair[0])

    plane = blend(cube, x)
    line = blend(plane, y)
    slopes = np.stack(
        [blend(blend(cube[1] - cube[0], y), z), blend(plane[1] - plane[0], z), line[1] - line[0]]
    )
    slopes *= (free == indices).T[..., None]
    return blend(line, z), np.tensordot(to_indices[:3, :3].T, slopes, 1)


def _jacobian(slope: np.ndarray, offsets: np.ndarray, affine: bool) -> np.ndarray:
    """Every parameter is in millimetres of movement at the brain's edge."""
    linear = (slope[:, :, None] * offsets[:, None]).reshape(-1, 9) if affine else np.cross(offsets, slope)
    return np.column_stack([slope, linear])


def _update(step: np.ndarray, centre: np.ndarray) -> np.ndarray:
    shift, linear = step[:3], step[3:] / _RADIUS_MM
    if linear.size == 3:
        return rigid(linear, shift, centre)
    return _about(np.eye(3) + linear.reshape(3, 3), shift, centre)


def _about(linear: np.ndarray, shift: np.ndarray, centre: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, centre + shift - linear @ centre
    return matrix
