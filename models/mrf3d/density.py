"""Sampling density compensation for any trajectory (Pipe and Menon 1999)."""

from __future__ import annotations

import math

import numpy as np

from ..numerics.compiled import kernel
from .fourier import Sides, three

_ITERATIONS = 6
_MARGIN = 2


def density_weights(trajectory: np.ndarray, shape: Sides, mass: np.ndarray | float = 1.0) -> np.ndarray:
    """Weights that make ``adjoint(weights * mass * forward(image))`` about the image, where it is sampled."""
    points = np.ascontiguousarray(trajectory, np.float32).reshape(3, -1)
    weights = np.broadcast_to(mass, trajectory.shape[1:]).astype(np.float32).reshape(-1)
    for _ in range(_ITERATIONS):
        _divide_by_density(points, weights, np.zeros([side + 2 * _MARGIN + 1 for side in three(shape)]))
    return weights.reshape(trajectory.shape[1:]) / np.asarray(
        mass * float(math.prod(three(shape))), np.float32
    )


def subspace_weights(trajectory: np.ndarray, shape: Sides, basis: np.ndarray) -> np.ndarray:
    """Weights that bring the normal operator of a basis (groups, TRs, rank) near the identity."""
    energy = (basis**2).mean(axis=-1, keepdims=True)
    # A pulse of 0 degrees has no energy to divide by.
    return density_weights(trajectory, shape, np.maximum(energy, 1e-3 * energy.mean()))


@kernel
def _divide_by_density(points: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> None:
    """Spread the weights trilinearly, read the grid back at each point, and divide by what is read."""
    nx, ny, nz = grid.shape
    for reading in range(2):
        for n in range(len(weights)):
            x = min(max((points[0, n] + 0.5) * (nx - 2 * _MARGIN - 1) + _MARGIN, 0.0), nx - 1.001)
            y = min(max((points[1, n] + 0.5) * (ny - 2 * _MARGIN - 1) + _MARGIN, 0.0), ny - 1.001)
            z = min(max((points[2, n] + 0.5) * (nz - 2 * _MARGIN - 1) + _MARGIN, 0.0), nz - 1.001)
            i, j, k = int(x), int(y), int(z)
            density = 0.0
            for a in range(2):
                for b in range(2):
                    for c in range(2):
                        share = abs((1 - a - (x - i)) * (1 - b - (y - j)) * (1 - c - (z - k)))
                        if reading:
                            density += share * grid[i + a, j + b, k + c]
                        else:
                            grid[i + a, j + b, k + c] += share * weights[n]
            if reading:
                weights[n] /= density
