"""Each voxel's prior for ATT, from its neighbours' likelihoods and never from its own.

A voxel's ATT is its region's, plus a lag if it is weakly perfused, plus scatter. Whole likelihoods are
pooled, and not estimates, so a late territory needs no starting value and is not drawn toward the rest of
the brain. The prior is a mixture over two pools and several scatters, with the weights that best predict
the scan's own voxels (empirical Bayes).
"""

from __future__ import annotations

import numpy as np

from ...numerics.compiled import each
from ...numerics.neighbours import gaussian_taps, window_sums
from ..spatial.predictors import MIDDLE, NEAR, WIDE, Windows
from ..spatial.shrinkage import graded, mixture_weights, neighbourhood_classes
from .att_grid import bounded_exp
from .white_matter import GREY_QUANTILE

_USUAL_ATT, _LOG_ATT_SD = 1.3, 0.6  # seconds; 90% from 0.5 s to 3.5 s, which is from children to moyamoya
_LAG = 0.35  # seconds by which white matter follows the grey matter beside it
_LAG_LEVELS = 7
_POOLED_SCATTER = 0.1  # seconds; it caps the say of any one neighbour, however precise
_STRANGER = 0.02  # the chance that a neighbour is of another territory, so that a pool follows its majority
_SCATTERS = (0.04, 0.12, 0.3)  # seconds: from the grid's step to the spread of a whole brain
_NEAR_SD, _WIDE_SD, _REACH = 1.0, 2.0, 5  # voxels
_UNLIKE = 0.05  # the say of a neighbour of another kind, which may be across a lesion's edge
_KINDS = 3  # of signal strength: white matter, mixed voxels and grey matter
_UNLIKE_THE_BRAIN = 0.3  # without neighbours, only this share of the prior keeps a late territory late


class Pools:
    """The neighbours that speak for each voxel: above all those of like signal, near and further off.

    ``strength`` is (V,) signal over that of grey matter.
    """

    def __init__(self, att: np.ndarray, strength: np.ndarray, windows: Windows) -> None:
        self.att, self.regional, self.windows = att, att[::2], windows
        # Grey matter has three to four times the signal of white.
        self.strength = np.clip(strength, 0.25, 1)
        levels = np.round((1 / self.strength - 1) / 3 * (_LAG_LEVELS - 1))
        self.lags = [
            (np.flatnonzero(levels == n), _LAG * (n / (_LAG_LEVELS - 1) - 0.3)) for n in range(_LAG_LEVELS)
        ]
        self.kinds = graded(np.log(self.strength), _KINDS)[:, :, None]

    def prior(self, likelihood: np.ndarray) -> np.ndarray:
        """(V, G) probabilities, given every voxel's (V, G) likelihood."""
        stranger = _STRANGER * likelihood.mean(axis=1, keepdims=True)
        messages = np.log(self._to_regional(likelihood, _POOLED_SCATTER) + stranger)
        messages -= messages.max(axis=1, keepdims=True)
        near, wide = each(
            lambda window: self._pool(messages, *window), [(_NEAR_SD, MIDDLE), (_WIDE_SD, WIDE)]
        )

        seen = each(lambda scatter: self._to_regional(likelihood, scatter), _SCATTERS)
        evidence = [np.einsum("vr,vr->v", pool, own) for own in seen for pool in (near, wide)]
        evidence = np.array([*evidence, likelihood.mean(axis=1)]) + np.float32(1e-25)
        *weights, unrelated = mixture_weights(evidence / evidence.max(axis=0), self._classes(near))[
            :, :, None
        ]
        prior = np.repeat(unrelated / len(self.att), len(self.att), axis=1)
        for scatter, of_near, of_wide in zip(_SCATTERS, weights[::2], weights[1::2], strict=True):
            regional = of_near * near + of_wide * wide
            for voxels, lag in self.lags:
                prior[voxels] += regional[voxels] @ self._kernel(lag, scatter).T
        return prior

    def _kernel(self, lag: float, scatter: float) -> np.ndarray:
        """(G, R): the probability of each ATT, given each regional one."""
        kernel = np.exp(-np.minimum(0.5 * ((self.att[:, None] - self.regional - lag) / scatter) ** 2, 30))
        return (kernel / kernel.sum(axis=0)).astype(np.float32)

    def _to_regional(self, likelihood: np.ndarray, scatter: float) -> np.ndarray:
        result = np.empty((len(likelihood), len(self.regional)), np.float32)
        for voxels, lag in self.lags:
            result[voxels] = likelihood[voxels] @ self._kernel(lag, scatter)
        return result

    def _pool(self, messages: np.ndarray, sd: float, size: int) -> np.ndarray:
        """(V, R) probabilities of the regional ATT, from the neighbours in a window."""
        mask, pooled = self.windows.mask, np.zeros_like(messages)
        taps = gaussian_taps(mask, self.windows.voxel_size, sd, _REACH)
        for kind in self.kinds:
            own = kind * messages
            pooled += (kind + _UNLIKE) * (window_sums(mask, own, taps) - own)
        # Neighbours that share their noise count for less.
        tempering = np.float32(max(self.windows.inflation[size], 1))
        pooled = pooled / tempering + _plausibility(self.regional)
        density = bounded_exp(pooled - pooled.max(axis=1, keepdims=True))
        return density / density.sum(axis=1, keepdims=True)

    def _classes(self, near: np.ndarray) -> np.ndarray:
        """Where ATT changes quickly, as at a territory's edge, priors are learnt apart and come out wider."""
        mean = (near @ self.regional).astype(float)
        spread = self.windows.average(mean**2, MIDDLE) - self.windows.average(mean, MIDDLE) ** 2
        return neighbourhood_classes(
            np.log(np.abs(spread) + _SCATTERS[0] ** 2), np.log(self.strength), _KINDS, 3
        )


def _plausibility(att: np.ndarray) -> np.ndarray:
    """The log density of ATT in anyone's brain. It matters where the delays cannot tell ATT."""
    median = min(_USUAL_ATT, float(att[-1]) / 2)  # a protocol of short delays is made for a small animal
    return -0.5 * (np.log(att / median) / _LOG_ATT_SD) ** 2


def signal_strength(amplitude: np.ndarray, windows: Windows | None) -> np.ndarray:
    """(V,) amplitudes, steadied by their neighbours', over the level of grey matter."""
    steadied = amplitude if windows is None else (amplitude + windows.average(amplitude, NEAR)) / 2
    return steadied / max(np.quantile(steadied, GREY_QUANTILE), 1e-30)


def brain_prior(att: np.ndarray, strength: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """Without neighbours: the smooth distribution of ATT that best explains the voxels of like signal."""
    shapes = np.exp(-0.5 * ((att[:, None] - att[::2].astype(float)) / _SCATTERS[1]) ** 2)
    shapes = (shapes / shapes.sum(axis=0)).astype(np.float32)
    evidence = (likelihood @ shapes).T + np.float32(1e-25)
    weights = mixture_weights(evidence / evidence.max(axis=0), graded(np.clip(strength, 0.25, 1), _KINDS))
    return (1 - _UNLIKE_THE_BRAIN) * (weights.T @ shapes.T) + np.float32(_UNLIKE_THE_BRAIN / len(att))
