"""Steps that estimate and correct the head motion of a series and its M0 scans."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.derivatives.facts import merge_facts
from ...formats.io.images import Image, load_image
from ...formats.io.tables import write_table
from ...formats.io.transforms import write_itk_transforms
from ...messages import Message
from ...models.preprocessing.motion.correction import aligned_mean
from ...models.preprocessing.motion.estimation import estimate_motion, register_volumes
from ...models.preprocessing.motion.rigid import (
    PARAMETER_NAMES,
    framewise_displacement,
    grid_centre,
    rigid_parameters,
)
from ..base import Step, StepOutputs
from .resampling import ResampledOutputs, ResampleRun, RunInputs, load_series, m0_on_grid, transforms_trait

_METHOD = (
    "Volumes were rigidly aligned with the first label or control volume, by a registration that allows "
    "local changes of contrast."
)


class _Inputs(RunInputs):
    enabled = traits.Bool(True, usedefault=True, desc="if false, only the headers align M0 with the series")


class _MotionFiles(StepOutputs):
    motion_file = File(
        exists=True,
        desc="one row per volume: translations (mm), rotations (radians), framewise displacement (mm)",
    )
    transforms_file = File(exists=True, desc="ITK transforms from the original volumes to the reference")


class _Transforms(_MotionFiles):
    transforms = transforms_trait(
        "one 4x4 matrix per volume, in mm: from the reference's world points to the volume's"
    )
    m0_transforms = transforms_trait("a list like transforms for each of m0_files")


class EstimateMotion(Step):
    """Estimate the rigid motion of each volume and each separate M0. ``ResampleRun`` applies the result."""

    input_spec = _Inputs
    output_spec = _Transforms

    def execute(self) -> dict[str, Any]:
        acquisition = self.inputs.acquisition
        series = load_series(self.inputs.series_file, acquisition)
        applied = bool(self.inputs.enabled and len(acquisition.indices("label", "control")))
        self.record["MotionCorrection"] = {"Applied": applied}
        self.describe("motion", _METHOD if applied else "Motion was not corrected.")
        if self.inputs.enabled and not applied:
            self.note(
                Message(
                    "motion-not-estimated",
                    "The series has no label or control volumes to register, so motion was not corrected.",
                )
            )
        transforms = np.tile(np.eye(4), (len(acquisition), 1, 1))
        if applied:
            transforms = estimate_motion(series.data, series.affine, acquisition, self.inputs.num_threads)
        itk_file = write_itk_transforms(
            self.folder / "from-orig_to-aslref_mode-image_xfm.txt", list(transforms)
        )
        register_m0 = applied and self.inputs.m0_files
        return {
            "transforms": transforms.tolist() if applied else None,
            "m0_transforms": self._m0_transforms(series, transforms) if register_m0 else None,
            "motion_file": self._write_parameters(transforms, series),
            "transforms_file": self.publish(itk_file),
        }

    def _write_parameters(self, transforms: np.ndarray, image: Image) -> Path:
        """Write the six motion parameters and the framewise displacement of each volume to a TSV file."""
        parameters = rigid_parameters(transforms, grid_centre(image.data.shape, image.affine))
        columns = dict(zip(PARAMETER_NAMES, parameters.T, strict=True))
        columns["framewise_displacement"] = framewise_displacement(parameters)
        return write_table(self.folder / "motion.tsv", columns)

    def _m0_transforms(self, series: Image, transforms: np.ndarray) -> list:
        """Register each M0 file to the aligned series, and return its 4x4 matrices as nested lists.

        A volume that does not match gets the identity and a warning.
        """
        acquisition, per_file = self.inputs.acquisition, []
        paired = acquisition.without_later_echoes().indices("label", "control")
        reference = aligned_mean(series.data, series.affine, transforms, paired)
        for path in self.inputs.m0_files:
            volumes = m0_on_grid(path, load_image(path, 4), series)
            matrices = register_volumes(volumes, reference, series.affine, acquisition)
            if any(matrix is None for matrix in matrices):
                self.warn(
                    Message(
                        "m0-unregistered",
                        f"{Path(path).name} could not be registered to the ASL series, so it was aligned by "
                        "its header alone. If the head moved between the scans, CBF is wrong near the "
                        "edges of the brain. Compare the M0 image with the series.",
                    )
                )
            per_file.append([(np.eye(4) if matrix is None else matrix).tolist() for matrix in matrices])
        return per_file


class _CorrectedOutputs(_MotionFiles, ResampledOutputs):
    pass


class MotionCorrection(Step):
    """Align a series and its M0 volumes: ``EstimateMotion`` and then ``ResampleRun``, as one step."""

    input_spec = _Inputs
    output_spec = _CorrectedOutputs

    def execute(self) -> dict[str, Any]:
        run = _select_fields(self.inputs, "series_file", "acquisition", "m0_files", "num_threads")
        motion = EstimateMotion(enabled=self.inputs.enabled, **run).run(cwd=self.folder).outputs
        moved = (
            ResampleRun(**_select_fields(motion, "transforms", "m0_transforms"), **run)
            .run(cwd=self.folder)
            .outputs
        )
        self.record, self.derivatives = merge_facts([motion.record, moved.record]), list(motion.derivatives)
        return _select_fields(motion, "motion_file", "transforms_file") | _select_fields(
            moved, "series_file", "m0_volumes_file"
        )


def _select_fields(fields: Any, *names: str) -> dict[str, Any]:
    """Return the named inputs or outputs of an interface as a dictionary."""
    return {name: getattr(fields, name) for name in names}
