"""From M0 volumes to the equilibrium magnetisation: their flip angle and recovery."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..scan.constants import Constants

SAME_ECHO = 0.001  # seconds: at most 2% of the signal
_T1_GRID = np.geomspace(0.2, 5.0, 400)
_DEPTHS = (2.0, 1.9, 1.8, 1.7, 1.6, 1.0)  # inversions, perfect or not, and saturation


def recovery(times: ArrayLike, t1: ArrayLike, depth: float = 1.0) -> np.ndarray:
    """The share of M0 in a magnitude image, after saturation (``depth`` 1) or inversion (2)."""
    return np.abs(1 - depth * np.exp(-np.asarray(times) / np.asarray(t1)))


def excitation_gain(flips: np.ndarray, series_flip: float, times: ArrayLike) -> np.ndarray:
    """The steady signal at these flip angles, in degrees, over saturation recovery read at the series'."""
    angles, left = np.radians(flips), np.exp(-np.asarray(times) / Constants.t1_tissue)
    return np.sin(angles) / np.sin(np.radians(series_flip)) / (1 - np.cos(angles) * left)


def can_fit_t1(times: ArrayLike, inverted: bool) -> bool:
    """Whether M0 volumes at these times sample the bend of the recovery curve."""
    distinct = np.unique(times)
    return len(distinct) >= (3 if inverted else 2) and distinct[0] <= min(3.0, distinct[-1] / 2)


def fit_recovery(signals: np.ndarray, times: ArrayLike, depth: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares M0 and T1 from (voxels, volumes) signals, by a scan over T1."""
    curves = recovery(times, _T1_GRID[:, None], depth)
    norms = np.linalg.norm(curves, axis=1)
    m0, t1 = np.empty((2, len(signals)))
    for start in range(0, len(signals), 4096):
        rows = slice(start, start + 4096)
        fits = np.abs(signals[rows]) @ (curves / norms[:, None]).T
        best = fits.argmax(axis=1)
        m0[rows], t1[rows] = fits.max(axis=1) / norms[best], _T1_GRID[best]
    return m0, t1


def preparation_depth(signals: np.ndarray, times: np.ndarray, t1: float) -> float:
    """Whether a series of ``InversionTime`` follows an inversion or a saturation: BIDS does not say."""
    if len(set(times)) == 1:
        return _DEPTHS[0]
    sample = np.abs(signals[:: max(len(signals) // 500, 1)]).astype(float)
    free = len(set(times)) >= 3

    def misfit(depth: float) -> float:
        t1s = fit_recovery(sample, times, depth)[1] if free else np.full(len(sample), t1)
        curves = recovery(times, t1s[:, None], depth)
        residuals = sample - curves * equilibrium_m0(sample, times, t1s, depth)[:, None]
        error = np.median(np.linalg.norm(residuals, axis=1)) / np.linalg.norm(np.median(sample, axis=0))
        # Few times fit either kind, but only one with a T1 that brain has.
        return float(error + 0.01 * abs(np.log(np.median(t1s) / t1)))

    return min(_DEPTHS if free else (_DEPTHS[0], _DEPTHS[-1]), key=misfit)


def equilibrium_m0(signals: np.ndarray, times: ArrayLike, t1: ArrayLike, depth: float = 1.0) -> np.ndarray:
    """Least-squares M0 from (voxels, volumes) signals, for one T1 or one a voxel.

    ``times`` has one entry a volume, or is of the shape of the signals.
    """
    curves = recovery(times, np.asarray(t1)[..., None], depth)
    return (np.abs(signals) * curves).sum(axis=-1) / (curves**2).sum(axis=-1)
