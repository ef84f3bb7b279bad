"""Each voxel's mean and SD over the maps that cover it, one map at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Samples:
    """A map where it has values: sorted positions in the grid flattened in Fortran order, and the values."""

    voxels: np.ndarray
    values: np.ndarray

    def dense(self, size: int, fill: float = np.nan) -> np.ndarray:
        """The flattened grid."""
        result = np.full(size, fill, np.float32)
        result[self.voxels] = self.values
        return result


class Moments:
    """Sums over the covered voxels alone, which are a fifth of a template's grid."""

    def __init__(self, size: int) -> None:
        self.count, self._sum, self._squares = np.zeros(size, np.int32), np.zeros(size), np.zeros(size)

    def add(self, samples: Samples) -> None:
        """Take in one map."""
        values = samples.values.astype(float)
        # With matching types, add.at is several times quicker than indexing.
        np.add.at(self.count, samples.voxels, np.int32(1))
        np.add.at(self._sum, samples.voxels, values)
        np.add.at(self._squares, samples.voxels, np.square(values, out=values))

    @property
    def mean(self) -> np.ndarray:
        """0 where no map covers the voxel."""
        return self._sum / np.maximum(self.count, 1)

    @property
    def sd(self) -> np.ndarray:
        """The sample SD; 0 where fewer than two maps cover the voxel."""
        spread = np.maximum(self._squares - self._sum * self.mean, 0) * (self.count > 1)
        return np.sqrt(spread / np.maximum(self.count - 1, 1))


def average(maps: Sequence[Samples], size: int) -> Samples:
    """Each voxel's mean over the maps that cover it."""
    if len(maps) == 1:
        return maps[0]
    total, count = np.zeros(size, np.float32), np.zeros(size, np.uint16)
    for samples in maps:
        np.add.at(total, samples.voxels, samples.values)
        np.add.at(count, samples.voxels, np.uint16(1))
    voxels = np.flatnonzero(count > 0)
    return Samples(voxels, total[voxels] / count[voxels])
