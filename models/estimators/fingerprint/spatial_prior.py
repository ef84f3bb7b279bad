"""An edge-preserving spatial prior: the value that a voxel's neighbours predict for it, and its variance.

A map is modelled as a brain-wide trend, with T1 or with position, plus local deviations. The deviations are
averaged over growing neighbourhoods, and each round down-weights the neighbours that the last round found to
differ. A voxel is left out of its own average, so the prior's size and width can be cross-validated.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...numerics.polynomials import polynomial_basis
from .noise import Correlation

GREY_WHITE_T1_RATIO = 1.55  # about 1.4 s over 0.9 s, the defaults of ``Transit``
_NEIGHBOURHOOD_SIZES = (10, 22, 44, 80)  # voxels
_EDGE_SQUARED_Z = 5.0  # a neighbour whose local mean differs by this squared z score gets no weight
_OUTLIER_SQUARED_Z = 14.0  # a voxel that misses its prior by more than this gets a wider one
_LOG_T1_KNOTS = np.log([0.5, 0.7, 0.9, 1.15, 1.5, 2.0, 2.8, 4.0])  # of the piecewise linear trend with T1
_LOG_T1_SIMILARITY_SD = 0.2
_ATT_SIMILARITY_SD = 0.15  # seconds
_MAX_NOISE_CORRELATION = 0.15  # a neighbour whose noise correlates more would make noise look like signal
_MIN_RELATIVE_TREND = 0.3  # of its mean; keeps deviations from being divided by a trend near 0
_SAMPLE_VOXELS = 4000  # on which a prior is cross-validated


@dataclass(frozen=True)
class Gaussian:
    """A prior or an estimate of one parameter: a normal distribution for each of V voxels.

    ``shared_variance`` is the part of ``variance`` that comes from an error common to nearby voxels.
    """

    mean: np.ndarray
    variance: np.ndarray
    shared_variance: np.ndarray | float = 0.0


class Neighbours:
    """The nearest voxels of each voxel in a mask, except those whose noise is correlated with its own.

    Parameters
    ----------
    mask
        3D, with V voxels.
    voxel_size
        In mm.
    correlation
        Of the noise between voxels; by default none.

    Attributes
    ----------
    index
        (V, K) each voxel's neighbours, nearest first.
    distance_weights
        For each neighbourhood size, weights (V, size) that fall to 0 just beyond its typical radius.
    inflation
        The factor by which correlated noise raises the variance of a mean over many voxels.
    """

    def __init__(
        self, mask: np.ndarray, voxel_size: tuple[float, ...], correlation: Correlation | None = None
    ) -> None:
        from scipy.spatial import KDTree

        cells, self.correlation = np.argwhere(mask), correlation or Correlation()
        self.positions, self.inflation = cells * np.array(voxel_size), self.correlation.inflation
        n_others = len(cells) - 1
        n_correlated = min(int((self.correlation.kernel() > _MAX_NOISE_CORRELATION).sum()) - 1, n_others // 2)
        count = min(_NEIGHBOURHOOD_SIZES[-1], n_others - n_correlated)
        # The nearest point is the voxel itself, so the query starts at the second.
        distances, index = KDTree(self.positions).query(self.positions, range(2, count + n_correlated + 2))
        if n_correlated:
            correlated = self.correlation.between(cells, index) > _MAX_NOISE_CORRELATION
            order = np.argsort(correlated, axis=1, kind="stable")[:, :count]
            distances, index = (np.take_along_axis(array, order, axis=1) for array in (distances, index))
        self.index = index.astype(np.int32)
        by_size = [distances[:, : min(size, count)].astype(np.float32) for size in _NEIGHBOURHOOD_SIZES]
        self.distance_weights = [np.maximum(1 - (d / (1.05 * np.median(d[:, -1]))) ** 2, 0) for d in by_size]

    def similarity(self, t1: np.ndarray, att: np.ndarray | None = None) -> np.ndarray:
        """Return Gaussian weights (V, K) that fall as a neighbour differs in T1 and, if given, in ATT."""
        guides = [np.log(t1) / _LOG_T1_SIMILARITY_SD] + ([] if att is None else [att / _ATT_SIMILARITY_SD])
        squared_distance = np.zeros(self.index.shape, np.float32)
        for guide in np.array(guides, np.float32):
            squared_distance += (guide[self.index] - guide[:, None]) ** 2
        return np.exp(-squared_distance / 2)

    def polynomial_basis(self) -> np.ndarray:
        """Return a basis (V, P) for a smooth field such as B1: second-degree polynomials of position."""
        centred = self.positions - self.positions.mean(axis=0)
        return polynomial_basis(centred / np.abs(centred).max(), 2)

    def local_means(
        self, values: np.ndarray, precision: np.ndarray, similarity: np.ndarray
    ) -> Iterator[Gaussian]:
        """Yield the weighted mean of each voxel's neighbours, and its variance, for each neighbourhood size.

        ``values`` and their ``precision`` are (V,), and ``similarity`` is (V, K). From the second size on, a
        neighbour loses weight if its previous local mean differed from the voxel's. This preserves edges.
        """
        base_weights = precision.astype(np.float32)[self.index] * similarity
        neighbour_values = values.astype(np.float32)[self.index]
        min_total = np.float32(1e-4 * np.median(precision))
        mean = variance = None
        for distance_weights in self.distance_weights:
            size = distance_weights.shape[1]
            weights = distance_weights * base_weights[:, :size]
            if mean is not None and variance is not None:
                index = self.index[:, :size]
                squared_z = (mean[index] - mean[:, None]) ** 2 / (variance[index] + variance[:, None])
                weights *= np.clip(1.5 - squared_z * (1.5 / _EDGE_SQUARED_Z), 0, 1)
            total = weights.sum(axis=1) + min_total
            mean = np.einsum("vk,vk->v", weights, neighbour_values[:, :size]) / total
            # A small neighbourhood holds only part of each correlated patch, so it is inflated less.
            fraction = np.sqrt(size / _NEIGHBOURHOOD_SIZES[-1])
            variance = np.float32(1 + (self.inflation - 1) * fraction) / total
            yield Gaussian(mean.astype(float), variance.astype(float))

    def learn_prior(
        self,
        values: np.ndarray,
        noise_variance: np.ndarray,
        basis: np.ndarray,
        similarity: np.ndarray,
        proportional: bool,
    ) -> Gaussian:
        """Return a map's spatial prior, with the neighbourhood size and width that best predict its voxels.

        Parameters
        ----------
        values, noise_variance
            (V,) each voxel's estimate without this prior, and the variance of that estimate.
        basis
            (V, P) of the brain-wide trend.
        similarity
            (V, K) weights of the neighbours.
        proportional
            Whether neighbours deviate from the trend by the same ratio, and not by the same amount.
        """
        variance, scale = noise_variance, np.ones(len(values))
        # The first pass only finds outliers such as arteries, which the second then down-weights.
        for n_sizes in (1, len(self.distance_weights)):
            trend = fit_trend(values, 1 / variance, basis)
            if proportional:
                scale = np.maximum(trend / (np.abs(trend).mean() + 1e-30), _MIN_RELATIVE_TREND)
            deviations = (values - trend) / scale
            candidates = itertools.islice(
                self.local_means(deviations, scale**2 / variance, similarity), n_sizes
            )
            (_, excess), local = min(
                ((_cross_validate(one, deviations, noise_variance / scale**2), one) for one in candidates),
                key=lambda scored: scored[0][0],
            )
            variance = noise_variance + excess * scale**2
        return Gaussian(
            trend + local.mean * scale, (local.variance + excess) * scale**2, local.variance * scale**2
        )


def trend_prior(values: np.ndarray, noise_variance: np.ndarray, basis: np.ndarray) -> Gaussian:
    """Return a prior without neighbours: the trend of ``values`` (V,), and their scatter beyond noise."""
    trend = Gaussian(fit_trend(values, 1 / noise_variance, basis), np.zeros(len(values)))
    return Gaussian(trend.mean, _cross_validate(trend, values, noise_variance)[1])


def t1_trend_basis(t1: np.ndarray) -> np.ndarray:
    """Return a basis (V, P) for a map that follows tissue type: piecewise linear functions of log T1."""
    ramps = np.clip((np.log(t1)[:, None] - _LOG_T1_KNOTS[:-1]) / np.diff(_LOG_T1_KNOTS), 0, 1)
    return np.column_stack([np.ones(len(t1)), ramps])


def pure_tissue_t1s(t1: np.ndarray) -> tuple[float, float]:
    """Estimate the T1s of pure white matter and of pure grey matter from the extremes of a T1 map (V,).

    The second is capped relative to the first, because the longest T1s are of voxels that contain CSF.
    """
    low, high = np.percentile(t1, [4, 96])
    return float(low), float(min(1.01 * high, GREY_WHITE_T1_RATIO * low))


def fit_trend(values: np.ndarray, precision: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fit ``basis`` (V, P) to ``values`` (V,) by weighted ridge regression, and return the fitted values.

    No voxel weighs more than the median one. The ridge shrinks terms that few voxels support, and spares the
    first column, which is the constant.
    """
    weights = np.minimum(precision / np.median(precision), 1)
    ridge = np.diag(np.append(1e-9, np.ones(basis.shape[1] - 1)))
    weighted = basis.T * weights
    return basis @ np.linalg.solve(weighted @ basis + ridge, weighted @ values)


def _cross_validate(
    prediction: Gaussian, values: np.ndarray, noise_variance: np.ndarray
) -> tuple[float, np.ndarray]:
    """Score a prediction of ``values`` (V,), and estimate how much they truly vary about it.

    Returns
    -------
    deviance : float
        Minus twice the log likelihood, with outliers capped. Lower is better.
    excess : numpy.ndarray
        (V,) the variance beyond noise and the prediction's own. It is one value for all voxels, except that
        outliers get more, so that their own data overrule the prior.
    """
    squared_errors, expected = (values - prediction.mean) ** 2, prediction.variance + noise_variance
    sample = np.s_[:: 1 + len(values) // _SAMPLE_VOXELS]
    candidates = np.median(expected) * np.geomspace(2e-3, 2e3, 28)
    totals = (expected[sample] + candidates[:, None]).astype(np.float32)
    squared_z = np.minimum(squared_errors[sample].astype(np.float32) / totals, _OUTLIER_SQUARED_Z * 1.5)
    deviance = (squared_z + np.log(totals)).sum(axis=1, dtype=float)
    weights = np.exp((deviance.min() - deviance) / 2) * np.sqrt(candidates)  # a flat prior on the SD
    excess = weights @ candidates / weights.sum()
    return deviance.min(), excess + np.maximum(squared_errors - _OUTLIER_SQUARED_Z * (expected + excess), 0)
