"""Scaling differences by M0."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.calibration import scaling as calibration
from ...models.numerics.voxel_rows import put_rows, voxel_rows
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from ..base import Step, StepInputs, StepOutputs, optional_file


class _ScalingInputs(StepInputs):
    deltam_file = File(exists=True, mandatory=True, desc="4D: control minus label, in scanner units")
    difference_timing = traits.Instance(Acquisition, mandatory=True, desc="the timing table of deltam_file")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain")
    constants = traits.Instance(Constants, mandatory=True, desc="for the partition coefficient")
    m0_file = optional_file(
        "3D: equilibrium M0 of tissue in scanner units; without it the scale is only of a usual size"
    )


class _ScalingOutputs(StepOutputs):
    differences_file = File(exists=True, desc="4D: control minus label as fractions of blood M0")
    m0_file = File(exists=True, desc="3D, scanner units: the tissue M0 that was divided by")


class M0Scaling(Step):
    """Turn differences into fractions of blood M0."""

    input_spec = _ScalingInputs
    output_spec = _ScalingOutputs

    def execute(self) -> dict[str, Any]:
        deltam, constants = load_image(self.inputs.deltam_file, 4), self.inputs.constants
        mask = load_image(self.inputs.mask_file, 3).data > 0
        differences = voxel_rows(deltam.data, mask)
        if self.inputs.m0_file:
            m0 = load_image(self.inputs.m0_file, 3).data[mask]
        else:
            stand_in = calibration.stand_in_m0(differences, self.inputs.difference_timing, constants)
            m0 = np.full(len(differences), stand_in)
        m0, trusted = calibration.guard_m0(m0)
        if not trusted.all():
            report = self.warn if trusted.mean() < 0.98 else self.note
            report(
                Message(
                    "m0-near-zero",
                    f"{(~trusted).sum()} brain voxels have almost no M0, so their perfusion signal was set "
                    "to 0.",
                )
            )
        differences *= (trusted * constants.partition_coefficient / m0)[:, None]
        return {
            "differences_file": self._save("differences.nii", differences, mask, deltam),
            "m0_file": self._save("m0.nii", m0, mask, deltam),
        }

    def _save(self, name: str, voxels: np.ndarray, mask: np.ndarray, like: Image) -> str:
        image = np.zeros(mask.shape + voxels.shape[1:], np.float32, order="F")
        put_rows(image, mask, voxels)
        return str(save_image(self.folder / name, image, like.affine))
