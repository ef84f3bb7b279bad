"""The one resampling of a series and its M0."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..formats.images import Image, load_image, save_image
from ..messages import Message
from ..models.acquisition import Acquisition
from ..models.numerics.resampling import resample
from ..models.preprocessing.masking import share_outside
from ..models.preprocessing.motion.correction import aligned_series, volumes_on_grid
from .base import Step, StepInputs, StepOutputs

_MOST_WITHOUT_M0 = 0.15


def transforms_trait(desc: str) -> Any:
    """4x4 matrices as nested lists, which Nipype hashes whole; None where nothing was estimated."""
    return traits.Either(None, traits.List(), usedefault=True, desc=desc)


class RunInputs(StepInputs):
    """A series as it was acquired."""

    series_file = File(exists=True, mandatory=True, desc="4D ASL series")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="its timing table")
    m0_files = traits.List(File(exists=True), usedefault=True, desc="separate M0 images, on any grid")


class ResampledOutputs(StepOutputs):
    """A series and its M0 on one grid."""

    series_file = File(exists=True, desc="aligned with the first label or control volume")
    m0_volumes_file = traits.Either(None, File(exists=True), desc="4D: the separate M0, else the included")


class _Inputs(RunInputs):
    transforms = transforms_trait("from the reference's world points to each volume's")
    m0_transforms = transforms_trait("likewise, a list for each of m0_files")


class ResampleRun(Step):
    """Take a series and its M0 volumes through their transforms, in one interpolation."""

    input_spec = _Inputs
    output_spec = ResampledOutputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        series = load_series(inputs.series_file, inputs.acquisition)
        if inputs.transforms is not None:
            moved = series.data, series.affine, np.array(inputs.transforms), inputs.acquisition
            data, cleaned = aligned_series(*moved, inputs.num_threads)
            series, text = Image(data, series.affine), "They were resampled once with cubic splines."
            if cleaned:
                text += " The remaining interpolation error was fitted from the displacements and removed."
            self.describe("resampling", text)
        self.record["MotionCorrection"] = {
            "InterpolationErrorRemoved": inputs.transforms is not None and cleaned
        }
        m0 = series.data[..., inputs.acquisition.indices("m0scan")]
        if inputs.m0_files:
            pairs = zip(inputs.m0_files, inputs.m0_transforms or [None] * len(inputs.m0_files), strict=True)
            m0 = np.concatenate([self._m0(path, series, transforms) for path, transforms in pairs], axis=3)
        return {
            "series_file": save_image(self.folder / "corrected.nii", series.data, series.affine),
            "m0_volumes_file": save_image(self.folder / "m0.nii", m0, series.affine) if m0.size else None,
        }

    def _m0(self, path: str, series: Image, transforms: list | None) -> np.ndarray:
        m0 = load_image(path, 4)
        volumes = m0_on_grid(path, m0, series, transforms)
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
        return volumes


def load_series(path: str | Path, acquisition: Acquisition) -> Image:
    """A 4D image with one volume for each row of its timing table."""
    series = load_image(path, 4)
    if series.data.shape[3] != len(acquisition):
        raise InputError(
            f"{path} has {series.data.shape[3]} volumes and its timing table {len(acquisition)} rows."
        )
    return series


def m0_on_grid(path: str, m0: Image, series: Image, transforms: list | None = None) -> np.ndarray:
    """A separate M0's volumes on the series' grid; without transforms, where its header puts them."""
    matrices = np.array(transforms or [np.eye(4)] * m0.data.shape[3])
    volumes = volumes_on_grid(m0.data, m0.affine, series.data.shape, series.affine, matrices)
    if not volumes.any():
        raise InputError(f"{path}: this M0 scan is empty where the ASL slices lie. Check its header.")
    return volumes
