"""Steps for partial-volume correction: estimating the readout's blur, and separating the tissues."""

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

_MIN_NOTED_FACTOR = 0.1  # a blur with a smaller decay factor changes pure grey matter by about 1%


class _BlurInputs(StepInputs):
    tissue_file = optional_file("fractions of grey matter, white matter and CSF; with None nothing is done")
    perfusion_file = optional_file("mean of control minus label")
    mask_file = File(exists=True, mandatory=True, desc="the brain")
    acquisition = traits.Instance(
        Acquisition, mandatory=True, desc="the timing table; a 2D readout, which has slice times, is skipped"
    )


class _BlurOutputs(StepOutputs):
    seen_tissue_file = optional_file("the tissue fractions, with the readout's blur applied")


class EstimateBlur(Step):
    """Estimate a 3D readout's blur, and apply it to the tissue fractions so that they match the images."""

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
                    "The blur of the 3D readout could not be estimated, because the scan has too few "
                    "slices or too little grey-white contrast. Partial-volume correction assumes no blur.",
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
        if max(factors) > _MIN_NOTED_FACTOR:
            self.note(
                Message(
                    "readout-blur",
                    f"The readout blurs the images by {where}. This lowers CBF in grey matter and raises it "
                    "in white matter. The partial-volume-corrected maps (desc-pvcGM, desc-pvcWM) account "
                    "for it.",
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
    parameters = traits.Dict(traits.Str, traits.Instance(Parameter), mandatory=True, desc="each map's units")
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
    """Estimate the CBF of pure grey and white matter, and the ATT of pure grey matter, with their SDs."""

    input_spec = _CorrectionInputs
    output_spec = _CorrectionOutputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        if not inputs.tissue_file:
            return {"corrected": {}}
        image, tissues = load_image(inputs.mask_file, 3), load_image(inputs.tissue_file, 4).data
        grid = Volume(image.data > 0, image.affine)
        contributions = load_image(inputs.seen_tissue_file or inputs.tissue_file, 4).data
        if inputs.m0_file:
            contributions = partial_volume.m0_contributions(
                grid.with_data(load_image(inputs.m0_file, 3).data), contributions, grid.data
            )
        cbf = partial_volume.correct_partial_volume(
            grid.with_data(load_image(inputs.maps["cbf"], 3).data), contributions, grid.data
        )
        results = {("GM", "cbf"): cbf, ("WM", "cbf"): cbf}
        if "att" in inputs.maps:
            att_sd = load_image(path, 3).data if (path := inputs.sds.get("att")) else np.zeros(grid.shape)
            att = grid.with_data(load_image(inputs.maps["att"], 3).data)
            results["GM", "att"] = partial_volume.correct_transit_time(
                att, att_sd, contributions, cbf.values, grid.data
            )
        corrected = {
            f"{tissue}_{suffix}": self._publish_pure(tissue, suffix, pure, grid.with_data(tissues))
            for (tissue, suffix), pure in results.items()
        }
        quantity = "relative CBF" if inputs.relative else "CBF"
        self.describe(
            "partial volume",
            f"Grey- and white-matter {quantity} were separated by local linear "
            "regression on the tissue fractions (Asllani 2008), with a Gaussian kernel of "
            f"{partial_volume.KERNEL_FWHM_MM:g} mm FWHM.",
        )
        return {"corrected": corrected}

    def _publish_pure(
        self, tissue: str, suffix: str, pure: partial_volume.PureTissues, fractions: Volume
    ) -> str:
        """Publish one tissue's corrected map and its SD, and return the path of the map.

        Parameters
        ----------
        tissue, suffix
            "GM" or "WM", and the BIDS suffix of the parameter.
        pure
            The corrected values of both tissues.
        fractions
            (X, Y, Z, 3) unblurred tissue fractions. The maps are 0 where the tissue is nearly absent.
        """
        column, parameter = ("GM", "WM").index(tissue), self.inputs.parameters[suffix]
        threshold = partial_volume.MIN_TISSUE_FRACTION
        present = fractions.data[..., column] >= threshold
        label = (
            f"desc-relativepvc{tissue}" if self.inputs.relative and suffix == "cbf" else f"desc-pvc{tissue}"
        )
        text = f"{parameter.description}, of pure {tissue}; 0 where its fraction is below {threshold}"
        facts = {"Units": parameter.units, "KernelFWHM": partial_volume.KERNEL_FWHM_MM}
        values, sd = pure.values[..., column] * present, pure.sd[..., column] * present
        path = self.publish_image(f"{label}_{suffix}", values, fractions.affine, Description=text, **facts)
        self.publish_image(
            f"{label}sd_{suffix}", sd, fractions.affine, Description=f"{text}: standard deviation", **facts
        )
        return str(path)
