"""A run's regional values, as both the participant and the group level take them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...formats.anatomy.bridges import between
from ...formats.anatomy.placement import Placement
from ...formats.atlases.atlas import Atlas, load_atlas
from ...messages import Message
from ...models.anatomy.partial_volume import KERNEL_FWHM_MM, LEAST_FRACTION
from ...models.anatomy.regions import Regions, asymmetry, left_right_pairs
from ...models.anatomy.volume import Volume
from ...models.estimators.unresolved import UNRESOLVED_ATT
from ...models.preprocessing.conditions import BASELINE, condition_ending
from ...models.quality.measures import TISSUE_THRESHOLD

MAP_ENDING = re.compile(r"(?:desc-(relative)?(?:pvc(GM|WM))?_)?([A-Za-z0-9]+)")
_TEXCH_SD = "desc-sd_texch"
GUIDES = ("label-GM_probseg", "label-WM_probseg", UNRESOLVED_ATT, _TEXCH_SD)
Table = dict[str, np.ndarray]
Dictionary = dict[str, dict[str, str]]


@dataclass(frozen=True, eq=False)
class Map:
    """``weights`` is each voxel's share of what the map describes, and 0 where it has no value."""

    ending: str
    column: str
    values: np.ndarray
    weights: np.ndarray
    metadata: dict[str, Any]


@dataclass(frozen=True, eq=False)
class RunMaps:
    """Images on the mask's grid by their ending, units by suffix, and the labels of any conditions."""

    mask: np.ndarray
    images: Mapping[str, np.ndarray]
    units: Mapping[str, str]
    conditions: Sequence[str] = ()

    def maps(self) -> Iterator[Map]:
        """Those that hold a parameter, mixed or of pure tissue, and CBF by condition."""
        for ending, values in self.images.items():
            if not (match := MAP_ENDING.fullmatch(ending)):
                continue
            relative, tissue, suffix = match.groups()
            column, units = "relative_" * bool(relative) + suffix, {"Units": self.units[suffix]}
            if tissue is None:
                yield Map(ending, column, values, self.mask, units)
                continue
            fraction = self.images.get(f"label-{tissue}_probseg", values != 0)
            weights = fraction * (self.mask & (fraction >= LEAST_FRACTION))
            metadata = {**units, "Description": f"Of pure {tissue}", "KernelFWHM": KERNEL_FWHM_MM}
            yield Map(ending, f"{column}_pvc_{tissue.lower()}", values, weights, metadata)
        for label in self.conditions:
            ending = condition_ending(label, self.flow != "cbf")
            metadata = {"Units": self.units["cbf"], "Description": f"During {label}"}
            yield Map(ending, f"{self.flow}_during_{label}", self.images[ending], self.mask, metadata)

    @property
    def flow(self) -> str:
        """The column of CBF."""
        return "cbf" if "cbf" in self.images else "relative_cbf"


@dataclass(eq=False)
class Parcellation:
    """An atlas, loaded once for any number of runs."""

    atlas: Atlas
    warnings: list[Message] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.whole, names = load_atlas(self.atlas)
        self.labels = self.whole.cropped(self.whole.box(self.whole.data > 0))
        self.labelled = self.labels.data > 0
        self._values, self._points = self.labels.data[self.labelled], dict[tuple[str, str], np.ndarray]()
        self.indices = np.union1d(self._values, np.array(list(names), int))
        self.names = [names.get(index) or None for index in self.indices]
        if self.atlas.table and (unnamed := [index for index in self.indices if index not in names]):
            text = f"{self.atlas.table.name} has no name for {len(unnamed)} labels, such as {unnamed[0]}."
            self.warnings.append(Message("atlas-names-missing", text))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The rows of each left region and its twin."""
        return left_right_pairs([name or "" for name in self.names])

    def regions(self, placement: Placement, space: str) -> Regions:
        """On a run's grid, if the atlas is in this space."""
        route = placement.route(space)
        return self.on(placement.asl, placement.locate(route, self.points(space, route)))

    def points(self, space: str, target: str) -> np.ndarray:
        """Where its labelled voxels lie in one template, if it is in another or the same."""
        if (space, target) not in self._points:
            self._points[space, target] = between(space, target, self.labels.points(self.labelled))
        return self._points[space, target]

    def on(self, grid: Volume, points: np.ndarray) -> Regions:
        """On a grid, if its labelled voxels lie at these points."""
        return Regions(self._values, points, grid, self.indices)

    def measure(self, regions: Regions, run: RunMaps) -> tuple[Table, Dictionary]:
        """Each region's values by column, and what the columns mean."""
        table: Table = {}
        meanings: Dictionary = {}

        def add(column: str, values: np.ndarray, description: str, units: str = "") -> None:
            table[column] = values
            meanings[column] = {"Description": description} | ({"Units": units} if units else {})

        add("coverage", regions.share(run.mask), "The share of the region inside the run's brain mask")
        if not table["coverage"].any():
            raise InputError("none of its regions meets the brain mask")
        add("voxels", regions.count(run.mask), "How many voxels of the brain mask the region reaches into")
        for item in run.maps():
            weights, units = item.weights, item.metadata["Units"]
            text = f"{item.metadata.get('Description', 'Of all tissue')}: mean over the covered part"
            if item.column == "att" and UNRESOLVED_ATT in run.images:
                weights = weights & ~(run.images[UNRESOLVED_ATT] > 0)
                text += " where ATT is resolved"
            mean, sd = regions.moments(item.values, weights)
            add(item.column, mean, text, units)
            if item.column in (run.flow, "att", "texch"):
                add(f"{item.column}_sd", sd, f"SD of {item.column} across voxels; not its error", units)
            if item.column == "texch" and _TEXCH_SD in run.images:
                text = "The error of texch: its voxels' mean SD, since neighbours share their errors"
                add("texch_error", regions.moments(run.images[_TEXCH_SD], weights)[0], text, units)
            if weights is not item.weights:
                share = regions.moments(~weights, run.mask)[0]
                add("att_unresolved", share, "The share of the covered part where ATT is not resolved")
            if item.column == run.flow and GUIDES[0] in run.images:
                grey = run.mask & (run.images[GUIDES[0]] >= TISSUE_THRESHOLD)
                mean, sd = regions.moments(item.values, grey)
                text = f"voxels of at least {TISSUE_THRESHOLD:.0%} grey matter"
                add(f"{run.flow}_gm", mean, f"Mean over {text}, without partial-volume correction", units)
                add(f"{run.flow}_gm_sd", sd, f"SD across {text}", units)
                add("voxels_gm", regions.count(grey), f"How many {text} the region reaches into")
        for column in filter(table.__contains__, (run.flow, f"{run.flow}_gm")):
            text = f"Left minus right {column} over their mean, for regions whose names differ only in side"
            add(f"{column}_asymmetry", asymmetry(table[column], self.pairs), text, "%")
        for label in run.conditions[1:] if BASELINE in run.conditions[:1] else ():
            during, before = (table[f"{run.flow}_during_{name}"] for name in (label, BASELINE))
            change = 100 * (during / np.where(before > 0, before, np.nan) - 1)
            add(f"change_{label}", change, f"Change of the region's mean CBF from baseline to {label}", "%")
        return table, meanings


def credit_sentence(name: str, citation: str, licence: str) -> str:
    """For a methods paragraph."""
    credit = "; ".join(filter(None, [citation, licence and f"licence: {licence}"]))
    return f"Regional values were taken in the {name} atlas{credit and f' ({credit})'}."
