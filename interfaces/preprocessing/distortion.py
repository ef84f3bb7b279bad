"""Steps that estimate the off-resonance field and register it to a run. ``ResampleRun`` applies it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.bids.field_sources import PAIR, READY, FieldSource, load_brightest, load_phase
from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.preprocessing.distortion.field import (
    MIN_JACOBIAN,
    Field,
    Warp,
    head_mask,
    resample_smoothly,
    unwarp,
)
from ...models.preprocessing.distortion.pair import fit_pair
from ...models.preprocessing.distortion.phase import (
    blank_fraction,
    field_from_map,
    field_from_phase,
    wrap_period,
)
from ...models.preprocessing.distortion.placement import PlacedField, place_field, register_distorted
from ...models.preprocessing.motion.correction import aligned_mean, apply_transforms
from ...models.preprocessing.motion.estimation import register_volumes
from ...reports.distortion import distortion_figures
from ..base import Step, StepInputs, StepOutputs, optional_file
from .resampling import RunInputs, load_series, m0_on_grid, transforms_trait

# The correlation of two images with opposite phase encoding. Real pairs reach 0.98 after correction.
_WARN_PAIR_CORRELATION = 0.93  # below this, the field is partly fitted to other differences
_MIN_PAIR_CORRELATION = 0.8  # below this, the field is not used
_IDENTICAL_PAIR_CORRELATION = 0.995  # above this before correction, the pair shows no distortion
_MIN_SPAN_HZ = 1.0  # between the lowest and the highest value of a measured field
_MAX_BLANK_FRACTION = 0.2  # of the centre of the head
_METHODS = {
    PAIR: "from two images with opposite phase encoding, allowing for motion between them (Andersson 2003)",
    READY: "from a precomputed field map",
}

# The fraction of the run's head that lies inside the field map.
_MIN_COVERAGE = 0.5
_WARN_COVERAGE = 0.9
_MAX_FOLDED_FRACTION = 0.01  # of the head; in most scans a few voxels near the sinuses fold over


class _EstimateInputs(StepInputs):
    source = traits.Instance(FieldSource, mandatory=True, desc="from aslflow.formats.find_fieldmap")
    source_files = traits.List(File(exists=True), desc="the images of source, so that a change recomputes")


class _EstimateOutputs(StepOutputs):
    field_file = optional_file("3D: Hz on the field map's own grid; None if the estimation failed")
    image_file = optional_file(
        "3D: the undistorted head on the same grid, if the field map has such an image"
    )


class EstimateField(Step):
    """Estimate the off-resonance field on the field map's grid. A failure gives a warning and no field."""

    input_spec = _EstimateInputs
    output_spec = _EstimateOutputs

    def execute(self) -> dict[str, Any]:
        source = self.inputs.source
        self.record["DistortionCorrection"] = {"Applied": False, "Method": source.kind}
        try:
            field = self._from_pair(source) if source.kind == PAIR else self._from_map(source)
        except InputError as error:
            text = (
                "Distortion was not corrected, because no field could be estimated from "
                f"{source.description}: {str(error).rstrip('.')}."
            )
            self.warn(Message("fieldmap-failed", text))
            return {"field_file": None, "image_file": None}
        method = _METHODS.get(source.kind, "from the unwrapped phase difference of two gradient echoes")
        self.describe("field", f"The off-resonance field was estimated {method}.")
        outputs = {"field_file": save_image(self.folder / "field.nii", field.hertz, field.affine)}
        if field.image is None:
            return {**outputs, "image_file": None}
        return {**outputs, "image_file": save_image(self.folder / "head.nii", field.image, field.affine)}

    def _from_pair(self, source: FieldSource) -> Field:
        """Estimate the field from images with opposite phase encoding, and check that they then agree."""
        (first, second), (forward, reverse) = source.images, source.pair_readouts
        images = _mean_image(first, source.volumes), _mean_image(second, source.opposed_volumes)
        fit = fit_pair(*images, (forward, reverse))
        self.record["DistortionCorrection"]["PairCorrelation"] = [round(fit.before, 3), round(fit.after, 3)]
        found = (
            f"the correlation between {first.name} and {second.name} is {fit.before:.2f} before correction "
            f"and only {fit.after:.2f} after it"
        )
        advice = "Check that both images show the same head with the same contrast."
        if fit.after < max(_MIN_PAIR_CORRELATION, fit.before - 0.005):
            raise InputError(f"{found}. {advice}")
        if fit.after < _WARN_PAIR_CORRELATION:
            self.warn(
                Message(
                    "fieldmap-doubtful", f"The distortion correction may be inaccurate: {found}. {advice}"
                )
            )
        if fit.before > _IDENTICAL_PAIR_CORRELATION:
            text = (
                f"{first.name} and {second.name} are almost identical before correction. Either there is "
                "almost no distortion, or both were acquired with the same phase-encoding direction."
            )
            self.note(Message("fieldmap-pair-alike", text))
        return fit.field

    def _from_map(self, source: FieldSource) -> Field:
        """Return the field from a precomputed map, a phase difference or two phase images."""
        if source.kind == READY:
            image = load_image(source.images[0], 3)
            hertz = Volume(image.data * source.hertz_per_unit, image.affine)
            magnitude = self._check_values(source, hertz)
            if period := wrap_period(hertz.data, magnitude):
                text = f"{source.images[0].name} wraps every {period:.0f} Hz, so it was unwrapped."
                self.note(Message("fieldmap-unwrapped", text))
            return _require_contrast(field_from_map(hertz, magnitude, period))
        phases, warnings = zip(*map(load_phase, source.images), strict=True)
        self.warn(*(warning for listed in warnings for warning in listed))
        phase = phases[0]
        if len(phases) == 2:
            if phases[1].shape != phase.shape or not np.allclose(phases[1].affine, phase.affine, atol=0.01):
                raise InputError("the two phase images are on different grids")
            phase = phase.with_data(phases[1].data - phase.data)
        magnitude = self._check_values(source, phase)
        return _require_contrast(field_from_phase(phase, magnitude, source.echo_gap))

    def _check_values(self, source: FieldSource, image: Volume) -> np.ndarray | None:
        """Refuse a blank map or phase, and warn of one that is partly blank. Return its magnitude image."""
        if not np.ptp(image.data):
            raise InputError("it holds only zeros, NaN or one value. Convert or compute it again")
        magnitude = _load_magnitude(source, image)
        if magnitude is not None and (blank := blank_fraction(image.data, magnitude)) > _MAX_BLANK_FRACTION:
            text = (
                f"{source.description} holds zeros or NaN in {blank:.0%} of the centre of the head. The "
                "field was extrapolated there, so the correction may be wrong. Check how the map was masked."
            )
            self.warn(Message("fieldmap-doubtful", text))
        return magnitude


def _require_contrast(field: Field) -> Field:
    """Return a measured field, or raise an ``InputError`` if it is too uniform to be that of a head."""
    if (span := float(np.ptp(field.hertz))) < _MIN_SPAN_HZ:
        raise InputError(
            f"the field varies by only {span:.2g} Hz, and that of a head varies by tens of Hz. Check the "
            "image, and its Units or echo times"
        )
    return field


def _load_magnitude(source: FieldSource, grid: Volume) -> np.ndarray | None:
    """Return the field map's magnitude image resampled onto ``grid``, or None if it has none."""
    if source.magnitude is None:
        return None
    magnitude = _mean_image(source.magnitude)
    return resample_smoothly(magnitude.data, magnitude.affine, grid.shape, grid.affine)


def _mean_image(path: Path, volumes: tuple[int, ...] = ()) -> Volume:
    """Load an image's brightest volumes, among ``volumes`` if given, and return their aligned mean."""
    image = load_brightest(path, volumes)
    if not head_mask(image.data).any():
        raise InputError(f"{path.name} is empty: it holds only zeros or NaN")
    first, others = image.data[..., 0], image.data[..., 1:]
    if others.size:
        found = register_volumes(others, first, image.affine)
        matrices = np.array([np.eye(4) if matrix is None else matrix for matrix in found])
        first = (first + apply_transforms(others, image.affine, matrices).sum(axis=3)) / image.data.shape[3]
    return image.with_data(first)


class _PlaceInputs(RunInputs):
    source = traits.Instance(FieldSource, mandatory=True, desc="from aslflow.formats.find_fieldmap")
    field_file = optional_file("3D, in Hz, from EstimateField; with None nothing is done")
    image_file = optional_file("3D: the undistorted head, from EstimateField")
    transforms = transforms_trait("4x4 matrices in mm, from EstimateMotion")
    m0_transforms = transforms_trait("4x4 matrices in mm, from EstimateMotion")


class _PlaceOutputs(StepOutputs):
    field_file = optional_file("3D: Hz on the series' grid, undistorted; None if it is not to be applied")
    m0_transforms = transforms_trait(
        "4x4 matrices in mm, estimated again for an M0 whose phase encoding differs from the series'"
    )


class PlaceField(Step):
    """Register a field to a run, and withhold it if correction worsens the match to the undistorted image."""

    input_spec = _PlaceInputs
    output_spec = _PlaceOutputs

    def execute(self) -> dict[str, Any]:
        source = self.inputs.source
        if self.inputs.field_file and (outputs := self._place()):
            return outputs
        if any((m0.axis, m0.sign) != (source.readout.axis, source.readout.sign) for m0 in source.m0_readouts):
            text = (
                "The M0 scan and the ASL series have different PhaseEncodingDirection values, and distortion "
                "was not corrected. They are distorted differently, so CBF is wrong near the sinuses and ear "
                "canals. Fix the field map, or disregard those regions."
            )
            self.warn(Message("m0-direction-differs", text))
        return {"field_file": None, "m0_transforms": self.inputs.m0_transforms}

    def _place(self) -> dict[str, Any] | None:
        """Register and test the field. Return the step's outputs, or None if the field is rejected."""
        inputs, source = self.inputs, self.inputs.source
        series, hertz = load_series(inputs.series_file, inputs.acquisition), load_image(inputs.field_file, 3)
        undistorted = load_image(inputs.image_file, 3).data if inputs.image_file else None
        reference = Volume(self._reference(series), series.affine)
        placed = place_field(
            Field(hertz.data, hertz.affine, undistorted), reference, source.readout, inputs.acquisition
        )
        if placed.coverage < _MIN_COVERAGE:
            text = (
                f"Distortion was not corrected, because {source.description} covers only "
                f"{placed.coverage:.0%} of the head in the ASL series. Check the field map's header, and "
                "that it is from this session."
            )
            self.warn(Message("fieldmap-failed", text))
            return None
        corrected = reference.with_data(unwarp(reference.data, series.affine, placed.hertz, source.readout))
        self._report(placed, reference, corrected)
        if placed.is_harmful:
            self.warn(_rejection_warning(placed, source))
            return None
        warp = Warp(placed.hertz, series.affine)
        self.warn(*_field_warnings(placed, source, warp, reference))
        self.describe(
            "distortion", "That field was used to correct the distortion and its effect on intensity."
        )
        field_file = self.publish_image(
            "desc-preproc_fieldmap",
            placed.hertz,
            series.affine,
            Units="Hz",
            Description="The off-resonance field. Signal was displaced by Hz x TotalReadoutTime voxels along "
            "PhaseEncodingDirection",
            PhaseEncodingDirection="ijk"[source.readout.axis] + ("-" if source.readout.sign < 0 else ""),
            TotalReadoutTime=source.readout.seconds,
        )
        return {"field_file": field_file, "m0_transforms": self._m0_transforms(corrected, warp)}

    def _reference(self, series: Image) -> np.ndarray:
        """Return a 3D image with the series' position and distortion, to register the field to.

        In order of preference, it is the mean of the series' M0 volumes, of its labels and controls, of a
        separate M0 with the same phase encoding, or of all volumes.
        """
        inputs, acquisition = self.inputs, self.inputs.acquisition
        transforms = np.array(inputs.transforms or [np.eye(4)] * len(acquisition))
        for kinds in (("m0scan",), ("label", "control")):
            if len(volumes := acquisition.indices(*kinds)):
                return aligned_mean(series.data, series.affine, transforms, volumes)
        if inputs.m0_files and inputs.source.m0_readouts[:1] == (inputs.source.readout,):
            return m0_on_grid(inputs.m0_files[0], load_image(inputs.m0_files[0], 4), series).mean(axis=3)
        return series.data.mean(axis=3)

    def _report(self, placed: PlacedField, reference: Volume, corrected: Volume) -> None:
        """Record the size of the shift and the agreement scores, and draw the run before and after."""
        shift = placed.hertz * np.linalg.norm(self.inputs.source.readout.step(reference.affine))
        largest = float(np.percentile(np.abs(shift[head_mask(corrected.data)]), 99))
        facts = self.record["DistortionCorrection"] = {"Applied": not placed.is_harmful}
        facts["Shift99"] = round(largest, 2)
        if placed.before is not None and placed.after is not None:
            facts["Agreement"] = [round(placed.before, 3), round(placed.after, 3)]
        for figure in distortion_figures(
            reference, corrected.data, placed.image, shift, not placed.is_harmful
        ):
            self.publish(self.save_figure(figure))

    def _m0_transforms(self, corrected: Volume, warp: Warp) -> list | None:
        """Return the M0 transforms, estimated again for each M0 that is distorted unlike the series.

        Two images with different distortions register accurately only after both are corrected.
        """
        inputs, source = self.inputs, self.inputs.source
        if inputs.m0_transforms is None:
            return None
        transforms, series_step = list(inputs.m0_transforms), source.readout.step(corrected.affine)
        for number, (path, readout) in enumerate(zip(inputs.m0_files, source.m0_readouts, strict=False)):
            m0 = load_image(path, 4)
            if not np.allclose(
                step := readout.step(m0.affine), series_step, atol=0.05 * np.linalg.norm(series_step)
            ):
                found = [
                    register_distorted(Volume(volume, m0.affine), step, corrected, warp, inputs.acquisition)
                    for volume in np.moveaxis(m0.data, 3, 0)
                ]
                pairs = zip(found, transforms[number], strict=True)
                transforms[number] = [earlier if new is None else new.tolist() for new, earlier in pairs]
        return transforms


def _rejection_warning(placed: PlacedField, source: FieldSource) -> Message:
    """Return the warning for a field that was withheld, with advice that depends on the likely cause."""
    advice = (
        "Check TotalReadoutTime, the axis of PhaseEncodingDirection and the field map's sidecar, and that "
        "the series is not already corrected."
    )
    if placed.sign_seems_wrong:
        advice = (
            f"With the opposite sign it is {placed.reversed:.3f}, so check the sign of "
            "PhaseEncodingDirection and the sign of the field map."
        )
    return Message(
        "fieldmap-rejected",
        f"Distortion was not corrected, because {source.description} failed a check: the agreement (0 to 1) "
        f"of the ASL series with the field map's undistorted image is {placed.before:.3f} without "
        f"correction and {placed.after:.3f} with it. {advice}",
    )


def _field_warnings(placed: PlacedField, source: FieldSource, warp: Warp, reference: Volume) -> list[Message]:
    """Return one warning that lists the weaknesses of an applied field, or an empty list.

    Parameters
    ----------
    placed, source
        The registered field, and the files that it came from.
    warp, reference
        Its distortion and a distorted image of the run, used to find where the image folds over.
    """
    problems = []
    if placed.after is None:
        why = "has no magnitude image" if placed.image is None else "could not be registered to the series"
        problems.append(f"It {why}, so it was aligned by its header alone and its sign was not checked.")
    if placed.better_scale:
        problems.append(
            f"Multiplying it by {placed.better_scale:g} fits the series better, which suggests a wrong "
            "TotalReadoutTime, or wrong Units or echo times in the field map's sidecar."
        )
    if placed.coverage < _WARN_COVERAGE:
        problems.append(
            f"It covers only {placed.coverage:.0%} of the head, and was extrapolated to the rest."
        )
    jacobian = warp.undo(np.eye(4), source.readout.step(reference.affine))[1]
    if (folded := np.mean(jacobian[head_mask(reference.data)] < 1.01 * MIN_JACOBIAN)) > _MAX_FOLDED_FRACTION:
        problems.append(
            f"It folds the image over in {folded:.0%} of the head, where no signal can be recovered."
        )
    text = (
        f"The field from {source.description} was applied, but may be wrong. {' '.join(problems)} Check the "
        "distortion figures in the report."
    )
    return [Message("fieldmap-doubtful", text)] if problems else []
