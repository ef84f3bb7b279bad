"""The step that resamples a run's maps to other spaces and writes its regional tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.anatomy.manifest import read_manifest
from ...formats.anatomy.own_template import OwnTemplate
from ...formats.anatomy.placement import Placement
from ...formats.anatomy.spaces import TEMPLATE, OutputSpace, parse_spaces, template_name
from ...formats.atlases.atlas import Atlas
from ...formats.atlases.territories import territories_on, territory_names
from ...formats.derivatives.facts import Facts, tissue_source
from ...formats.io.images import save_image
from ...formats.io.tables import write_table
from ...messages import Message
from ...models.anatomy.regions import sample_within
from ...models.anatomy.volume import Volume
from ..base import Step, StepOutputs, optional_file
from .map_steps import RunMapsInputs, load_run_maps
from .regional import Parcellation, credit_sentence
from .run_maps import Map, RunMaps

_TERRITORY_LABELS = "atlas-arterialterritories_dseg"


class PlacedRunInputs(RunMapsInputs):
    """The inputs from which ``load_placed_run`` reads."""

    anatomy_file = optional_file("the manifest from PrepareAnatomy")
    transform_file = optional_file("from Coregister, or without anatomy from RegisterToTemplate")
    corrected = traits.Dict(traits.Str, File(exists=True), usedefault=True, desc="from CorrectPartialVolume")
    correction_record = traits.Dict(usedefault=True, desc="from CorrectPartialVolume")
    conditions = traits.Dict(traits.Str, File(exists=True), usedefault=True, desc="from FitConditions")


def load_placed_run(step: Step) -> tuple[Placement, RunMaps]:
    """Load the transforms and all the maps of a step with ``PlacedRunInputs``."""
    # A step that the run has no use for leaves its outputs undefined.
    corrected, conditions = (step.given(name) or {} for name in ("corrected", "conditions"))
    mask, run = load_run_maps(step, [*corrected.values(), *conditions.values()])
    run = replace(run, conditions=list(conditions), facts=step.given("correction_record") or Facts())
    return Placement.load(mask, step.given("anatomy_file"), step.given("transform_file")), run


class SpatialOutputsInputs(PlacedRunInputs):
    """Inputs of ``SpatialOutputs``."""

    output_spaces = traits.List(traits.Str, usedefault=True, desc="by default the template, if it is reached")
    template = traits.Instance(OwnTemplate, desc="the user's; without it, aslflow's")
    atlases = traits.List(traits.Instance(Atlas), usedefault=True, desc="from describe_atlas")
    atlas_files = traits.List(
        traits.Either(File(exists=True), traits.Str), desc="their files, so that a change recomputes"
    )


class SpatialOutputsOutputs(StepOutputs):
    """Outputs of ``SpatialOutputs``."""

    territories_file = optional_file(
        "the arterial territories on the ASL grid, if the run reaches the template"
    )


class SpatialOutputs(Step):
    """Write the maps in each requested space and a table for each atlas. One that fails gives a warning."""

    input_spec = SpatialOutputsInputs
    output_spec = SpatialOutputsOutputs

    def execute(self) -> dict[str, Any]:
        """Publish the maps and tables, and place the arterial territories for quality control."""
        is_native_only = not (self.inputs.atlases or parse_spaces(self.inputs.output_spaces))
        if is_native_only and not self.given("transform_file"):
            return {"territories_file": None}  # the fit wrote the native maps
        placement, run = load_placed_run(self)
        placement = replace(placement, own_template=self.given("template"))
        default = [template_name(placement.own_template)] if placement.is_registered else []
        self._write_spaces(parse_spaces(self.inputs.output_spaces or default), placement, list(run.maps()))
        for atlas in self.inputs.atlases:
            try:
                self._write_regions(Parcellation(atlas), placement, run)
            except InputError as error:
                self.warn(
                    Message(
                        "atlas-failed",
                        f"No regional table was written for {atlas.image.name}: {str(error).rstrip('.')}.",
                    )
                )
        if TEMPLATE not in placement.templates:
            return {"territories_file": None}
        territories = territories_on(placement.asl, partial(placement.locate, TEMPLATE))
        if not any(_TERRITORY_LABELS in path for path in self.derivatives):
            self._publish_labels(_TERRITORY_LABELS, placement.asl.with_data(territories), territory_names())
        return {
            "territories_file": save_image(self.folder / "territories.nii", territories, placement.asl.affine)
        }

    def _publish_labels(self, ending: str, labels: Volume, names: Mapping[int, str | None]) -> None:
        """Publish an atlas on the ASL grid, from which the report's viewer names a voxel's region."""
        self.publish_image(
            ending,
            labels.data,
            labels.affine,
            Description="The region that fills most of each voxel",
            Labels={str(index): name for index, name in names.items() if name},
        )

    def _write_spaces(self, spaces: list[OutputSpace], placement: Placement, maps: list[Map]) -> None:
        """Resample the maps to each space in one linear interpolation, and publish them with a mask."""
        written = []
        for space in spaces:
            try:
                grid = placement.grid(space)
                points = placement.locate(space.name, grid.points())
                covered = placement.asl.sample(points, order=0) > 0
                if not covered.any():
                    raise InputError(
                        "the brain lies outside the output grid. Check the transform to that space"
                    )
            except InputError as error:
                self.warn(
                    Message(
                        "space-failed",
                        f"No maps were written in {space.name} space: {str(error).rstrip('.')}.",
                    )
                )
                continue
            resolution = {"Resolution": " x ".join(f"{mm:.3g}" for mm in grid.spacing) + " mm"}
            mask = {"Description": "The voxels in which this run has values", "Type": "Brain", **resolution}
            self.publish_image(f"{space.entities}_desc-brain_mask", covered, grid.affine, **mask)
            for item in maps:
                values = np.zeros(grid.shape, np.float32)
                values[covered] = sample_within(
                    placement.asl.with_data(item.values), item.weights > 0, points[covered]
                )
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

    def _tissue_source(self) -> str:
        """Say where the tissue fractions of a registered run come from."""
        manifest = self.given("anatomy_file")
        return tissue_source(read_manifest(manifest)[2].get("Anatomy", {})) if manifest else "the template"

    def _write_regions(self, parcellation: Parcellation, placement: Placement, run: RunMaps) -> None:
        """Measure the run in one atlas and publish the table. Raises ``InputError`` if that fails."""
        atlas = parcellation.atlas
        space, warning = placement.atlas_space(atlas, parcellation.whole)
        regions = parcellation.regions(placement, space)
        table, descriptions = parcellation.measure(regions, run)
        labels = np.append(parcellation.indices, 0).astype(int)[regions.largest()]
        names = dict(zip(parcellation.indices, parcellation.names, strict=True))
        self._publish_labels(f"atlas-{atlas.name}_dseg", placement.asl.with_data(labels), names)
        self.warn(*filter(None, [warning]), *parcellation.warnings)
        columns = {"index": list(map(str, parcellation.indices)), "name": parcellation.names, **table}
        metadata = {"Atlas": atlas.image.name, "AtlasFile": str(atlas.image), "AtlasSpace": space}
        metadata |= {"AtlasCitation": atlas.citation, "AtlasLicense": atlas.licence}
        if placement.is_registered:
            metadata["TissueSource"] = self._tissue_source()
        ending = f"atlas-{atlas.name}_{'desc-relative_' if self.inputs.relative else ''}cbf.tsv"
        self.publish(write_table(self.folder / ending, columns), {**metadata, **descriptions})
        self.describe(f"atlas {atlas.name}", credit_sentence(atlas.name, atlas.citation, atlas.licence))
