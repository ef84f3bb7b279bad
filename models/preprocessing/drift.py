"""The warning for drift that is still in a series when it is subtracted."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..scan.acquisition import Acquisition
from .motion.estimation import contrast_groups
from .subtraction import Pairing

_FEWEST_SLOPES = 4
_WORTH_A_WARNING = 0.05  # of the perfusion signal
_MOST_DRIFT = 0.1  # of the static signal over a scan; a larger change is recovery from saturation


def drift_warnings(
    brain_means: np.ndarray, acquisition: Acquisition, pairing: Pairing
) -> tuple[Message, ...]:
    """Warn if repeats brighten or fade steadily enough to bias the differences. One mean a volume."""
    paired = acquisition.indices("label", "control")
    groups = contrast_groups(acquisition)[paired]
    repeats = [paired[groups == group] for group in np.unique(groups)]
    repeated = sum(len(rows) - 1 for rows in repeats) >= _FEWEST_SLOPES
    if not repeated:
        repeats = [_like_controls(acquisition)]
    slopes = np.array([s for rows in repeats for s in np.diff(brain_means[rows]) / np.diff(rows)])
    if len(slopes) < _FEWEST_SLOPES:
        return ()
    slope = np.median(slopes)
    standard_error = 1.86 * np.median(np.abs(slopes - slope)) / np.sqrt(len(slopes))
    spurious = slope * pairing.subtract(np.arange(len(acquisition))).mean()
    perfusion = pairing.subtract(brain_means).mean() - spurious
    if abs(slope) <= 3 * standard_error or not abs(spurious) > _WORTH_A_WARNING * perfusion > 0:
        return ()
    change = slope * len(paired) / brain_means[paired].mean()
    bias = f"CBF reads about {abs(spurious) / perfusion:.0%} too {'high' if spurious > 0 else 'low'}"
    if repeated:
        text = f"The signal drifts by {change:+.1%} over the series. It was not removed, so {bias}."
    elif abs(change) < _MOST_DRIFT:
        text = (
            f"The controls change steadily, by {change:+.1%} over the series. Without repeats, drift cannot "
            f"be told from an effect of the delay, so it was not removed. If it is drift, {bias}."
        )
    else:
        return ()
    return (Message("drift", text),)


def _like_controls(acquisition: Acquisition) -> np.ndarray:
    """The controls of all delays, if nothing in the protocol makes their static signal differ."""
    rows = acquisition.indices("control")
    settings = {(acquisition.repetition_times[row], acquisition.flip_angles[row]) for row in rows}
    alike = len(settings) == 1 and not acquisition.background_suppression and acquisition.encoding is None
    return rows if alike else rows[:0]
