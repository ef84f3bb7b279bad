"""Compiled simulated annealing of a PCASL or PASL protocol, under the kinetic model of Buxton 1998.

A trial move changes few measurements, so the Fisher matrices are updated from cached gradients and inverted
in closed form. The energy only ranks states: every cost that is reported is computed again by ``scoring``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..kinetics.buxton import tissue_curve_gradient
from ..numerics.compiled import kernel
from ..scan.labeling.base import readout_time
from .kinetic_options import KineticOptions
from .priors import Prior
from .scoring import CRITERIA
from .search_space import SearchSpace, decode_state

# Each step uses a row of uniform random numbers. These are their columns, named for what each decides.
N_DRAWS = 8
_ENTRY, _DISTANCE, _MOVE_TYPE, _SECOND_ENTRY, _FIRST_DELAY, _SPREAD, _FILL, _ACCEPT = range(N_DRAWS)

_CACHE_BYTES = 2**27
_MAX_CACHE_SLOTS = 16381  # a prime, so that the hash spreads evenly
_HASH_MULTIPLIER = 7919  # a prime
# The log cost of a state that cannot measure some samples. It is finite, and grows with their number, so
# that the search can still move toward states that measure more.
_UNMEASURABLE_LOG_COST = 1000.0
_SINGULAR_RATIO = 1e-10  # a determinant below this fraction of the diagonal's product counts as 0
_ROUNDING_ERROR = 1e-18  # information that small is left over from adding and removing measurements
_READOUT_ADVANCE = 1e-10  # seconds; a readout exactly at the arrival time must not see label through rounding


class Objective(NamedTuple):
    """The cost function in a form that compiled code can take, with a hash table of signal gradients.

    Attributes
    ----------
    prior
        With weights that sum to 1.
    t1_blood
        In seconds.
    input_decay, delay_follows_label
        The attributes of the labeling scheme.
    includes_cbf, includes_att
        Which parameters' variances make up the cost.
    log_cost
        Whether the logarithm of the cost is averaged over the prior.
    cached_timings
        (slots, 2) the label duration and delay whose gradients each slot holds, or -1 if it is empty.
    cached_gradients
        (slots, parameters, samples) the signal's derivatives by CBF, ATT and, if it is unknown, T1.
    """

    prior: Prior
    t1_blood: float
    input_decay: float
    delay_follows_label: bool
    includes_cbf: bool
    includes_att: bool
    log_cost: bool
    cached_timings: np.ndarray
    cached_gradients: np.ndarray


def make_objective(prior: Prior, options: KineticOptions) -> Objective:
    """Return the options' cost function over this prior, with an empty cache."""
    n_parameters, n_samples = len(options.parameters), len(prior.att)
    n_slots = min(_MAX_CACHE_SLOTS, _CACHE_BYTES // (8 * n_parameters * n_samples) | 1)
    return Objective(
        prior=prior._replace(weight=prior.weight / prior.weight.sum()),
        t1_blood=float(options.t1_blood),
        input_decay=float(options.scheme.input_decay),
        delay_follows_label=options.scheme.delay_follows_label,
        includes_cbf=0 in CRITERIA[options.optimize],
        includes_att=1 in CRITERIA[options.optimize],
        log_cost=bool(options.log_cost),
        cached_timings=np.full((n_slots, 2), -1.0),
        cached_gradients=np.empty((n_slots, n_parameters, n_samples)),
    )


@register_jitable
def _update_fisher(
    objective: Objective, duration: float, delay: float, sign: float, fisher: np.ndarray
) -> None:
    """Add one measurement's information to the Fisher matrices, or remove it.

    Parameters
    ----------
    objective
        Its cache is filled if it lacks this measurement's gradients.
    duration, delay
        The measurement's timing, in seconds.
    sign
        1 to add the measurement, and -1 to remove it.
    fisher
        (entries, samples) the lower triangle of each matrix, row by row. It is changed in place.
    """
    prior, timings, gradients = objective.prior, objective.cached_timings, objective.cached_gradients
    slot = (int(duration * 1e3 + 0.5) * _HASH_MULTIPLIER + int(delay * 1e3 + 0.5)) % len(timings)
    if abs(timings[slot, 0] - duration) + abs(timings[slot, 1] - delay) > 1e-9:
        timings[slot, 0], timings[slot, 1] = duration, delay
        first_slice = readout_time(objective.delay_follows_label, duration, delay)
        for i in range(len(prior.att)):
            time = first_slice + (prior.slice_offset[i] - _READOUT_ADVANCE)
            curve, by_att, by_t1 = tissue_curve_gradient(
                objective.input_decay, time, duration, prior.att[i], prior.t1_apparent[i], objective.t1_blood
            )
            derivatives = curve, prior.cbf[i] * by_att, prior.cbf[i] * by_t1
            for parameter in range(gradients.shape[1]):
                gradients[slot, parameter, i] = derivatives[parameter]
    entry = 0
    for row in range(gradients.shape[1]):
        for column in range(row + 1):
            for i in range(fisher.shape[1]):
                fisher[entry, i] += sign * gradients[slot, row, i] * gradients[slot, column, i]
            entry += 1


@register_jitable
def _log_cost(objective: Objective, fisher: np.ndarray, costs: np.ndarray) -> float:
    """Return the logarithm of the cost of one pass, up to a constant.

    ``fisher`` is laid out as for ``_update_fisher``, and ``costs`` (samples,) is scratch space.
    """
    is_joint = objective.includes_cbf and objective.includes_att
    has_t1, n_unmeasurable = len(fisher) > 3, 0
    for i in range(len(costs)):
        on_cbf, cross, on_att = fisher[0, i], fisher[1, i], fisher[2, i]
        singular_below = _SINGULAR_RATIO * on_cbf * on_att + _ROUNDING_ERROR
        if has_t1:
            # The Schur complement is the information on CBF and ATT that remains when T1 is unknown.
            inverse_t1 = 1.0 / max(fisher[5, i], _ROUNDING_ERROR)
            on_cbf -= fisher[3, i] * fisher[3, i] * inverse_t1
            cross -= fisher[3, i] * fisher[4, i] * inverse_t1
            on_att -= fisher[4, i] * fisher[4, i] * inverse_t1
        determinant = on_cbf * on_att - cross * cross
        cofactor = 1.0 if is_joint else (on_att if objective.includes_cbf else on_cbf)
        costs[i] = cofactor / determinant
        n_unmeasurable += (determinant <= singular_below) | (on_cbf <= 0)
    if n_unmeasurable:
        return _UNMEASURABLE_LOG_COST * (1 + n_unmeasurable / len(costs))
    weight, total = objective.prior.weight, 0.0
    if objective.log_cost:
        for i in range(len(costs)):
            total += weight[i] * np.log(costs[i])
        return total
    for i in range(len(costs)):
        total += weight[i] * costs[i]
    return np.log(total)


@register_jitable
def _shift(state: np.ndarray, highest: np.ndarray, entry: int, steps: int) -> int:
    """Move one entry of a state along its grid, and return the signed number of steps that it moved.

    Parameters
    ----------
    state, highest
        The state, which is changed in place, and the largest index of each entry.
    entry, steps
        The entry, and the signed number of steps. The move stops at either end of the grid.
    """
    moved = min(max(state[entry] + steps, 0), highest[entry]) - state[entry]
    state[entry] += moved
    return moved


@register_jitable
def _propose(
    space: SearchSpace, state: np.ndarray, highest: np.ndarray, reach: float, draw: np.ndarray
) -> None:
    """Make a trial move: shift one entry by a log-uniform distance, and sometimes others to compensate.

    Parameters
    ----------
    space, highest, reach
        As for ``anneal``.
    state
        It is changed in place.
    draw
        (N_DRAWS,) this step's uniform random numbers.
    """
    n_delays = len(space.label_entry)
    n_movable = len(state) if len(space.labels) > 1 else n_delays
    entry, move_type = int(draw[_ENTRY] * n_movable), draw[_MOVE_TYPE]
    steps = int(max(2.0, reach * highest[entry]) ** abs(2 * draw[_DISTANCE] - 1) + 0.5)
    moved = _shift(state, highest, entry, steps if draw[_DISTANCE] < 0.5 else -steps)
    if move_type < 0.6 and entry >= n_delays:
        # A label changed. Its delays change by the opposite amount, which keeps the readout times.
        for row in range(n_delays):
            if space.label_entry[row, -1] == entry:
                lengthening = space.labels[state[entry], -1] - space.labels[state[entry] - moved, -1]
                _shift(state, highest, row, -int(np.rint(lengthening / space.delay_step)))
    if move_type < 0.2 or move_type > 0.8:
        # Another entry moves the opposite way, which roughly keeps the duration of the pass.
        _shift(state, highest, int(draw[_SECOND_ENTRY] * n_movable), -moved)
    elif move_type < 0.5 and n_delays <= entry < n_movable - 1 and space.labels.shape[1] > 1:
        # The next block moves the opposite way, so only the boundary between the two moves.
        _shift(state, highest, entry + 1, -moved)


@register_jitable
def _fit_delays_to_budget(
    space: SearchSpace, state: np.ndarray, highest: np.ndarray, spare: float, draw: np.ndarray
) -> None:
    """Lengthen or shorten the delays so that a pass just fills its time budget.

    The change usually goes to one random delay, as far as its grid allows, and is otherwise spread over all.

    Parameters
    ----------
    space, highest
        As for ``anneal``.
    state
        It is changed in place.
    spare
        The seconds of the budget that the pass leaves unused; negative if the pass is too long.
    draw
        (N_DRAWS,) this step's uniform random numbers.
    """
    n_delays = len(space.label_entry)
    steps_left = int(np.floor(spare / (space.shots_per_delay * space.delay_step) + 1e-6))
    first = int(draw[_FIRST_DELAY] * n_delays)
    for done in range(n_delays):
        steps = steps_left if draw[_SPREAD] < 0.75 else int(np.rint(steps_left / (n_delays - done)))
        steps_left -= _shift(state, highest, (first + done) % n_delays, steps)


@register_jitable
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    # Slice assignment takes numba seconds longer to compile.
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def anneal(
    space: SearchSpace,
    objective: Objective,
    start: np.ndarray,
    highest: np.ndarray,
    budget: float,
    time_power: float,
    temperatures: np.ndarray,
    reach: float,
    draws: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Run one chain of simulated annealing, with the Metropolis rule.

    The energy is the log cost of one pass, plus ``time_power`` times the logarithm of the pass's duration.

    Parameters
    ----------
    space, objective
        The allowed protocols, and the cost function.
    start, highest
        (entries,) the first state, whose pass must fit the budget, and the largest index of each entry.
    budget
        The most seconds that one pass may take.
    time_power
        0 for a fixed number of repeats. Otherwise the cost falls as the number of repeats to this power, and
        that number is treated as continuous.
    temperatures
        (steps,) in units of energy.
    reach
        The longest move, as a fraction of an entry's grid. Moves of two steps are always possible.
    draws
        (steps, N_DRAWS) uniform random numbers from 0 to 1.

    Returns
    -------
    state, energy
        The state of lowest energy that was visited, and that energy.
    """
    state, trial, best = start.copy(), start.copy(), start.copy()
    n_parameters, n_samples = objective.cached_gradients.shape[1:]
    shape = (n_parameters * (n_parameters + 1) // 2, n_samples)
    fisher, trial_fisher, costs = np.zeros(shape), np.zeros(shape), np.zeros(n_samples)
    timing, trial_timing = np.zeros((space.label_entry.size, 2)), np.zeros((space.label_entry.size, 2))
    energy = best_energy = np.inf
    for step in range(len(draws)):
        _copy(state, trial)
        if step:  # step 0 only evaluates the starting state
            _propose(space, trial, highest, reach, draws[step])
        duration = decode_state(space, trial, trial_timing)
        # With a constant TR, time saved on one delay cannot be given to another.
        can_trade_time = step > 0 and duration < np.inf and not space.limits.constant_tr
        if can_trade_time and (duration > budget or (time_power == 0 and draws[step, _FILL] < 0.5)):
            _fit_delays_to_budget(space, trial, highest, budget - duration, draws[step])
            duration = decode_state(space, trial, trial_timing)
        if duration > budget + 1e-9:
            continue
        _copy(fisher.reshape(-1), trial_fisher.reshape(-1))
        for i in range(len(timing)):
            if timing[i, 0] != trial_timing[i, 0] or timing[i, 1] != trial_timing[i, 1]:
                _update_fisher(objective, trial_timing[i, 0], trial_timing[i, 1], 1.0, trial_fisher)
                if step:
                    _update_fisher(objective, timing[i, 0], timing[i, 1], -1.0, trial_fisher)
        trial_energy = _log_cost(objective, trial_fisher, costs) + time_power * np.log(duration)
        if trial_energy < energy - temperatures[step] * np.log(1.0 - draws[step, _ACCEPT]):
            energy = trial_energy
            state, trial = trial, state
            fisher, trial_fisher = trial_fisher, fisher
            timing, trial_timing = trial_timing, timing
            if energy < best_energy:
                best_energy = energy
                _copy(state, best)
    return best, best_energy
