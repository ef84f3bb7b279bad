"""Each voxel's tissue T1, from tissue fractions."""

from __future__ import annotations

import numpy as np

_GREY_TO_WHITE_CBF = 2.5


def t1_from_tissues(fractions: np.ndarray, grey: float, white: float) -> np.ndarray:
    """(V,) seconds from (V, 3) fractions: each tissue counts by its share of the perfusion signal."""
    return grey + (white - grey) * white_signal_share(fractions)


def white_signal_share(fractions: np.ndarray) -> np.ndarray:
    """How much of each voxel's perfusion signal comes from white matter."""
    grey, white = np.maximum(fractions[:, :2], 0).T.astype(float)
    return white / (_GREY_TO_WHITE_CBF * grey + white + 1e-6)
