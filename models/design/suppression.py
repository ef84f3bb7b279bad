"""Background suppression: a saturation, then inversions timed to leave little static signal."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

STATIC_T1S = np.array([0.85, 1.3, 1.65, 4.0])  # about those of white and grey matter, blood and CSF at 3 T
# Magnitude images lose the sign of control minus label below 0, so the aim is above it.
_AIM, _UNDERSHOOT_WEIGHT = 0.05, 10.0
_TICK = 1e-4


def static_signal(saturation: float, inversions: ArrayLike, readout: float) -> np.ndarray:
    """Each of ``STATIC_T1S``'s magnetisation at the readout, over M0, after ideal pulses at these seconds."""
    level = np.zeros(len(STATIC_T1S))
    for interval in np.diff(np.hstack([saturation, inversions, readout])):
        level = 1 - (1 + level) * np.exp(-interval / STATIC_T1S)
    return level


@lru_cache(maxsize=1024)
def pulse_times(count: int, length: float, label_end: float, readout: float) -> tuple[float, ...]:
    """The best centres of inversions between a label and its readout, in seconds from the saturation's start.

    The saturation and each inversion take ``length``, and as long again stays free before the readout.
    """
    slack = max(readout - label_end - (count + 1) * length, 0.0)
    packed = label_end + length * (np.arange(count) + 0.5)

    def waits(shares: np.ndarray) -> np.ndarray:
        """Each pulse waits for a share of the slack that is left, so that no two can overlap."""
        return slack * (1 - np.cumprod(1 - shares))

    def misfit(shares: np.ndarray) -> np.ndarray:
        excess = static_signal(length / 2, packed + waits(shares), readout) - _AIM
        return np.where(excess < 0, _UNDERSHOOT_WEIGHT * excess, excess)

    starts = np.full(count, 0.5), np.linspace(0.05, 0.95, count)
    best = min((least_squares(misfit, start, bounds=(0, 1)) for start in starts), key=lambda fit: fit.cost)
    return tuple((packed + np.floor(waits(best.x) / _TICK + 1e-6) * _TICK).round(6).tolist())
