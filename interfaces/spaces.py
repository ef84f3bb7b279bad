"""What follows the fit: maps in other spaces, and regional tables."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..formats.anatomy import TISSUES
from ..formats.anatomy_manifest import read_manifest
from ..formats.atlas import Atlas, load_labels, read_names
from ..formats.images import load_image
from ..formats.placement import Placement
from ..formats.spaces import TEMPLATE, OutputSpace, parse_spaces
from ..formats.tables import write_table
from ..formats.transforms import read_itk_affine
from ..messages import Message
from ..models.anatomy.partial_volume import KERNEL_FWHM_MM, LEAST_FRACTION
from ..models.anatomy.regions import Regions, sample_within
from ..models.anatomy.volume import Volume
from ..models.parameters import RELATIVE_MAPS, Parameter
from .base import Step, StepInputs, optional_file


class SpatialOutputsInputs(StepInputs):
    """Inputs of ``SpatialOutputs``."""

    maps = traits.Dict(traits.Str, File(exists=True), mandatory=True, desc="by BIDS suffix, with cbf")
    parameters = traits.Dict(traits.Str, traits.Instance(Parameter), mandatory=True, desc="what each holds")
    mask_file = File(exists=True, mandatory=True, desc="the run's brain mask")
    relative = traits.Bool(False, usedefault=True, desc="CBF has no absolute scale")
    anatomy_file = optional_file("the manifest from PrepareAnatomy")
    transform_file = optional_file("from Coregister")
    tissue_file = optional_file("from Coregister")
    corrected = traits.Dict(traits.Str, File(exists=True), usedefault=True, desc="from CorrectPartialVolume")
    output_spaces = traits.List(traits.Str, usedefault=True, desc="by default the template, given anatomy")
    atlases = traits.List(traits.Instance(Atlas), usedefault=True, desc="from describe_atlas")
    atlas_files = traits.List(File(exists=True), desc="their images and tables, so that a change recomputes")


@dataclass(frozen=True, eq=False)
class _Map:
    """``weights`` is each voxel's share of what the map describes, and 0 where it has no value."""

    ending: str
    column: str
    values: np.ndarray
    weights: np.ndarray
    metadata: dict[str, Any]


class SpatialOutputs(Step):
    """Write everything that can be had; a space or atlas that cannot is a warning."""

    input_spec = SpatialOutputsInputs

    def execute(self) -> dict[str, Any]:
        """All results are derivatives."""
        image = load_image(self.inputs.mask_file, 3)
        mask = Volume(image.data > 0, image.affine)
        placement = Placement(mask)
        if (manifest := self.given("anatomy_file")) and (transform := self.given("transform_file")):
            placement = Placement(mask, read_manifest(manifest)[0], read_itk_affine(transform))
        maps = [self._load(suffix, mask.data) for suffix in self.inputs.maps]
        if path := self.given("tissue_file"):
            tissues = load_image(path, 4).data
            maps += [self._corrected(name, mask.data, tissues) for name in self.inputs.corrected]
        default = [TEMPLATE] if placement.anatomy else []
        self._write_spaces(parse_spaces(self.inputs.output_spaces or default), placement, maps)
        for atlas in self.inputs.atlases:
            try:
                self._write_regions(atlas, placement, maps)
            except InputError as error:
                self.warn(
                    Message(
                        "atlas-failed",
                        f"No regional table was written for {atlas.image.name}: {str(error).rstrip('.')}.",
                    )
                )
        return {}

    def _load(self, suffix: str, mask: np.ndarray) -> _Map:
        values, units = (
            load_image(self.inputs.maps[suffix], 3).data,
            {"Units": self.inputs.parameters[suffix].units},
        )
        if self.inputs.relative and suffix in RELATIVE_MAPS:
            return _Map(f"desc-relative_{suffix}", f"relative_{suffix}", values, mask, units)
        return _Map(suffix, suffix, values, mask, units)

    def _corrected(self, name: str, mask: np.ndarray, tissues: np.ndarray) -> _Map:
        (tissue, suffix), path = name.split("_"), Path(self.inputs.corrected[name])
        mixed, fraction = self._load(suffix, mask), tissues[..., TISSUES.index(tissue)]
        weights = fraction * (mask & (fraction >= LEAST_FRACTION))
        metadata = {**mixed.metadata, "Description": f"Of pure {tissue}", "KernelFWHM": KERNEL_FWHM_MM}
        column = f"{mixed.column}_pvc_{tissue.lower()}"
        return _Map(path.name.partition(".")[0], column, load_image(path, 3).data, weights, metadata)

    def _write_spaces(self, spaces: list[OutputSpace], placement: Placement, maps: list[_Map]) -> None:
        written = []
        for space in spaces:
            try:
                grid = placement.grid(space)
                points = placement.points(space.name, grid)
                covered = placement.asl.at(points, order=0) > 0
                if not covered.any():
                    raise InputError("its transform puts the brain outside its grid")
            except InputError as error:
                self.warn(
                    Message(
                        "space-failed",
                        f"No maps were written in {space.name} space: {str(error).rstrip('.')}.",
                    )
                )
                continue
            description = "Where this run has values"
            self.publish_image(
                f"{space.entities}_desc-brain_mask", covered, grid.affine, Description=description
            )
            for item in maps:
                values = np.zeros(grid.shape, np.float32)
                values[covered] = sample_within(
                    placement.asl.holding(item.values), item.weights > 0, points[covered]
                )
                resolution = {"Resolution": " x ".join(f"{mm:.3g}" for mm in grid.spacing) + " mm"}
                self.publish_image(
                    f"{space.entities}_{item.ending}", values, grid.affine, **item.metadata, **resolution
                )
            written.append(space.name)
        if written:
            self.describe(
                "spaces",
                f"The maps were resampled to {' and '.join(dict.fromkeys(written))} space in one linear "
                "interpolation.",
            )

    def _write_regions(self, atlas: Atlas, placement: Placement, maps: list[_Map]) -> None:
        labels = load_labels(atlas.image)
        names = read_names(atlas.table) if atlas.table else {}
        space, doubt = placement.atlas_space(atlas, labels)
        labels = labels.cropped(labels.box(labels.data > 0))
        labelled = labels.data > 0
        indices = np.union1d(labels.data[labelled], np.array(list(names), int))
        regions = Regions(
            labels.data[labelled], placement.points(space, labels)[labelled], placement.asl, indices
        )
        coverage = regions.share(placement.asl.data)
        if not coverage.any():
            raise InputError(f"in {space} space, none of its regions meets the brain mask")
        self.warn(*filter(None, [doubt]))
        if atlas.table and (unnamed := [str(index) for index in indices if index not in names]):
            self.warn(
                Message(
                    "atlas-names-missing",
                    f"{atlas.table.name} has no name for {len(unnamed)} labels, such as {unnamed[0]}.",
                )
            )
        columns = {
            "index": [str(index) for index in indices],
            "name": [names.get(index) or None for index in indices],
            "coverage": coverage,
            **{item.column: regions.mean(item.values, item.weights) for item in maps},
        }
        metadata = {
            "Atlas": atlas.image.name,
            "AtlasSpace": space,
            "coverage": {"Description": "The share of the region inside the run's brain mask"},
            **{
                item.column: {"Description": "Mean over the covered part", "Units": item.metadata["Units"]}
                for item in maps
            },
        }
        ending = f"atlas-{atlas.name}_{'desc-relative_' if self.inputs.relative else ''}cbf.tsv"
        self.publish(write_table(self.folder / ending, columns), metadata)
        self.describe(f"atlas {atlas.name}", f"Regional means were taken in the {atlas.name} atlas.")
