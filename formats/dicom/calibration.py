"""Which M0 belongs to an ASL series, and whether the two are on one scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...messages import Message
from ...models.preprocessing.brightness import shows_suppression, slice_levels
from . import roles, siemens
from .roles import nearest
from .series import Series
from .values import IMAGES, Reading

# Of M0. One with a TR of 2 s has recovered to three quarters, and suppression leaves well under that.
_BRIGHTEST_CONTROL, _BRIGHTEST_SUPPRESSED = 1.6, 0.9
_USUAL_SHORTEST_READOUT_TIME = 1.5


def keep_m0_volumes(m0: Series) -> None:
    """A calibration by the ASL sequence itself may end with a dummy volume or a labeled pair."""
    if "m0scan" in (contexts := m0.column("context") or ()):
        m0.volumes = [volume for volume, kind in zip(m0.volumes, contexts, strict=True) if kind == "m0scan"]
    elif "tgse_pcasl" in m0.sequence and len(m0) == 2:
        m0.volumes = m0.volumes[:1]


def choose_m0(series: Series, candidates: Sequence[Series]) -> Series | None:
    """The nearest M0 with the series' readout. One of another sequence would be on another scale."""

    def traits(one: Series) -> tuple[Any, ...]:
        return one.grid, one.text("SequenceName"), one.value("EchoTime"), one.text("PulseSequenceDetails")

    usable = [
        m0
        for m0 in candidates
        if m0.visit == series.visit
        and not roles.are_opposed(series, m0)
        and m0.text("MRAcquisitionType") == series.text("MRAcquisitionType")
    ]
    likeness = {
        m0: [ours == theirs for ours, theirs in zip(traits(series), traits(m0), strict=True)] for m0 in usable
    }
    return nearest(series, (m0 for m0 in usable if likeness[m0] == max(likeness.values())))


def settle_m0(series: Series, reading: Reading, totals: np.ndarray, m0: Series | None) -> None:
    """M0Type, and what the controls' brightness beside M0 shows. ``totals`` is each volume's mean."""
    types = np.array(reading.get("VolumeTypes"))
    there = {
        "Included": "m0scan" in types,
        "Separate": m0,
        "Estimate": reading.get("M0Estimate"),
        "Absent": True,
    }
    evident = next(kind for kind, found in there.items() if found)
    reading.offer(
        "M0Type",
        evident,
        f"series {m0.number}" if m0 and m0.number and evident == "Separate" else "the volumes",
    )
    kind = reading.get("M0Type")
    if kind != evident and (there["Included"] or not there[kind]):
        reading.problems.append(
            f"M0Type is {kind}, but what was found makes it {evident}. Set VolumeTypes, a Role or M0Estimate."
        )
    elif kind == "Included":
        _compare_brightness(reading, totals, totals[types == "m0scan"])
    elif kind == "Separate" and m0:
        _doubt(series, m0, reading)
        if series.vendor == "siemens" and "M0Scale" not in reading.values:
            scale = siemens.m0_scale(series, m0, reading)
            reading.offer("M0Scale", scale if scale != 1 else None, "the protocols' image scale correction")
        if series.vendor == "philips" and not all(one.value("PhilipsScaleSlope") for one in (series, m0)):
            if "M0Scale" not in reading.values:
                reading.ask(
                    "M0Scale",
                    "Philips scales each series by a factor of its own, kept in a private tag that these "
                    "files have lost. Best export them again with their private tags",
                )
            return
        _compare_brightness(reading, totals, slice_levels(m0.image.data).sum(axis=1))


def _compare_brightness(reading: Reading, totals: np.ndarray, m0_levels: np.ndarray) -> None:
    controls, times = np.array(reading.get("VolumeTypes")) == "control", reading.readout_times
    if not controls.any():
        return
    # A Look-Locker train darkens its later readouts without any suppression.
    train, time = reading.get("LookLocker"), times.max()
    if len(times) == len(controls):
        time = times[controls].min() if train else times[controls].max()
        controls &= times == time
    m0_level = m0_levels.max() if train else m0_levels.mean()
    share = totals[controls].mean() / m0_level / (reading.get("M0Scale") or 1)
    # A separate M0 may be on another scale, so it is no evidence.
    if reading.get("M0Type") == "Included":
        found = shows_suppression(share, time or _USUAL_SHORTEST_READOUT_TIME)
        reading.offer("BackgroundSuppression", found, f"{IMAGES}: controls are {share:.0%} of M0")
        if found and not reading.get("BackgroundSuppression"):
            text = f"BackgroundSuppression is false, but the controls are only {share:.0%} of M0."
            reading.warnings.append(Message("import-suppression-contradicted", text))
    brightest = _BRIGHTEST_SUPPRESSED if reading.get("BackgroundSuppression") else _BRIGHTEST_CONTROL
    if share > brightest and "M0Scale" not in reading.stated:
        reading.ask(
            "M0Scale",
            f"The controls are {share:.2g} times as bright as M0, so the two are on different scales",
        )


def _doubt(series: Series, m0: Series, reading: Reading) -> None:
    """Say what keeps a separate M0 from being taken at face value."""
    if m0.repetition_time is None:
        reading.problems.append(f"Its M0 has no TR. Add --set {m0.number}:RepetitionTimePreparation=SECONDS.")
    elif (
        m0.protocol.get("sAsl.ulSuppressionMode", 1) > 1
        and "SiemensSeq" in m0.text("PulseSequenceDetails")
        and set(m0.column("context") or ()) != {"m0scan"}
        and "Role" not in m0.given
    ):
        reading.problems.append(
            f"Its M0, {m0.title}, has background suppression. Add --set {m0.number}:Role=skip, or m0scan if "
            "it has not."
        )
    elif "_pasl" in m0.sequence and len(m0) > 1 and "RepetitionTimePreparation" not in m0.given:
        reading.warnings.append(
            Message(
                "import-m0-prepared",
                f"Its M0, {m0.title}, comes from a PASL sequence, which may saturate the slab at each "
                "labeling. If so, M0 recovers for its inversion time: give that as --set "
                f"{m0.number}:RepetitionTimePreparation=SECONDS.",
            )
        )
    if m0.text("PulseSequenceDetails") != series.text("PulseSequenceDetails"):
        reading.warnings.append(
            Message(
                "import-m0-other-sequence",
                f"Its M0, {m0.title}, comes from another sequence, and may be on another scale. "
                "If so, give the factor as --set M0Scale=FACTOR.",
            )
        )
