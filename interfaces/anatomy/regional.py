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
from ...formats.derivatives.facts import Facts
from ...messages import Message
from ...models.anatomy.blur import PointSpread
from ...models.anatomy.partial_volume import KERNEL_FWHM_MM, MIN_TISSUE_FRACTION
from ...models.anatomy.region_fit import RegionFit
from ...models.anatomy.regions import Regions, asymmetry, left_right_pairs
from ...models.anatomy.tissue_model import TissueModel
from ...models.anatomy.volume import Volume
from ...models.estimators.att_diagnostics import EARLY_ARRIVAL, UNRESOLVED_ATT
from ...models.estimators.noise_samples import standard_error
from ...models.parameters import PARAMETERS, RELATIVE_MAPS
from ...models.preprocessing.conditions import BASELINE, condition_ending
from ...models.quality.measures import TISSUE_THRESHOLD

# An ending is a file's name after the run's entities, as in "desc-pvcGM_cbf". This pattern matches those of
# parameter maps, and captures "relative", the tissue and the BIDS suffix.
MAP_ENDING = re.compile(r"(?:desc-(relative)?(?:pvc(GM|WM))?_)?([A-Za-z0-9]+)")
CALIBRATION_M0 = "desc-calibration_M0map"
_FRACTIONS = tuple(f"label-{tissue}_probseg" for tissue in ("GM", "WM", "CSF"))
# The endings of the auxiliary images: they select or weight voxels, give an error, or replace a smoothed map.
AUXILIARY_ENDINGS = (
    *_FRACTIONS,
    CALIBRATION_M0,
    UNRESOLVED_ATT,
    EARLY_ARRIVAL,
    *(f"desc-{kind}_cbf" for kind in ("unsmoothed", "relativeunsmoothed", "noise", "relativenoise", "model")),
    "desc-noise_att",
    *(f"desc-sd_{suffix}" for suffix in PARAMETERS),
    *(f"desc-relativesd_{suffix}" for suffix in RELATIVE_MAPS),
)
Table = dict[str, np.ndarray]  # by column, one value for each region
Dictionary = dict[str, dict[str, str]]  # by column, its Description and Units for the sidecar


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
        if not all(ending in self.images for ending in _FRACTIONS):
            return None
        found, blur = self.facts.get("PartialVolume", {}), self.facts.get("ReadoutBlur")
        spread = PointSpread(
            tuple(blur["FactorPerVoxel"]) if blur else PointSpread.factors,
            tuple(found.get("OffsetInVoxels", PointSpread.offsets)),
        )
        tissues = np.stack([self.images[ending] for ending in _FRACTIONS], axis=-1)
        m0, csf_m0 = self.images.get(CALIBRATION_M0), found.get("CSFToGreyM0")
        return TissueModel.build(grid.with_data(self.mask), tissues, spread, m0, csf_m0)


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
        columns = _Columns()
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
        measurer = _Measurer(columns, regions, run, fit, self.pairs)
        if model is not None:
            fraction = regions.moments(model.fractions[..., 0], run.mask)[0]
            columns.add("gm_fraction", fraction, "The mean fraction of grey matter in the covered voxels")
        for item in run.maps():
            measurer.add_map(item)
        table = columns.values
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

    def add_with_error(self, column: str, values: np.ndarray, description: str, units: str) -> None:
        """Do as ``add`` for (regions, 1 + K) values that come from ``with_noise``, and add their error."""
        self.add(column, values[:, 0], description, units)
        if values.shape[1] == 1:
            return
        text = f"The standard error of {column} from noise, measured on the scan's repeats"
        if values.shape[1] == 2:
            text = (
                f"A cautious standard error of {column}: as if the errors of its voxels did not average out"
            )
        self.add(f"{column}_error", standard_error(values), text, units)


@dataclass(frozen=True, eq=False)
class _Measurer:
    """Adds the columns of one run's maps to a table.

    Attributes
    ----------
    columns, regions, run
        The table to extend, the atlas on the run's grid, and the run's images.
    fit
        The partial-volume fit for these regions; None without tissue maps.
    pairs
        The rows of each left region and of its counterpart on the right.
    """

    columns: _Columns
    regions: Regions
    run: RunMaps
    fit: RegionFit | None
    pairs: Sequence[tuple[int, int]]

    def add_map(self, item: Map) -> None:
        """Add the regional mean of one map, and the further columns that CBF and ATT have."""
        run, column, units = self.run, item.column, item.metadata["Units"]
        text = f"{item.metadata.get('Description', 'Of all tissue')}: mean over the covered part"
        if "Description" in item.metadata:  # a condition, or a map of pure tissue
            if self.fit is None or "_pvc_" not in column:
                self.columns.add(column, self.regions.moments(item.values, item.weights)[0], text, units)
            return
        images = run.with_noise(column)
        if column == run.flow:
            self._add_cbf(images, units)
        elif column == "att":
            self._add_att(images, units)
        else:
            self.columns.add_with_error(column, self.regions.means(images, run.mask), text, units)
        if column in (run.flow, "att", "texch"):
            sd = self.regions.moments(item.values, run.mask)[1]
            self.columns.add(f"{column}_sd", sd, f"SD of {column} across voxels; not its error", units)

    def _add_cbf(self, images: np.ndarray, units: str) -> None:
        """Add the columns of CBF and, for one delay, those of the kinetic model's CBF."""
        run, flow = self.run, self.run.flow
        means = self._add_flow(flow, images, "CBF without smoothing", units)
        if self.fit is not None:
            text = f"voxels of at least {TISSUE_THRESHOLD:.0%} grey matter"
            sd = self.regions.moments(run.images[flow.replace("relative_", "desc-relative_")], self._grey)[1]
            self.columns.add(f"{flow}_gm_sd", sd, f"SD across {text}", units)
            count = self.regions.count(self._grey)
            self.columns.add("voxels_gm", count, f"The number of {text} that the region overlaps")
        for column, values in means.items():
            text = f"Left minus right {column} over their mean, for regions whose names differ only in side"
            self.columns.add_with_error(f"{column}_asymmetry", asymmetry(values, self.pairs), text, "%")
        if (modelled := run.companion(flow, "model")) is not None:
            # Both maps are proportional to the same difference image, and so is their noise.
            noise = (images - images[..., :1]) * modelled.sum() / (images[..., 0].sum() or 1)
            self._add_flow(f"{flow}_model", modelled[..., None] + noise, "CBF by the kinetic model", units)

    def _add_flow(self, column: str, images: np.ndarray, what: str, units: str) -> dict[str, np.ndarray]:
        """Add the means and the pure-tissue values of a flow map, and return the means by column.

        Parameters
        ----------
        column, images
            The first column's name, and the (X, Y, Z, 1 + K) map with its noise.
        what, units
            For the sidecar.
        """
        means = {column: self.regions.means(images, self.run.mask)}
        self.columns.add_with_error(column, means[column], f"{what}: mean over the covered part", units)
        if self.fit is None:
            return means
        means[f"{column}_gm"] = self.regions.means(images, self._grey)
        text = f"{what}: mean over voxels of at least {TISSUE_THRESHOLD:.0%} grey matter, without correction"
        self.columns.add_with_error(f"{column}_gm", means[f"{column}_gm"], text, units)
        pure = self._where_present(self.fit.values(images))
        for k, (tissue, name) in enumerate((("gm", "grey"), ("wm", "white"))):
            text = f"{what}, of pure {name} matter: fitted by region"
            self.columns.add_with_error(f"{column}_pvc_{tissue}", pure[:, k], text, units)
        return means

    def _add_att(self, images: np.ndarray, units: str) -> None:
        """Add the columns of ATT. Every voxel counts, since whether ATT is resolved depends on ATT itself."""
        run = self.run
        flagged = {
            column: self.regions.moments(run.images[ending] > 0, run.mask)[0]
            for column, ending in (("att_unresolved", UNRESOLVED_ATT), ("att_early", EARLY_ARRIVAL))
            if ending in run.images
        }
        is_unknown = flagged.get("att_unresolved", np.zeros(1))[:, None] > 1 - 1e-6
        means = np.where(is_unknown, np.nan, self.regions.means(images, run.mask))
        self.columns.add_with_error("att", means, "Of all tissue: mean over the covered part", units)
        for column, fraction in flagged.items():
            state = "is not resolved" if column == "att_unresolved" else "is at or before the first delay"
            self.columns.add(column, fraction, f"The fraction of the covered part where ATT {state}")
        if self.fit is not None:
            pure = self._where_present(self.fit.transit_times(run.unsmoothed(run.flow), images))
            text = "ATT of pure grey matter: fitted by region"
            self.columns.add_with_error("att_pvc_gm", np.where(is_unknown, np.nan, pure[:, 0]), text, units)

    @property
    def _grey(self) -> np.ndarray:
        return self.run.mask & (self.run.images[_FRACTIONS[0]] >= TISSUE_THRESHOLD)

    def _where_present(self, values: np.ndarray) -> np.ndarray:
        """Return the regions' rows of a fit's values, with NaN for a tissue that a region nearly lacks."""
        assert self.fit is not None
        fractions = np.stack([self.run.images[ending] for ending in _FRACTIONS[:2]], axis=-1)
        present = self.regions.means(fractions, self.run.mask) >= MIN_TISSUE_FRACTION
        return np.where((present & (self.fit.volumes[:-1] > 0))[..., None], values[:-1], np.nan)


def credit_sentence(name: str, citation: str, licence: str) -> str:
    """Return the sentence for the methods paragraph that names an atlas, its citation and its licence."""
    credit = "; ".join(filter(None, [citation, licence and f"licence: {licence}"]))
    sentence = f"Regional values were taken in the {name} atlas"
    return f"{sentence} ({credit})." if credit else f"{sentence}."
