"""Descriptive statistics across subjects: voxelwise means and SDs, and outliers in a quality measure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..preprocessing.outliers import SD_PER_MAD
from ..quality.catalogue import Measure

MIN_RUNS_FOR_OUTLIERS = 5  # runs; the median absolute deviation of fewer is too unstable to judge by
OUTLIER_SCORE = 3.5  # robust SDs from the median; the conventional limit for a modified z-score
_DEFAULT_SD_FLOOR = 0.05  # fraction of the median, for a measure that declares no floor of its own


@dataclass(frozen=True, eq=False)
class SparseMap:
    """A map that is stored only at the voxels where it has values.

    Attributes
    ----------
    voxels
        (N,), ascending indices into the grid after it is flattened in Fortran order.
    values
        (N,), the map at those voxels.
    """

    voxels: np.ndarray
    values: np.ndarray

    def dense(self, size: int) -> np.ndarray:
        """Return the map on the whole flattened grid of ``size`` voxels, with NaN where it has no value."""
        result = np.full(size, np.nan, np.float32)
        result[self.voxels] = self.values
        return result


class RunningMoments:
    """The voxelwise mean and SD of many maps, accumulated so that only one map is in memory at a time.

    Each voxel's statistics are over the maps that have a value there, and ``count`` is their number. All
    arrays have the shape (size,) of the flattened grid.
    """

    def __init__(self, size: int) -> None:
        self.count = np.zeros(size, np.int32)
        self._sum = np.zeros(size)
        self._sum_of_squares = np.zeros(size)

    def add(self, subject_map: SparseMap) -> None:
        """Add one map to the running sums."""
        values = subject_map.values.astype(float)
        # When the dtypes match, add.at is several times faster than indexed assignment.
        np.add.at(self.count, subject_map.voxels, np.int32(1))
        np.add.at(self._sum, subject_map.voxels, values)
        np.add.at(self._sum_of_squares, subject_map.voxels, np.square(values, out=values))

    @property
    def mean(self) -> np.ndarray:
        """Return the mean, which is 0 where no map has a value."""
        return self._sum / np.maximum(self.count, 1)

    @property
    def sd(self) -> np.ndarray:
        """Return the sample SD, which is 0 where fewer than two maps have a value."""
        squared_deviations = np.maximum(self._sum_of_squares - self._sum * self.mean, 0)
        return np.sqrt(np.where(self.count > 1, squared_deviations, 0) / np.maximum(self.count - 1, 1))


def average_maps(maps: Sequence[SparseMap], size: int) -> SparseMap:
    """Return each voxel's mean over the maps that have a value there, on a grid of ``size`` voxels."""
    if len(maps) == 1:
        return maps[0]
    total, count = np.zeros(size, np.float32), np.zeros(size, np.uint16)
    for one in maps:
        np.add.at(total, one.voxels, one.values)
        np.add.at(count, one.voxels, np.uint16(1))
    voxels = np.flatnonzero(count > 0)
    return SparseMap(voxels, total[voxels] / count[voxels])


def find_outliers(values: np.ndarray, measure: Measure) -> np.ndarray:
    """Flag the runs whose value of a quality measure is far from the median of all runs.

    Distance is measured in robust SDs (the scaled median absolute deviation), and only in the direction that
    means poor quality. The robust SD has a floor, so that a very uniform study does not flag trivial
    differences.

    Parameters
    ----------
    values
        (runs,), in the measure's units. NaN is a missing value, and is never flagged.
    measure
        Gives the direction of poor quality and the floor of the SD.

    Returns
    -------
    numpy.ndarray
        (runs,), True for an outlier. All are False if fewer than ``MIN_RUNS_FOR_OUTLIERS`` runs have a value.
    """
    present = values[np.isfinite(values)]
    if len(present) < MIN_RUNS_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    median = np.median(present)
    floor = measure.least_spread or _DEFAULT_SD_FLOOR * abs(median)
    robust_sd = max(SD_PER_MAD * np.median(np.abs(present - median)), floor)
    distance = {"low": median - values, "high": values - median, "both": np.abs(values - median)}[measure.bad]
    return distance > OUTLIER_SCORE * robust_sd
