"""The fastest variable-density spiral that a gradient system allows."""

from __future__ import annotations

import math

import numpy as np

GAMMA_HZ_PER_T = 42.577478e6
_STEPS = 20_000
# Keeps the error of the integration on the safe side of the limits.
_MARGIN = 0.998
_LONGEST_DWELL_NS, _DWELL_STEP_NS = 4000, 200


class SpiralArm:
    """One arm from the centre outward. The receiver and the gradients each follow it at their own rate.

    It is undersampled ``interleaves`` times at the centre, rising linearly ``thinning``-fold to the edge.
    ``fov`` is in mm, ``max_gradient`` in mT/m and ``max_slew`` in T/m/s.
    """

    def __init__(
        self,
        matrix: int,
        fov: float,
        interleaves: float,
        max_gradient: float,
        max_slew: float,
        thinning: float = 2.0,
    ) -> None:
        self._per_tesla = per_tesla = GAMMA_HZ_PER_T * fov / matrix / 1000
        top_speed = _MARGIN * per_tesla * max_gradient / 1000
        top_acceleration = _MARGIN * per_tesla * max_slew
        # The radius obeys dr/dangle = pitch + growth * r.
        self._pitch = pitch = interleaves / matrix / (2 * np.pi)
        self._growth = growth = pitch * (thinning - 1) / 0.5
        self._angles = angles = np.linspace(0, 1, _STEPS) ** 2 * math.log(thinning) / growth
        radius = pitch * np.expm1(growth * angles) / growth
        slope = pitch + growth * radius
        stretch = np.hypot(radius, slope)
        curvature = (radius**2 + 2 * slope**2 - radius * growth * slope) / stretch**3
        steps = np.diff(angles) * (stretch[1:] + stretch[:-1]) / 2
        speeds = [0.0]
        for step, bend in zip(steps.tolist(), curvature[1:].tolist(), strict=True):
            # Turning takes its share of the slew rate first; the remainder speeds the trajectory up.
            spare = math.sqrt(max(top_acceleration**2 - (bend * speeds[-1] ** 2) ** 2, 0))
            free = math.sqrt(speeds[-1] ** 2 + 2 * spare * step)
            speeds.append(min(free, top_speed, math.sqrt(top_acceleration / bend)))
        self._times = np.concatenate([[0], np.cumsum(2 * steps / np.add(speeds[1:], speeds[:-1]))])
        self._nyquist_dwell = 1 / (matrix * max(speeds))

    def _position(self, angles: np.ndarray) -> np.ndarray:
        return self._pitch * np.expm1(self._growth * angles) / self._growth * np.exp(1j * angles)

    def _intervals(self, dwell: float) -> int:
        """The arm is slowed by less than one sample, so that the last sample lies on the edge."""
        return math.ceil(self._times[-1] / dwell)

    def default_dwell(self) -> float:
        """4 microseconds, or as much less as keeps neighbouring samples within 1/FOV. In seconds."""
        steps = max(math.floor(self._nyquist_dwell * 1e9 / _DWELL_STEP_NS), 1)
        return min(steps * _DWELL_STEP_NS, _LONGEST_DWELL_NS) / 1e9

    def samples(self, dwell: float) -> np.ndarray:
        """``kx + i ky`` in cycles per voxel, every ``dwell`` s."""
        times = np.linspace(0, self._times[-1], self._intervals(dwell) + 1)
        return self._position(np.interp(times, self._times, self._angles))

    def gradient(self, dwell: float, raster: float, lead: float = 0.0) -> np.ndarray:
        """The mean of ``Gx + i Gy`` over each ``raster`` s, in mT/m, that passes through ``samples(dwell)``.

        The first sample comes ``lead`` s after the start. A mean breaks no limit that the curve keeps.
        """
        from scipy.interpolate import CubicSpline

        duration = self._intervals(dwell) * dwell
        path = CubicSpline(self._times * duration / self._times[-1], self._position(self._angles))
        edges = np.arange(math.ceil((lead + duration) / raster - 1e-9) + 1) * raster - lead
        # After the last sample, the gradient is held to the end of its raster step.
        positions = path(np.clip(edges, 0, duration)) + path(duration, 1) * np.maximum(edges - duration, 0)
        return np.diff(positions) / raster / self._per_tesla * 1000
