"""Statistics across subjects."""

from __future__ import annotations

import numpy as np

from ..preprocessing.outliers import SD_PER_MAD
from .catalogue import Measure

FEWEST_FOR_OUTLIERS = 5
OUTLIER_SCORE = 3.5


class RunningMoments:
    """Each voxel's mean and SD over the maps that cover it, one map at a time (Welford's method)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = np.zeros(shape, np.int32)
        self.mean = np.zeros(shape)
        self._squares = np.zeros(shape)

    def add(self, values: np.ndarray, covered: np.ndarray) -> None:
        """Take in a map where the boolean ``covered`` holds."""
        self.count += covered
        step = np.where(covered, values - self.mean, 0.0)
        self.mean += step / np.maximum(self.count, 1)
        self._squares += step * (values - self.mean)

    @property
    def sd(self) -> np.ndarray:
        """The sample SD; 0 where fewer than two maps cover the voxel."""
        return np.sqrt(np.maximum(self._squares, 0) / np.maximum(self.count - 1, 1))


def outliers(values: np.ndarray, measure: Measure) -> np.ndarray:
    """Which values lie far from the median on the measure's bad side, in robust SDs. NaN never does."""
    known = values[np.isfinite(values)]
    if len(known) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    centre = np.median(known)
    spread = max(SD_PER_MAD * np.median(np.abs(known - centre)), measure.least_spread or 0.05 * abs(centre))
    excess = {"low": centre - values, "high": values - centre, "both": np.abs(values - centre)}[measure.bad]
    return excess > OUTLIER_SCORE * spread
