"""Accelerated proximal gradient descent (Beck and Teboulle 2009) that finds its own step size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_CURVATURE_MARGIN = 1.2
_PATIENCE = 5
_SMALL_CHANGE = 0.02


@dataclass
class FistaState:
    """All that is needed to go on: the estimate, the extrapolated point, and the gradient at each.

    ``changes`` has the length of each step so far, relative to the estimate's.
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
        """The state before the first step."""
        return cls(np.zeros_like(target), -target, np.zeros_like(target), -target)

    def has_settled(self, tolerance: float) -> bool:
        """Whether the steps are small, and have shrunk by less than this fraction over the last few.

        Steps never vanish under a penalty that is drawn anew each time, but level off as the error does.
        """
        if not tolerance or len(self.changes) <= _PATIENCE:
            return False
        return bool((1 - tolerance) * self.changes[-1 - _PATIENCE] <= self.changes[-1] < _SMALL_CHANGE)


def fista_step(
    state: FistaState,
    normal: Callable[[np.ndarray], np.ndarray],
    target: np.ndarray,
    shrink: Callable[[np.ndarray, float], None] = lambda x, step: None,
) -> None:
    """Take one step, in place, towards the minimum of ``x.normal(x) / 2 - x.target + penalty(x)``.

    ``shrink(x, step)`` is the penalty's proximal step, in place. ``normal`` is applied once: being linear,
    it also yields the curvature along the step, so no power iteration is needed beforehand.
    """
    estimate = state.gradient_ahead * (-1 / state.curvature)
    estimate += state.ahead
    shrink(estimate, 1 / state.curvature)
    gradient = normal(estimate)
    gradient -= target
    move = np.subtract(estimate, state.ahead, out=state.ahead)
    change = np.subtract(gradient, state.gradient_ahead, out=state.gradient_ahead)
    length, energy = _inner(move, move), _inner(estimate, estimate)
    # Along a move as small as rounding errors, the curvature means nothing.
    curvature = _inner(move, change) / length if length > 1e-10 * energy else 0.0
    if curvature > state.curvature:
        # The step overshot: keep the part of it that descends, and take shorter ones from now on.
        for value, difference in ((estimate, move), (gradient, change)):
            difference *= 1 - state.curvature / curvature
            value -= difference
        state.curvature = _CURVATURE_MARGIN * curvature
    momentum = (1 + math.sqrt(1 + 4 * state.momentum**2)) / 2
    for ahead, new, old in ((move, estimate, state.estimate), (change, gradient, state.gradient)):
        np.subtract(new, old, out=ahead)
        if new is estimate:
            state.changes = np.append(state.changes, math.sqrt(_inner(ahead, ahead) / (energy or 1)))
        ahead *= (state.momentum - 1) / momentum
        ahead += new
    state.estimate, state.gradient, state.momentum = estimate, gradient, momentum
    state.iteration += 1


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    """Summed in parts, since one single-precision sum over a whole volume loses digits."""
    parts = max(1, first.size // 2**16)
    pairs = zip(np.array_split(first.ravel(), parts), np.array_split(second.ravel(), parts), strict=True)
    return sum(float(np.vdot(a, b).real) for a, b in pairs)
