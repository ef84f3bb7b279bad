"""The transit time, by a scan: the signal is a step function of it, and the likelihood has many peaks."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from ..kinetics.two_compartment import ABV, ATT, CBF, FLIP, T1
from ..numerics.compiled import map_chunks
from ..numerics.grouping import alike_voxels
from .likelihood import Likelihood, stepped_signals
from .pooling import Neighbours, Prior, fit_trend, tissue_trends

STEP = 0.02
GRID = np.arange(0.1, 3.4 + STEP / 2, STEP)
_NEVER = 1e4  # a transit time that leaves no trace of the label
_PEAK_HALF_WIDTH = 0.15
_SPREADS = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # how far a voxel may lie from its neighbours' time
_TISSUE_SPREAD = 0.1  # seconds; keeps the precise times of grey matter from outvoting white
_LONE_SHARE = 0.002  # the prior chance that a voxel's time has nothing to do with its neighbours'


class TransitScan:
    """How well label arriving at each time of ``GRID`` explains each voxel.

    The label's signal is linear in CBF and arterial volume. Its two shapes change slowly with T1 and flip
    angle, so that voxels alike in those share them, and the scan is a matrix product.
    """

    def __init__(self, fit: Likelihood) -> None:
        keys = (
            np.round(np.log(fit.parameters[:, T1]) / 0.3),
            np.round(fit.parameters[:, FLIP] / 15),
            fit.offsets,
        )
        groups = alike_voxels(*keys)
        self._products = np.empty((len(fit.series), 2, len(GRID)), np.float32)
        self._grams = np.empty((len(groups), 3, len(GRID)), np.float32)
        self._group = np.empty(len(fit.series), int)
        self._weight = fit.noise.astype(np.float32)[:, None] ** -2
        map_chunks(
            lambda one: self._correlate(fit, one.start, groups[one.start]), len(groups), 1, fit.n_threads
        )

    def _correlate(self, fit: Likelihood, group: int, voxels: np.ndarray) -> None:
        offset = fit.offsets[voxels[0]]
        shapes = _label_shapes(fit, np.median(fit.parameters[voxels], axis=0), offset)
        self._group[voxels] = group
        self._grams[group] = [
            np.einsum("gn,gn->g", shapes[i], shapes[j]) for i, j in ((0, 0), (0, 1), (1, 1))
        ]
        matrix = shapes.reshape(2 * len(GRID), -1).T.astype(np.float32)
        for part in np.array_split(voxels, 1 + len(voxels) // 1024):
            unlabelled = fit.parameters[part]
            unlabelled[:, ATT] = _NEVER
            residual = fit.series[part] / np.outer(fit.m0[part], fit.gain) - fit.model.signals(
                unlabelled, offset
            )
            self._products[part] = (residual.astype(np.float32) @ matrix).reshape(len(part), 2, -1)

    def log_likelihood(self, cbf: Prior, abv: Prior) -> np.ndarray:
        """(V, G), with CBF and arterial volume integrated over their priors; 0 at each voxel's best time."""

        def run(chunk: slice) -> np.ndarray:
            weight = self._weight[chunk].astype(float)
            gg, gh, hh = self._grams[self._group[chunk]].swapaxes(0, 1) * weight
            g, h = self._products[chunk].swapaxes(0, 1) * weight
            gg, g = gg + 1 / cbf.variance[chunk, None], g + (cbf.mean[chunk] / cbf.variance[chunk])[:, None]
            hh, h = hh + 1 / abv.variance[chunk, None], h + (abv.mean[chunk] / abv.variance[chunk])[:, None]
            hh, h = np.maximum(hh - gh**2 / gg, 1e-12), h - g * gh / gg
            result = (g**2 / gg + h**2 / hh - np.log(gg * hh)) / 2
            return (result - result.max(axis=1, keepdims=True)).astype(np.float32)

        return np.concatenate(map_chunks(run, len(self._group), 256))


def _label_shapes(fit: Likelihood, centre: np.ndarray, offset: float) -> np.ndarray:
    """(2, G, N) signal for a unit of CBF and of arterial volume, less what other parameters can mimic."""
    amounts, unlabelled = np.array([50.0, 0.01]), np.array([centre, centre])
    unlabelled[:, [CBF, ABV]], unlabelled[:, ATT] = np.diag(amounts), _NEVER
    static = stepped_signals(fit.model, unlabelled, offset)
    table = np.repeat(unlabelled[:, None], len(GRID), axis=1)
    table[..., ATT] = GRID
    shapes = (fit.model.signals(table, offset) - static[:, -1:]) / amounts[:, None, None]
    static = static[0, 2:]  # these span MT rate, T1, flip angle and M0
    nuisance = np.linalg.qr(np.column_stack([static.T, fit.basis * static[-1][:, None]]))[0]
    return shapes - shapes @ nuisance @ nuisance.T


def summarise(log_density: np.ndarray) -> Prior:
    """The centre of each voxel's weightiest peak, and the mean square distance from it of all peaks."""
    density = _normalised(log_density)
    grid = GRID.astype(np.float32)
    peak = grid[gaussian_filter1d(density, _PEAK_HALF_WIDTH / 2 / STEP, truncate=2).argmax(axis=1)]
    near = density * (np.abs(grid - peak[:, None]) <= _PEAK_HALF_WIDTH) + np.float32(1e-30)
    centre = near @ grid / near.sum(axis=1)
    variance = np.einsum("vg,vg->v", density, (grid - centre[:, None]) ** 2) + STEP**2 / 12
    return Prior(centre.astype(float), variance.astype(float))


def with_neighbours(log_likelihood: np.ndarray, t1: np.ndarray, neighbours: Neighbours) -> Prior:
    """The transit times under a spatial prior.

    In white matter one voxel cannot tell the true peak from false ones. Neighbours share only the true
    one, so their summed likelihoods find it, and then each voxel is placed near it by its own.
    """
    likeness, trends = neighbours.likeness(t1), tissue_trends(t1)
    weights = neighbours.closeness[0] * likeness[:, : neighbours.closeness[0].shape[1]]
    pointers = np.arange(len(t1) + 1) * weights.shape[1]
    columns = neighbours.index[:, : weights.shape[1]].ravel()
    graph = sparse.csr_array((weights.ravel(), columns, pointers), shape=(len(t1), len(t1)))
    blurred = gaussian_filter1d(_normalised(log_likelihood), 0.06 / STEP, truncate=3, mode="nearest")
    votes = np.log(blurred + np.float32(0.02 / len(GRID)))
    estimate = summarise(log_likelihood + graph @ votes)
    for _ in range(2):
        precision = 1 / (estimate.variance + _TISSUE_SPREAD**2)
        trend = fit_trend(estimate.mean, precision, trends)
        # Neighbours across an edge count only for a voxel that agrees with none.
        same_side = neighbours.likeness(t1, estimate.mean - trend) + 0.01 * likeness
        pooled = next(neighbours.pool(estimate.mean - trend, precision, same_side))
        estimate = summarise(
            log_likelihood + _log_prior(log_likelihood, trend + pooled.mean, pooled.variance)
        )
    return estimate


def _log_prior(log_likelihood: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A Gaussian on a low floor, with the spread that makes the data likeliest."""

    def density(spread: float, voxels: slice) -> np.ndarray:
        total = (variance[voxels, None] + spread**2).astype(np.float32)
        distance = GRID.astype(np.float32) - mean[voxels, None].astype(np.float32)
        return _normalised(-(distance**2) / (2 * total)) + np.float32(_LONE_SHARE / len(GRID))

    sample = np.s_[:: 1 + len(mean) // 500]
    likelihood = _normalised(log_likelihood[sample])
    spread = max(_SPREADS, key=lambda s: np.log(np.einsum("vg,vg->v", likelihood, density(s, sample))).sum())
    return np.log(density(spread, slice(None)))


def _normalised(log_density: np.ndarray) -> np.ndarray:
    density = np.exp(np.maximum(log_density - log_density.max(axis=1, keepdims=True), -40))
    return density / density.sum(axis=1, keepdims=True)
