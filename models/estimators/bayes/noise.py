"""The noise model of the Bayesian fit: by voxel, by measurement, and between neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....messages import Message
from ..contract import FitInput
from ..curves import Curves
from ..noise import neighbour_correlation, noise_variance, pooled_variance, scanner_scale
from .att_grid import ArterialCells, AttGrid, Table, tissue_cells

_CLEAR_ARTERY = 6.6  # chi-square at 1%
_USUAL_GAIN_SD = 0.05  # of one difference image, where no repeats can show it


@dataclass(frozen=True)
class Noise:
    """A measurement's mean in a voxel has variance ``variance[voxel] / weights[measurement]``.

    ``gain_variance`` is that of a factor on each measurement's mean, common to the whole brain.
    """

    variance: np.ndarray
    weights: np.ndarray
    correlation: tuple[float, ...]
    gain_variance: np.ndarray
    source: str
    notes: tuple[Message, ...] = ()


def noise_from_repeats(data: FitInput, curves: Curves) -> Noise:
    """From the scatter of repeats, which no misfit of the model can inflate."""
    assert data.differences is not None
    variance = pooled_variance(data, curves.scatter, curves.spare_repeats)
    residuals = (data.differences - curves.mean[:, curves.columns]) / np.sqrt(variance)[:, None]
    squares = np.bincount(curves.columns, np.einsum("vm,vm->m", residuals, residuals)) / len(variance)
    # Background suppression and pulsing arteries make some delays noisier than others.
    # Each borrows 50 residuals from the others, which matters only in a tiny mask.
    borrowed = 50 / len(variance) + 1e-3
    relative = (squares + borrowed) / (curves.counts - 1 + borrowed) if squares.sum() > 1e-3 else 1.0
    correlation = neighbour_correlation(data.mask, residuals.astype(np.float32))
    return Noise(
        variance,
        curves.counts / np.clip(relative, 0.1, 10),
        correlation,
        _gain_variance(data, curves),
        "repeats",
    )


def _gain_variance(data: FitInput, curves: Curves) -> np.ndarray:
    """Labeling efficiency follows the pulse, and no amount of pooling averages that away."""
    assert data.differences is not None
    course = scanner_scale(data) @ data.differences
    means = (np.bincount(curves.columns, course) / curves.counts)[curves.columns]
    relative = ((course - means) ** 2).sum() / curves.spare_repeats / (np.mean(means**2) + 1e-100)
    return min(relative, 1.0) / curves.counts


def noise_from_neighbours(data: FitInput, curves: Curves) -> Noise:
    """From the images' roughness, where neither repeats nor residuals are left."""
    variance, notes = noise_variance(data, curves.scatter, 0, curves.mean)
    gain_variance = _USUAL_GAIN_SD**2 / curves.counts
    return Noise(variance, curves.counts, (0.0, 0.0, 0.0), gain_variance, "neighbouring voxels", notes)


def noise_from_residuals(data: FitInput, grid: AttGrid) -> Noise:
    """From each voxel's best fit on the grid, which has an arterial term only where that clearly helps."""
    curves, freedom = grid.curves, len(grid.roots) - 2
    if freedom < 1:
        return noise_from_neighbours(data, curves)
    residuals, with_artery = np.empty_like(grid.y), np.full(len(grid.y), np.inf)

    def fit(voxels: np.ndarray, table: Table) -> None:
        y = grid.y[voxels]
        # So high a precision makes the priors on the amplitudes negligible.
        precision = 1e4 / ((y**2).sum(axis=1, keepdims=True) + 1e-2)
        tissue = tissue_cells(table, y, precision)
        best = np.arange(len(y)), tissue.log_likelihood.argmax(axis=1)
        residuals[voxels] = y - tissue.flow[best][:, None] * table.tissue[best[1]]
        # What a move of under half a step would mend is the grid's fault, and no noise.
        curve, slope = table.tissue[best[1]], table.slope[best[1]]
        across = slope - curve * ((slope * curve).sum(axis=1) / ((curve**2).sum(axis=1) + 1e-30))[:, None]
        move = (residuals[voxels] * across).sum(axis=1) / ((across**2).sum(axis=1) + 1e-30)
        reach = np.abs(tissue.flow[best]) * grid.step / 2
        residuals[voxels] -= np.clip(move, -reach, reach)[:, None] * across
        if grid.has_arteries:
            joint = ArterialCells(table, y, precision, tissue).exponent.max(axis=0) + tissue.log_likelihood
            gain = 2 * (joint.max(axis=1) - tissue.log_likelihood[best]) / precision[:, 0]
            with_artery[voxels] = np.maximum((residuals[voxels] ** 2).sum(axis=1) - gain, 0)

    grid.for_each(grid.blocks(curves.model), fit)
    squares, unit = (residuals.astype(float) ** 2).sum(axis=1), grid.signal_unit**2
    typical = np.median(squares) / freedom
    squares = np.where(squares - with_artery > _CLEAR_ARTERY * typical, with_artery + typical, squares)
    variance = pooled_variance(data, squares * unit, freedom)
    correlation = neighbour_correlation(data.mask, residuals / np.sqrt(variance / unit)[:, None])
    # Labeling cannot have varied by more than the best fits leave unexplained.
    most = squares.sum() / ((grid.y.astype(float) ** 2).sum() + 1e-100) * len(grid.roots) / freedom
    return Noise(
        variance, curves.counts, correlation, min(_USUAL_GAIN_SD**2, most) / curves.counts, "residuals"
    )
