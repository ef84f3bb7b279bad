"""The ATT of each voxel from its likelihood on the grid, which has many peaks, and from its neighbours."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from .att_search import ATT_GRID, ATT_STEP
from .spatial_prior import Gaussian, Neighbours, fit_trend, t1_trend_basis

OUTLIER_PROBABILITY = 0.002  # the prior probability that a voxel's ATT is unrelated to its neighbours'
_PEAK_HALF_WIDTH = 0.15  # seconds
_CANDIDATE_SDS = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # seconds; of a voxel's ATT about its neighbours'
# Added to each voxel's SD when neighbours are weighted, so that the precise ATTs of grey matter do not
# outweigh those of white matter. In seconds.
_WEIGHTING_SD = 0.1
_VOTE_BLUR_SD = 0.06  # seconds; lets neighbours of slightly different ATT support the same peak
_VOTE_FLOOR = 0.02  # a probability that is spread over the grid, so that no one neighbour can veto an ATT
_ACROSS_EDGE_WEIGHT = 0.01  # of a neighbour whose ATT differs; it matters only if all of them differ
_SAMPLE_VOXELS = 500  # from which the prior's width is chosen


def att_from_density(log_density: np.ndarray) -> Gaussian:
    """Estimate each voxel's ATT, in seconds, from its log density (V, G) on ``ATT_GRID``.

    The mean is the centroid of the peak that holds the most probability. The variance is taken about that
    value over the whole grid, so it includes the other peaks.
    """
    density = _normalised(log_density)
    grid = ATT_GRID.astype(np.float32)
    peak = grid[gaussian_filter1d(density, _PEAK_HALF_WIDTH / 2 / ATT_STEP, truncate=2).argmax(axis=1)]
    near_peak = density * (np.abs(grid - peak[:, None]) <= _PEAK_HALF_WIDTH) + np.float32(1e-30)
    centre = near_peak @ grid / near_peak.sum(axis=1)
    return Gaussian(centre.astype(float), _variance_about(density, centre))


def att_with_spatial_prior(
    log_likelihood: np.ndarray, t1: np.ndarray, neighbours: Neighbours
) -> tuple[Gaussian, Gaussian]:
    """Estimate each voxel's ATT under a spatial prior, and return the estimate and that prior.

    In white matter, one voxel's ``log_likelihood`` (V, G) has false peaks as high as the true one. Neighbours
    of similar ``t1`` (V,) share only the true peak, so their summed log likelihoods find it. A prior is then
    centred on the neighbours' estimates, and the voxel's own likelihood places it within that prior.
    """
    similarity, basis = neighbours.similarity(t1), t1_trend_basis(t1)
    estimate = att_from_density(log_likelihood + _neighbour_votes(log_likelihood, similarity, neighbours))
    for _ in range(2):
        precision = 1 / (estimate.variance + _WEIGHTING_SD**2)
        trend = fit_trend(estimate.mean, precision, basis)
        weights = neighbours.similarity(t1, estimate.mean - trend) + _ACROSS_EDGE_WEIGHT * similarity
        local = next(neighbours.local_means(estimate.mean - trend, precision, weights))
        # Noise that the neighbours share is in the voxel too. If it widened the prior, the voxel would follow
        # that noise to late ATTs. So it enters only the variance that is reported.
        independent_variance = local.variance / neighbours.inflation
        prior = _widened_prior(log_likelihood, trend + local.mean, independent_variance)
        estimate = att_from_density(log_likelihood + np.log(_prior_density(prior.mean, prior.variance)))
    full_prior = _prior_density(prior.mean, prior.variance + local.variance - independent_variance)
    variance = _variance_about(_normalised(log_likelihood + np.log(full_prior)), estimate.mean)
    return Gaussian(estimate.mean, variance), prior


def _neighbour_votes(
    log_likelihood: np.ndarray, similarity: np.ndarray, neighbours: Neighbours
) -> np.ndarray:
    """Sum the neighbours' blurred log likelihoods (V, G), weighted by distance and ``similarity``."""
    # Correlated noise needs the next larger neighbourhood.
    distance_weights = neighbours.distance_weights[1 if neighbours.inflation > 2 else 0]
    n_voxels, size = distance_weights.shape
    weights = distance_weights * similarity[:, :size]
    graph = sparse.csr_array(
        (weights.ravel(), neighbours.index[:, :size].ravel(), np.arange(n_voxels + 1) * size),
        shape=(n_voxels, n_voxels),
    )
    blurred = gaussian_filter1d(
        _normalised(log_likelihood), _VOTE_BLUR_SD / ATT_STEP, truncate=3, mode="nearest"
    )
    votes = np.log(blurred + np.float32(_VOTE_FLOOR / len(ATT_GRID)))
    return graph @ votes / np.float32(np.sqrt(neighbours.inflation))


def _widened_prior(log_likelihood: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Gaussian:
    """Return the prior (V,) widened by the one of ``_CANDIDATE_SDS`` with the highest marginal likelihood."""
    sample = np.s_[:: 1 + len(mean) // _SAMPLE_VOXELS]
    likelihood = _normalised(log_likelihood[sample])

    def log_evidence(sd: float) -> float:
        density = _prior_density(mean[sample], variance[sample] + sd**2)
        return float(np.log(np.einsum("vg,vg->v", likelihood, density)).sum())

    return Gaussian(mean, variance + max(_CANDIDATE_SDS, key=log_evidence) ** 2)


def _prior_density(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the prior (V, G) on the grid: a Gaussian for each voxel, plus a uniform part for outliers."""
    exponent = -_squared_distances(mean) / (2 * variance[:, None].astype(np.float32))
    return _normalised(exponent) + np.float32(OUTLIER_PROBABILITY / len(ATT_GRID))


def _variance_about(density: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the second moment of ``density`` (V, G) about ``centre`` (V,), plus the grid's own."""
    return np.einsum("vg,vg->v", density, _squared_distances(centre)).astype(float) + ATT_STEP**2 / 12


def _squared_distances(times: np.ndarray) -> np.ndarray:
    """Return the squared distance (V, G) of each grid point from each voxel's time."""
    return (ATT_GRID.astype(np.float32) - times[:, None].astype(np.float32)) ** 2


def _normalised(log_density: np.ndarray) -> np.ndarray:
    """Turn log densities (V, G) into probabilities that sum to 1 in each row."""
    density = np.exp(np.maximum(log_density - log_density.max(axis=1, keepdims=True), -40))
    return density / density.sum(axis=1, keepdims=True)
