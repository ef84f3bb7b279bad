"""Brain extraction: the registered template says roughly where, and the image says exactly."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .volume import Volume

_CORE_MM, _REACH_MM = 6.0, 4.0
_OPENING_MM, _CLOSING_MM = 2.5, 5.0


def extract_brain(image: Volume, expected: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The brain with its ventricles and sulci, near the ``expected`` mask.

    ``levels`` are the rough intensities of grey matter, white matter and CSF.
    """
    grey, white, csf = levels

    def grown(mask: np.ndarray, distance: float) -> np.ndarray:
        return image.holding(mask).within(distance)

    core, reach = ~grown(~expected, _CORE_MM), grown(expected, _REACH_MM)
    smooth = image.smoothed(0.5).data
    bright = smooth > white + max(0.7 * (white - grey), 0.15 * white)
    tissue = (smooth > csf + 0.5 * (grey - csf)) & ~bright & reach
    tissue |= enhancing(image.holding(bright & reach), core)
    # Dura, sinuses and marrow are as bright as cortex, but join it only by thin bridges.
    pieces, _ = ndimage.label(~grown(~(tissue | core), _OPENING_MM) | core)
    solid = np.isin(pieces, np.unique(pieces[core]))
    brain = grown(solid, _OPENING_MM + 0.5) & tissue | core
    # Growing by more than is taken back keeps the voxels that are only partly cortex.
    closed = ~grown(~grown(brain, _CLOSING_MM), _CLOSING_MM - 1)
    return ndimage.binary_fill_holes(closed) & ((smooth > 0.25 * csf) | core)


def enhancing(bright: Volume, core: np.ndarray) -> np.ndarray:
    """The bright voxels that are tumour and not fat: those near a mass in the brain's ``core``."""
    step = bright.spacing.min()
    # Vessels are too thin to survive this; it works within slices, which may be thick.
    width = np.maximum(np.round(2 * _OPENING_MM / bright.spacing), 1).astype(int)
    masses = ndimage.minimum_filter(bright.data & core, width)
    steps = int(np.ceil(2 * (_CORE_MM + _REACH_MM) / step))
    return ndimage.binary_dilation(masses, iterations=steps, mask=bright.data) if masses.any() else masses
