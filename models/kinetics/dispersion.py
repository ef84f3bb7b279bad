"""Buxton's model for real vessels: transit times have a spread, and water takes time to leave the blood.

A transit time is a constant plus a gamma variable, the kind of kernel that Chappell 2013 compared. Its
whole-numbered shape lets Buxton's curves be averaged over it in closed form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..scan.acquisition import Acquisition
from .buxton import BUXTON, rate_gap
from .exchange import INSTANT, Exchanging
from .model import Readouts, Real, parameter

_SHAPE = 3
_SERIES_BELOW = 0.05  # where the closed form loses digits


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
        exchange = " and finite exchange" * bool(np.any(self.texch))
        return f"the kinetic model of Buxton 1998 with dispersed transit times{exchange}"

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        start, scale = self._kernel(arrival)
        rate = 0 if at.timing.pulsed else 1 / at.t1_blood
        first, last = (
            _arrived(np.maximum(t - start, 0), scale, rate) for t in (at.time, at.time - at.duration)
        )
        return np.exp(-(at.time if at.timing.pulsed else start) / at.t1_blood) * (first - last)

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
        """The shortest transit time, and the gamma distribution's scale."""
        scale = np.maximum(self.dispersion * mean / np.sqrt(_SHAPE), INSTANT)
        return mean - _SHAPE * scale, scale

    def arrived(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        start, scale = self._kernel(att)
        blood, gap = 1 / at.t1_blood, rate_gap(t1, at.t1_blood)

        def endless(time: Real) -> np.ndarray:
            """The signal of a bolus that never ends."""
            age = np.maximum(time - start, 0)
            if at.timing.pulsed:
                return (_arrived(age, scale, gap, -gap) - _arrived(age, scale, 0)) / gap
            return t1 * (_arrived(age, scale, blood) - _arrived(age, scale, gap, 1 / t1))

        decay = np.exp(-blood * (at.time if at.timing.pulsed else start))
        return decay * (endless(at.time) - endless(at.time - at.duration))


def _arrived(age: Real, scale: Real, rate: Real, decay: Real = 0.0) -> np.ndarray:
    """exp(-decay age) times the integral from 0 to ``age`` of the gamma density times exp(-rate x)."""
    steps, loss = age / scale, decay * age
    z, left = steps + rate * age, np.exp(-loss)
    small = np.abs(z) < _SERIES_BELOW
    safe = z + small
    closed = (left - np.exp(-np.minimum(safe + loss, 200)) * (1 + safe * (1 + safe / 2))) / (
        safe * safe * safe
    )
    series = left * (1 / 6 - z * (1 / 8 - z * (1 / 20 - z * (1 / 72 - z / 336))))
    return steps * steps * steps * np.where(small, series, closed)
