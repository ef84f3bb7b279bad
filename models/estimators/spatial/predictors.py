"""Predictions of each voxel of a noisy map from its neighbours, never from the voxel itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...numerics.neighbours import Lattice, gaussian_taps

NEAR, MIDDLE, WIDE = range(3)
_WINDOW_SDS = (0.6, 1.1, 2.0)  # in voxels of mean size: the adjacent ones, a gyrus, and a small territory
_REACH = 4  # two SDs of the widest
_TILT = 2.5  # a neighbour counts e to this power more for each SD to the chosen side of the mean


@dataclass(frozen=True)
class Normal:
    """(V,) means and variances."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Prediction:
    """(V,) values, the variance of their noise, and that noise's correlation with the voxel's own."""

    mean: np.ndarray
    variance: np.ndarray
    correlation: float = 0.0


class Windows:
    """Round windows of three sizes in a mask, whose noise has a correlation between adjacent voxels."""

    def __init__(
        self, mask: np.ndarray, voxel_size: tuple[float, ...], correlation: tuple[float, ...] = (0, 0, 0)
    ) -> None:
        self.mask, self.voxel_size = mask, voxel_size
        self.lattice = Lattice(mask, _REACH)
        self.taps = [gaussian_taps(mask, voxel_size, sd, _REACH) for sd in _WINDOW_SDS]
        self.counts = [self.others(np.ones(len(self.lattice.positions)), size) for size in range(3)]
        stencils = np.array([_stencil(taps) for taps in self.taps])
        spread = stencils
        lags = np.abs(np.subtract.outer(*[np.arange(2 * _REACH + 1)] * 2))
        for adjacent in correlation:
            spread = np.tensordot(spread, float(adjacent) ** lags, (1, 0))
        # Of the windows' means of unit noise, far from the mask's edge.
        self.covariance = np.tensordot(spread, stencils, ((1, 2, 3), (1, 2, 3))) + 1e-12 * np.eye(3)
        self.with_centre = spread[:, _REACH, _REACH, _REACH]
        self.inflation = self.covariance.diagonal() / ((stencils**2).sum(axis=(1, 2, 3)) + 1e-12)

    def others(self, values: np.ndarray, size: int, power: int = 1) -> np.ndarray:
        """The weighted sum of each voxel's neighbours."""
        return self.lattice.sum(values, [tap**power for tap in self.taps[size]]) - values

    def average(self, values: np.ndarray, size: int) -> np.ndarray:
        """The mean of each voxel's neighbours, or of the brain where it has none."""
        return (self.others(values, size) + 1e-3 * values.mean()) / (self.counts[size] + 1e-3)

    def correlation(self, blend: np.ndarray) -> float:
        """Between a voxel's noise and that of a weighted sum of the three windows' means."""
        return float(
            np.clip(blend @ self.with_centre / np.sqrt(blend @ self.covariance @ blend), -0.98, 0.98)
        )


class Neighbourhoods:
    """One map's neighbourhoods. Its mean is ``level``, and its variance without noise is ``spread``."""

    def __init__(self, windows: Windows, observed: Normal, level: float, spread: float) -> None:
        self.windows, self.level, self.spread = windows, level, spread
        self.value, self.noise = observed.mean - level, observed.variance
        self.weight = 1 / (
            self.noise + 2 * spread
        )  # tempered, or the most precise voxels would speak for all
        self.anchor = 0.01 / spread  # where neighbours say nothing, the whole brain does
        self._totals: dict[int, np.ndarray] = {}

    def mean(self, size: int, emphasis: np.ndarray | None = None) -> Prediction:
        """A window's mean, in which each voxel counts by its precision and by ``emphasis``."""
        windows, weight, anchor = self.windows, self.weight, self.anchor
        if emphasis is None:
            total = self._total(size)
        else:
            weight, anchor = weight * emphasis, anchor * emphasis.min()
            total = windows.others(weight, size) + anchor
        squares = np.maximum(windows.others(weight**2 * self.noise, size, power=2), 0)
        return Prediction(
            self.level + windows.others(weight * self.value, size) / total,
            (windows.inflation[size] * squares + anchor**2 * self.spread) / total**2,
            windows.correlation(np.eye(3)[size]),
        )

    def sharpened(self, means: list[Prediction]) -> Prediction:
        """The blend of the three windows' means that predicts best, which follows ridges and valleys."""
        design, windows = np.array([m.mean - self.level for m in means]), self.windows
        weighted = design * self.weight
        # Noise that the neighbours share with the voxel is not worth predicting.
        target = weighted @ self.value - windows.with_centre * (self.weight @ self.noise)
        ridge = 1e-4 * len(self.value) + 1
        blend = np.linalg.solve(weighted @ design.T + ridge * np.eye(3), target + ridge * np.eye(3)[NEAR])
        ratio = blend @ windows.covariance @ blend / windows.covariance[NEAR, NEAR]
        return Prediction(
            self.level + blend @ design, ratio * means[NEAR].variance, windows.correlation(blend)
        )

    def one_side(self, guess: np.ndarray, side: int, size: int) -> Prediction:
        """The mean of the neighbours that are themselves predicted low (``side`` -1) or high (1)."""
        emphasis = np.exp(side * _TILT * np.clip((guess - self.level) / np.sqrt(self.spread), -2, 2))
        return self.mean(size, emphasis)

    def guided(self, guide: np.ndarray, means: dict[int, Prediction]) -> list[Prediction]:
        """Windows' means, scaled by how the voxel should differ from them given (V, n) tissue measures.

        Scaling, unlike adding, leaves a lesion's tissue contrast as weak as its flow.
        """
        design = np.column_stack([guide, np.ones(len(guide))])
        weighted = design.T * self.weight
        pattern = design @ np.linalg.lstsq(weighted @ design, weighted @ self.value, rcond=1e-8)[0]
        floor, predictions = 0.1 * np.sqrt(self.spread), []
        for size, mean in means.items():
            gain = (self.level + pattern).clip(floor) / (self.level + self._blur(pattern, size)).clip(floor)
            predictions.append(Prediction(gain * mean.mean, gain**2 * mean.variance, mean.correlation))
        return predictions

    def unevenness(self, middle: Prediction) -> np.ndarray:
        """The logarithm of the variance among the neighbours, relative to their noise."""
        scatter = self._blur(self.value**2, MIDDLE) - (middle.mean - self.level) ** 2 + middle.variance
        return np.log(np.maximum(scatter / (self._blur(self.noise, MIDDLE) + self.noise), 1e-6))

    def _total(self, size: int) -> np.ndarray:
        if size not in self._totals:
            self._totals[size] = self.windows.others(self.weight, size) + self.anchor
        return self._totals[size]

    def _blur(self, values: np.ndarray, size: int) -> np.ndarray:
        return self.windows.others(self.weight * values, size) / self._total(size)


def _stencil(taps: list[np.ndarray]) -> np.ndarray:
    """A window's weights as a cube that sums to 1 without its centre."""
    steps = np.abs(np.arange(-_REACH, _REACH + 1))
    cube = reduce(np.multiply.outer, [np.pad(half, (0, _REACH))[steps] for half in taps])
    cube[_REACH, _REACH, _REACH] = 0
    return cube / (cube.sum() or 1)
