"""Pulsed labeling: one pulse inverts a slab of blood, and a later saturation may cut the bolus off."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....errors import InputError
from ....messages import Message
from .base import CONSENSUS_FORMULA, Labeling, LabelTiming, SidecarReader, Wording, long_enough

if TYPE_CHECKING:
    from ..acquisition import Acquisition

CUTOFF_TECHNIQUES = ("QUIPSS", "QUIPSSII", "Q2TIPS")
_SHORTEST_WAIT = 0.7  # seconds: the shortest TI - TI1 that Alsop 2015 recommends, which is for children
_SHORTEST_BOLUS = 0.01  # seconds


@dataclass(frozen=True)
class Pulsed(Labeling):
    """PASL. A volume's delay is the inversion time TI, and its label duration is the cut-off time TI1.

    QUIPSS II and Q2TIPS saturate the labeled slab, so TI1 is the bolus duration. QUIPSS (I) saturates the
    imaged slices, so only the label that arrives between TI1 and TI is seen.
    """

    name = "PASL"
    description = "pulsed"
    default_efficiency = 0.98  # Alsop 2015
    input_decay = 1.0
    typical_att = 0.7  # BASIL's prior; the slab is nearer to the brain than a labeling plane is
    delay_follows_label = False
    formula_source = CONSENSUS_FORMULA
    wording = Wording(
        duration="bolus duration",
        delay="inversion time",
        short_duration="bolus",
        short_delay="inversion time",
        delay_abbreviation="TI",
        time_axis="Inversion time",
        columns=("bolus_cutoff", "inversion_time"),
    )
    timing_fields = ("BolusCutOffFlag", "BolusCutOffDelayTime", "BolusCutOffTechnique")
    allows_open_bolus = True
    inverts_static_tissue = True  # FAIR does

    def formula(self, timing: Acquisition, t1_blood: float, slice_offset: Any) -> np.ndarray:
        cutoff_time, inversion_time = np.array(timing.durations), slice_offset + np.array(timing.delays)
        bolus = inversion_time - cutoff_time if timing.cutoff == "QUIPSS" else cutoff_time
        return bolus * np.exp(-inversion_time / t1_blood)

    def formula_text(self, timing: Acquisition) -> str:
        bolus = "(TI - TI1)" if timing.cutoff == "QUIPSS" else "TI1"
        return f"CBF = 6000 dM exp(TI/T1b) / (2 alpha M0b {bolus})"

    def usable_measurements(self, timing: Acquisition) -> tuple[np.ndarray, tuple[Message, ...]]:
        waits = np.subtract(timing.delays, timing.durations).round(6)
        if waits.max() <= 0:
            raise InputError(
                f"PostLabelingDelay ({max(timing.delays):g} s) must be longer than BolusCutOffDelayTime "
                f"({max(timing.durations):g} s): for PASL it is the inversion time, counted from the "
                "labeling pulse."
            )
        if timing.cutoff == "QUIPSS":
            # Here the leading edge of the bolus must have arrived by TI1, which the wait says nothing about.
            return waits > 0, ()
        return long_enough(waits, _SHORTEST_WAIT, "time from the bolus cut-off to the readout")

    def why_no_kinetic_model(self, timing: Acquisition) -> str | None:
        if timing.cutoff == "QUIPSS":
            return "its BolusCutOffTechnique is QUIPSS, which unlike QUIPSSII saturates the imaged slices"
        return None

    def read_timing(self, sidecar: SidecarReader) -> LabelTiming:
        delays, cutoff_time = sidecar.column("PostLabelingDelay"), _cutoff_time(sidecar)
        if cutoff_time is None or delays is None:
            return LabelTiming(None, delays)
        has_several_delays = len(np.unique(delays[sidecar.labeled].round(6))) > 1
        durations = np.where(sidecar.labeled, cutoff_time, 0.0)
        if np.isinf(cutoff_time):
            if not has_several_delays:
                sidecar.refuse(
                    "BolusCutOffDelayTime",
                    "is needed: with one inversion time and no cut-off, the bolus duration cannot be "
                    "separated from CBF. Add it in seconds, and set BolusCutOffFlag to true.",
                )
            return LabelTiming(durations, delays)
        if delays.max() <= cutoff_time and not has_several_delays:
            sidecar.refuse(
                "PostLabelingDelay",
                f"is {delays.max():g} s, which is not after the cut-off at {cutoff_time:g} s. For PASL, give "
                "the inversion time, counted from the labeling pulse.",
            )
        return LabelTiming(durations, delays, _cutoff_technique(sidecar))

    def duration_fields(self, timing: Acquisition) -> dict[str, Any]:
        cutoff_times = {timing.durations[volume] for volume in timing.labeled_volumes()}
        if len(cutoff_times) > 1:
            raise InputError(
                "BIDS holds one bolus duration for a PASL run, but this acquisition has several. Write "
                "each bolus duration as its own run."
            )
        if not cutoff_times or not timing.bolus_known:
            return {"BolusCutOffFlag": False}
        return {
            "BolusCutOffFlag": True,
            "BolusCutOffDelayTime": cutoff_times.pop(),
            "BolusCutOffTechnique": timing.cutoff or "QUIPSSII",
        }

    def details(self, timing: Acquisition) -> list[str]:
        return [f"bolus cut off by {timing.cutoff}" if timing.cutoff else "no bolus cut-off"]

    def protocol_kind(self, timing: Acquisition) -> str:
        return "pasl" if timing.bolus_known else "pasl-no-cutoff"


def _cutoff_time(sidecar: SidecarReader) -> float | None:
    """Read TI1 in seconds: infinite if there is no cut-off, and None if the field is wrong."""
    key, flag = "BolusCutOffDelayTime", sidecar.flag("BolusCutOffFlag")
    if flag is None and key not in sidecar:
        text = (
            "is missing, so the bolus was assumed not to be cut off, and its duration has to be fitted, "
            "which makes CBF less certain. Add true or false."
        )
        sidecar.warn("cutoff-flag-missing", "BolusCutOffFlag", text)
        return np.inf
    if flag is False:
        if key in sidecar:
            sidecar.warn(
                "cutoff-time-ignored",
                key,
                "was ignored, because BolusCutOffFlag is false. The bolus duration has to be fitted "
                "instead, which makes CBF less certain. If the bolus was cut off, set BolusCutOffFlag to "
                "true.",
            )
        return np.inf
    times = (
        sidecar.seconds(key) if sidecar.require(key, "Add the bolus duration (TI1), in seconds.") else None
    )
    if times is not None and times[0] < _SHORTEST_BOLUS:
        sidecar.refuse(
            key, f"starts with {times[0]:g}; its first entry is the bolus duration (TI1), in seconds."
        )
        return None
    return None if times is None else float(times[0])


def _cutoff_technique(sidecar: SidecarReader) -> str:
    """Recognise one of ``CUTOFF_TECHNIQUES`` in the sidecar's free text."""
    word = sidecar.word("BolusCutOffTechnique") or ""
    if "Q2TIP" in word:
        return "Q2TIPS"
    if match := re.search(r"QUIPS+(II|2)?", word):
        return "QUIPSSII" if match[1] else "QUIPSS"
    text = "does not name a known technique, so QUIPSS II was assumed."
    sidecar.note("cutoff-technique-assumed", "BolusCutOffTechnique", text)
    return "QUIPSSII"
