"""Velocity-selective labeling (Qin 2022): blood is labeled by its speed, wherever it is.

BIDS has no fields for it, so aslflow uses these. ``LabelingDuration`` runs from the labeling module to the
vascular crushing module, and ``PostLabelingDelay`` from there to the excitation. ``PreSaturationTime`` runs
from a global saturation to the labeling module, and is absent if there is none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ....errors import InputError
from .base import ExampleProtocol, Labeling, SidecarReader, Wording

if TYPE_CHECKING:
    from ..acquisition import Acquisition
    from ..constants import Constants

_PRESATURATION = "PreSaturationTime"


@dataclass(frozen=True)
class VelocitySelective(Labeling):
    """VSASL. Label is made next to the tissue, so there is no transit time, and a short delay is no fault.

    The labeling efficiency has no default: it is under 0.5 for a saturation module and higher for an
    inversion module, and it includes the T2 loss in the labeling and the crushing module.

    Attributes
    ----------
    presaturation_time
        Seconds for which blood recovers from a global saturation before it is labeled; None if there is none.
    """

    presaturation_time: float | None = None

    name = "VSASL"
    description = "velocity-selective"
    default_efficiency = None
    input_decay = 1.0
    typical_att = None
    formula_source = "the formula for velocity-selective labeling (Qin 2022)"
    wording = Wording(
        duration="bolus duration", short_duration="bolus", time_axis="Bolus duration plus delay"
    )
    own_times = (_PRESATURATION,)
    own_flags = ("VelocitySelective",)
    attenuates_static_tissue = True  # by the T2 loss in both modules, and by any saturation

    def __post_init__(self) -> None:
        if self.presaturation_time is not None and not 0 < self.presaturation_time < math.inf:
            raise InputError(f"The pre-saturation time is {self.presaturation_time} s; it must be above 0.")

    def formula(self, timing: Acquisition, t1_blood: float, slice_offset: Any) -> np.ndarray:
        return np.array(timing.durations) * np.exp(-(timing.times + slice_offset) / t1_blood)

    def formula_text(self, timing: Acquisition) -> str:
        recovery = "" if self.presaturation_time is None else " (1 - exp(-Tsat/T1b))"
        return f"CBF = 6000 dM exp((tau + PLD)/T1b) / (2 alpha M0b tau{recovery})"

    def efficiency(self, constants: Constants) -> float:
        recovered = -math.expm1(-(self.presaturation_time or math.inf) / constants.t1_blood)
        return constants.efficiency * recovered

    @classmethod
    def from_sidecar(cls, sidecar: SidecarReader) -> Self:
        times = sidecar.seconds(_PRESATURATION)
        if times is None:
            return cls()
        distinct = np.unique(times[times > 0])  # a list may hold 0 for the M0 volumes
        if len(distinct) == 1:
            return cls(float(distinct[0]))
        sidecar.refuse(
            _PRESATURATION,
            "must be one time above 0, in seconds. If there is no global saturation, remove the field.",
        )
        return cls()

    def parameters(self) -> dict[str, Any]:
        return {} if self.presaturation_time is None else {_PRESATURATION: self.presaturation_time}

    def details(self, timing: Acquisition) -> list[str]:
        if self.presaturation_time is None:
            return ["no pre-saturation"]
        return [f"pre-saturation {self.presaturation_time:g} s before the label"]

    @property
    def preparation_time(self) -> float:
        return self.presaturation_time or 0.0

    @classmethod
    def example(cls) -> ExampleProtocol:
        return ExampleProtocol(cls(presaturation_time=2.0), 1.4, (0.1,), repeats=12, efficiency=0.56)
