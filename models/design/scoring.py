"""The cost of a protocol under the general kinetic model."""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from ..kinetics.buxton import CBF_PER_FLOW, Real, tissue_curve_gradient
from . import fisher
from .kinetic_options import KineticOptions
from .priors import Prior
from .protocols import Protocol

# For each value of --optimize, the positions of the parameters whose joint variance is the cost.
CRITERIA = {"both": (0, 1), "CBF": (0,), "ATT": (1,)}
_VALUES_AT_ONCE = 500_000


@register_jitable
def sensitivities(
    pulsed: bool, duration: Real, delay: Real, offset: Real, cbf: Real, att: Real, t1: Real, t1_blood: float
) -> tuple[Real, Real, Real]:
    """The signal's derivatives by CBF, ATT and apparent T1, over ``2 alpha M0b / CBF_PER_FLOW``."""
    time = duration * (not pulsed) + delay + offset
    curve, by_att, by_t1 = tissue_curve_gradient(pulsed, time, duration, att, t1, t1_blood)
    return curve, cbf * by_att, cbf * by_t1


def protocol_information(protocol: Protocol, prior: Prior, options: KineticOptions) -> np.ndarray:
    """Fisher matrices (samples, P, P), with CBF in mL/100 g/min and times in seconds."""
    durations, delays, worth = protocol.measurements()
    signal_to_noise = 2 * options.labeling_efficiency / CBF_PER_FLOW / options.scan_noise
    pulsed, chunk = options.labeling == "PASL", _VALUES_AT_ONCE // len(delays) + 1
    parts = []
    for start in range(0, len(prior.att), chunk):
        cbf, att, t1, offset = (column[start : start + chunk, None] for column in prior[:4])
        slopes = sensitivities(pulsed, durations, delays, offset, cbf, att, t1, options.t1_blood)
        gradients = np.stack(slopes[: len(options.parameters)], axis=1)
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
