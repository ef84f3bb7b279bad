"""CBF by the closed formula of the scan's labeling scheme.

For continuous and pulsed labeling, that is the single-delay consensus formula (Alsop 2015). The scheme
supplies the formula and says for which measurements it holds, so this estimator serves every scheme.
"""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..kinetics.consensus import consensus_curve
from ..scan.acquisition import Acquisition
from .catalogue import ESTIMATORS
from .contract import Estimate, FitInput
from .curves import average_repeats
from .noise import noise_variance


def fit_consensus(data: FitInput) -> Estimate:
    """Compute CBF on the assumption that all label has arrived, and that it decays with the T1 of blood.

    If there are several delays, those that are long enough for this assumption are combined by least squares.
    If none is long enough, the longest is used, with a warning. A labeling scheme without a transit time can
    use every delay.

    Parameters
    ----------
    data
        With ``differences`` (V, M) and ``difference_timing``.

    Returns
    -------
    Estimate
        ``cbf`` (V,) in mL/100 g/min, with its SD.

    Raises
    ------
    InputError
        If the differences do not match the mask and the table, or the formula does not suit the scan.
    """
    curves = average_repeats(data, ESTIMATORS["consensus"])
    timing, scheme = curves.timing, curves.timing.scheme
    is_used, warnings = scheme.usable_measurements(timing)
    unit_signal = curves.gain * np.maximum(consensus_curve(timing, curves.t1_blood, curves.offsets), 0)
    weights = unit_signal * curves.counts * is_used
    information = (weights * unit_signal).sum(axis=1)
    cbf = (weights * curves.mean).sum(axis=1) / information
    predicted = cbf[:, None] * unit_signal
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ (curves.counts * is_used)
    variance, notes = noise_variance(data, squares, curves.repeat_dof + is_used.sum() - 1, curves.mean)
    delays = sorted(set(np.array(timing.delays)[is_used].tolist()))
    has_transit_time = scheme.typical_att is not None
    if len(is_used) > 1 and (has_transit_time or not is_used.all()):
        notes += (_delays_note(is_used, delays, has_transit_time),)
    sd = np.sqrt(variance / information)
    return Estimate(
        maps={"cbf": cbf},
        sd={"cbf": sd},
        unsmoothed={"cbf": cbf},
        unsmoothed_sd={"cbf": sd},
        predicted=predicted.astype(np.float32)[:, curves.columns],
        model=scheme.formula_source,
        equation=scheme.formula_text(timing),
        details={"DelaysUsed": delays},
        warnings=warnings,
        notes=notes,
    )


def _delays_note(is_used: np.ndarray, delays: list[float], has_transit_time: bool) -> Message:
    """Return a note on which of several measurements gave CBF, and why any were left out."""
    text = (
        f"CBF was computed from {is_used.sum()} of the {len(is_used)} distinct timings, at delays of "
        f"{', '.join(f'{delay:g}' for delay in delays)} s."
    )
    if has_transit_time:
        text += " The formula holds only at delays by which all of the label has arrived."
    else:
        text += " The formula of this labeling scheme does not hold for the others."
    return Message("consensus-delays", text)


def timing_warnings(timing: Acquisition) -> tuple[Message, ...]:
    """Return the warnings that follow from the timing table alone, such as for a delay that is too short."""
    return timing.scheme.usable_measurements(timing)[1]
