"""Drift: slow change of the static signal, which subtraction would mistake for perfusion.

Each voxel is fitted with a polynomial in time, scaled by the static signal, plus a free mean for each
contrast (volume type and timing). Label and control then share one baseline, however the pairs are ordered.
Sudden jumps are fitted in the same model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...messages import Message
from ..scan.acquisition import Acquisition
from .subtraction import Pairing

_MAX_DEGREE = 5  # enough to follow a scanner that warms up within the first third of the scan
_REPEATS_PER_DEGREE = 4
# The F ratio above which a trend is removed. With thousands of voxels, a small excess over 1 is significant.
_MIN_F_IN_VOXELS = 1.5
_MIN_F_IN_MEAN = 8.0  # the same for the brain's mean signal
_SPIKE_RESIDUAL = 4.0  # times the median RMS residual; a volume beyond this would distort the trend
_MIN_JUMP_F = 25.0  # 5 SDs, which is strict because a jump is tried at every volume
# A jump's squared change, over the median squared change between volumes.
_MIN_JUMP_IN_VOXELS = _SPIKE_RESIDUAL**2
_MIN_JUMP_IN_MEAN = _MIN_JUMP_F / 0.455  # 5 SDs: 0.455 is the median of a squared standard normal
_ROUNDING_VARIANCE = 1e-12  # of the static signal squared; it keeps noise-free data from dividing by 0
_MIN_SLOPES = 4  # needed to estimate the drift that remains
_MEDIAN_ERROR_PER_MAD = 1.86  # the standard error of a median is this times MAD / sqrt(n)
_MAX_BIAS = 0.05  # fraction of the perfusion signal; remaining drift that adds more draws a warning
_MAX_DRIFT = 0.1  # fraction of the static signal over a scan; a larger change is recovery from saturation


@dataclass(frozen=True)
class Drift:
    """The fitted drift of a series.

    Attributes
    ----------
    signal
        (V, N), to be subtracted from the series.
    change
        The brain's mean change from the first volume to the last, as a fraction of the static signal.
    """

    signal: np.ndarray
    change: float


def find_drift(series: np.ndarray, acquisition: Acquisition) -> Drift | None:
    """Fit the drift of the brain's (V, N) series. Return None if it is insignificant or repeats are few."""
    volumes = acquisition.indices("label", "control")
    if not len(volumes):
        return None
    groups = np.unique(acquisition.readout.contrast_groups()[volumes], return_inverse=True)[1]
    n_repeats = len(volumes) - groups.max() - 1
    if (degree := min(_MAX_DEGREE, n_repeats // _REPEATS_PER_DEGREE)) < 1:
        return None
    # Unlike indexing, take keeps each voxel's volumes together in memory, as the matrix products do.
    values, members = series.take(volumes, axis=1), np.eye(groups.max() + 1)[groups]
    # Drift follows the static signal, which suppression makes differ from one delay to the next.
    levels = np.abs(values).mean(axis=0, dtype=float) @ members / members.sum(axis=0)
    times = np.interp(volumes, volumes[[0, -1]], (-1, 1))
    powers = np.polynomial.legendre.legvander(times, degree)[:, 1:]
    scale = (levels / (levels.mean() + 1e-100))[groups, None]
    centred = values - (values @ (members / members.sum(axis=0)).astype(np.float32)).take(groups, axis=1)
    # In units of the static signal, float32 squares neither overflow nor underflow.
    centred /= np.float32(levels.mean() or 1)
    voxels_and_mean = centred, centred.mean(axis=0, keepdims=True)

    # A jump between two pairs biases neither, but a polynomial would spread it over all pairs.
    design, time_courses = np.column_stack([(powers - powers.mean(axis=0)) * scale, members]), powers
    while design.shape[1] - members.shape[1] < n_repeats // 2:
        if (step := _find_jump(design, scale, *voxels_and_mean)) is None:
            break
        design, time_courses = np.c_[(step - step.mean()) * scale, design], np.c_[step, time_courses]

    kept, n_terms = _without_spikes(design, centred), time_courses.shape[1]
    with_trend, without = _Regression(design, kept), _Regression(members, kept)

    def f_ratio(rows: np.ndarray) -> float:
        """Return the variance that each term of the trend explains, over the residual variance."""
        residual, total = with_trend.sum_of_squares(rows), without.sum_of_squares(rows)
        return (total - residual) / n_terms / (residual / with_trend.dof)

    limits = zip(voxels_and_mean, (_MIN_F_IN_VOXELS, _MIN_F_IN_MEAN), strict=True)
    if with_trend.dof < 1 or all(f_ratio(rows) < limit for rows, limit in limits):
        return None
    weights = centred[:, kept] @ np.linalg.pinv(design[kept])[:n_terms].T.astype(np.float32)
    signal = np.zeros_like(series)
    signal[:, volumes] = weights @ (levels.mean() * design[:, :n_terms].T).astype(np.float32)
    return Drift(signal, float(weights.mean(axis=0) @ (time_courses[-1] - time_courses[0])))


class _Regression:
    """The least-squares fit of an (N, P) design to (V, N) rows, in their ``kept`` volumes or in all."""

    def __init__(self, design: np.ndarray, kept: np.ndarray | None = None) -> None:
        self._kept = np.ones(len(design), bool) if kept is None else kept
        self._basis = linalg.orth(design * self._kept[:, None]).astype(np.float32)
        self.dof = int(self._kept.sum()) - self._basis.shape[1]

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """Return the (V, N) residuals, which are 0 in the volumes that are not kept."""
        fitted = rows @ self._basis @ self._basis.T
        residuals = np.subtract(rows, fitted, out=fitted)
        residuals[:, ~self._kept] = 0
        return residuals

    def sum_of_squares(self, rows: np.ndarray) -> float:
        """Return the residual sum of squares, averaged over the rows."""
        return float(_mean_squares(self.residuals(rows)).sum())


def _mean_squares(rows: np.ndarray) -> np.ndarray:
    """Return the mean square of each column of (V, N) values, which are fractions of the static signal."""
    return np.einsum("vn,vn->n", rows, rows).astype(float) / len(rows) + _ROUNDING_VARIANCE


def _without_spikes(design: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return (N,) booleans for the volumes whose residual from the design is not far above the median."""
    errors = _mean_squares(_Regression(design).residuals(rows))
    return errors <= _SPIKE_RESIDUAL**2 * np.median(errors)


def _find_jump(
    design: np.ndarray, scale: np.ndarray, voxels: np.ndarray, mean: np.ndarray
) -> np.ndarray | None:
    """Find a step in the signal that is both sudden, unlike a slow wave, and lasting, unlike a spike.

    Parameters
    ----------
    design
        (N, P) regressors that are already in the model.
    scale
        (N, 1) static signal of each volume, relative to its mean.
    voxels, mean
        The (V, N) signal and its (1, N) mean, which are tested in turn.

    Returns
    -------
    numpy.ndarray or None
        (N, 1): 0 before the jump and 1 after it, if one is significant.
    """
    kept = _without_spikes(design, voxels)
    for rows, min_ratio in ((voxels, _MIN_JUMP_IN_VOXELS), (mean, _MIN_JUMP_IN_MEAN)):
        sizes = _squared_changes(design, rows)
        step = (np.arange(len(design))[:, None] >= np.argmax(sizes) + 2).astype(float)
        with_jump = np.c_[(step - step.mean()) * scale, design]
        # In a short series the trend absorbs much of a jump, which inflates all the other changes.
        if sizes.max() > min_ratio * np.median(_squared_changes(with_jump, rows)):
            before, after = _Regression(design, kept), _Regression(with_jump, kept)
            residual = after.sum_of_squares(rows)
            if (before.sum_of_squares(rows) - residual) * (before.dof - 1) > _MIN_JUMP_F * residual:
                return step
    return None


def _squared_changes(design: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the mean squared change of the residual at each place where a jump is tried."""
    return _mean_squares(np.diff(_Regression(design).residuals(rows)[:, 1:-1]))


def drift_warnings(
    brain_means: np.ndarray, acquisition: Acquisition, pairing: Pairing
) -> tuple[Message, ...]:
    """Return a warning if drift that remains in a series is steady and large enough to bias the differences.

    ``brain_means`` has one value for each volume. The slope is the median of those between repeats.
    """
    paired = acquisition.indices("label", "control")
    groups = acquisition.readout.contrast_groups()[paired]
    repeats = [paired[groups == group] for group in np.unique(groups)]
    repeated = sum(len(rows) - 1 for rows in repeats) >= _MIN_SLOPES
    if not repeated:
        repeats = [_comparable_controls(acquisition)]
    slopes = np.array([s for rows in repeats for s in np.diff(brain_means[rows]) / np.diff(rows)])
    if len(slopes) < _MIN_SLOPES:
        return ()
    slope = np.median(slopes)
    standard_error = _MEDIAN_ERROR_PER_MAD * np.median(np.abs(slopes - slope)) / np.sqrt(len(slopes))
    spurious = slope * pairing.subtract(np.arange(len(acquisition))).mean()
    perfusion = pairing.subtract(brain_means).mean() - spurious
    if abs(slope) <= 3 * standard_error or not abs(spurious) > _MAX_BIAS * perfusion > 0:
        return ()
    change = slope * len(paired) / brain_means[paired].mean()
    bias = f"CBF is about {abs(spurious) / perfusion:.0%} too {'high' if spurious > 0 else 'low'}"
    if repeated:
        text = f"The signal drifts by {change:+.1%} over the series. The drift was not removed, so {bias}."
    elif abs(change) < _MAX_DRIFT:
        text = (
            f"The controls change steadily, by {change:+.1%} over the series. No delay is repeated, so "
            "drift cannot be distinguished from an effect of the delay, and the change was not removed. "
            f"If it is drift, {bias}."
        )
    else:
        return ()
    return (Message("drift", text),)


def _comparable_controls(acquisition: Acquisition) -> np.ndarray:
    """Return the controls of all delays if the protocol gives them the same static signal, and else none."""
    rows = acquisition.indices("control")
    settings = {(acquisition.repetition_times[row], acquisition.flip_angles[row]) for row in rows}
    alike = len(settings) == 1 and not acquisition.static_signal_attenuated and acquisition.readout.has_pairs
    return rows if alike else rows[:0]
