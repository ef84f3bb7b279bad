"""The timing and flip angles of an inversion-prepared FISP acquisition group."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, UsageError

DEFAULT_TR = 0.012
FEWEST_TRS = 20
# Degrees at even steps along the train: a rounded minimum of the Cramer-Rao bounds on T1 and T2 of grey and
# white matter, within 10 to 75 degrees. The quiet end leaves more magnetization for the next inversion.
_KNOTS = (10, 30, 60, 10, 10, 75, 10, 10, 75, 10, 10, 10, 10)


def default_flip_angles(n_trs: int = 500) -> tuple[float, ...]:
    """Three smooth lobes, with pauses between them in which the magnetization recovers."""
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(np.linspace(0, 1, len(_KNOTS)), _KNOTS)
    return tuple(curve(np.linspace(0, 1, n_trs)).round(2).tolist())


def check_seconds(name: str, value: float, lowest: float, highest: float) -> None:
    """Refuse a time that is out of range, as one in the wrong unit is."""
    if not lowest <= value <= highest:
        raise UsageError(f"{name} is {value:g}; give it in seconds, from {lowest:g} to {highest:g}.")


@dataclass(frozen=True)
class PulseTrain:
    """One group: an inversion, a train of pulses, and a rest. Degrees and seconds.

    ``tr`` has one entry a pulse, and ``ti`` runs from the inversion to the first pulse. The inversion turns
    longitudinal magnetization M into ``-inversion_efficiency * M``.
    """

    flip_angles: tuple[float, ...]
    tr: tuple[float, ...]
    te: float = 0.0007
    ti: float = 0.02
    rest: float = 1.2
    inversion_efficiency: float = 1.0

    def __post_init__(self) -> None:
        angles = np.array(self.flip_angles, float)
        if len(angles) < FEWEST_TRS:
            raise InputError(f"There are {len(angles)} flip angles; a train needs at least {FEWEST_TRS}.")
        if len(self.tr) != len(angles):
            raise InputError(f"There are {len(angles)} flip angles but {len(self.tr)} TRs; give one each.")
        if (wrong := np.flatnonzero(~((angles >= 0) & (angles <= 180)))).size:
            raise InputError(f"Flip angle {wrong[0] + 1} is {angles[wrong[0]]:g}; give 0 to 180 degrees.")
        if angles.max() <= np.pi:
            raise InputError(f"The largest flip angle is {angles.max():g}; give degrees, not radians.")
        for tr in set(self.tr):
            check_seconds("TR (--tr)", tr, 0.001, 0.5)
        check_seconds("TE (--te)", self.te, 0, min(self.tr))
        check_seconds("TI (--ti)", self.ti, 0, 5)
        check_seconds("The rest between groups (--rest)", self.rest, 0, 100)
        if not 0.5 <= self.inversion_efficiency <= 1:
            raise UsageError(f"--inversion-efficiency is {self.inversion_efficiency:g}; give 0.5 to 1.")

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> PulseTrain:
        """Take the entries named like fields. ``tr`` may be one number, and only the angles are needed."""
        angles, tr = settings["flip_angles"], np.atleast_1d(settings.get("tr", DEFAULT_TR)).tolist()
        timing = {
            name: settings[name] for name in ("te", "ti", "rest", "inversion_efficiency") if name in settings
        }
        return cls(tuple(angles), tuple(tr[:1] * len(angles) if len(set(tr)) == 1 else tr), **timing)

    def __len__(self) -> int:
        return len(self.flip_angles)

    @property
    def duration(self) -> float:
        """Seconds from one inversion to the next."""
        return self.ti + sum(self.tr) + self.rest
