"""The brain mask of a run."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.numerics.resampling import resample
from ...models.preprocessing import perfusion_mask
from ...models.preprocessing.lesion_mask import perfused_lesions
from ...models.preprocessing.masking import brain_mask
from ...models.preprocessing.subtraction import mean_difference
from ...models.quality.regions import coverage
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs, optional_file

_LIKE_ANATOMY = (0.75, 1.25)  # of the T1w's brain volume; blur and the rim of CSF add about a tenth
_TRUSTED_AGREEMENT = 0.45


class _Inputs(StepInputs):
    series_file = File(
        exists=True, mandatory=True, desc="4D ASL series in scanner units, after motion correction"
    )
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the timing table of series_file")
    m0_volumes_file = optional_file("4D, scanner units: M0 on the same grid")
    usable_file = optional_file("3D mask of the voxels that were measured")
    user_mask_file = optional_file("a 3D mask on any grid, used in place of ours")
    anatomy_file = optional_file("the manifest from PrepareAnatomy, to settle a mask that is in doubt")


class _Outputs(StepOutputs):
    mask_file = File(exists=True, desc="3D mask of the brain")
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
            mask, helpers = self._find_brain(series, reference)
            text = f"The brain mask was drawn from {' and '.join(dict.fromkeys([source, *helpers]))}."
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
        if len(paired := self.inputs.acquisition.without_later_echoes().indices("label", "control")):
            return np.abs(series.data[..., paired]).mean(axis=3), "the mean of the series"
        difference = mean_difference(series.data, self.inputs.acquisition)
        if difference is None:
            raise InputError("The context table lists no label, control, deltam or cbf volume.")
        return difference, "the perfusion image"

    def _find_brain(self, series: Image, reference: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The mask, and the other images that changed it."""
        acquisition, sizes = self.inputs.acquisition, series.voxel_size
        static = brain_mask(reference, sizes)
        perfusion = perfusion_mask.perfusion_image(series.data, acquisition, static)
        mask, leaked = static, False
        if perfusion is not None and static.any():
            if not (self.inputs.m0_volumes_file or len(acquisition.indices("label", "control"))):
                perfused = perfusion_mask.perfused_region(perfusion, sizes)
                return (perfused if perfused.any() else static), []
            if not self.inputs.m0_volumes_file and acquisition.background_suppression:
                # Suppression can leave the scalp as bright as the brain.
                perfused = perfusion_mask.perfused_part(static, perfusion, series.affine)
                mask = perfused if perfused.sum() > 0.4 * static.sum() else static
            elif (trimmed := perfusion_mask.without_scalp(static, perfusion, series.affine)) is not None:
                mask, leaked = trimmed, True
            else:
                mask = static | perfused_lesions(reference, perfusion, static, series.affine)
        helpers = ["the perfusion image"] * bool((mask != static).any())
        if (brain := self._anatomical_brain(series, reference, perfusion, mask, leaked)) is not None:
            return brain, [*helpers, "the T1w's tissue maps"]
        if leaked:
            self.note(
                Message(
                    "mask-trimmed",
                    "The static image joins the brain to scalp or muscle, so the "
                    f"{1 - mask.sum() / static.sum():.0%} of its mask that lay outside the perfused brain "
                    "was cut away.",
                )
            )
        return mask, helpers

    def _anatomical_brain(
        self,
        series: Image,
        reference: np.ndarray,
        perfusion: np.ndarray | None,
        mask: np.ndarray,
        leaked: bool,
    ) -> np.ndarray | None:
        """The T1w's brain on the series' grid, if the mask is in doubt and the two can be registered."""
        if not self.inputs.anatomy_file:
            return None
        from ...formats.anatomy.manifest import load_anatomy, load_volume, read_manifest
        from ...models.anatomy.coregistration import coregister
        from ...models.anatomy.volume import Volume

        anatomy = read_manifest(self.inputs.anatomy_file)[0]
        if anatomy.mask is None:
            return None
        own, sizes = load_volume(anatomy.mask), series.voxel_size
        expected = (own.data > 0.5).sum() * np.prod(own.spacing) * coverage(mask, sizes)
        if (
            not leaked
            and _LIKE_ANATOMY[0] < mask.sum() * np.prod(sizes) / (expected or np.inf) < _LIKE_ANATOMY[1]
        ):
            return None
        try:
            t1w, _, tissues = load_anatomy(anatomy)
            placed = coregister(Volume(reference, series.affine), mask, perfusion, t1w, tissues)
        except (InputError, np.linalg.LinAlgError):
            return None  # the registration step meets the same fault, and reports it
        if placed.problem or placed.agreement < _TRUSTED_AGREEMENT:
            return None
        brain = (placed.tissues.sum(axis=-1) > 0.5) & (reference > 0.1 * np.median(reference[mask]))
        text = f"The mask from the ASL images was in doubt, so the brain of {anatomy.t1w.name} replaced it."
        self.note(Message("mask-from-anatomy", text))
        return brain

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
