"""Physiological noise: gains from breathing and pulse that are common to a slice and narrow in frequency.

There are two gains. One applies to all voxels, and the other grows from white to grey matter. Most of each
shows in the regions' mean residuals. The part that resembles perfusion does not, because the fit takes it for
CBF. Each gain is therefore modelled as a Gaussian process, whose spectrum is learned from the scan and which
predicts the hidden part from the rest. Sidecars call this noise ``Rhythms``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse

from ...kinetics.two_compartment import T1
from .likelihood import FitState
from .regions import Region, RegionalResiduals, transit_derivatives
from .slice_profile import LayeredProfile, layer_derivatives
from .spatial_prior import pure_tissue_t1s

# The spectrum is a sum of overlapping Gaussian bands, from slow blood-pressure waves to a pulse of 150/min.
_BAND_CENTRES = np.geomspace(0.05, 2.5, 72)  # Hz
_BAND_SDS = np.maximum(0.035 * _BAND_CENTRES, 0.008)  # Hz
_LAG_STEP = 0.01  # seconds, in the table of autocorrelations
_MAX_LAG = 100.0  # seconds; every band's autocorrelation has died out by then
# Blocks of frames are treated as independent: the cost grows as their cube, and little is lost at the joins.
_LEARNING_BLOCK_FRAMES = 120
_PREDICTION_BLOCK_FRAMES = 360
_ROUNDS_FROM_FLAT = 20  # updates of the spectrum, when it starts flat
_ROUNDS_FROM_EARLIER = 8  # when it starts from an earlier estimate
_ROUNDS_FOR_WHITE = 5  # for the white spectrum that it is compared with
_MIN_REDUCED_CHI2 = 1.15  # residuals below this are not searched
_MIN_EVIDENCE = 25.0  # the gain in log likelihood over white noise; by chance it is under 10


@dataclass(frozen=True)
class PhysiologicalNoise:
    """The physiological noise that was found and removed.

    Attributes
    ----------
    rms
        Its size, as a fraction of the signal.
    frequency
        Of its strongest band, in Hz.
    cbf_variance
        (V,) the variance that the uncertainty of its removal adds to CBF.
    spectrum
        (2, bands + 1) each gain's variance in each band, and last in white noise.
    """

    rms: float
    frequency: float
    cbf_variance: np.ndarray
    spectrum: np.ndarray


class _SliceGains:
    """The two gains of one slice time, as estimated in each frame from the residuals of its R regions.

    Attributes
    ----------
    sds
        (R,) the noise SD of each region's residual.
    responses
        (R, 2, N) the change in each residual for a gain of 1, in units of that SD.
    measured, noise
        The least-squares estimates (2, N) of the gains, and their covariance (N, 2, 2).
    """

    def __init__(self, fit: FitState, regions: Sequence[Region], variances: Sequence[float]) -> None:
        self.regions, self.sds = regions, np.sqrt(variances)
        self.times = fit.model.excitations[fit.frames]
        loadings = np.array([[1.0, fit.grey_fraction[region.voxels].mean()] for region in regions])
        self.responses = loadings[:, :, None] * np.array([region.signal for region in regions])[:, None]
        self.responses /= self.sds[:, None, None]
        residuals = np.array([region.residual for region in regions]) / self.sds[:, None]
        information = np.einsum("rin,rjn->nij", self.responses, self.responses)
        # With only one T1 class the second gain cannot be measured. The ridge then gives it a huge variance.
        self.noise = np.linalg.inv(information + 1e-6 * (information[:, :1, :1].mean() * np.eye(2)))
        self.measured = np.einsum("nij,rjn,rn->in", self.noise, self.responses, residuals)

    def blocks(self, max_frames: int) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """Split the frames into consecutive blocks, and return each block's B indices and a sparse matrix.

        The matrix (B * B, lags) interpolates a tabulated autocovariance at the lag of every pair of frames.
        """
        blocks, n_lags = [], _band_autocorrelations().shape[1]
        for frames in np.array_split(np.arange(len(self.times)), -(-len(self.times) // max_frames)):
            lags = np.abs(self.times[frames, None] - self.times[frames]).reshape(-1, 1)
            fraction, whole = np.modf(np.minimum(lags, _MAX_LAG) / _LAG_STEP)
            weights, columns = np.hstack([1 - fraction, fraction]), whole.astype(int) + np.arange(2)
            entries = weights.ravel(), columns.ravel(), 2 * np.arange(len(lags) + 1)
            blocks.append((frames, sparse.csr_array(entries, shape=(len(lags), n_lags))))
        return blocks

    def covariances(
        self, frames: np.ndarray, at_lags: sparse.csr_array, autocovariances: np.ndarray, white: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance in one block of the gains' bands (2, B, B), and of ``measured`` (2B, 2B).

        Parameters
        ----------
        frames, at_lags
            One item of ``blocks``.
        autocovariances
            (2, lags) of the bands of each gain.
        white
            (2,) the variance of each gain's white part.
        """
        banded = np.reshape([at_lags @ curve for curve in autocovariances], (2, len(frames), -1))
        total, diagonal = np.zeros((2, len(frames), 2, len(frames))), np.arange(len(frames))
        total[0, :, 0], total[1, :, 1] = banded
        total[:, diagonal, :, diagonal] += self.noise[frames] + np.diag(white)
        return banded, total.reshape(2 * len(frames), -1)


@cache
def _band_autocorrelations() -> np.ndarray:
    """Tabulate the autocorrelation (bands, lags) of each band: a cosine under a Gaussian envelope."""
    lags = np.arange(0, _MAX_LAG + 2 * _LAG_STEP, _LAG_STEP)
    envelopes = np.exp(-2 * (np.pi * np.outer(_BAND_SDS, lags)) ** 2)
    bands = envelopes * np.cos(2 * np.pi * np.outer(_BAND_CENTRES, lags))
    bands[:, 0] += 2e-3  # keeps the covariance positive definite despite interpolation errors
    return bands


def fit_physiological_noise(
    fit: FitState,
    residuals: RegionalResiduals,
    free: Sequence[str],
    earlier: PhysiologicalNoise | None = None,
) -> PhysiologicalNoise | None:
    """Look for physiological noise, and if there is any, set ``fit.physiological_gains`` to correct for it.

    Parameters
    ----------
    fit
        Changed in place.
    residuals
        Computed without physiological gains.
    free
        The features of the transit model that are being fitted.
    earlier
        A previous result, whose spectrum is the starting point.

    Returns
    -------
    PhysiologicalNoise or None
        None if white noise explains the residuals about as well.
    """
    if residuals.reduced_chi2.mean() < _MIN_REDUCED_CHI2:
        return None
    # An error in the transit model or the slice profile is projected out. Otherwise it would be removed as
    # physiological noise, and never be corrected.
    regions = [region.with_nuisance(transit_derivatives(fit, region, free)) for region in residuals.regions]
    if isinstance(profile := fit.model.excitation, LayeredProfile):
        regions = [region.with_nuisance(layer_derivatives(fit, region, profile)) for region in regions]
    t1_white, t1_grey = pure_tissue_t1s(t1 := fit.parameters[:, T1])
    fit.grey_fraction = np.clip((t1 - t1_white) / (t1_grey - t1_white), 0, 1)
    slices = []
    for number in range(len(fit.slice_times)):
        members = [i for i, region in enumerate(regions) if fit.slice_index[region.voxels[0]] == number]
        slices.append(
            _SliceGains(fit, [regions[i] for i in members], [residuals.variances[i] for i in members])
        )

    # All slices share one spectrum, which is learned from the slice that measures the gains most precisely.
    best = min(slices, key=lambda gains: float(np.min(gains.noise[:, 0, 0] + gains.noise[:, 1, 1])))
    flat = np.full((2, len(_BAND_CENTRES) + 1), best.measured[0].var() / len(_BAND_CENTRES))
    if earlier is None:
        spectrum, log_likelihood = _learn_spectrum(best, flat, _ROUNDS_FROM_FLAT)
    else:
        spectrum, log_likelihood = _learn_spectrum(best, earlier.spectrum + flat / 100, _ROUNDS_FROM_EARLIER)
    white = np.zeros_like(flat)
    white[:, -1] = best.measured[0].var() / 2
    if log_likelihood - _learn_spectrum(best, white, _ROUNDS_FOR_WHITE)[1] < _MIN_EVIDENCE:
        return None

    cbf_variance = np.zeros(len(t1))
    fit.physiological_gains = gains = np.array(
        [_predict_gains(one, spectrum, cbf_variance) for one in slices]
    )
    rms = np.sqrt(np.mean((gains[:, 0] + fit.grey_fraction.mean() * gains[:, 1]) ** 2))
    band_power = spectrum[0, :-1] + np.mean(fit.grey_fraction**2) * spectrum[1, :-1]
    return PhysiologicalNoise(float(rms), float(_BAND_CENTRES[band_power.argmax()]), cbf_variance, spectrum)


def _learn_spectrum(gains: _SliceGains, spectrum: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """Improve a spectrum (2, bands + 1) by maximum likelihood, and return it with its log likelihood.

    Each round multiplies a band's variance by the power observed in it over the power expected (MacKay's
    fixed-point update), so a band that starts at 0 stays 0. The likelihood is from before the last update.
    """
    bands, blocks = _band_autocorrelations(), gains.blocks(_LEARNING_BLOCK_FRAMES)
    for _ in range(rounds):
        autocovariances, log_likelihood = spectrum[:, :-1] @ bands, 0.0
        # The first axis of both is observed and expected, and the second is the gain.
        by_lag, white = np.zeros((2, 2, bands.shape[1])), np.zeros((2, 2, 1))
        for frames, at_lags in blocks:
            total = gains.covariances(frames, at_lags, autocovariances, spectrum[:, -1])[1]
            factor, measured = linalg.cho_factor(total, check_finite=False), gains.measured[:, frames].ravel()
            inverse = linalg.cho_solve(factor, np.eye(len(total)), check_finite=False)
            weights = inverse @ measured
            log_likelihood -= weights @ measured / 2 + np.log(np.diag(factor[0])).sum()
            for gain, rows in enumerate((np.s_[: len(frames)], np.s_[len(frames) :])):
                for kind, matrix in enumerate((np.outer(weights[rows], weights[rows]), inverse[rows, rows])):
                    by_lag[kind, gain] += at_lags.T @ matrix.ravel()
                    white[kind, gain] += np.trace(matrix)
        observed, expected = np.concatenate([by_lag @ bands.T, white], axis=-1)
        spectrum = spectrum * np.clip(observed / np.maximum(expected, 1e-30), 0.1, 10)
    return spectrum, log_likelihood


def _predict_gains(gains: _SliceGains, spectrum: np.ndarray, cbf_variance: np.ndarray) -> np.ndarray:
    """Return the posterior mean (2, N) of one slice's gains, and fill in its voxels' ``cbf_variance`` (V,).

    The gains are estimated jointly with the coefficients of each region's ``fitted_basis``. That recovers the
    part of the gains that the voxels' fits had absorbed.
    """
    # The apparent gains (2, N) that each basis curve would produce, and last the measured gains.
    estimators = np.einsum("nij,rjn->rin", gains.noise, gains.responses)
    by_region = [
        estimator[:, :, None] * region.fitted_basis
        for estimator, region in zip(estimators, gains.regions, strict=True)
    ]
    columns = np.concatenate([*by_region, gains.measured[:, :, None]], axis=2)
    # Each column times the inverse covariance: of the noise alone, and of noise plus Gaussian process.
    over_noise = np.einsum("nij,jnc->inc", np.linalg.inv(gains.noise), columns)
    over_total, block_priors = np.empty_like(columns), []
    autocovariances = spectrum[:, :-1] @ _band_autocorrelations()
    for frames, at_lags in gains.blocks(_PREDICTION_BLOCK_FRAMES):
        prior, total = gains.covariances(frames, at_lags, autocovariances, spectrum[:, -1])
        solved = linalg.solve(total, columns[:, frames].reshape(len(total), -1), assume_a="pos")
        over_total[:, frames] = solved.reshape(2, len(frames), -1)
        block_priors.append((frames, prior))
    # The bases are orthonormal, so without gains the coefficients' information would be the identity.
    n_curves = columns.shape[2] - 1
    lost = columns.reshape(-1, n_curves + 1).T @ (over_noise - over_total).reshape(-1, n_curves + 1)
    covariance = np.linalg.inv(np.eye(n_curves) * (1 + 1e-9) - lost[:-1, :-1])
    coefficients = -covariance @ lost[:-1, -1]
    added_to_cbf = np.diag(covariance).reshape(len(gains.regions), -1)[:, -1] - 1
    for region, sd, added in zip(gains.regions, gains.sds, added_to_cbf, strict=True):
        cbf_variance[region.voxels] = max(added, 0) * (sd / region.cbf_sensitivity) ** 2
    weights = over_total[..., -1] - over_total[..., :-1] @ coefficients
    return np.hstack([np.einsum("inm,im->in", prior, weights[:, frames]) for frames, prior in block_priors])
