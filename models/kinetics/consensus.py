"""The model behind the consensus formula (Alsop 2015): all label has arrived, and decays as in blood."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..scan.acquisition import Acquisition


def consensus_curve(timing: Acquisition, t1_blood: float, slice_offset: ArrayLike = 0.0) -> np.ndarray:
    """In the units of ``KineticModel.tissue``: of the shape of ``slice_offset``, then one entry a volume."""
    delay = np.asarray(slice_offset)[..., None] + np.array(timing.delays)
    duration = np.array(timing.durations)
    if not timing.pulsed:
        return -t1_blood * np.expm1(-duration / t1_blood) * np.exp(-delay / t1_blood)
    bolus = delay - duration if timing.cutoff == "QUIPSS" else duration
    return bolus * np.exp(-delay / t1_blood)


def consensus_equation(timing: Acquisition) -> str:
    """The formula as plain text."""
    if not timing.pulsed:
        return "CBF = 6000 dM exp(PLD/T1b) / (2 alpha M0b T1b (1 - exp(-tau/T1b)))"
    return f"CBF = 6000 dM exp(TI/T1b) / (2 alpha M0b {'(TI - TI1)' if timing.cutoff == 'QUIPSS' else 'TI1'})"
