"""The single-compartment model with plug flow (Buxton 1998).

The functions have no branches, so the same code broadcasts over NumPy arrays and compiles inside the numba
kernels that are the fast path of ``nle2``, ``nle3`` and the designer's search.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike

from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from .model import KineticModel, Readouts, Real, label_decay_text

_TIE = 1e-9  # seconds: a readout at the very end of the bolus counts as during it


@register_jitable
def _bolus_phases(time: Real, duration: Real, att: Real) -> tuple[Real, Real]:
    """Return for how many seconds label has been arriving, and how many seconds ago it stopped."""
    return np.minimum(np.maximum(time - att, 0.0), duration), np.maximum(time - att - duration, 0.0)


@register_jitable
def rate_gap(t1_apparent: Real, t1_blood: Real, input_decay: float = 1.0) -> Real:
    """Return ``input_decay / t1_blood - 1 / t1_apparent`` in 1/s, kept away from 0 for use as a divisor."""
    gap = input_decay / t1_blood - 1.0 / t1_apparent
    return gap + (np.abs(gap) < 1e-8) * 2e-8


@register_jitable
def _tissue_terms(
    input_decay: float, time: Real, duration: Real, att: Real, t1_apparent: Real, t1_blood: Real
) -> tuple[Real, Real, Real]:
    """Return the tissue signal, and what is left of the label that arrived first and of that which came last.

    The arguments are those of ``tissue_curve``.
    """
    arriving, since = _bolus_phases(time, duration, att)
    gap = rate_gap(t1_apparent, t1_blood, input_decay)
    last = np.exp(gap * since - (att + input_decay * (time - att)) / t1_blood)
    change = np.expm1(gap * arriving)
    return last * change / gap, last * (1.0 + change), last


@register_jitable
def tissue_curve(
    input_decay: float, time: Real, duration: Real, att: Real, t1_apparent: Real, t1_blood: Real
) -> Real:
    """Compute the tissue signal of Buxton 1998 in units of ``2 alpha M0b f``, with f in mL/g/s.

    Parameters
    ----------
    input_decay
        The labeling scheme's ``input_decay``: 0 for continuous and 1 for pulsed labeling.
    time, duration, att
        Seconds from the start of labeling to the readout, the bolus duration, and the transit time.
    t1_apparent, t1_blood
        In seconds. All arguments broadcast together.
    """
    return _tissue_terms(input_decay, time, duration, att, t1_apparent, t1_blood)[0]


@register_jitable
def tissue_curve_gradient(
    input_decay: float, time: Real, duration: Real, att: Real, t1_apparent: Real, t1_blood: Real
) -> tuple[Real, Real, Real]:
    """Return ``tissue_curve`` of the same arguments, and its derivatives by ATT and by apparent T1."""
    curve, first, last = _tissue_terms(input_decay, time, duration, att, t1_apparent, t1_blood)
    arriving, since = _bolus_phases(time, duration, att)
    by_att = -rate_gap(t1_apparent, t1_blood) * curve - (arriving > 0.0) * (since <= _TIE) * last
    gap = rate_gap(t1_apparent, t1_blood, input_decay)
    by_t1 = (since * curve + (arriving * first - curve) / gap) / t1_apparent**2
    return curve, by_att, by_t1


@dataclass(frozen=True)
class Buxton(KineticModel):
    """All label has the same transit time, and decays with the tissue's apparent T1 as soon as it arrives."""

    description = "the single-compartment kinetic model (Buxton 1998)"

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        return tissue_curve(at.input_decay, at.time, at.duration, att, t1, at.t1_blood)

    def tissue_gradient(self, at: Readouts, att: Real, t1: Real) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return tissue_curve_gradient(at.input_decay, at.time, at.duration, att, t1, at.t1_blood)

    def equation(self, timing: Acquisition) -> str:
        """Write ``tissue`` as plain text for the sidecars.

        Parameters
        ----------
        timing
            The scan's timing table, whose labeling scheme decides the form of the equation.

        Returns
        -------
        str
            In t (time since labeling began), tau (bolus duration), a (ATT), T (apparent T1) and T1b (blood
            T1), all in seconds.
        """
        decay = timing.scheme.input_decay
        if decay == 0:
            return "T exp(-a/T1b) (1 - exp(-min(t-a, tau)/T)) exp(-max(t-a-tau, 0)/T) for t > a"
        rate = "1/T1b" if decay == 1 else f"{decay:g}/T1b"
        curve = "exp(k t) (exp(-k a) - exp(-k min(t, a+tau))) / k"
        return f"{label_decay_text(timing, 'a')} {curve} for t > a, k = {rate} - 1/T"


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
    """Compute control minus label with Buxton's model.

    Parameters
    ----------
    timing, constants
        The timing of M volumes, and the run's constants.
    cbf, att
        mL/100 g/min and seconds.
    t1_tissue
        Seconds, in place of the constant.
    abv, arterial_att
        The arterial blood volume fraction, and the seconds until label reaches it: by default ``att``.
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
