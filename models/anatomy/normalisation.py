"""Registration of a T1w to the template."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError
from ..numerics.resampling import move
from .bias import correct_bias
from .extraction import enhancing
from .head_search import find_brain, flatten
from .segmentation import is_faint, tissue_levels
from .volume import Volume, correlation
from .warping import invert, warp

_ROUGH_LEVELS = ((4.0, 25),)
_FINE_LEVELS = ((4.0, 20), (2.0, 10))
_MARGIN_MM = 10.0
_REACH = 5  # voxels; how far the warp may carry the edge of a part of the template
_AROUND_LESION_MM = 6.0
# Real heads reach 0.8 to 0.9; the warp can lift a wrong fit above 0.6.
_LEAST_CORRELATION = 0.7
# With only ventricles and fissures to match, real heads reach 0.75 to 0.8, and wrong fits 0.35.
_LEAST_FAINT_CORRELATION = 0.55


@dataclass(frozen=True, eq=False)
class Template:
    """A brain-only T1w with its mask, and grey matter, white matter and CSF along a fourth axis."""

    t1w: Volume
    brain: np.ndarray
    tissues: np.ndarray

    @cached_property
    def around_brain(self) -> Template:
        """Without the empty margins."""
        box = self.t1w.box(self.brain, _MARGIN_MM)
        return Template(self.t1w.cropped(box), self.brain[box], self.tissues[box])

    @cached_property
    def inner(self) -> np.ndarray:
        """The voxels that are brain in anyone, once the outlines match roughly."""
        return ~self.t1w.holding(~self.brain).within(6)


@dataclass(frozen=True, eq=False)
class Normalisation:
    """A template point ``x`` lies at ``matrix(x + field(x))`` in the subject."""

    matrix: np.ndarray
    field: Volume

    @cached_property
    def inverse_field(self) -> Volume:
        """What follows the inverse matrix, on the way from the subject to the template."""
        return invert(self.field)

    def to_template(self, image: Volume) -> Volume:
        """A subject's image on the field's grid."""
        return self.field.holding(image.at(move(self.matrix, self.field.points() + self.field.data)))

    def to_subject(self, image: Volume) -> Volume:
        """A template image in the subject's world, at the field's resolution."""
        field = self.inverse_field.cropped(
            self.field.box_around(move(image.affine, np.array([[-_REACH] * 3, np.add(image.shape, _REACH)])))
        )
        return Volume(image.at(field.points() + field.data), self.matrix @ field.affine)


def register_head(head: Volume, template: Template, lesion: Volume | None = None) -> Normalisation:
    """A rough registration of a T1w that may have bias, a skull and a neck. A ``lesion`` does not pull."""
    template = template.around_brain
    coarse = head.coarsened(2.0)
    matrix = find_brain(flatten(filled(coarse, lesion)), template.t1w, template.brain)
    priors = Volume(template.tissues, matrix @ template.t1w.affine)
    even = filled(correct_bias(coarse, priors, lesion), lesion)
    fixed, moving, _ = _alike(even, priors, template)
    region = template.t1w.holding(template.brain).within(4)
    if lesion is not None:
        region &= lesion.on(fixed, matrix).data < 0.5
    return Normalisation(matrix, warp(fixed, region, moving, matrix, _ROUGH_LEVELS))


def register_brain(
    brain: Volume, template: Template, rough: Normalisation, lesion: Volume | None = None
) -> tuple[Normalisation, list[float]]:
    """Refine a registration on a corrected, brain-only T1w; also each hemisphere's correlation with the
    template, the better first."""
    template = template.around_brain
    brain = brain.cropped(brain.box(brain.data > 0, _MARGIN_MM))
    priors = rough.to_subject(template.t1w.holding(template.tissues))
    fixed, moving, faint = _alike(brain, priors, template)
    healthy = np.ones_like(template.brain) if lesion is None else rough.to_template(lesion).data < 0.5
    result = Normalisation(
        rough.matrix, warp(fixed, healthy, moving, rough.matrix, _FINE_LEVELS, rough.field)
    )
    least = _LEAST_FAINT_CORRELATION if faint else _LEAST_CORRELATION
    return result, _checked(result.to_template(moving.smoothed(1.0)), fixed, template.inner & healthy, least)


def filled(image: Volume, lesion: Volume | None) -> Volume:
    """With a lesion as bright as the tissue around it, so that it passes for brain."""
    if lesion is None or not (inside := lesion.on(image).data > 0.25).any():
        return image
    box = image.box(inside, _AROUND_LESION_MM)
    around = image.data[box][~inside[box]]
    return image.holding(np.where(inside, np.percentile(around, 60) if around.size else 0, image.data))


def _alike(image: Volume, priors: Volume, template: Template) -> tuple[Volume, Volume, bool]:
    """The template and the image, with each tissue equally bright in both, and nothing darker than CSF.

    Otherwise dim cortex is taken for the outside of the brain. Also whether the image ``is_faint``.
    """
    inside = priors.total() > 0.5
    values = image.at(priors.points(inside))
    grey, white, csf = levels = tissue_levels(values[values > 0], priors.data[inside][values > 0])
    wanted = tissue_levels(template.t1w.data[template.brain], template.tissues[template.brain])
    ceiling = np.inf
    if is_faint(levels):
        # The template's white matter would be matched to noise, so it is hidden as well.
        grey, white = 0.95 * min(grey, white), max(grey, white)
        ceiling = wanted[1] = wanted[0]
    # What is far brighter than white matter is fat, which the template lacks, or within the brain a tumour.
    inner, near = (priors.holding(part).on(image, order=0).data > 0 for part in (template.inner, inside))
    data = np.where(enhancing(image.holding(near & (image.data > 1.2 * white)), inner), white, image.data)
    matched = np.interp(data, [csf, grey, white, 1.2 * white, 1.5 * white], wanted[[2, 0, 1, 1, 2]])
    fixed = np.clip(template.t1w.data, matched.min(), ceiling)
    return (
        template.t1w.holding(fixed.astype(np.float32)),
        image.holding(matched.astype(np.float32)),
        is_faint(levels),
    )


def _checked(moved: Volume, fixed: Volume, region: np.ndarray, least: float) -> list[float]:
    """Each hemisphere's correlation. Only the better must reach ``least``: a lesion can spoil the other.

    ``region`` is well inside the brain, where no outline can flatter it.
    """
    right = fixed.points()[..., 0] > 0
    halves = [half for half in (region & right, region & ~right) if half.sum() > 0.25 * region.sum()]
    scores = sorted((correlation(moved.data[half], fixed.data[half]) for half in halves), reverse=True) or [
        0.0
    ]
    if scores[0] < least:
        raise InputError(
            "no human brain was found: after registration it correlates with the template by only "
            f"{scores[0]:.2f}, where {least} is needed"
        )
    return scores
