"""Departures from Buxton's model for the simulator. They differ on purpose from those that estimators fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..kinetics.buxton import BUXTON
from ..kinetics.exchange import Exchanging
from ..kinetics.model import Readouts, Real, parameter
from ..scan.acquisition import Acquisition

ARTERIAL_LEAD = 0.4  # seconds by which label reaches a voxel's arteries before its tissue
_PATHS = ndtri((np.arange(9) + 0.5) / 9)  # nine equally likely values of a standard normal variable


@dataclass(frozen=True)
class LogNormalTransit(Exchanging):
    """Nine paths with log-normal transit times, and water that leaves the vessels at a finite rate."""

    description = "log-normal transit times and finite exchange"

    dispersion: float = parameter(0.0, "SD of the transit time over its mean", "fraction", (0.0, 0.5))
    texch: float = parameter(0.0, "Time for label to leave the vessels", "s", (0.0, 1.5))

    def _paths(self) -> np.ndarray:
        """Return the factor on ATT of each path. Their mean is 1."""
        factors = np.exp(np.sqrt(np.log1p(self.dispersion**2)) * _PATHS / _PATHS.std())
        return np.unique(factors / factors.mean())

    def arrived(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        return np.mean([BUXTON.tissue(at, att * path, t1) for path in self._paths()], axis=0)

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        return np.mean([BUXTON.artery(at, arrival * path) for path in self._paths()], axis=0)

    def equation(self, timing: Acquisition) -> str:
        return f"{BUXTON.equation(timing)}, averaged over log-normal a, with finite exchange"
