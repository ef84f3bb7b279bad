"""Outline figures that show whether segmentation and registration fit."""

from __future__ import annotations

import numpy as np

from ..models.anatomy.volume import Volume
from .figures import RunFigure
from .mosaic import Outline, mosaic

_BRAIN, _WHITE = "#ff5c5c", "#35d0ff"
_SHOWN_MM = 1.5


def segmentation_figure(t1w: Volume, mask: np.ndarray, tissues: np.ndarray) -> RunFigure:
    """The T1w under its own brain mask and white matter."""
    box = t1w.box(mask, 20)
    layers = _layers(t1w.cropped(box), mask[box], tissues[box][..., 1])
    return RunFigure(
        ending="desc-segmentation_T1w",
        title="Brain extraction and segmentation",
        caption="The T1w. The outlines should follow the brain's surface and the edge of white matter.",
        svg=_outlined(layers.on(layers.grid(_SHOWN_MM))),
    )


def template_figure(warped: Volume, brain: np.ndarray, white: np.ndarray, space: str) -> RunFigure:
    """The T1w in the template's space, under the template's outlines."""
    return RunFigure(
        ending="desc-template_T1w",
        title=f"T1w in {space} space",
        caption="The outlines are the template's. Its white matter is an average, so only large folds match.",
        svg=_outlined(_layers(warped, brain, white)),
    )


def coregistration_figures(
    reference: Volume, perfusion: np.ndarray | None, tissues: Volume, matrix: np.ndarray, caption: str
) -> list[RunFigure]:
    """The ASL images under the T1w's outlines, which are drawn finer than their voxels."""
    factors = np.maximum(np.round(reference.spacing / _SHOWN_MM), 1).astype(int)
    affine = reference.affine @ np.diag([*1 / factors, 1])
    affine[:3, 3] += reference.affine[:3, :3] @ (0.5 / factors - 0.5)
    fine = Volume(np.zeros(factors * reference.shape, bool), affine)
    smooth = tissues.on(fine, matrix).smoothed(2.0)

    def drawn(image: np.ndarray, ending: str, kind: str, text: str) -> RunFigure:
        shown = fine.holding(np.maximum(reference.holding(image).on(fine).data, 0))
        svg = _outlined(_layers(shown, smooth.total(), smooth.data[..., 1]))
        return RunFigure(f"desc-{ending}_asl", f"Registration to the T1w: {kind} image", text, svg)

    figures = [drawn(reference.data, "coreg", "reference", caption)]
    if perfusion is not None:
        text = "Bright grey matter should lie between the two outlines."
        figures.append(drawn(perfusion, "coregperfusion", "perfusion-weighted", text))
    return figures


def ventricles_figure(m0: Volume, mask: np.ndarray, ventricles: np.ndarray) -> RunFigure:
    """The M0 image under the voxels that calibrate it."""
    heights = np.flatnonzero(ventricles.any(axis=(0, 1)))
    shown = mask & np.isin(np.arange(mask.shape[2]), range(heights[0] - 1, heights[-1] + 2))
    return RunFigure(
        ending="desc-ventricles_M0map",
        title="The ventricles that calibrate CBF",
        caption="The M0 image. The outline should hold the lateral ventricles, and no tissue.",
        svg=mosaic(m0.data, m0.affine, shown, outlines=[Outline(ventricles, _WHITE, "ventricles")]),
    )


def _layers(image: Volume, brain: np.ndarray, white: np.ndarray) -> Volume:
    return image.holding(np.stack([image.data, brain, white], axis=-1))


def _outlined(layers: Volume) -> str:
    brain, white = layers.data[..., 1] > 0.5, layers.data[..., 2] > 0.5
    outlines = [Outline(white, _WHITE, "white matter"), Outline(brain, _BRAIN, "brain")]
    return mosaic(layers.data[..., 0], layers.affine, brain if brain.any() else ~brain, outlines=outlines)
