"""Simulated annealing that frees the kind and the duration of every frame.

A change fades within seconds, and information adds up over frames. So one simulation tries a change in
every window of the schedule, and each is judged on the information in its own window. Scan time, frames
and RF time are bought at prices that settle where each meets its limit (an augmented Lagrangian).
A change that would pass the limit on RF in any 10 s is rejected.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics.compiled import kernel
from . import fisher
from .fingerprint_cost import prior_information, relative_gradients, search_samples
from .fingerprint_moves import SPANS, Trial, changed, spliced, unchanged, window_starts
from .fingerprint_options import FingerprintOptions
from .fingerprint_schedules import SILENCE, Schedule, balanced_order, fitted
from .options import DUTY_WINDOW, LEAST_DUTY


class _Course(NamedTuple):
    """How many rounds a search takes, and what changes from the first to the last."""

    rounds: int
    samples: tuple[float, float]
    temperature: tuple[float, float]  # in log cost, times the number of frames
    stiffness: tuple[float, float] = (0.3, 6.0)


_SHARP = _Course(2000, (32, 160), (0.12, 0.002))
# A dispersed signal does not step with ATT, so few samples will do at first, and the end can be colder.
_SMOOTH, _SMOOTH_FROM = _Course(1400, (8, 240), (0.1, 0.001)), 0.1
_TRIALS = 3
_BURST_MARGIN = 0.99  # leaves room for the last scaling to the scan time
_RIDGE = 1e-9  # keeps a schedule that cannot measure some parameter comparable


@dataclass
class _Market:
    """Charges, in log cost, for using more scan time, frames and RF time than their limits."""

    prices: np.ndarray
    stiffness: float = 1.0

    def marginal(self, excess: np.ndarray) -> np.ndarray:
        # Unused RF time earns nothing, whereas time and frames must be used up.
        return np.maximum(self.prices + self.stiffness * excess, (-np.inf, -np.inf, 0))

    def charge(self, excess: np.ndarray) -> np.ndarray:
        return np.square(self.marginal(excess)).sum(axis=-1) / (2 * self.stiffness)


def search_frames(
    options: FingerprintOptions, rng: np.random.Generator, advance: Callable[[float], None]
) -> Schedule:
    """Improve a random schedule in rounds, each on new samples of the prior so that none is overfitted."""
    strict = options
    if options.max_duty_10s < 1:
        strict = replace(options, max_duty_10s=max(_BURST_MARGIN * options.max_duty_10s, LEAST_DUTY))
    schedule = fitted(rng.random(options.scan_frames) ** 3, balanced_order(options, rng), strict)
    # The first two prices add up to a half, since SDs fall as the square root of a scan's size.
    market = _Market(np.array([0.4, 0.1, 0.0]))
    rounds, *ends = _SMOOTH if options.dispersion >= _SMOOTH_FROM else _SHARP
    rounds = max(2, round(rounds * options.effort))
    first, last = np.transpose(ends)
    course = np.geomspace(first, last, rounds).tolist()
    for done, (count, temperature, market.stiffness) in enumerate(course, 1):
        samples = search_samples(options, 8 * round(count / 8), rng)
        schedule = _improved(schedule, samples, market, temperature / options.scan_frames, strict, rng)
        market.prices += 0.03 * (market.marginal(_usage(schedule, options).sum(axis=1) - 1) - market.prices)
        advance(done / rounds)
    return _completed(schedule, options)


def _usage(schedule: Schedule, options: FingerprintOptions) -> np.ndarray:
    """Each frame's share of the limits on scan time, frames and RF time: (3, frames)."""
    durations, kinds = schedule
    time = (durations + options.overhead) / options.scan_duration
    rf = durations * (kinds != SILENCE) / (options.max_duty_cycle * options.scan_duration)
    return np.array([time, np.full(len(kinds), 1 / options.scan_frames), rf])


def _improved(
    schedule: Schedule,
    samples: np.ndarray,
    market: _Market,
    temperature: float,
    options: FingerprintOptions,
    rng: np.random.Generator,
) -> Schedule:
    """Pick each window's most promising trial to first order, then accept or reject it on the exact cost."""
    span = int(rng.choice(SPANS))
    starts = window_starts(schedule, span, options, rng)
    trials = [
        unchanged(schedule, starts),
        *(changed(schedule, starts, span, options, rng) for _ in range(_TRIALS)),
    ]
    slopes = [relative_gradients(trial.schedule.acquisition(options), samples, options) for trial in trials]
    # Further unknowns must be told from the six, but their own errors cost nothing.
    weights, count = np.pad(options.weights, (0, slopes[0].shape[1] - len(options.weights))), len(starts) + 1
    total = fisher.information(slopes[0], 1.0) + prior_information(options) + _RIDGE * np.eye(len(weights))
    cost, factor = _log_cost(total, weights), _gain_factor(total, weights)
    ledger = np.array([_ledger(*pair, factor, count, options) for pair in zip(trials, slopes, strict=True)])
    excess = ledger[0, :, 1:].sum(axis=0) - 1
    ledger -= ledger[0]
    edges = [np.searchsorted(trial.windows, np.arange(count + 1)) for trial in trials]
    tolerance = temperature * rng.exponential(size=ledger.shape[:2])
    tolerance[0] = 0

    def window_information(trial: int, window: int) -> np.ndarray:
        return fisher.information(slopes[trial][:, :, edges[trial][window] : edges[trial][window + 1]], 1.0)

    def overheats(choice: np.ndarray) -> bool:
        limit = options.max_duty_10s
        return limit < 1 and spliced(trials, choice).bursts(options).max() > limit * DUTY_WINDOW + 1e-9

    choice = np.zeros(count, int)
    for window in 1 + rng.permutation(count - 1):
        charges = market.charge(excess + ledger[:, window, 1:]) - tolerance[:, window]
        if best := int(np.argmax(ledger[:, window, 0] - charges)):
            if overheats(np.where(np.arange(count) == window, best, choice)):
                continue
            updated = total + window_information(best, window) - window_information(0, window)
            if (updated_cost := _log_cost(updated, weights)) + charges[best] < cost + charges[0]:
                total, cost, choice[window] = updated, updated_cost, best
                excess += ledger[best, window, 1:]
    return spliced(trials, choice)


@kernel
def _log_cost(information: np.ndarray, weights: np.ndarray) -> float:
    """From matrices (samples, P, P). They are inverted side by side: LAPACK is slow on such small ones."""
    samples, size = information.shape[:2]
    work, pivot = np.empty((size, size, samples)), np.empty(samples)
    for i in range(size):
        for j in range(size):
            for s in range(samples):
                work[i, j, s] = information[s, i, j]
    for k in range(size):  # Gauss-Jordan in place; positive definite matrices need no pivoting
        for s in range(samples):
            pivot[s], work[k, k, s] = 1.0 / work[k, k, s], 1.0
        for j in range(size):
            for s in range(samples):
                work[k, j, s] *= pivot[s]
        for i in range(size):
            if i != k:
                for s in range(samples):
                    pivot[s], work[i, k, s] = work[i, k, s], 0.0
                for j in range(size):
                    for s in range(samples):
                        work[i, j, s] -= pivot[s] * work[k, j, s]
    total = 0.0
    for i in range(size):
        for s in range(samples):
            total += weights[i] * np.sqrt(abs(work[i, i, s]))
    return np.log(total)


def _gain_factor(information: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R such that a frame with gradients g lowers the log cost by ``|R g|^2``, summed over samples."""
    bound = np.linalg.inv(information)
    sds = fisher.standard_deviations(np.abs(bound))
    return (np.sqrt(weights / sds / (2 * (sds @ weights).sum()))[:, :, None] * bound)[:, weights > 0]


def _ledger(
    trial: Trial, slopes: np.ndarray, factor: np.ndarray, count: int, options: FingerprintOptions
) -> np.ndarray:
    """Each window's first-order gain, and then its three usages."""
    projected = factor @ slopes
    by_frame = [np.einsum("spf,spf->f", projected, projected), *_usage(trial.schedule, options)]
    return np.column_stack([np.bincount(trial.windows, row, count) for row in by_frame])


def _completed(schedule: Schedule, options: FingerprintOptions) -> Schedule:
    """Meet the limits exactly, by doubling or dropping the shortest frames and then scaling."""
    missing, by_length = (
        options.scan_frames - len(schedule.kinds),
        np.argsort(schedule.durations, kind="stable"),
    )
    frames = np.sort(
        np.append(by_length, np.resize(by_length, missing)) if missing > 0 else by_length[-missing:]
    )
    return fitted(schedule.durations[frames] - options.ld_min, schedule.kinds[frames], options)
