"""Several readouts after one label, each of which uses some of it up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..scan.acquisition import Acquisition
from .buxton import BUXTON
from .model import KineticModel, Readouts, Real, parameter


@dataclass(frozen=True)
class LookLocker(KineticModel):
    """Another model, read out by the train of excitations in ``Acquisition.look_locker``.

    Each excitation leaves the cosine of its angle of the label that has reached the voxel, and none of what
    comes later. Arteries refill between readouts. The signal is over M0 as the first angle reads it.

    Attributes
    ----------
    inner
        The label's course without readouts. Its own parameters keep their values.
    transmit
        The flip angles that the voxel gets, over the stated ones.
    """

    inner: KineticModel = BUXTON
    transmit: float = parameter(1.0, "Flip angle over the stated one", "fraction", (0.5, 1.5))

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{self.inner.description}, less the label that each Look-Locker readout uses up"

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        times, angles = self._train(at.timing)
        # A slice is late for every readout alike.
        train = replace(
            at,
            time=at.time[..., :1] + (times - at.timing.times[0]),
            duration=np.atleast_1d(at.duration)[..., :1],
        )
        left = sum(
            _after_readouts(curve, decay, times, angles)
            for curve, decay in self.inner.compartments(train, att, t1)
        )
        return np.take(left, at.timing.readout_numbers(), axis=-1) * self._brightness(at.timing)

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        return self.inner.artery(at, arrival) * self._brightness(at.timing)

    def equation(self, timing: Acquisition) -> str:
        return (
            f"{self.inner.equation(timing)}; at readout n, a compartment of that signal F and decay time T "
            "gives sin(FA_n)/sin(FA_1) M_n, with M_1 = F_1 and M_n = F_n - (F_(n-1) - cos(FA_(n-1)) M_(n-1)) "
            "exp(-(t_n - t_(n-1))/T)"
        )

    def artery_equation(self, timing: Acquisition) -> str:
        return self.inner.artery_equation(timing)

    def why_unsupported(self, timing: Acquisition) -> str | None:
        if not timing.look_locker:
            return "it has no Look-Locker readout"
        return self.inner.why_unsupported(replace(timing, look_locker=()))

    def _train(self, timing: Acquisition) -> tuple[np.ndarray, np.ndarray]:
        times, degrees = np.transpose(timing.look_locker)
        return times, np.radians(degrees) * self.transmit

    def _brightness(self, timing: Acquisition) -> np.ndarray:
        sines = np.sin(self._train(timing)[1])
        return sines[..., timing.readout_numbers()] / sines[..., :1]


def _after_readouts(free: np.ndarray, decay: Real, times: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """What is left of the ``free`` signal just before each excitation. A loss decays as the label would."""
    fading, kept = np.exp(-np.diff(times) / decay), np.cos(angles)
    left = free * np.ones_like(kept)
    for n in range(1, len(times)):
        left[..., n] -= (free[..., n - 1] - kept[..., n - 1] * left[..., n - 1]) * fading[..., n - 1]
    return left
