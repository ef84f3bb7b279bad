"""Registration of one ASL run to its subject's anatomy."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.anatomy.discovery import TISSUES
from ...formats.anatomy.manifest import load_anatomy, read_manifest
from ...formats.anatomy.user_transform import read_asl_to_t1w
from ...formats.io.atomic import write_bytes
from ...formats.io.images import load_image, read_header, save_image
from ...formats.io.transforms import write_itk_transforms
from ...messages import Message
from ...models.anatomy.coregistration import Coregistration, coregister
from ...models.anatomy.volume import Volume
from ...models.preprocessing.masking import brain_mask
from ...reports.anatomy import coregistration_figures
from ..base import Step, StepInputs, StepOutputs, optional_file

_DOUBTFUL_OVERLAP, _DOUBTFUL_AGREEMENT = 0.8, 0.45
_THIN_SLAB_MM = 15.0
_GIVEN_METHOD = "The transform from the ASL images to the T1-weighted image was supplied by the user."


class CoregisterInputs(StepInputs):
    """Inputs of ``Coregister``."""

    anatomy_file = optional_file("the manifest from PrepareAnatomy; with None nothing is done")
    reference_file = File(exists=True, mandatory=True, desc="the best static image, of any contrast")
    mask_file = File(exists=True, mandatory=True, desc="the run's brain mask")
    perfusion_file = optional_file("mean of control minus label")
    user_mask = traits.Bool(False, usedefault=True, desc="the mask is the user's, and may be part of a brain")
    user_transform_file = optional_file("from the ASL to the T1w, in place of a registration")
    original_t1w_file = traits.Either(None, traits.Str, usedefault=True, desc="that a FLIRT matrix is for")


class CoregisterOutputs(StepOutputs):
    """Outputs of ``Coregister``. Both are None if it failed."""

    tissue_file = optional_file("fractions of grey matter, white matter and CSF on the ASL grid")
    transform_file = optional_file("ITK transform that brings images from the ASL reference to the T1w")


class Coregister(Step):
    """Align a run with the T1w and bring the tissue maps to its grid. A failure is a warning."""

    input_spec = CoregisterInputs
    output_spec = CoregisterOutputs

    def execute(self) -> dict[str, Any]:
        """The scores are recorded under ``Coregistration``."""
        nothing = {"tissue_file": None, "transform_file": None}
        if not self.given("anatomy_file"):
            return nothing
        anatomy, anatomy_figures, facts = read_manifest(self.inputs.anatomy_file)
        self.record.update(facts)
        for path in anatomy_figures:
            self.publish(write_bytes(self.folder / path.name, path.read_bytes()))
        image = load_image(self.inputs.reference_file, 3)
        reference, mask = Volume(image.data, image.affine), load_image(self.inputs.mask_file, 3).data > 0
        perfusion = load_image(path, 3).data if (path := self.given("perfusion_file")) else None
        t1w, _, tissues = load_anatomy(anatomy)
        given = self._user_matrix(anatomy.t1w)
        try:
            whole = brain_mask(image.data, image.voxel_size) if self.inputs.user_mask else mask
            result = coregister(reference, whole, perfusion, t1w, tissues, given)
            self._describe(result, reference, perfusion, tissues)
            if result.problem:
                raise InputError(result.problem)
        except (InputError, np.linalg.LinAlgError) as error:
            self.warn(
                Message(
                    "coregistration-failed",
                    f"Registration to {facts['Anatomy']['T1w']} failed: {error}. The maps in ASL space "
                    "stand, without anything that needs anatomy. Check that both scans are of the same head"
                    f"{'' if given is None else ', and the direction of --asl-to-t1w'}.",
                )
            )
            return nothing
        self.warn(*_doubts(result, reference, whole))
        images = "reference was" if perfusion is None else "reference and perfusion-weighted images were"
        method = f"The ASL {images} rigidly registered to the tissue maps."
        self.describe("coregistration", method if given is None else _GIVEN_METHOD)
        return self._save(result, mask, reference.affine)

    def _user_matrix(self, t1w: Path) -> np.ndarray | None:
        if not (path := self.inputs.user_transform_file):
            return None
        self.note(Message("transform-given", f"{Path(path).name} placed the run in the T1w."))
        grids = map(read_header, (self.inputs.reference_file, self.inputs.original_t1w_file or t1w))
        return read_asl_to_t1w(Path(path), *grids)

    def _describe(
        self, result: Coregistration, reference: Volume, perfusion: np.ndarray | None, tissues: Volume
    ) -> None:
        self.record["Coregistration"] = {
            "Overlap": round(result.overlap, 3),
            "TissueCorrelation": round(result.agreement, 3),
            "Succeeded": result.problem is None,
        }
        caption = (
            f"{'Rejected, and not used. ' if result.problem else ''}The outlines are the T1w's. "
            f"The brain masks overlap by {result.overlap:.2f} (Dice); the tissue pattern correlates by "
            f"{result.agreement:.2f}."
        )
        for figure in coregistration_figures(reference, perfusion, tissues, result.matrix, caption):
            self.publish(self.save_figure(figure))

    def _save(self, result: Coregistration, mask: np.ndarray, affine: np.ndarray) -> dict[str, Path]:
        fractions = result.tissues * mask[..., None]
        for k, tissue in enumerate(TISSUES):
            description = f"The share of each voxel that is {tissue}, from the T1w"
            self.publish_image(
                f"label-{tissue}_probseg",
                fractions[..., k],
                affine,
                Units="fraction",
                Description=description,
            )
        to_asl = self.folder / "from-T1w_to-aslref_mode-image_xfm.txt"
        to_t1w = self.folder / "from-aslref_to-T1w_mode-image_xfm.txt"
        self.publish(write_itk_transforms(to_asl, [result.matrix]))
        return {
            "tissue_file": save_image(self.folder / "tissues.nii.gz", fractions, affine),
            "transform_file": self.publish(write_itk_transforms(to_t1w, [np.linalg.inv(result.matrix)])),
        }


def _doubts(result: Coregistration, reference: Volume, mask: np.ndarray) -> list[Message]:
    doubts = []
    if result.overlap < _DOUBTFUL_OVERLAP:
        doubts.append(f"their brain masks overlap by only {result.overlap:.2f} (Dice)")
    if result.agreement < _DOUBTFUL_AGREEMENT:
        doubts.append(
            f"the tissue pattern correlates by only {result.agreement:.2f}, as with heavy noise or "
            "distortion, another person's T1w, or left and right swapped"
        )
    thickness = (reference.spacing * reference.cropped(reference.box(mask)).shape).min()
    if thickness < _THIN_SLAB_MM and not result.given:
        doubts.append(f"a slab of {thickness:.3g} mm can be misplaced by several millimetres")
    text = Message(
        "coregistration-doubtful",
        f"Registration to the T1w is in doubt: {'; '.join(doubts)}. Check the outlines in the report.",
    )
    return [text] if doubts else []
