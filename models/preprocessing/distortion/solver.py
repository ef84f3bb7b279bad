"""One Gauss-Newton step for a smooth field and a few other parameters, by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .field import slope

_MOST_ITERATIONS, _TOLERANCE = 30, 1e-3
# Of the largest curvature: holds still what the images cannot show, such as one slice's tilt.
_DAMPING = 1e-5


@dataclass(frozen=True, eq=False)
class Linearised:
    """A residual (X, Y, Z) with its derivatives, and the penalties on the field.

    Attributes
    ----------
    by_value, by_slope
        By the field in a voxel, and by its change per voxel along ``axis``.
    by_others
        (voxels, K), by the other parameters.
    fold_weight, fold_pull
        Half the second and first derivatives of a penalty on that change.
    weights
        Of the squared differences between neighbours, along each axis.
    """

    residual: np.ndarray
    by_value: np.ndarray
    by_slope: np.ndarray
    by_others: np.ndarray
    fold_weight: np.ndarray
    fold_pull: np.ndarray
    weights: tuple[float, ...]
    axis: int

    def solve(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes to ``field`` and to the other parameters that lower the cost most."""
        size, others = field.size, self.by_others
        gram = others.T @ others
        damping = _DAMPING * float(gram.max()) + 1e-9
        inverse = np.linalg.inv(gram + damping * np.eye(len(gram))).astype(np.float32)
        diagonal = self.by_value**2 + (self.by_slope**2 + self.fold_weight) / 2 + 2 * sum(self.weights)

        def curvature(vector: np.ndarray) -> np.ndarray:
            change = vector[:size].reshape(field.shape)
            tilt = slope(change, self.axis)
            moved = (
                self.by_value * change + self.by_slope * tilt + (others @ vector[size:]).reshape(tilt.shape)
            )
            result = self._gradient(moved, self.fold_weight * tilt, change)
            result[size:] += damping * vector[size:]
            return result

        def precondition(vector: np.ndarray) -> np.ndarray:
            return np.concatenate([vector[:size] / diagonal.ravel(), inverse @ vector[size:]])

        shape = (size + len(gram),) * 2
        step, _ = cg(
            LinearOperator(shape, curvature, dtype=np.float32),
            -self._gradient(self.residual, self.fold_pull, field),
            M=LinearOperator(shape, precondition, dtype=np.float32),
            rtol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
        )
        return step[:size].reshape(field.shape), step[size:]

    def _gradient(self, residual: np.ndarray, pull: np.ndarray, field: np.ndarray) -> np.ndarray:
        total = self.by_value * residual + slope_adjoint(self.by_slope * residual + pull, self.axis)
        for axis, weight in enumerate(self.weights):
            view, steps = (
                np.moveaxis(total, axis, 0),
                np.moveaxis(weight * np.diff(field, axis=axis), axis, 0),
            )
            view[1:] += steps
            view[:-1] -= steps
        return np.concatenate([total.ravel(), residual.ravel() @ self.by_others])


def roughness(field: np.ndarray, weights: tuple[float, ...]) -> float:
    """The weighted sum of squared differences between neighbours."""
    return sum(w * float(np.square(np.diff(field, axis=axis)).sum()) for axis, w in enumerate(weights))


def slope_adjoint(data: np.ndarray, axis: int) -> np.ndarray:
    """The transpose of ``slope``, which is central inside and one-sided at the ends."""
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
