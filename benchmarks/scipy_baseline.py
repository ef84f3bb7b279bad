"""The baseline: one ``scipy.optimize.least_squares`` call a voxel, as a researcher would write it.

Repeats are averaged first, and the model is plain NumPy that shares no code with aslflow's.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from aslflow.models.estimators.contract import Estimate, FitInput
from aslflow.models.scan.constants import Constants

BOUNDS = ((0.0, 0.0), (300.0, 3.0))


def buxton(cbf: Any, att: Any, t: Any, tau: Any, pulsed: bool, constants: Constants) -> np.ndarray:
    """Control minus label as a fraction of blood M0 (Buxton 1998)."""
    f, t1_blood = cbf / 6000, constants.t1_blood
    t1 = 1 / (1 / constants.t1_tissue + f / constants.partition_coefficient)
    if pulsed:
        k = 1 / t1_blood - 1 / t1
        shape = (
            np.exp((k - 1 / t1_blood) * t) * (np.exp(-k * att) - np.exp(-k * np.minimum(t, att + tau))) / k
        )
    else:
        inflow = 1 - np.exp(-np.minimum(t - att, tau) / t1)
        shape = t1 * np.exp(-att / t1_blood) * inflow * np.exp(-np.maximum(t - att - tau, 0) / t1)
    return np.where(t > att, 2 * constants.efficiency * f * shape, 0.0)


def fit_with_scipy(
    data: FitInput, voxels: Sequence[int], starts: Sequence[float] = (1.2,), bounds: Any = BOUNDS
) -> np.ndarray:
    """CBF and ATT of some voxels: the best of one fit from each starting ATT."""
    timing = data.difference_timing
    groups = timing.measurement_groups()
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    # In percent, so that SciPy's default tolerances suit the residuals.
    times, tau, weights = timing.times[first], np.array(timing.durations)[first], 100 * np.sqrt(counts)
    offsets = timing.voxel_offsets(data.mask)

    def residuals(x: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return weights * (buxton(x[0], x[1], t, tau, timing.pulsed, data.constants) - y)

    results = []
    for voxel in voxels:
        known = times + offsets[voxel], np.bincount(groups, data.differences[voxel]) / counts
        fits = [least_squares(residuals, (50.0, att), bounds=bounds, args=known) for att in starts]
        results.append(min(fits, key=lambda fit: fit.cost).x)
    return np.array(results)


def cost_excess(data: FitInput, estimate: Estimate, n_voxels: int) -> np.ndarray:
    """How much an estimate's squared residual exceeds the best of seven SciPy fits, as a fraction of it."""
    voxels = np.linspace(0, len(data.differences) - 1, n_voxels).astype(int)
    timing, bounds = data.difference_timing, np.array(list(estimate.details["Bounds"].values())).T
    times = timing.times + timing.voxel_offsets(data.mask)[voxels, None]

    def cost(cbf: np.ndarray, att: np.ndarray) -> np.ndarray:
        curve = buxton(
            cbf[:, None], att[:, None], times, np.array(timing.durations), timing.pulsed, data.constants
        )
        return ((curve - data.differences[voxels]) ** 2).sum(axis=1)

    reference = fit_with_scipy(data, voxels, np.linspace(0.1, bounds[1, 1] - 0.1, 7), bounds)
    return cost(estimate.maps["cbf"][voxels], estimate.maps["att"][voxels]) / (cost(*reference.T) + 1e-30) - 1


def scipy_seconds_per_voxel(data: FitInput, n_voxels: int = 500) -> float:
    """CPU seconds a voxel of the single-start loop, on voxels spread evenly through the mask."""
    voxels = np.linspace(0, len(data.differences) - 1, n_voxels).astype(int)
    start = time.process_time()
    fit_with_scipy(data, voxels)
    return (time.process_time() - start) / n_voxels
