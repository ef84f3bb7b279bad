"""Voxels that can share one table of signals."""

from __future__ import annotations

import numpy as np


def alike_voxels(*keys: np.ndarray, most: int | None = None) -> list[np.ndarray]:
    """The positions of the voxels that share each combination of (V,) keys, at most ``most`` together."""
    varying = [key for key in keys if np.ptp(key) > 0]
    order = np.lexsort(varying) if varying else np.arange(len(keys[0]))
    changes = np.any([np.diff(key[order]) != 0 for key in varying], axis=0)
    groups = np.split(order, np.flatnonzero(changes) + 1)
    return [
        part for group in groups for part in np.array_split(group, -(-len(group) // (most or len(group))))
    ]
