"""Maps seen from another grid: resampled without darkening their edge, or averaged over regions."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..numerics.resampling import move
from .volume import Volume

_WORDS = {"left": "right", "l": "r", "lh": "rh", "lt": "rt"}


def sample_within(image: Volume, valid: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Linear interpolation at world points (N, 3) among the valid voxels only; 0 away from them."""
    total, weight = image.holding(np.stack([image.data * valid, valid], axis=-1)).at(points).T
    inside = image.holding(valid).at(points, order=0) > 0
    return np.divide(total, weight, out=np.zeros_like(total), where=inside & (weight > 0))


class Regions:
    """An atlas's regions on a grid: how many of each one's points fall in each voxel."""

    def __init__(self, labels: np.ndarray, points: np.ndarray, grid: Volume, indices: np.ndarray) -> None:
        """``labels`` (N,) lie at ``points`` (N, 3) of the grid's world; ``indices`` are sorted labels."""
        voxels = np.rint(move(np.linalg.inv(grid.affine), points)).astype(np.intp)
        seen = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
        rows = np.searchsorted(indices, labels)
        self.sizes = np.bincount(rows, minlength=len(indices))
        flat, size = np.ravel_multi_index(tuple(voxels[seen].T), grid.shape, order="F"), np.prod(grid.shape)
        pairs, counts = np.unique(rows[seen] * size + flat, return_counts=True)
        self._rows, self._voxels = np.divmod(pairs, size)
        self._counts = counts.astype(float)
        self._present, self._starts = np.unique(self._rows, return_index=True)

    def share(self, mask: np.ndarray) -> np.ndarray:
        """How much of each region lies in a mask; what is outside the field of view does not."""
        return self._sum(self._counts * self._at(mask)) / np.maximum(self.sizes, 1)

    def count(self, mask: np.ndarray) -> np.ndarray:
        """How many voxels of a mask each region reaches into."""
        return self._sum(self._at(mask).astype(float))

    def moments(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each region's weighted mean, and its SD across voxels; NaN where it has no weight."""
        weights, values = self._counts * self._at(weights), self._at(values)
        total, weighted = self._sum(weights), weights * values
        total[total <= 0] = np.nan
        mean = self._sum(weighted) / total
        return mean, np.sqrt(np.maximum(self._sum(weighted * values) / total - mean**2, 0))

    def _at(self, image: np.ndarray) -> np.ndarray:
        return image.ravel(order="F")[self._voxels]

    def _sum(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(self.sizes))
        if len(values):
            sums[self._present] = np.add.reduceat(values, self._starts)
        return sums


def left_right_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The positions of regions whose names differ only in their side, the left one first."""
    keys = [name.lower() for name in names]
    unique = {key: position for position, key in enumerate(keys) if keys.count(key) == 1}
    pairs = []
    for key, position in unique.items():
        words = [word for word in re.finditer("[a-z]+", key) if word[0] in _WORDS]
        mirrored = [key[: word.start()] + _WORDS[word[0]] + key[word.end() :] for word in words]
        mirrored += [key.replace("left", "right")]
        if names[position].isupper():  # as LICA and ACAL
            mirrored += [re.sub("^l", "r", key), re.sub("l$", "r", key)]
        pairs += [(position, unique[other]) for other in mirrored if other != key and other in unique][:1]
    return pairs


def asymmetry(values: np.ndarray, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
    """Left minus right in percent of their mean, for both regions of a pair; NaN for the rest."""
    result = np.full(len(values), np.nan)
    for left, right in pairs:
        if (total := values[left] + values[right]) > 0:
            result[[left, right]] = 200 * (values[left] - values[right]) / total
    return result
