"""Continuous and pseudo-continuous labeling: blood is inverted as it flows through a plane in the neck."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....messages import Message
from ..constants import PCASL_EFFICIENCY
from ..physiology import ADULT
from .base import CONSENSUS_FORMULA, Labeling, LabelTiming, SidecarReader, long_enough

if TYPE_CHECKING:
    from ..acquisition import Acquisition

_SHORTEST_DELAY = 1.5  # seconds: the shortest that Alsop 2015 recommends, which is for children


@dataclass(frozen=True)
class Continuous(Labeling):
    """CASL. Blood is labeled as it sets out, so every part of the bolus arrives equally strong."""

    name = "CASL"
    description = "continuous"
    default_efficiency = 0.68
    input_decay = 0.0
    typical_att = ADULT.typical_att
    formula_source = CONSENSUS_FORMULA
    supports_blocks = True

    def formula(self, timing: Acquisition, t1_blood: float, slice_offset: Any) -> np.ndarray:
        duration, delay = np.array(timing.durations), slice_offset + np.array(timing.delays)
        return -t1_blood * np.expm1(-duration / t1_blood) * np.exp(-delay / t1_blood)

    def formula_text(self, timing: Acquisition) -> str:
        return "CBF = 6000 dM exp(PLD/T1b) / (2 alpha M0b T1b (1 - exp(-tau/T1b)))"

    def usable_measurements(self, timing: Acquisition) -> tuple[np.ndarray, tuple[Message, ...]]:
        return long_enough(np.round(timing.delays, 6), _SHORTEST_DELAY, self.wording.delay)

    def read_timing(self, sidecar: SidecarReader) -> LabelTiming:
        durations, delays, _ = super().read_timing(sidecar)
        if durations is not None and delays is not None:
            # Some scanners show the inflow time, which includes the label, and it gets copied as the delay.
            delays = sidecar.without_label_duration(durations, delays)
        return LabelTiming(durations, delays)

    def protocol_kind(self, timing: Acquisition) -> str:
        return "single-delay" if timing.n_measurements == 1 else "multi-delay"


@dataclass(frozen=True)
class PseudoContinuous(Continuous):
    """PCASL: a train of short pulses in place of CASL's one long pulse. The kinetics are the same."""

    name = "PCASL"
    description = "pseudo-continuous"
    default_efficiency = PCASL_EFFICIENCY
