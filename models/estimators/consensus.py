"""CBF by the consensus formula (Alsop 2015)."""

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
    used, warnings = curves.timing.scheme.usable_measurements(curves.timing)
    unit = curves.gain * np.maximum(consensus_curve(curves.timing, curves.t1_blood, curves.offsets), 0)
    weights = unit * curves.counts * used
    precision = (weights * unit).sum(axis=1)
    cbf = (weights * curves.mean).sum(axis=1) / precision
    predicted = cbf[:, None] * unit
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ (curves.counts * used)
    variance, notes = noise_variance(data, squares, curves.spare_repeats + used.sum() - 1, curves.mean)
    delays = sorted(set(np.array(curves.timing.delays)[used].tolist()))
    if len(used) > 1 and curves.timing.scheme.typical_att is not None:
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
        model=curves.timing.scheme.formula_source,
        equation=curves.timing.scheme.formula_text(curves.timing),
        details={"DelaysUsed": delays},
        warnings=warnings,
        notes=notes,
    )


def early_warnings(timing: Acquisition) -> tuple[Message, ...]:
    """What a table of differences alone casts in doubt."""
    return timing.scheme.usable_measurements(timing)[1]
