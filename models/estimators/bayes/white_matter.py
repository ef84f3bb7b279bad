"""White matter's shorter T1, where the scan itself shows it.

At grey matter's T1, white matter reads a third too low. One voxel cannot tell its T1, but the mean curve of
thousands can, if the late readouts follow its decay. So the ratio of the two tissues' T1 is inferred from
their mean curves, with a prior that favours no difference, and each voxel is corrected by its share of white
matter. Grey matter keeps the given T1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..contract import FitInput
from ..spatial.predictors import NEAR, WIDE, Windows
from ..tissue_t1 import white_signal_share
from .att_grid import AttGrid

_LOG_T1 = 0.05 * np.arange(-22, 13)  # relative to the given T1
_MOST_STEPS_SHORTER = 11  # a ratio of 0.58; relaxometry gives about 0.62 (Bladt 2020, Table 1)
_ATT_SPREADS = (0.03, 0.1, 0.2, 0.35)  # seconds, within a tissue
_MODEL_ERROR = 0.005  # of a mean curve
_PRIOR_CHANCE = 0.01
_FEWEST_VOXELS = 1000


@dataclass(frozen=True)
class WhiteMatter:
    """The T1 ratio of white to grey matter, and the (V,) changes that it makes to CBF and ATT."""

    ratio: float
    log_gain: np.ndarray
    att_shift: np.ndarray


def white_matter_correction(
    data: FitInput, grid: AttGrid, windows: Windows, cbf: np.ndarray, att: np.ndarray, usable: np.ndarray
) -> WhiteMatter | None:
    """None unless the ``usable`` voxels show a shorter T1 in white matter."""
    if len(cbf) < _FEWEST_VOXELS or len(grid.roots) < 4:
        return None
    if data.tissue_fractions is None:
        # Classes come from the neighbours, because a voxel's own noise would bend its class's curve.
        nearby = windows.average(cbf, NEAR)
        low, high = np.quantile(nearby, (0.15, 0.6))
        white, grey = nearby < low, nearby > high
    else:
        white, grey = data.tissue_fractions[:, 1] > 0.9, data.tissue_fractions[:, 0] > 0.7
    white, grey = white & usable, grey & usable
    if min(white.sum(), grey.sum()) < _FEWEST_VOXELS / 10:
        return None
    ratio = _t1_ratio(*(_t1_likelihood(grid, np.flatnonzero(tissue)) for tissue in (white, grey)))
    levels = np.median(cbf[white]), np.median(cbf[grey])
    if ratio > 0.98 or not 0 < 1.5 * levels[0] < levels[1]:
        return None
    if data.tissue_fractions is None:
        share = _share_without_anatomy(data, windows, cbf, *levels)
    else:
        share = white_signal_share(data.tissue_fractions)
    log_gain, shift = _equivalent_fits(grid, ratio, att)
    return WhiteMatter(ratio, share * log_gain, share * shift)


def _tables(grid: AttGrid, offsets: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Weighted curves as (offsets, T1 factors, G, K)."""
    at, t1 = grid.curves.readouts(offsets[:, None, None, None]), grid.t1[0] * factors[:, None, None]
    return grid.roots * grid.curves.model.tissue(at, grid.att.astype(float)[:, None], t1)


def _t1_likelihood(grid: AttGrid, voxels: np.ndarray) -> np.ndarray:
    """Over ``_LOG_T1``, for the voxels' mean curve in each slice, with unknown amplitudes and ATTs."""
    offsets, slices, counts = np.unique(grid.curves.offsets[voxels], return_inverse=True, return_counts=True)
    y = grid.y[voxels].astype(float)
    means = np.array([np.bincount(slices, column) / counts for column in y.T]).T
    # Scatter across the curve's own direction is noise; along it, it is the voxels' differing flow.
    direction = y.mean(axis=0) / (np.linalg.norm(y.mean(axis=0)) + 1e-30)
    scatter = y - means[slices]
    variance = ((scatter**2).sum() - ((scatter @ direction) ** 2).sum()) / (y.size - len(y))
    precision = counts / (variance + len(y) * _MODEL_ERROR**2 * (y.mean(axis=0) ** 2).mean() + 1e-30)
    mixing = np.exp(-0.5 * ((grid.att[:, None] - grid.att) / np.array(_ATT_SPREADS)[:, None, None]) ** 2)
    mixing = mixing.reshape(-1, len(grid.att)).astype(float)
    cost = 0.0
    for offset, mean, weight in zip(offsets, means, precision, strict=True):
        curves = mixing @ _tables(grid, offset[None], np.exp(_LOG_T1))[0]
        cost += weight * (
            mean @ mean - (curves @ mean) ** 2 / (np.einsum("tgk,tgk->tg", curves, curves) + 1e-100)
        )
    # Where the model misfits, as on dispersed boluses, the evidence counts for that much less.
    misfit = max(np.min(cost) / max(means.size - len(means) - 3, 1), 1)
    return np.exp((np.min(cost) - cost) / (2 * misfit)).sum(axis=1)


def _t1_ratio(white: np.ndarray, grey: np.ndarray) -> float:
    """The posterior mean. As a ratio, it is free of errors that both tissues share."""
    steps = np.arange(_MOST_STEPS_SHORTER + 1)
    evidence = np.array([white[: len(white) - step] @ grey[step:] for step in steps]) + 1e-200
    posterior = evidence * np.where(steps, _PRIOR_CHANCE / _MOST_STEPS_SHORTER, 1 - _PRIOR_CHANCE)
    return float(np.exp(-(_LOG_T1[1] - _LOG_T1[0]) * np.average(steps, weights=posterior)))


def _share_without_anatomy(
    data: FitInput, windows: Windows, cbf: np.ndarray, white_cbf: float, grey_cbf: float
) -> np.ndarray:
    """White matter is weakly perfused and also dark in M0, which tells it from hypoperfused grey matter."""
    share = np.clip((grey_cbf / np.maximum(cbf, white_cbf) - 1) / (grey_cbf / white_cbf - 1), 0, 1)
    if data.m0 is None or not np.ptp(data.m0) > 1e-3 * data.m0.max():
        return share
    log_m0 = np.log(np.maximum(data.m0, 1e-3 * data.m0.max()), dtype=float)
    coil = log_m0
    for _ in range(4):
        coil = windows.average(coil, WIDE)
    brightness = log_m0 - coil
    knots = np.quantile(brightness, np.linspace(0.02, 0.98, 9))
    position = np.interp(brightness, knots, np.arange(len(knots)))
    membership = np.maximum(1 - np.abs(position - np.arange(len(knots))[:, None]), 0)
    usual = membership @ share / (membership.sum(axis=1) + 1)
    return np.minimum(share, 2 * (usual @ membership) / usual.max())


def _equivalent_fits(grid: AttGrid, ratio: float, att: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes in log CBF and ATT with which the shorter T1 gives most nearly the same curve."""
    offsets, slices = np.unique(grid.curves.offsets, return_inverse=True)
    log_gain, shift = np.empty((2, len(att)))
    moves = grid.att - grid.att[:, None]
    for number, tables in enumerate(_tables(grid, offsets, np.array([1, ratio]))):
        norms = np.linalg.norm(tables, axis=2) + 1e-30
        cosines = tables[0] @ tables[1].T / np.outer(*norms)
        # Among ATTs that fit alike, the nearest.
        score = cosines / _MODEL_ERROR**2 / 20 - 0.5 * (moves / 0.15) ** 2
        weights = np.exp(score - score.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        gains = np.log(np.clip(cosines * norms[0][:, None] / norms[1], 1, 2))
        voxels = slices == number
        for result, change in ((log_gain, gains), (shift, moves)):
            result[voxels] = np.interp(att[voxels], grid.att, (weights * change).sum(axis=1))
    return log_gain, shift
