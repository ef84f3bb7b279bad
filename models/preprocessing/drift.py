"""Drift: slow change of the static signal, which subtraction would mistake for perfusion.

Each voxel is fitted with a polynomial in time, scaled by the static signal, plus a free mean for each
contrast (volume type and timing). Label and control then share one baseline, however the pairs are ordered.
Sudden jumps are fitted in the same model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
    values, members = series[:, volumes], np.eye(groups.max() + 1)[groups]
    # Drift follows the static signal, which suppression makes differ from one delay to the next.
    levels = np.abs(values).mean(axis=0, dtype=float) @ members / members.sum(axis=0)
    times = np.interp(volumes, volumes[[0, -1]], (-1, 1))
    powers = np.polynomial.legendre.legvander(times, degree)[:, 1:]
    scale = (levels / (levels.mean() + 1e-100))[groups, None]
    centred = values - values @ (members / members.sum(axis=0) @ members.T).astype(np.float32)
    voxel_gram, mean_gram = (_gram(rows, levels.mean()) for rows in (centred, centred.mean(axis=0)[None]))

    # A jump between two pairs biases neither, but a polynomial would spread it over all pairs.
    order = np.arange(len(volumes))
    jumps = order[:, None] >= order[2:-1]
    jumps, trends = ((part - part.mean(axis=0)) * scale for part in (jumps, powers))
    design, time_courses = np.column_stack([trends, members]), powers
    while design.shape[1] - members.shape[1] < n_repeats // 2:
        if (jump := _find_jump(jumps, design, voxel_gram, mean_gram)) is None:
            break
        design, time_courses = (
            np.column_stack([jumps[:, jump], design]),
            np.c_[order >= jump + 2, time_courses],
        )

    kept, n_terms = _without_spikes(design, voxel_gram), time_courses.shape[1]
    with_trend, without = (_residual_maker(part, kept) for part in (design, members))
    dof = np.trace(with_trend)

    def f_ratio(gram: np.ndarray) -> float:
        """Return the variance that each term of the trend explains, over the residual variance."""
        residual, total = (np.sum(gram * maker) for maker in (with_trend, without))
        return (total - residual) / n_terms / (residual / dof)

    if dof < 1 or (f_ratio(voxel_gram) < _MIN_F_IN_VOXELS and f_ratio(mean_gram) < _MIN_F_IN_MEAN):
        return None
    weights = centred[:, kept] @ np.linalg.pinv(design[kept])[:n_terms].T.astype(np.float32)
    signal = np.zeros_like(series)
    signal[:, volumes] = weights @ design[:, :n_terms].T.astype(np.float32)
    return Drift(signal, float(weights.mean(axis=0) @ (time_courses[-1] - time_courses[0]) / levels.mean()))


def _gram(rows: np.ndarray, level: float) -> np.ndarray:
    """Return the (N, N) Gram matrix of the volumes, averaged over the rows (voxels).

    Every sum of squares can be computed from it, without the voxels. A small diagonal, relative to the
    signal's ``level``, stands for rounding error and keeps noise-free data from dividing by 0.
    """
    return rows.T.astype(float) @ rows / len(rows) + (1e-12 * level**2 + 1e-100) * np.eye(rows.shape[1])


def _without_spikes(design: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return (N,) booleans for the volumes whose residual from the design is not far above the median."""
    maker = _residual_maker(design, np.ones(len(design), bool))
    errors = np.sum(maker @ gram * maker, axis=1)
    return errors <= _SPIKE_RESIDUAL**2 * np.median(errors)


def _find_jump(jumps: np.ndarray, design: np.ndarray, *grams: np.ndarray) -> int | None:
    """Find a step in the signal that is both sudden, unlike a slow wave, and lasting, unlike a spike.

    Parameters
    ----------
    jumps
        (N, J) step functions to try.
    design
        (N, P) regressors that are already in the model.
    *grams
        The Gram matrices of the voxels and of their mean, which are tested in turn.

    Returns
    -------
    int or None
        The column of ``jumps``, if one is significant.
    """
    maker = _residual_maker(design, _without_spikes(design, grams[0]))
    for gram, min_ratio in zip(grams, (_MIN_JUMP_IN_VOXELS, _MIN_JUMP_IN_MEAN), strict=True):
        sizes = _squared_changes(design, gram)
        best = int(np.argmax(sizes))
        regressor = maker @ jumps[:, best]
        explained = regressor @ gram @ regressor / (regressor @ regressor + 1e-6)
        lasting = explained * (np.trace(maker) - 1) > _MIN_JUMP_F * (np.sum(gram * maker) - explained)
        # In a short series the trend absorbs much of a jump, which inflates all the other changes.
        typical = np.median(_squared_changes(np.column_stack([jumps[:, best], design]), gram))
        if lasting and sizes[best] > min_ratio * typical:
            return best
    return None


def _squared_changes(design: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return the mean squared change of the residual at each place where a jump is tried."""
    changes = np.diff(_residual_maker(design, np.ones(len(design), bool)), axis=0)[1:-1]
    return np.sum(changes @ gram * changes, axis=1)


def _residual_maker(design: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the (N, N) matrix that gives the least-squares residual of a series' ``kept`` volumes."""
    design = design * kept[:, None]
    return np.diag(kept.astype(float)) - design @ np.linalg.pinv(design)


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
