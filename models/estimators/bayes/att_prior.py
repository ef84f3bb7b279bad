"""Each voxel's prior on ATT, from the likelihoods of its neighbours and never from its own (leave-one-out).

The model is hierarchical. A voxel's ATT is a *regional ATT*, plus a *lag* that grows as its signal falls to
that of white matter, plus normal *scatter*. The neighbours' likelihoods give a posterior for the regional
ATT, and its predictive distribution is the voxel's prior. Whole likelihoods are pooled instead of point
estimates, so a late territory needs no starting value and is not pulled towards the rest of the brain.

The prior is a mixture over two window sizes and three scatters, plus a uniform component. Its weights
maximise the marginal likelihood of the scan (empirical Bayes). ``posterior`` applies it.

The regional ATT is on every second point of the ATT grid, which makes R points.
"""

from __future__ import annotations

import numpy as np

from ...numerics.compiled import map_in_parallel
from ...numerics.neighbours import gaussian_taps, window_sums
from ..spatial.predictors import MIDDLE, NEAR, WIDE, Windows
from ..spatial.shrinkage import mixture_weights, neighbourhood_classes, soft_bins
from .likelihood import clipped_exp

# The SD of the log-normal hyperprior on the regional ATT. With an adult's median, 90% of it lies between
# 0.5 s and 3.5 s, which spans children to moyamoya disease.
_LOG_ATT_SD = 0.6
_GREY_MATTER_QUANTILE = 0.85  # a third of a brain's voxels are mostly grey matter, and this is their median
_MIN_RELATIVE_SIGNAL = 0.25  # of grey matter's; a voxel this weak or weaker is treated as pure white matter
_WHITE_MATTER_LAG = 0.35  # seconds by which label reaches white matter after the grey matter beside it
_LAG_BINS = 7
_SCATTER_SDS = (0.04, 0.12, 0.3)  # seconds: from the grid's step to the SD across a whole brain
_NEAR_WINDOW_SD = 1.0  # voxels
_WIDE_WINDOW_SD = 2.0  # voxels
_WINDOW_RADIUS = 5  # voxels
_TISSUE_CLASSES = 3  # by relative signal: white matter, mixed voxels and grey matter
_OTHER_TISSUE_WEIGHT = 0.05  # relative to a neighbour of the same class; it may be across a lesion's edge
_HETEROGENEITY_BINS = 3
_UNIFORM_WEIGHT = 0.3  # in the whole-brain prior, where only this component lets a late territory stay late


def relative_signal(amplitude: np.ndarray, windows: Windows | None) -> np.ndarray:
    """Divide (V,) signal amplitudes by that of grey matter, after light smoothing if there are windows."""
    smoothed = amplitude if windows is None else (amplitude + windows.neighbour_mean(amplitude, NEAR)) / 2
    return smoothed / max(np.quantile(smoothed, _GREY_MATTER_QUANTILE), 1e-30)


class SpatialAttPrior:
    """Builds the leave-one-out prior. Neighbours whose signal is like the voxel's own count the most.

    Parameters
    ----------
    att
        (G,) grid, in seconds.
    signal
        (V,) from ``relative_signal``.
    windows
        Of the mask.
    typical_att
        The population's typical ATT in seconds, which is the median of the hyperprior.
    """

    def __init__(self, att: np.ndarray, signal: np.ndarray, windows: Windows, typical_att: float) -> None:
        self._att, self._regional_att, self._windows = att, att[::2], windows
        self._log_hyperprior = _log_hyperprior(self._regional_att, typical_att)
        signal = np.clip(signal, _MIN_RELATIVE_SIGNAL, 1)
        self._log_signal = np.log(signal)
        self._tissue_classes = soft_bins(self._log_signal, _TISSUE_CLASSES)[:, :, None]
        # In a mixture of the two tissues, the fraction of the signal from white matter is linear in 1/signal.
        white_fraction = (1 / signal - 1) / (1 / _MIN_RELATIVE_SIGNAL - 1)
        bins = np.round(white_fraction * (_LAG_BINS - 1))
        self._voxels_and_lags = [
            (np.flatnonzero(bins == n), _WHITE_MATTER_LAG * n / (_LAG_BINS - 1)) for n in range(_LAG_BINS)
        ]

    def probabilities(self, likelihood: np.ndarray) -> np.ndarray:
        """Return each voxel's (V, G) prior probabilities of ATT, given all voxels' (V, G) likelihoods."""
        by_scatter = map_in_parallel(
            lambda scatter: self._regional_likelihood(likelihood, scatter), _SCATTER_SDS
        )
        # Neighbours are pooled at the middle scatter, which limits the influence of any one, however precise.
        log_likelihood = np.log(by_scatter[1])
        log_likelihood -= log_likelihood.max(axis=1, keepdims=True)
        near, wide = map_in_parallel(
            lambda window: self._regional_posterior(log_likelihood, *window),
            [(_NEAR_WINDOW_SD, MIDDLE), (_WIDE_WINDOW_SD, WIDE)],
        )

        # Each voxel's marginal likelihood under each component: scatter by window, and last the uniform one.
        pooled = [np.einsum("vr,vr->v", window, own) for own in by_scatter for window in (near, wide)]
        marginal = np.array([*pooled, likelihood.mean(axis=1)]) + np.float32(1e-25)
        all_weights = mixture_weights(marginal / marginal.max(axis=0), self._neighbourhood_classes(near))
        *weights, uniform_weight = all_weights[:, :, None]

        prior = np.repeat(uniform_weight / len(self._att), len(self._att), axis=1)
        for scatter, near_weight, wide_weight in zip(_SCATTER_SDS, weights[::2], weights[1::2], strict=True):
            regional = near_weight * near + wide_weight * wide
            for voxels, lag in self._voxels_and_lags:
                prior[voxels] += regional[voxels] @ self._conditional(lag, scatter).T
        return prior

    def around(self, regional_att: np.ndarray, sd: float) -> np.ndarray:
        """Return (V, G) prior probabilities, given (V,) regional ATTs and the scatter's SD, in seconds."""
        nearest = np.abs(regional_att[:, None] - self._regional_att).argmin(axis=1)
        prior = np.empty((len(nearest), len(self._att)), np.float32)
        for voxels, lag in self._voxels_and_lags:
            prior[voxels] = self._conditional(lag, sd).T[nearest[voxels]]
        return prior

    def _conditional(self, lag: float, scatter: float) -> np.ndarray:
        """Return the (G, R) probabilities of a voxel's ATT given the regional ATT. Times are in seconds."""
        z_score = (self._att[:, None] - self._regional_att - lag) / scatter
        density = np.exp(-np.minimum(0.5 * z_score**2, 30))
        return (density / density.sum(axis=0)).astype(np.float32)

    def _regional_likelihood(self, likelihood: np.ndarray, scatter: float) -> np.ndarray:
        """Integrate out each voxel's own ATT, which turns (V, G) likelihoods into (V, R) regional ones."""
        result = np.empty((len(likelihood), len(self._regional_att)), np.float32)
        for voxels, lag in self._voxels_and_lags:
            result[voxels] = likelihood[voxels] @ self._conditional(lag, scatter)
        return result

    def _regional_posterior(self, log_likelihood: np.ndarray, window_sd: float, size: int) -> np.ndarray:
        """Compute the (V, R) posterior of the regional ATT from each voxel's neighbours alone.

        The neighbours' (V, R) ``log_likelihood`` is summed in a Gaussian window of ``window_sd`` voxels.
        ``size`` names the similar window in ``Windows``, which gives the correction for correlated noise.
        """
        mask, total = self._windows.mask, np.zeros_like(log_likelihood)
        taps = gaussian_taps(mask, self._windows.voxel_size, window_sd, _WINDOW_RADIUS)
        for membership in self._tissue_classes:
            own = membership * log_likelihood
            # These are the fit's largest arrays, so they are changed in place.
            others = window_sums(mask, own, taps)
            others -= own  # otherwise the voxel's own data would count twice
            others *= membership + _OTHER_TISSUE_WEIGHT
            total += others
        # Neighbours whose noise is correlated carry less information than independent ones.
        inflation = np.float32(max(self._windows.variance_inflation[size], 1))
        log_posterior = total / inflation + self._log_hyperprior
        log_posterior -= log_posterior.max(axis=1, keepdims=True)
        density = clipped_exp(log_posterior)
        return density / density.sum(axis=1, keepdims=True)

    def _neighbourhood_classes(self, regional_posterior: np.ndarray) -> np.ndarray:
        """Classify voxels by their signal and by how much ATT varies nearby; return (classes, V) memberships.

        The edges of a territory then get their own mixture weights, which make their priors wider.
        """
        mean, windows = (regional_posterior @ self._regional_att).astype(float), self._windows
        local_variance = windows.neighbour_mean(mean**2, MIDDLE) - windows.neighbour_mean(mean, MIDDLE) ** 2
        heterogeneity = np.log(np.abs(local_variance) + _SCATTER_SDS[0] ** 2)
        return neighbourhood_classes(heterogeneity, self._log_signal, _TISSUE_CLASSES, _HETEROGENEITY_BINS)


def _log_hyperprior(att: np.ndarray, typical_att: float) -> np.ndarray:
    """Return the log density of the regional ATT before any data, on a grid in seconds, up to a constant.

    It matters only where the delays cannot measure ATT. Its median is ``typical_att``, but at most half of
    the longest ATT on the grid. That is a limit of the protocol: the grid ends at the longest ATT that the
    delays can measure, and a median near that end would push weak voxels to where they have almost no signal.
    """
    median = min(typical_att, float(att[-1]) / 2)
    return -0.5 * (np.log(att / median) / _LOG_ATT_SD) ** 2


def whole_brain_att_prior(att: np.ndarray, signal: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """Estimate a prior that ignores where a voxel is, as ``--no-spatial-prior`` asks.

    It is the smooth distribution of ATT that best explains all voxels of similar signal (empirical Bayes),
    mixed with a uniform one.

    Parameters
    ----------
    att, signal, likelihood
        The (G,) grid in seconds, the (V,) ``relative_signal``, and the (V, G) likelihoods.

    Returns
    -------
    numpy.ndarray
        (V, G) prior probabilities.
    """
    components = np.exp(-0.5 * ((att[:, None] - att[::2].astype(float)) / _SCATTER_SDS[1]) ** 2)
    components = (components / components.sum(axis=0)).astype(np.float32)
    marginal = (likelihood @ components).T + np.float32(1e-25)
    classes = soft_bins(np.clip(signal, _MIN_RELATIVE_SIGNAL, 1), _TISSUE_CLASSES)
    weights = mixture_weights(marginal / marginal.max(axis=0), classes)
    return (1 - _UNIFORM_WEIGHT) * (weights.T @ components.T) + np.float32(_UNIFORM_WEIGHT / len(att))
