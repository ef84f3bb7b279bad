"""Philips, whose headers mark label and control but hold the timing only of Look-Locker series."""

from __future__ import annotations

import re

import numpy as np

from ...models.preprocessing.brightness import is_brighter_than_rest, slice_levels
from .series import Series
from .values import IMAGES, Reading

_NAMES = {"PCASL": r"pcasl", "PASL": r"(?<![a-z])(pasl|star|fair|pulsar)(?![a-z])"}
# Without Look-Locker phases the trigger time counts the repeats, each of which takes two TRs or more.
_MAX_TRIGGER_TIME_S = 6


def read_philips(series: Series, reading: Reading) -> None:
    """Read the labeling type from the series' name, and the volume types from its tags or its images."""
    for labeling, pattern in _NAMES.items():
        if re.search(pattern, series.description, re.IGNORECASE):
            reading.offer("ArterialSpinLabelingType", labeling, "the series' name")
    enhanced = "PERFUSION" in series.image_type
    triggers = [time for time in series.column("trigger") or () if time < _MAX_TRIGGER_TIME_S]
    if len(set(series.column("phase") or triggers)) > 1 and (series.traced or not enhanced):
        _read_look_locker(series, reading)
    elif not series.traced and "CG" in series.text("ScanOptions").split("\\"):
        reading.offer("LookLocker", True, "the header's cardiac gating, which Philips uses for phases")
    if reading.get("LookLocker"):
        reading.hints["VolumeTypes"] = (
            "dcm2niix does not keep the label and control tags of a multi-phase series. Import its DICOM "
            "files, or list the types, as in 8xcontrol,8xlabel"
        )
        return
    if series.column("context"):
        types, origin = list(series.column("context") or ()), "each frame's label type"
    elif enhanced and is_brighter_than_rest(_levels(series), [0, len(series) // 2]):
        types = [kind for kind in ("control", "label") for _ in range(len(series) // 2)]
        origin = f"{IMAGES}: M0 starts each half"
    else:
        reading.first = None if enhanced else "control"
        return
    # With "normalized", the first repeat has neither label nor suppression, but is marked as any other.
    first = [types.index(kind) for kind in ("control", "label") if kind in types]
    if first and "m0scan" not in types and is_brighter_than_rest(_levels(series), first):
        types = ["m0scan" if index in first else kind for index, kind in enumerate(types)]
        origin += f"; the first repeat is M0, by {IMAGES}"
    reading.offer("VolumeTypes", types if len(types) == len(series) else None, origin)


def _levels(series: Series) -> np.ndarray:
    return slice_levels(series.image.data).sum(axis=1)


def _read_look_locker(series: Series, reading: Reading) -> None:
    """Read the delays, slice timing and TR of a multi-phase series from its frames' trigger times."""
    reading.offer("LookLocker", True, "the header's several phases")
    if not series.traced or not series.column("trigger"):
        return
    triggers = np.array([[frame.trigger or 0 for frame in volume.frames] for volume in series.volumes])
    starts = triggers.min(axis=1)
    reading.offer(
        "SliceTiming",
        np.median(triggers - starts[:, None], axis=0).round(4).tolist(),
        "each frame's trigger time",
    )
    # Whether a trigger time counts from the start or the end of a continuous label is not documented.
    if (scheme := reading.scheme) is None or not scheme.delay_follows_label:
        reading.offer("PostLabelingDelay", starts.round(4).tolist(), "each frame's trigger time")
    else:
        listed = ", ".join(f"{time:g}" for time in np.unique(starts.round(4)))
        reading.hints["PostLabelingDelay"] = (
            f"The trigger times are {listed} s, which may include the labeling"
        )
    begins = np.unique(series.column("time") or ())
    if len(begins) > 1:
        cycle = round(float(np.median(np.diff(begins))) / 2, 4)
        reading.offer("RepetitionTimePreparation", cycle, "half the time between repeats")
