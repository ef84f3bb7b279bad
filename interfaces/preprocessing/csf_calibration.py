"""Calibration by one M0 of blood, from the CSF of the lateral ventricles."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.anatomy.manifest import read_manifest
from ...formats.anatomy.placement import Placement
from ...formats.anatomy.spaces import TEMPLATE
from ...formats.anatomy.template import load_template
from ...formats.bids.run import Run
from ...formats.io.images import load_image, save_image
from ...formats.io.transforms import read_itk_affine
from ...messages import Message
from ...models.anatomy.csf_reference import CsfReference, measure_csf
from ...models.anatomy.deep_structures import lateral_ventricles
from ...models.anatomy.volume import Volume
from ...models.calibration import csf as csf
from ...models.numerics.resampling import move
from ...models.quality.measures import TISSUE_THRESHOLD
from ...models.scan.constants import ConstantOverrides
from ...reports.anatomy import ventricles_figure
from ..base import Step, StepInputs, StepOutputs, optional_file

_LEAST_PURITY = 0.5
_MOST_DISAGREEMENT = 1.25  # the two differ by up to about 15% in healthy grey matter, through T2 and water
_HARMLESS = 0.05
_INSTEAD = "Use --calibration voxelwise."


class _Inputs(StepInputs):
    run = traits.Instance(Run, mandatory=True, desc="for its echo time, readout and field")
    overrides = traits.Instance(ConstantOverrides, mandatory=True, desc="the user's constants")
    differences_file = File(exists=True, mandatory=True, desc="as fractions of the voxelwise M0 of blood")
    m0_file = File(exists=True, mandatory=True, desc="the unsmoothed M0 of tissue that they were divided by")
    csf_gain = traits.Either(
        None, traits.Float, usedefault=True, desc="from Calibration; None without an M0 image"
    )
    mask_file = File(exists=True, mandatory=True, desc="the brain")
    anatomy_file = optional_file("the manifest from PrepareAnatomy")
    tissue_file = optional_file("fractions of grey matter, white matter and CSF")
    transform_file = optional_file("ITK transform that brings images from the ASL reference to the T1w")


class _Outputs(StepOutputs):
    differences_file = File(exists=True, desc="as fractions of the M0 of blood that CSF gives")
    m0_file = File(exists=True, desc="that M0, times the partition coefficient and the coil's shading")


class CalibrateWithCsf(Step):
    """Put one M0 of blood in the place of each voxel's own. A run that cannot have it fails."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        if inputs.csf_gain is None:
            raise InputError(
                f"--calibration csf needs an M0 image, and this run has no usable one. {_INSTEAD}"
            )
        if not (inputs.tissue_file and inputs.transform_file):
            raise InputError(f"--calibration csf needs the T1w, which could not be registered. {_INSTEAD}")
        image, mask = load_image(inputs.m0_file, 3), load_image(inputs.mask_file, 3).data > 0
        voxelwise, tissues = Volume(image.data, image.affine), load_image(inputs.tissue_file, 4).data
        try:
            found = measure_csf(voxelwise, tissues, mask, self._expected_ventricles(voxelwise))
        except InputError as error:
            raise InputError(f"--calibration csf cannot be used: {error}. {_INSTEAD}") from error
        blood, decay = self._blood_m0(found.level * inputs.csf_gain)
        m0 = blood * inputs.run.constants(inputs.overrides).partition_coefficient * found.shading
        ratios = np.divide(voxelwise.data, m0, out=np.zeros_like(m0), where=mask)
        grey = mask & (tissues[..., 0] >= min(TISSUE_THRESHOLD, tissues[mask][:, 0].max()))
        self._judge(
            found, float(np.median(ratios[grey])), found.ventricles.sum() * voxelwise.voxel_ml, blood, decay
        )
        self.publish(self.save_figure(ventricles_figure(voxelwise, mask, found.ventricles)))
        self.publish_image("desc-ventricles_mask", found.ventricles, image.affine, Type="ROI")
        text = "The M0 of blood from CSF, times the partition coefficient and the receive coil's shading."
        differences = load_image(inputs.differences_file, 4).data
        differences *= ratios[..., None]
        return {
            "differences_file": save_image(self.folder / "differences.nii", differences, image.affine),
            "m0_file": self.publish_image(
                "desc-calibration_M0map", m0, image.affine, Units="arbitrary", Description=text
            ),
        }

    def _expected_ventricles(self, grid: Volume) -> np.ndarray:
        anatomy, template = read_manifest(self.inputs.anatomy_file)[0], load_template()
        atlas = template.t1w.holding(template.tissues)
        placement = Placement(grid, anatomy, read_itk_affine(self.inputs.transform_file))
        points = placement.locate(TEMPLATE, atlas.points(lateral_ventricles(atlas)))
        voxels = np.rint(move(np.linalg.inv(grid.affine), points)).astype(int)
        expected = np.zeros(grid.shape, bool)
        expected[tuple(voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)].T)] = True
        return expected

    def _blood_m0(self, level: float) -> tuple[float, str]:
        """Also the decay that was allowed for, in words."""
        run, given = self.inputs.run, self.inputs.overrides.t2_blood
        constants, gradient_echo = run.constants(self.inputs.overrides), run.readout.endswith("EPI")
        # By the readout the label is partly in blood and partly in tissue; their T2* are alike.
        usual = csf.T2_STAR_BLOOD if gradient_echo else 2 / (1 / constants.t2_blood + 1 / constants.t2_tissue)
        # The model of several echoes takes M0 to have decayed as tissue does.
        t2 = constants.t2_tissue if run.acquisition.multi_echo else given or usual
        blood = csf.blood_m0(level, run.echo_time, t2, csf.T2_STAR_CSF if gradient_echo else csf.T2_CSF)
        otherwise = blood / csf.blood_m0(level, run.echo_time, csf.T2_STAR_BLOOD, csf.T2_STAR_CSF) - 1
        if not run.echo_time:
            self._doubt("EchoTime is missing, so CBF may read 10 to 30% low. Add it")
        elif given is None and abs(run.field_strength - 3) >= 0.25:
            self._doubt(
                f"Blood's T2 is for 3 T, and this scan is at {run.field_strength:.3g} T. Pass --t2-blood"
            )
        elif given is None and run.readout == "2D" and otherwise > _HARMLESS:
            self._doubt(
                "The readout was taken to be a spin echo. If it is gradient-echo EPI, CBF is "
                f"{otherwise:.0%} higher: set PulseSequenceType to EPI, or pass --t2-blood "
                f"{csf.T2_STAR_BLOOD:g}. If not, pass --t2-blood {usual:.2g}"
            )
        return blood, f"T2{'*' * gradient_echo} ({1000 * t2:.0f} ms for the label)"

    def _doubt(self, text: str) -> None:
        self.warn(Message("csf-t2-assumed", f"{text}, as --calibration csf depends on the label's decay."))

    def _judge(self, found: CsfReference, ratio: float, volume: float, blood: float, decay: str) -> None:
        text = (
            f"One M0 of blood was taken from {volume:.0f} mL of the lateral ventricles in the M0 image, "
            f"allowing for partial volume, the receive coil's shading, CSF's T1 ({csf.T1_CSF:g} s), "
            f"{decay} and water content."
        )
        self.describe("calibration", text)
        self.record["M0"] = {
            "Calibration": "csf",
            "Blood": float(f"{blood:.5g}"),
            "CBFOverVoxelwise": round(ratio, 3),
            "Description": text,
        }
        if found.purity < _LEAST_PURITY:
            text = (
                f"Even the purest voxels of the ventricles are only {found.purity:.0%} CSF at this "
                f"resolution, so the M0 of blood is extrapolated. {_INSTEAD}"
            )
            self.warn(Message("csf-impure", text))
        if not 1 / _MOST_DISAGREEMENT < ratio < _MOST_DISAGREEMENT:
            text = (
                f"Calibration by CSF gives grey matter {ratio:.2f} times the CBF that voxelwise calibration "
                "does. CSF is too bright after a long echo train, or where the readout leaves it "
                "unsaturated; it is too dark where it flows, or was misplaced. Check the ventricles in the "
                f"report. {_INSTEAD}"
            )
            self.warn(Message("csf-disagrees", text))
