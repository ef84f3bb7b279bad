"""The cost of a protocol under a kinetic model."""

from __future__ import annotations

import numpy as np

from ..kinetics.model import CBF_PER_FLOW, Readouts
from . import fisher
from .kinetic_options import KineticOptions
from .priors import Prior
from .protocols import Protocol
from .readouts import readout_information

# For each value of --optimize, the positions of the parameters whose joint variance is the cost.
CRITERIA = {"both": (0, 1), "CBF": (0,), "ATT": (1,)}
_VALUES_AT_ONCE = 500_000


def protocol_information(protocol: Protocol, prior: Prior, options: KineticOptions) -> np.ndarray:
    """Fisher matrices (samples, P, P), with CBF in mL/100 g/min and times in seconds."""
    timing, worth, model = protocol.differences(options), protocol.measurements()[2], options.kinetic_model
    model.require_support(timing)
    signal_to_noise = 2 * options.constants.efficiency / CBF_PER_FLOW / options.scan_noise
    if protocol.scan is not None:
        return readout_information(
            protocol.scan, prior, model, options.t1_blood, signal_to_noise, len(options.parameters)
        )
    chunk, parts = _VALUES_AT_ONCE // len(timing) + 1, []
    for start in range(0, len(prior.att), chunk):
        cbf, att, t1, offset = (column[start : start + chunk, None] for column in prior[:4])
        curve, by_att, by_t1 = model.tissue_gradient(Readouts.of(timing, options.t1_blood, offset), att, t1)
        gradients = np.stack((curve, cbf * by_att, cbf * by_t1)[: len(options.parameters)], axis=1)
        parts.append(fisher.information(gradients, protocol.repeats * worth * signal_to_noise**2))
    return np.concatenate(parts)


def expected_cost(bound: np.ndarray, prior: Prior, wanted: tuple[int, ...], logarithmic: bool) -> float:
    """The criterion averaged over the prior. One sample that cannot be measured makes it infinite."""
    costs = fisher.generalised_variance(bound, wanted)
    return float(prior.weight @ (np.log(costs) if logarithmic else costs))


def protocol_cost(protocol: Protocol, prior: Prior, options: KineticOptions) -> float:
    """What the search minimises."""
    bound = fisher.covariance(protocol_information(protocol, prior, options))
    return expected_cost(bound, prior, CRITERIA[options.optimize], options.log_cost)
