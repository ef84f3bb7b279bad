"""Measuring a run's maps in the regions of an atlas, for both the participant and the group level."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...formats.anatomy.placement import Placement, between
from ...formats.atlases.atlas import Atlas, load_atlas
from ...messages import Message
from ...models.anatomy.region_fit import RegionFit
from ...models.anatomy.regions import Regions, left_right_pairs
from ...models.anatomy.volume import Volume
from ...models.preprocessing.conditions import BASELINE
from .region_columns import Columns, Dictionary, MapColumns, Table
from .run_maps import RunMaps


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
        return Regions(self._values, points, grid, self.indices, self.labels.voxel_ml)

    def measure(self, regions: Regions, run: RunMaps) -> tuple[Table, Dictionary]:
        """Return a run's regional table, and the description and units of each of its columns."""
        columns = Columns()
        columns.add(
            "coverage", regions.coverage(run.mask), "The fraction of the region inside the run's brain mask"
        )
        if not columns.values["coverage"].any():
            raise InputError("none of the atlas's regions overlaps the brain mask. Check the atlas's space")
        columns.add(
            "voxels", regions.count(run.mask), "The number of brain-mask voxels that the region overlaps"
        )
        model = run.tissue_model(regions.grid)
        fit = None if model is None else RegionFit(model, regions.overlap())
        map_columns = MapColumns(columns, regions, run, fit, self.pairs)
        if model is not None:
            fraction = regions.moments(model.fractions[..., 0], run.mask)[0]
            columns.add("gm_fraction", fraction, "The mean fraction of grey matter in the covered voxels")
        for item in run.maps():
            map_columns.add_map(item)
        table = columns.values
        if BASELINE in run.conditions[:1]:
            baseline = table[f"{run.flow}_during_{BASELINE}"]
            for label in run.conditions[1:]:
                ratio = table[f"{run.flow}_during_{label}"] / np.where(baseline > 0, baseline, np.nan)
                text = f"Change of the region's mean CBF from baseline to {label}"
                columns.add(f"change_{label}", 100 * (ratio - 1), text, "%")
        return table, columns.descriptions


def credit_sentence(name: str, citation: str, licence: str) -> str:
    """Return the sentence for the methods paragraph that names an atlas, its citation and its licence."""
    credit = "; ".join(filter(None, [citation, licence and f"licence: {licence}"]))
    sentence = f"Regional values were taken in the {name} atlas"
    return f"{sentence} ({credit})." if credit else f"{sentence}."
