"""Per-voxel SciPy fits of the two-compartment model: the baselines of benchmarks/fingerprint.py.

They have a compiled one-voxel simulator of their own. aslflow's works on 64 voxels at once, and calling it
for one would make the baseline slower than it need be.
"""

from __future__ import annotations

import numba
import numpy as np
from scipy.optimize import least_squares

from aslflow.models.scan.acquisition import Acquisition

# CBF, ATT, arterial volume, MT rate, T1, flip angle, and M0 over the first frame.
START = np.array([50.0, 1.2, 0.01, 0.015, 1.3, 90.0, 1.0])
LOW = np.array([0.0, 0.1, 0.0, 0.0, 0.2, 20.0, 0.5])
HIGH = np.array([300.0, 3.4, 0.2, 0.1, 6.0, 160.0, 2.0])


@numba.njit
def _signal(x: np.ndarray, times: np.ndarray, kinds: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """``kinds`` is 0 for an excitation and 1 where RF switches; the label switches at ``edges``."""
    cbf, att, abv, mt_rate, t1, flip, m0 = x
    flow, drop = cbf / 6000, 2 * 0.85 * np.exp(-att / 1.65)
    sine, cosine = np.sin(np.radians(flip)), np.cos(np.radians(flip))
    out = np.empty(np.sum(kinds == 0))
    tissue, now, rf, event, edge, frame = 1.0, 0.0, 0, 0, 0, 0
    while frame < len(out):
        stop = min(times[event], edges[edge] + att)
        artery, rate = 1 - drop * (edge % 2), 1 / t1 + flow / 0.9 + rf * mt_rate
        steady = (1 / t1 + flow * artery) / rate
        tissue, now = steady + (tissue - steady) * np.exp(-rate * (stop - now)), stop
        if stop < times[event]:
            edge += 1
            continue
        if kinds[event]:
            rf = 1 - rf
        else:
            out[frame] = m0 * ((1 - abv) * tissue + abv * artery) * sine
            tissue, frame = tissue * cosine, frame + 1
        event += 1
    return out


class VoxelFit:
    """``scipy.optimize.least_squares`` with its default tolerances, one voxel a call."""

    def __init__(self, timing: Acquisition) -> None:
        excitations, durations = np.cumsum(timing.repetition_times), np.array(timing.durations)
        pulses = (excitations - timing.delays)[:, None] - durations[:, None] * [1, 0]
        times = np.append(excitations, pulses[durations > 0])
        order = np.argsort(times)
        edges = np.append(pulses[timing.indices("label")], np.inf)
        self.events = times[order], (order >= len(timing)).astype(int), edges
        self.signal(START)

    def signal(self, x: np.ndarray) -> np.ndarray:
        """One voxel's series."""
        return _signal(x, *self.events)

    def fingerprint(self, series: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """Six parameters, M0, and the terms of a drift basis (N, K)."""
        data, free = series / series[0], np.ones(drift.shape[1])
        return least_squares(
            lambda x: self.signal(x[:7]) * (1 + drift @ x[7:]) - data,
            np.append(START, 0 * free),
            bounds=(np.append(LOW, -free), np.append(HIGH, free)),
            x_scale=np.append(START, 0.01 * free),
        ).x

    def two_stage(self, series: np.ndarray, rounds: int) -> np.ndarray:
        """M0 and T1, then CBF, ATT and arterial volume, for some rounds."""
        data, x = series / series[0], START.copy()

        def residual(values: np.ndarray, free: list[int]) -> np.ndarray:
            x[free] = values
            return self.signal(x) - data

        for free in ([4, 6], [0, 1, 2]) * rounds:
            bounds = LOW[free], HIGH[free]
            x[free] = least_squares(residual, x[free], bounds=bounds, x_scale=START[free], args=(free,)).x
        return x
