"""Simulated annealing over a space of protocols, within a time for one pass.

A trial changes few measurements, so it updates the Fisher matrices with cached gradients and inverts them
in closed form. ``scoring`` has the last word on whatever is found here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..kinetics.buxton import tissue_curve_gradient
from ..numerics.compiled import kernel
from ..scan.acquisition import readout_time
from .priors import Prior
from .space import Space, decode

DRAWS = 8  # uniform random numbers that one step uses
_CACHE_BYTES = 2**27
_MOST_SLOTS = 16381
# Stands in for an infinite cost, so that measuring more of the prior still counts as progress.
_UNMEASURED = 1000.0
_SINGULAR, _ROUNDING = 1e-10, 1e-18
_EARLY = 1e-10  # a readout at the very moment of arrival must not gain from rounding


class Objective(NamedTuple):
    """A prior and a criterion, with the gradients of the measurements seen so far."""

    prior: Prior
    t1_blood: float
    wants_cbf: bool
    wants_att: bool
    logarithmic: bool
    timings: np.ndarray  # (slots, 2) the duration and delay that each slot holds
    gradients: np.ndarray  # (slots, parameters, samples)


def make_objective(
    prior: Prior, t1_blood: float, parameters: int, wanted: tuple[int, ...], logarithmic: bool
) -> Objective:
    """An objective with an empty cache."""
    slots = min(_MOST_SLOTS, _CACHE_BYTES // (8 * parameters * len(prior.att)) | 1)
    return Objective(
        prior._replace(weight=prior.weight / prior.weight.sum()),
        float(t1_blood),
        0 in wanted,
        1 in wanted,
        bool(logarithmic),
        np.full((slots, 2), -1.0),
        np.empty((slots, parameters, len(prior.att))),
    )


@register_jitable
def _accumulate(
    objective: Objective, pulsed: bool, duration: float, delay: float, sign: float, fisher: np.ndarray
) -> None:
    """Add or remove a measurement. ``fisher`` is (lower triangle, samples)."""
    prior, timings, gradients = objective.prior, objective.timings, objective.gradients
    slot = (int(duration * 1e3 + 0.5) * 7919 + int(delay * 1e3 + 0.5)) % len(timings)
    if abs(timings[slot, 0] - duration) + abs(timings[slot, 1] - delay) > 1e-9:
        timings[slot, 0], timings[slot, 1] = duration, delay
        for i in range(len(prior.att)):
            cbf, att, t1 = prior.cbf[i], prior.att[i], prior.t1_apparent[i]
            time = readout_time(pulsed, duration, delay) + (prior.slice_offset[i] - _EARLY)
            curve, by_att, by_t1 = tissue_curve_gradient(pulsed, time, duration, att, t1, objective.t1_blood)
            slopes = curve, cbf * by_att, cbf * by_t1
            for parameter in range(gradients.shape[1]):
                gradients[slot, parameter, i] = slopes[parameter]
    entry = 0
    for row in range(gradients.shape[1]):
        for column in range(row + 1):
            for i in range(fisher.shape[1]):
                fisher[entry, i] += sign * gradients[slot, row, i] * gradients[slot, column, i]
            entry += 1


@register_jitable
def _log_cost(objective: Objective, fisher: np.ndarray, costs: np.ndarray) -> float:
    """The logarithm of the cost of one pass, up to a constant."""
    both = objective.wants_cbf and objective.wants_att
    with_t1, unmeasured = len(fisher) > 3, 0
    for i in range(len(costs)):
        cbf, mixed, att = fisher[0, i], fisher[1, i], fisher[2, i]
        floor = _SINGULAR * cbf * att + _ROUNDING
        if with_t1:
            # Eliminating T1 leaves the information on the other two.
            share = 1.0 / max(fisher[5, i], _ROUNDING)
            cbf -= fisher[3, i] * fisher[3, i] * share
            mixed -= fisher[3, i] * fisher[4, i] * share
            att -= fisher[4, i] * fisher[4, i] * share
        determinant = cbf * att - mixed * mixed
        cofactor = 1.0 if both else (att if objective.wants_cbf else cbf)
        costs[i] = cofactor / determinant
        unmeasured += (determinant <= floor) | (cbf <= 0)
    if unmeasured:
        return _UNMEASURED * (1 + unmeasured / len(costs))
    weight, total = objective.prior.weight, 0.0
    if objective.logarithmic:
        for i in range(len(costs)):
            total += weight[i] * np.log(costs[i])
        return total
    for i in range(len(costs)):
        total += weight[i] * costs[i]
    return np.log(total)


@register_jitable
def _shift(state: np.ndarray, highest: np.ndarray, entry: int, steps: int) -> int:
    """Move one entry as far as its grid allows, and return how far that was."""
    moved = min(max(state[entry] + steps, 0), highest[entry]) - state[entry]
    state[entry] += moved
    return moved


@register_jitable
def _perturb(space: Space, state: np.ndarray, highest: np.ndarray, reach: float, draw: np.ndarray) -> None:
    """Move one entry by a random distance, and sometimes another in the opposite direction."""
    rows = len(space.label_source)
    movable = len(state) if len(space.labels) > 1 else rows
    entry = int(draw[0] * movable)
    steps = int(max(2.0, reach * highest[entry]) ** abs(2 * draw[1] - 1) + 0.5)
    moved = _shift(state, highest, entry, steps if draw[1] < 0.5 else -steps)
    if draw[2] < 0.6 and entry >= rows:
        # A longer label with a shorter delay keeps the readout where it was.
        for row in range(rows):
            if space.label_source[row, -1] == entry:
                longer = space.labels[state[entry], -1] - space.labels[state[entry] - moved, -1]
                _shift(state, highest, row, -int(np.rint(longer / space.delay_step)))
    if draw[2] < 0.2 or draw[2] > 0.8:
        _shift(state, highest, int(draw[3] * movable), -moved)
    elif draw[2] < 0.5 and rows <= entry < movable - 1 and space.labels.shape[1] > 1:
        _shift(state, highest, entry + 1, -moved)  # moves one boundary between blocks


@register_jitable
def _spend(space: Space, state: np.ndarray, highest: np.ndarray, spare: float, draw: np.ndarray) -> None:
    """Use up spare time, or recover excess time, in one delay or spread over all."""
    rows = len(space.label_source)
    steps = int(np.floor(spare / (space.images * space.delay_step) + 1e-6))
    first = int(draw[4] * rows)
    for turn in range(rows):
        share = steps if draw[5] < 0.75 else int(np.rint(steps / (rows - turn)))
        steps -= _shift(state, highest, (first + turn) % rows, share)


@register_jitable
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    # Slice assignment takes seconds longer to compile.
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def anneal(
    space: Space,
    objective: Objective,
    start: np.ndarray,
    highest: np.ndarray,
    budget: float,
    time_power: float,
    temperatures: np.ndarray,
    reach: float,
    draws: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The best state visited whose pass fits ``budget``, and its energy. ``start`` must fit.

    The energy is the log cost of one pass plus ``time_power`` times the log of its length; so a power above
    0 treats the number of repeats as continuous. ``reach`` is the longest move, as a share of its grid.
    """
    state, trial, best = start.copy(), start.copy(), start.copy()
    parameters, samples = objective.gradients.shape[1:]
    shape = (parameters * (parameters + 1) // 2, samples)
    fisher, trial_fisher, costs = np.zeros(shape), np.zeros(shape), np.zeros(samples)
    timing, trial_timing = np.zeros((space.label_source.size, 2)), np.zeros((space.label_source.size, 2))
    energy = best_energy = np.inf
    for step in range(len(draws)):
        _copy(state, trial)
        if step:
            _perturb(space, trial, highest, reach, draws[step])
        once = decode(space, trial, trial_timing)
        trades = step > 0 and once < np.inf and not space.pace.constant
        if trades and (once > budget or (time_power == 0 and draws[step, 6] < 0.5)):
            _spend(space, trial, highest, budget - once, draws[step])
            once = decode(space, trial, trial_timing)
        if once > budget + 1e-9:
            continue
        _copy(fisher.reshape(-1), trial_fisher.reshape(-1))
        for i in range(len(timing)):
            if timing[i, 0] != trial_timing[i, 0] or timing[i, 1] != trial_timing[i, 1]:
                _accumulate(
                    objective, space.pulsed, trial_timing[i, 0], trial_timing[i, 1], 1.0, trial_fisher
                )
                if step:
                    _accumulate(objective, space.pulsed, timing[i, 0], timing[i, 1], -1.0, trial_fisher)
        trial_energy = _log_cost(objective, trial_fisher, costs) + time_power * np.log(once)
        if trial_energy < energy - temperatures[step] * np.log(1.0 - draws[step, 7]):
            energy = trial_energy
            state, trial = trial, state
            fisher, trial_fisher = trial_fisher, fisher
            timing, trial_timing = trial_timing, timing
            if energy < best_energy:
                best_energy = energy
                _copy(state, best)
    return best, best_energy
