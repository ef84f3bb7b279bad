"""Longitudinal recovery: from the signal of M0 volumes to the equilibrium magnetisation.

``m0_drop`` is the fall in longitudinal magnetisation that a preparation pulse causes, as a fraction of M0: 1
for a saturation and 2 for a perfect inversion. Times are in seconds.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..scan.physiology import GREY_MATTER_T1
from .hypotheses import Comparison, Hypothesis, Prediction, compare

SATURATION = 1.0
INVERSION = 2.0
FULLY_RELAXED_TIME = 100.0  # seconds; the recovery time given to a volume with no excitation before it
_IMPERFECT_INVERSIONS = (1.9, 1.8, 1.7, 1.6)  # values of m0_drop
_T1_GRID = np.geomspace(0.2, 5.0, 400)  # seconds
_LATEST_FIRST_TIME = 3.0  # seconds; tissue has nearly recovered by then, so later samples cannot show T1
_RESIDUAL_UNCERTAINTY = 0.002  # of a fit's residual, as a fraction of the signal
_LOG_T1_UNCERTAINTY = 0.2  # of the brain's median T1 about the assumed one
_SAMPLE_VOXELS = 500  # about this many choose the preparation
_CHUNK_VOXELS = 4096  # bounds the memory of the grid search


def recovery(times: ArrayLike, t1: ArrayLike, m0_drop: float = SATURATION) -> np.ndarray:
    """Return the fraction of M0 that a magnitude image shows at these times after a preparation."""
    return np.abs(1 - m0_drop * np.exp(-np.asarray(times) / np.asarray(t1)))


def excitation_gain(flips: np.ndarray, series_flip: float, times: ArrayLike) -> np.ndarray:
    """Compute how much the flip angles of M0 volumes change their signal.

    Parameters
    ----------
    flips, series_flip
        The (N,) flip angles of the M0 volumes and that of the ASL series, in degrees.
    times
        (N,) repetition times.

    Returns
    -------
    numpy.ndarray
        (N,) spoiled steady-state signal, over that of saturation recovery read at the series' angle.
    """
    angles, decay = np.radians(flips), np.exp(-np.asarray(times) / GREY_MATTER_T1)
    return np.sin(angles) / np.sin(np.radians(series_flip)) / (1 - np.cos(angles) * decay)


def equilibrium_m0(
    signals: np.ndarray, times: ArrayLike, t1: ArrayLike, m0_drop: float = SATURATION
) -> np.ndarray:
    """Estimate M0 by least squares, for a known T1.

    Parameters
    ----------
    signals
        (V, N) voxels by volumes.
    times
        (N,) or (V, N) recovery times.
    t1
        One value, or (V,).
    m0_drop
        Of the preparation.

    Returns
    -------
    numpy.ndarray
        (V,) M0 in the units of the signals.
    """
    curves = recovery(times, np.asarray(t1)[..., None], m0_drop)
    return (np.abs(signals) * curves).sum(axis=-1) / (curves**2).sum(axis=-1)


def can_fit_t1(times: ArrayLike, inverted: bool) -> bool:
    """Decide whether these recovery times are many and short enough to fit T1 as well as M0."""
    distinct = np.unique(times)
    enough = len(distinct) >= (3 if inverted else 2)
    return enough and distinct[0] <= min(_LATEST_FIRST_TIME, distinct[-1] / 2)


def fit_recovery(
    signals: np.ndarray, times: ArrayLike, m0_drop: float = SATURATION
) -> tuple[np.ndarray, np.ndarray]:
    """Fit (V, N) signals by least squares with a grid search over T1, and return (V,) M0 and (V,) T1."""
    curves = recovery(times, _T1_GRID[:, None], m0_drop)
    m0, t1 = np.empty((2, len(signals)))
    for start in range(0, len(signals), _CHUNK_VOXELS):
        rows = slice(start, start + _CHUNK_VOXELS)
        best, m0[rows], _ = match_curves(np.abs(signals[rows]), curves)
        t1[rows] = _T1_GRID[best]
    return m0, t1


def match_curves(signals: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find which of (K, N) curves fits each of (V, N) signals best, when it is scaled freely.

    Returns
    -------
    index, scale, projection
        Each (V,): the best curve, its least-squares scale, and the norm of the signal that it explains.
    """
    norms = np.linalg.norm(curves, axis=1)
    projections = signals @ (curves / norms[:, None]).T
    best, largest = projections.argmax(axis=1), projections.max(axis=1)
    return best, largest / norms[best], largest


def recovery_fit_predictions(residual: float, fitted_t1: float, t1: float) -> list[Prediction]:
    """Return what the true preparation predicts: a fit with no residual, and with the assumed T1.

    Few samples can be fitted under several preparations, but only one of those gives a T1 that brain has.
    ``residual`` is a fraction of the signal.
    """
    return [
        Prediction(residual, 0.0, _RESIDUAL_UNCERTAINTY),
        Prediction(np.log(fitted_t1), np.log(t1), _LOG_T1_UNCERTAINTY),
    ]


def choose_preparation(signals: np.ndarray, times: np.ndarray, t1: float) -> tuple[float, Comparison]:
    """Decide whether volumes with an ``InversionTime`` follow an inversion or a saturation.

    BIDS uses that field for both. ``signals`` is (V, N), and ``t1`` is the assumed tissue T1.

    Returns
    -------
    m0_drop, comparison
        The ``m0_drop`` of the best preparation, and the comparison that chose it.
    """
    n_times = len(set(times))
    if n_times == 1:
        return INVERSION, Comparison(Hypothesis("inversion"))
    sample = np.abs(signals[:: max(len(signals) // _SAMPLE_VOXELS, 1)]).astype(float)
    fits_t1 = n_times >= 3
    imperfect = {f"inversion-{m0_drop / 2:.0%}": m0_drop for m0_drop in _IMPERFECT_INVERSIONS if fits_t1}
    m0_drops = {"inversion": INVERSION, **imperfect, "saturation": SATURATION}
    hypotheses = []
    for name, m0_drop in m0_drops.items():
        t1s = fit_recovery(sample, times, m0_drop)[1] if fits_t1 else np.full(len(sample), t1)
        m0 = equilibrium_m0(sample, times, t1s, m0_drop)
        errors = np.linalg.norm(sample - recovery(times, t1s[:, None], m0_drop) * m0[:, None], axis=1)
        residual = np.median(errors) / np.linalg.norm(np.median(sample, axis=0))
        predictions = recovery_fit_predictions(residual, float(np.median(t1s)), t1)
        hypotheses.append(Hypothesis(name, predictions, float(np.median(m0))))
    comparison = compare(hypotheses, otherwise="inversion")
    return m0_drops[comparison.chosen.name], comparison
