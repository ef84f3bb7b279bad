"""Motion correction of a series and its M0."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..formats.images import Image, load_image, save_image
from ..formats.tables import write_table
from ..formats.transforms import write_itk_transforms
from ..messages import Message
from ..models.acquisition import Acquisition
from ..models.numerics.resampling import resample
from ..models.preprocessing.masking import share_outside
from ..models.preprocessing.motion.correction import apply_transforms, remove_interpolation_error
from ..models.preprocessing.motion.estimation import estimate_motion, register_volumes
from ..models.preprocessing.motion.rigid import (
    PARAMETER_NAMES,
    framewise_displacement,
    grid_centre,
    rigid_parameters,
)
from .base import Step, StepInputs, StepOutputs

_MOST_WITHOUT_M0 = 0.15


class _Inputs(StepInputs):
    series_file = File(exists=True, mandatory=True, desc="4D ASL series")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="its timing table")
    m0_files = traits.List(File(exists=True), usedefault=True, desc="separate M0 images, on any grid")
    enabled = traits.Bool(True, usedefault=True, desc="if false, only the headers align M0 with the series")


class _Outputs(StepOutputs):
    series_file = File(exists=True, desc="aligned with the first label or control volume")
    m0_volumes_file = traits.Either(None, File(exists=True), desc="4D: the separate M0, else the included")
    motion_file = File(exists=True, desc="six parameters and framewise displacement, one row a volume")
    transforms_file = File(exists=True, desc="ITK transforms from the original volumes to the reference")


class MotionCorrection(Step):
    """Align a series and its M0 volumes, with one resampling and no regard to contrast."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        image, acquisition = load_image(self.inputs.series_file, 4), self.inputs.acquisition
        if image.data.shape[3] != len(acquisition):
            raise InputError(
                f"{self.inputs.series_file} has {image.data.shape[3]} volumes and its timing table "
                f"{len(acquisition)} rows."
            )
        applied = self.inputs.enabled and len(acquisition.indices("label", "control")) > 0
        transforms, cleaned = np.tile(np.eye(4), (len(acquisition), 1, 1)), False
        if applied:
            threads = self.inputs.num_threads
            transforms = estimate_motion(image.data, image.affine, acquisition, threads)
            image = Image(apply_transforms(image.data, image.affine, transforms, threads), image.affine)
            cleaned = remove_interpolation_error(image.data, image.affine, transforms, acquisition, threads)
        self._describe(applied, cleaned)
        m0 = self._m0_volumes(image, applied)
        transforms_file = self.folder / "from-orig_to-aslref_mode-image_xfm.txt"
        write_itk_transforms(transforms_file, list(transforms))
        return {
            "series_file": save_image(self.folder / "corrected.nii", image.data, image.affine),
            "m0_volumes_file": save_image(self.folder / "m0.nii", m0, image.affine) if m0.size else None,
            "motion_file": self._write_parameters(transforms, image),
            "transforms_file": self.publish(transforms_file),
        }

    def _write_parameters(self, transforms: np.ndarray, image: Image) -> Path:
        parameters = rigid_parameters(transforms, grid_centre(image.data.shape, image.affine))
        columns = dict(zip(PARAMETER_NAMES, parameters.T, strict=True))
        columns["framewise_displacement"] = framewise_displacement(parameters)
        return write_table(self.folder / "motion.tsv", columns)

    def _m0_volumes(self, series: Image, register: bool) -> np.ndarray:
        if not self.inputs.m0_files:
            return series.data[..., self.inputs.acquisition.indices("m0scan")]
        return np.concatenate([self._aligned_m0(path, series, register) for path in self.inputs.m0_files], 3)

    def _aligned_m0(self, path: str, series: Image, register: bool) -> np.ndarray:
        m0, acquisition = load_image(path, 4), self.inputs.acquisition
        finer = max(np.divide(sorted(series.voxel_size), sorted(m0.voxel_size))) >= 1.5

        def on_grid(transforms: list[np.ndarray | None]) -> np.ndarray:
            grid = (m0.affine, series.data.shape, series.affine)
            volumes = [
                resample(
                    m0.data[..., index], *grid, transform=transform, order=1 if finer else 3, average=finer
                )
                for index, transform in enumerate(transforms)
            ]
            return np.stack(volumes, axis=3)

        volumes = on_grid([None] * m0.data.shape[3])
        if not volumes.any():
            raise InputError(f"{path}: this M0 scan is empty where the ASL slices lie. Check its header.")
        self._check_coverage(path, m0, series)
        if not register:
            return volumes
        reference = series.data[..., acquisition.indices("label", "control")].mean(axis=3)
        transforms = register_volumes(volumes, reference, series.affine, acquisition)
        if any(transform is None for transform in transforms):
            self.warn(
                Message(
                    "m0-unregistered",
                    f"{Path(path).name} could not be registered to the series; its header placed it.",
                )
            )
        return on_grid(transforms)

    def _check_coverage(self, path: str, m0: Image, series: Image) -> None:
        field = np.ones(m0.data.shape[:3], np.float32)
        covered = resample(field, m0.affine, series.data.shape, series.affine, order=0) > 0
        if (
            not covered.all()
            and (share := share_outside(series.data.mean(axis=3), covered)) > _MOST_WITHOUT_M0
        ):
            self.warn(
                Message(
                    "m0-coverage",
                    f"{Path(path).name} does not cover {share:.0%} of the head in the series, so there is "
                    "no CBF there. If it should, check the position in its header.",
                )
            )

    def _describe(self, applied: bool, cleaned: bool) -> None:
        self.record["MotionCorrection"] = {"Applied": bool(applied), "InterpolationErrorRemoved": cleaned}
        text = "Motion was not corrected."
        if applied:
            text = (
                "Volumes were rigidly aligned with the first label or control volume, by a registration that "
                "allows local changes of contrast, and resampled once with cubic splines."
            )
        elif self.inputs.enabled:
            self.note(
                Message(
                    "motion-not-estimated",
                    "The series has no label or control volumes to register, so motion was not corrected.",
                )
            )
        if cleaned:
            text += " The remaining interpolation error was fitted from the displacements and removed."
        self.describe("motion", text)
