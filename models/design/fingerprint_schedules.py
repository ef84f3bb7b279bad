"""Fingerprinting schedules that fit a scan: the references and the knot search of Lahiri 2020."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..estimators.fingerprint.schedule import FRAME_KINDS, fingerprint_acquisition
from ..scan.acquisition import Acquisition
from .fingerprint_cost import draw_samples, relative_sds, weighted_cost
from .fingerprint_options import FingerprintOptions
from .options import DUTY_WINDOW
from .pacing import burst_times

SILENCE = FRAME_KINDS.index("silence")
_KNOTS, _LEVELS = 5, 11
_KNOT_SAMPLES, _ORDER_SAMPLES = 50, 75  # as in the paper
_STARTS, _ORDERS = 8, 400
_TICK = 1e-4  # durations are whole tenths of a millisecond


class Schedule(NamedTuple):
    """Each frame's duration, and its position in ``FRAME_KINDS``."""

    durations: np.ndarray
    kinds: np.ndarray

    def acquisition(self, options: FingerprintOptions) -> Acquisition:
        """The timing table."""
        offsets = options.slice_offsets if options.scan_nslices > 1 else ()
        return fingerprint_acquisition(
            *self, delay=options.scan_pld, wait=options.readout_length, slice_offsets=offsets
        )

    def cost(self, samples: np.ndarray, options: FingerprintOptions) -> float:
        """The design cost on these samples of the prior."""
        return weighted_cost(relative_sds(self.acquisition(options), samples, options), options)

    def rf_time(self) -> float:
        """How long label and control pulses play."""
        return float(self.durations[self.kinds != SILENCE].sum())

    def bursts(self, options: FingerprintOptions) -> np.ndarray:
        """Seconds of RF in the ``DUTY_WINDOW`` up to the end of each frame's label, control or silence."""
        starts = np.cumsum(self.durations + options.overhead) - self.durations
        return burst_times(starts, self.durations * (self.kinds != SILENCE))


def fitted(profile: np.ndarray, kinds: np.ndarray, options: FingerprintOptions) -> Schedule:
    """Scale a profile of time above the shortest duration to the scan, and keep to the RF limits."""
    span = options.ld_max - options.ld_min
    spare = options.labeling_time - len(profile) * options.ld_min
    extra = np.maximum(profile, 1e-9)
    full = np.zeros(len(extra), bool)
    while True:
        extra[~full] *= (spare - span * full.sum()) / extra[~full].sum()
        if not (extra > span + 1e-12).any():
            break
        full |= extra > span
        extra[full] = span
    # Rounding the running sum keeps the total exact.
    durations = np.diff(np.floor(np.cumsum(np.append(0, extra)) / _TICK + 1e-6)) * _TICK + options.ld_min
    schedule = Schedule(np.minimum(durations, options.ld_max).round(6), kinds.copy())
    excess = schedule.rf_time() - options.max_duty_cycle * options.scan_duration
    if excess > 0:
        playing = np.flatnonzero(kinds != SILENCE)
        spread = playing[np.argsort(playing * 0.6180339887 % 1)]
        schedule.kinds[spread[: np.searchsorted(np.cumsum(durations[spread]), excess) + 1]] = SILENCE
    _break_bursts(schedule, options)
    return schedule


def _break_bursts(schedule: Schedule, options: FingerprintOptions) -> None:
    """Wherever a window holds too much RF, silence the shortest of its frames that is enough."""
    durations, kinds = schedule
    ends = np.cumsum(durations + options.overhead)
    while (excess := schedule.bursts(options) - options.max_duty_10s * DUTY_WINDOW).max() > 1e-9:
        last = int(np.argmax(excess > 1e-9))
        frames = np.arange(np.searchsorted(ends, ends[last] - DUTY_WINDOW, "right"), last + 1)
        frames = frames[kinds[frames] != SILENCE]
        enough = frames[durations[frames] >= min(excess[last], durations[frames].max())]
        kinds[enough[np.argmin(durations[enough])]] = SILENCE


def balanced_order(options: FingerprintOptions, rng: np.random.Generator) -> np.ndarray:
    """Label, control and silence in equal shares, shuffled."""
    return rng.permutation(np.arange(options.scan_frames) % len(FRAME_KINDS))


def reference_schedule(name: str, options: FingerprintOptions) -> Schedule:
    """The paper's ``random`` or ``decreasing`` schedule."""
    rng = np.random.default_rng(options.random_seed)
    order = balanced_order(options, rng)
    profile = rng.random(len(order)) if name == "random" else np.linspace(1, 0, len(order))
    return fitted(profile, order, options)


def search_knots(
    options: FingerprintOptions, rng: np.random.Generator, advance: Callable[[float], None]
) -> Schedule:
    """The best durations interpolated between knots, by coordinate exchange; then the best of many orders."""
    order, samples = balanced_order(options, rng), draw_samples(options, _KNOT_SAMPLES, rng)
    costs: dict[tuple[int, ...], float] = {}

    def profile(knots: tuple[int, ...]) -> np.ndarray:
        return np.interp(np.linspace(0, _KNOTS - 1, len(order)), range(_KNOTS), knots)

    def cost(knots: tuple[int, ...]) -> float:
        if knots not in costs:
            costs[knots] = fitted(profile(knots), order, options).cost(samples, options)
        return costs[knots]

    starts = max(1, round(_STARTS * options.effort))
    for start in range(starts):
        knots, previous = tuple(rng.integers(_LEVELS, size=_KNOTS).tolist()), None
        while knots != previous:
            previous = knots
            for i in range(_KNOTS):
                knots = min((knots, *((*knots[:i], to, *knots[i + 1 :]) for to in range(_LEVELS))), key=cost)
        advance(0.75 * (start + 1) / starts)
    best, samples = profile(min(costs, key=cost)), draw_samples(options, _ORDER_SAMPLES, rng)
    orders = [order, *(balanced_order(options, rng) for _ in range(round(_ORDERS * options.effort)))]
    return min((fitted(best, kinds, options) for kinds in orders), key=lambda it: it.cost(samples, options))
