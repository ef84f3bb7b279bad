"""From a sidecar's fields and the volume types to the timing table."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.preprocessing.subtraction import pair_volumes
from ...models.scan.acquisition import LABELING_TYPES, PERFUSION_TYPES, Acquisition, readout_time
from ..io.text import shown
from .columns import per_volume, repetition_times, seconds
from .delays import without_label_duration
from .echoes import echo_column, with_echoes
from .fields import Fields
from .readout import flip_angles, with_look_locker, without_crushed
from .scanner import suppression
from .slices import slice_timing
from .time_encoding import is_encoded, read_encoded

_UNSUPPORTED_FLAGS = ("VesselEncoding", "VesselEncoded", "VelocitySelective")
_UNSUPPORTED_LABELING = re.compile(r"VE(P?C?ASL)|VS[AIS]|VELOCITY|VESSEL")
_IN_SECONDS = "in seconds: one number, or one a volume."


def parse_acquisition(
    fields: Fields, types: tuple[str, ...] | None, grid: tuple[int, ...] | None = None
) -> Acquisition | None:
    """The timing table, or None if it has a problem. Without ``types``, only the fields are checked."""
    before = len(fields.findings.problems)
    if types is not None and not set(types) & set(PERFUSION_TYPES):
        return _without_perfusion(fields, types)
    labeling, fingerprinting = _labeling(fields), bool(fields.flag("Fingerprinting"))
    suppressed = suppression(fields)[0]
    for key in filter(fields.flag, _UNSUPPORTED_FLAGS + ("LookLocker",) * fingerprinting):
        fields.refuse(key, "is true, and such scans are not supported.")
    if types is None:
        _check_without_context(fields, labeling)
        return None
    encoding = cutoff = durations = delays = None
    echoes = echo_column(fields, types, fingerprinting)
    if is_encoded(fields, types, echoes):
        if labeling == "PASL" or fingerprinting:
            fields.refuse(
                "TimeEncodedMatrix", "and its keys do not apply to PASL or fingerprinting. Remove them."
            )
        elif encoded := read_encoded(fields, types, echoes):
            types, durations, delays, encoding = encoded
    else:
        delays = _column(fields, "PostLabelingDelay", types)
        if labeling == "PASL":
            durations, cutoff = _bolus(fields, types, delays)
        elif labeling or "LabelingDuration" in fields:
            durations = _durations(fields, types, fingerprinting)
            if durations is not None and delays is not None and not fingerprinting:
                delays = without_label_duration(fields, durations, delays)
    labeled = np.isin(types, PERFUSION_TYPES)
    times = np.zeros(len(types))
    if durations is not None and delays is not None:
        times = readout_time(labeling == "PASL", durations, delays)
    trs = repetition_times(fields, types, times, fall_back=not fingerprinting)
    if fingerprinting and not trs[labeled].all():
        fields.refuse("RepetitionTimePreparation", "is needed for every frame of a fingerprinting scan.")
    offsets, axis = slice_timing(fields, grid, times[labeled & (times > 0)], trs[labeled & (times > 0)])
    angles = flip_angles(fields, types)
    if len(fields.findings.problems) > before or labeling is None or durations is None or delays is None:
        return None
    acquisition = Acquisition(
        *(labeling, types, durations, delays, trs, angles),
        slice_offsets=offsets,
        slice_axis=axis,
        cutoff=cutoff,
        encoding=encoding,
        background_suppression=suppressed,
        fingerprinting=fingerprinting,
    )
    if not fingerprinting:
        acquisition = without_crushed(fields, with_echoes(fields, acquisition, echoes))
        acquisition = with_look_locker(fields, acquisition)
    _check_usable(fields, acquisition)
    return acquisition


def _labeling(fields: Fields) -> str | None:
    key = "ArterialSpinLabelingType"
    word = fields.word(key) if fields.require(key, "Add PCASL, CASL or PASL.") else None
    if word is None or word in LABELING_TYPES:
        return word
    fault = "vessel and velocity encoding are not supported" if _UNSUPPORTED_LABELING.match(word) else None
    fields.refuse(key, f"is {shown(fields.raw(key))}; {fault or 'write PCASL, CASL or PASL'}.")
    return None


def _check_without_context(fields: Fields, labeling: str | None) -> None:
    keys = ["PostLabelingDelay"] + (["LabelingDuration"] if labeling not in (None, "PASL") else [])
    for key in keys:
        if fields.require(key, f"Add it {_IN_SECONDS}"):
            seconds(fields, key)
    if labeling == "PASL":
        _cutoff_time(fields)
    if "RepetitionTimePreparation" not in fields:
        fields.warn("tr-missing", "RepetitionTimePreparation", f"is missing. Add it {_IN_SECONDS}")
    seconds(fields, "RepetitionTimePreparation")


def _without_perfusion(fields: Fields, types: tuple[str, ...]) -> Acquisition | None:
    """A scanner's CBF map needs no timing."""
    if "cbf" not in types:
        fields.findings.problems.append("The context table lists no label, control, deltam or cbf volume.")
        return None
    if (units := fields.word("Units")) not in (None, "ML100GMIN", "MLMIN100G"):
        fields.warn(
            "cbf-units-assumed",
            "Units",
            f"is {shown(fields.raw('Units') or units)}, but cbf was taken as mL/100 g/min.",
        )
    labeling = fields.word("ArterialSpinLabelingType")
    trs = repetition_times(fields, types, np.zeros(len(types)))
    return Acquisition(labeling if labeling in LABELING_TYPES else "PCASL", types, 0.0, 0.0, trs)


def _column(fields: Fields, key: str, types: Sequence[str]) -> np.ndarray | None:
    """A required time for each volume, and 0 on those that carry no label."""
    if not fields.require(key, f"Add it {_IN_SECONDS}"):
        return None
    column = per_volume(fields, key, seconds(fields, key), types)
    return None if column is None else column * np.isin(types, PERFUSION_TYPES)


def _durations(fields: Fields, types: Sequence[str], fingerprinting: bool) -> np.ndarray | None:
    durations = _column(fields, "LabelingDuration", types)
    needed = np.isin(types, ("label", "deltam") if fingerprinting else PERFUSION_TYPES)
    if durations is not None and (short := np.flatnonzero(needed & (durations < 0.005))).size:
        fields.refuse(
            "LabelingDuration",
            f"is {durations[short[0]]:g} for a {types[short[0]]} (volume {short[0]}, from 0). "
            "Give its duration in "
            "seconds, or list it as m0scan or n/a in the context table.",
        )
    return durations


def _cutoff_time(fields: Fields) -> float | None:
    """The bolus length: infinite with no cut-off, None if it is wrong."""
    key, flag = "BolusCutOffDelayTime", fields.flag("BolusCutOffFlag")
    if flag is False or (flag is None and key not in fields):
        if flag is None:
            fields.warn(
                "cutoff-flag-missing", "BolusCutOffFlag", "is missing, so the bolus was taken as not cut off."
            )
        elif key in fields:
            fields.warn("cutoff-time-ignored", key, "was ignored, as BolusCutOffFlag is false.")
        return np.inf
    values = seconds(fields, key) if fields.require(key, "Add the bolus length (TI1), in seconds.") else None
    if values is not None and values[0] < 0.01:
        fields.refuse(
            key, f"starts with {values[0]:g}; its first entry is the bolus length (TI1), in seconds."
        )
        return None
    return None if values is None else float(values[0])


def _bolus(
    fields: Fields, types: Sequence[str], delays: np.ndarray | None
) -> tuple[np.ndarray | None, str | None]:
    """A PASL scan's durations and cut-off technique."""
    length, labeled = _cutoff_time(fields), np.isin(types, PERFUSION_TYPES)
    if length is None or delays is None:
        return None, None
    several = len(np.unique(delays[labeled].round(6))) > 1
    if np.isinf(length):
        if not several:
            fields.refuse(
                "BolusCutOffDelayTime",
                "is needed: with one inversion time and no cut-off, "
                "the bolus length cannot be told from CBF. "
                "Add it in seconds, with BolusCutOffFlag true.",
            )
        return np.where(labeled, length, 0.0), None
    if delays.max() <= length and not (several and delays.max() > 0):
        fields.refuse(
            "PostLabelingDelay",
            f"is {delays.max():g}, not after the cut-off at {length:g} s. For PASL it is the inversion time, "
            "counted from the label.",
        )
    word = fields.word("BolusCutOffTechnique") or ""
    if "Q2TIP" in word:
        technique = "Q2TIPS"
    elif match := re.search(r"QUIPS+(II|2)?", word):
        technique = "QUIPSSII" if match[1] else "QUIPSS"
    else:
        technique = "QUIPSSII"
        fields.note(
            "cutoff-technique-assumed",
            "BolusCutOffTechnique",
            "names no known technique, so it was taken to act as QUIPSS II.",
        )
    return length * labeled, technique


def _check_usable(fields: Fields, acquisition: Acquisition) -> None:
    if acquisition.fingerprinting:
        from ...models.kinetics.two_compartment import why_not_modelled

        if reason := why_not_modelled(acquisition):
            fields.refuse(
                "Fingerprinting", f"is true, but its model does not describe this series: {reason}."
            )
        return
    try:
        pair_volumes(acquisition)
    except InputError as error:
        fields.findings.problems.append(str(error))
