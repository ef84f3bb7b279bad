"""Random changes to a fingerprinting schedule, one in each of many windows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimators.fingerprint.schedule import FRAME_KINDS
from .fingerprint_options import FingerprintOptions
from .fingerprint_schedules import Schedule

SPANS = (2, 3, 5, 10)  # how many frames a change may touch
_FADE_FRAMES, _FADE_SECONDS = 6, 4.0
_STRETCH, _RELABEL, _COPY_ONE, _COPY_RUN, _SHUFFLE, _INSERT, _DELETE = range(7)
_ODDS = (0.25, 0.2, 0.1, 0.2, 0.05, 0.1, 0.1)


class Trial(NamedTuple):
    """A schedule, and the window of each of its frames. Window 0 comes before the first change."""

    schedule: Schedule
    windows: np.ndarray


def window_starts(
    schedule: Schedule, span: int, options: FingerprintOptions, rng: np.random.Generator
) -> np.ndarray:
    """First frames of windows so long that a change to their first ``span`` frames fades within them."""
    ends = np.cumsum(schedule.durations + options.overhead)
    starts, start = [], int(rng.integers(span + _FADE_FRAMES))
    while start + span <= len(ends):
        starts.append(start)
        faded = int(np.searchsorted(ends, ends[start + span - 1] + _FADE_SECONDS)) + 1
        start = max(start + span + _FADE_FRAMES, faded)
    return np.array(starts, int)


def unchanged(schedule: Schedule, starts: np.ndarray) -> Trial:
    """The schedule as it is, cut into windows."""
    return Trial(schedule, np.searchsorted(starts, np.arange(len(schedule.kinds)), "right"))


def changed(
    schedule: Schedule, starts: np.ndarray, span: int, options: FingerprintOptions, rng: np.random.Generator
) -> Trial:
    """One random change at the start of each window. Copies from elsewhere let good motifs spread."""
    places, column = np.arange(span), (len(starts), 1)
    frames = starts[:, None] + places
    move = rng.choice(len(_ODDS), column, p=_ODDS)
    one = places == rng.integers(span, size=column)
    some = one | (rng.random(frames.shape) < 0.15)
    run = places <= rng.integers(span, size=column)
    elsewhere = rng.integers(len(schedule.kinds) - span + 1, size=column) + places
    copied = (move == _COPY_ONE) & one | (move == _COPY_RUN) & run
    sources = np.select([copied, move == _SHUFFLE], [elsewhere, rng.permuted(frames, axis=1)], frames)

    durations, kinds = schedule.durations.copy(), schedule.kinds.copy()
    stretch = rng.normal(size=frames.shape) * 10 ** rng.uniform(-1.2, 0, column) * (move == _STRETCH) * some
    durations[frames] = (durations[sources] * np.exp(stretch)).clip(options.ld_min, options.ld_max)
    turn = rng.integers(1, len(FRAME_KINDS), frames.shape) * (move == _RELABEL) * some
    kinds[frames] = (kinds[sources] + turn) % len(FRAME_KINDS)

    inserted, windows = (move == _INSERT) & run, unchanged(schedule, starts).windows
    at, donors = np.broadcast_to(starts[:, None], frames.shape)[inserted], elsewhere[inserted]
    kept = np.ones(len(kinds), bool)
    kept[frames[(move == _DELETE) & run]] = False
    kept = np.insert(kept, at, True)
    durations = np.insert(durations, at, schedule.durations[donors])[kept]
    kinds = np.insert(kinds, at, schedule.kinds[donors])[kept]
    return Trial(Schedule(durations, kinds), np.insert(windows, at, windows[at])[kept])


def spliced(trials: list[Trial], choice: np.ndarray) -> Schedule:
    """Each window from the trial that ``choice`` names for it."""
    parts = [
        [column[choice[trial.windows] == index] for column in (*trial.schedule, trial.windows)]
        for index, trial in enumerate(trials)
    ]
    durations, kinds, windows = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(windows, kind="stable")
    return Schedule(durations[order], kinds[order])
