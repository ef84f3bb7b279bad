"""The model behind a labeling scheme's formula: all label has arrived, and it decays with the T1 of blood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..scan.acquisition import Acquisition
from .model import KineticModel, Readouts, Real


def consensus_curve(timing: Acquisition, t1_blood: float, slice_offset: ArrayLike = 0.0) -> np.ndarray:
    """Evaluate the scheme's formula, in the units of ``KineticModel.tissue``.

    The result has the shape of ``slice_offset``, and then one entry for each volume.
    """
    return timing.scheme.formula(timing, t1_blood, np.asarray(slice_offset)[..., None])


@dataclass(frozen=True)
class FormulaModel(KineticModel):
    """The scheme's formula as a kinetic model, with which a scheme without a transit time is simulated."""

    description = "the formula of the labeling scheme"

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        slice_offset = at.time - at.timing.times
        return at.timing.scheme.formula(at.timing, at.t1_blood, slice_offset) + 0 * att

    def equation(self, timing: Acquisition) -> str:
        return timing.scheme.formula_text(timing)

    def why_unsupported(self, timing: Acquisition) -> str | None:
        effects = timing.readout.effects
        return f"the formula does not include {effects[0].value}" if effects else None
