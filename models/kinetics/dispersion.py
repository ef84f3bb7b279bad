"""Buxton's model with dispersion of the transit times and finite water exchange.

A transit time is a constant plus a gamma variable, the kind of kernel that Chappell 2013 compared. Its
integer shape parameter lets Buxton's curves be averaged over it in closed form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..scan.acquisition import Acquisition
from .buxton import BUXTON, rate_gap
from .exchange import INSTANT, Exchanging
from .model import Readouts, Real, parameter

_SHAPE = 3  # of the gamma distribution; _gamma_integral is written for this value
_SERIES_BELOW = 0.05  # for smaller arguments the closed form loses digits, and its Taylor series is used


@dataclass(frozen=True)
class Dispersed(Exchanging):
    """Dispersed transit times and finite exchange. With both at 0 it is Buxton's model.

    Attributes
    ----------
    dispersion
        The SD of the transit time over its mean, which is ATT.
    texch
        Mean seconds that label stays in the voxel's vessels, where it decays as blood: 1/kw.
    """

    dispersion: float = parameter(0.2, "SD of the transit time over its mean", "fraction", (0.0, 0.55))
    texch: float = parameter(0.0, "Time for label to leave the vessels", "s", (0.0, 1.5))

    @property
    def description(self) -> str:  # type: ignore[override]
        exchange = " and finite exchange" if np.any(self.texch) else ""
        return f"the kinetic model of Buxton 1998 with dispersed transit times{exchange}"

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        start, scale = self._kernel(arrival)
        rate = (1 - at.input_decay) / at.t1_blood
        first, last = (
            _gamma_integral(np.maximum(t - start, 0), scale, rate) for t in (at.time, at.time - at.duration)
        )
        return at.arterial_input(start) * (first - last)

    def equation(self, timing: Acquisition) -> str:
        mean = (
            f"the mean over a of {BUXTON.equation(timing)}; a is a constant plus a gamma variable of shape "
            f"{_SHAPE}, with mean ATT and SD Dispersion ATT"
        )
        if not np.any(self.texch):
            return mean
        return f"(w C(T) + (1-w) C(Tv)); C(T) is {mean}; 1/Tv = 1/Tex + 1/T1b; w = 1 / (Tex (1/Tv - 1/T))"

    def artery_equation(self, timing: Acquisition) -> str:
        return f"{super().artery_equation(timing)}, dispersed likewise"

    def _kernel(self, mean: Real) -> tuple[Real, Real]:
        """Return the shortest transit time and the scale of the gamma distribution, both in seconds."""
        scale = np.maximum(self.dispersion * mean / np.sqrt(_SHAPE), INSTANT)
        return mean - _SHAPE * scale, scale

    def arrived(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        start, scale = self._kernel(att)
        # A slower path costs this much more decay. It is 0 if all blood is labeled at once.
        path_rate = (1 - at.input_decay) / at.t1_blood
        gap = rate_gap(t1, at.t1_blood, at.input_decay)

        def step_response(time: Real) -> np.ndarray:
            """Compute the signal of a bolus that never ends."""
            age = np.maximum(time - start, 0)
            return (
                _gamma_integral(age, scale, path_rate + gap, -gap) - _gamma_integral(age, scale, path_rate)
            ) / gap

        return at.arterial_input(start) * (step_response(at.time) - step_response(at.time - at.duration))


def _gamma_integral(age: Real, scale: Real, rate: Real, decay: Real = 0.0) -> np.ndarray:
    """Integrate the gamma density times ``exp(-rate x)`` from 0 to ``age``, times ``exp(-decay age)``.

    ``age`` and the distribution's ``scale`` are in seconds, and ``rate`` and ``decay`` in 1/s. The last
    factor is applied inside, where it cannot overflow.
    """
    steps, loss = age / scale, decay * age
    z, left = steps + rate * age, np.exp(-loss)
    small = np.abs(z) < _SERIES_BELOW
    safe = z + small
    closed = (left - np.exp(-np.minimum(safe + loss, 200)) * (1 + safe * (1 + safe / 2))) / (
        safe * safe * safe
    )
    series = left * (1 / 6 - z * (1 / 8 - z * (1 / 20 - z * (1 / 72 - z / 336))))
    return steps * steps * steps * np.where(small, series, closed)
