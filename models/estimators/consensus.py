"""CBF by the consensus formula (Alsop 2015)."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..kinetics.consensus import consensus_curve, consensus_equation
from ..scan.acquisition import Acquisition
from .catalogue import ESTIMATORS
from .contract import Estimate, FitInput
from .curves import average_repeats
from .noise import noise_variance

# The shortest waits that Alsop 2015 recommends, which are for children: the delay, and for PASL TI - TI1.
_SHORTEST_DELAY = 1.5
_SHORTEST_PULSED_WAIT = 0.7


def fit_consensus(data: FitInput) -> Estimate:
    """CBF on the assumption that all label has arrived, and that it decays with the T1 of blood.

    Of several delays, those that are long enough for that are combined by least squares; failing any, the
    longest is used.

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
    used, warnings = late_measurements(curves.timing)
    unit = curves.gain * np.maximum(consensus_curve(curves.timing, curves.t1_blood, curves.offsets), 0)
    weights = unit * curves.counts * used
    precision = (weights * unit).sum(axis=1)
    cbf = (weights * curves.mean).sum(axis=1) / precision
    predicted = cbf[:, None] * unit
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ (curves.counts * used)
    variance, notes = noise_variance(data, squares, curves.spare_repeats + used.sum() - 1, curves.mean)
    delays = sorted(set(np.array(curves.timing.delays)[used].tolist()))
    if len(used) > 1:
        notes += (
            Message(
                "consensus-delays",
                f"The consensus formula used {used.sum()} of {len(used)} measurements, at delays of "
                f"{', '.join(f'{delay:g}' for delay in delays)} s: it holds only once all label has arrived.",
            ),
        )
    return Estimate(
        maps={"cbf": cbf},
        sd={"cbf": np.sqrt(variance / precision)},
        predicted=predicted.astype(np.float32)[:, curves.columns],
        model="the single-delay consensus formula (Alsop 2015)",
        equation=consensus_equation(curves.timing),
        details={"DelaysUsed": delays},
        warnings=warnings,
        notes=notes,
    )


def late_measurements(timing: Acquisition) -> tuple[np.ndarray, tuple[Message, ...]]:
    """Which rows of a table of differences the formula is used on, and a warning if they are too early."""
    delays, durations = np.array(timing.delays), np.array(timing.durations)
    waits = (delays - durations if timing.pulsed else delays).round(6)
    if timing.pulsed and waits.max() <= 0:
        raise InputError(
            f"PostLabelingDelay ({delays.max():g} s) must be longer than BolusCutOffDelayTime "
            f"({durations.max():g} s): for PASL it is the inversion time, counted from the labeling pulse."
        )
    if timing.cutoff == "QUIPSS":
        # Here it is the bolus's leading edge that must have arrived, and by the time of the saturation.
        return waits > 0, ()
    shortest = _SHORTEST_PULSED_WAIT if timing.pulsed else _SHORTEST_DELAY
    if waits.max() >= shortest:
        return waits >= shortest, ()
    name = "time from the bolus cut-off to the readout" if timing.pulsed else "post-labeling delay"
    warning = Message(
        "delay-too-short",
        f"The longest {name} is {waits.max():g} s, and in humans the consensus formula needs {shortest:g} s "
        "or more. Wherever blood takes longer to arrive, tissue reads low and arteries read high.",
    )
    return waits == waits.max(), (warning,)


def early_warnings(timing: Acquisition) -> tuple[Message, ...]:
    """What a table of differences alone casts in doubt."""
    return late_measurements(timing)[1]
