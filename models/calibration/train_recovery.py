"""M0 and T1 from unsuppressed tissue that recovers while a Look-Locker train reads it out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...messages import Message
from ..numerics.grouping import alike_voxels
from ..scan.acquisition import Acquisition

_T1_GRID = np.geomspace(0.1, 5.0, 400)
_SAMPLE = 1000  # voxels that choose the preparation
_CYCLES = 5  # that bring tissue with no preparation to its steady state
_NO_RECOVERY = 0.06  # residual over signal; mixed tissue and a flip angle that is a fifth off leave a third
_COST_OF_T1 = 0.01  # of the same, for each factor of e from the given T1: brain has few values
_CLOSE_CALL, _HARMFUL = 0.002, 0.06
_ALIKE = 0.03
_LIKELY_T1 = (0.7, 1.25)  # of the given one, which is grey matter's: the median has white matter in it
_FLIP_ERROR = 0.1  # usual across a head at 3 T


@dataclass(frozen=True)
class TrainRecovery:
    """(V,) M0 as the train's first angle reads it, and T1 in seconds; and what came before the train.

    ``flip_effect`` is the share by which M0 is too high if the flip angles are a tenth less than stated.
    """

    m0: np.ndarray
    t1: np.ndarray
    preparation: str
    flip_effect: float
    warnings: tuple[Message, ...]


def fit_train(
    signals: np.ndarray,
    readouts: np.ndarray,
    timing: Acquisition,
    offsets: np.ndarray,
    repetition: float,
    t1: float,
) -> TrainRecovery | None:
    """Fit under the preparation that suits the brain best, which BIDS does not state. None if none does.

    Parameters
    ----------
    signals, readouts
        (V, N) magnitudes, and each volume's place in the train of ``timing``.
    offsets
        (V,) slice times.
    repetition, t1
        Seconds from one train to the next, or 0 if unknown; and the brain's usual T1.
    """
    seen, counts = np.unique(readouts, return_counts=True)
    if len(seen) < 3:
        return None
    means = np.abs(signals) @ (np.equal.outer(readouts, seen) / counts)
    # How far each tips the magnetisation from M0, and how long after labeling starts.
    preparations = {"saturation": (1.0, 0.0), "inversion": (2.0, 0.0), "the previous train": (0.0, 0.0)}
    if not timing.pulsed:
        preparations["saturation after the label"] = (1.0, max(timing.durations))

    def fit(
        name: str, voxels: slice, timing: Acquisition = timing
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, late = means[voxels], offsets[voxels]
        m0, t1s, explained = np.empty((3, len(values)))
        for rows in alike_voxels(late, most=4096):
            curves = _curves(timing, late[rows[0]], repetition, *preparations[name])[:, seen]
            norms = np.linalg.norm(curves, axis=1)
            fits = values[rows] @ (curves / norms[:, None]).T
            best, explained[rows] = fits.argmax(axis=1), fits.max(axis=1)
            m0[rows], t1s[rows] = explained[rows] / norms[best], _T1_GRID[best]
        return m0, t1s, np.sqrt(np.maximum(1 - explained**2 / ((values**2).sum(axis=1) + 1e-100), 0))

    some = slice(None, None, len(means) // _SAMPLE + 1)
    trials = {name: np.median(fit(name, some), axis=1) for name in preparations}
    costs = {name: left + _COST_OF_T1 * abs(np.log(found / t1)) for name, (_, found, left) in trials.items()}
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    level, usual, left = trials[best]
    if left > _NO_RECOVERY or level <= 0:
        return None
    doubts = []
    if costs[second] - costs[best] < _CLOSE_CALL and abs(change := level / trials[second][0] - 1) > _HARMFUL:
        doubts.append(f"Recovery from {second} fits about as well, and would change CBF by {change:+.0%}.")
    if not _LIKELY_T1[0] < usual / t1 < _LIKELY_T1[1]:
        doubts.append(f"It gives a median T1 of {usual:.2g} s, which is not brain's; check FlipAngle.")
    # A gentler train with a shorter T1 and a lower M0 recovers alike, so the fit cannot find the angle.
    gentler = replace(timing, look_locker=tuple(np.multiply(timing.look_locker, (1, 1 - _FLIP_ERROR))))
    effect = float(level / np.median(fit(best, some, gentler)[0]) - 1)
    text = f"M0 was fitted as recovery from {best}. {' '.join(doubts)} A plain M0 scan would settle it."
    warnings = (Message("train-recovery-doubtful", text),) * bool(doubts)
    return TrainRecovery(*fit(best, slice(None))[:2], best, effect, warnings)


def fit_m0_trains(
    signals: np.ndarray, timing: Acquisition, offsets: np.ndarray, repetition: float, t1: float
) -> TrainRecovery | None:
    """``fit_train`` for M0 volumes of whole trains; None if they are as alike as plain repeats.

    They are stored train by train or readout by readout, whichever makes the repeats of a readout more alike.
    """
    levels = np.median(np.abs(signals), axis=0)
    if np.ptp(levels[1:]) <= _ALIKE * levels[1:].mean():  # the first of plain repeats may be fully relaxed
        return None
    cycled = np.arange(len(levels)) % len(timing.look_locker)
    readouts = max((cycled, np.sort(cycled)), key=lambda order: np.var(np.bincount(order, levels)))
    return fit_train(signals, readouts, timing, offsets, repetition, t1)


def _curves(timing: Acquisition, offset: float, repetition: float, depth: float, start: float) -> np.ndarray:
    """(T1s, readouts) magnitudes over M0."""
    times, degrees = np.transpose(timing.look_locker)
    angles, rest = np.radians(degrees), repetition - np.ptp(times)
    waits = np.r_[times[0] + offset - start if depth else rest if rest > 0 else np.inf, np.diff(times)]
    fading, state = np.exp(-waits[:, None] / _T1_GRID), np.full(len(_T1_GRID), 1 - depth)
    before = np.empty_like(fading)
    for _ in range(1 if depth else _CYCLES):
        for n, angle in enumerate(angles):
            before[n] = 1 - (1 - state) * fading[n]
            state = before[n] * np.cos(angle)
    return np.abs(before.T) * np.sin(angles) / np.sin(angles[0])
