"""The duration of a bolus that is not cut off, as in PASL without QUIPSS II.

In one voxel, a longer bolus can hardly be distinguished from a higher CBF. So the log likelihood of each
duration is summed over many voxels, and the estimators then fit CBF and ATT at the resulting duration.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..kinetics.model import apparent_t1
from ..numerics.neighbours import Lattice, gaussian_taps
from ..parameters import PARAMETERS
from ..scan.physiology import REFERENCE_CBF
from .contract import FitInput
from .curves import Curves, round_t1
from .noise import noise_variance
from .spatial.predictors import Normal

_DURATION_STEP = 0.05  # seconds
_ATT_STEP = 0.025  # seconds
_T1_SPACING = 0.06  # voxels whose T1 agrees to this fraction share their curves
_WINDOW_SD = 2.5  # voxels; the territory of one artery shares its bolus
_WINDOW_RADIUS = 6  # voxels
_REGIONAL_SD = 0.15  # seconds: the prior SD of a region's duration about the whole brain's
_ARTERIAL_LEADS = (0.3, 0.55)  # seconds by which label may reach a voxel's arteries before its tissue
_ARTERY_PENALTY = 3.0  # in log likelihood; noise alone exceeds it in about 1% of voxels
_MIN_MEASUREMENTS_FOR_ARTERIES = 5  # one more than the unknowns: CBF, ATT, the bolus and arterial volume


def common_bolus(data: FitInput, curves: Curves) -> float:
    """Return the one bolus duration, in seconds, that fits the whole brain best."""
    durations, log_likelihood = _log_likelihood(data, curves)
    return float(_posterior_moments(durations, log_likelihood.sum(axis=1, keepdims=True)).mean[0])


def regional_bolus(data: FitInput, curves: Curves, *, local: bool = True) -> Normal:
    """Estimate a smooth (V,) map of the bolus duration in seconds, with its variance.

    Each voxel pools the likelihoods in a window around it, under a prior centred on the whole brain's
    duration. Without ``local``, every voxel gets the whole brain's duration.
    """
    durations, log_likelihood = _log_likelihood(data, curves)
    brain = _posterior_moments(durations, log_likelihood.sum(axis=1, keepdims=True))
    if not local:
        return Normal(np.repeat(brain.mean, len(curves.mean)), np.repeat(brain.variance, len(curves.mean)))
    lattice = Lattice(data.mask, _WINDOW_RADIUS)
    taps = gaussian_taps(data.mask, data.voxel_size, _WINDOW_SD, _WINDOW_RADIUS)
    pooled = np.array([lattice.sum(row, taps) for row in log_likelihood])
    log_prior = -0.5 * (durations[:, None] - brain.mean) ** 2 / (brain.variance + _REGIONAL_SD**2)
    return _posterior_moments(durations, pooled + log_prior)


def cbf_variance_from_bolus(curves: Curves, cbf: np.ndarray, att: np.ndarray, bolus: Normal) -> np.ndarray:
    """Propagate the uncertainty of the bolus duration into CBF, by a central difference.

    Parameters
    ----------
    curves
        The scan's measurements and kinetic model.
    cbf, att, bolus
        (V,) fitted CBF in any unit, ATT in seconds, and bolus duration in seconds with its variance.

    Returns
    -------
    numpy.ndarray
        (V,) variance to add to that of ``cbf``.
    """
    sd = np.minimum(np.sqrt(bolus.variance), bolus.mean / 2)
    shorter, longer = (curves.unit_curves(att, curves.t1_tissue, bolus.mean + side * sd) for side in (-1, 1))
    return (cbf * curves.amplitude(longer - shorter, longer + shorter)) ** 2


def _log_likelihood(data: FitInput, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Return D trial durations in seconds, and each voxel's (D, V) log likelihood of them.

    CBF is maximised over. ATT is integrated out, because at each voxel's best ATT a short bolus would win by
    fitting the noise. A penalised arterial term is allowed, since an artery's early peak would otherwise be
    mistaken for a short bolus of high flow.
    """
    # All durations that outlast the last readout give the same signal, so the trials end there.
    shortest, upper_bound = PARAMETERS["bolus"].bounds
    longest = np.clip(curves.timing.times.max(), 2 * shortest, upper_bound)
    durations = np.linspace(shortest, longest, round((longest - shortest) / _DURATION_STEP) + 1)
    tissue_t1 = round_t1(curves.t1_tissue, _T1_SPACING)
    t1 = apparent_t1(REFERENCE_CBF, tissue_t1, data.constants.partition_coefficient)
    sqrt_weights = np.sqrt(curves.counts)
    signal, groups = curves.mean * sqrt_weights, curves.groups(t1)

    def explained_squares(
        voxels: np.ndarray, leads: tuple[float, ...]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield for each duration the sums of squares that the tissue explains, and that an artery adds.

        Their shapes are (ATTs, voxels) and (leads, ATTs, voxels). Both amplitudes are non-negative.
        """
        offset, values = curves.offsets[voxels[0]], signal[voxels].T.astype(np.float32)
        att = np.arange(0, float(curves.longest_att(offset)), _ATT_STEP)[:, None]
        at = curves.readouts(offset, durations[:, None, None])
        tissue = _normalise(sqrt_weights * curves.model.tissue(at, att, t1[voxels[0]]))
        arterial = np.zeros((len(leads), *tissue.shape), np.float32)
        for n, lead in enumerate(leads):
            artery = sqrt_weights * curves.model.artery(at, np.maximum(att - lead, att / 3))
            # Made orthogonal to the tissue curve, so that the two sums of squares add.
            arterial[n] = _normalise(artery - tissue * (artery * tissue).sum(axis=-1, keepdims=True))
        for tissue_curves, arterial_curves in zip(tissue, arterial.swapaxes(0, 1), strict=True):
            yield np.maximum(tissue_curves @ values, 0) ** 2, np.maximum(arterial_curves @ values, 0) ** 2

    # A first pass finds each voxel's best fit without arteries, whose residuals give the noise.
    best = np.empty(len(signal))
    for voxels in groups:
        best[voxels] = np.max(
            [by_tissue.max(axis=0) for by_tissue, _ in explained_squares(voxels, ())], axis=0
        )
    residual_squares = curves.scatter + np.maximum((signal**2).sum(axis=1) - best, 0)
    variance, _ = noise_variance(data, residual_squares, len(curves.columns) - 3, curves.mean)
    # The floor keeps the likelihood's peak from being narrower than the grid's step.
    half_precision = (0.5 / np.maximum(variance, 2e-4 * best)).astype(np.float32)

    leads = _ARTERIAL_LEADS if len(curves.counts) >= _MIN_MEASUREMENTS_FOR_ARTERIES else ()
    result = np.empty((len(durations), len(signal)))
    for voxels in groups:
        for row, (by_tissue, by_artery) in enumerate(explained_squares(voxels, leads)):
            arterial_gain = by_artery.max(axis=0, initial=0) * half_precision[voxels] - _ARTERY_PENALTY
            at_each_att = by_tissue * half_precision[voxels] + np.maximum(arterial_gain, 0)
            peak = at_each_att.max(axis=0)
            result[row, voxels] = peak + np.log(np.exp(np.maximum(at_each_att - peak, -30)).sum(axis=0))
    return durations, result - best * half_precision


def _normalise(curves: np.ndarray) -> np.ndarray:
    """Scale (..., K) curves to unit length."""
    return (curves / (np.linalg.norm(curves, axis=-1, keepdims=True) + 1e-9)).astype(np.float32)


def _posterior_moments(durations: np.ndarray, log_posterior: np.ndarray) -> Normal:
    """Return the mean and variance of the duration for each column of a (D, N) log posterior.

    A peak that is narrower than the step between durations is widened, so that its mean can lie between them.
    """
    peak = np.clip(log_posterior.argmax(axis=0), 1, len(durations) - 2)
    before, at_peak, after = (log_posterior[peak + step, np.arange(len(peak))] for step in (-1, 0, 1))
    curvature = 2 * at_peak - before - after
    weights = np.exp((log_posterior - log_posterior.max(axis=0)) * 3 / np.maximum(curvature, 3))
    weights /= weights.sum(axis=0)
    mean = durations @ weights
    return Normal(mean, np.maximum(durations**2 @ weights - mean**2, _DURATION_STEP**2 / 12))
