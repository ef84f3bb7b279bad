"""Priors as weighted samples of physiology and slice position."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..kinetics.model import apparent_t1
from .kinetic_options import KineticOptions
from .prior_options import PRIOR_WIDTH

# Steps of a low-discrepancy sequence in two dimensions: inverse powers of the plastic number.
_LATTICE = (0.7548776662466927, 0.5698402909980532)
_LEAST_CBF, _LEAST_T1 = 1.0, 0.1


class Prior(NamedTuple):
    """One entry a sample. A cost is the sum of ``weight`` times the cost at each sample."""

    cbf: np.ndarray
    att: np.ndarray
    t1_apparent: np.ndarray
    slice_offset: np.ndarray
    weight: np.ndarray
    stratum: np.ndarray  # numbers the pairs of tissue and slice


def make_prior(options: KineticOptions) -> Prior:
    """Even steps of ATT for each tissue and slice, without those that no allowed delay could measure."""
    start, end = options.att_range
    att = np.linspace(start, end, 1 + math.ceil((end - start) / options.att_step))
    tissues = [_tissue(options, att, index) for index in range(options.n_tissues)]
    strata = [
        (cbf, att, t1, np.full(len(att), offset), weight)
        for cbf, t1, weight in tissues
        for offset in options.slice_offsets
    ]
    cbf, att, t1, offset, weight = map(np.concatenate, zip(*strata, strict=True))
    stratum = np.arange(len(att)) // (len(att) // len(strata))
    # ATT shows only in a readout made while the bolus is still arriving.
    earliest = options.shortest_delay - (options.scan_lds[0] if options.pulsed else 0.0)
    if options.single_delay:  # which does not measure ATT at all
        earliest = -math.inf
    kept = (att > np.maximum(earliest + offset, 0) + 1e-9) & (weight > 0)
    if not kept.any():
        options.refuse("pld_min", f"every ATT of the prior ({start:g} to {end:g} s) is too short for it")
    # The tapered prior is left unnormalised, as in oxasl_optpcasl, so that costs can be compared.
    total = weight[kept].sum() if options.prior_att or options.log_cost else len(weight)
    return Prior(*(column[kept] for column in (cbf, att, t1, offset, weight / total, stratum)))


def _tissue(options: KineticOptions, att: np.ndarray, index: int) -> tuple[np.ndarray, ...]:
    """CBF, apparent T1 and weight at each transit time."""

    def gaussian(values: tuple[float, ...]) -> tuple[float, ...]:
        return values if len(values) == 2 else values[2 * index : 2 * index + 2]

    position = np.arange(len(att))[:, None] * _LATTICE + 0.5
    cbf = _truncated(position[:, 0] % 1, _LEAST_CBF, *gaussian(options.prior_cbf or (options.cbf, 0)))
    t1 = _truncated(position[:, 1] % 1, _LEAST_T1, *gaussian(options.prior_t1 or (options.t1_tissue, 0)))
    if options.prior_att:
        mean, sd = gaussian(options.prior_att)
        distance = np.abs(att - mean) / sd
        weight = np.exp(-0.5 * distance**2) / sd * (distance <= PRIOR_WIDTH + 1e-9)
    else:
        ramp = np.linspace(0.5, 1, min(math.ceil(options.att_taper / options.att_step), len(att) // 2))
        weight = np.concatenate([ramp, np.ones(len(att) - 2 * len(ramp)), ramp[::-1]])
    return cbf, apparent_t1(cbf, t1, options.partition_coefficient), weight


def _truncated(quantiles: np.ndarray, least: float, mean: float, sd: float) -> np.ndarray:
    if sd == 0:
        return np.full(len(quantiles), float(mean))
    low, high = ndtr([max(-PRIOR_WIDTH, (least - mean) / sd), PRIOR_WIDTH])
    return mean + sd * ndtri(low + (high - low) * quantiles)


def condensed(prior: Prior, origin: float, width: float) -> Prior:
    """One sample at the mean of each bin of ATT.

    Costs jump where ATT passes a delay. With bin edges on the grid of delays each bin is smooth, and its
    mean stands for it to second order.
    """
    bins = np.ceil((prior.att - prior.slice_offset - origin) / width - 1e-6).astype(np.int64)
    bins += prior.att == prior.att.max()  # on its own, since the last readouts must come after it
    keys = prior.stratum * (np.ptp(bins) + 1) + bins
    _, first, members = np.unique(keys, return_index=True, return_inverse=True)
    weight = np.bincount(members, prior.weight)
    cbf, att, t1 = (np.bincount(members, prior.weight * column) / weight for column in prior[:3])
    return Prior(cbf, att, t1, prior.slice_offset[first], weight, prior.stratum[first])
