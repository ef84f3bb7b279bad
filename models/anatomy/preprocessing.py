"""From a raw T1w to a brain mask, tissue fractions and a registration to the template."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .bias import correct_bias
from .deep_structures import deep_priors, mend_deep_tissues
from .extraction import extract_brain
from .normalisation import Normalisation, Template, filled, register_brain, register_head
from .segmentation import is_faint, segment, segment_faint, tissue_levels
from .volume import Volume

_FINEST_MM = 0.75
_LEAST_EXTENT_MM = 80
_LEAST_COVERAGE = 0.85
_MARGIN_MM = 12.0


@dataclass(frozen=True, eq=False)
class Preprocessed:
    """A bias-corrected T1w with its mask and tissue fractions, and how well it matches the template.

    If it is ``faint``, the template and not the image divided grey from white matter. ``asymmetry`` is by
    how much the other hemisphere falls short of ``template_correlation``.
    """

    t1w: Volume
    mask: np.ndarray
    tissues: np.ndarray
    normalisation: Normalisation
    template_correlation: float
    faint: bool = False
    asymmetry: float = 0.0


def preprocess(head: Volume, template: Template, lesion: Volume | None = None) -> Preprocessed:
    """Raises ``InputError``, with the reason, for an image that is not a T1w of a whole human brain.

    A ``lesion`` mask, on any grid, is left out of every fit. It is part of the brain, and of no tissue.
    """
    head = _prepared(head)
    rough = register_head(head, template, lesion)
    atlas = rough.to_subject(
        template.t1w.holding(np.concatenate([template.tissues, template.brain[..., None]], -1))
    )
    expected = atlas.holding(atlas.data[..., 3])
    coverage = head.holding(np.ones(head.shape)).at(atlas.points(expected.data > 0.5), order=0).mean()
    if coverage < _LEAST_COVERAGE:
        raise InputError(f"it holds only {coverage:.0%} of a brain")
    t1w = correct_bias(head, atlas.holding(atlas.data[..., :3]), lesion)

    box = t1w.box_around(atlas.points(atlas.holding(expected.data > 0.5).within(_MARGIN_MM)))
    near = filled(t1w.cropped(box), lesion)
    diseased = np.zeros(near.shape, bool) if lesion is None else lesion.on(near).data > 0.5
    within = expected.data > 0.5
    levels = tissue_levels(near.at(atlas.points(within)), atlas.data[within][:, :3])
    brain = extract_brain(near, expected.on(near).data > 0.5, levels) | diseased
    normalisation, scores = register_brain(near.holding(near.data * brain), template, rough, lesion)

    mask, tissues = np.zeros(t1w.shape, bool), np.zeros((*t1w.shape, 3), np.float32)
    mask[box] = brain
    tissues[box], faint = _tissues(near, brain & ~diseased, normalisation, template)
    return Preprocessed(t1w, mask, tissues, normalisation, scores[0], faint, scores[0] - scores[-1])


def _tissues(
    image: Volume, mask: np.ndarray, normalisation: Normalisation, template: Template
) -> tuple[np.ndarray, bool]:
    atlas = template.t1w.holding(template.tissues)
    priors = normalisation.to_subject(atlas).at(image.points(mask))
    levels = tissue_levels(image.data[mask], priors)
    faint = is_faint(levels)
    fractions = (segment_faint if faint else segment)(image, mask, priors, levels)
    # The template's own contrast stands in where the image has none.
    levels = tissue_levels(template.t1w.data[template.brain], atlas.data[template.brain]) if faint else levels
    mend_deep_tissues(image.holding(fractions), normalisation.to_subject(deep_priors(atlas)), levels)
    return fractions, faint


def _prepared(head: Volume) -> Volume:
    extent = head.spacing * head.shape
    if extent.min() < _LEAST_EXTENT_MM or extent.max() > 1000:
        raise InputError(f"it spans {' x '.join(f'{mm:.3g}' for mm in extent)} mm, which is not a human head")
    # MP2RAGE is sometimes saved from -0.5 to 0.5.
    data = np.maximum(head.data - min(np.percentile(head.data[::3, ::3, ::3], 1), 0), 0)
    if np.count_nonzero(data > data.mean()) * head.voxel_ml < 100:
        raise InputError("it is empty or nearly so")
    head = head.holding(data.astype(np.float32))
    # Finer voxels cost time and memory, and add nothing at the resolution of ASL.
    return head.coarsened(1.0) if np.cbrt(head.spacing.prod()) < _FINEST_MM else head
