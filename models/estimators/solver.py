"""Nonlinear least squares for many voxels at once.

Each of V voxels has its own problem of P parameters and K measurements. The solver has three layers:

- ``NormalEquations`` and ``covariance`` solve one linearised problem, with optional damping, bounds and
  Gaussian priors.
- ``iterate_until_converged`` repeats an update on the voxels that still change.
- ``levenberg_marquardt`` joins the two into a complete fit.

Estimators that re-estimate the noise at every step have no fixed cost by which to accept or reject a step.
They take plain Gauss-Newton steps of limited length, and so use only the first two layers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Takes parameters (n, P) and the indices (n,) of the voxels that they belong to.
VoxelFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_INITIAL_DAMPING = 1e-3
_MIN_DAMPING = 1e-8
_MAX_DAMPING = 1e6  # beyond this the steps are too short to matter, and the voxel stops
_DAMPING_AFTER_SUCCESS = 0.2  # factor, after a step that lowered the cost
_DAMPING_AFTER_FAILURE = 8  # factor, after a step that was rejected
_RIDGE = 1e-30  # keeps the equations solvable when a parameter has no effect on the signal


def covariance(
    information: np.ndarray, prior_precision: np.ndarray | float = 0.0, damping: float = 0.0
) -> np.ndarray:
    """Return the posterior covariance of the parameters of a linearised problem.

    Parameters
    ----------
    information
        (V, P, P) Fisher information: J'J divided by the noise variance.
    prior_precision
        (V, P), (P,) or one number: the inverse variances of independent Gaussian priors. 0 is no prior.
    damping
        The fraction by which the diagonal of ``information`` is raised before it is inverted.

    Returns
    -------
    numpy.ndarray
        (V, P, P), in the squared units of the parameters.
    """
    matrix = _regularised(information, prior_precision, damping)
    # With one parameter, a division is many times faster than a LAPACK call for each voxel.
    return 1 / matrix if matrix.shape[-1] == 1 else np.linalg.inv(matrix)


@dataclass(frozen=True)
class NormalEquations:
    """Each voxel's least-squares problem, linearised at its current parameters.

    The log likelihood of a step x is ``gradient . x - x . information . x / 2``.

    Attributes
    ----------
    information
        (V, P, P) J'J, where J is the Jacobian of the model in units of the noise SD.
    gradient
        (V, P) J'r, where r is measured minus modelled signal in the same units.
    """

    information: np.ndarray
    gradient: np.ndarray

    @classmethod
    def from_jacobian(cls, jacobian: np.ndarray, residuals: np.ndarray) -> NormalEquations:
        """Build the equations from the model's Jacobian (V, K, P) and measured minus modelled data (V, K)."""
        return cls(jacobian.swapaxes(1, 2) @ jacobian, np.einsum("vkp,vk->vp", jacobian, residuals))

    def posterior(
        self, prior_precision: np.ndarray | float = 0.0, prior_step: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss-Newton step under independent Gaussian priors, and its variance, each (V, P).

        ``prior_precision`` is the priors' inverse variance, and ``prior_step`` is their mean minus the
        current parameters. Both broadcast to (V, P).
        """
        inverse = covariance(self.information, prior_precision)
        step = inverse @ (self.gradient + prior_precision * prior_step)[..., None]
        return step[..., 0], np.einsum("vii->vi", inverse).copy()

    def damped_step(self, damping: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the Levenberg-Marquardt step (V, P) for each voxel's ``damping`` (V,).

        The step is 0 in the parameters for which ``free`` (V, P) is false.
        """
        information = self.information * (free[:, :, None] & free[:, None])
        matrix = _regularised(information, _RIDGE, damping)
        return np.linalg.solve(matrix, (self.gradient * free)[..., None])[..., 0]


def _regularised(
    information: np.ndarray, prior_precision: np.ndarray | float, damping: np.ndarray | float
) -> np.ndarray:
    """Return a copy of the matrices whose diagonal is scaled by 1 + damping and raised by the precision."""
    matrix = information.astype(float)
    diagonal = np.einsum("vii->vi", matrix)  # a view
    diagonal *= 1 + np.asarray(damping)[..., None]
    diagonal += prior_precision
    return matrix


def iterate_until_converged(
    update: Callable[[np.ndarray], np.ndarray], n_voxels: int, max_iterations: int
) -> np.ndarray:
    """Update voxels until each has converged, and return the indices of those that never did.

    ``update`` takes the indices (n,) of the voxels that have not converged, improves them in place, and
    returns (n,) booleans that are true for those that need another update.
    """
    active = np.arange(n_voxels)
    for _ in range(max_iterations):
        if not len(active):
            break
        active = active[update(active)]
    return active


def levenberg_marquardt(
    model: VoxelFunction,
    jacobian: VoxelFunction,
    measured: np.ndarray,
    start: np.ndarray,
    bounds: np.ndarray,
    *,
    max_iterations: int = 60,
    tolerance: float = 1e-9,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each voxel's nearest least-squares minimum within bounds, by the Levenberg-Marquardt method.

    A parameter that lies on a bound is held there for as long as the gradient points outward.

    Parameters
    ----------
    model, jacobian
        Functions of parameters (n, P) and voxel indices (n,). They return the modelled signal (n, K) and
        its derivatives (n, K, P).
    measured
        (V, K) data. To weight the measurements, scale the data and both functions alike.
    start
        (V, P) starting values within the bounds. They are not changed.
    bounds
        (P, 2) the lowest and highest value of each parameter, which may be infinite.
    max_iterations
        The most steps for a voxel, rejected ones included.
    tolerance
        A voxel has converged when a step changes its cost by less than this fraction.

    Returns
    -------
    parameters : numpy.ndarray
        (V, P) at the minimum.
    costs : numpy.ndarray
        (V,) the sums of squared residuals there.
    """
    parameters, (low, high) = start.astype(float), bounds.T
    residuals = measured - model(parameters, np.arange(len(measured)))
    costs = (residuals**2).sum(axis=1)
    damping = np.full(len(measured), _INITIAL_DAMPING)

    def try_step(voxels: np.ndarray) -> np.ndarray:
        """Try one damped step for these voxel indices, and return which of them have not yet converged."""
        current = parameters[voxels]
        equations = NormalEquations.from_jacobian(jacobian(current, voxels), residuals[voxels])
        held = (current <= low) & (equations.gradient < 0) | (current >= high) & (equations.gradient > 0)
        trial = np.clip(current + equations.damped_step(damping[voxels], ~held), low, high)
        trial_residuals = measured[voxels] - model(trial, voxels)
        decrease = costs[voxels] - (trial_residuals**2).sum(axis=1)
        better = decrease > 0
        accepted = voxels[better]
        parameters[accepted], residuals[accepted] = trial[better], trial_residuals[better]
        costs[accepted] -= decrease[better]
        factor = np.where(better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
        damping[voxels] = np.maximum(damping[voxels] * factor, _MIN_DAMPING)
        return (np.abs(decrease) > tolerance * costs[voxels]) & (damping[voxels] < _MAX_DAMPING)

    iterate_until_converged(try_step, len(measured), max_iterations)
    return parameters, costs
