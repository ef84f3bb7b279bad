"""The solver: FISTA (Beck and Teboulle 2009), with a step size that adapts to the measured curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_CURVATURE_MARGIN = 1.2  # after an overshoot, the step is set for this multiple of the measured curvature
_CONVERGENCE_WINDOW = 5  # iterations over which the step length is compared
_MAX_CONVERGED_STEP = 0.02  # relative to the norm of the estimate


@dataclass
class FistaState:
    """Everything that FISTA needs to continue. Checkpoint files store the fields under these names.

    Attributes
    ----------
    estimate, gradient
        The current solution, and the gradient of the data term there.
    ahead, gradient_ahead
        The extrapolated point from which the next step starts, and the gradient there.
    curvature
        The estimate of the gradient's Lipschitz constant. The step size is its inverse.
    momentum
        The sequence t of Beck and Teboulle 2009.
    iteration
        The number of steps taken.
    changes
        The length of each step so far, relative to the norm of the estimate.
    """

    estimate: np.ndarray
    gradient: np.ndarray
    ahead: np.ndarray
    gradient_ahead: np.ndarray
    curvature: float = 1.0
    momentum: float = 1.0
    iteration: int = 0
    changes: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def at_zero(cls, target: np.ndarray) -> FistaState:
        """Return the initial state, with an estimate of zero. ``target`` is as for ``fista_step``."""
        return cls(np.zeros_like(target), -target, np.zeros_like(target), -target)

    def has_converged(self, tolerance: float) -> bool:
        """Return whether the last step is small, and shrank by less than ``tolerance`` in five iterations.

        The low-rank blocks move at random in each iteration, so the steps never reach zero. They level off
        when the error does. ``tolerance`` is a fraction, and 0 disables the test.
        """
        if not tolerance or len(self.changes) <= _CONVERGENCE_WINDOW:
            return False
        earlier, last = self.changes[-1 - _CONVERGENCE_WINDOW], self.changes[-1]
        return bool((1 - tolerance) * earlier <= last < _MAX_CONVERGED_STEP)


def fista_step(
    state: FistaState,
    normal: Callable[[np.ndarray], np.ndarray],
    target: np.ndarray,
    proximal: Callable[[np.ndarray, float], None] = lambda x, step: None,
) -> None:
    """Take one FISTA step towards the minimum of ``x.normal(x) / 2 - x.target + penalty(x)``.

    ``normal`` is applied only once. Because it is linear, that also gives the gradient at the extrapolated
    point and the curvature along the step, so no power iteration is needed beforehand.

    Parameters
    ----------
    state
        Updated in place.
    normal
        The normal operator ``A^H A`` of the least-squares problem ``A x = y``.
    target
        ``A^H y``, shaped like the estimate.
    proximal
        ``proximal(x, step)`` applies the penalty's proximal operator to ``x`` in place. By default there is
        no penalty.
    """
    estimate = state.gradient_ahead * (-1 / state.curvature)
    estimate += state.ahead
    proximal(estimate, 1 / state.curvature)
    gradient = normal(estimate)
    gradient -= target
    # The arrays of the old extrapolated point are reused, because each can take gigabytes.
    move = np.subtract(estimate, state.ahead, out=state.ahead)
    gradient_change = np.subtract(gradient, state.gradient_ahead, out=state.gradient_ahead)
    squared_move, squared_norm = _real_inner_product(move, move), _real_inner_product(estimate, estimate)
    # The curvature cannot be measured along a move that is as small as the rounding errors.
    curvature = (
        _real_inner_product(move, gradient_change) / squared_move
        if squared_move > 1e-10 * squared_norm
        else 0.0
    )
    if curvature > state.curvature:
        # The step overshot: keep the part of it that descends, and take shorter ones from now on.
        for value, difference in ((estimate, move), (gradient, gradient_change)):
            difference *= 1 - state.curvature / curvature
            value -= difference
        state.curvature = _CURVATURE_MARGIN * curvature
    momentum = (1 + math.sqrt(1 + 4 * state.momentum**2)) / 2
    for ahead, new, old in ((move, estimate, state.estimate), (gradient_change, gradient, state.gradient)):
        np.subtract(new, old, out=ahead)
        if new is estimate:
            state.changes = np.append(
                state.changes, math.sqrt(_real_inner_product(ahead, ahead) / (squared_norm or 1))
            )
        ahead *= (state.momentum - 1) / momentum
        ahead += new
    state.estimate, state.gradient, state.momentum = estimate, gradient, momentum
    state.iteration += 1


def _real_inner_product(first: np.ndarray, second: np.ndarray) -> float:
    """Return the real part of the inner product, summed in parts so that float32 loses few digits."""
    parts = max(1, first.size // 2**16)
    pairs = zip(np.array_split(first.ravel(), parts), np.array_split(second.ravel(), parts), strict=True)
    return sum(float(np.vdot(a, b).real) for a, b in pairs)
