"""One Gauss-Newton step for a smooth field and a few other parameters, by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .field import axis_gradient

_MAX_ITERATIONS = 30  # of conjugate gradients; a Gauss-Newton step need not be exact
_RELATIVE_TOLERANCE = 1e-3
# Relative to the largest curvature. It fixes parameters that the images cannot show, such as a slice's tilt.
_DAMPING = 1e-5


@dataclass(frozen=True, eq=False)
class Linearised:
    """A least-squares problem, linearized around the current field and K other parameters.

    Attributes
    ----------
    residual
        (X, Y, Z).
    d_value, d_slope
        (X, Y, Z) derivatives of each voxel's residual with respect to the field there, and to the field's
        gradient per voxel along ``axis``.
    d_others
        (voxels, K) derivatives with respect to the other parameters.
    fold_weight, fold_gradient
        (X, Y, Z): half the second and first derivatives of the folding penalty with respect to that gradient.
    weights
        For each axis, the penalty on the squared differences between neighbours.
    axis
        The phase-encoding axis.
    """

    residual: np.ndarray
    d_value: np.ndarray
    d_slope: np.ndarray
    d_others: np.ndarray
    fold_weight: np.ndarray
    fold_gradient: np.ndarray
    weights: tuple[float, ...]
    axis: int

    def solve(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve the normal equations, and return the steps for ``field`` and for the other parameters."""
        size, others = field.size, self.d_others
        gram = others.T @ others
        damping = _DAMPING * float(gram.max()) + 1e-9
        inverse = np.linalg.inv(gram + damping * np.eye(len(gram))).astype(np.float32)
        diagonal = self.d_value**2 + (self.d_slope**2 + self.fold_weight) / 2 + 2 * sum(self.weights)

        def hessian_product(vector: np.ndarray) -> np.ndarray:
            change = vector[:size].reshape(field.shape)
            change_slope = axis_gradient(change, self.axis)
            residual_change = (
                self.d_value * change
                + self.d_slope * change_slope
                + (others @ vector[size:]).reshape(change_slope.shape)
            )
            result = self._gradient(residual_change, self.fold_weight * change_slope, change)
            result[size:] += damping * vector[size:]
            return result

        def precondition(vector: np.ndarray) -> np.ndarray:
            return np.concatenate([vector[:size] / diagonal.ravel(), inverse @ vector[size:]])

        shape = (size + len(gram),) * 2
        step, _ = cg(
            LinearOperator(shape, hessian_product, dtype=np.float32),
            -self._gradient(self.residual, self.fold_gradient, field),
            M=LinearOperator(shape, precondition, dtype=np.float32),
            rtol=_RELATIVE_TOLERANCE,
            maxiter=_MAX_ITERATIONS,
        )
        return step[:size].reshape(field.shape), step[size:]

    def _gradient(self, residual: np.ndarray, penalty_gradient: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient as one vector: the field's voxels, then the other parameters.

        It is the transposed Jacobian times ``residual``, plus the terms of the folding and smoothness
        penalties. It is linear in its three (X, Y, Z) arguments, so it also serves for products with the
        Hessian.
        """
        total = self.d_value * residual + axis_gradient_adjoint(
            self.d_slope * residual + penalty_gradient, self.axis
        )
        for axis, weight in enumerate(self.weights):
            view, steps = (
                np.moveaxis(total, axis, 0),
                np.moveaxis(weight * np.diff(field, axis=axis), axis, 0),
            )
            view[1:] += steps
            view[:-1] -= steps
        return np.concatenate([total.ravel(), residual.ravel() @ self.d_others])


def roughness(field: np.ndarray, weights: tuple[float, ...]) -> float:
    """Return the smoothness penalty: the squared differences between neighbours, weighted by axis."""
    return sum(w * float(np.square(np.diff(field, axis=axis)).sum()) for axis, w in enumerate(weights))


def axis_gradient_adjoint(data: np.ndarray, axis: int) -> np.ndarray:
    """Apply the transpose of ``axis_gradient``, whose differences are one-sided at the two ends."""
    result = np.zeros_like(data)
    if data.shape[axis] > 1:
        source, view = np.moveaxis(data, axis, 0), np.moveaxis(result, axis, 0)
        half = source[1:-1] / 2
        view[2:] += half
        view[:-2] -= half
        view[1] += source[0]
        view[0] -= source[0]
        view[-1] += source[-1]
        view[-2] -= source[-1]
    return result
