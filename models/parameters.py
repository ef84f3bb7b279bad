"""The description, units and bounds of each quantity that an estimator can map."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from types import MappingProxyType


@dataclass(frozen=True)
class Parameter:
    """The quantity that a map holds.

    Attributes
    ----------
    description, units
        As they are written to the map's sidecar.
    bounds
        The lowest and highest value that a fit may return.
    """

    description: str
    units: str
    bounds: tuple[float, float] = (0.0, math.inf)

    def relative(self) -> Parameter:
        """Return the same quantity in arbitrary units, for a run that has no M0."""
        description = f"{self.description}, scaled so that the brain's median CBF is 1"
        return replace(self, description=description, units="arbitrary")


# The keys are the BIDS suffixes of the maps.
PARAMETERS = MappingProxyType(
    {
        "cbf": Parameter("Cerebral blood flow", "mL/100 g/min", (0.0, 300.0)),
        "att": Parameter("Arterial transit time", "s", (0.0, 10.0)),
        "abv": Parameter("Arterial blood volume", "fraction", (0.0, 0.2)),
        "T1map": Parameter("Tissue T1", "s", (0.3, 5.0)),
        "M0map": Parameter("Equilibrium magnetisation", "arbitrary"),
        "mtrate": Parameter("Magnetisation transfer rate", "1/s"),
        "flip": Parameter("Flip angle", "degrees", (0.0, 180.0)),
        "bolus": Parameter("Bolus duration", "s", (0.3, 3.0)),
        "texch": Parameter("Time for label to leave the vessels", "s", (0.03, 3.0)),
    }
)
RELATIVE_MAPS = (
    "cbf",
    "abv",
)  # the maps that are inversely proportional to M0, and so need it for their units
