"""What each voxel sees of the tissues, and the maps of pure tissue that follow."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.anatomy import blur, partial_volume
from ...models.anatomy.volume import Volume
from ...models.parameters import Parameter
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs, optional_file

_WORTH_A_NOTE = 0.1  # a factor below this changes pure grey matter by about 1%


class _BlurInputs(StepInputs):
    tissue_file = optional_file("fractions of grey matter, white matter and CSF; with None nothing is done")
    perfusion_file = optional_file("mean of control minus label")
    mask_file = File(exists=True, mandatory=True, desc="the brain")
    acquisition = traits.Instance(
        Acquisition, mandatory=True, desc="a readout with slice times has no such blur"
    )


class _BlurOutputs(StepOutputs):
    seen_tissue_file = optional_file("the fractions, blurred as the readout blurs")


class EstimateBlur(Step):
    """Find a 3D readout's blur, so that later steps know which tissues a voxel's signal comes from."""

    input_spec = _BlurInputs
    output_spec = _BlurOutputs

    def execute(self) -> dict[str, Any]:
        inputs, unchanged = self.inputs, {"seen_tissue_file": self.given("tissue_file")}
        if not (inputs.tissue_file and inputs.perfusion_file) or inputs.acquisition.slice_offsets:
            return unchanged
        tissues, mask = load_image(inputs.tissue_file, 4), load_image(inputs.mask_file, 3).data > 0
        spacing = np.array(tissues.voxel_size)
        factors = blur.estimate_blur(load_image(inputs.perfusion_file, 3).data, tissues.data, mask, spacing)
        if factors is None:
            self.note(
                Message(
                    "blur-unknown",
                    "The readout's blur could not be estimated, so partial-volume correction assumes none.",
                )
            )
            return unchanged
        widths = [round(blur.fwhm(*axis), 1) for axis in zip(factors, spacing, strict=True)]
        self.record["ReadoutBlur"] = {"FactorPerVoxel": list(factors), "FWHM": widths}
        where = f"{max(widths):g} mm FWHM along the image's axis {'ijk'[int(np.argmax(widths))]}"
        self.describe(
            "blur",
            f"The readout's blur ({where}) was estimated from the tissue fractions and applied to them.",
        )
        if max(factors) > _WORTH_A_NOTE:
            self.note(
                Message(
                    "readout-blur",
                    f"The readout blurs by {where}, so grey matter reads low and white matter high. The "
                    "partial-volume-corrected maps allow for it.",
                )
            )
        return {
            "seen_tissue_file": save_image(
                self.folder / "seen.nii", blur.blurred(tissues.data, factors), tissues.affine
            )
        }


class _CorrectionInputs(StepInputs):
    maps = traits.Dict(traits.Str, File(exists=True), mandatory=True, desc="by BIDS suffix, with cbf")
    sds = traits.Dict(traits.Str, File(exists=True), usedefault=True, desc="their standard deviations")
    parameters = traits.Dict(traits.Str, traits.Instance(Parameter), mandatory=True, desc="what each holds")
    mask_file = File(exists=True, mandatory=True, desc="the brain")
    relative = traits.Bool(False, usedefault=True, desc="CBF has no absolute scale")
    tissue_file = optional_file("fractions of grey matter, white matter and CSF; with None nothing is done")
    seen_tissue_file = optional_file("from EstimateBlur; by default tissue_file")
    m0_file = optional_file("the M0 that CBF was divided by")


class _CorrectionOutputs(StepOutputs):
    corrected = traits.Dict(
        traits.Str, File(exists=True), desc="by tissue and suffix: GM_cbf, WM_cbf, GM_att"
    )


class CorrectPartialVolume(Step):
    """The CBF of pure grey and white matter, and the ATT of pure grey matter, with their SDs."""

    input_spec = _CorrectionInputs
    output_spec = _CorrectionOutputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        if not inputs.tissue_file:
            return {"corrected": {}}
        image, tissues = load_image(inputs.mask_file, 3), load_image(inputs.tissue_file, 4).data
        grid, seen = (
            Volume(image.data > 0, image.affine),
            load_image(inputs.seen_tissue_file or inputs.tissue_file, 4).data,
        )
        if inputs.m0_file:
            seen = partial_volume.shares_of_m0(
                grid.holding(load_image(inputs.m0_file, 3).data), seen, grid.data
            )
        cbf = partial_volume.correct_partial_volume(
            grid.holding(load_image(inputs.maps["cbf"], 3).data), seen, grid.data
        )
        found = {("GM", "cbf"): cbf, ("WM", "cbf"): cbf}
        if "att" in inputs.maps:
            att_sd = load_image(path, 3).data if (path := inputs.sds.get("att")) else np.zeros(grid.shape)
            att = grid.holding(load_image(inputs.maps["att"], 3).data)
            found["GM", "att"] = partial_volume.correct_transit_time(att, att_sd, seen, cbf.values, grid.data)
        corrected, least = {}, partial_volume.LEAST_FRACTION
        for (tissue, suffix), pure in found.items():
            column, held = ("GM", "WM").index(tissue), inputs.parameters[suffix]
            present = tissues[..., column] >= least
            label = f"desc-{'relative' * (inputs.relative and suffix == 'cbf')}pvc{tissue}"
            what = f"{held.description}, of pure {tissue}; 0 where its fraction is below {least}"
            facts = {"Units": held.units, "KernelFWHM": partial_volume.KERNEL_FWHM_MM}
            values, sd = pure.values[..., column] * present, pure.sd[..., column] * present
            corrected[f"{tissue}_{suffix}"] = str(
                self.publish_image(f"{label}_{suffix}", values, grid.affine, Description=what, **facts)
            )
            self.publish_image(
                f"{label}sd_{suffix}", sd, grid.affine, Description=f"{what}: standard deviation", **facts
            )
        self.describe(
            "partial volume",
            f"Grey- and white-matter {'relative ' * inputs.relative}CBF were separated by local linear "
            "regression on the tissue fractions (Asllani 2008), with a Gaussian kernel of "
            f"{partial_volume.KERNEL_FWHM_MM:g} mm FWHM.",
        )
        return {"corrected": corrected}
