"""Removing slow change of the static signal, which subtraction would take for perfusion.

Each voxel gets a polynomial in time, scaled with its static signal, beside a free mean for every contrast.
Label and control then share one baseline, however the pairs are ordered. Sudden jumps are fitted with it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..scan.acquisition import Acquisition
from .motion.estimation import contrast_groups

_HIGHEST_DEGREE = 5  # follows a scanner that warms up within the first third of the scan
_REPEATS_A_DEGREE = 4
# Variance that the trend explains, over what chance would. Thousands of voxels make a small excess certain.
_CLEAR_IN_VOXELS, _CLEAR_IN_THE_MEAN = 1.5, 8.0
_SPOILT = 4.0  # times the usual residual: a volume this far off would bend the trend
_CLEAR_JUMP = 25.0  # times the residual variance: 5 SDs, since every volume is tried
# Times the median squared change between volumes: in the voxels, and (5 SDs) in their mean.
_SUDDEN = (_SPOILT**2, _CLEAR_JUMP / 0.455)


@dataclass(frozen=True)
class Drift:
    """The (V, N) signal to subtract, and the brain's change from first to last as a share of its level."""

    signal: np.ndarray
    change: float


def find_drift(series: np.ndarray, acquisition: Acquisition) -> Drift | None:
    """The drift of the brain's (V, N) series; None if there is none, or too few repeats to show it."""
    volumes = acquisition.indices("label", "control")
    if not len(volumes):
        return None
    groups = np.unique(contrast_groups(acquisition)[volumes], return_inverse=True)[1]
    spare = len(volumes) - groups.max() - 1
    if (degree := min(_HIGHEST_DEGREE, spare // _REPEATS_A_DEGREE)) < 1:
        return None
    values, members = series[:, volumes], np.eye(groups.max() + 1)[groups]
    # Drift follows the static signal, which suppression makes differ from one delay to the next.
    levels = np.abs(values).mean(axis=0, dtype=float) @ members / members.sum(axis=0)
    times = np.interp(volumes, volumes[[0, -1]], (-1, 1))
    powers = np.polynomial.legendre.legvander(times, degree)[:, 1:]
    scale = (levels / (levels.mean() + 1e-100))[groups, None]
    centred = values - values @ (members / members.sum(axis=0) @ members.T).astype(np.float32)
    in_voxels, in_the_mean = (_gram(rows, levels.mean()) for rows in (centred, centred.mean(axis=0)[None]))

    # A polynomial would spread a jump between two pairs, which biases neither, over all pairs.
    order = np.arange(len(volumes))
    jumps = order[:, None] >= order[2:-1]
    jumps, trends = ((part - part.mean(axis=0)) * scale for part in (jumps, powers))
    design, courses = np.column_stack([trends, members]), powers
    while design.shape[1] - members.shape[1] < spare // 2:
        if (jump := _clearest_jump(jumps, design, in_voxels, in_the_mean)) is None:
            break
        design, courses = np.column_stack([jumps[:, jump], design]), np.c_[order >= jump + 2, courses]

    kept, terms = _unspoilt(design, in_voxels), courses.shape[1]
    with_trend, without = (_residual_maker(part, kept) for part in (design, members))
    freedom = np.trace(with_trend)

    def excess(gram: np.ndarray) -> float:
        left, total = (np.sum(gram * maker) for maker in (with_trend, without))
        return (total - left) / terms / (left / freedom)

    if freedom < 1 or (excess(in_voxels) < _CLEAR_IN_VOXELS and excess(in_the_mean) < _CLEAR_IN_THE_MEAN):
        return None
    weights = centred[:, kept] @ np.linalg.pinv(design[kept])[:terms].T.astype(np.float32)
    signal = np.zeros_like(series)
    signal[:, volumes] = weights @ design[:, :terms].T.astype(np.float32)
    return Drift(signal, float(weights.mean(axis=0) @ (courses[-1] - courses[0]) / levels.mean()))


def _gram(rows: np.ndarray, level: float) -> np.ndarray:
    """(N, N) mean products of the volumes, with the noise of rounding: all that the tests need of them."""
    return rows.T.astype(float) @ rows / len(rows) + (1e-12 * level**2 + 1e-100) * np.eye(rows.shape[1])


def _unspoilt(design: np.ndarray, gram: np.ndarray) -> np.ndarray:
    maker = _residual_maker(design, np.ones(len(design), bool))
    errors = np.sum(maker @ gram * maker, axis=1)
    return errors <= _SPOILT**2 * np.median(errors)


def _clearest_jump(jumps: np.ndarray, design: np.ndarray, *grams: np.ndarray) -> int | None:
    """The column of ``jumps`` at which the signal changes at once (no wave does) and stays (no spike)."""
    maker = _residual_maker(design, _unspoilt(design, grams[0]))
    for gram, sudden in zip(grams, _SUDDEN, strict=True):
        sizes = _changes(design, gram)
        best = int(np.argmax(sizes))
        new = maker @ jumps[:, best]
        explained = new @ gram @ new / (new @ new + 1e-6)
        stays = explained * (np.trace(maker) - 1) > _CLEAR_JUMP * (np.sum(gram * maker) - explained)
        # In a short series the trend takes up much of a jump, and so inflates every other change.
        usual = np.median(_changes(np.column_stack([jumps[:, best], design]), gram))
        if stays and sizes[best] > sudden * usual:
            return best
    return None


def _changes(design: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The squared change of the residual at each place where a jump is tried."""
    changes = np.diff(_residual_maker(design, np.ones(len(design), bool)), axis=0)[1:-1]
    return np.sum(changes @ gram * changes, axis=1)


def _residual_maker(design: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(N, N), and 0 for the volumes that are not kept."""
    design = design * kept[:, None]
    return np.diag(kept.astype(float)) - design @ np.linalg.pinv(design)
