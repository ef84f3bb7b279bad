"""A run's timing and M0 in words, as they were understood."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

from ..formats.bids.run import Run
from ..models.preprocessing.subtraction import pair_volumes
from ..models.scan.acquisition import PERFUSION_TYPES, Acquisition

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
        silent, length = len(labeled) - len(durations), sum(labeled.repetition_times)
        return {
            "labeling": f"fingerprinting, {len(labeled)} frames ({silent} silent) in {length:.0f} s",
            "timing": f"label {seconds(durations)}, delay {seconds(labeled.delays)}",
        }
    labeling, timing = labeled.labeling, pair_volumes(labeled.without_later_echoes()).timing
    if labeled.encoding is not None:
        labeling += f", {scheme(labeled)}"
    if labeled.pulsed:
        labeling += (
            f", bolus cut off by {labeled.cutoff}" if labeled.cutoff else ", no cut-off: the bolus is fitted"
        )
    duration, delay = timing_names(labeled)
    repeats = Counter(sorted(zip(timing.delays, timing.durations, strict=True)))
    if len(repeats) > _MOST_LISTED:
        rows = [f"{len(timing)} differences: {delay} {seconds(timing.delays)}"]
        rows[0] += f", {duration} {seconds(timing.durations)}" if labeled.bolus_known else ""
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
    parts = [slices, *readout_scheme(labeled), f"TR {seconds(known) if known else 'unknown'}", suppression]
    return "; ".join(parts)


def readout_scheme(acquisition: Acquisition) -> list[str]:
    """Any Look-Locker train and any echoes, in words."""
    parts = []
    if train := acquisition.look_locker:
        low, high = (pick(angle for _, angle in train) for pick in (min, max))
        angles = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        parts.append(f"{len(train)} Look-Locker readouts of {angles} degrees after each label")
    if acquisition.multi_echo:
        parts.append(f"{len(acquisition.echoes)} echoes at {seconds(acquisition.echoes, _MOST_LISTED)}")
    return parts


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
    if source.kind == "controls" and run.acquisition.look_locker:
        return f"{origin}; fitted with T1 to their recovery during the train"
    return f"{origin}; {'inversion' if source.inverted else 'recovery'} time {seconds(source.recovery_times)}"


def seconds(times: Iterable[float], most: int = 4) -> str:
    """The distinct times, or their range if there are more than ``most``."""
    distinct = sorted({round(float(time), 4) for time in times if math.isfinite(time)}) or [0.0]
    if len(distinct) > most:
        return f"{distinct[0]:g} to {distinct[-1]:g} s"
    return f"{', '.join(f'{time:g}' for time in distinct)} s"


def timing_names(acquisition: Acquisition) -> tuple[str, str]:
    """What the durations and the delays of this kind of labeling are called."""
    return ("bolus", "inversion time") if acquisition.pulsed else ("label", "delay")


def scheme(acquisition: Acquisition) -> str:
    """How the labels are arranged, unless they are plain pairs."""
    if acquisition.encoding is not None:
        return f"time-encoded in cycles of {len(acquisition.encoding.matrix)}"
    return "fingerprinting" if acquisition.fingerprinting else ""
