"""The noise model behind the likelihood: its variance by voxel and by measurement, and its correlations.

The noise is estimated from the best source that the scan has: the scatter of repeats, else the residuals of a
first fit, else the differences between neighbouring voxels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....messages import Message
from ..contract import FitInput
from ..curves import Curves
from ..noise import neighbour_correlation, noise_variance, pooled_variance, relative_m0
from .att_grid import AttGrid, CurveTable
from .likelihood import ArterialFit, fit_tissue

_ARTERY_CHI_SQUARE = 6.6  # the critical value for one degree of freedom at p = 0.01
_DEFAULT_LABELING_SD = 0.05  # relative SD of labeling efficiency between images, if no repeats can show it
_PSEUDO_RESIDUALS = (
    50  # they shrink each measurement's variance to the common one, which helps in a tiny mask
)


@dataclass(frozen=True)
class Noise:
    """The noise of the mean differences.

    Attributes
    ----------
    variance, weights
        (V,) and (K,). The mean of measurement k in voxel v has the variance ``variance[v] / weights[k]``,
        in squared fractions of blood M0.
    correlation
        Between adjacent voxels, along each of the three axes.
    labeling_variance
        (K,) variance of a factor that multiplies a measurement in the whole brain, because the labeling
        efficiency fluctuates. Averaging over voxels does not reduce it.
    source, notes
        What the noise was estimated from, for the sidecar, and any notes about that.
    """

    variance: np.ndarray
    weights: np.ndarray
    correlation: tuple[float, ...]
    labeling_variance: np.ndarray
    source: str
    notes: tuple[Message, ...] = ()


def noise_from_repeats(data: FitInput, curves: Curves) -> Noise:
    """Estimate the noise from the scatter of repeats, which an error of the kinetic model cannot inflate."""
    assert data.differences is not None
    variance = pooled_variance(data, curves.scatter, curves.repeat_dof)
    residuals = (data.differences - curves.mean[:, curves.columns]) / np.sqrt(variance)[:, None]
    # Background suppression and arterial pulsation make some delays noisier than others.
    squares = np.bincount(curves.columns, np.einsum("vm,vm->m", residuals, residuals)) / len(variance)
    prior_dof = _PSEUDO_RESIDUALS / len(variance) + 1e-3
    has_scatter = squares.sum() > 1e-3
    relative_variance = (squares + prior_dof) / (curves.counts - 1 + prior_dof) if has_scatter else 1.0
    return Noise(
        variance=variance,
        weights=curves.counts / np.clip(relative_variance, 0.1, 10),
        correlation=neighbour_correlation(data.mask, residuals.astype(np.float32)),
        labeling_variance=_labeling_variance(data, curves),
        source="repeats",
    )


def _labeling_variance(data: FitInput, curves: Curves) -> np.ndarray:
    """Estimate ``Noise.labeling_variance`` from how the whole brain's signal varies between repeats."""
    assert data.differences is not None
    brain_signal = relative_m0(data) @ data.differences
    means = (np.bincount(curves.columns, brain_signal) / curves.counts)[curves.columns]
    relative_variance = ((brain_signal - means) ** 2).sum() / curves.repeat_dof / (np.mean(means**2) + 1e-100)
    return min(relative_variance, 1.0) / curves.counts


def noise_from_neighbours(data: FitInput, curves: Curves) -> Noise:
    """Estimate the noise from differences between neighbouring voxels, for lack of repeats and residuals."""
    variance, notes = noise_variance(data, curves.scatter, 0, curves.mean)
    labeling_variance = _DEFAULT_LABELING_SD**2 / curves.counts
    return Noise(variance, curves.counts, (0.0, 0.0, 0.0), labeling_variance, "neighbouring voxels", notes)


def noise_from_residuals(data: FitInput, grid: AttGrid) -> Noise:
    """Estimate the noise from the residuals of each voxel's best fit on the grid.

    The fit includes an arterial term only in voxels where that term is significant.
    """
    curves, n_measurements = grid.curves, len(grid.sqrt_weights)
    dof = n_measurements - 2  # flow and ATT are fitted
    if dof < 1:
        return noise_from_neighbours(data, curves)
    residuals, squares_with_artery = _best_fit_residuals(grid)
    squares, unit = (residuals.astype(float) ** 2).sum(axis=1), grid.signal_unit**2
    typical_variance = np.median(squares) / dof
    has_artery = squares - squares_with_artery > _ARTERY_CHI_SQUARE * typical_variance
    # Adding one typical variance makes up for the degree of freedom that the arterial term has used.
    squares = np.where(has_artery, squares_with_artery + typical_variance, squares)
    variance = pooled_variance(data, squares * unit, dof)
    correlation = neighbour_correlation(data.mask, residuals / np.sqrt(variance / unit)[:, None])
    # The labeling cannot have fluctuated by more than the fits leave unexplained.
    unexplained = squares.sum() / ((grid.signal.astype(float) ** 2).sum() + 1e-100) * n_measurements / dof
    labeling_variance = min(_DEFAULT_LABELING_SD**2, unexplained) / curves.counts
    return Noise(variance, curves.counts, correlation, labeling_variance, "residuals")


def _best_fit_residuals(grid: AttGrid) -> tuple[np.ndarray, np.ndarray]:
    """Fit every voxel by least squares on the grid.

    Returns
    -------
    tuple of numpy.ndarray
        In grid units, the (V, K) residuals without an arterial term, and the (V,) residual sums of squares
        with one. The latter are infinite if there are too few measurements for that term.
    """
    residuals, squares_with_artery = np.empty_like(grid.signal), np.full(len(grid.signal), np.inf)

    def fit(voxels: np.ndarray, table: CurveTable) -> None:
        signal = grid.signal[voxels]
        # So high a precision makes the priors on the amplitudes negligible.
        precision = 1e4 / ((signal**2).sum(axis=1, keepdims=True) + 1e-2)
        tissue = fit_tissue(table, signal, precision)
        best_att = tissue.log_likelihood.argmax(axis=1)
        best = np.arange(len(signal)), best_att
        curve, derivative = table.tissue[best_att], table.att_derivative[best_att]
        residuals[voxels] = signal - tissue.flow[best][:, None] * curve
        # What a change of ATT by up to half a step would remove is due to the grid, and is not noise.
        along_curve = (derivative * curve).sum(axis=1) / ((curve**2).sum(axis=1) + 1e-30)
        orthogonal = derivative - curve * along_curve[:, None]
        correction = (residuals[voxels] * orthogonal).sum(axis=1) / ((orthogonal**2).sum(axis=1) + 1e-30)
        limit = np.abs(tissue.flow[best]) * grid.step / 2
        residuals[voxels] -= np.clip(correction, -limit, limit)[:, None] * orthogonal
        if grid.fits_arteries:
            artery = ArterialFit(table, signal, precision, tissue)
            log_likelihood = artery.exponent.max(axis=0) + tissue.log_likelihood
            reduction = 2 * (log_likelihood.max(axis=1) - tissue.log_likelihood[best]) / precision[:, 0]
            squares_with_artery[voxels] = np.maximum((residuals[voxels] ** 2).sum(axis=1) - reduction, 0)

    grid.for_each(grid.chunks(grid.curves.model), fit)
    return residuals, squares_with_artery
