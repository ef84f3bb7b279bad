"""The posterior of the water exchange time, from the blood contrast that ``exchange_signal`` models.

One voxel says almost nothing about it, so log likelihoods are summed over *pools* of voxels: first the whole
scan, and then a window around each voxel, whose prior is centred on the scan's value. Errors of T2, ATT and
dispersion would be mistaken for exchange. They are nuisance parameters of each pool, and are integrated out
in a linear approximation. Each voxel's arterial blood is treated as additional noise.

The parameter is the logarithm of the exchange time. Shapes are written with L trial values of it, N nuisance
parameters and P pools.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.neighbours import gaussian_taps, window_sums
from ...parameters import PARAMETERS
from ..contract import FitInput
from ..noise import neighbour_correlation, noise_variance
from ..spatial.predictors import WIDE, Normal, Windows
from .exchange_signal import BloodContrastModel

# The log-normal prior of the scan's value. 95% of it lies from 0.07 s to 1.7 s, beyond the published range.
_PRIOR_MEDIAN = 0.35  # seconds
_PRIOR_LOG_SD = 0.8
_REGIONAL_LOG_SD = 0.35  # of a window's value about the scan's
_RESOLVED_SD_RATIO = 0.6  # the scan's value is resolved if its posterior SD is below this much of the prior's
_WINDOW_SD = 2.0  # voxels
_WINDOW_RADIUS = 4  # voxels
_MAX_POOL_SNR = 400.0  # the model does not describe a real head more precisely than this
_MAX_LOG_T2_UPDATE = 0.4  # in one iteration, since the linear approximation fails beyond it
_LOG_TEXCH_STEP = 0.2  # of the finite difference that gives CBF's sensitivity to the exchange time
# The likelihood is computed at the trial values, and is smooth enough to interpolate to the fine ones.
_TRIAL_VALUES = np.log(np.geomspace(*PARAMETERS["texch"].bounds, 16))
_FINE_VALUES = np.linspace(_TRIAL_VALUES[0], _TRIAL_VALUES[-1], 151)


@dataclass(frozen=True)
class Exchange:
    """The estimated exchange time.

    Attributes
    ----------
    scan_value, scan_sd
        For the whole scan, in seconds.
    is_resolved
        Whether the data have narrowed the scan's value clearly, compared with the prior.
    misfit
        The reduced chi-square of the brain's mean residual. It is about 1 if the model fits.
    voxels
        (V,) in seconds.
    t2_factor
        The factor by which tissue T2 should change.
    predicted_contrast
        (V, K) fitted blood contrast.
    relative_cbf_sd
        (V,) relative error that CBF has because it was fitted with the scan's value.
    """

    scan_value: float
    scan_sd: float
    is_resolved: bool
    misfit: float
    voxels: Normal
    t2_factor: float
    predicted_contrast: np.ndarray
    relative_cbf_sd: np.ndarray


@dataclass(frozen=True)
class _PoolPosterior:
    """The posterior of each pool.

    Attributes
    ----------
    mean, variance
        (P,) of the log exchange time.
    trial_weights
        (P, L) weights that turn a quantity at the trial values into its posterior mean.
    nuisances
        (P, N) posterior means.
    """

    mean: np.ndarray
    variance: np.ndarray
    trial_weights: np.ndarray
    nuisances: np.ndarray


def estimate_exchange(
    data: FitInput, model: BloodContrastModel, contrast: np.ndarray, t2_prior: Normal, spatial: bool
) -> Exchange:
    """Estimate the exchange time of the scan, and then that of each voxel.

    Parameters
    ----------
    data, model
        The merged signal, and the model of the blood contrast that rests on its fit.
    contrast
        (V, M) measured blood contrast.
    t2_prior
        Of the log of the factor on tissue T2. It has one mean, and two variances: for the whole scan, and
        for a window about the scan's value.
    spatial
        Whether each voxel is pooled with a window of neighbours.
    """
    curves, mask = model.curves, data.mask
    averaging = np.equal.outer(curves.columns, np.arange(len(curves.counts))) / curves.counts
    mean_contrast = contrast @ averaging
    first_residuals = contrast - model.predict(model.kinetics)[:, curves.columns]
    variance, _ = noise_variance(data, (first_residuals**2).sum(axis=1), contrast.shape[1], mean_contrast)
    inverse_sd = np.sqrt(curves.counts / variance[:, None])
    correlation = neighbour_correlation(mask, first_residuals / np.sqrt(variance)[:, None])
    inflation = max(Windows(mask, data.voxel_size, correlation).variance_inflation[WIDE], 1)

    derivatives = model.nuisance_derivatives()
    trials = np.array(
        [model.predict(replace(model.kinetics, texch=texch)) for texch in np.exp(_TRIAL_VALUES)]
    )
    whitened = _whiten(np.r_[derivatives, mean_contrast - trials], inverse_sd, model.arterial_derivatives())
    design, residuals = np.split(whitened, [len(derivatives)])
    statistics = _sufficient_statistics(model.merged_signal * inverse_sd, design, residuals)
    unit_variances = np.ones(len(derivatives) - 1)  # the derivatives other than T2's are per SD

    def scan_posterior(weight: float) -> _PoolPosterior:
        prior = Normal(np.r_[t2_prior.mean, 0 * unit_variances], np.r_[t2_prior.variance[0], unit_variances])
        total = statistics.sum(axis=0, keepdims=True) * weight
        return _pool_posterior(total, prior, np.log(_PRIOR_MEDIAN), _PRIOR_LOG_SD)

    scan = scan_posterior(1 / inflation)
    unexplained = np.tensordot(scan.trial_weights[0], residuals, 1) - np.tensordot(
        scan.nuisances[0], design, 1
    )
    misfit = _mean_residual_chi_square(unexplained / np.sqrt(inflation), statistics[:, 0].sum() / inflation)
    scan = scan_posterior(1 / inflation / max(misfit, 1))  # a poor fit widens the posterior
    scan_mean, scan_variance, nuisances = float(scan.mean[0]), float(scan.variance[0]), scan.nuisances[0]

    if spatial:
        taps = gaussian_taps(mask, data.voxel_size, _WINDOW_SD, _WINDOW_RADIUS)
        # This scales the window's weights so that they sum to its effective number of voxels.
        scale = np.prod([(2 * tap.sum() - 1) / (2 * (tap**2).sum() - 1) for tap in taps])
        statistics = window_sums(mask, statistics, taps) * (scale / inflation)
    regional_prior = Normal(nuisances, np.r_[t2_prior.variance[1], unit_variances])
    local = _pool_posterior(statistics, regional_prior, scan_mean, _REGIONAL_LOG_SD)
    log_variance = local.variance + scan_variance
    log_error = np.sqrt(log_variance + (local.mean - scan_mean) ** 2)
    return Exchange(
        scan_value=float(np.exp(scan_mean)),
        scan_sd=float(np.exp(scan_mean) * np.sqrt(np.expm1(scan_variance))),
        is_resolved=scan_variance < (_RESOLVED_SD_RATIO * _PRIOR_LOG_SD) ** 2,
        misfit=misfit,
        voxels=Normal(np.exp(local.mean), np.exp(2 * local.mean) * np.expm1(log_variance)),
        t2_factor=float(np.exp(np.clip(nuisances[0], -_MAX_LOG_T2_UPDATE, _MAX_LOG_T2_UPDATE))),
        predicted_contrast=np.einsum("vl,lvk->vk", local.trial_weights, trials)
        + np.tensordot(nuisances, derivatives, 1),
        relative_cbf_sd=_cbf_sensitivity(model, scan_mean) * log_error,
    )


def _whiten(curves: np.ndarray, inverse_sd: np.ndarray, arterial: np.ndarray) -> np.ndarray:
    """Transform (n, V, K) curves so that their noise is independent and has unit variance.

    The noise has two parts: that of the measurement, of (V, K) ``inverse_sd``, and a standard normal multiple
    of each of the (V, leads, K) ``arterial`` curves.
    """
    arterial, curves = arterial * inverse_sd[:, None], curves * inverse_sd
    eigenvalues, eigenvectors = np.linalg.eigh(arterial @ arterial.swapaxes(1, 2))
    directions, sd = eigenvectors.swapaxes(1, 2) @ arterial, np.sqrt(1 + eigenvalues.clip(0))
    coefficients = np.einsum("nvk,vak->nva", curves, directions) / (sd * (1 + sd))
    return curves - np.einsum("nva,vak->nvk", coefficients, directions)


def _sufficient_statistics(signal: np.ndarray, design: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return for each voxel a row of numbers whose sum over a pool determines the pool's likelihood.

    The inputs have unit noise: the (V, K) merged signal, the (N, V, K) derivatives by the nuisance
    parameters, and the (L, V, K) residuals at the trial values. The columns are the squared SNR (1), the
    information matrix of the nuisance parameters (N * N), their scores (N * L), and the residual sums of
    squares (L).
    """
    squares = (residuals**2).sum(axis=2).T
    return np.column_stack(
        [
            (signal**2).sum(axis=1),
            np.einsum("nvk,mvk->vnm", design, design).reshape(len(squares), -1),
            np.einsum("nvk,lvk->vnl", design, residuals).reshape(len(squares), -1),
            squares - squares.min(axis=1, keepdims=True),
        ]
    )


def _pool_posterior(
    statistics: np.ndarray, nuisance_prior: Normal, prior_mean: float, prior_sd: float
) -> _PoolPosterior:
    """Compute each pool's posterior of the log exchange time, with the nuisance parameters integrated out.

    Parameters
    ----------
    statistics
        For each of P pools, the sum of its voxels' ``_sufficient_statistics``.
    nuisance_prior
        (N,) means and variances.
    prior_mean, prior_sd
        Of the normal prior on the log of the exchange time in seconds.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and only multi-echo scans need it

    n, n_pools = len(nuisance_prior.mean), len(statistics)
    statistics = statistics[:, 1:] / _model_error_inflation(statistics[:, :1].astype(float))
    information, score, squares = np.split(statistics, [n**2, n * (n + len(_TRIAL_VALUES))], axis=1)
    score = score.reshape(n_pools, n, -1) + (nuisance_prior.mean / nuisance_prior.variance)[:, None]
    nuisances = (
        np.linalg.inv(information.reshape(n_pools, n, n) + np.diag(1 / nuisance_prior.variance)) @ score
    )

    interpolation = CubicSpline(_TRIAL_VALUES, np.eye(len(_TRIAL_VALUES)))(_FINE_VALUES)
    chi_square = (squares - (score * nuisances).sum(axis=1)) @ interpolation.T
    log_posterior = -0.5 * (chi_square + ((_FINE_VALUES - prior_mean) / prior_sd) ** 2)
    posterior = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean, trial_weights = posterior @ _FINE_VALUES, posterior @ interpolation
    variance = (posterior @ _FINE_VALUES**2 - mean**2).clip(0)
    return _PoolPosterior(mean, variance, trial_weights, np.einsum("pnl,pl->pn", nuisances, trial_weights))


def _mean_residual_chi_square(residuals: np.ndarray, squared_snr: float) -> float:
    """Return the reduced chi-square of the brain's mean residual, from (V, K) residuals with unit noise."""
    chi_square = np.mean(residuals.sum(axis=0) ** 2) / len(residuals)
    return float(chi_square / _model_error_inflation(np.array(squared_snr)))


def _model_error_inflation(squared_snr: np.ndarray) -> np.ndarray:
    """Return the factor on a pool's noise variance that keeps its SNR below ``_MAX_POOL_SNR``."""
    return 1 + squared_snr / _MAX_POOL_SNR**2


def _cbf_sensitivity(model: BloodContrastModel, log_texch: float) -> np.ndarray:
    """Return the (V,) relative change of the fitted CBF per unit change of the log exchange time."""
    signal, with_longer = (
        model.unit_curves(replace(model.kinetics, texch=np.exp(log_texch + step)))[0]
        for step in (0, _LOG_TEXCH_STEP)
    )
    return (model.curves.amplitude(with_longer, signal) - 1).clip(0) / _LOG_TEXCH_STEP
