"""What the steps that measure a run's maps share: their inputs, and the samples of the maps' noise."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ...formats.anatomy.discovery import TISSUES
from ...formats.io.images import load_image
from ...models.anatomy.volume import Volume
from ...models.estimators.noise_samples import noise_samples
from ...models.numerics.voxel_rows import image_from_rows, voxel_rows
from ...models.parameters import RELATIVE_MAPS, Parameter
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from ..base import Step, StepInputs, optional_file
from .run_maps import AUXILIARY_ENDINGS, CALIBRATION_M0, RunMaps, is_noise


class RunMapsInputs(StepInputs):
    """The inputs from which ``load_run_maps`` reads."""

    maps = traits.Dict(traits.Str, File(exists=True), mandatory=True, desc="by BIDS suffix, with cbf")
    parameters = traits.Dict(traits.Str, traits.Instance(Parameter), mandatory=True, desc="each map's units")
    mask_file = File(exists=True, mandatory=True, desc="the run's brain mask")
    relative = traits.Bool(False, usedefault=True, desc="CBF has no absolute scale")
    fit_files = traits.List(File(exists=True), usedefault=True, desc="the fit's derivatives")
    noise_files = traits.List(File(exists=True), usedefault=True, desc="the derivatives of SampleNoise")
    tissue_file = optional_file("fractions of grey matter, white matter and CSF, from Coregister")
    m0_file = optional_file("the M0 that CBF was divided by")


def load_run_maps(step: Step, more: Sequence[str] = ()) -> tuple[Volume, RunMaps]:
    """Load the brain mask and the images of a step with ``RunMapsInputs``, and the maps in ``more``."""
    inputs = step.inputs
    paths = {
        f"desc-relative_{suffix}" if inputs.relative and suffix in RELATIVE_MAPS else suffix: path
        for suffix, path in inputs.maps.items()
    }
    derivatives = [path for name in ("fit_files", "noise_files") for path in step.given(name) or ()]
    auxiliary = [p for p in derivatives if _ending(p) in AUXILIARY_ENDINGS and p.endswith(".nii.gz")]
    paths |= {_ending(path): path for path in (*more, *auxiliary)}
    if m0_file := step.given("m0_file"):
        paths[CALIBRATION_M0] = m0_file
    images = {ending: load_image(path, 4 if is_noise(ending) else 3).data for ending, path in paths.items()}
    if tissue_file := step.given("tissue_file"):
        tissues = load_image(tissue_file, 4).data
        images |= {f"label-{tissue}_probseg": tissues[..., k] for k, tissue in enumerate(TISSUES)}
    units = {suffix: parameter.units for suffix, parameter in inputs.parameters.items()}
    image = load_image(inputs.mask_file, 3)
    mask = Volume(image.data > 0, image.affine)
    return mask, RunMaps(mask.data, images, units)


def _ending(path: str) -> str:
    """Return a file's name without its folder and extensions."""
    return Path(path).name.partition(".")[0]


class _NoiseInputs(RunMapsInputs):
    differences_file = optional_file("4D: control minus label; with None nothing is done")
    difference_timing = traits.Instance(Acquisition, desc="the timing table of differences_file")
    constants = traits.Instance(Constants, mandatory=True, desc="the run's constants")


class SampleNoise(Step):
    """Publish samples of the noise in CBF and ATT, from which regional values get their standard errors."""

    input_spec = _NoiseInputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        if not (path := self.given("differences_file")):
            return {}
        mask, run = load_run_maps(self)
        maps = {"cbf": run.unsmoothed(run.flow)[run.mask]}
        if "att" in run.images:
            maps["att"] = run.images["att"][run.mask]
        differences = voxel_rows(load_image(path, 4).data, run.mask)
        found = noise_samples(differences, inputs.difference_timing, inputs.constants, run.mask, maps)
        for suffix, samples in found.items():
            image = image_from_rows(samples, run.mask)
            text = (
                f"Samples of the noise in {suffix.upper()}. The variance of a weighted sum of voxels is the "
                "sum over the volumes of the square of that weighted sum."
            )
            ending = f"desc-{'relative' if inputs.relative and suffix == 'cbf' else ''}noise_{suffix}"
            self.publish_image(ending, image, mask.affine, Description=text, Units=run.units[suffix])
        return {}
