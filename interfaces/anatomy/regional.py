"""Measuring a run's maps in the regions of an atlas, for both the participant and the group level."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...formats.anatomy.placement import Placement, between
from ...formats.atlases.atlas import Atlas, load_atlas
from ...messages import Message
from ...models.anatomy.partial_volume import KERNEL_FWHM_MM, MIN_TISSUE_FRACTION
from ...models.anatomy.regions import Regions, asymmetry, left_right_pairs
from ...models.anatomy.volume import Volume
from ...models.estimators.att_diagnostics import UNRESOLVED_ATT
from ...models.preprocessing.conditions import BASELINE, condition_ending
from ...models.quality.measures import TISSUE_THRESHOLD

# An ending is a file's name after the run's entities, as in "desc-pvcGM_cbf". This pattern matches those of
# parameter maps, and captures "relative", the tissue and the BIDS suffix.
MAP_ENDING = re.compile(r"(?:desc-(relative)?(?:pvc(GM|WM))?_)?([A-Za-z0-9]+)")
_TEXCH_SD = "desc-sd_texch"
_GM_FRACTION = "label-GM_probseg"
# The endings of the auxiliary images: they select or weight voxels, or give an error.
AUXILIARY_ENDINGS = (_GM_FRACTION, "label-WM_probseg", UNRESOLVED_ATT, _TEXCH_SD)
Table = dict[str, np.ndarray]  # by column, one value for each region
Dictionary = dict[str, dict[str, str]]  # by column, its Description and Units for the sidecar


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
    """

    mask: np.ndarray
    images: Mapping[str, np.ndarray]
    units: Mapping[str, str]
    conditions: Sequence[str] = ()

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


@dataclass(eq=False)
class Parcellation:
    """An atlas, loaded once for any number of runs."""

    atlas: Atlas
    warnings: list[Message] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.whole, names = load_atlas(self.atlas, self.warnings)
        self.labels = self.whole.cropped(self.whole.box(self.whole.data > 0))
        self.labelled = self.labels.data > 0
        self._values, self._points = self.labels.data[self.labelled], dict[tuple[str, str], np.ndarray]()
        self.indices = np.union1d(self._values, np.array(list(names), int))
        self.names = [names.get(index) or None for index in self.indices]
        if self.atlas.table and (unnamed := [index for index in self.indices if index not in names]):
            text = (
                f"{self.atlas.table.name} has no name for {len(unnamed)} labels, such as {unnamed[0]}. Those "
                "regions are listed by number only. Add rows to the table to name them."
            )
            self.warnings.append(Message("atlas-names-missing", text))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The table rows of each left region and of its counterpart on the right."""
        return left_right_pairs([name or "" for name in self.names])

    def regions(self, placement: Placement, space: str) -> Regions:
        """Return the regions on a run's ASL grid. ``space`` names the space in which the atlas is defined."""
        route = placement.route(space)
        return self.resampled_to(placement.asl, placement.locate(route, self.points(space, route)))

    def points(self, space: str, target: str) -> np.ndarray:
        """Return the (N, 3) positions of the labelled voxels, converted from ``space`` to ``target``."""
        if (space, target) not in self._points:
            self._points[space, target] = between(space, target, self.labels.points(self.labelled))
        return self._points[space, target]

    def resampled_to(self, grid: Volume, points: np.ndarray) -> Regions:
        """Return the regions on a grid, given the labelled voxels' (N, 3) positions in its world space."""
        return Regions(self._values, points, grid, self.indices)

    def measure(self, regions: Regions, run: RunMaps) -> tuple[Table, Dictionary]:
        """Return a run's regional table, and the description and units of each of its columns."""
        columns = _Columns()
        columns.add(
            "coverage", regions.coverage(run.mask), "The fraction of the region inside the run's brain mask"
        )
        if not columns.values["coverage"].any():
            raise InputError("none of the atlas's regions overlaps the brain mask. Check the atlas's space")
        columns.add(
            "voxels", regions.count(run.mask), "The number of brain-mask voxels that the region overlaps"
        )
        for item in run.maps():
            _add_map_columns(columns, regions, run, item)
        table = columns.values
        for column in (run.flow, f"{run.flow}_gm"):
            if column in table:
                text = (
                    f"Left minus right {column} over their mean, for regions whose names differ only in side"
                )
                columns.add(f"{column}_asymmetry", asymmetry(table[column], self.pairs), text, "%")
        if BASELINE in run.conditions[:1]:
            baseline = table[f"{run.flow}_during_{BASELINE}"]
            for label in run.conditions[1:]:
                ratio = table[f"{run.flow}_during_{label}"] / np.where(baseline > 0, baseline, np.nan)
                text = f"Change of the region's mean CBF from baseline to {label}"
                columns.add(f"change_{label}", 100 * (ratio - 1), text, "%")
        return table, columns.descriptions


@dataclass(eq=False)
class _Columns:
    """A regional table under construction, with the sidecar entry of each column."""

    values: Table = field(default_factory=dict)
    descriptions: Dictionary = field(default_factory=dict)

    def add(self, column: str, values: np.ndarray, description: str, units: str = "") -> None:
        """Append a column.

        Parameters
        ----------
        column, values
            Its name, and one value for each region.
        description, units
            For the sidecar. Empty units are left out.
        """
        self.values[column] = values
        self.descriptions[column] = {"Description": description} | ({"Units": units} if units else {})


def _add_map_columns(columns: _Columns, regions: Regions, run: RunMaps, item: Map) -> None:
    """Add the regional mean of one map, and the further columns that CBF, ATT and exchange time have.

    Parameters
    ----------
    columns
        The table to extend.
    regions
        The atlas on the run's grid.
    run, item
        All the run's images, and the map to measure.
    """
    weights, units = item.weights, item.metadata["Units"]
    text = f"{item.metadata.get('Description', 'Of all tissue')}: mean over the covered part"
    excludes_unresolved = item.column == "att" and UNRESOLVED_ATT in run.images
    if excludes_unresolved:
        weights = weights & ~(run.images[UNRESOLVED_ATT] > 0)
        text += " where ATT is resolved"
    mean, sd = regions.moments(item.values, weights)
    columns.add(item.column, mean, text, units)
    if item.column in (run.flow, "att", "texch"):
        columns.add(f"{item.column}_sd", sd, f"SD of {item.column} across voxels; not its error", units)
    if item.column == "texch" and _TEXCH_SD in run.images:
        text = "The error of texch: the mean of its voxels' SDs, since neighbours' errors are correlated"
        columns.add("texch_error", regions.moments(run.images[_TEXCH_SD], weights)[0], text, units)
    if excludes_unresolved:
        fraction = regions.moments(~weights, run.mask)[0]
        columns.add("att_unresolved", fraction, "The fraction of the covered part where ATT is not resolved")
    if item.column == run.flow and _GM_FRACTION in run.images:
        grey = run.mask & (run.images[_GM_FRACTION] >= TISSUE_THRESHOLD)
        mean, sd = regions.moments(item.values, grey)
        text = f"voxels of at least {TISSUE_THRESHOLD:.0%} grey matter"
        columns.add(f"{run.flow}_gm", mean, f"Mean over {text}, without partial-volume correction", units)
        columns.add(f"{run.flow}_gm_sd", sd, f"SD across {text}", units)
        columns.add("voxels_gm", regions.count(grey), f"The number of {text} that the region overlaps")


def credit_sentence(name: str, citation: str, licence: str) -> str:
    """Return the sentence for the methods paragraph that names an atlas, its citation and its licence."""
    credit = "; ".join(filter(None, [citation, licence and f"licence: {licence}"]))
    sentence = f"Regional values were taken in the {name} atlas"
    return f"{sentence} ({credit})." if credit else f"{sentence}."
