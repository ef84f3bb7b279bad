"""The brain mask of a run."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..formats.images import Image, load_image, save_image
from ..models.acquisition import Acquisition
from ..models.numerics.resampling import resample
from ..models.preprocessing.masking import brain_mask, perfused_hull
from ..models.preprocessing.subtraction import mean_difference
from .base import Step, StepInputs, StepOutputs, optional_file


class _Inputs(StepInputs):
    series_file = File(exists=True, mandatory=True, desc="4D ASL series, after motion correction")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="its timing table")
    m0_volumes_file = optional_file("M0 volumes on the same grid")
    usable_file = optional_file("voxels that were measured")
    user_mask_file = optional_file("a mask on any grid, used in place of ours")


class _Outputs(StepOutputs):
    mask_file = File(exists=True, desc="the brain")
    reference_file = File(exists=True, desc="the best 3D picture of the head: M0 if there is one")


class BrainMask(Step):
    """Find the brain, and publish the mask and the masked series."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        series = load_image(self.inputs.series_file, 4)
        reference, source = self._reference(series)
        if self.inputs.user_mask_file:
            mask, text = self._user_mask(series), "The brain mask was supplied by the user."
        else:
            mask, text = self._find_brain(series, reference), f"The brain mask was drawn from {source}."
        if self.inputs.usable_file:
            mask &= load_image(self.inputs.usable_file, 3).data > 0
        if not mask.any():
            raise InputError(
                "No brain was found in the images. Look at them, and pass --mask if it is there."
            )
        self.describe("mask", text)
        np.copyto(series.data, 0, where=~mask[..., None])
        description = "The series after motion correction, inside the brain mask."
        self.publish_image("desc-preproc_asl", series.data, series.affine, Description=description)
        return {
            "mask_file": self.publish_image(
                "desc-brain_mask", mask, series.affine, Type="Brain", Description=text
            ),
            "reference_file": save_image(self.folder / "reference.nii", reference, series.affine),
        }

    def _reference(self, series: Image) -> tuple[np.ndarray, str]:
        if self.inputs.m0_volumes_file:
            return np.abs(load_image(self.inputs.m0_volumes_file, 4).data).mean(axis=3), "the M0 image"
        if len(paired := self.inputs.acquisition.indices("label", "control")):
            return np.abs(series.data[..., paired]).mean(axis=3), "the mean of the series"
        difference = mean_difference(series.data, self.inputs.acquisition)
        if difference is None:
            raise InputError("The context table lists no label, control, deltam or cbf volume.")
        return difference, "the perfusion image"

    def _find_brain(self, series: Image, reference: np.ndarray) -> np.ndarray:
        acquisition, sizes = self.inputs.acquisition, series.voxel_size
        paired = len(acquisition.indices("label", "control")) > 0
        if (
            self.inputs.m0_volumes_file
            or (difference := mean_difference(series.data, self.inputs.acquisition)) is None
        ):
            return brain_mask(reference, sizes)
        if not paired:
            hull = perfused_hull(difference, sizes)
            return hull if hull.any() else brain_mask(reference, sizes)
        mask = brain_mask(reference, sizes)
        if acquisition.background_suppression and acquisition.encoding is None:
            perfused = mask & perfused_hull(difference, sizes)
            return perfused if perfused.sum() > 0.4 * mask.sum() else mask
        return mask

    def _user_mask(self, series: Image) -> np.ndarray:
        path = self.inputs.user_mask_file
        given = load_image(path, 3)
        inside = (given.data >= min(0.5, given.data.max() / 2)) & (given.data > 0)
        grid = (given.affine, series.data.shape, series.affine)
        mask = resample(inside.astype(np.float32), *grid, average=True) > 0.5
        if not mask.any():
            raise InputError(
                f"{path}: this --mask is empty where the ASL slices lie. Give one in scanner space."
            )
        return mask
