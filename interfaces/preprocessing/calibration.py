"""The calibration steps: making a run's equilibrium M0 image, and dividing the differences by it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.bids.run import M0Source
from ...formats.io.images import Image, load_image, save_image
from ...models.calibration.equilibrium import CalibrationInput, calibrate
from ...models.calibration.scaling import divide_by_m0
from ...models.numerics.voxel_rows import image_from_rows, voxel_rows
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from ...models.scan.physiology import Physiology, brain_length, choose_population
from ..base import Step, StepInputs, StepOutputs, optional_file
from ..fit.base import load_t1_map


class _CalibrationInputs(StepInputs):
    source = traits.Instance(
        M0Source, mandatory=True, desc="the kind of M0 and its recovery times in seconds"
    )
    series_file = File(
        exists=True, mandatory=True, desc="4D ASL series in scanner units, after motion correction"
    )
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the timing table of series_file")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain")
    constants = traits.Instance(Constants, mandatory=True, desc="for tissue T1 and the partition coefficient")
    physiology = traits.Instance(Physiology, desc="of the population; by default from the size of the mask")
    m0_volumes_file = optional_file("4D, scanner units: M0 on the same grid")
    t1_map_file = optional_file("3D: tissue T1 in seconds, on any grid, in place of the constant")
    m0_scale = traits.Float(1.0, usedefault=True, desc="a factor by which M0 is multiplied")
    smooth_kernel = traits.Either(
        None, traits.Float, usedefault=True, desc="FWHM in mm; None for the default"
    )


class _CalibrationOutputs(StepOutputs):
    m0_file = traits.Either(
        None, File(exists=True), desc="3D: equilibrium M0 of tissue in scanner units; None if there is none"
    )
    m0_measured = traits.Bool(desc="M0 comes from an M0 scan or M0Estimate")
    relative = traits.Bool(desc="CBF cannot be given in absolute units")
    csf_gain = traits.Either(
        None, traits.Float, desc="the factor that M0 still lacks in CSF, which recovers more slowly"
    )


class Calibration(Step):
    """Make an equilibrium M0 image from a run's M0 volumes, its M0Estimate or its controls."""

    input_spec = _CalibrationInputs
    output_spec = _CalibrationOutputs

    def execute(self) -> dict[str, Any]:
        series = load_image(self.inputs.series_file, 4)
        result = calibrate(self._load(series))
        self.warn(*result.findings.warnings)
        self.note(*self.inputs.constants.notes, *result.findings.notes)
        self.record["M0"] = result.findings.facts
        self.describe("calibration", result.findings.facts["Description"])
        if result.t1 is not None:
            self.publish_image("desc-calibration_T1map", result.t1, series.affine, Units="s")
        if result.m0 is None:
            path = None
        elif result.provisional:
            path = save_image(self.folder / "m0.nii", result.m0, series.affine)
        else:
            text = "The equilibrium M0 of tissue that CBF was calibrated with."
            path = self.publish_image(
                "desc-calibration_M0map", result.m0, series.affine, Units="arbitrary", Description=text
            )
        return {
            "m0_file": path,
            "m0_measured": result.measured,
            "relative": result.m0 is None,
            "csf_gain": result.csf_gain,
        }

    def _load(self, series: Image) -> CalibrationInput:
        """Return the step's inputs as arrays."""
        inputs, mask_image = self.inputs, load_image(self.inputs.mask_file, 3)
        mask = mask_image.data > 0
        by_size = choose_population(None, None, brain_length(mask, series.voxel_size))
        get_t1_map = partial(load_t1_map, inputs.t1_map_file, mask_image, inputs.constants.t1_tissue)
        return CalibrationInput(
            series=series.data,
            timing=inputs.acquisition,
            mask=mask,
            voxel_size=series.voxel_size,
            source=inputs.source,
            m0_volumes=load_image(inputs.m0_volumes_file, 4).data if inputs.m0_volumes_file else None,
            constants=inputs.constants,
            physiology=self.given("physiology") or by_size.physiology,
            m0_scale=inputs.m0_scale,
            fwhm=inputs.smooth_kernel,
            get_t1_map=get_t1_map if inputs.t1_map_file else None,
        )


class _ScalingInputs(StepInputs):
    deltam_file = File(exists=True, mandatory=True, desc="4D: control minus label, in scanner units")
    difference_timing = traits.Instance(Acquisition, mandatory=True, desc="the timing table of deltam_file")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain")
    constants = traits.Instance(Constants, mandatory=True, desc="for the partition coefficient")
    m0_file = optional_file(
        "3D: equilibrium M0 of tissue in scanner units; without it, a nominal value is used"
    )


class _ScalingOutputs(StepOutputs):
    differences_file = File(exists=True, desc="4D: control minus label as fractions of blood M0")
    m0_file = File(exists=True, desc="3D, scanner units: the tissue M0 that was divided by")


class M0Scaling(Step):
    """Divide the differences by the M0 of blood."""

    input_spec = _ScalingInputs
    output_spec = _ScalingOutputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        deltam, mask = load_image(inputs.deltam_file, 4), load_image(inputs.mask_file, 3).data > 0
        differences = voxel_rows(deltam.data, mask)
        given = load_image(inputs.m0_file, 3).data[mask] if inputs.m0_file else None
        m0, findings = divide_by_m0(differences, given, inputs.difference_timing, inputs.constants)
        self.warn(*findings.warnings)
        self.note(*findings.notes)
        if given is None:
            self.record["M0"] = {"Nominal": float(m0[0])}

        def save(name: str, voxels: np.ndarray) -> str:
            return str(save_image(self.folder / name, image_from_rows(voxels, mask), deltam.affine))

        return {"differences_file": save("differences.nii", differences), "m0_file": save("m0.nii", m0)}
