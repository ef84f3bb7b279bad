"""White matter's shorter T1. At grey matter's, it would read a fifth to a third too low."""

from __future__ import annotations

import numpy as np

from ..contract import FitInput
from ..spatial.predictors import NEAR, WIDE, Normal, Windows
from ..spatial.shrinkage import graded
from ..tissue_t1 import white_signal_share

# Relaxometry gives 0.62 (Bladt 2020, Table 1), but label spends part of its life in blood in either tissue.
T1_RATIO = 0.75
DOUBT = 0.3  # of the correction: the relaxometry ratio is two such SDs away
GREY_QUANTILE = 0.85  # a third of a brain's voxels are mostly grey matter, and this is their middle
_FEWEST_VOXELS = 1000  # fewer may not hold both tissues
_CONTRAST = 3.5  # grey matter has three times the flow of white, which also reads low until it is corrected
_LEAST_CONTRAST = 1.5  # a brain shows at least this much, however blurred
_BRIGHTNESS_CLASSES = 9
_MOSTLY_WHITE = (0.35, 0.65)  # the usual share at a brightness, between which brightness comes to decide
_RARELY_WHITE = (0.15, 0.6)  # of the highest usual share, between which low flow comes to count
_INFARCT = (0.25, 0.75)  # of white matter's flow, below which there is nothing to correct


class Tissues:
    """What tells white matter from grey: the tissue fractions, or else flow and the brightness of M0."""

    def __init__(self, data: FitInput, windows: Windows | None) -> None:
        self.data, self.windows = data, windows if data.mask.sum() >= _FEWEST_VOXELS else None
        self.brightness = None
        m0 = data.m0 if data.tissue_fractions is None else None
        if self.windows is not None and m0 is not None and np.ptp(m0) > 1e-3 * m0.max():
            self.brightness = _brightness_classes(m0, self.windows)

    @property
    def guide(self) -> np.ndarray | None:
        """(V, n) measures of tissue, from which flow's prior may learn."""
        if self.data.tissue_fractions is not None:
            return self.data.tissue_fractions[:, :2]
        return None if self.brightness is None else self.brightness[1:].T.astype(float)

    def white_share(self, cbf: np.ndarray) -> tuple[np.ndarray, str] | None:
        """White matter's (V,) share of the signal, and what told it. None if no rule applies."""
        if self.data.t1_tissue is not None:
            return None
        if self.data.tissue_fractions is not None:
            return white_signal_share(self.data.tissue_fractions), "the tissue fractions"
        if self.windows is None:
            return None
        # The levels come from the neighbours, so that noise does not set them.
        low, grey = np.quantile(self.windows.average(cbf, NEAR), (0.1, 0.75))
        if not 0 < _LEAST_CONTRAST * low < grey:
            return None
        white = grey / _CONTRAST
        share = np.clip((grey / np.maximum(cbf, white) - 1) / (_CONTRAST - 1), 0, 1)
        if self.brightness is not None:
            usual = (self.brightness @ share / (self.brightness.sum(axis=1) + 1)) @ self.brightness
            # Hypoperfused grey matter must not be raised, and hyperperfused white matter keeps its T1.
            share = np.clip(
                share,
                np.interp(usual, _MOSTLY_WHITE, (0, 1)),
                np.interp(usual / (usual.max() + 1e-9), _RARELY_WHITE, (0, 1)),
            )
        alive = np.interp(cbf / white, _INFARCT, (0, 1))
        return share * alive, "low flow" if self.brightness is None else "low flow and M0"


def _brightness_classes(m0: np.ndarray, windows: Windows) -> np.ndarray:
    """(classes, V) shares, from dark to bright, once the coil's shading is gone."""
    coil = log_m0 = np.log(np.maximum(m0, 1e-3 * m0.max()), dtype=float)
    for _ in range(4):  # an SD of 4 voxels, which is wider than a gyrus
        coil = windows.average(coil, WIDE)
    levels = np.quantile(log_m0 - coil, np.linspace(0, 1, 33))
    return graded(np.interp(log_m0 - coil, levels, np.arange(len(levels))), _BRIGHTNESS_CLASSES)


def corrected(cbf: Normal, share: np.ndarray, white_gain: np.ndarray) -> Normal:
    """CBF, given that white matter's ``share`` of it was read ``white_gain`` times too high."""
    gain = 1 + share * (1 / white_gain - 1)
    return Normal(cbf.mean * gain, cbf.variance * gain**2 + (DOUBT * cbf.mean * (gain - 1)) ** 2)
