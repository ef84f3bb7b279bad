"""The noise of one difference image in each voxel, from the data alone."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..numerics.neighbours import Lattice
from .contract import FitInput

_SQUARED_MAD_TO_VARIANCE = 2.198
_SMALLEST_VARIANCE = 1e-30
ROUGHNESS_NOTE = Message(
    "noise-from-neighbours",
    "With no repeats to compare, noise was judged from the differences between neighbouring voxels. The SD "
    "maps are rough: anatomy inflates them and smoothing by the scanner deflates them.",
)


def scanner_scale(data: FitInput) -> np.ndarray:
    """What turns differences back into something like scanner units, where noise is nearly uniform."""
    if data.m0 is None or not (data.m0 > 0).any():
        return np.ones(np.count_nonzero(data.mask))
    return np.maximum(data.m0 / data.m0.mean(dtype=float), 1e-3).astype(float)


def pooled_variance(data: FitInput, squares: np.ndarray, freedom: float) -> np.ndarray:
    """Noise variance from (V,) residual sums of squares, each with ``freedom`` degrees of freedom.

    A few residuals say little, so each voxel borrows from its neighbours: much where variances differ no
    more than chance explains, and little where they do, as around arteries.
    """
    lattice, scale = Lattice(data.mask), scanner_scale(data) ** 2
    own = squares * scale / freedom + _SMALLEST_VARIANCE
    count = lattice.sum(np.ones(len(own)))
    local = np.maximum(lattice.sum(own) / count, _SMALLEST_VARIANCE)
    excess = np.minimum((own / local - 1) ** 2, 25).mean() - 2 / freedom
    borrowed = 2 / max(excess, 1e-3)
    return (freedom * own + borrowed * local) / (freedom + borrowed) / scale


def roughness_variance(data: FitInput, image: np.ndarray) -> np.ndarray:
    """Noise variance of a (V,) image that has no repeat, from how voxels differ from their neighbours."""
    lattice, scale = Lattice(data.mask), scanner_scale(data)
    values = image * scale
    others = lattice.sum(np.ones(len(values))) - 1
    if not others.any():
        return np.full(len(values), np.mean(values**2) + _SMALLEST_VARIANCE) / scale**2
    surprise = values - (lattice.sum(values) - values) / np.maximum(others, 1)
    squares = (surprise**2 * others / (others + 1))[others > 0]
    return (_SQUARED_MAD_TO_VARIANCE * np.median(squares) + _SMALLEST_VARIANCE) / scale**2


def noise_variance(
    data: FitInput, squares: np.ndarray, freedom: int, mean: np.ndarray
) -> tuple[np.ndarray, tuple[Message, ...]]:
    """From residuals if there are any, else from the roughness of the (V, K) images; and notes to record."""
    if freedom > 0:
        return pooled_variance(data, squares, freedom), ()
    return roughness_variance(data, mean[:, -1]), (ROUGHNESS_NOTE,)


def neighbour_correlation(mask: np.ndarray, residuals: np.ndarray) -> tuple[float, ...]:
    """The correlation of (V, N) standardised residuals between adjacent voxels, along each axis."""
    lattice, energy = Lattice(mask), np.einsum("vn,vn->v", residuals, residuals)
    correlations = []
    for axis in range(3):
        first, second = lattice.adjacent(axis)
        product = np.einsum("vn,vn->v", residuals[first], residuals[second]).sum(dtype=float)
        total = (energy[first] + energy[second]).sum(dtype=float) / 2
        correlations.append(float(np.clip(product / total, 0, 0.9)) if total > 0 else 0.0)
    return tuple(correlations)
