"""The kinetic model of a Look-Locker readout, in which each excitation saturates some of the label."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..scan.acquisition import Acquisition
from ..scan.readout.effects import Effect
from .buxton import BUXTON
from .model import KineticModel, Readouts, Real, parameter


@dataclass(frozen=True)
class LookLocker(KineticModel):
    """Another model, read out by the train of excitations in ``Acquisition.look_locker``.

    Each excitation multiplies the label that has reached the voxel by the cosine of its flip angle, and does
    not affect label that arrives later. Arteries refill between readouts. The signal is relative to an M0
    that was read with the first flip angle.

    Attributes
    ----------
    inner
        The model of the label without readouts. Its own parameters keep their values.
    transmit
        The relative B1: the actual flip angles divided by the nominal ones.
    """

    inner: KineticModel = BUXTON
    transmit: float = parameter(1.0, "Flip angle over the stated one", "fraction", (0.5, 1.5))

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{self.inner.description}, with the saturation of label by each Look-Locker excitation"

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        times, angles = self._excitations(at.timing)
        # A slice's offset delays every excitation of the train equally.
        train = replace(
            at,
            time=at.time[..., :1] + (times - at.timing.times[0]),
            duration=np.atleast_1d(at.duration)[..., :1],
        )
        left = sum(
            _label_before_excitations(curve, decay, times, angles)
            for curve, decay in self.inner.compartments(train, att, t1)
        )
        return np.take(left, at.timing.readout_numbers(), axis=-1) * self._relative_sines(at.timing)

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        return self.inner.artery(at, arrival) * self._relative_sines(at.timing)

    def equation(self, timing: Acquisition) -> str:
        return (
            f"{self.inner.equation(timing)}; at readout n, a compartment of that signal F and decay time T "
            "gives sin(FA_n)/sin(FA_1) M_n, with M_1 = F_1 and M_n = F_n - (F_(n-1) - cos(FA_(n-1)) M_(n-1)) "
            "exp(-(t_n - t_(n-1))/T)"
        )

    def artery_equation(self, timing: Acquisition) -> str:
        return self.inner.artery_equation(timing)

    def why_unsupported(self, timing: Acquisition) -> str | None:
        if Effect.LABEL_SATURATION not in timing.readout.effects:
            return "it has no Look-Locker readout"
        return self.inner.why_unsupported(timing.without(Effect.LABEL_SATURATION))

    def _excitations(self, timing: Acquisition) -> tuple[np.ndarray, np.ndarray]:
        """Return the times of the excitations in seconds, and the angles that the voxel gets in radians."""
        times, degrees = timing.readout.excitations
        return times, np.radians(degrees) * self.transmit

    def _relative_sines(self, timing: Acquisition) -> np.ndarray:
        """Return the sine of each row's flip angle, relative to that of the first excitation."""
        sines = np.sin(self._excitations(timing)[1])
        return sines[..., timing.readout_numbers()] / sines[..., :1]


def _label_before_excitations(
    free: np.ndarray, decay: Real, times: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """Return the label that is left just before each of N excitations.

    ``free`` (..., N) is the signal without excitations, and ``decay`` its time constant in seconds. ``times``
    are in seconds and ``angles`` in radians. The label that an excitation removes would have decayed too, so
    the deficit fades with ``decay``.
    """
    fading, kept = np.exp(-np.diff(times) / decay), np.cos(angles)
    left = free * np.ones_like(kept)
    for n in range(1, len(times)):
        left[..., n] -= (free[..., n - 1] - kept[..., n - 1] * left[..., n - 1]) * fading[..., n - 1]
    return left
