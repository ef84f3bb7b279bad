"""The fingerprinting readout (Lahiri 2020): every frame has its own timing, and none is subtracted."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....errors import InputError
from .plain import Readout


class FingerprintReadout(Readout):
    """The whole series is fitted at once. A frame with a label duration of 0 has no labeling RF."""

    name = "fingerprint"
    is_subtracted = False
    has_pairs = False
    has_plain_timing = False

    def contrast_groups(self) -> np.ndarray:
        return np.arange(len(self.timing))

    def details(self) -> list[str]:
        return ["fingerprinting"]

    def sidecar_fields(self) -> dict[str, Any]:
        return {"Fingerprinting": True}

    def protocol_kind(self) -> str:
        return "mrf-asl"

    def validate(self) -> None:
        """Accept any durations, since silent frames have none."""
        if self.timing.encoding is not None:
            raise InputError(
                "A scan cannot be both time-encoded and a fingerprinting scan. Remove either "
                "Fingerprinting or the encoding."
            )
