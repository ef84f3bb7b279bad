"""A run before and after distortion correction."""

from __future__ import annotations

import numpy as np

from ..models.anatomy.volume import Volume
from ..models.preprocessing.masking import brain_mask
from .colours import OCEAN, ColourScale
from .figures import RunFigure
from .mosaic import Outline, mosaic

_BRAIN = "#ff5c5c"


def distortion_figures(
    before: Volume, after: np.ndarray, undistorted: np.ndarray | None, shift: np.ndarray, applied: bool
) -> list[RunFigure]:
    """Both states under one outline, that of the field map's picture if it has one; and the shift in mm."""
    picture, whose = (after, "corrected image") if undistorted is None else (undistorted, "field map")
    outlines = [Outline(brain_mask(picture, tuple(before.spacing)), _BRAIN, f"brain in the {whose}")]
    region, size = outlines[0].mask | brain_mask(after, tuple(before.spacing)), np.abs(shift)
    verdict = "" if applied else "Rejected, and not used. "
    scale = ColourScale(4 * float(np.ceil(size[region].max(initial=0.1) / 4)), OCEAN, "mm")
    return [
        RunFigure(
            "desc-sdcbefore_asl",
            "Distortion: before correction",
            "The outline is undistorted, and the same in the next figure.",
            mosaic(before.data, before.affine, region, outlines=outlines),
        ),
        RunFigure(
            "desc-sdcafter_asl",
            "Distortion: after correction",
            f"{verdict}The frontal and temporal lobes should now follow the outline more closely.",
            mosaic(after, before.affine, region, outlines=outlines),
        ),
        RunFigure(
            "desc-shift_fieldmap",
            "Distortion: how far signal was displaced",
            f"{verdict}It should be smooth, and largest above the sinuses and the ears.",
            mosaic(size, before.affine, region, scale),
        ),
    ]
