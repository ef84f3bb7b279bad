"""A subject's anatomy, prepared once for all of its runs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.anatomy.discovery import TISSUES, AnatomySource, Space
from ...formats.anatomy.manifest import load_anatomy, load_lesion, load_volume, write_manifest
from ...formats.anatomy.spaces import TEMPLATE
from ...formats.anatomy.template import load_template
from ...formats.io.images import save_image
from ...formats.io.transforms import write_itk_composite
from ...messages import Message
from ...models.anatomy.normalisation import Normalisation, Template, register_brain, register_head
from ...models.anatomy.preprocessing import Preprocessed, preprocess
from ...models.anatomy.volume import Volume
from ...reports import anatomy as figures
from ...reports.figures import RunFigure
from ..base import Step, StepInputs, StepOutputs

_MOST_ASYMMETRY = 0.1  # in correlation; healthy hemispheres differ by a few hundredths
_OWN_METHOD = (
    "The T1-weighted image was corrected for intensity bias (Van Leemput 1999), brain-extracted with a "
    "registered template, and"
)
_SEGMENTATION_METHOD = (
    "segmented into grey matter, white matter and CSF fractions with a partial-volume mixture model "
    "(Tohka 2004), with the template's help in the deep nuclei and at the ventricles."
)
_REUSED_METHOD = (
    "The preprocessed T1-weighted image and its tissue maps were taken from existing derivatives."
)
_TEMPLATE_METHOD = (
    f"The T1-weighted image was registered to the {TEMPLATE} template (Fonov 2011) by an affine transform "
    "and a demons warp (Thirion 1998) on local correlation."
)


class PrepareAnatomyInputs(StepInputs):
    """Inputs of ``PrepareAnatomy``."""

    source = traits.Instance(AnatomySource, mandatory=True, desc="what find_anatomy returned")
    source_files = traits.List(
        traits.Either(File(exists=True), traits.Str), desc="so that a change recomputes"
    )
    to_template = traits.Bool(
        True, usedefault=True, desc="register derivatives that lack the template's space"
    )


class AnatomyOutputs(StepOutputs):
    """Outputs of ``PrepareAnatomy`` and ``WriteAnatomy``."""

    anatomy_file = File(exists=True, desc="JSON that names the T1w, its mask, tissue maps and transforms")
    named_files = traits.List(File(exists=True), desc="the new files that it names, which Nipype must keep")


class PrepareAnatomy(Step):
    """Process a raw T1w, or take over sMRIPrep's results. Raises ``InputError`` if it is unusable."""

    input_spec = PrepareAnatomyInputs
    output_spec = AnatomyOutputs

    def execute(self) -> dict[str, Any]:
        """Write the manifest; images that aslflow made are also derivatives."""
        source = self.inputs.source
        self.warn(*source.warnings)
        self.note(*source.notes)
        self._figures: list[Path] = []
        self.record["Anatomy"] = {
            "T1w": source.t1w.name,
            "Route": "derivatives" if source.mask else "raw T1w",
        }
        self.describe("anatomy", _REUSED_METHOD if source.mask else f"{_OWN_METHOD} {_SEGMENTATION_METHOD}")
        anatomy = self._reuse(source) if source.mask else self._process(source)
        return {
            "anatomy_file": write_manifest(self.folder / "anatomy.json", anatomy, self._figures, self.record),
            "named_files": [
                str(path) for path in (*anatomy.files, *self._figures) if path.parent == self.folder
            ],
        }

    def _process(self, source: AnatomySource) -> AnatomySource:
        head, template = load_volume(source.t1w), load_template()
        lesion = load_lesion(source.lesion, head) if source.lesion else None
        try:
            result = preprocess(head, template, lesion)
        except InputError as error:
            raise InputError(f"{source.t1w}: {error}. Check the image, or pass --derivatives.") from error
        self._remark(source, result)
        affine = result.t1w.affine
        # Shorter mantissas make the files a third smaller and quicker to write.
        fractions = np.round(result.tissues * 256) / 256
        labels = np.zeros(result.mask.shape, np.uint8)
        inside = result.tissues[result.mask]
        labels[result.mask] = (inside.argmax(axis=-1) + 1) * inside.any(axis=-1)
        self.publish_image("dseg", labels, affine, Description="1 grey matter, 2 white matter, 3 CSF")
        self._draw(figures.segmentation_figure(result.t1w, result.mask, result.tissues))
        return AnatomySource(
            source.name,
            self.publish_image("desc-preproc_T1w", result.t1w.data, affine, SkullStripped=False),
            self.publish_image("desc-brain_mask", result.mask, affine, Type="Brain"),
            tuple(
                self.publish_image(f"label-{tissue}_probseg", fractions[..., k], affine, Units="fraction")
                for k, tissue in enumerate(TISSUES)
            ),
            (self._template_space(result.t1w, template, result.normalisation, result.template_correlation),),
        )

    def _remark(self, source: AnatomySource, result: Preprocessed) -> None:
        if source.lesion:
            text = f"{source.lesion.name} was left out of the T1w's fits, and counts as no tissue."
            self.note(Message("lesion-masked", text))
            self.describe("lesion", "A lesion mask was left out of those steps.")
        if result.asymmetry > _MOST_ASYMMETRY:
            text = (
                f"One hemisphere of {source.t1w.name} matches the template poorly, as with a large lesion, "
                "so the brain mask, tissue maps and template space may be wrong there. Check the report, "
                f"and mark any lesion in {source.name}_label-lesion_roi.nii.gz beside the T1w."
            )
            self.warn(Message("t1w-asymmetric", text))
        if result.faint:
            text = (
                f"Grey and white matter look alike in {source.t1w.name}, as after contrast agent, so the "
                "template divided them. Tissue means and partial-volume-corrected CBF are rough; use a T1w "
                "with more contrast if there is one."
            )
            self.warn(Message("t1w-faint", text))
            self.describe("anatomy", f"{_OWN_METHOD} divided into tissues by that template's maps.")

    def _reuse(self, source: AnatomySource) -> AnatomySource:
        t1w, mask, tissues = load_anatomy(source)
        self.warn(*_tissue_doubts(source, t1w, tissues))
        self._draw(figures.segmentation_figure(t1w, mask.data, tissues.data))
        others = tuple(space for space in source.spaces if space.name != TEMPLATE)
        given = [space for space in source.spaces if space.name == TEMPLATE]
        if not self.inputs.to_template or (given and given[0].grids):
            return source
        template = load_template()
        if given:
            return replace(source, spaces=(*others, replace(given[0], grids=self._template_grid(template))))
        brain = t1w.holding(t1w.data * mask.data)
        try:
            normalisation, (score, *_) = register_brain(brain, template, register_head(brain, template))
        except InputError as error:
            self.warn(
                Message(
                    "template-registration-failed",
                    f"{source.t1w.name} could not be registered to {TEMPLATE}: {error}.",
                )
            )
            return source
        return replace(source, spaces=(*others, self._template_space(t1w, template, normalisation, score)))

    def _template_space(self, t1w: Volume, template: Template, found: Normalisation, score: float) -> Space:
        forward = self.folder / f"from-T1w_to-{TEMPLATE}_mode-image_xfm.h5"
        reverse = self.folder / f"from-{TEMPLATE}_to-T1w_mode-image_xfm.h5"
        grid, inverse = found.field.affine, np.linalg.inv(found.matrix)
        self.publish(write_itk_composite(forward, found.matrix, found.field.data, grid, field_first=True))
        self.publish(write_itk_composite(reverse, inverse, found.inverse_field.data, grid, field_first=False))
        near = template.around_brain
        self._draw(
            figures.template_figure(found.to_template(t1w), near.brain, near.tissues[..., 1], TEMPLATE)
        )
        self.record["Anatomy"]["TemplateCorrelation"] = round(score, 3)
        self.describe("template", _TEMPLATE_METHOD)
        return Space(TEMPLATE, forward, self._template_grid(template))

    def _template_grid(self, template: Template) -> tuple[tuple[str, Path], ...]:
        return (("", save_image(self.folder / "template.nii.gz", template.brain, template.t1w.affine)),)

    def _draw(self, figure: RunFigure) -> None:
        self._figures.append(self.save_figure(figure))


def _tissue_doubts(source: AnatomySource, t1w: Volume, tissues: Volume) -> list[Message]:
    """Registration fits any order of the tissues equally well, so only the T1w can show a wrong one."""
    grey, white, csf = (
        float(np.median(t1w.data[pure])) if pure.any() else np.nan
        for pure in np.moveaxis(tissues.data > 0.5, -1, 0)
    )
    doubt = Message(
        "tissues-mislabelled",
        f"The tissue maps may be mislabelled: in {source.t1w.name}, CSF, grey and white matter read "
        f"{csf:.3g}, {grey:.3g} and {white:.3g}, and past infancy each is brighter than the one before. "
        f"Check {source.tissues[0].name}; in a dseg, 1 must be grey matter, 2 white matter and 3 CSF.",
    )
    return [doubt] if csf > grey or grey > white else []
