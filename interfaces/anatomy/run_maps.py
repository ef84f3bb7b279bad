"""The images of one run that regional tables and partial-volume correction read, by their endings."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...formats.derivatives.facts import Facts
from ...models.anatomy.blur import PointSpread
from ...models.anatomy.partial_volume import KERNEL_FWHM_MM, MIN_TISSUE_FRACTION
from ...models.anatomy.tissue_model import TissueModel
from ...models.anatomy.volume import Volume
from ...models.estimators.att_diagnostics import EARLY_ARRIVAL, UNRESOLVED_ATT
from ...models.parameters import PARAMETERS, RELATIVE_MAPS
from ...models.preprocessing.conditions import condition_ending

# An ending is a file's name after the run's entities, as in "desc-pvcGM_cbf". This pattern matches those of
# parameter maps, and captures "relative", the tissue and the BIDS suffix.
MAP_ENDING = re.compile(r"(?:desc-(relative)?(?:pvc(GM|WM))?_)?([A-Za-z0-9]+)")
CALIBRATION_M0 = "desc-calibration_M0map"
FRACTIONS = tuple(f"label-{tissue}_probseg" for tissue in ("GM", "WM", "CSF"))
# The endings of the auxiliary images: they select or weight voxels, give an error, or replace a smoothed map.
AUXILIARY_ENDINGS = (
    *FRACTIONS,
    CALIBRATION_M0,
    UNRESOLVED_ATT,
    EARLY_ARRIVAL,
    *(f"desc-{kind}_cbf" for kind in ("unsmoothed", "relativeunsmoothed", "noise", "relativenoise", "model")),
    "desc-noise_att",
    *(f"desc-sd_{suffix}" for suffix in PARAMETERS),
    *(f"desc-relativesd_{suffix}" for suffix in RELATIVE_MAPS),
)


def is_noise(ending: str) -> bool:
    """Return whether an ending is that of samples of noise, which are the only 4D images among a run's."""
    return "noise_" in ending


@dataclass(frozen=True, eq=False)
class Map:
    """One parameter map of a run.

    Attributes
    ----------
    ending, column
        The end of its file name, and its column in a regional table.
    values
        (X, Y, Z).
    weights
        (X, Y, Z) weights for averaging: the brain mask or, for a pure-tissue map, that tissue's fraction.
        They are 0 where the map has no value.
    metadata
        Its sidecar entries.
    """

    ending: str
    column: str
    values: np.ndarray
    weights: np.ndarray
    metadata: dict[str, Any]


@dataclass(frozen=True, eq=False)
class RunMaps:
    """The images of one run, all on the grid of its brain mask.

    Attributes
    ----------
    mask
        (X, Y, Z) brain mask.
    images
        Parameter maps and auxiliary images, by their endings.
    units
        By BIDS suffix.
    conditions
        The labels of the task conditions that have a CBF map, with any baseline first.
    facts
        The run's facts. ``ReadoutBlur`` and ``PartialVolume`` complete the model of its tissues.
    """

    mask: np.ndarray
    images: Mapping[str, np.ndarray]
    units: Mapping[str, str]
    conditions: Sequence[str] = ()
    facts: Facts = field(default_factory=Facts)

    def maps(self) -> Iterator[Map]:
        """Yield the parameter maps, with and without partial-volume correction, then CBF by condition."""
        for ending, values in self.images.items():
            if not (match := MAP_ENDING.fullmatch(ending)):
                continue
            relative, tissue, suffix = match.groups()
            column, units = f"relative_{suffix}" if relative else suffix, {"Units": self.units[suffix]}
            if tissue is None:
                yield Map(ending, column, values, self.mask, units)
                continue
            fraction = self.images.get(f"label-{tissue}_probseg", values != 0)
            weights = fraction * (self.mask & (fraction >= MIN_TISSUE_FRACTION))
            metadata = {**units, "Description": f"Of pure {tissue}", "KernelFWHM": KERNEL_FWHM_MM}
            yield Map(ending, f"{column}_pvc_{tissue.lower()}", values, weights, metadata)
        for label in self.conditions:
            ending = condition_ending(label, self.flow != "cbf")
            metadata = {"Units": self.units["cbf"], "Description": f"During {label}"}
            yield Map(ending, f"{self.flow}_during_{label}", self.images[ending], self.mask, metadata)

    @property
    def flow(self) -> str:
        """The name of the CBF column: "cbf", or "relative_cbf" for a run without an absolute scale."""
        return "cbf" if "cbf" in self.images else "relative_cbf"

    def companion(self, column: str, kind: str) -> np.ndarray | None:
        """Return the image ``desc-<kind>`` of the map in a column, such as its "sd"; None if it has none."""
        suffix = column.removeprefix("relative_")
        return self.images.get(f"desc-{'' if suffix == column else 'relative'}{kind}_{suffix}")

    def unsmoothed(self, column: str) -> np.ndarray:
        """Return a column's (X, Y, Z) map without smoothing or clipping, or else the map that there is."""
        values = self.companion(column, "unsmoothed")
        return values if values is not None else self.images[column.replace("relative_", "desc-relative_")]

    def with_noise(self, column: str) -> np.ndarray:
        """Return (X, Y, Z, 1 + K): the unsmoothed map, and then that map plus each sample of its noise.

        Without samples the SD map stands in for one, as if the errors of all voxels were fully correlated.
        """
        values, noise = self.unsmoothed(column)[..., None], self.companion(column, "noise")
        if noise is None:
            noise = self.companion(column, "sd")
        if noise is None:
            return values
        return np.concatenate([values, values + noise.reshape(*self.mask.shape, -1)], axis=-1)

    def tissue_model(self, grid: Volume) -> TissueModel | None:
        """Return the forward model of partial volume on the run's grid; None without tissue maps."""
        if not all(ending in self.images for ending in FRACTIONS):
            return None
        found, blur = self.facts.get("PartialVolume", {}), self.facts.get("ReadoutBlur")
        spread = PointSpread(
            tuple(blur["FactorPerVoxel"]) if blur else PointSpread.factors,
            tuple(found.get("OffsetInVoxels", PointSpread.offsets)),
        )
        tissues = np.stack([self.images[ending] for ending in FRACTIONS], axis=-1)
        m0, csf_m0 = self.images.get(CALIBRATION_M0), found.get("CSFToGreyM0")
        return TissueModel.build(grid.with_data(self.mask), tissues, spread, m0, csf_m0)
