"""A run's timing and M0 in words, as they were understood."""

from __future__ import annotations

from collections import Counter

from ..formats.bids.run import Run
from ..models.preprocessing.subtraction import pair_volumes
from ..models.scan.acquisition import Acquisition
from ..models.scan.readout.plain import list_seconds

_MOST_LISTED = 12


def describe_run(run: Run) -> dict[str, str]:
    """Return one line each for the image, its volumes, their labeling and timing, the readout and M0."""
    acquisition = run.acquisition
    counts = Counter(acquisition.volume_types)
    lines = {
        "image": f"{' x '.join(map(str, run.shape[:3]))} voxels at {run.field_strength:.3g} T",
        "volumes": ", ".join(f"{count} {kind}" for kind, count in counts.items()),
    }
    if not acquisition.n_measurements:
        return lines
    labeled = acquisition.select(acquisition.labeled_volumes())
    timing = _difference_timing(labeled) if labeled.readout.is_subtracted else _frame_timing(labeled)
    labeling = ", ".join([labeled.labeling, *labeled.scheme.details(labeled)])
    return {
        **lines,
        "labeling": labeling,
        "timing": timing,
        "readout": _readout(run, labeled),
        "M0": _m0(run),
    }


def _frame_timing(labeled: Acquisition) -> str:
    """Summarise the frames of a series that is fitted whole."""
    durations = [duration for duration in labeled.durations if duration]
    silent, length = len(labeled) - len(durations), sum(labeled.repetition_times)
    return (
        f"{len(labeled)} frames ({silent} silent) in {length:.0f} s; label {list_seconds(durations)}, "
        f"delay {list_seconds(labeled.delays)}"
    )


def _difference_timing(labeled: Acquisition) -> str:
    """List the repeats of each delay and duration, one a line, or give their ranges if there are many."""
    timing = pair_volumes(labeled.without_later_echoes()).timing
    duration_name, delay_name = timing_names(labeled)

    def with_duration(text: str, durations: tuple[float, ...]) -> str:
        return f"{text}, {duration_name} {list_seconds(durations)}" if labeled.bolus_known else text

    repeats = Counter(sorted(zip(timing.delays, timing.durations, strict=True)))
    if len(repeats) > _MOST_LISTED:
        delays = list_seconds(timing.delays)
        return with_duration(f"{len(timing)} differences: {delay_name} {delays}", timing.durations)
    return "\n".join(
        with_duration(f"{count} x {delay_name} {delay:g} s", (duration,))
        for (delay, duration), count in repeats.items()
    )


def _readout(run: Run, labeled: Acquisition) -> str:
    """Describe the slice timing, the readout scheme, the TR and background suppression."""
    offsets, known = labeled.slice_offsets, [time for time in labeled.repetition_times if time]
    slices = "no slice timing"
    if len(offsets) > 1:
        axis = "ijk"[labeled.slice_axis]
        slices = f"2D, slices along {axis} from {offsets[0]:g} s (first) to {offsets[-1]:g} s (last)"
    suppression = "no background suppression"
    if labeled.background_suppression:
        pulses = "an unknown number of" if run.suppression_pulses is None else run.suppression_pulses
        suppression = f"background suppression with {pulses} pulses"
    repetition_time = f"TR {list_seconds(known) if known else 'unknown'}"
    return "; ".join([slices, *labeled.readout.details(), repetition_time, suppression])


def _m0(run: Run) -> str:
    """Say where M0 comes from, and how long it had recovered."""
    source, readout = run.m0, run.acquisition.readout
    if source.kind == "estimate":
        return f"M0Estimate, {source.estimate:g} for blood"
    if source.kind == "absent":
        return "none: CBF will be relative" if readout.is_subtracted else "fitted with the other parameters"
    names = {"included": "the m0scan volumes of the series", "controls": "the unsuppressed controls"}
    origin = names.get(source.kind) or " and ".join(file.name for file in source.files)
    if source.kind == "controls" and readout.n_excitations > 1:
        return f"{origin}; fitted with T1 to their recovery during the train"
    time = "inversion time" if source.inverted else "recovery time"
    return f"{origin}; {time} {list_seconds(source.recovery_times)}"


def timing_names(acquisition: Acquisition) -> tuple[str, str]:
    """Return the short names that the labeling scheme has for its durations and its delays."""
    wording = acquisition.scheme.wording
    return wording.short_duration, wording.short_delay
