"""RF pulses, as the nutation frequency in Hz in each microsecond. All last an even number of them."""

from __future__ import annotations

import math

import numpy as np

# A hyperbolic secant leaves at most sech(pi mu / 2)^2 of the spins uninverted (Silver 1985).
_SWEEP, _SECANT_SPAN = 2.2, 5.0
# The share of the nominal B1 down to which it is adiabatic, and the most B1 that it takes, in Hz.
_WEAKEST_FIELD, _STRONGEST_INVERSION = 0.7, 850.0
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
    """A hyperbolic secant, kept short because magnetization decays with T2 on its way down."""
    peak = min(top_b1, _STRONGEST_INVERSION)
    rate = 2 * np.pi * peak * _WEAKEST_FIELD / _SWEEP
    envelope = 1 / np.cosh(_SECANT_SPAN * _axis(2e6 * _SECANT_SPAN / rate))
    return peak * envelope ** (1 + 1j * _SWEEP)
