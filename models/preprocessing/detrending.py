"""Removing slow change of the static signal, which subtraction would take for perfusion.

Each voxel gets a polynomial in time, scaled with its static signal, beside a free mean for every contrast.
Label and control then share one baseline, however the pairs are ordered.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..acquisition import Acquisition
from .motion.estimation import contrast_groups

_HIGHEST_DEGREE = 5  # follows a scanner that warms up within the first third of the scan
_REPEATS_A_DEGREE = 4
# Variance that the trend explains, over what chance would. Thousands of voxels make a small excess certain.
_CLEAR_IN_VOXELS, _CLEAR_IN_THE_MEAN = 1.5, 8.0
_SPOILT = 4.0  # times the usual residual: a volume this far off would bend the trend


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
    trends = (powers - powers.mean(axis=0)) * (levels / (levels.mean() + 1e-100))[groups, None]
    design = np.column_stack([trends, members])

    centred = values - values @ (members / members.sum(axis=0)).astype(np.float32) @ members.T.astype(
        np.float32
    )
    errors = (centred @ _residual_maker(design).astype(np.float32)) ** 2
    kept = errors.mean(axis=0) <= _SPOILT**2 * np.median(errors.mean(axis=0))
    centred, (with_trend, without) = (
        centred[:, kept],
        (_residual_maker(part[kept]) for part in (design, members)),
    )
    freedom = np.trace(with_trend)

    def excess(rows: np.ndarray) -> float:
        gram = rows.T.astype(float) @ rows
        left, total = (np.sum(gram * maker) for maker in (with_trend, without))
        return (total - left) / degree / (left / freedom + 1e-12 * levels.mean() ** 2 * len(rows) + 1e-100)

    if freedom < 1 or (
        excess(centred) < _CLEAR_IN_VOXELS and excess(centred.mean(axis=0)[None]) < _CLEAR_IN_THE_MEAN
    ):
        return None
    weights = centred @ np.linalg.pinv(design[kept])[:degree].T.astype(np.float32)
    signal = np.zeros_like(series)
    signal[:, volumes] = weights @ trends.T.astype(np.float32)
    return Drift(signal, float(weights.mean(axis=0) @ (powers[-1] - powers[0]) / levels.mean()))


def _residual_maker(design: np.ndarray) -> np.ndarray:
    return np.eye(len(design)) - design @ np.linalg.pinv(design)
