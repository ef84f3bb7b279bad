"""Limits on timing: the shortest allowed TRs, the RF duty cycle, and checks of a user's protocol."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...errors import UsageError
from ..scan.acquisition import Acquisition
from .kinetic_options import KineticOptions
from .options import DUTY_WINDOW, DesignOptions, DutyLimits

_MS_PER_SECOND = 1000
_SIDECAR_ROUNDING = 1e-3  # seconds: the tolerance for times that a sidecar has rounded


class TimingLimits(NamedTuple):
    """The options that set the repetition times, in a form that compiled code can take.

    Attributes
    ----------
    overhead
        The seconds that each image takes besides its label and delay: the readout and any saturation.
    constant_tr
        Whether all images have the same TR.
    fixed_tr
        That TR in seconds, or 0 for the shortest that fits.
    max_duty_cycle
        The largest fraction of the scan with RF on.
    max_window_rf
        The most seconds with RF on in any ``DUTY_WINDOW``.
    """

    overhead: float
    constant_tr: bool
    fixed_tr: float
    max_duty_cycle: float
    max_window_rf: float


def timing_limits(options: KineticOptions) -> TimingLimits:
    """Return the options' limits on timing. A family without duty-cycle options has no such limit."""
    duty = options if isinstance(options, DutyLimits) else DutyLimits()
    return TimingLimits(
        overhead=float(options.readout_length + options.saturation_time),
        constant_tr=options.scan_tr is not None,
        fixed_tr=0.0 if isinstance(options.scan_tr, str) else float(options.scan_tr or 0),
        max_duty_cycle=float(duty.max_duty_cycle),
        max_window_rf=float(duty.max_duty_10s * DUTY_WINDOW),
    )


@register_jitable
def fill_repetition_times(
    limits: TimingLimits, durations: np.ndarray, readout_times: np.ndarray, out: np.ndarray
) -> float:
    """Compute the TRs that meet the limits, by adding idle time after the readouts where it is needed.

    Parameters
    ----------
    limits
        The overhead, any fixed TR, and the duty-cycle limits.
    durations, readout_times
        (delays,) seconds of labeling, and seconds from the start of labeling to the readout.
    out
        (delays,) receives the TRs in seconds. If a fixed TR is too short, it holds the TRs that are needed.

    Returns
    -------
    float
        The sum of the TRs, or infinity if the limits cannot be met.
    """
    n_delays, rf_gap = len(out), 0.0
    if limits.max_window_rf < DUTY_WINDOW:
        # A window with too much RF would span at least this many gaps between labels. That cannot happen
        # if these gaps alone fill the part of the window that must be free of RF.
        n_gaps = int(limits.max_window_rf / durations.max() + 1e-9)
        rf_gap = (DUTY_WINDOW - limits.max_window_rf) / n_gaps if n_gaps else np.inf
    for row in range(n_delays):
        tr_for_window = _ceil_to_ms(durations[row] + rf_gap) if rf_gap else 0.0
        out[row] = max(readout_times[row] + limits.overhead, tr_for_window)
    if limits.constant_tr:
        out.fill(out.max())
    idle = (durations.sum() / limits.max_duty_cycle - out.sum()) / n_delays
    if limits.max_duty_cycle < 1 and idle > 1e-9:
        for row in range(n_delays):
            out[row] = _ceil_to_ms(out[row] + idle)
    if limits.fixed_tr:
        if out.max() > limits.fixed_tr + 1e-9:
            return np.inf
        out.fill(limits.fixed_tr)
    return out.sum()


@register_jitable
def _ceil_to_ms(seconds: float) -> float:
    return np.ceil(seconds * _MS_PER_SECOND - 1e-6) / _MS_PER_SECOND


def rf_time_in_windows(starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Return (N,) seconds of RF in the ``DUTY_WINDOW`` up to the end of each of N labeling periods.

    ``starts`` and ``durations`` are (N,) seconds, in the order played.
    """
    ends, cumulative = starts + durations, np.cumsum(durations)
    first = np.searchsorted(
        ends, ends - DUTY_WINDOW
    )  # the earliest train in each window, perhaps only in part
    return cumulative - cumulative[first] + np.minimum(ends[first] - (ends - DUTY_WINDOW), durations[first])


def volume_periods(scan: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds of each volume's label, control or silence, and those from its onset to the next."""
    durations, repetition_times = np.array(scan.durations), np.array(scan.repetition_times)
    if scan.readout.is_subtracted:
        return durations, repetition_times
    # A fingerprinting frame's TR runs from the previous excitation, so it starts with the previous frame's
    # readout. A silence has a duration of 0 in BIDS, and is recovered from the extra wait.
    waits = repetition_times - scan.times
    silences = np.where(durations == 0, waits - waits.min(), 0)
    waits -= silences
    return durations + silences, repetition_times - waits + np.roll(waits, -1)


def duty_cycles(scan: Acquisition, options: DesignOptions) -> dict[str, float]:
    """Return the RF duty cycle of the whole scan and the highest in any 10 s, by the option that limits each.

    The result is empty for a family without duty-cycle limits, such as PASL.
    """
    if not isinstance(options, DutyLimits):
        return {}
    shots = options.scan_segments if isinstance(options, KineticOptions) else 1
    periods, rf_durations = np.repeat(volume_periods(scan)[1], shots), np.repeat(scan.durations, shots)
    highest = rf_time_in_windows(np.cumsum(periods) - periods, rf_durations).max()
    return {
        "max_duty_cycle": float(rf_durations.sum() / periods.sum()),
        "max_duty_10s": float(highest / DUTY_WINDOW),
    }


def require_limits(scan: Acquisition, options: DesignOptions) -> None:
    """Raise a ``UsageError`` if an acquired protocol has overlapping events or breaks a limit in the options.

    Such a protocol is scored and written unchanged, so the design's files would contradict its options.
    """
    durations, periods = volume_periods(scan)
    after_excitation = periods - (scan.times + durations - scan.durations)
    last_slice = max(scan.slice_offsets, default=0.0)
    if after_excitation.min() < last_slice - _SIDECAR_ROUNDING:
        raise UsageError(
            f"Your protocol reads its last slice {last_slice:g} s after the first, but the next label "
            f"already starts after {after_excitation.min():.4g} s. Correct SliceTiming or "
            "RepetitionTimePreparation in its sidecar."
        )
    advice = (
        "--cost scores a protocol as it was acquired, so remove this option, or leave out --cost to search "
        "for a protocol that meets it"
    )
    for name, duty in duty_cycles(scan, options).items():
        if duty > getattr(options, name) + 1e-9:
            options.refuse(name, f"your protocol's RF duty cycle reaches {duty:.3g}. {advice}")
    if not isinstance(options, KineticOptions):
        return
    required_tr = periods[0] if options.scan_tr == "auto" else options.scan_tr
    if required_tr and np.abs(periods - required_tr).max() > 1e-6:
        found = " to ".join(dict.fromkeys(f"{tr:g}" for tr in (periods.min(), periods.max())))
        options.refuse("scan_tr", f"your protocol's TR is {found} s. {advice}")
    if min(scan.delays) < options.suppression_delay:
        options.refuse(
            "scan_suppression",
            f"your protocol's delay of {min(scan.delays):g} s is too short for these pulses. {advice}",
        )
