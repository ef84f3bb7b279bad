"""A timing table's use of RF, and whether one that the user brings keeps to the limits that they state."""

from __future__ import annotations

import numpy as np

from ...errors import UsageError
from ..scan.acquisition import Acquisition
from .events import volume_periods
from .kinetic_options import KineticOptions
from .options import DUTY_WINDOW, DesignOptions, DutyLimits
from .pacing import burst_times

_ROUNDING = 1e-3  # seconds; sidecars round their times


def duty_cycles(scan: Acquisition, options: DesignOptions) -> dict[str, float]:
    """The share of the scan and of its worst 10 s with RF on, by the option that limits it. None for PASL."""
    if not isinstance(options, DutyLimits):
        return {}
    shots = options.scan_segments if isinstance(options, KineticOptions) else 1
    periods, playing = np.repeat(volume_periods(scan)[1], shots), np.repeat(scan.durations, shots)
    worst = burst_times(np.cumsum(periods) - periods, playing).max()
    return {
        "max_duty_cycle": float(playing.sum() / periods.sum()),
        "max_duty_10s": float(worst / DUTY_WINDOW),
    }


def require_limits(scan: Acquisition, options: DesignOptions) -> None:
    """Refuse a table that would be written as it is, but does not fit its own events or the options."""
    durations, periods = volume_periods(scan)
    waits = periods - (scan.times + durations - scan.durations)
    if waits.min() < (last := max(scan.slice_offsets, default=0.0)) - _ROUNDING:
        raise UsageError(
            f"The protocol's last slice comes {last:g} s after its first, but the next label begins after "
            f"{waits.min():.4g} s. Correct its SliceTiming or RepetitionTimePreparation."
        )
    advice = "It is scored as acquired: drop this limit, or search for a design within it"
    for name, duty in duty_cycles(scan, options).items():
        if duty > getattr(options, name) + 1e-9:
            options.refuse(name, f"your protocol reaches {duty:.3g}. {advice}")
    if not isinstance(options, KineticOptions):
        return
    wanted = periods[0] if options.scan_tr == "auto" else options.scan_tr
    if wanted and np.abs(periods - wanted).max() > 1e-6:
        options.refuse("scan_tr", f"your protocol's is {periods.min():g} to {periods.max():g} s. {advice}")
    if min(scan.delays) < options.suppression_delay:
        options.refuse("scan_suppression", f"a delay of {min(scan.delays):g} s is too short for it. {advice}")
