"""A kinetic model of your own: half of the blood takes a longer way, as through a collateral."""

from dataclasses import dataclass

import numpy as np

from aslflow.models import Acquisition, Buxton, KineticModel, Readouts, parameter


@dataclass(frozen=True)
class TwoPaths(KineticModel):
    description = "two equal paths to the tissue"

    lag: float = parameter(0.6, "Extra time along the longer path", "s", bounds=(0.0, 1.5))

    def tissue(self, at: Readouts, att: np.ndarray, t1: np.ndarray) -> np.ndarray:
        return (Buxton().tissue(at, att, t1) + Buxton().tissue(at, att + self.lag, t1)) / 2

    def equation(self, timing: Acquisition) -> str:
        return f"(B(a) + B(a + lag)) / 2, where B(a) = {Buxton().equation(timing)}"
