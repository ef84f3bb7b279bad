"""Which M0 volumes calibrate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...messages import Message
from .recovery import SAME_ECHO, recovery

_BLANK = 0.03  # of the brightest volume, after allowing for recovery
_SUPPRESSED = 0.5  # of a repeat
_CLEARLY_BRIGHTER = 1.12  # repeats of M0 agree to a few percent


def of_own_direction(
    signals: np.ndarray, directions: Sequence[str], series: np.ndarray
) -> tuple[np.ndarray, list[Message]]:
    """Which of (voxels, volumes) are distorted as the series' mean image is; and a note."""
    members = {name: np.array(directions) == name for name in sorted(set(directions))}
    best = max(members, key=lambda name: np.corrcoef(series, signals[:, members[name]].mean(axis=1))[0, 1])
    text = f"The series has no PhaseEncodingDirection, and looks most like the M0 of {best}, which was used."
    return members[best], [Message("m0-chosen", text)]


def at_series_echo(levels: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, list[Message]]:
    """Each volume's gain over the series' echo, or 0 for all but the nearest echo; and a note.

    If that is not the series' own, the decay is measured between the two nearest, from the volumes' levels.
    """
    nearest = np.abs(offsets - offsets[np.argmin(np.abs(offsets))]) <= SAME_ECHO
    gains, text = (
        nearest.astype(float),
        "M0 has several echoes, of which the nearest to the series' was used.",
    )
    if nearest.all():
        return gains, []
    if np.abs(offsets).min() > SAME_ECHO and levels.min() > 0:
        second = offsets == offsets[~nearest][np.argmin(np.abs(offsets[~nearest]))]
        span = offsets[second][0] - offsets[nearest][0]
        gains[nearest] = (levels[second].mean() / levels[nearest].mean()) ** (offsets[nearest] / span)
        text += " It was corrected to the series' EchoTime by the decay between them."
    return gains, [Message("m0-echo-chosen", text)]


def first_of_repeats_is_relaxed(
    levels: np.ndarray, times: np.ndarray, t1: float
) -> tuple[bool, list[Message]]:
    """Whether the first volume is brighter than its repeats by about what they had not yet recovered."""
    repeats, excess = levels[1:][times[1:] == times[0]], 1 / recovery(times[0], t1) - 1
    usual = np.median(repeats) if len(repeats) else 0.0
    if usual > 0 and excess > 0.02 and 0.5 < (levels[0] / usual - 1) / excess < 2:
        text = "The first M0 volume is brighter than its repeats, and was taken as fully relaxed."
        return True, [Message("m0-first-volume", text)]
    return False, []


def lit_volumes(
    levels: np.ndarray, times: np.ndarray, t1: float, delays: np.ndarray | float = 0.0
) -> tuple[np.ndarray, list[Message]]:
    """Which saturation-recovery volumes of these median levels are neither blank nor suppressed; warnings.

    Volumes of one time are repeats, unless they are controls of different ``delays``.
    """
    full, delays = levels / recovery(times, t1), np.broadcast_to(delays, times.shape)
    repeats = np.equal.outer(times, times) & np.equal.outer(delays, delays)
    brightest = np.where(repeats, levels, 0).max(axis=1)
    lit, warnings = (full >= _BLANK * full.max()) & (levels >= _SUPPRESSED * brightest), []
    if not lit.all():
        text = f"Left out {(~lit).sum()} of the {len(lit)} volumes that serve as M0: blank or suppressed."
        warnings.append(Message("m0-blank", text))
    if (ratio := (brightest / (levels + 1e-30))[lit].max()) > _CLEARLY_BRIGHTER:
        text = (
            f"The volumes that serve as M0 differ {ratio:.2g}-fold in brightness at the same "
            "RepetitionTimePreparation, so CBF may be wrongly scaled. Check that each is an unsuppressed "
            "image of the same gain, and keep only those."
        )
        warnings.append(Message("m0-repeats-differ", text))
    return lit, warnings
