"""A labeling scheme of your own: one pulse saturates a slab of blood, and a second one ends the bolus."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aslflow.models import Acquisition, ExampleProtocol, Labeling


@dataclass(frozen=True)
class SlabSaturation(Labeling):
    name = "SATASL"
    description = "slab-saturation"
    default_efficiency = 0.5  # half of an inversion
    input_decay = 1.0  # all blood is labeled at once
    typical_att = 0.7
    formula_source = "the formula for slab saturation"

    def formula(self, timing: Acquisition, t1_blood: float, slice_offset: Any) -> np.ndarray:
        return np.array(timing.durations) * np.exp(-(timing.times + slice_offset) / t1_blood)

    def formula_text(self, timing: Acquisition) -> str:
        return "CBF = 6000 dM exp((tau + PLD)/T1b) / (2 alpha M0b tau)"

    @classmethod
    def example(cls) -> ExampleProtocol:
        return ExampleProtocol(cls(), duration=0.8, delays=(0.1, 0.4, 0.7, 1.0, 1.4, 1.8), repeats=4)
