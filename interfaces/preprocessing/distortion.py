"""The field that distorts a run. Like motion, it is estimated here and applied by ``ResampleRun``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.bids.field_images import load_brightest, load_phase
from ...formats.bids.field_sources import PAIR, READY, FieldSource
from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.preprocessing.distortion.field import Field, head_mask, sampled
from ...models.preprocessing.distortion.pair import fit_pair
from ...models.preprocessing.distortion.phase import field_from_map, field_from_phase
from ...models.preprocessing.motion.correction import apply_transforms
from ...models.preprocessing.motion.estimation import register_volumes
from ..base import Step, StepInputs, StepOutputs, optional_file

# Real pairs of one contrast reach 0.98. Below the first the field is partly fitted to something else.
_DOUBTFUL_CORRELATION, _LEAST_CORRELATION = 0.93, 0.8
_ALIKE_CORRELATION = 0.995
_METHODS = {
    PAIR: "from two images with opposite phase encoding, allowing for motion between them (Andersson 2003)",
    READY: "from a ready field map",
}


class _Inputs(StepInputs):
    source = traits.Instance(FieldSource, mandatory=True, desc="from aslflow.formats.find_fieldmap")
    source_files = traits.List(File(exists=True), desc="the images of source, so that a change recomputes")


class _Outputs(StepOutputs):
    field_file = optional_file("3D: Hz, where it was measured; None if it could not be")
    image_file = optional_file("3D: the undistorted head on the same grid, if there is a picture of it")


class EstimateField(Step):
    """Measure the off-resonance field, on the field map's own grid. A failure is a warning."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        source = self.inputs.source
        self.record["DistortionCorrection"] = {"Applied": False, "Method": source.kind}
        try:
            field = self._from_pair(source) if source.kind == PAIR else self._from_map(source)
        except InputError as error:
            text = f"Distortion is not corrected, as {source.description} failed: {str(error).rstrip('.')}."
            self.warn(Message("fieldmap-failed", text))
            return {"field_file": None, "image_file": None}
        method = _METHODS.get(source.kind, "from the unwrapped phase difference of two gradient echoes")
        self.describe("field", f"The off-resonance field was estimated {method}.")
        image = field.image
        return {
            "field_file": save_image(self.folder / "field.nii", field.hertz, field.affine),
            "image_file": None
            if image is None
            else save_image(self.folder / "head.nii", image, field.affine),
        }

    def _from_pair(self, source: FieldSource) -> Field:
        (first, second), (forward, reverse) = source.images, source.pair_readouts
        fit = fit_pair(_picture(first, source.volumes), _picture(second), (forward, reverse))
        self.record["DistortionCorrection"]["PairCorrelation"] = [round(fit.before, 3), round(fit.after, 3)]
        found = f"the two images correlate by {fit.before:.2f} without correction and {fit.after:.2f} with it"
        cure = "Check that they are of one head and one contrast."
        if fit.after < max(_LEAST_CORRELATION, fit.before - 0.005):
            raise InputError(f"{found}. {cure}")
        if fit.after < _DOUBTFUL_CORRELATION:
            self.warn(Message("fieldmap-doubtful", f"The field is in doubt: {found}. {cure}"))
        if fit.before > _ALIKE_CORRELATION:
            text = (
                f"{first.name} and {second.name} are alike without correction. Either there is next to no "
                "distortion, or they were acquired in the same direction."
            )
            self.note(Message("fieldmap-pair-alike", text))
        return fit.field

    def _from_map(self, source: FieldSource) -> Field:
        if source.kind == READY:
            image = load_image(source.images[0], 3)
            hertz = Volume(image.data * source.hertz_per_unit, image.affine)
            return field_from_map(hertz, _magnitude(source, hertz))
        phases, doubts = zip(*map(load_phase, source.images), strict=True)
        self.warn(*(doubt for listed in doubts for doubt in listed))
        phase = phases[0]
        if len(phases) == 2:
            if phases[1].shape != phase.shape or not np.allclose(phases[1].affine, phase.affine, atol=0.01):
                raise InputError("its two phase images are on different grids")
            phase = phase.holding(phases[1].data - phase.data)
        return field_from_phase(phase, _magnitude(source, phase), source.echo_gap)


def _magnitude(source: FieldSource, grid: Volume) -> np.ndarray | None:
    if source.magnitude is None:
        return None
    picture = _picture(source.magnitude)
    if not head_mask(picture.data).any():
        raise InputError(f"{source.magnitude.name} is empty")
    return sampled(picture.data, picture.affine, grid.shape, grid.affine)


def _picture(path: Path, volumes: tuple[int, ...] = ()) -> Volume:
    """The mean of an image's brightest volumes, aligned with the first."""
    image = load_brightest(path, volumes)
    first, others = image.data[..., 0], image.data[..., 1:]
    if others.size:
        found = register_volumes(others, first, image.affine)
        matrices = np.array([np.eye(4) if matrix is None else matrix for matrix in found])
        first = (first + apply_transforms(others, image.affine, matrices).sum(axis=3)) / image.data.shape[3]
    return image.holding(first)
