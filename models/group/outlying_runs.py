"""Statistics across subjects."""

from __future__ import annotations

import numpy as np

from ..preprocessing.outliers import SD_PER_MAD
from ..quality.catalogue import Measure

FEWEST_FOR_OUTLIERS = 5
OUTLIER_SCORE = 3.5


def outliers(values: np.ndarray, measure: Measure) -> np.ndarray:
    """Which values lie far from the median on the measure's bad side, in robust SDs. NaN never does."""
    known = values[np.isfinite(values)]
    if len(known) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    centre = np.median(known)
    spread = max(SD_PER_MAD * np.median(np.abs(known - centre)), measure.least_spread or 0.05 * abs(centre))
    excess = {"low": centre - values, "high": values - centre, "both": np.abs(values - centre)}[measure.bad]
    return excess > OUTLIER_SCORE * spread
