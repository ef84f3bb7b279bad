"""The warning for drift that is still in a series when it is subtracted."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..acquisition import Acquisition
from .motion.estimation import contrast_groups
from .subtraction import Pairing

_FEWEST_SLOPES = 4
_WORTH_A_WARNING = 0.05  # of the perfusion signal


def drift_warnings(
    brain_means: np.ndarray, acquisition: Acquisition, pairing: Pairing
) -> tuple[Message, ...]:
    """Warn if repeats brighten or fade steadily enough to bias the differences. One mean a volume."""
    paired = acquisition.indices("label", "control")
    groups = contrast_groups(acquisition)[paired]
    repeats = [paired[groups == group] for group in np.unique(groups)]
    slopes = np.array([s for rows in repeats for s in np.diff(brain_means[rows]) / np.diff(rows)])
    if len(slopes) < _FEWEST_SLOPES:
        return ()
    slope = np.median(slopes)
    standard_error = 1.86 * np.median(np.abs(slopes - slope)) / np.sqrt(len(slopes))
    spurious = slope * pairing.subtract(np.arange(len(acquisition))).mean()
    perfusion = pairing.subtract(brain_means).mean() - spurious
    if abs(slope) <= 3 * standard_error or not abs(spurious) > _WORTH_A_WARNING * perfusion > 0:
        return ()
    return (
        Message(
            "drift",
            f"The signal drifts by {slope * len(paired) / brain_means[paired].mean():+.1%} over the series. "
            f"It was not removed, so CBF reads about {abs(spurious) / perfusion:.0%} too "
            f"{'high' if spurious > 0 else 'low'}.",
        ),
    )
