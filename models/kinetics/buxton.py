"""The single-compartment model with plug flow (Buxton 1998).

Its curves have no branches on their numbers, so the same code broadcasts over arrays and compiles inside
kernels, which are the fast path of ``nle2``, ``nle3`` and the designer's search.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike

from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from .model import KineticModel, Readouts, Real

_TIE = 1e-9  # a readout at the very end of the bolus counts as during it


@register_jitable
def _phases(time: Real, duration: Real, att: Real) -> tuple[Real, Real]:
    """How long label has been arriving, and how long ago it stopped."""
    return np.minimum(np.maximum(time - att, 0.0), duration), np.maximum(time - att - duration, 0.0)


@register_jitable
def rate_gap(t1_apparent: Real, t1_blood: Real) -> Real:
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
        gap = rate_gap(t1_apparent, t1_blood)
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
    gap = rate_gap(t1_apparent, t1_blood)
    by_att = -gap * curve - (arriving > 0.0) * (since <= _TIE) * last
    if pulsed:
        by_t1 = (since * curve + (arriving * first - curve) / gap) / t1_apparent**2
    else:
        by_t1 = (curve * (1.0 + since / t1_apparent) - arriving * first) / t1_apparent
    return curve, by_att, by_t1


@dataclass(frozen=True)
class Buxton(KineticModel):
    """All label arrives after one transit time, and at once decays with the tissue's apparent T1."""

    description = "the single-compartment kinetic model (Buxton 1998)"

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        return tissue_curve(at.timing.pulsed, at.time, at.duration, att, t1, at.t1_blood)

    def tissue_gradient(self, at: Readouts, att: Real, t1: Real) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return tissue_curve_gradient(at.timing.pulsed, at.time, at.duration, att, t1, at.t1_blood)

    def equation(self, timing: Acquisition) -> str:
        if timing.pulsed:
            return "exp(-t/T1b) exp(k t) (exp(-k a) - exp(-k min(t, a+tau))) / k for t > a, k = 1/T1b - 1/T"
        return "T exp(-a/T1b) (1 - exp(-min(t-a, tau)/T)) exp(-max(t-a-tau, 0)/T) for t > a"


BUXTON = Buxton()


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
    """Control minus label by Buxton's model.

    Parameters
    ----------
    timing, constants
        The table of M rows, and the run's constants.
    cbf, att
        mL/100 g/min and seconds.
    t1_tissue
        Seconds, in place of the constant.
    abv, arterial_att
        The arteries' share of the voxel, and the seconds until label reaches them: by default ``att``.
    slice_offset
        Seconds after the first slice.

    Returns
    -------
    numpy.ndarray
        (..., M) fractions of blood M0, where ... is the shape to which the parameters broadcast.

    Examples
    --------
    >>> from aslflow.models import Acquisition, Constants
    >>> table = Acquisition("PCASL", ["deltam"] * 3, durations=1.8, delays=[0.5, 1.0, 2.0])
    >>> difference_signal(table, Constants(), cbf=[60, 20], att=1.2).shape
    (2, 3)
    """
    return BUXTON.signal(
        timing,
        constants,
        cbf,
        att,
        t1_tissue=t1_tissue,
        abv=abv,
        arterial_att=arterial_att,
        slice_offset=slice_offset,
    )
