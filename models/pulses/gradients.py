"""Gradient waveforms within a scanner's limits: trapezoids, and the variable-density spiral.

A gradient's area is the k-space distance that it covers, in cycles per metre.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .scanner import GAMMA_HZ_PER_T, Scanner, microseconds

_SPIRAL_STEPS = 20_000  # points along the spiral at which its speed is integrated
_SPIRAL_LIMIT_MARGIN = 0.998  # the fraction of each limit that is used, to absorb the integration error
_LONGEST_DWELL_NS = 4000
_DWELL_STEP_NS = 200  # the default dwell time is a multiple of this


class Corners(NamedTuple):
    """The corners of a piecewise-linear gradient: ``times`` in microseconds, ``amplitudes`` in Hz/m."""

    times: np.ndarray
    amplitudes: np.ndarray

    @property
    def duration(self) -> int:
        """Microseconds from the start of its block to its last corner."""
        return int(self.times[-1])

    def then(self, other: Corners) -> Corners:
        """Return this gradient followed immediately by ``other``."""
        return Corners(
            np.append(self.times, self.duration + other.times[1:]),
            np.append(self.amplitudes, other.amplitudes[1:]),
        )


def _trapezoid(amplitude: float, ramp: int, flat: int, delay: int = 0) -> Corners:
    """Return the corners of a trapezoid.

    Parameters
    ----------
    amplitude
        Of the plateau, in Hz/m.
    ramp, flat, delay
        The durations of each ramp, of the plateau and of the pause before it starts, in microseconds.
    """
    times, kept = np.unique(delay + np.cumsum([0, ramp, flat, ramp]), return_index=True)
    return Corners(times, np.array([0, amplitude, amplitude, 0])[kept])


def lobe(area: float, scanner: Scanner, duration: int = 0) -> Corners:
    """Return the shortest trapezoid with this area, or a weaker one that lasts ``duration`` microseconds."""
    size = abs(area) * 1e6
    shortest_ramp = min(math.sqrt(size / scanner.top_slew), scanner.top_gradient / scanner.top_slew)
    ramp = max(scanner.ceil(shortest_ramp), scanner.raster)
    width = max(scanner.ceil(size / scanner.top_gradient), ramp, duration - ramp)
    return _trapezoid(area * 1e6 / width, ramp, width - ramp)


class SliceSelection(NamedTuple):
    """A slice-selection gradient, and its timing relative to the RF pulse.

    Attributes
    ----------
    gradient
        The trapezoid.
    rf_delay
        Microseconds from the start of the block to the start of the RF pulse.
    area_before, area_after
        The gradient's area before and after the centre of the pulse, in cycles per metre.
    """

    gradient: Corners
    rf_delay: int
    area_before: float
    area_after: float


def slice_selection(amplitude: float, rf_duration: int, scanner: Scanner) -> SliceSelection:
    """Return a trapezoid of ``amplitude`` Hz/m whose plateau covers a pulse of ``rf_duration`` microseconds.

    The plateau and the pulse start together, as early as the ramp and the RF dead time allow.
    """
    ramp, flat = scanner.ceil(abs(amplitude) / scanner.top_slew), scanner.ceil(rf_duration)
    start = max(ramp, scanner.ceil(microseconds(scanner.rf_dead_time)))
    before, after = (
        (ramp / 2 + time) * amplitude / 1e6 for time in (rf_duration / 2, flat - rf_duration / 2)
    )
    return SliceSelection(_trapezoid(amplitude, ramp, flat, start - ramp), start, before, after)


def with_rewinder(waveform: np.ndarray, scanner: Scanner) -> np.ndarray:
    """Append a ramp-down and a rewinder to ``Gx + i Gy``, so that it ends at the centre of k-space.

    The waveform is in Hz/m on the gradient raster. The result has a zero at each end, so that its area is the
    same whether a scanner holds each value or interpolates between them.
    """
    steps = math.ceil(abs(waveform[-1]) / (scanner.top_slew * scanner.raster))
    ramped_down = np.concatenate([[0], waveform, np.linspace(waveform[-1], 0, steps + 1)[1:]])
    k_end = ramped_down.sum() * scanner.raster / 1e6
    rewinder = lobe(abs(k_end), scanner)
    midpoints = np.arange(scanner.raster / 2, rewinder.duration, scanner.raster)
    return np.concatenate([ramped_down, -k_end / abs(k_end) * np.interp(midpoints, *rewinder), [0]])


class SpiralArm:
    """The fastest variable-density spiral, from the centre of k-space outward, within the gradient limits.

    Parameters
    ----------
    matrix, fov
        The side of the image, in voxels and in mm.
    interleaves
        The undersampling factor of this one arm at the centre of k-space.
    max_gradient, max_slew
        Limits on the gradient vector, in mT/m and T/m/s.
    edge_undersampling
        The undersampling grows linearly with the radius, to this multiple of ``interleaves`` at the edge.
    """

    def __init__(
        self,
        matrix: int,
        fov: float,
        interleaves: float,
        max_gradient: float,
        max_slew: float,
        edge_undersampling: float = 2.0,
    ) -> None:
        # K-space speed in cycles per voxel per second, for a gradient of 1 T/m.
        self._per_tesla = per_tesla = GAMMA_HZ_PER_T * fov / matrix / 1000
        max_speed = _SPIRAL_LIMIT_MARGIN * per_tesla * max_gradient / 1000
        max_acceleration = _SPIRAL_LIMIT_MARGIN * per_tesla * max_slew
        # The radius obeys dr/dangle = pitch + growth * r.
        self._pitch = pitch = interleaves / matrix / (2 * np.pi)
        self._growth = growth = pitch * (edge_undersampling - 1) / 0.5
        self._angles = angles = np.linspace(0, 1, _SPIRAL_STEPS) ** 2 * math.log(edge_undersampling) / growth
        radius = pitch * np.expm1(growth * angles) / growth
        slope = pitch + growth * radius
        arc_per_radian = np.hypot(radius, slope)
        curvature = (radius**2 + 2 * slope**2 - radius * growth * slope) / arc_per_radian**3
        steps = np.diff(angles) * (arc_per_radian[1:] + arc_per_radian[:-1]) / 2
        speeds = [0.0]
        for step, bend in zip(steps.tolist(), curvature[1:].tolist(), strict=True):
            # The centripetal acceleration uses part of the slew rate. What remains increases the speed.
            tangential = math.sqrt(max(max_acceleration**2 - (bend * speeds[-1] ** 2) ** 2, 0))
            accelerated = math.sqrt(speeds[-1] ** 2 + 2 * tangential * step)
            speeds.append(min(accelerated, max_speed, math.sqrt(max_acceleration / bend)))
        self._times = np.concatenate([[0], np.cumsum(2 * steps / np.add(speeds[1:], speeds[:-1]))])
        self._nyquist_dwell = 1 / (matrix * max(speeds))

    def _position(self, angles: np.ndarray) -> np.ndarray:
        """Return ``kx + i ky`` in cycles per voxel, at these angles along the spiral in radians."""
        return self._pitch * np.expm1(self._growth * angles) / self._growth * np.exp(1j * angles)

    def _intervals(self, dwell: float) -> int:
        """Count the dwell times in the arm, rounding up so that the last sample lies on the edge."""
        return math.ceil(self._times[-1] / dwell)

    def default_dwell(self) -> float:
        """Return the longest dwell in seconds, up to 4 microseconds, that keeps samples within 1/FOV."""
        steps = max(math.floor(self._nyquist_dwell * 1e9 / _DWELL_STEP_NS), 1)
        return min(steps * _DWELL_STEP_NS, _LONGEST_DWELL_NS) / 1e9

    def samples(self, dwell: float) -> np.ndarray:
        """Return ``kx + i ky`` in cycles per voxel, sampled every ``dwell`` seconds."""
        times = np.linspace(0, self._times[-1], self._intervals(dwell) + 1)
        return self._position(np.interp(times, self._times, self._angles))

    def gradient(self, dwell: float, raster: float, lead: float = 0.0) -> np.ndarray:
        """Return the waveform ``Gx + i Gy`` in mT/m whose trajectory passes through ``samples(dwell)``.

        Each value is the mean over ``raster`` seconds, so it respects every limit that the continuous curve
        does. The first sample is taken ``lead`` seconds after the waveform starts.
        """
        from scipy.interpolate import CubicSpline

        duration = self._intervals(dwell) * dwell
        path = CubicSpline(self._times * duration / self._times[-1], self._position(self._angles))
        edges = np.arange(math.ceil((lead + duration) / raster - 1e-9) + 1) * raster - lead
        # After the last sample, the gradient is held to the end of its raster step.
        positions = path(np.clip(edges, 0, duration)) + path(duration, 1) * np.maximum(edges - duration, 0)
        return np.diff(positions) / raster / self._per_tesla * 1000
