"""The cost of a PCASL or PASL protocol: its Cramér-Rao bound, averaged over the prior (Woods 2019).

A single-delay protocol has a singular Fisher matrix, so its cost is the mean squared error of CBF instead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..kinetics.model import CBF_PER_FLOW, KineticModel, Readouts
from ..kinetics.multi_echo import MultiEcho
from ..kinetics.readouts import as_read_out
from ..preprocessing.subtraction import pair_volumes
from ..scan.acquisition import Acquisition
from . import fisher
from .kinetic_options import KineticOptions
from .priors import Prior
from .protocols import Protocol, difference_table

# For each value of --optimize, the indices of the parameters whose generalised variance is the cost.
CRITERIA = {"both": (0, 1), "CBF": (0,), "ATT": (1,)}
_BATCH_VALUES = 200_000  # samples times measurements that are computed at once, to limit memory
_LOG_TEXCH_STEP = 1e-4  # the finite-difference step in the logarithm of the exchange time
_LOG_TEXCH_PRIOR_SD = 0.8  # the SD of the Gaussian prior on that logarithm


def protocol_cost(protocol: Protocol, prior: Prior, options: KineticOptions) -> float:
    """Return the cost that the search minimises. It is infinite if any sample is unmeasurable."""
    bound = fisher.cramer_rao_bound(protocol_information(protocol, prior, options))
    return float(mean_cost(fisher.generalised_variance(bound, CRITERIA[options.optimize]), prior, options))


def mean_cost(costs: np.ndarray, prior: Prior, options: KineticOptions) -> np.ndarray:
    """Average costs of shape (samples, ...) over the prior; with ``--log-cost``, average their logarithms."""
    return prior.weight @ (np.log(costs) if options.log_cost else costs)


def protocol_information(protocol: Protocol, prior: Prior, options: KineticOptions) -> np.ndarray:
    """Return the whole scan's Fisher information (samples, P, P), for CBF in mL/100 g/min and times in s."""
    timing, model, n_parameters = (
        protocol.differences(options),
        options.kinetic_model,
        len(options.parameters),
    )
    model.require_support(timing)
    signal_to_noise = _signal_scale(options) / CBF_PER_FLOW / options.scan_noise
    if protocol.scan is not None:
        return readout_information(
            protocol.scan, prior, model, options.t1_blood, signal_to_noise, n_parameters
        )
    _, _, equivalent_pairs = protocol.measurements()
    precision = protocol.repeats * equivalent_pairs * signal_to_noise**2
    batches = []
    for cbf, att, t1, offset in prior.batches(_BATCH_VALUES // len(timing) + 1):
        curve, by_att, by_t1 = model.tissue_gradient(Readouts.of(timing, options.t1_blood, offset), att, t1)
        gradients = np.stack((curve, cbf * by_att, cbf * by_t1)[:n_parameters], axis=1)
        batches.append(fisher.information(gradients, precision))
    return np.concatenate(batches)


def _signal_scale(options: KineticOptions) -> float:
    """Return 2 alpha, which turns flow times the tissue curve into a difference relative to blood M0."""
    return 2 * options.scheme.efficiency(options.constants)


def readout_information(
    scan: Acquisition,
    prior: Prior,
    model: KineticModel,
    t1_blood: float,
    signal_to_noise: float,
    n_parameters: int,
) -> np.ndarray:
    """Compute the Fisher information of an acquired scan that has a Look-Locker train or several echoes.

    With several echoes, the exchange time is a nuisance parameter: it has a Gaussian prior, and is eliminated
    by a Schur complement.

    Parameters
    ----------
    scan
        The timing table of all volumes.
    prior
        The samples at which the information is computed.
    model
        The kinetic model, without the effects of the readout.
    t1_blood
        In seconds.
    signal_to_noise
        The factor that turns ``model.tissue`` times CBF into the SNR of one label-control pair, for a flip
        angle of 90 degrees and the first echo.
    n_parameters
        2 for CBF and ATT, or 3 to include apparent T1.

    Returns
    -------
    numpy.ndarray
        (samples, n_parameters, n_parameters), for CBF in mL/100 g/min and times in seconds.
    """
    pairing = pair_volumes(scan)
    _, first, groups = np.unique(pairing.timing.measurement_groups(), return_index=True, return_inverse=True)
    # A deltam volume has one weight, and counts as one pair.
    equivalent_pairs = [
        2 / np.dot(image.weights, image.weights) if len(image.weights) > 1 else 1.0
        for image in pairing.differences
    ]
    precision = np.bincount(groups, equivalent_pairs) * (signal_to_noise * scan.readout.signal_fraction) ** 2
    timing = pairing.timing.select(first)
    model = as_read_out(model, timing)
    model.require_support(timing)
    if isinstance(model, MultiEcho) and not model.texch:
        model = replace(model, texch=MultiEcho.texch)
    batches = []
    for cbf, att, t1, offset in prior.batches(_BATCH_VALUES // len(timing) + 1):
        readouts = Readouts.of(timing, t1_blood, offset)
        curve, by_att, by_t1 = model.tissue_gradient(readouts, att, t1)
        gradients = np.stack((curve, cbf * by_att, cbf * by_t1)[:n_parameters], axis=1)
        information = fisher.information(gradients, precision)
        if isinstance(model, MultiEcho):
            slower = replace(model, texch=model.texch * np.exp(_LOG_TEXCH_STEP))
            by_texch = cbf * (slower.tissue(readouts, att, t1) - curve) / _LOG_TEXCH_STEP
            cross = (gradients * precision) @ by_texch[..., None]
            on_texch = by_texch**2 @ precision + _LOG_TEXCH_PRIOR_SD**-2
            information -= cross @ cross.swapaxes(1, 2) / on_texch[:, None, None]
        batches.append(information)
    return np.concatenate(batches)


def single_delay_errors(
    protocols: list[Protocol], prior: Prior, options: KineticOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the error of CBF from single-delay protocols, which cannot correct for ATT.

    CBF is assumed to be estimated by dividing the signal by the prior's mean kinetic curve in that slice.
    The noise then favours short delays. The bias, from the signal's dependence on ATT, favours long ones.

    Returns
    -------
    bias, noise_sd
        Each (samples, protocols), in mL/100 g/min; infinite where no label has arrived.
    """
    durations, delays = np.array([(protocol.durations[0], protocol.delays[0]) for protocol in protocols]).T
    timing, model = difference_table(options, durations, delays), options.kinetic_model
    model.require_support(timing)
    cbf, att, t1, offset = next(prior.batches(len(prior.att)))
    curves = model.tissue(Readouts.of(timing, options.t1_blood, offset), att, t1)
    mean_curves = np.empty_like(curves)
    for in_slice in np.unique(offset)[:, None] == prior.slice_offset:
        mean_curves[in_slice] = np.average(curves[in_slice], axis=0, weights=prior.weight[in_slice])
    n_pairs = np.array([protocol.repeats * len(protocol.delays) for protocol in protocols])
    noise = options.scan_noise * CBF_PER_FLOW / (_signal_scale(options) * np.sqrt(n_pairs))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mean_curves > 0, cbf * (curves / mean_curves - 1), np.inf), noise / np.abs(
            mean_curves
        )


def single_delay_costs(protocols: list[Protocol], prior: Prior, options: KineticOptions) -> list[float]:
    """Return the cost of each single-delay protocol: the squared error of CBF, averaged over the prior."""
    squared_errors = np.hypot(*single_delay_errors(protocols, prior, options)) ** 2
    return mean_cost(squared_errors, prior, options).tolist()
