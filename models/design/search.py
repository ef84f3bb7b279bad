"""The search for the delays and label durations of a PCASL or PASL protocol that have the lowest cost.

Several delays are found by simulated annealing, and a single delay by a grid search. The settings below are
empirical: the tests hold the results to exhaustive search on coarse grids, and to the best known costs of
oxasl_optpcasl's examples.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import UsageError
from ..kinetics.buxton import BUXTON
from .annealing import N_DRAWS, Objective, anneal, make_objective
from .kinetic_options import KineticOptions, PcaslOptions
from .priors import bin_prior, make_prior
from .protocols import Protocol
from .scoring import CRITERIA, protocol_cost, single_delay_costs
from .search_space import highest_state, make_space, nearest_state, pass_duration, state_protocol

_STEPS_PER_VARIABLE = 3000  # annealing steps in a chain, for each delay or duration that can vary
# The first and last temperature of a chain, in units of log cost times the number of variables.
_COOLING = (0.3, 0.002)
_POLISHING = (0.002, 0.002 / 10)
_RANDOM_WALK = (1e3, 1e3)  # so hot that nearly every move is accepted
_MIN_ATT_BIN = 0.02  # seconds: the range of bin widths of the coarse prior
_MAX_ATT_BIN = 0.04
_MAX_POLISHING_SAMPLES = 20_000  # a larger prior is binned for the polishing too, in narrower bins
_MAX_REPEAT_COUNTS = 6  # whole numbers of repeats that are tried on each side of the continuous optimum
_LOG_COST_TOLERANCE = 0.01  # states this close on the coarse prior may change order on the full prior
_DESCENT_STEP_SIZES = (8, 3, 1)  # in grid steps
_SINGLE_DELAY_ATT_BIN = 0.01  # seconds
_MAX_GRID_POINTS = 128  # delays, and label durations, in one round of the single-delay grid search


def check_feasible(options: KineticOptions) -> None:
    """Raise a ``UsageError`` if no protocol can meet the options, so that no search is started in vain."""
    prior, space = make_prior(options), make_space(options, options.counts[0])
    # Building the shortest protocol of all raises the error that names the limit it breaks.
    state_protocol(space, np.zeros_like(highest_state(space)), options)
    latest = options.scheme.readout_time(space.labels[-1].sum(), options.pld_max)
    if (prior.att - prior.slice_offset).max() >= latest:
        options.refuse(
            "pld_max",
            f"the latest possible readout, {latest:g} s after labeling starts, comes before the label "
            f"arrives at the prior's longest ATT, {prior.att.max():g} s. Allow longer delays, or lower "
            "--att-end",
        )


def search_protocol(
    options: KineticOptions, n_delays: int, rng: np.random.Generator, on_progress: Callable[[float], None]
) -> tuple[float, Protocol] | None:
    """Search for the best protocol with a given number of delays.

    Parameters
    ----------
    options
        The scan, the prior, the criterion and the limits.
    n_delays
        For a time-encoded protocol, the number of final delays.
    rng
        The source of the annealing's random numbers.
    on_progress
        Called with the fraction of the search that is done.

    Returns
    -------
    tuple or None
        The lowest cost found and its protocol, or None if that many delays do not fit in the scan time.
    """
    if options.single_delay:
        return _search_single_delay(options)
    search = _AnnealingSearch(options, n_delays, rng)
    if not search.fits(np.zeros_like(search.highest), options.scan_duration):
        return None
    if not (isinstance(options, PcaslOptions) and options.protocol == "hadamardvar"):
        return search.run(search.highest // 2, on_progress)
    # Equal and T1-adjusted blocks are special cases of free blocks. Searching them too, from the same random
    # state as a request for them would have, guarantees that free blocks are never worse.
    rng_state = rng.bit_generator.state
    results: list[tuple[float, Protocol]] = []
    for protocol in ("hadamard", "hadamardt1"):
        rng.bit_generator.state = rng_state
        simpler = replace(options, protocol=protocol, scan_lds=options.scan_lds[:1])
        if result := search_protocol(simpler, n_delays, rng, lambda _: on_progress(len(results) / 4)):
            results.append(result)
    start = nearest_state(search.space, _lowest_cost(results)[1])
    results.append(search.run(start, lambda done: on_progress(0.5 + done / 2)))
    return _lowest_cost(results)


def _lowest_cost(results: list[tuple[float, Protocol]]) -> tuple[float, Protocol]:
    return min(results, key=lambda result: result[0])


class _AnnealingSearch:
    """A search in three stages, each made of chains of simulated annealing.

    The cost jumps wherever one more repeat fits in the scan, which traps a plain search. So the first stage
    treats the number of repeats as continuous. The second fixes it at each nearby whole number, which gives
    one pass a time budget. Both use a coarse prior. The third polishes the best states on the full prior.
    """

    def __init__(self, options: KineticOptions, n_delays: int, rng: np.random.Generator) -> None:
        self.options, self.rng = options, rng
        self.space = make_space(options, n_delays)
        self.highest = highest_state(self.space)
        self.n_variables = max(1, int(np.count_nonzero(self.highest)))
        self.n_steps = _STEPS_PER_VARIABLE * self.n_variables
        # Each variance in the cost is inversely proportional to the number of repeats.
        self.repeats_power = float(len(CRITERIA[options.optimize]))
        self.prior = make_prior(options)
        # A multiple or a whole fraction of the delay step, so that the bins' edges line up with the delays.
        bin_width = options.pld_step * math.ceil(_MIN_ATT_BIN / options.pld_step)
        bin_width /= math.ceil(bin_width / _MAX_ATT_BIN)
        self.coarse_prior = bin_prior(self.prior, options.shortest_delay, bin_width)
        fine_prior = self.prior
        if len(self.prior.att) > _MAX_POLISHING_SAMPLES:
            fine_prior = bin_prior(self.prior, options.shortest_delay, bin_width / 5)
        self.coarse = make_objective(self.coarse_prior, options)
        self.fine = make_objective(fine_prior, options)

    def fits(self, state: np.ndarray, budget: float) -> bool:
        """Decide whether one pass of a state meets the limits and takes at most ``budget`` seconds."""
        return pass_duration(self.space, state) <= budget + 1e-9

    def run(self, start: np.ndarray, on_progress: Callable[[float], None]) -> tuple[float, Protocol]:
        """Run the three stages from this state, and return the lowest cost found and its protocol."""
        options = self.options
        if options.init_gridsearch:
            start, _ = self._run_chain(self.coarse, start, None, options.init_gridsearch_npts, _RANDOM_WALK)
        relaxed, _ = self._run_chain(self.coarse, start, None, self.n_steps, _COOLING)
        on_progress(0.3)
        by_repeats = self._try_repeat_counts(relaxed, on_progress)
        lowest = min(energy for _, energy in by_repeats.values())
        polished = [
            self._run_chain(self.fine, state, repeats, self.n_steps // 10, _POLISHING, reach=0.0)[0]
            for repeats, (state, energy) in by_repeats.items()
            if energy <= lowest + _LOG_COST_TOLERANCE
        ]
        if options.kinetic_model is not BUXTON:
            polished = [self._descend(state) for state in polished]
        protocols = [state_protocol(self.space, state, options) for state in polished]
        return _lowest_cost(
            [(protocol_cost(protocol, self.prior, options), protocol) for protocol in protocols]
        )

    def _descend(self, state: np.ndarray) -> np.ndarray:
        """Return the local optimum under the options' kinetic model, by greedy descent from this state.

        The compiled annealing knows only Buxton's model, so its result is refined here for any other model.
        A move raises one entry, lowers one, or does both.
        """

        def cost(trial: np.ndarray) -> float:
            on_grid = (trial >= 0).all() and (trial <= self.highest).all()
            if not (on_grid and self.fits(trial, self.options.scan_duration)):
                return math.inf
            return protocol_cost(
                state_protocol(self.space, trial, self.options), self.coarse_prior, self.options
            )

        unit_steps = np.eye(len(state), dtype=np.int64)[self.highest > 0]
        steps = np.vstack([np.zeros(len(state), np.int64), unit_steps])
        moves = [up - down for up, down in itertools.permutations(steps, 2)]
        lowest = cost(state)
        for size in _DESCENT_STEP_SIZES:
            previous = math.inf
            while lowest < previous:
                previous = lowest
                for move in moves:
                    while (trial_cost := cost(state + size * move)) < lowest:
                        state, lowest = state + size * move, trial_cost
        return state

    def _try_repeat_counts(
        self, relaxed: np.ndarray, on_progress: Callable[[float], None]
    ) -> dict[int, tuple[np.ndarray, float]]:
        """Return the best state and its energy for each whole number of repeats near that of ``relaxed``.

        Fewer repeats are tried first and then more, each until the energy is clearly worse than the best.
        """
        space, scan_duration = self.space, self.options.scan_duration
        duration = pass_duration(space, relaxed)
        most_repeats = math.floor(scan_duration / pass_duration(space, np.zeros_like(relaxed)) + 1e-9)
        rounded_down = max(1, math.floor(scan_duration / duration))
        # A coarse grid of delays fills some budgets badly, so a better count may lie beyond a worse one.
        margin = (
            _LOG_COST_TOLERANCE + 2 * self.repeats_power * space.shots_per_delay * space.delay_step / duration
        )
        results: dict[int, tuple[np.ndarray, float]] = {}
        for counts in (range(rounded_down, 0, -1), range(rounded_down + 1, most_repeats + 1)):
            for repeats in counts[:_MAX_REPEAT_COUNTS]:
                results[repeats] = self._run_chain(self.coarse, relaxed, repeats, self.n_steps, _COOLING)
                on_progress(0.3 + 0.3 * len(results) / _MAX_REPEAT_COUNTS)
                if results[repeats][1] > min(energy for _, energy in results.values()) + margin:
                    break
        return results

    def _run_chain(
        self,
        objective: Objective,
        start: np.ndarray,
        repeats: int | None,
        n_steps: int,
        temperature_range: tuple[float, float],
        reach: float = 1.0,
    ) -> tuple[np.ndarray, float]:
        """Run one chain of simulated annealing.

        Parameters
        ----------
        objective
            The cost function, on the coarse or the fine prior.
        start
            The first state. Its times are shortened if a pass does not fit the time budget.
        repeats
            The number of passes in the scan, or None to treat it as continuous.
        n_steps, temperature_range
            The chain's length, and its first and last temperature. The cooling is geometric.
        reach
            The longest move, as a fraction of an entry's grid.

        Returns
        -------
        state, energy
            The best state. For a given ``repeats``, the energy is the whole scan's log cost plus a constant.
        """
        budget = self.options.scan_duration / (repeats or 1)
        while not self.fits(start, budget) and start.any():
            start = (start * 0.95).astype(np.int64)
        temperatures = np.geomspace(*temperature_range, n_steps) / self.n_variables
        time_power = 0.0 if repeats else self.repeats_power
        draws = self.rng.random((n_steps, N_DRAWS))
        state, energy = anneal(
            self.space, objective, start, self.highest, budget, time_power, temperatures, reach, draws
        )
        return state, energy - self.repeats_power * math.log(repeats or 1)


def _search_single_delay(options: KineticOptions) -> tuple[float, Protocol]:
    """Return the lowest mean squared error of CBF and its single-delay protocol, by a coarse-to-fine grid."""
    space, prior = make_space(options, 1), make_prior(options)
    coarse_prior = bin_prior(prior, options.shortest_delay, _SINGLE_DELAY_ATT_BIN)

    def best_delay(delays: range, label: int) -> tuple[float, int, int]:
        """Return (cost, delay index, label index) of the best of these delays for one label duration."""
        feasible = {}
        for delay in delays:
            with suppress(UsageError):
                feasible[delay] = state_protocol(space, np.array([delay, label]), options)
        if not feasible:
            return math.inf, 0, 0
        costs = single_delay_costs(list(feasible.values()), coarse_prior, options)
        return min((cost, delay, label) for cost, delay in zip(costs, feasible, strict=True))

    highest = highest_state(space)
    low, high = np.zeros_like(highest), highest
    while True:
        strides = (high - low) // _MAX_GRID_POINTS + 1
        delays, labels = map(range, low, high + 1, strides)
        best = np.array(min(best_delay(delays, label) for label in labels)[1:])
        if strides.max() == 1:
            protocol = state_protocol(space, best, options)
            return single_delay_costs([protocol], prior, options)[0], protocol
        low, high = np.maximum(best - 2 * strides, 0), np.minimum(best + 2 * strides, highest)
