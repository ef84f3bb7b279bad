"""Each voxel's likelihood at every ATT on the grid, with and without an arterial term.

At a fixed ATT both amplitudes have a closed form. Flow is maximised over, under a weak normal prior (a
penalised profile likelihood). Arterial volume is integrated out under a half-normal prior (a marginal
likelihood). ``att_prior`` pools these likelihoods over neighbours, and ``posterior`` combines them with that
prior. Amplitudes are in the units of ``att_grid``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kinetics.model import KineticModel
from .att_grid import ARTERIAL_LEADS, FLOW_PRIOR_MEAN, FLOW_PRIOR_VARIANCE, AttGrid, CurveTable

# Pooling multiplies the neighbours' likelihoods, and with them their priors on flow. So for pooling the prior
# is weaker than FLOW_PRIOR_VARIANCE.
_POOLING_FLOW_PRIOR_VARIANCE = 8.0
_MIN_ARTERIAL_SQUARED_SNR = 0.01  # below this, even ten times the prior's scale would be lost in the noise


@dataclass(frozen=True)
class TissueFit:
    """The fit of the tissue curve alone at each ATT. All arrays are (voxels, G).

    Attributes
    ----------
    flow, flow_variance
        The posterior mean and variance of flow, given that ATT.
    log_likelihood
        At that flow, up to a constant for each voxel.
    """

    flow: np.ndarray
    flow_variance: np.ndarray
    log_likelihood: np.ndarray


def fit_tissue(
    table: CurveTable, signal: np.ndarray, precision: np.ndarray, prior_variance: float = FLOW_PRIOR_VARIANCE
) -> TissueFit:
    """Fit flow at every ATT by linear regression under a normal prior.

    Flow is maximised over and not integrated out. Integrating would favour long ATTs in every voxel, because
    the curve is small there and so a wide range of flows fits.

    Parameters
    ----------
    table
        The model's curves.
    signal, precision
        (voxels, K) weighted data, and (voxels, 1) inverse noise variances.
    prior_variance
        Of the prior on flow.
    """
    weighted_sum = _project(signal * precision, table.tissue, table) + FLOW_PRIOR_MEAN / prior_variance
    variance = 1 / ((table.tissue**2).sum(axis=-1) * precision + 1 / prior_variance)
    flow = weighted_sum * variance
    return TissueFit(flow, variance, 0.5 * weighted_sum * flow)


class ArterialFit:
    """What a non-negative arterial term adds to a ``TissueFit``. All attributes are (H, voxels, G).

    Parameters
    ----------
    table, signal, precision
        As for ``fit_tissue``.
    tissue
        The fit without the term.

    Attributes
    ----------
    exponent, factor
        The Bayes factor for an artery at this lead time, multiplied by the prior probability of that lead,
        is ``factor * exp(exponent)``. It is kept in two parts so that it cannot overflow.
    flow_per_volume
        By how much the fitted flow falls for each unit of arterial volume.
    detectable
        False where no readout is sensitive to the artery, so that its posterior is only its prior.
    """

    def __init__(
        self, table: CurveTable, signal: np.ndarray, precision: np.ndarray, tissue: TissueFit
    ) -> None:
        overlap = _with_voxel_axis((table.arterial * table.tissue).sum(axis=-1)) * precision
        squared_snr = _with_voxel_axis((table.arterial**2).sum(axis=-1)) * precision
        self.flow_per_volume = overlap * tissue.flow_variance
        self.detectable = squared_snr > _MIN_ARTERIAL_SQUARED_SNR
        # The posterior of the volume is a normal distribution of this SD and mean z * SD, truncated at zero.
        self._sd = 1 / np.sqrt(1 + np.maximum(squared_snr - overlap * self.flow_per_volume, 0))
        self._z = z = (_project(signal * precision, table.arterial, table) - overlap * tissue.flow) * self._sd
        # The Bayes factor is 2 SD exp(z^2 / 2) Phi(z), where Phi is the normal distribution function. Its
        # tail, Phi(-|z|) exp(z^2 / 2), is approximated to 0.3% as in Borjesson and Sundberg 1979.
        self.exponent = 0.5 * np.maximum(z, 0) ** 2
        self._scale = clipped_exp(-self.exponent)
        tail = 1 / (1.657 * np.abs(z) + 0.8497 * np.sqrt(z**2 + 5.51))
        # This is exp(z^2 / 2) Phi(z) * _scale, for either sign of z.
        self._scaled_cdf = tail + (z > 0) * (1 - tail * (1 + self._scale))
        self.factor = 2 / len(ARTERIAL_LEADS) * self._sd * self._scaled_cdf

    def volume_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and variance of arterial volume, given that there is an artery."""
        inverse_mills_ratio = self._scale / (self._scaled_cdf * np.float32(np.sqrt(2 * np.pi)))
        mean = np.maximum(self._z + inverse_mills_ratio, 0)
        return mean * self._sd, np.clip(1 - inverse_mills_ratio * mean, 0, 1) * self._sd**2


class GridFit(NamedTuple):
    """Both fits of some voxels at every ATT.

    Attributes
    ----------
    tissue, artery
        The fits. ``artery`` is None if no arterial term is fitted.
    without_artery, with_artery
        The likelihoods, (voxels, G) and (H, voxels, G). The second is to be summed over the lead times.
        If no arterial term is fitted, it repeats the first.
    log_scale
        (voxels, 1) log of the factor by which both were divided to avoid overflow.
    """

    tissue: TissueFit
    artery: ArterialFit | None
    without_artery: np.ndarray
    with_artery: np.ndarray
    log_scale: np.ndarray


def fit_on_grid(
    table: CurveTable,
    signal: np.ndarray,
    precision: np.ndarray,
    fit_arteries: bool,
    prior_variance: float = FLOW_PRIOR_VARIANCE,
) -> GridFit:
    """Fit some voxels at every ATT, and return the fits with their likelihoods.

    Parameters
    ----------
    table, signal, precision, prior_variance
        As for ``fit_tissue``.
    fit_arteries
        Whether to fit the arterial term too.
    """
    tissue = fit_tissue(table, signal, precision, prior_variance)
    artery = ArterialFit(table, signal, precision, tissue) if fit_arteries else None
    exponent = tissue.log_likelihood[None] if artery is None else artery.exponent + tissue.log_likelihood
    log_scale = exponent.max(axis=0).max(axis=1, keepdims=True)
    without_artery = clipped_exp(tissue.log_likelihood - log_scale)
    with_artery = (
        without_artery[None] if artery is None else clipped_exp(exponent - log_scale) * artery.factor
    )
    return GridFit(tissue, artery, without_artery, with_artery, log_scale)


class ScanLikelihood:
    """The likelihoods of all voxels of a scan, from which the priors are estimated.

    Parameters
    ----------
    grid, model
        The ATT grid with the data, and the kinetic model.
    noise_variance
        (V,) in grid units.

    Attributes
    ----------
    without_artery, with_artery
        (V, G) likelihoods, up to a factor for each voxel.
    amplitude
        (V,) flow fitted at one fixed ATT, as a rough measure of each voxel's signal.
    precision
        (V, 1) inverse noise variance, after the floor of ``AttGrid.variance_floor``.
    floor_inflation
        (V,) factor by which that floor raised the noise variance; 1 in all but nearly noise-free voxels.
    """

    def __init__(self, grid: AttGrid, model: KineticModel, noise_variance: np.ndarray) -> None:
        n_voxels = len(noise_variance)
        self.grid, self.chunks = grid, grid.chunks(model)
        self.precision, self.amplitude = np.empty((n_voxels, 1), np.float32), np.empty(n_voxels)
        self.without_artery, self.with_artery = np.empty((2, n_voxels, len(grid.att)), np.float32)

        def evaluate(voxels: np.ndarray, table: CurveTable) -> None:
            signal, typical_curve = grid.signal[voxels], table.tissue[len(grid.att) // 3]
            self.amplitude[voxels] = signal @ typical_curve / (typical_curve @ typical_curve + 1e-30)
            floor = grid.variance_floor(signal, table)
            self.precision[voxels, 0] = 1 / np.maximum(noise_variance[voxels], floor)
            fit = fit_on_grid(
                table, signal, self.precision[voxels], grid.fits_arteries, _POOLING_FLOW_PRIOR_VARIANCE
            )
            self.without_artery[voxels] = fit.without_artery
            self.with_artery[voxels] = fit.with_artery.sum(axis=0)

        grid.for_each(self.chunks, evaluate)
        self.floor_inflation = np.maximum(1 / (noise_variance * self.precision[:, 0]), 1)


def clipped_exp(exponent: np.ndarray) -> np.ndarray:
    """Exponentiate with a floor, so that a product of two results is not a subnormal float, which is slow."""
    return np.exp(np.maximum(exponent, -38))


def _project(signal: np.ndarray, curves: np.ndarray, table: CurveTable) -> np.ndarray:
    """Return the (..., voxels, G) inner products of (voxels, K) data with some of ``table``'s curves."""
    is_shared = table.tissue.ndim == 2
    return signal @ curves.swapaxes(-1, -2) if is_shared else (curves @ signal[:, :, None])[..., 0]


def _with_voxel_axis(values: np.ndarray) -> np.ndarray:
    """Reshape (H, G) values to (H, 1, G). Values that are (H, voxels, G) already stay as they are."""
    return values.reshape(len(values), -1, values.shape[-1])
