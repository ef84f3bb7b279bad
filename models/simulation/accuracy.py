"""How far estimates are from a simulation's truth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

PURE = 0.9  # the smallest fraction of a tissue for a voxel to count as that tissue


@dataclass(frozen=True)
class Accuracy:
    """Over one region: the means of truth and estimate, and the root-mean-square error."""

    voxels: int
    truth: float
    estimate: float
    rmse: float


def accuracy(estimate: np.ndarray, truth: np.ndarray, region: np.ndarray) -> Accuracy:
    """Return the means and the RMS error of a map within a boolean region, which must not be empty."""
    found, true = estimate[region].astype(float), truth[region].astype(float)
    return Accuracy(len(true), true.mean(), found.mean(), float(np.sqrt(np.mean((found - true) ** 2))))
