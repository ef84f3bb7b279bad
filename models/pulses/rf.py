"""RF pulses, as the nutation frequency in Hz in each microsecond. All last an even number of them."""

from __future__ import annotations

import math

import numpy as np

# The inversion's length in turns about its peak B1, half its sweep over that B1, and how sharply frequency
# and amplitude rise. Of the shapes tried that invert 99% at 0.7 of the nominal B1, this lost least to T2.
_TURNS, _SWEEP, _TAN_END, _RISE = 2.04, 15.7, 22.0, 10.0
_STRONGEST_INVERSION = 850.0
FAT_SHIFT_PPM = -3.45


def _axis(duration: float) -> np.ndarray:
    """The middle of each microsecond, from -1 to 1."""
    count = 2 * math.ceil(duration / 2)
    return (2 * np.arange(count) + 1) / count - 1


def _turning(shape: np.ndarray, degrees: float) -> np.ndarray:
    return shape * degrees / 360 / (shape.sum() * 1e-6)


def hard_pulse(degrees: float, top_b1: float) -> np.ndarray:
    """The shortest rectangle."""
    return _turning(np.ones_like(_axis(degrees / 360 / top_b1 * 1e6)), degrees)


def hann_pulse(degrees: float, duration: float) -> np.ndarray:
    """One period of a raised cosine."""
    return _turning(1 + np.cos(np.pi * _axis(duration)), degrees)


def sinc_pulse(degrees: float, time_bandwidth: float, shortest: float, top_b1: float) -> np.ndarray:
    """A Hann-windowed sinc, as much longer than ``shortest`` microseconds as B1 demands."""

    def of_length(duration: float) -> np.ndarray:
        axis = _axis(duration)
        return _turning(np.sinc(axis * time_bandwidth / 2) * (1 + np.cos(np.pi * axis)), degrees)

    trial = of_length(shortest)
    return of_length(len(trial) * max(trial.max() / top_b1, 1))


def fat_pulse(tesla: float) -> np.ndarray:
    """A Gaussian of 90 degrees, narrow enough to spare water when it is tuned to fat."""
    return _turning(np.exp(-0.5 * (3 * _axis(24_000 / tesla)) ** 2), 90)


def adiabatic_inversion(top_b1: float) -> np.ndarray:
    """A tanh/tan full passage, which is short: magnetization decays with T2 on its way down."""
    peak = min(top_b1, _STRONGEST_INVERSION)
    axis = _axis(1e6 * _TURNS / peak)
    frequency = peak * _SWEEP * np.tan(math.atan(_TAN_END) * axis) / _TAN_END
    turns = (np.cumsum(frequency) - frequency / 2) / 1e6
    return peak * np.tanh(_RISE * (1 - np.abs(axis))) * np.exp(2j * np.pi * turns)
