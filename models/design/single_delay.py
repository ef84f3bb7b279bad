"""Protocols of one delay, which cannot measure ATT and so have an error from not knowing it.

CBF is taken to be the signal over its mean for the prior in that slice. Its error is then the noise, which
favours short delays, and the signal's spread over the prior, which favours long ones.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ...errors import UsageError
from ..kinetics.model import CBF_PER_FLOW, Readouts
from ..scan.acquisition import Acquisition
from .kinetic_options import KineticOptions
from .priors import Prior, condensed, make_prior
from .protocols import Protocol
from .space import highest_state, make_space, state_protocol

_BIN = 0.01  # seconds of ATT
_MOST_TRIED = 128  # positions on one grid at a time


def cbf_errors(protocols: list[Protocol], prior: Prior, options: KineticOptions) -> tuple[np.ndarray, ...]:
    """Bias and noise SD of CBF in mL/100 g/min, each (samples, protocols); infinite with no signal."""
    durations, delays = np.array([(item.durations[0], item.delays[0]) for item in protocols]).T
    cutoff, model = "Q2TIPS" if options.pulsed else None, options.kinetic_model
    timing = Acquisition(options.labeling, ["deltam"] * len(delays), durations, delays, cutoff=cutoff)
    model.require_support(timing)
    cbf, att, t1, offset = (column[:, None] for column in prior[:4])
    curves = model.tissue(Readouts.of(timing, options.t1_blood, offset), att, t1)
    usual = np.empty_like(curves)
    for members in np.unique(offset)[:, None] == prior.slice_offset:
        usual[members] = np.average(curves[members], axis=0, weights=prior.weight[members])
    pairs = np.array([item.repeats * len(item.delays) for item in protocols])
    noise = options.scan_noise * CBF_PER_FLOW / (2 * options.constants.efficiency * np.sqrt(pairs))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(usual > 0, cbf * (curves / usual - 1), np.inf), noise / np.abs(usual)


def search_single_delay(options: KineticOptions) -> tuple[float, Protocol]:
    """The least mean squared error and its protocol. Fine grids are tried coarsely at first."""
    space, prior = make_space(options, 1), make_prior(options)
    few = condensed(prior, options.shortest_delay, _BIN)

    def best_of(delays: range, label: int) -> tuple[float, int, int]:
        fitting = {}
        for delay in delays:
            with suppress(UsageError):
                fitting[delay] = state_protocol(space, np.array([delay, label]), options)
        costs = _costs(list(fitting.values()), few, options) if fitting else []
        return min(zip(costs, fitting, [label] * len(fitting), strict=True), default=(math.inf, 0, 0))

    highest = highest_state(space)
    low, high = 0 * highest, highest
    while True:
        strides = (high - low) // _MOST_TRIED + 1
        delays, labels = map(range, low, high + 1, strides)
        best = np.array(min(best_of(delays, label) for label in labels)[1:])
        if strides.max() == 1:
            protocol = state_protocol(space, best, options)
            return float(_costs([protocol], prior, options)[0]), protocol
        low, high = np.maximum(best - 2 * strides, 0), np.minimum(best + 2 * strides, highest)


def _costs(protocols: list[Protocol], prior: Prior, options: KineticOptions) -> list[float]:
    squared = np.hypot(*cbf_errors(protocols, prior, options)) ** 2
    return (prior.weight @ (np.log(squared) if options.log_cost else squared)).tolist()
