"""Maps of a scan that has no usable M0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...messages import Message
from ..parameters import RELATIVE_MAPS
from .contract import Estimate


def relative_estimate(estimate: Estimate) -> Estimate:
    """Scale the maps so that the median CBF is 1, which nobody will take for mL/100 g/min."""
    cbf = estimate.maps["cbf"]
    scale, warnings = float(np.median(cbf)), estimate.warnings
    if scale <= 0.1 * (size := float(np.abs(cbf).mean())):
        scale = size or 1.0
        warnings += (
            Message(
                "relative-scale-unsure",
                "The median CBF is not clearly above 0, so relative CBF is scaled by its mean size instead.",
            ),
        )

    def scaled(maps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            suffix: values / scale if suffix in RELATIVE_MAPS else values for suffix, values in maps.items()
        }

    return replace(estimate, maps=scaled(estimate.maps), sd=scaled(estimate.sd), warnings=warnings)
