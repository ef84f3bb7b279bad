"""The posterior of the exchange time in pools of voxels, whose shared errors are integrated over."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...parameters import PARAMETERS
from ..spatial.predictors import Normal

LEVELS = np.log(np.geomspace(*PARAMETERS["texch"].bounds, 16))  # the evidence is smooth between them
_FINE = np.linspace(LEVELS[0], LEVELS[-1], 151)
_MOST_SNR = 400.0  # of a pool's whole signal: the model is no closer to a head than that


@dataclass(frozen=True)
class Pooled:
    """Each pool's moments of the logarithm, (P, L) weights of the levels, and (P, N) shared errors."""

    mean: np.ndarray
    variance: np.ndarray
    shares: np.ndarray
    nuisances: np.ndarray


def voxel_evidence(signal: np.ndarray, nuisances: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(V, n) terms that add up over a pool, from (V, K), (N, V, K) and (L, V, K) curves at unit noise."""
    squares = (residuals**2).sum(axis=2).T
    return np.column_stack(
        [
            (signal**2).sum(axis=1),
            np.einsum("nvk,mvk->vnm", nuisances, nuisances).reshape(len(squares), -1),
            np.einsum("nvk,lvk->vnl", nuisances, residuals).reshape(len(squares), -1),
            squares - squares.min(axis=1, keepdims=True),
        ]
    )


def pooled(evidence: np.ndarray, nuisances: Normal, centre: float, sd: float) -> Pooled:
    """From (P, n) sums of ``voxel_evidence``, and normal priors on the errors and on the logarithm."""
    count, pools = len(nuisances.mean), len(evidence)
    evidence = evidence[:, 1:] / _tempering(evidence[:, :1].astype(float))
    gram, pull, squares = np.split(evidence, [count**2, count * (count + len(LEVELS))], axis=1)
    pull = pull.reshape(pools, count, -1) + (nuisances.mean / nuisances.variance)[:, None]
    best = np.linalg.inv(gram.reshape(pools, count, count) + np.diag(1 / nuisances.variance)) @ pull
    from scipy.interpolate import CubicSpline  # slow to import, and only echoes need it

    spline = CubicSpline(LEVELS, np.eye(len(LEVELS)))(_FINE)
    density = -0.5 * ((squares - (pull * best).sum(axis=1)) @ spline.T + ((_FINE - centre) / sd) ** 2)
    weights = np.exp(density - density.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean, shares = weights @ _FINE, weights @ spline
    return Pooled(mean, (weights @ _FINE**2 - mean**2).clip(0), shares, np.einsum("pnl,pl->pn", best, shares))


def common_misfit(residuals: np.ndarray, squared_snr: float) -> float:
    """What the brain's mean of (V, K) residuals at unit noise leaves, over what noise and the model may."""
    return float(np.mean(residuals.sum(axis=0) ** 2) / len(residuals) / _tempering(np.array(squared_snr)))


def _tempering(squared_snr: np.ndarray) -> np.ndarray:
    return 1 + squared_snr / _MOST_SNR**2
