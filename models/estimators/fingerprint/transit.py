"""The transit time from a scan's likelihood, which has many peaks, and from the neighbours'."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from .pooling import Neighbours, Prior, fit_trend, tissue_trends
from .scan import GRID, STEP

_PEAK_HALF_WIDTH = 0.15
_SPREADS = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # how far a voxel may lie from its neighbours' time
_TISSUE_SPREAD = 0.1  # seconds; keeps the precise times of grey matter from outvoting white
LONE_SHARE = 0.002  # the prior chance that a voxel's time has nothing to do with its neighbours'


def summarise(log_density: np.ndarray) -> Prior:
    """The centre of each voxel's weightiest peak, and the mean square distance from it of all peaks."""
    density = _normalised(log_density)
    grid = GRID.astype(np.float32)
    peak = grid[gaussian_filter1d(density, _PEAK_HALF_WIDTH / 2 / STEP, truncate=2).argmax(axis=1)]
    near = density * (np.abs(grid - peak[:, None]) <= _PEAK_HALF_WIDTH) + np.float32(1e-30)
    centre = near @ grid / near.sum(axis=1)
    return Prior(centre.astype(float), _mean_square(density, centre))


def _mean_square(density: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.einsum("vg,vg->v", density, _squared_distance(centre)).astype(float) + STEP**2 / 12


def _squared_distance(times: np.ndarray) -> np.ndarray:
    return (GRID.astype(np.float32) - times[:, None].astype(np.float32)) ** 2


def with_neighbours(
    log_likelihood: np.ndarray, t1: np.ndarray, neighbours: Neighbours
) -> tuple[Prior, Prior]:
    """The transit times under a spatial prior, and that prior.

    In white matter one voxel cannot tell the true peak from false ones. Neighbours share only the true
    one, so their summed likelihoods find it, and then each voxel is placed near it by its own.
    """
    likeness, trends = neighbours.likeness(t1), tissue_trends(t1)
    closeness = neighbours.closeness[neighbours.inflation > 2]  # shared noise needs more voters
    weights = closeness * likeness[:, : closeness.shape[1]]
    pointers = np.arange(len(t1) + 1) * weights.shape[1]
    columns = neighbours.index[:, : weights.shape[1]].ravel()
    graph = sparse.csr_array((weights.ravel(), columns, pointers), shape=(len(t1), len(t1)))
    blurred = gaussian_filter1d(_normalised(log_likelihood), 0.06 / STEP, truncate=3, mode="nearest")
    votes = np.log(blurred + np.float32(0.02 / len(GRID)))
    estimate = summarise(log_likelihood + graph @ votes / np.float32(np.sqrt(neighbours.inflation)))
    for _ in range(2):
        precision = 1 / (estimate.variance + _TISSUE_SPREAD**2)
        trend = fit_trend(estimate.mean, precision, trends)
        # Neighbours across an edge count only for a voxel that agrees with none.
        same_side = neighbours.likeness(t1, estimate.mean - trend) + 0.01 * likeness
        pooled = next(neighbours.pool(estimate.mean - trend, precision, same_side))
        # Noise that neighbours share is the voxel's too. A prior widened for it would let the voxel follow
        # that noise to late times, so it enters only the variance that is reported.
        unshared = pooled.variance / neighbours.inflation
        prior = _widened(log_likelihood, trend + pooled.mean, unshared)
        estimate = summarise(log_likelihood + np.log(_density(prior.mean, prior.variance)))
    wide = _density(prior.mean, prior.variance + pooled.variance - unshared)
    variance = _mean_square(_normalised(log_likelihood + np.log(wide)), estimate.mean)
    return Prior(estimate.mean, variance), prior


def _density(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A Gaussian on a low floor."""
    exponent = -_squared_distance(mean) / (2 * variance[:, None].astype(np.float32))
    return _normalised(exponent) + np.float32(LONE_SHARE / len(GRID))


def _widened(log_likelihood: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Prior:
    """The prior with the added spread that makes the data likeliest."""
    sample = np.s_[:: 1 + len(mean) // 500]
    likelihood = _normalised(log_likelihood[sample])

    def evidence(spread: float) -> float:
        density = _density(mean[sample], variance[sample] + spread**2)
        return float(np.log(np.einsum("vg,vg->v", likelihood, density)).sum())

    return Prior(mean, variance + max(_SPREADS, key=evidence) ** 2)


def _normalised(log_density: np.ndarray) -> np.ndarray:
    density = np.exp(np.maximum(log_density - log_density.max(axis=1, keepdims=True), -40))
    return density / density.sum(axis=1, keepdims=True)
