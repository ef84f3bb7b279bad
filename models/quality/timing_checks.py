"""Timing that the perfusion signal contradicts. Each check returns a warning, or None."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..acquisition import Acquisition
from .measures import repeat_variance

_DIP, _STANDARD_ERRORS = 0.25, 4.0  # of the curve's peak
_LATEST_ATT, _HIGHEST_CBF = 2.2, 85.0  # medians that few adults pass
_LONG_DELAY = 2.3
_SCALED_CBF = 350.0  # a label's duration raises CBF at most threefold


def erratic_curve(differences: np.ndarray, timing: Acquisition) -> Message | None:
    """Whether the brain's mean of (voxels, pairs) falls and rises again, which one bolus cannot do."""
    groups = timing.measurement_groups()
    if groups.max() < 2 or len(set(timing.durations)) > 1:
        return None
    course, counts = differences.mean(axis=0, dtype=float), np.bincount(groups)
    curve = np.bincount(groups, course) / counts
    variance, freedom = repeat_variance(course, groups)
    # Without repeats, the curve's own roughness is all that shows its noise, and a dip must be deeper.
    noise = np.sqrt(2 * variance / counts) if freedom >= 3 else 0.1 * curve.max()
    dips = np.minimum(np.maximum.accumulate(curve), np.maximum.accumulate(curve[::-1])[::-1]) - curve
    if not (deep := dips > np.maximum(_DIP * curve.max(), _STANDARD_ERRORS * noise)).any():
        return None
    delay = timing.delays[int(np.argmax(groups == np.argmax(dips * deep)))]
    return Message(
        "timing-contradicted",
        f"The signal at the delay of {delay:g} s is far below that both before and after it, which no bolus "
        "gives. CBF and ATT may be far off. Check that PostLabelingDelay is in the order acquired.",
    )


def inflow_times(timing: Acquisition, cbf: float | None, att: float | None) -> Message | None:
    """Whether the brain's median CBF and ATT suggest that these delays include the label."""
    delays, durations = np.array(timing.delays), np.array(timing.durations)
    if timing.pulsed or (delays < durations).any() or np.ptp(durations) > 0:
        return None
    if att is not None and att > max(_LATEST_ATT, durations.max() + 0.3):
        sign = f"the median ATT is {att:.2f} s"
    elif cbf is not None and _HIGHEST_CBF < cbf < _SCALED_CBF and delays.max() > _LONG_DELAY:
        sign = f"the median CBF is {cbf:.0f}"
    else:
        return None
    return Message(
        "delay-doubtful",
        f"Every PostLabelingDelay is longer than its label, and {sign}. If the field holds inflow times, "
        "which include the label, CBF reads far too high: subtract LabelingDuration.",
    )
