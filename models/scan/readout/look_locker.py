"""The Look-Locker readout: a train of low-flip-angle excitations follows each labeling period."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....errors import InputError
from .effects import Effect
from .plain import Readout

_SAME_TIME = 1e-5  # seconds


class LookLockerReadout(Readout):
    """Each excitation gives one delay's image, and saturates some of the label that has arrived."""

    name = "Look-Locker"
    has_plain_timing = False

    @property
    def effects(self) -> tuple[Effect, ...]:
        return (Effect.LABEL_SATURATION,)

    @property
    def n_excitations(self) -> int:
        return len(self.timing.look_locker)

    @property
    def excitations(self) -> tuple[np.ndarray, np.ndarray]:
        times, angles = np.transpose(self.timing.look_locker)
        return times, angles

    @property
    def signal_fraction(self) -> float:
        return float(np.sin(np.radians(self.excitations[1][0])))

    def excitation_numbers(self) -> np.ndarray:
        return np.abs(self.timing.times[:, None] - self.excitations[0]).argmin(axis=1)

    def label_numbers(self) -> np.ndarray:
        first = self.timing.first_echoes()
        return np.maximum.accumulate(first * (self.excitation_numbers() == 0))[first]

    def details(self) -> list[str]:
        low, high = self.excitations[1].min(), self.excitations[1].max()
        angles = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        return [f"{self.n_excitations} Look-Locker readouts of {angles} degrees after each label"]

    def sidecar_fields(self) -> dict[str, Any]:
        return {"LookLocker": True}

    def protocol_kind(self) -> str:
        scheme = self.timing.scheme
        return "look-locker" if scheme.supports_blocks else f"look-locker-{scheme.name.lower()}"

    def validate(self) -> None:
        super().validate()
        timing, (times, angles) = self.timing, self.excitations
        labeled = timing.labeled_volumes()
        durations = {timing.durations[volume] for volume in labeled}
        if timing.encoding is not None or timing.fingerprinting or len(durations) > 1:
            raise InputError(
                "A Look-Locker readout can be modelled only with a single LabelingDuration, and without "
                "time encoding or fingerprinting. Store each label duration as its own run or, if only one "
                "readout follows each labeling period, set LookLocker to false."
            )
        if not ((np.diff(times) > 0).all() and (angles > 0).all() and (angles <= 90).all()):
            raise InputError(
                f"The Look-Locker excitations are at {times.tolist()} s, with flip angles of "
                f"{angles.tolist()} degrees. The times must increase, and each angle must be above 0 and at "
                "most 90. Check PostLabelingDelay and FlipAngle."
            )
        if (np.abs(times[self.excitation_numbers()] - timing.times)[labeled] > _SAME_TIME).any():
            raise InputError(
                "A volume is read at a time when there is no Look-Locker excitation, so its signal cannot "
                f"be modelled. The excitations are at {times.tolist()} s from the start of labeling. Check "
                "PostLabelingDelay against them."
            )
