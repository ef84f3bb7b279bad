"""A run's timing and M0 in words, as they were understood."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from ..formats.bids.run import Run
from ..models.acquisition import PERFUSION_TYPES, Acquisition
from ..models.preprocessing.subtraction import pair_volumes

_MOST_LISTED = 12


def describe_run(run: Run) -> dict[str, str]:
    """One line for each of the image, its volumes, their timing, the readout and M0."""
    acquisition = run.acquisition
    counts = Counter(acquisition.volume_types)
    lines = {
        "image": f"{' x '.join(map(str, run.shape[:3]))} voxels at {run.field_strength:.3g} T",
        "volumes": ", ".join(f"{count} {kind}" for kind, count in counts.items()),
    }
    if not acquisition.n_measurements:
        return lines
    labeled = acquisition.select(acquisition.indices(*PERFUSION_TYPES))
    return {**lines, **_timing(labeled), "readout": _readout(run, labeled), "M0": _m0(run)}


def _timing(labeled: Acquisition) -> dict[str, str]:
    if labeled.fingerprinting:
        durations = [duration for duration in labeled.durations if duration]
        silent, seconds = len(labeled) - len(durations), sum(labeled.repetition_times)
        return {
            "labeling": f"fingerprinting, {len(labeled)} frames ({silent} silent) in {seconds:.0f} s",
            "timing": f"label {_seconds(durations)}, delay {_seconds(labeled.delays)}",
        }
    labeling, timing = labeled.labeling, pair_volumes(labeled).timing
    if labeled.encoding is not None:
        labeling += f", time-encoded in cycles of {len(labeled.encoding.matrix)}"
    if labeled.pulsed:
        labeling += (
            f", bolus cut off by {labeled.cutoff}" if labeled.cutoff else ", no cut-off: the bolus is fitted"
        )
    duration, delay = ("bolus", "inversion time") if labeled.pulsed else ("label", "delay")
    repeats = Counter(sorted(zip(timing.delays, timing.durations, strict=True)))
    if len(repeats) > _MOST_LISTED:
        rows = [f"{len(timing)} differences: {delay} {_seconds(timing.delays)}"]
        rows[0] += f", {duration} {_seconds(timing.durations)}" if labeled.bolus_known else ""
    else:
        rows = [
            f"{count} x {delay} {wait:g} s" + (f", {duration} {length:g} s" if labeled.bolus_known else "")
            for (wait, length), count in repeats.items()
        ]
    return {"labeling": labeling, "timing": "\n".join(rows)}


def _readout(run: Run, labeled: Acquisition) -> str:
    offsets, known = labeled.slice_offsets, [time for time in labeled.repetition_times if time]
    slices = "no slice timing"
    if len(offsets) > 1:
        axis = "ijk"[labeled.slice_axis]
        slices = f"2D, slices along {axis} from {offsets[0]:g} s (first) to {offsets[-1]:g} s (last)"
    suppression = "no background suppression"
    if labeled.background_suppression:
        pulses = "an unknown number of" if run.suppression_pulses is None else run.suppression_pulses
        suppression = f"background suppression with {pulses} pulses"
    return f"{slices}; TR {_seconds(known) if known else 'unknown'}; {suppression}"


def _m0(run: Run) -> str:
    source = run.m0
    if source.kind == "estimate":
        return f"M0Estimate, {source.estimate:g} for blood"
    if source.kind == "absent":
        return (
            "fitted with the other parameters"
            if run.acquisition.fingerprinting
            else "none: CBF will be relative"
        )
    names = {"included": "the m0scan volumes of the series", "controls": "the unsuppressed controls"}
    origin = names.get(source.kind) or " and ".join(file.name for file in source.files)
    return (
        f"{origin}; {'inversion' if source.inverted else 'recovery'} time {_seconds(source.recovery_times)}"
    )


def _seconds(times: Iterable[float]) -> str:
    distinct = sorted(set(times)) or [0.0]
    if len(distinct) > 4:
        return f"{distinct[0]:g} to {distinct[-1]:g} s"
    return f"{', '.join(f'{time:g}' for time in distinct)} s"
