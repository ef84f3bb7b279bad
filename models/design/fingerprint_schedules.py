"""Fingerprinting schedules: fitting one to the scan's limits, the references, and random changes to one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimators.fingerprint.schedule import FRAME_KINDS, fingerprint_acquisition
from ..scan.acquisition import Acquisition
from .fingerprint_cost import relative_sds, weighted_cost
from .fingerprint_options import FingerprintOptions
from .limits import rf_time_in_windows
from .options import DUTY_WINDOW

SILENCE = FRAME_KINDS.index("silence")
_DURATION_RASTER = 1e-4  # seconds
_GOLDEN_RATIO = 0.6180339887  # its multiples, modulo 1, order frames so that any first few are evenly spread

# The effect of a change on the signal is taken to have decayed after both this many frames and seconds.
_DECAY_FRAMES = 6
_DECAY_SECONDS = 4.0
# The kinds of random change, and their probabilities.
_RESCALE, _CHANGE_KIND, _COPY_ONE, _COPY_RUN, _SHUFFLE, _INSERT, _DELETE = range(7)
_MOVE_PROBABILITIES = (0.25, 0.2, 0.1, 0.2, 0.05, 0.1, 0.1)
_EXTRA_FRAME_PROBABILITY = (
    0.15  # that a rescaling or change of kind also affects each other frame of its span
)
_LOG10_RESCALE_SD = (-1.2, 0)  # the range from which the SD of a change in log duration is drawn


class Schedule(NamedTuple):
    """The seconds of each frame's label, control or silence, and its kind as an index in ``FRAME_KINDS``."""

    durations: np.ndarray
    kinds: np.ndarray

    def acquisition(self, options: FingerprintOptions) -> Acquisition:
        """Return the schedule's timing table."""
        offsets = options.slice_offsets if options.scan_nslices > 1 else ()
        return fingerprint_acquisition(
            self.durations,
            self.kinds,
            delay=options.scan_pld,
            wait=options.readout_length,
            slice_offsets=offsets,
        )

    def cost(self, samples: np.ndarray, options: FingerprintOptions) -> float:
        """Return the design cost on these samples of the prior."""
        return weighted_cost(relative_sds(self.acquisition(options), samples, options), options)

    def rf_durations(self) -> np.ndarray:
        """Return the seconds for which each frame plays label or control pulses."""
        return np.where(self.kinds == SILENCE, 0.0, self.durations)

    def window_rf_excess(self, options: FingerprintOptions) -> np.ndarray:
        """Return the seconds of RF above ``--max-duty-10s``, in the 10 s up to each label's end."""
        starts = np.cumsum(self.durations + options.overhead) - self.durations
        return rf_time_in_windows(starts, self.rf_durations()) - options.max_duty_10s * DUTY_WINDOW


def fit_to_limits(profile: np.ndarray, kinds: np.ndarray, options: FingerprintOptions) -> Schedule:
    """Return a schedule that fills the scan time and meets the limits on label duration and RF duty cycle.

    Each frame lasts ``ld_min`` plus a time proportional to its entry in ``profile``, up to ``ld_max``.
    Frames of ``kinds`` are turned into silences where a duty-cycle limit requires it.
    """
    max_extra = options.ld_max - options.ld_min
    total_extra = options.labeling_time - len(profile) * options.ld_min
    extra = np.maximum(profile, 1e-9)
    is_capped = np.zeros(len(extra), bool)
    while True:
        extra[~is_capped] *= (total_extra - max_extra * is_capped.sum()) / extra[~is_capped].sum()
        if not (extra > max_extra + 1e-12).any():
            break
        is_capped |= extra > max_extra
        extra[is_capped] = max_extra
    # Rounding the cumulative sum, instead of each duration, keeps the total exact.
    steps = np.diff(np.floor(np.cumsum(np.append(0, extra)) / _DURATION_RASTER + 1e-6))
    durations = steps * _DURATION_RASTER + options.ld_min
    schedule = Schedule(np.minimum(durations, options.ld_max).round(6), kinds.copy())
    rf_frames = np.flatnonzero(kinds != SILENCE)
    rf_excess = schedule.durations[rf_frames].sum() - options.max_duty_cycle * options.scan_duration
    if rf_excess > 0:
        spread = rf_frames[np.argsort(rf_frames * _GOLDEN_RATIO % 1)]
        schedule.kinds[spread[: np.searchsorted(np.cumsum(durations[spread]), rf_excess) + 1]] = SILENCE
    _limit_window_duty(schedule, options)
    return schedule


def _limit_window_duty(schedule: Schedule, options: FingerprintOptions) -> None:
    """Silence frames, in place, until no 10 s window has too much RF.

    In each such window, the shortest frame that removes the excess is silenced, or else the longest.
    """
    durations, kinds = schedule
    ends = np.cumsum(durations + options.overhead)
    while (excess := schedule.window_rf_excess(options)).max() > 1e-9:
        last = int(np.argmax(excess > 1e-9))
        frames = np.arange(np.searchsorted(ends, ends[last] - DUTY_WINDOW, "right"), last + 1)
        frames = frames[kinds[frames] != SILENCE]
        long_enough = frames[durations[frames] >= min(excess[last], durations[frames].max())]
        kinds[long_enough[np.argmin(durations[long_enough])]] = SILENCE


def balanced_order(options: FingerprintOptions, rng: np.random.Generator) -> np.ndarray:
    """Return the kind of each frame: equal numbers of label, control and silence, in random order."""
    return rng.permutation(np.arange(options.scan_frames) % len(FRAME_KINDS))


def reference_schedule(name: str, options: FingerprintOptions) -> Schedule:
    """Return the reference of Lahiri 2020 whose label durations are ``random`` or linearly ``decreasing``."""
    rng = np.random.default_rng(options.random_seed)
    order = balanced_order(options, rng)
    profile = rng.random(len(order)) if name == "random" else np.linspace(1, 0, len(order))
    return fit_to_limits(profile, order, options)


class Trial(NamedTuple):
    """A schedule that is divided into segments, and the index of each frame's segment.

    Each segment starts with the frames that may have been changed, except segment 0, which is never changed.
    """

    schedule: Schedule
    segments: np.ndarray


def segment_starts(
    schedule: Schedule, span: int, options: FingerprintOptions, rng: np.random.Generator
) -> np.ndarray:
    """Divide a schedule into segments so long that a change at the start of one does not affect the next.

    Parameters
    ----------
    schedule, options
        They give the frames' times.
    span
        The number of frames, at the start of each segment, that may be changed.
    rng
        It places the first segment, so that different frames are changed in each round.

    Returns
    -------
    numpy.ndarray
        The index of the first frame of each segment after segment 0.
    """
    ends = np.cumsum(schedule.durations + options.overhead)
    starts, start = [], int(rng.integers(span + _DECAY_FRAMES))
    while start + span <= len(ends):
        starts.append(start)
        decayed = int(np.searchsorted(ends, ends[start + span - 1] + _DECAY_SECONDS)) + 1
        start = max(start + span + _DECAY_FRAMES, decayed)
    return np.array(starts, int)


def unchanged_trial(schedule: Schedule, starts: np.ndarray) -> Trial:
    """Return the schedule as it is, divided into the segments that begin at these frames."""
    return Trial(schedule, np.searchsorted(starts, np.arange(len(schedule.kinds)), "right"))


def random_trial(
    schedule: Schedule, starts: np.ndarray, span: int, options: FingerprintOptions, rng: np.random.Generator
) -> Trial:
    """Return a copy of the schedule with one random change at the start of each segment.

    A change rescales durations, changes kinds, or shuffles, inserts or deletes frames. It may also copy
    frames from elsewhere in the schedule, which lets good patterns spread.

    Parameters
    ----------
    schedule, starts
        The current schedule, and the first frame of each segment.
    span
        The number of frames, at the start of each segment, that may be changed.
    options, rng
        The limits on label duration, and the source of random numbers.
    """
    positions, per_segment = np.arange(span), (len(starts), 1)
    frames = starts[:, None] + positions  # (segments, span), as are the masks below
    move = rng.choice(len(_MOVE_PROBABILITIES), per_segment, p=_MOVE_PROBABILITIES)
    one_frame = positions == rng.integers(span, size=per_segment)
    some_frames = one_frame | (rng.random(frames.shape) < _EXTRA_FRAME_PROBABILITY)
    first_frames = positions <= rng.integers(span, size=per_segment)
    donors = rng.integers(len(schedule.kinds) - span + 1, size=per_segment) + positions
    is_copied = (move == _COPY_ONE) & one_frame | (move == _COPY_RUN) & first_frames
    sources = np.select([is_copied, move == _SHUFFLE], [donors, rng.permuted(frames, axis=1)], frames)

    durations, kinds = schedule.durations.copy(), schedule.kinds.copy()
    log_factors = rng.normal(size=frames.shape) * 10 ** rng.uniform(*_LOG10_RESCALE_SD, per_segment)
    log_factors = np.where((move == _RESCALE) & some_frames, log_factors, 0.0)
    durations[frames] = (durations[sources] * np.exp(log_factors)).clip(options.ld_min, options.ld_max)
    kind_shifts = rng.integers(1, len(FRAME_KINDS), frames.shape)
    kind_shifts = np.where((move == _CHANGE_KIND) & some_frames, kind_shifts, 0)
    kinds[frames] = (kinds[sources] + kind_shifts) % len(FRAME_KINDS)

    is_inserted, segments = (move == _INSERT) & first_frames, unchanged_trial(schedule, starts).segments
    insert_at, inserted = np.broadcast_to(starts[:, None], frames.shape)[is_inserted], donors[is_inserted]
    kept = np.ones(len(kinds), bool)
    kept[frames[(move == _DELETE) & first_frames]] = False
    kept = np.insert(kept, insert_at, True)
    durations = np.insert(durations, insert_at, schedule.durations[inserted])[kept]
    kinds = np.insert(kinds, insert_at, schedule.kinds[inserted])[kept]
    return Trial(Schedule(durations, kinds), np.insert(segments, insert_at, segments[insert_at])[kept])


def splice_trials(trials: list[Trial], choice: np.ndarray) -> Schedule:
    """Return the schedule that takes each segment ``i`` from the trial with the index ``choice[i]``."""
    parts = [
        [column[choice[trial.segments] == index] for column in (*trial.schedule, trial.segments)]
        for index, trial in enumerate(trials)
    ]
    durations, kinds, segments = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(segments, kind="stable")
    return Schedule(durations[order], kinds[order])
