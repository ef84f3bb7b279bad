"""Leave-one-out predictions: each voxel of a noisy map is predicted from its neighbours, never from itself.

The predictions are the centres of the mixture prior in ``shrinkage``. Because the voxel is left out, its own
value is a fair test of each prediction, and the prior's weights can be estimated without overfitting.

Arrays of shape (V,) have one entry for each voxel of the mask.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...numerics.neighbours import Lattice, gaussian_taps

NEAR, MIDDLE, WIDE = range(3)  # the three sizes of window, as indices
_WINDOW_SDS = (0.6, 1.1, 2.0)  # voxels; they cover the adjacent voxels, a gyrus, and a small territory
_WINDOW_RADIUS = 4  # voxels: two SDs of the widest window
# In the low side's mean, a neighbour's log weight rises by this much for each SD below the map's mean.
_LOW_SIDE_LOG_WEIGHT = 2.5


@dataclass(frozen=True)
class Normal:
    """A normal distribution for each voxel, as (V,) means and variances."""

    mean: np.ndarray
    variance: np.ndarray

    def scaled(self, factor: np.ndarray | float) -> Normal:
        """Return the distribution of the variable multiplied by ``factor``."""
        return Normal(self.mean * factor, self.variance * factor**2)


@dataclass(frozen=True)
class Prediction:
    """A prediction of each voxel's value.

    Attributes
    ----------
    mean, variance
        (V,) predicted values, and the variance that the neighbours' noise gives them.
    correlation
        Between the noise of the prediction and the noise of the voxel itself.
    """

    mean: np.ndarray
    variance: np.ndarray
    correlation: float = 0.0


class Windows:
    """Gaussian windows of three sizes around each voxel, each without its central voxel.

    Parameters
    ----------
    mask
        (X, Y, Z) boolean.
    voxel_size
        In mm. The windows are spherical in mm, not in voxels.
    correlation
        Of the noise in adjacent voxels, along each axis. It is taken to fall geometrically with distance.

    Attributes
    ----------
    covariance
        (3, 3) covariance of the three windows' means, for noise of unit variance far from the mask's edge.
    centre_covariance
        (3,) covariance of each of those means with the central voxel.
    variance_inflation
        (3,) factor by which the noise correlation raises the variance of each window's mean.
    """

    def __init__(
        self, mask: np.ndarray, voxel_size: tuple[float, ...], correlation: tuple[float, ...] = (0, 0, 0)
    ) -> None:
        self.mask, self.voxel_size = mask, voxel_size
        self._lattice = Lattice(mask, _WINDOW_RADIUS)
        self._taps = [gaussian_taps(mask, voxel_size, sd, _WINDOW_RADIUS) for sd in _WINDOW_SDS]
        ones = np.ones(len(self._lattice.positions))
        self._total_weights = [self.neighbour_sum(ones, size) for size in (NEAR, MIDDLE, WIDE)]

        kernels = np.array([_leave_one_out_kernel(taps) for taps in self._taps])
        distances = np.abs(np.subtract.outer(*[np.arange(2 * _WINDOW_RADIUS + 1)] * 2))
        correlated = kernels
        for adjacent in correlation:
            correlated = np.tensordot(correlated, float(adjacent) ** distances, (1, 0))
        self.covariance = np.tensordot(correlated, kernels, ((1, 2, 3), (1, 2, 3))) + 1e-12 * np.eye(3)
        self.centre_covariance = correlated[:, _WINDOW_RADIUS, _WINDOW_RADIUS, _WINDOW_RADIUS]
        self.variance_inflation = self.covariance.diagonal() / ((kernels**2).sum(axis=(1, 2, 3)) + 1e-12)

    def neighbour_sum(self, values: np.ndarray, size: int, power: int = 1) -> np.ndarray:
        """Sum (V,) values over each voxel's neighbours, with the window's weights raised to ``power``."""
        return self._lattice.sum(values, [tap**power for tap in self._taps[size]]) - values

    def neighbour_mean(self, values: np.ndarray, size: int) -> np.ndarray:
        """Average (V,) values over each voxel's neighbours. An isolated voxel gets the mean of the brain."""
        return (self.neighbour_sum(values, size) + 1e-3 * values.mean()) / (self._total_weights[size] + 1e-3)

    def centre_correlation(self, coefficients: np.ndarray) -> float:
        """Return the noise correlation between a voxel and a linear combination of its three window means."""
        sd = np.sqrt(coefficients @ self.covariance @ coefficients)
        return float(np.clip(coefficients @ self.centre_covariance / sd, -0.98, 0.98))


class NeighbourPredictor:
    """Predicts the voxels of one map from their neighbours, in several ways.

    Parameters
    ----------
    windows
        Of the map's mask.
    observed
        The map's values and their noise variances.
    map_mean, map_variance
        The mean of the whole map, and the variance across voxels that it would have without noise.
    """

    def __init__(self, windows: Windows, observed: Normal, map_mean: float, map_variance: float) -> None:
        self._windows, self._map_mean, self._map_variance = windows, map_mean, map_variance
        self._centred, self._noise = observed.mean - map_mean, observed.variance
        # With plain inverse-variance weights, a few precise voxels would dominate their neighbourhoods.
        self._weight = 1 / (self._noise + 2 * map_variance)
        # The map's mean enters every window with a small weight, and decides where the neighbours have none.
        self._map_weight = 0.01 / map_variance
        self._total_weights: dict[int, np.ndarray] = {}

    def window_mean(self, size: int, extra_weight: np.ndarray | None = None) -> Prediction:
        """Predict by the neighbours' mean, weighted by their precision and by any (V,) ``extra_weight``."""
        windows, weight, map_weight = self._windows, self._weight, self._map_weight
        if extra_weight is None:
            total = self._total_weight(size)
        else:
            weight, map_weight = weight * extra_weight, map_weight * extra_weight.min()
            total = windows.neighbour_sum(weight, size) + map_weight
        sum_variance = np.maximum(windows.neighbour_sum(weight**2 * self._noise, size, power=2), 0)
        return Prediction(
            self._map_mean + windows.neighbour_sum(weight * self._centred, size) / total,
            (windows.variance_inflation[size] * sum_variance + map_weight**2 * self._map_variance) / total**2,
            windows.centre_correlation(np.eye(3)[size]),
        )

    def regression(self, means: list[Prediction]) -> Prediction:
        """Predict by a ridge regression of the voxels on their three window ``means``.

        A coefficient can be negative, so the prediction can follow peaks and troughs that any one mean
        would flatten. The ridge penalty pulls the coefficients towards the near window alone.
        """
        design, windows = np.array([mean.mean - self._map_mean for mean in means]), self._windows
        weighted = design * self._weight
        # Subtract the covariance that is due to correlated noise, so that only the true map is predicted.
        target = weighted @ self._centred - windows.centre_covariance * (self._weight @ self._noise)
        ridge = 1e-4 * len(self._centred) + 1
        coefficients = np.linalg.solve(
            weighted @ design.T + ridge * np.eye(3), target + ridge * np.eye(3)[NEAR]
        )
        variance_ratio = coefficients @ windows.covariance @ coefficients / windows.covariance[NEAR, NEAR]
        return Prediction(
            self._map_mean + coefficients @ design,
            variance_ratio * means[NEAR].variance,
            windows.centre_correlation(coefficients),
        )

    def low_side_mean(self, first_prediction: np.ndarray) -> Prediction:
        """Predict from the low side of an edge, such as white matter beside the cortex, in the wide window.

        The neighbours are judged by a (V,) ``first_prediction`` of them, because choosing them by their own
        noisy values would bias the mean.
        """
        z_score = np.clip((first_prediction - self._map_mean) / np.sqrt(self._map_variance), -2, 2)
        return self.window_mean(WIDE, np.exp(-_LOW_SIDE_LOG_WEIGHT * z_score))

    def tissue_pattern(self, covariates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Regress (V,) values on (V, n) tissue covariates and a constant, and return the fitted values."""
        design = np.column_stack([covariates, np.ones(len(covariates))])
        weighted = design.T * self._weight
        return design @ np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-8)[0]

    def tissue_scaled_means(self, covariates: np.ndarray, means: dict[int, Prediction]) -> list[Prediction]:
        """Scale window means by how much each voxel should differ from its neighbours, given its tissue.

        The map is regressed on (V, n) tissue ``covariates``. Each of the ``means``, which are keyed by window
        size, is multiplied by the fitted value of the voxel over that of its window. A ratio is used instead
        of a difference so that the contrast between tissues is weak inside a lesion of low flow.
        """
        fitted = self.tissue_pattern(covariates, self._centred)
        floor, predictions = 0.1 * np.sqrt(self._map_variance), []
        for size, mean in means.items():
            in_window = self._map_mean + self._weighted_mean(fitted, size)
            ratio = (self._map_mean + fitted).clip(floor) / in_window.clip(floor)
            predictions.append(Prediction(ratio * mean.mean, ratio**2 * mean.variance, mean.correlation))
        return predictions

    def heterogeneity(self, middle_mean: Prediction) -> np.ndarray:
        """Return the (V,) log of the neighbours' variance over their noise. It is high near edges."""
        mean_square = self._weighted_mean(self._centred**2, MIDDLE)
        variance = mean_square - (middle_mean.mean - self._map_mean) ** 2 + middle_mean.variance
        return np.log(np.maximum(variance / (self._weighted_mean(self._noise, MIDDLE) + self._noise), 1e-6))

    def _total_weight(self, size: int) -> np.ndarray:
        """Return the (V,) sum of the weights in each voxel's window, which is computed only once."""
        if size not in self._total_weights:
            self._total_weights[size] = self._windows.neighbour_sum(self._weight, size) + self._map_weight
        return self._total_weights[size]

    def _weighted_mean(self, values: np.ndarray, size: int) -> np.ndarray:
        """Average (V,) values over each voxel's neighbours, with the same weights as ``window_mean``."""
        return self._windows.neighbour_sum(self._weight * values, size) / self._total_weight(size)


def _leave_one_out_kernel(taps: list[np.ndarray]) -> np.ndarray:
    """Expand a separable window into a cube of weights whose centre is 0 and whose sum is 1."""
    distances = np.abs(np.arange(-_WINDOW_RADIUS, _WINDOW_RADIUS + 1))
    cube = reduce(np.multiply.outer, [np.pad(half, (0, _WINDOW_RADIUS))[distances] for half in taps])
    cube[_WINDOW_RADIUS, _WINDOW_RADIUS, _WINDOW_RADIUS] = 0
    return cube / (cube.sum() or 1)
