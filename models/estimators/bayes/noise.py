"""The noise model of the Bayesian fit: by voxel, by measurement, and between neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....messages import Message
from ..contract import FitInput
from ..curves import Curves
from ..noise import neighbour_correlation, noise_variance, pooled_variance
from .att_grid import ArterialCells, AttGrid, Table, tissue_cells

_CLEAR_ARTERY = 6.6  # chi-square at 1%


@dataclass(frozen=True)
class Noise:
    """A measurement's mean in a voxel has variance ``variance[voxel] / weights[measurement]``."""

    variance: np.ndarray
    weights: np.ndarray
    correlation: tuple[float, ...]
    source: str
    notes: tuple[Message, ...] = ()


def noise_from_repeats(data: FitInput, curves: Curves) -> Noise:
    """From the scatter of repeats, which no misfit of the model can inflate."""
    assert data.differences is not None
    variance = pooled_variance(data, curves.scatter, curves.spare_repeats)
    residuals = (data.differences - curves.mean[:, curves.columns]) / np.sqrt(variance)[:, None]
    squares = np.bincount(curves.columns, np.einsum("vm,vm->m", residuals, residuals)) / len(variance)
    # Background suppression and pulsing arteries make some delays noisier than others.
    borrowed = 50 / len(variance) + 1e-3
    relative = (squares + borrowed) / (curves.counts - 1 + borrowed) if squares.sum() > 1e-3 else 1.0
    correlation = neighbour_correlation(data.mask, residuals.astype(np.float32))
    return Noise(variance, curves.counts / np.clip(relative, 0.1, 10), correlation, "repeats")


def noise_from_residuals(data: FitInput, grid: AttGrid) -> Noise:
    """From each voxel's best fit on the grid, which has an arterial term only where that clearly helps."""
    curves, freedom = grid.curves, len(grid.roots) - 2
    if freedom < 1:
        variance, notes = noise_variance(data, curves.scatter, 0, curves.mean)
        return Noise(variance, curves.counts, (0.0, 0.0, 0.0), "neighbouring voxels", notes)
    residuals, with_artery = np.empty_like(grid.y), np.full(len(grid.y), np.inf)

    def fit(voxels: np.ndarray, table: Table) -> None:
        y = grid.y[voxels]
        # So high a precision makes the priors on the amplitudes negligible.
        precision = 1e4 / ((y**2).sum(axis=1, keepdims=True) + 1e-2)
        tissue = tissue_cells(table, y, precision)
        best = np.arange(len(y)), tissue.log_likelihood.argmax(axis=1)
        residuals[voxels] = y - tissue.flow[best][:, None] * table.tissue[best[1]]
        if grid.has_arteries:
            joint = ArterialCells(table, y, precision, tissue).exponent.max(axis=0) + tissue.log_likelihood
            gain = 2 * (joint.max(axis=1) - tissue.log_likelihood[best]) / precision[:, 0]
            with_artery[voxels] = np.maximum((residuals[voxels] ** 2).sum(axis=1) - gain, 0)

    grid.for_each_block(fit)
    squares, unit = (residuals.astype(float) ** 2).sum(axis=1), grid.signal_unit**2
    typical = np.median(squares) / freedom
    squares = np.where(squares - with_artery > _CLEAR_ARTERY * typical, with_artery + typical, squares)
    variance = pooled_variance(data, squares * unit, freedom)
    correlation = neighbour_correlation(data.mask, residuals / np.sqrt(variance / unit)[:, None])
    return Noise(variance, curves.counts, correlation, "residuals")
