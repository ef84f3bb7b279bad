"""Gradient lobes that keep a scanner's limits. Areas are in cycles per metre."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .scanner import Scanner, microseconds


class Corners(NamedTuple):
    """A gradient that is linear between these times, in microseconds, and amplitudes, in Hz/m."""

    times: np.ndarray
    amplitudes: np.ndarray

    @property
    def duration(self) -> int:
        """From the start of its block."""
        return int(self.times[-1])

    def then(self, other: Corners) -> Corners:
        """Followed at once by another."""
        return Corners(
            np.append(self.times, self.duration + other.times[1:]),
            np.append(self.amplitudes, other.amplitudes[1:]),
        )


def _trapezoid(amplitude: float, ramp: int, flat: int, delay: int = 0) -> Corners:
    times, kept = np.unique(delay + np.cumsum([0, ramp, flat, ramp]), return_index=True)
    return Corners(times, np.array([0, amplitude, amplitude, 0])[kept])


def lobe(area: float, scanner: Scanner, duration: int = 0) -> Corners:
    """The shortest trapezoid of this area, or a gentler one that fills ``duration``."""
    size = abs(area) * 1e6
    fastest = min(math.sqrt(size / scanner.top_slew), scanner.top_gradient / scanner.top_slew)
    ramp = max(scanner.ceil(fastest), scanner.raster)
    width = max(scanner.ceil(size / scanner.top_gradient), ramp, duration - ramp)
    return _trapezoid(area * 1e6 / width, ramp, width - ramp)


class Selection(NamedTuple):
    """The gradient under an RF pulse, when that pulse starts, and the gradient's areas around its centre."""

    gradient: Corners
    rf_delay: int
    area_before: float
    area_after: float


def selection(amplitude: float, rf_duration: int, scanner: Scanner) -> Selection:
    """A plateau that starts with the pulse, as early as its ramp and the RF dead time allow."""
    ramp, flat = scanner.ceil(abs(amplitude) / scanner.top_slew), scanner.ceil(rf_duration)
    start = max(ramp, scanner.ceil(microseconds(scanner.rf_dead_time)))
    before, after = (
        (ramp / 2 + time) * amplitude / 1e6 for time in (rf_duration / 2, flat - rf_duration / 2)
    )
    return Selection(_trapezoid(amplitude, ramp, flat, start - ramp), start, before, after)


def rewound(waveform: np.ndarray, scanner: Scanner) -> np.ndarray:
    """``Gx + i Gy`` on the raster, continued to rest at the centre of k-space.

    It has a zero at each end, so that its area is the same whether a player steps or interpolates.
    """
    steps = math.ceil(abs(waveform[-1]) / (scanner.top_slew * scanner.raster))
    stopped = np.concatenate([[0], waveform, np.linspace(waveform[-1], 0, steps + 1)[1:]])
    reached = stopped.sum() * scanner.raster / 1e6
    back = lobe(abs(reached), scanner)
    middles = np.arange(scanner.raster / 2, back.duration, scanner.raster)
    return np.concatenate([stopped, -reached / abs(reached) * np.interp(middles, *back), [0]])
