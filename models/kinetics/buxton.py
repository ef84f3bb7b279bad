"""The kinetic models of the difference signal (Buxton 1998; Alsop 2015).

Times are in seconds from the start of labeling, and CBF is in mL/100 g/min. The curve functions have
no branches on their numbers, so the same code broadcasts over arrays and compiles inside kernels.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike

from ..acquisition import Acquisition
from ..constants import Constants

CBF_PER_FLOW = 6000.0  # mL/100 g/min in one mL/g/s
_TIE = 1e-9  # a readout at the very end of the bolus counts as during it

Real = Any  # a float, or arrays that broadcast together


@register_jitable
def apparent_t1(cbf: Real, t1_tissue: Real, partition_coefficient: Real) -> Real:
    """Tissue T1 as shortened by outflow."""
    return 1.0 / (1.0 / t1_tissue + cbf / (CBF_PER_FLOW * partition_coefficient))


@register_jitable
def _phases(time: Real, duration: Real, att: Real) -> tuple[Real, Real]:
    """How long label has been arriving, and how long ago it stopped."""
    return np.minimum(np.maximum(time - att, 0.0), duration), np.maximum(time - att - duration, 0.0)


@register_jitable
def _rate_gap(t1_apparent: Real, t1_blood: Real) -> Real:
    """Blood's relaxation rate less tissue's, kept off zero because it divides."""
    gap = 1.0 / t1_blood - 1.0 / t1_apparent
    return gap + (np.abs(gap) < 1e-8) * 2e-8


@register_jitable
def _tissue_terms(
    pulsed: bool, time: Real, duration: Real, att: Real, t1_apparent: Real, t1_blood: Real
) -> tuple[Real, Real, Real]:
    """The tissue signal, and what is left of the label that arrived first and of that which arrived last."""
    arriving, since = _phases(time, duration, att)
    if pulsed:
        gap = _rate_gap(t1_apparent, t1_blood)
        last, change = np.exp(gap * since - time / t1_blood), np.expm1(gap * arriving)
        return last * change / gap, last * (1.0 + change), last
    last, decay = np.exp(-att / t1_blood - since / t1_apparent), np.exp(-arriving / t1_apparent)
    return t1_apparent * last * (1.0 - decay), last * decay, last


@register_jitable
def tissue_curve(
    pulsed: bool, time: Real, duration: Real, att: Real, t1_apparent: Real, t1_blood: Real
) -> Real:
    """Tissue signal in units of ``2 alpha M0b f``, with f in mL/g/s."""
    return _tissue_terms(pulsed, time, duration, att, t1_apparent, t1_blood)[0]


@register_jitable
def tissue_curve_gradient(
    pulsed: bool, time: Real, duration: Real, att: Real, t1_apparent: Real, t1_blood: Real
) -> tuple[Real, Real, Real]:
    """``tissue_curve`` and its derivatives by ATT and by apparent T1."""
    curve, first, last = _tissue_terms(pulsed, time, duration, att, t1_apparent, t1_blood)
    arriving, since = _phases(time, duration, att)
    gap = _rate_gap(t1_apparent, t1_blood)
    by_att = -gap * curve - (arriving > 0.0) * (since <= _TIE) * last
    if pulsed:
        by_t1 = (since * curve + (arriving * first - curve) / gap) / t1_apparent**2
    else:
        by_t1 = (curve * (1.0 + since / t1_apparent) - arriving * first) / t1_apparent
    return curve, by_att, by_t1


@register_jitable
def arterial_curve(pulsed: bool, time: Real, duration: Real, arrival: Real, t1_blood: Real) -> Real:
    """Signal of label still in the arteries, in units of ``2 alpha M0b aBV``."""
    present = (time > arrival) * (time < arrival + duration)
    if pulsed:
        return present * np.exp(-time / t1_blood)
    return present * np.exp(-arrival / t1_blood)


def consensus_curve(timing: Acquisition, t1_blood: float, slice_offset: ArrayLike = 0.0) -> np.ndarray:
    """The consensus model in the units of ``tissue_curve``: all label has arrived, and decays as in blood.

    The result has the shape of ``slice_offset``, and then one entry a volume.
    """
    delay = np.asarray(slice_offset)[..., None] + np.array(timing.delays)
    duration = np.array(timing.durations)
    if not timing.pulsed:
        return -t1_blood * np.expm1(-duration / t1_blood) * np.exp(-delay / t1_blood)
    bolus = delay - duration if timing.cutoff == "QUIPSS" else duration
    return bolus * np.exp(-delay / t1_blood)


def difference_signal(
    timing: Acquisition,
    constants: Constants,
    cbf: ArrayLike,
    att: ArrayLike,
    *,
    t1_tissue: ArrayLike | None = None,
    abv: ArrayLike = 0.0,
    arterial_att: ArrayLike | None = None,
    slice_offset: ArrayLike = 0.0,
) -> np.ndarray:
    """Control minus label as a fraction of blood M0.

    The parameters broadcast together; the result has their shape, and then one entry a volume. Label
    reaches the arteries at ``arterial_att``, by default the tissue's ATT.
    """

    def column(values: ArrayLike) -> np.ndarray:
        return np.asarray(values, dtype=float)[..., None]

    time, duration = timing.times + column(slice_offset), np.array(timing.durations)
    t1 = column(constants.t1_tissue if t1_tissue is None else t1_tissue)
    t1 = apparent_t1(column(cbf), t1, constants.partition_coefficient)
    tissue = tissue_curve(timing.pulsed, time, duration, column(att), t1, constants.t1_blood)
    arrival = column(att if arterial_att is None else arterial_att)
    artery = arterial_curve(timing.pulsed, time, duration, arrival, constants.t1_blood)
    return 2 * constants.efficiency * (column(cbf) / CBF_PER_FLOW * tissue + column(abv) * artery)
