"""An edge-keeping spatial prior: what a voxel's neighbours predict for it, and how well.

A map is a trend (with T1, or over space) plus local departures. Departures are averaged over growing
neighbourhoods that drop each neighbour found to differ.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from ...numerics.polynomials import polynomial
from .noise import Correlation

_NEIGHBOUR_COUNTS = (10, 22, 44, 80)
_EDGE_SCORE = 5.0  # a neighbour whose estimate differs by this squared z score gets no weight
_OUTLIER_SCORE = 14.0  # beyond this squared z score, a voxel overrules its neighbours
_T1_KNOTS = np.log([0.5, 0.7, 0.9, 1.15, 1.5, 2.0, 2.8, 4.0])
GREY_OVER_WHITE_T1 = 1.55
_T1_LIKENESS = 0.2  # of log T1
_ATT_LIKENESS = 0.15  # seconds
_SHARED_NOISE = 0.15  # a neighbour whose noise correlates more would pass it off as signal


@dataclass(frozen=True)
class Prior:
    """A Gaussian for each voxel. ``shared`` is the part of its variance that nearby voxels have in common."""

    mean: np.ndarray
    variance: np.ndarray
    shared: np.ndarray | float = 0.0


class Neighbours:
    """Each voxel's nearest others in the mask, nearest first, but for those that share its noise.

    Attributes
    ----------
    inflation
        The factor by which correlated noise raises the variance of a mean over many voxels.
    """

    def __init__(
        self, mask: np.ndarray, voxel_size: tuple[float, ...], correlation: Correlation | None = None
    ) -> None:
        from scipy.spatial import KDTree

        cells, self.correlation = np.argwhere(mask), correlation or Correlation()
        self.positions, self.inflation = cells * np.array(voxel_size), self.correlation.inflation
        most = len(cells) - 1
        shared = min(int((self.correlation.kernel() > _SHARED_NOISE).sum()) - 1, most // 2)
        count = min(_NEIGHBOUR_COUNTS[-1], most - shared)
        distances, index = KDTree(self.positions).query(self.positions, range(2, count + shared + 2))
        if shared:
            close = self.correlation.between(cells[:, None], cells, index) > _SHARED_NOISE
            order = np.argsort(close, axis=1, kind="stable")[:, :count]
            distances, index = (np.take_along_axis(array, order, axis=1) for array in (distances, index))
        self.index = index.astype(np.int32)
        # Weights for each size of neighbourhood, which fall to zero just beyond its usual reach.
        reaches = [distances[:, : min(size, count)].astype(np.float32) for size in _NEIGHBOUR_COUNTS]
        self.closeness = [np.maximum(1 - (d / (1.05 * np.median(d[:, -1]))) ** 2, 0) for d in reaches]

    def likeness(self, t1: np.ndarray, att: np.ndarray | None = None) -> np.ndarray:
        """Weights (V, K) that fall as a neighbour differs in the precisely known maps."""
        guides = [np.log(t1) / _T1_LIKENESS] + ([] if att is None else [att / _ATT_LIKENESS])
        score = np.zeros(self.index.shape, np.float32)
        for guide in np.array(guides, np.float32):
            score += (guide[self.index] - guide[:, None]) ** 2
        return np.exp(-score / 2)

    def smooth_fields(self) -> np.ndarray:
        """A trend (V, P) for a field that ignores anatomy: polynomials of the second degree."""
        centred = self.positions - self.positions.mean(axis=0)
        return polynomial(centred / np.abs(centred).max(), 2)

    def pool(self, values: np.ndarray, precision: np.ndarray, likeness: np.ndarray) -> Iterator[Prior]:
        """Averages over ever more neighbours, less those whose last average differed from the voxel's.

        A voxel's own value plays no part in its average, which can thus be tested against it.
        """
        evidence = precision.astype(np.float32)[self.index] * likeness
        around, least = values.astype(np.float32)[self.index], np.float32(1e-4 * np.median(precision))
        mean = variance = None
        for closeness in self.closeness:
            near = np.s_[:, : closeness.shape[1]]
            weights = closeness * evidence[near]
            if mean is not None and variance is not None:
                index = self.index[near]
                score = (mean[index] - mean[:, None]) ** 2 / (variance[index] + variance[:, None])
                weights *= np.clip(1.5 - score * (1.5 / _EDGE_SCORE), 0, 1)
            total = weights.sum(axis=1) + least
            mean = np.einsum("vk,vk->v", weights, around[near]) / total
            # Of any correlated patch, only some voxels are among a few like neighbours.
            share = np.sqrt(closeness.shape[1] / _NEIGHBOUR_COUNTS[-1])
            variance = np.float32(1 + (self.inflation - 1) * share) / total
            yield Prior(mean.astype(float), variance.astype(float))

    def prior(
        self,
        values: np.ndarray,
        noise: np.ndarray,
        trends: np.ndarray,
        likeness: np.ndarray,
        proportional: bool,
    ) -> Prior:
        """The prior for values with a variance of ``noise``, of the reach and width that predict them best.

        With ``proportional``, neighbours share their departure from the trend as a ratio.
        """
        variance, unit = noise, np.ones(len(values))
        for sizes in (1, len(self.closeness)):
            trend = fit_trend(values, 1 / variance, trends)
            if proportional:
                unit = np.maximum(trend / (np.abs(trend).mean() + 1e-30), 0.3)
            departures = (values - trend) / unit
            pools = itertools.islice(self.pool(departures, unit**2 / variance, likeness), sizes)
            _, pooled, extra = min(
                (_tested(p, departures, noise / unit**2) for p in pools), key=itemgetter(0)
            )
            # What neighbours cannot predict of a voxel, such as an artery, says nothing about them either.
            variance = noise + extra * unit**2
        return Prior(
            trend + pooled.mean * unit, (pooled.variance + extra) * unit**2, pooled.variance * unit**2
        )


def trend_prior(values: np.ndarray, noise: np.ndarray, trends: np.ndarray) -> Prior:
    """The prior that a trend alone gives, as wide as the values' scatter beyond a variance of ``noise``."""
    trend = Prior(fit_trend(values, 1 / noise, trends), np.zeros(len(values)))
    return Prior(trend.mean, _tested(trend, values, noise)[2])


def tissue_trends(t1: np.ndarray) -> np.ndarray:
    """A trend (V, P) for a map that follows tissue type: a constant, and a ramp between each two T1s."""
    ramps = np.clip((np.log(t1)[:, None] - _T1_KNOTS[:-1]) / np.diff(_T1_KNOTS), 0, 1)
    return np.column_stack([np.ones(len(t1)), ramps])


def white_and_grey(t1: np.ndarray) -> tuple[float, float]:
    """The T1s of the purest white and grey matter in a map. Longer ones hold CSF."""
    low, high = np.percentile(t1, [4, 96])
    return float(low), float(min(1.01 * high, GREY_OVER_WHITE_T1 * low))


def fit_trend(values: np.ndarray, precision: np.ndarray, trends: np.ndarray) -> np.ndarray:
    """Weighted least squares, in which terms that few voxels support shrink to nothing."""
    weights = np.minimum(precision / np.median(precision), 1)
    ridge = np.diag(np.append(1e-9, np.ones(trends.shape[1] - 1)))
    weighted = trends.T * weights
    return trends @ np.linalg.solve(weighted @ trends + ridge, weighted @ values)


def _tested(pooled: Prior, values: np.ndarray, noise: np.ndarray) -> tuple[float, Prior, np.ndarray]:
    """How badly ``pooled`` predicts, itself, and the variance (V,) that its misses have beyond noise."""
    misses, expected = (values - pooled.mean) ** 2, pooled.variance + noise
    sample = np.s_[:: 1 + len(misses) // 4000]
    spreads = np.median(expected) * np.geomspace(2e-3, 2e3, 28)
    totals = (expected[sample] + spreads[:, None]).astype(np.float32)
    scores = np.minimum(misses[sample].astype(np.float32) / totals, _OUTLIER_SCORE * 1.5)
    deviance = (scores + np.log(totals)).sum(axis=1, dtype=float)
    weights = np.exp((deviance.min() - deviance) / 2) * np.sqrt(spreads)  # a flat prior on the SD
    spread = weights @ spreads / weights.sum()
    return deviance.min(), pooled, spread + np.maximum(misses - _OUTLIER_SCORE * (expected + spread), 0)
