"""The search for the best delays and label durations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..kinetics.buxton import BUXTON
from ..scan.acquisition import readout_time
from .annealing import DRAWS, Objective, anneal, make_objective
from .kinetic_options import KineticOptions, PcaslOptions
from .priors import Prior, condensed, make_prior
from .protocols import Protocol
from .scoring import CRITERIA, protocol_cost
from .single_delay import search_single_delay
from .space import highest_state, make_space, nearest_state, state_protocol, state_timing

_STEPS_PER_CHOICE = 3000
_HOT, _COLD = 0.3, 0.002  # temperatures, in log cost, times the number of choices
_NARROWEST_BIN, _WIDEST_BIN = 0.02, 0.04
_MOST_POLISHING_SAMPLES = 20_000
_MOST_BUDGETS = 6  # on each side of the continuous optimum
_DESCENT_STEPS = (8, 3, 1)  # grid positions
_CLOSE = 0.01  # log costs this close on the condensed prior may change places on the full one


def check_feasible(options: KineticOptions) -> None:
    """Refuse a request that no protocol can meet."""
    prior, space = make_prior(options), make_space(options, options.counts[0])
    state_protocol(space, 0 * highest_state(space), options)  # the briefest of all
    latest = readout_time(space.pulsed, space.labels[-1].sum(), options.pld_max)
    if (prior.att - prior.slice_offset).max() >= latest:
        reason = f"the last readout, at {latest:g} s, comes before the longest ATT, {prior.att.max():g} s"
        options.refuse("pld_max", f"{reason}. Raise it, or lower --att-end")


def search_protocol(
    options: KineticOptions, rows: int, rng: np.random.Generator, advance: Callable[[float], None]
) -> tuple[float, Protocol] | None:
    """The lowest cost found for this many delays, and its protocol; None if they do not fit the scan."""
    if options.single_delay:
        return search_single_delay(options)
    search = _Search(options, rows, rng)
    if search.once(0 * search.highest) > options.scan_duration + 1e-9:
        return None
    if not (isinstance(options, PcaslOptions) and options.protocol == "hadamardvar"):
        return search.run(search.highest // 2, advance)
    # Free blocks contain the equal and T1-adjusted designs, so these compete too, from the same seed.
    seed = rng.bit_generator.state
    found: list[tuple[float, Protocol]] = []
    for protocol in ("hadamard", "hadamardt1"):
        rng.bit_generator.state = seed
        simpler = replace(options, protocol=protocol, scan_lds=options.scan_lds[:1])
        if result := search_protocol(simpler, rows, rng, lambda _: advance(len(found) / 4)):
            found.append(result)
    start = nearest_state(search.space, min(found, key=lambda result: result[0])[1])
    found.append(search.run(start, lambda done: advance(0.5 + done / 2)))
    return min(found, key=lambda result: result[0])


class _Search:
    """Anneal with repeats as a continuous number, then for each nearby whole number as its own budget."""

    def __init__(self, options: KineticOptions, rows: int, rng: np.random.Generator) -> None:
        self.options, self.rng = options, rng
        self.space = make_space(options, rows)
        self.highest = highest_state(self.space)
        self.choices = max(1, int(np.count_nonzero(self.highest)))
        self.power = float(len(CRITERIA[options.optimize]))  # the cost falls as repeats to this power
        self.prior = make_prior(options)
        width = options.pld_step * math.ceil(_NARROWEST_BIN / options.pld_step)
        width /= math.ceil(width / _WIDEST_BIN)
        self.condensed = condensed(self.prior, options.shortest_delay, width)
        self.coarse = self._objective(self.condensed)
        large = len(self.prior.att) > _MOST_POLISHING_SAMPLES
        self.fine = self._objective(
            condensed(self.prior, options.shortest_delay, width / 5) if large else self.prior
        )

    def _objective(self, prior: Prior) -> Objective:
        options = self.options
        return make_objective(
            prior, options.t1_blood, len(options.parameters), CRITERIA[options.optimize], options.log_cost
        )

    def once(self, state: np.ndarray) -> float:
        return state_timing(self.space, state)[1]

    def run(self, start: np.ndarray, advance: Callable[[float], None]) -> tuple[float, Protocol]:
        steps = _STEPS_PER_CHOICE * self.choices
        if self.options.init_gridsearch:
            start, _ = self._anneal(self.coarse, start, None, self.options.init_gridsearch_npts, 1e3, 1e3)
        relaxed, _ = self._anneal(self.coarse, start, None, steps, _HOT, _COLD)
        advance(0.3)
        found = self._whole_repeats(relaxed, steps, advance)
        least = min(energy for _, energy in found.values())
        polished = [
            self._anneal(self.fine, state, repeats, steps // 10, _COLD, _COLD / 10, reach=0.0)[0]
            for repeats, (state, energy) in found.items()
            if energy <= least + _CLOSE
        ]
        if self.options.kinetic_model is not BUXTON:
            polished = [self._descend(state) for state in polished]
        protocols = [state_protocol(self.space, state, self.options) for state in polished]
        scored = [(protocol_cost(protocol, self.prior, self.options), protocol) for protocol in protocols]
        return min(scored, key=lambda result: result[0])

    def _descend(self, state: np.ndarray) -> np.ndarray:
        """From Buxton's optimum, which compiled code finds, downhill in the cost under the options' model."""

        def cost(trial: np.ndarray) -> float:
            if (
                (trial < 0).any()
                or (trial > self.highest).any()
                or self.once(trial) > self.options.scan_duration + 1e-9
            ):
                return math.inf
            return protocol_cost(
                state_protocol(self.space, trial, self.options), self.condensed, self.options
            )

        steps = np.vstack(
            [np.zeros(len(state), np.int64), np.eye(len(state), dtype=np.int64)[self.highest > 0]]
        )
        moves, least = [up - down for up, down in itertools.permutations(steps, 2)], cost(state)
        for size in _DESCENT_STEPS:
            before = math.inf
            while least < before:
                before = least
                for move in moves:
                    while (lower := cost(state + size * move)) < least:
                        state, least = state + size * move, lower
        return state

    def _whole_repeats(
        self, relaxed: np.ndarray, steps: int, advance: Callable[[float], None]
    ) -> dict[int, tuple[np.ndarray, float]]:
        """The best state and energy for each number of repeats, going both ways until it gets worse."""
        duration, once = self.options.scan_duration, self.once(relaxed)
        most, below = (
            math.floor(duration / self.once(0 * relaxed) + 1e-9),
            max(1, math.floor(duration / once)),
        )
        # A coarse grid fills some budgets badly, so that a worse one may lie before a better.
        margin = _CLOSE + 2 * self.power * self.space.images * self.space.delay_step / once
        found: dict[int, tuple[np.ndarray, float]] = {}
        for side in (range(below, 0, -1), range(below + 1, most + 1)):
            for repeats in side[:_MOST_BUDGETS]:
                found[repeats] = self._anneal(self.coarse, relaxed, repeats, steps, _HOT, _COLD)
                advance(0.3 + 0.3 * len(found) / _MOST_BUDGETS)
                if found[repeats][1] > min(energy for _, energy in found.values()) + margin:
                    break
        return found

    def _anneal(
        self,
        objective: Objective,
        start: np.ndarray,
        repeats: int | None,
        steps: int,
        hot: float,
        cold: float,
        reach: float = 1.0,
    ) -> tuple[np.ndarray, float]:
        """One chain. With a number of repeats, its energy is the log cost of the whole scan."""
        budget = self.options.scan_duration / (repeats or 1)
        while self.once(start) > budget + 1e-9 and start.any():
            start = (start * 0.95).astype(np.int64)
        temperatures = np.geomspace(hot, cold, steps) / self.choices
        time_power, draws = 0.0 if repeats else self.power, self.rng.random((steps, DRAWS))
        state, energy = anneal(
            self.space, objective, start, self.highest, budget, time_power, temperatures, reach, draws
        )
        return state, energy - self.power * math.log(repeats or 1)
