"""How soon one image may follow another: the readout, a fixed TR, and the limits on RF time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from .kinetic_options import KineticOptions
from .options import DUTY_WINDOW, DutyLimits

_PER_SECOND = 1000  # a rest ends on a whole millisecond


class Pace(NamedTuple):
    """What sets the repetition times, as compiled code takes it. Times are in seconds.

    Attributes
    ----------
    overhead
        What an image takes besides its label and delay.
    constant, fixed
        Whether all images share one TR; and that TR, or 0 for the shortest that fits.
    duty, burst
        The largest share of the scan, and the longest time in any ``DUTY_WINDOW``, with RF on.
    """

    overhead: float
    constant: bool
    fixed: float
    duty: float
    burst: float


def make_pace(options: KineticOptions) -> Pace:
    """The pace that the options allow."""
    limits = options if isinstance(options, DutyLimits) else DutyLimits()
    return Pace(
        float(options.readout_length + options.saturation_time),
        options.scan_tr is not None,
        0.0 if isinstance(options.scan_tr, str) else float(options.scan_tr or 0),
        float(limits.max_duty_cycle),
        float(limits.max_duty_10s * DUTY_WINDOW),
    )


@register_jitable
def fill_repetition_times(pace: Pace, labels: np.ndarray, times: np.ndarray, out: np.ndarray) -> float:
    """Fill ``out`` with the TRs for these label durations and readout times, and return their sum.

    The sum is infinite where no rest, or none within a fixed TR, keeps to the limits.
    """
    rows, gap = len(out), 0.0
    if pace.burst < DUTY_WINDOW:
        # A window with too much RF would span at least this many gaps, which must fill the rest of it.
        gaps = int(pace.burst / labels.max() + 1e-9)
        gap = (DUTY_WINDOW - pace.burst) / gaps if gaps else np.inf
    for row in range(rows):
        out[row] = max(times[row] + pace.overhead, _rounded_up(labels[row] + gap) if gap else 0.0)
    if pace.constant:
        out.fill(out.max())
    rest = (labels.sum() / pace.duty - out.sum()) / rows
    if pace.duty < 1 and rest > 1e-9:
        for row in range(rows):
            out[row] = _rounded_up(out[row] + rest)
    if pace.fixed:
        if out.max() > pace.fixed + 1e-9:
            return np.inf
        out.fill(pace.fixed)
    return out.sum()


@register_jitable
def _rounded_up(time: float) -> float:
    return np.ceil(time * _PER_SECOND - 1e-6) / _PER_SECOND


def burst_times(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Seconds of RF in the ``DUTY_WINDOW`` up to the end of each of these successive periods of RF."""
    ends, played = starts + lengths, np.cumsum(lengths)
    first = np.searchsorted(ends, ends - DUTY_WINDOW)
    return played - played[first] + np.minimum(ends[first] - (ends - DUTY_WINDOW), lengths[first])
