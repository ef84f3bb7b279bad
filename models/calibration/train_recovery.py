"""M0 and T1 from unsuppressed tissue that recovers while a Look-Locker train reads it out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...messages import Message
from ..numerics.voxel_rows import group_voxels
from ..scan.acquisition import Acquisition
from ..scan.readout.effects import Effect
from .hypotheses import WARNING_CBF_CHANGE, Comparison, Hypothesis, compare
from .recovery import INVERSION, SATURATION, match_curves, recovery_fit_predictions

_T1_GRID = np.geomspace(0.1, 5.0, 400)  # seconds
_SAMPLE_VOXELS = 1000  # at most this many choose the preparation
_STEADY_STATE_TRAINS = 5  # bring tissue that has no preparation to its steady state
# As a fraction of the signal. Mixed tissue and a flip angle that is 20% off leave a third of this.
_MAX_RESIDUAL = 0.06
_MAX_REPEAT_SPREAD = 0.03  # M0 volumes whose brightness varies by a smaller fraction are plain repeats
# The median fitted T1 over the assumed one. That is grey matter's, and the median includes white matter.
_PLAUSIBLE_T1_RATIO = (0.7, 1.25)
_FLIP_ANGLE_ERROR = 0.1  # fraction; typical across a head at 3 T
_MAX_FLIP_EFFECT = 0.15  # the fractional error of M0, for that error of the angle, that draws a warning


@dataclass(frozen=True)
class TrainRecovery:
    """The fit of static tissue's recovery during a Look-Locker train.

    Attributes
    ----------
    m0, t1
        (V,) M0 as the train's first flip angle would read it, and (V,) T1 in seconds.
    comparison
        Of the preparations that may have come before the train.
    flip_effect
        The fraction by which M0 is too high if the flip angles are 10% lower than stated.
    warnings
        About the quality of the fit.
    """

    m0: np.ndarray
    t1: np.ndarray
    comparison: Comparison
    flip_effect: float
    warnings: tuple[Message, ...]

    @property
    def preparation(self) -> str:
        """What the tissue recovers from."""
        return self.comparison.chosen.name

    def flip_angle_warnings(self) -> list[Message]:
        """Return a warning if a typical error of the flip angle would change M0 by much."""
        if not self.flip_effect > _MAX_FLIP_EFFECT:
            return []
        text = (
            "M0 was fitted to a Look-Locker train, in which an error of the flip angle cannot be told from "
            f"a change of T1. Where the true angle is {_FLIP_ANGLE_ERROR:.0%} below FlipAngle, which is "
            f"common, M0 is {self.flip_effect:.0%} too high and CBF is too low; a higher angle has the "
            "opposite effect. The SD maps do not include this error. To avoid it, acquire an M0 scan with "
            "a single readout."
        )
        return [Message("train-recovery-doubtful", text)]


def has_train(timing: Acquisition) -> bool:
    """Decide whether the readout saturates the tissue progressively, as a Look-Locker train does."""
    return Effect.LABEL_SATURATION in timing.readout.effects


def fit_train(
    signals: np.ndarray,
    readouts: np.ndarray,
    timing: Acquisition,
    offsets: np.ndarray,
    repetition: float,
    t1: float,
) -> TrainRecovery | None:
    """Fit M0 and T1 under the preparation that explains the brain best. BIDS does not state the preparation.

    Parameters
    ----------
    signals
        (V, N) voxels by volumes.
    readouts
        (N,) each volume's position in the train, from 0.
    timing
        The scan's timing, which has the times and flip angles of the excitations.
    offsets
        (V,) slice times in seconds.
    repetition
        Seconds from one train to the next; 0 if unknown.
    t1
        The assumed tissue T1 in seconds.

    Returns
    -------
    TrainRecovery or None
        None if there are fewer than three readouts, or no preparation explains them.
    """
    sampled, counts = np.unique(readouts, return_counts=True)
    if len(sampled) < 3:
        return None
    means = np.abs(signals) @ (np.equal.outer(readouts, sampled) / counts)
    # The fraction of M0 that each preparation removes, and its time in seconds from the start of labeling.
    preparations = {
        "saturation": (SATURATION, 0.0),
        "inversion": (INVERSION, 0.0),
        "the previous train": (0.0, 0.0),
    }
    if timing.scheme.supports_blocks:
        preparations["saturation after the label"] = (SATURATION, max(timing.durations))

    def fit(name: str, voxels: slice, table: Acquisition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return these voxels' M0, T1 and residual as a fraction of the signal, for one preparation."""
        values, slice_times = means[voxels], offsets[voxels]
        m0, t1s, explained = np.empty((3, len(values)))
        for rows in group_voxels(slice_times, most=4096):
            curves = _train_curves(table, slice_times[rows[0]], repetition, *preparations[name])
            best, m0[rows], explained[rows] = match_curves(values[rows], curves[:, sampled])
            t1s[rows] = _T1_GRID[best]
        return m0, t1s, np.sqrt(np.maximum(1 - explained**2 / ((values**2).sum(axis=1) + 1e-100), 0))

    sample = slice(None, None, len(means) // _SAMPLE_VOXELS + 1)
    medians = {name: np.median(fit(name, sample, timing), axis=1).tolist() for name in preparations}
    hypotheses = [
        Hypothesis(name, recovery_fit_predictions(residual, fitted_t1, t1), m0)
        for name, (m0, fitted_t1, residual) in medians.items()
    ]
    comparison = compare(hypotheses, otherwise="saturation")
    best = comparison.chosen.name
    median_m0, median_t1, residual = medians[best]
    if residual > _MAX_RESIDUAL or median_m0 <= 0:
        return None
    # Smaller angles with a shorter T1 and a lower M0 give the same curve, so the fit cannot find the angle.
    smaller_angles = timing.with_flip_angles_scaled(1 - _FLIP_ANGLE_ERROR)
    flip_effect = float(median_m0 / np.median(fit(best, sample, smaller_angles)[0]) - 1)
    m0, t1s, _ = fit(best, slice(None), timing)
    return TrainRecovery(m0, t1s, comparison, flip_effect, _fit_warnings(comparison, median_t1, t1))


def _fit_warnings(comparison: Comparison, median_t1: float, t1: float) -> tuple[Message, ...]:
    """Return a warning if the next best preparation gives another CBF, or the fitted T1 is implausible."""
    problems = [
        f"Recovery from {rival.name} fits about as well, and would change CBF by {change:+.0%}."
        for rival in comparison.rivals[:1]
        if abs(change := comparison.cbf_change(rival)) > WARNING_CBF_CHANGE
    ]
    if not _PLAUSIBLE_T1_RATIO[0] < median_t1 / t1 < _PLAUSIBLE_T1_RATIO[1]:
        problems.append(
            f"The fit gives a median T1 of {median_t1:.2g} s, which is implausible for brain, so M0 and CBF "
            "may be wrong. Check FlipAngle."
        )
    if not problems:
        return ()
    text = (
        f"M0 was fitted to the Look-Locker train as recovery from {comparison.chosen.name}. "
        f"{' '.join(problems)} An M0 scan with a single readout would avoid this fit."
    )
    return (Message("train-recovery-doubtful", text),)


def fit_m0_trains(
    signals: np.ndarray, timing: Acquisition, offsets: np.ndarray, repetition: float, t1: float
) -> TrainRecovery | None:
    """Apply ``fit_train`` to M0 volumes that make up whole trains, in an unknown order.

    They are stored either train by train or readout by readout. The order that makes the repeats of each
    readout more alike is used.

    Parameters
    ----------
    signals, timing, offsets, repetition, t1
        As for ``fit_train``.

    Returns
    -------
    TrainRecovery or None
        None also if the volumes are equally bright, and so are plain repeats.
    """
    levels = np.median(np.abs(signals), axis=0)
    later = levels[1:]  # the first of plain repeats may be fully relaxed
    if np.ptp(later) <= _MAX_REPEAT_SPREAD * later.mean():
        return None
    by_train = np.arange(len(levels)) % timing.readout.n_excitations
    readouts = max((by_train, np.sort(by_train)), key=lambda order: np.var(np.bincount(order, levels)))
    return fit_train(signals, readouts, timing, offsets, repetition, t1)


def _train_curves(
    timing: Acquisition, offset: float, repetition: float, m0_drop: float, start: float
) -> np.ndarray:
    """Simulate the signal of static tissue at each Look-Locker excitation, for each T1 in ``_T1_GRID``.

    Parameters
    ----------
    timing
        The scan's timing, which has the times and flip angles of the excitations.
    offset, repetition
        Seconds after the first slice, and seconds from one train of excitations to the next (0 if unknown).
    m0_drop, start
        The fraction of M0 that a preparation pulse removes (1 for saturation, 2 for inversion, 0 for no
        pulse), and its time in seconds from the start of labeling.

    Returns
    -------
    numpy.ndarray
        (T1s, excitations) magnitudes, as fractions of M0 read at the first flip angle.
    """
    times, degrees = timing.readout.excitations
    angles, pause = np.radians(degrees), repetition - np.ptp(times)
    since_last_train = pause if pause > 0 else np.inf
    waits = np.r_[times[0] + offset - start if m0_drop else since_last_train, np.diff(times)]
    decay, magnetisation = np.exp(-waits[:, None] / _T1_GRID), np.full(len(_T1_GRID), 1 - m0_drop)
    before_pulse = np.empty_like(decay)
    for _ in range(1 if m0_drop else _STEADY_STATE_TRAINS):
        for n, angle in enumerate(angles):
            before_pulse[n] = 1 - (1 - magnetisation) * decay[n]
            magnetisation = before_pulse[n] * np.cos(angle)
    return np.abs(before_pulse.T) * np.sin(angles) / np.sin(angles[0])
