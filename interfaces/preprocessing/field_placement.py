"""Bringing a measured field to a run, and deciding whether to use it."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ...formats.bids.field_sources import FieldSource
from ...formats.io.images import Image, load_image
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.preprocessing.distortion.field import LEAST_JACOBIAN, Field, Warp, head_mask, unwarp
from ...models.preprocessing.distortion.placement import Placed, place_field, register_distorted
from ...models.preprocessing.motion.correction import aligned_mean
from ...reports.distortion import distortion_figures
from ..base import Step, StepOutputs, optional_file
from .resampling import RunInputs, load_series, m0_on_grid, transforms_trait

_LEAST_COVERAGE, _DOUBTFUL_COVERAGE = 0.5, 0.9
_MOST_FOLDED = 0.01  # of the head; a few voxels by the sinuses fold in most scans


class _Inputs(RunInputs):
    source = traits.Instance(FieldSource, mandatory=True, desc="from aslflow.formats.find_fieldmap")
    field_file = optional_file("3D, in Hz, from EstimateField; with None nothing is done")
    image_file = optional_file("3D: the undistorted head, from EstimateField")
    transforms = transforms_trait("4x4 matrices in mm, from EstimateMotion")
    m0_transforms = transforms_trait("4x4 matrices in mm, from EstimateMotion")


class _Outputs(StepOutputs):
    field_file = optional_file("3D: Hz on the series' grid, undistorted; None if it is not to be applied")
    m0_transforms = transforms_trait(
        "4x4 matrices in mm, found again for an M0 that is distorted otherwise than the series"
    )


class PlaceField(Step):
    """Register a field to a run, and withhold it if it makes the run agree less with the field's picture."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        source = self.inputs.source
        if self.inputs.field_file and (outputs := self._place()):
            return outputs
        if any((m0.axis, m0.sign) != (source.readout.axis, source.readout.sign) for m0 in source.m0_readouts):
            text = (
                "M0 has another PhaseEncodingDirection than the series and neither is corrected, so CBF is "
                "wrong near the sinuses and ear canals."
            )
            self.warn(Message("m0-direction-differs", text))
        return {"field_file": None, "m0_transforms": self.inputs.m0_transforms}

    def _place(self) -> dict[str, Any] | None:
        """The outputs, if the field is to be applied."""
        inputs, source = self.inputs, self.inputs.source
        series, hertz = load_series(inputs.series_file, inputs.acquisition), load_image(inputs.field_file, 3)
        picture = load_image(inputs.image_file, 3).data if inputs.image_file else None
        reference = Volume(self._reference(series), series.affine)
        placed = place_field(
            Field(hertz.data, hertz.affine, picture), reference, source.readout, inputs.acquisition
        )
        if placed.coverage < _LEAST_COVERAGE:
            text = (
                f"Distortion is not corrected: {source.description} covers only {placed.coverage:.0%} of the "
                "head in the series. Check its header, and that it is of this session."
            )
            self.warn(Message("fieldmap-failed", text))
            return None
        corrected = reference.holding(unwarp(reference.data, series.affine, placed.hertz, source.readout))
        self._report(placed, reference, corrected)
        if placed.harms:
            self.warn(_rejection(placed, source))
            return None
        warp = Warp(placed.hertz, series.affine)
        self.warn(*_doubts(placed, source, warp, reference))
        self.describe("distortion", "Distortion and its change of intensity were corrected with that field.")
        field_file = self.publish_image(
            "desc-preproc_fieldmap",
            placed.hertz,
            series.affine,
            Units="Hz",
            Description="Signal lay Hz x TotalReadoutTime voxels further along PhaseEncodingDirection",
            PhaseEncodingDirection="ijk"[source.readout.axis] + "-" * (source.readout.sign < 0),
            TotalReadoutTime=source.readout.seconds,
        )
        return {"field_file": field_file, "m0_transforms": self._m0_transforms(corrected, warp)}

    def _reference(self, series: Image) -> np.ndarray:
        """The best picture of the head that is distorted as the series is, in the series' position."""
        inputs, acquisition = self.inputs, self.inputs.acquisition
        transforms = np.array(inputs.transforms or [np.eye(4)] * len(acquisition))
        for kinds in (("m0scan",), ("label", "control")):
            if len(volumes := acquisition.indices(*kinds)):
                return aligned_mean(series.data, series.affine, transforms, volumes)
        if inputs.m0_files and inputs.source.m0_readouts[:1] == (inputs.source.readout,):
            return m0_on_grid(inputs.m0_files[0], load_image(inputs.m0_files[0], 4), series).mean(axis=3)
        return series.data.mean(axis=3)

    def _report(self, placed: Placed, reference: Volume, corrected: Volume) -> None:
        shift = placed.hertz * np.linalg.norm(self.inputs.source.readout.step(reference.affine))
        largest = float(np.percentile(np.abs(shift[head_mask(corrected.data)]), 99))
        facts = self.record["DistortionCorrection"] = {"Applied": not placed.harms}
        facts["Shift99"] = round(largest, 2)
        if placed.before is not None and placed.after is not None:
            facts["Agreement"] = [round(placed.before, 3), round(placed.after, 3)]
        for figure in distortion_figures(reference, corrected.data, placed.image, shift, not placed.harms):
            self.publish(self.save_figure(figure))

    def _m0_transforms(self, corrected: Volume, warp: Warp) -> list | None:
        """Two images that are distorted differently can be registered well only once both are corrected."""
        inputs, source = self.inputs, self.inputs.source
        if inputs.m0_transforms is None:
            return None
        transforms, own = list(inputs.m0_transforms), source.readout.step(corrected.affine)
        for number, (path, readout) in enumerate(zip(inputs.m0_files, source.m0_readouts, strict=False)):
            m0 = load_image(path, 4)
            if not np.allclose(step := readout.step(m0.affine), own, atol=0.05 * np.linalg.norm(own)):
                found = [
                    register_distorted(Volume(volume, m0.affine), step, corrected, warp, inputs.acquisition)
                    for volume in np.moveaxis(m0.data, 3, 0)
                ]
                pairs = zip(found, transforms[number], strict=True)
                transforms[number] = [earlier if new is None else new.tolist() for new, earlier in pairs]
        return transforms


def _rejection(placed: Placed, source: FieldSource) -> Message:
    cure = (
        "Check TotalReadoutTime, the axis of PhaseEncodingDirection and the field map's sidecar, and that "
        "the series is not already corrected."
    )
    if placed.sign_seems_wrong:
        cure = (
            f"The opposite sign gives {placed.reversed:.3f}: check the sign of PhaseEncodingDirection, and "
            "the field map's own."
        )
    return Message(
        "fieldmap-rejected",
        f"Distortion is not corrected: with {source.description}, the series' agreement with the undistorted "
        f"head would go from {placed.before:.3f} to {placed.after:.3f}. {cure}",
    )


def _doubts(placed: Placed, source: FieldSource, warp: Warp, reference: Volume) -> list[Message]:
    doubts = []
    if placed.after is None:
        why = "has no magnitude image" if placed.image is None else "could not be registered to the series"
        doubts.append(f"it {why}, so its header placed it and its sign was not tested")
    if placed.better_scale:
        doubts.append(
            f"{placed.better_scale:g} times its shift fits the series better, as when TotalReadoutTime, or "
            "the map's Units or echo times, are wrong"
        )
    if placed.coverage < _DOUBTFUL_COVERAGE:
        doubts.append(f"it covers only {placed.coverage:.0%} of the head, and was continued beyond")
    jacobian = warp.undo(np.eye(4), source.readout.step(reference.affine))[1]
    if (folded := np.mean(jacobian[head_mask(reference.data)] < 1.01 * LEAST_JACOBIAN)) > _MOST_FOLDED:
        doubts.append(f"it folds {folded:.0%} of the head over, where no signal can be recovered")
    text = (
        f"The field from {source.description} is in doubt: {'; '.join(doubts)}. Check the report's figures."
    )
    return [Message("fieldmap-doubtful", text)] if doubts else []
