"""Building the sidecar of one ASL series from its headers, its images and the user's values."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...messages import Message
from ...models.preprocessing.brightness import slice_levels
from ...models.scan.acquisition import PERFUSION_TYPES
from ...models.scan.vendors import GE_DIFFERENCE_GAIN
from . import ge, philips, siemens
from .calibration import determine_m0
from .choices import OWN_KEYS
from .ordering import Ordering
from .series import Series, shared_fields
from .values import HEADER, Reading, Value

_VENDORS = {"siemens": siemens.read_siemens, "philips": philips.read_philips, "ge": ge.read_ge}
_CONTRASTS = {"PSEUDOCONTINUOUS": "PCASL", "CONTINUOUS": "CASL", "PULSED": "PASL"}
_READOUT = (
    "MagneticFieldStrength",
    "MRAcquisitionType",
    "EchoTime",
    "FlipAngle",
    "PhaseEncodingDirection",
    "TotalReadoutTime",
)
_CUTOFF_DETAILS = ("BolusCutOffDelayTime", "BolusCutOffTechnique")
_BOLUS_FIELDS = ("LabelingDuration", "BolusCutOffFlag", *_CUTOFF_DETAILS)
_TIMING = ("PostLabelingDelay", "LabelingDuration")


def read_headers(series: Series) -> Reading:
    """Return every value that the series' headers give, using its vendor's rules where there are any."""
    reading, protocol = Reading(series.vendor, lost=series.lost), series.protocol
    labeling = _CONTRASTS.get(protocol.get("ArterialSpinLabelingContrast", ""))
    reading.offer("ArterialSpinLabelingType", labeling or series.fields.get("ArterialSpinLabelingType"))
    if series.vendor in _VENDORS:
        _VENDORS[series.vendor](series, reading)
    reading.offer(
        "VolumeTypes", None if reading.subtracted else series.column("context"), "each frame's ASL context"
    )
    for key in _READOUT:
        reading.offer(key, series.fields.get(key))
    if not reading.get("LookLocker"):
        reading.offer("RepetitionTimePreparation", series.repetition_time)
    if not series.vendor:
        for key in _TIMING:
            if key in series.fields:
                reading.hints[key] = (
                    f"dcm2niix reports {series.fields[key]}, but for an unknown vendor that may be another "
                    "quantity"
                )
    for key, tag in (("VascularCrushing", "ASLCrusherFlag"), ("BolusCutOffFlag", "ASLBolusCutoffFlag")):
        reading.offer(key, {"YES": True, "NO": False}.get(protocol.get(tag, "")))
    for key in ("BackgroundSuppression", "VascularCrushing", "LookLocker"):
        reading.offer(key, value if isinstance(value := series.fields.get(key), bool) else None)
    times = series.fields.get("SliceTiming")
    # Some mosaics hold times that run on for seconds.
    if (
        isinstance(times, list)
        and len(times) == series.grid[2]
        and 0 < max(times) < (series.value("RepetitionTime") or 3)
    ):
        reading.offer("SliceTiming", times)
    return reading


def complete(series: Series, reading: Reading, m0: Series | None, trust: bool) -> None:
    """Determine the volume order and M0, derive the values that follow, and record what is still missing.

    Parameters
    ----------
    series
        The ASL series.
    reading
        Its values from the headers and the user. It is updated in place.
    m0
        The separate M0 series chosen for it, if any.
    trust
        Whether an order that the images contradict gives only a warning (``--trust-order``).
    """
    if reading.scheme is None:
        reading.ask("ArterialSpinLabelingType")
    reading.require("PostLabelingDelay")
    _complete_bolus(reading)
    reading.require("RepetitionTimePreparation", "MagneticFieldStrength", "MRAcquisitionType", "EchoTime")
    if reading.get("LookLocker"):
        reading.require("FlipAngle")
    if reading.subtracted:
        reading.require("NumberOfExcitations")
    _complete_slice_timing(series, reading)
    levels = slice_levels(series.image.data)
    Ordering(reading, levels, trust).settle()
    if reading.get("BackgroundSuppressionNumberPulses"):
        reading.offer("BackgroundSuppression", True, "the number of pulses")
    types = np.array(reading.get("VolumeTypes") or ())
    if len(types) == len(series):
        pairs = min((types == "label").sum(), (types == "control").sum())
        count = pairs + (types == "deltam").sum() * (reading.get("NumberOfExcitations") or 1)
        reading.offer("TotalAcquiredPairs", max(int(count), 1), "the volumes")
        determine_m0(series, reading, levels.sum(axis=1), m0)
        if all(len(reading.numbers(key)) == len(types) for key in _TIMING if key in reading.values):
            _check_repetition_times(series, reading, types)
    reading.require("BackgroundSuppression")
    if (
        reading.get("BackgroundSuppression") is False
        and "BackgroundSuppressionNumberPulses" not in reading.stated
    ):
        reading.values.pop("BackgroundSuppressionNumberPulses", None)
    if reading.get("BackgroundSuppression") and "BackgroundSuppressionNumberPulses" not in reading.values:
        reading.warnings.append(
            Message(
                "import-pulses-unknown",
                "The headers do not give the number of background suppression pulses. Each pulse lowers "
                "the ASL signal by about 5%, so CBF depends on it. Add --set "
                "BackgroundSuppressionNumberPulses=N, from the scanner's protocol printout.",
            )
        )


def _complete_bolus(reading: Reading) -> None:
    """Ask for the fields that give the labeling scheme's bolus duration, and drop those of other schemes."""
    if reading.get("BolusCutOffDelayTime") and "BolusCutOffFlag" not in reading.stated:
        reading.values["BolusCutOffFlag"] = Value(True, reading.values["BolusCutOffDelayTime"].origin)
    unused = list(_CUTOFF_DETAILS) if reading.get("BolusCutOffFlag") is False else []
    if (scheme := reading.scheme) is not None:
        own = scheme.timing_fields
        unused += [key for key in _BOLUS_FIELDS if key not in own]
        if "BolusCutOffFlag" not in own:
            unused.append("PASLType")
        reading.require(*(key for key in ("LabelingDuration", "BolusCutOffFlag") if key in own))
        if reading.get("BolusCutOffFlag"):
            reading.require(*(key for key in _CUTOFF_DETAILS if key in own))
    for key in unused:
        reading.values.pop(key, None)


def _complete_slice_timing(series: Series, reading: Reading) -> None:
    """For a 2D readout, derive SliceTiming from SliceDuration, or ask for it. For 3D, remove it."""
    if reading.get("MRAcquisitionType") != "2D":
        reading.values.pop("SliceTiming", None)
        return
    slices = series.grid["ijk".index((reading.get("SliceEncodingDirection") or "k")[0])]
    if (step := reading.get("SliceDuration")) or slices == 1:
        times = (np.arange(slices) * (step or 0)).round(6).tolist()
        if "SliceTiming" not in reading.stated:
            reading.values["SliceTiming"] = Value(
                times, "SliceDuration, ascending" if step else "its one slice"
            )
    if "SliceTiming" not in reading.values:
        reading.ask("SliceDuration")
    elif len(reading.numbers("SliceTiming")) != slices:
        reading.problems.append(
            f"SliceTiming has {len(reading.numbers('SliceTiming'))} values for {slices} slices. Give one "
            "per slice."
        )


def _check_repetition_times(series: Series, reading: Reading, types: np.ndarray) -> None:
    """Recover a variable TR from Siemens's acquisition times, and check that each TR holds its labeling."""
    key, labeled = "RepetitionTimePreparation", np.isin(types, PERFUSION_TYPES)
    trs, clock = reading.numbers(key), series.column("time")
    paired = np.flatnonzero(np.isin(types, ("label", "control")))
    if (
        len(trs) == 1
        and key not in reading.stated
        and clock
        and series.vendor == "siemens"
        and len(paired) % 2 == 0 < len(paired)
    ):
        # Some sequences shorten the TR with the delay, and their header holds only the longest.
        gaps = np.diff(np.array(clock)[paired].reshape(-1, 2)).ravel().round(2)
        if 0 < gaps.min() < 0.97 * gaps.max() and abs(gaps.max() / trs[0] - 1) < 0.02:
            column = np.full(len(types), float(trs[0]))
            column[paired] = gaps.repeat(2)
            reading.values[key] = Value(trs := column.tolist(), f"{HEADER}'s acquisition times")
    if len(trs) not in (0, 1, len(types)):
        reading.problems.append(
            f"{key} has {len(trs)} values for {len(types)} volumes. Give one value, or one per volume."
        )
    elif trs and (late := labeled & (reading.readout_times > np.array(trs) + 0.01)).any():
        time = np.broadcast_to(reading.readout_times, late.shape)[late].max()
        reading.problems.append(
            f"The labeling and the delay take {time:g} s, which does not fit in the TR of {max(trs):g} s. "
            "Check LabelingDuration, PostLabelingDelay and RepetitionTimePreparation."
        )


def sidecar_of(series: Series, reading: Reading) -> dict[str, Any]:
    """Return the BIDS sidecar of a complete reading. A time that all labeled volumes share is one number."""
    sidecar = shared_fields(series) | {
        key: one.value for key, one in reading.values.items() if key not in OWN_KEYS
    }
    if task := reading.get("task"):
        sidecar["TaskName"] = task
    labeled = np.isin(reading.get("VolumeTypes"), PERFUSION_TYPES)
    for key in _TIMING:
        if len(times := reading.numbers(key)) == len(labeled) and len(set(np.array(times)[labeled])) == 1:
            sidecar[key] = float(np.array(times)[labeled][0])
    return sidecar


def voxels_of(series: Series, reading: Reading) -> np.ndarray:
    """Return the series' voxels, with the difference and M0 volumes scaled to match each other."""
    data, types = series.image.data.copy(), np.array(reading.get("VolumeTypes"))
    if reading.subtracted:
        gain = GE_DIFFERENCE_GAIN * reading.get("NumberOfExcitations")
        data[..., types == "deltam"] /= gain
        reading.notes.append(
            Message(
                "import-rescaled",
                f"GE's difference images were divided by {gain:g} (32 times the number of excitations), to "
                "put them on the scale of M0.",
            )
        )
    data[..., types == "m0scan"] *= reading.get("M0Scale") or 1
    return data
