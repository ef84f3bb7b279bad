"""The two searches for a fingerprinting schedule: between knots (Lahiri 2020), and with every frame free.

The free search is simulated annealing. The effect of a change decays within seconds, and Fisher information
is a sum over frames. So one simulation tries a change in every segment of the schedule, and each is judged
by the information in its own segment. The limits on scan time, number of frames and total RF time are met by
an augmented Lagrangian. A change that would exceed the RF limit in any 10 s is rejected.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics.compiled import kernel
from . import fisher
from .fingerprint_cost import draw_samples, lattice_samples, prior_information, relative_gradients
from .fingerprint_options import FingerprintOptions
from .fingerprint_schedules import (
    Schedule,
    Trial,
    balanced_order,
    fit_to_limits,
    random_trial,
    segment_starts,
    splice_trials,
    unchanged_trial,
)
from .options import MIN_DUTY_LIMIT

# The knot search. The first four values are those of Lahiri 2020.
_N_KNOTS = 5
_N_KNOT_LEVELS = 11
_N_KNOT_SAMPLES = 50  # samples of the prior on which label durations are compared
_N_ORDER_SAMPLES = 75  # samples on which orders of label, control and silence are compared
_N_KNOT_STARTS = 8  # random starts of the coordinate exchange, at an --effort of 1
_N_ORDERS = 400  # random orders, at an --effort of 1


class _AnnealingPlan(NamedTuple):
    """The number of rounds, and the first and last values of the settings that change geometrically."""

    n_rounds: int
    n_samples: tuple[float, float]
    temperature: tuple[float, float]  # in units of log cost times the number of frames
    penalty: tuple[float, float] = (0.3, 6.0)  # the weight of the augmented Lagrangian's quadratic term


_SHARP_BOLUS_PLAN = _AnnealingPlan(2000, (32, 160), (0.12, 0.002))
# A dispersed signal is smooth in ATT, so the early rounds need few samples. This plan was tuned to reach the
# same cost as the other in 0.6 of the time.
_DISPERSED_BOLUS_PLAN = _AnnealingPlan(1400, (8, 240), (0.1, 0.001))
_MIN_SMOOTHING_DISPERSION = 0.1  # from this dispersion on, the second plan is used
_SPANS = (2, 3, 5, 10)  # each round picks one of these as the number of frames that a change may affect
_N_TRIALS = 3  # random changes that each round tries in each segment
# The first Lagrange multipliers for scan time, frames and RF time. The first two add up to a half, because
# SDs fall with the square root of a scan's size.
_INITIAL_MULTIPLIERS = (0.4, 0.1, 0.0)
_MULTIPLIER_RATE = 0.03  # the fraction of the standard multiplier update that each round applies
_WINDOW_DUTY_MARGIN = 0.99  # of --max-duty-10s; it leaves room for the final scaling to the scan time
_RIDGE = 1e-9  # added to the Fisher matrix's diagonal, so that a singular one still has a finite cost


def search_knots(
    options: FingerprintOptions, rng: np.random.Generator, on_progress: Callable[[float], None]
) -> Schedule:
    """Return the best schedule whose label durations are interpolated between knots (Lahiri 2020).

    The knots' levels are found by coordinate exchange from several starts, where the paper tries all
    combinations. Then the best of many random orders of label, control and silence is kept.
    """
    order, samples = balanced_order(options, rng), draw_samples(options, _N_KNOT_SAMPLES, rng)
    costs: dict[tuple[int, ...], float] = {}

    def profile(knots: tuple[int, ...]) -> np.ndarray:
        return np.interp(np.linspace(0, _N_KNOTS - 1, len(order)), range(_N_KNOTS), knots)

    def cost(knots: tuple[int, ...]) -> float:
        if knots not in costs:
            costs[knots] = fit_to_limits(profile(knots), order, options).cost(samples, options)
        return costs[knots]

    n_starts = max(1, round(_N_KNOT_STARTS * options.effort))
    for start in range(n_starts):
        knots, previous = tuple(rng.integers(_N_KNOT_LEVELS, size=_N_KNOTS).tolist()), None
        while knots != previous:
            previous = knots
            for i in range(_N_KNOTS):
                exchanges = [(*knots[:i], level, *knots[i + 1 :]) for level in range(_N_KNOT_LEVELS)]
                knots = min([knots, *exchanges], key=cost)
        on_progress(0.75 * (start + 1) / n_starts)
    best_profile, samples = profile(min(costs, key=cost)), draw_samples(options, _N_ORDER_SAMPLES, rng)
    orders = [order, *(balanced_order(options, rng) for _ in range(round(_N_ORDERS * options.effort)))]
    schedules = (fit_to_limits(best_profile, kinds, options) for kinds in orders)
    return min(schedules, key=lambda schedule: schedule.cost(samples, options))


@dataclass
class _Lagrangian:
    """The augmented Lagrangian's terms for the limits on scan time, number of frames and RF time.

    A ``violation`` has the shape (..., 3), and is the use of each resource divided by its limit, minus 1.
    """

    multipliers: np.ndarray
    penalty: float = 1.0

    def gradient(self, violation: np.ndarray) -> np.ndarray:
        """Return the derivative of ``value`` by each violation, which is also the multipliers' update."""
        # Scan time and frames are equality constraints, whereas RF time has only an upper limit.
        return np.maximum(self.multipliers + self.penalty * violation, (-np.inf, -np.inf, 0))

    def value(self, violation: np.ndarray) -> np.ndarray:
        """Return what the constraints add to the log cost, up to a constant."""
        return np.square(self.gradient(violation)).sum(axis=-1) / (2 * self.penalty)


def search_frames(
    options: FingerprintOptions, rng: np.random.Generator, on_progress: Callable[[float], None]
) -> Schedule:
    """Optimise the kind and duration of every frame by simulated annealing, and return the schedule.

    Each round draws new samples of the prior, so that the schedule is not overfitted to one set.
    """
    strict = options
    if options.max_duty_10s < 1:
        strict = replace(
            options, max_duty_10s=max(_WINDOW_DUTY_MARGIN * options.max_duty_10s, MIN_DUTY_LIMIT)
        )
    schedule = fit_to_limits(rng.random(options.scan_frames) ** 3, balanced_order(options, rng), strict)
    lagrangian = _Lagrangian(np.array(_INITIAL_MULTIPLIERS))
    plan = _DISPERSED_BOLUS_PLAN if options.dispersion >= _MIN_SMOOTHING_DISPERSION else _SHARP_BOLUS_PLAN
    n_rounds = max(2, round(plan.n_rounds * options.effort))
    first, last = np.transpose([plan.n_samples, plan.temperature, plan.penalty])
    for n_done, (n_samples, temperature, penalty) in enumerate(
        np.geomspace(first, last, n_rounds).tolist(), 1
    ):
        lagrangian.penalty = penalty
        samples = lattice_samples(options, 8 * round(n_samples / 8), rng)
        schedule = _anneal_round(
            schedule, samples, lagrangian, temperature / options.scan_frames, strict, rng
        )
        violation = _resource_use(schedule, options).sum(axis=1) - 1
        lagrangian.multipliers += _MULTIPLIER_RATE * (lagrangian.gradient(violation) - lagrangian.multipliers)
        on_progress(n_done / n_rounds)
    return _meet_limits_exactly(schedule, options)


def _resource_use(schedule: Schedule, options: FingerprintOptions) -> np.ndarray:
    """Return (3, frames): the fraction of the allowed scan time, frames and RF time that each frame uses."""
    time = (schedule.durations + options.overhead) / options.scan_duration
    rf_time = schedule.rf_durations() / (options.max_duty_cycle * options.scan_duration)
    return np.array([time, np.full(len(time), 1 / options.scan_frames), rf_time])


def _anneal_round(
    schedule: Schedule,
    samples: np.ndarray,
    lagrangian: _Lagrangian,
    temperature: float,
    options: FingerprintOptions,
    rng: np.random.Generator,
) -> Schedule:
    """Try random changes in every segment, and return the schedule with those that were accepted.

    Each segment's most promising trial is picked by a first-order estimate of its gain. It is then accepted
    or rejected by the Metropolis rule, on the exact cost of the updated Fisher matrices.

    Parameters
    ----------
    schedule
        The current schedule. It may break the limits that ``lagrangian`` handles.
    samples
        (samples, 6) parameter values from the prior.
    lagrangian
        The current multipliers and penalty.
    temperature
        In units of log cost.
    options, rng
        The scan, its limits and the weights of the cost; and the source of random numbers.
    """
    span = int(rng.choice(_SPANS))
    starts = segment_starts(schedule, span, options, rng)
    n_segments = len(starts) + 1
    trials = [unchanged_trial(schedule, starts)]
    trials += [random_trial(schedule, starts, span, options, rng) for _ in range(_N_TRIALS)]
    gradients = [
        relative_gradients(trial.schedule.acquisition(options), samples, options) for trial in trials
    ]
    # Nuisance parameters get a weight of 0: they raise the other SDs, but their own SDs are not in the cost.
    weights = np.pad(options.weights, (0, gradients[0].shape[1] - len(options.weights)))
    total = fisher.information(gradients[0], 1.0) + prior_information(options) + _RIDGE * np.eye(len(weights))
    cost, gain_matrix = _log_cost(total, weights), _gain_matrix(total, weights)

    def segment_sums(trial: Trial, gradient: np.ndarray) -> np.ndarray:
        """Return (segments, 4): each segment's first-order gain, and its use of the three resources."""
        projected = gain_matrix @ gradient
        by_frame = [np.einsum("spf,spf->f", projected, projected), *_resource_use(trial.schedule, options)]
        return np.column_stack([np.bincount(trial.segments, row, n_segments) for row in by_frame])

    sums = np.array(
        [segment_sums(trial, gradient) for trial, gradient in zip(trials, gradients, strict=True)]
    )
    violation = sums[0, :, 1:].sum(axis=0) - 1
    changes = sums - sums[0]
    gains, extra_use = changes[..., 0], changes[..., 1:]
    edges = [np.searchsorted(trial.segments, np.arange(n_segments + 1)) for trial in trials]
    # Accepting any rise in cost below an exponential random number is the Metropolis rule.
    tolerance = temperature * rng.exponential(size=gains.shape)
    tolerance[0] = 0

    def segment_information(trial: int, segment: int) -> np.ndarray:
        frames = slice(edges[trial][segment], edges[trial][segment + 1])
        return fisher.information(gradients[trial][:, :, frames], 1.0)

    def exceeds_window_duty(choice: np.ndarray) -> bool:
        return (
            options.max_duty_10s < 1 and splice_trials(trials, choice).window_rf_excess(options).max() > 1e-9
        )

    choice = np.zeros(n_segments, int)
    for segment in 1 + rng.permutation(n_segments - 1):
        penalties = lagrangian.value(violation + extra_use[:, segment]) - tolerance[:, segment]
        best = int(np.argmax(gains[:, segment] - penalties))
        if best == 0 or exceeds_window_duty(np.where(np.arange(n_segments) == segment, best, choice)):
            continue
        updated = total + segment_information(best, segment) - segment_information(0, segment)
        if (updated_cost := _log_cost(updated, weights)) + penalties[best] < cost + penalties[0]:
            total, cost, choice[segment] = updated, updated_cost, best
            violation += extra_use[best, segment]
    return splice_trials(trials, choice)


@kernel
def _log_cost(information: np.ndarray, weights: np.ndarray) -> float:
    """Return the logarithm of the weighted sum of SDs, from Fisher matrices of shape (samples, P, P).

    All matrices are inverted together, with the samples in the inner loop, because LAPACK is slow for such
    small ones. They are positive definite, so Gauss-Jordan elimination needs no pivoting.
    """
    n_samples, size = information.shape[:2]
    work, factor = np.empty((size, size, n_samples)), np.empty(n_samples)
    for i in range(size):
        for j in range(size):
            for s in range(n_samples):
                work[i, j, s] = information[s, i, j]
    for k in range(size):
        for s in range(n_samples):
            factor[s], work[k, k, s] = 1.0 / work[k, k, s], 1.0
        for j in range(size):
            for s in range(n_samples):
                work[k, j, s] *= factor[s]
        for i in range(size):
            if i != k:
                for s in range(n_samples):
                    factor[s], work[i, k, s] = work[i, k, s], 0.0
                for j in range(size):
                    for s in range(n_samples):
                        work[i, j, s] -= factor[s] * work[k, j, s]
    total = 0.0
    for i in range(size):
        for s in range(n_samples):
            total += weights[i] * np.sqrt(abs(work[i, i, s]))
    return np.log(total)


def _gain_matrix(information: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a matrix R for each sample, which predicts how much one more frame lowers the log cost.

    To first order, a frame with the gradients g lowers it by ``|R g|^2``, summed over the samples.
    """
    covariance = np.linalg.inv(information)
    sds = fisher.standard_deviations(np.abs(covariance))
    return (np.sqrt(weights / sds / (2 * (sds @ weights).sum()))[:, :, None] * covariance)[:, weights > 0]


def _meet_limits_exactly(schedule: Schedule, options: FingerprintOptions) -> Schedule:
    """Repeat or drop the shortest frames to reach the required number, and fit the result to the scan."""
    n_missing = options.scan_frames - len(schedule.kinds)
    by_duration = np.argsort(schedule.durations, kind="stable")
    if n_missing > 0:
        frames = np.sort(np.append(by_duration, np.resize(by_duration, n_missing)))
    else:
        frames = np.sort(by_duration[-n_missing:])
    return fit_to_limits(schedule.durations[frames] - options.ld_min, schedule.kinds[frames], options)
