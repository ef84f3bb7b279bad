"""Siemens: the product sequences of VB to XA, and those from Oxford and from USC's LOFT."""

from __future__ import annotations

from ...messages import Message
from .series import Series
from .values import Reading

_SECONDS_PER_RF_BLOCK = 0.0184  # LOFT's blocks: 20 pulses, 0.92 ms apart
_XA_PCASL = 32  # sAsl.ulMode
_OXFORD_TAG_ALL = 4  # sWipMemBlock.alFree[2], the tag mode
_OXFORD_DOUBLE_INVERSION = 2  # sWipMemBlock.alFree[3], the background suppression mode
_UNUSED_TI = 0.1  # seconds; marks an entry of alTI that is not in use
_PROTOCOL = "the Siemens protocol"


def read_siemens(series: Series, reading: Reading) -> None:
    """Read the labeling by each sequence's own rules, as sidecars hold stale fields of other modes."""
    sequence = series.sequence
    if "vepcasl" in sequence:
        _read_oxford(series, reading)
    elif "ep2d_pcasl" in sequence or "tgse_pcasl" in sequence:
        _read_loft(series, reading)
    elif "fairest" in sequence:
        reading.offer("ArterialSpinLabelingType", "PASL", "the sequence, FAIREST")
        reading.offer("PASLType", "FAIR", "the sequence, FAIREST")
        _hint(
            series, reading, "PostLabelingDelay", "PostInversionDelay", "PostLabelDelay", "PostLabelingDelay"
        )
    elif any(name in sequence for name in ("ep2d_pasl", "tgse_pasl", "ep2d_asl", "tgse_asl")):
        _read_product(series, reading)
    else:
        _hint(series, reading, "PostLabelingDelay", "PostLabelingDelay", "PostLabelDelay", "InversionTime")
    if "ep2d" in sequence and reading.first and "ep2d_pcasl" not in sequence and len(series) % 2:
        reading.leading = ("m0scan",)
    numbers = series.column("acquisition")
    if numbers and not series.column("context") and len(set(numbers)) == len(numbers):
        reading.cut_short = max(numbers) <= series.protocol.get("lRepetitions", 0)
        if lost := [number for number in series.lost if number > min(numbers)]:
            reading.problems.append(
                f"Acquisition {lost[0]} is missing, so labels and controls cannot be identified by "
                "position. Export the series again, with all its files."
            )
        elif min(numbers) > 1:
            reading.first, reading.leading = None, ()


def _hint(series: Series, reading: Reading, key: str, *others: str) -> None:
    """Keep the header's fields ``others`` as a hint, to be shown if the user is asked for ``key``."""
    if found := [f"{other} {series.fields[other]}" for other in others if other in series.fields]:
        reading.hints[key] = (
            f"The header has {', '.join(found)}, which in this sequence may be another quantity"
        )


def _seconds(series: Series, key: str) -> float | None:
    """Return a protocol entry in microseconds as seconds, or None if it is absent or 0."""
    return series.protocol[key] / 1e6 if series.protocol.get(key) else None


def _read_product(series: Series, reading: Reading) -> None:
    """Read the labeling type, suppression and timing of Siemens's own ASL sequences."""
    protocol = series.protocol
    if "_pasl" in series.sequence:
        reading.offer("ArterialSpinLabelingType", "PASL", "the sequence")
    elif "sAsl.ulMode" in protocol and "ArterialSpinLabelingType" not in reading.values:
        reading.offer(
            "ArterialSpinLabelingType", "PCASL" if protocol["sAsl.ulMode"] == _XA_PCASL else None, _PROTOCOL
        )
    if "ep2d" in series.sequence:
        reading.first = "label"
    if mode := protocol.get("sAsl.ulSuppressionMode"):
        reading.offer("BackgroundSuppression", mode > 1, f"{_PROTOCOL}, sAsl.ulSuppressionMode")
    if (scheme := reading.scheme) is not None and "BolusCutOffDelayTime" in scheme.timing_fields:
        _read_product_pasl(series, reading)
        return
    count = int(protocol.get("sAsl.ulDelayArraySize", 1))
    delays = [protocol.get(f"sAsl.sPostLabelingDelay[{i}]", 0) / 1e6 for i in range(count)]
    trains = [volume.frames[0].duration for volume in series.volumes]
    if len(set(filter(None, trains))) > 1:
        # The label is then shortened to fit an inflow time, and the listed times may be those.
        reading.offer(
            "LabelingDuration", [train or 0.0 for train in trains], "each frame's ASLPulseTrainDuration"
        )
        listed = ", ".join(f"{delay:g}" for delay in delays)
        reading.hints["PostLabelingDelay"] = f"The header lists {listed} s, which may include the labeling"
        return
    if any(delays):
        reading.offer("PostLabelingDelay", delays, f"{_PROTOCOL}, sAsl.sPostLabelingDelay")
    reading.offer(
        "LabelingDuration",
        _seconds(series, "sAsl.ulLabelingDuration"),
        f"{_PROTOCOL}, sAsl.ulLabelingDuration",
    )
    reading.offer("LabelingDuration", trains[-1] or None, "ASLPulseTrainDuration")
    # For other sequences dcm2niix reports the length of the labeling train as the delay.
    if "ep2d_asl" in series.sequence and "LabelingDuration" in series.fields:
        reading.offer("PostLabelingDelay", series.value("PostLabelingDelay"))
        reading.offer("LabelingDuration", series.value("LabelingDuration"))
    if inflow := _seconds(series, "alTI[2]"):
        reading.hints["PostLabelingDelay"] = (
            f"The header has a time of {inflow:g} s, which may include the labeling"
        )


def _read_product_pasl(series: Series, reading: Reading) -> None:
    """Read the inversion times and bolus cut-off of Siemens's own PASL sequences."""
    count = int(series.protocol.get("sAsl.ulArrayLength", 1))
    times = [_seconds(series, f"alTI[{2 + i}]") for i in range(count)]
    if all(times) and _UNUSED_TI not in times[1:]:
        reading.offer("PostLabelingDelay", times, f"{_PROTOCOL}, alTI")
    # Before 2020 dcm2niix gave these two fields other meanings, and wrote no BolusDuration.
    elif count == 1 and "BolusDuration" in series.fields:
        reading.offer("PostLabelingDelay", series.value("InversionTime"), "the header's InversionTime")
    reading.offer("BolusCutOffDelayTime", _seconds(series, "alTI[0]"), f"{_PROTOCOL}, alTI")
    reading.offer("BolusCutOffDelayTime", series.value("BolusDuration"), "the header's BolusDuration")
    reading.offer("BolusCutOffFlag", True, "the sequence")
    reading.offer("BolusCutOffTechnique", "Q2TIPS", "the sequence")
    reading.offer("PASLType", "PICORE" if "ep2d" in series.sequence else "FAIR", "the sequence")


def _read_oxford(series: Series, reading: Reading) -> None:
    """Read the timing and suppression of Oxford's VEPCASL sequences, and warn of vessel encoding."""
    reading.first, is_2d = "label", "ep2d" in series.sequence
    reading.offer("ArterialSpinLabelingType", "PCASL", "the sequence")
    reading.offer(
        "PostLabelingDelay",
        series.fields.get("InitialPostLabelDelay") or series.fields.get("PostLabelingDelay"),
    )
    if is_2d:
        reading.offer("LabelingDuration", series.value("TagDuration"), "the header's TagDuration")
    else:
        durations = [value for i in range(4) if (value := series.value(f"Tag{i}"))]
        if len(set(durations)) == 1:
            reading.offer("LabelingDuration", durations[0], "the header's Tag0")
        _hint(series, reading, "LabelingDuration", "Tag0", "Tag1", "Tag2", "Tag3")
    if is_2d and series.protocol.get("sWipMemBlock.alFree[3]") == _OXFORD_DOUBLE_INVERSION:
        reading.offer("BackgroundSuppression", True, f"{_PROTOCOL}, BGS mode")
        reading.offer("BackgroundSuppressionNumberPulses", 2, f"{_PROTOCOL}, BGS mode: double inversion")
    if is_2d and series.protocol.get("sWipMemBlock.alFree[2]", _OXFORD_TAG_ALL) != _OXFORD_TAG_ALL:
        reading.first = None
        reading.warnings.append(
            Message(
                "import-tag-mode",
                "The sequence's tag mode is not the default, 'Tag/Cntrl All'. If the scan is "
                "vessel-encoded, its volumes are not label-control pairs, and the maps will be wrong. "
                "Check the tag mode in the scanner's protocol.",
            )
        )


def _read_loft(series: Series, reading: Reading) -> None:
    """Read the timing and the leading volumes of LOFT's 2D and 3D PCASL sequences."""
    reading.offer("ArterialSpinLabelingType", "PCASL", "the sequence")
    if blocks := series.value("NumRFBlocks") or series.protocol.get("sWipMemBlock.adFree[3]"):
        origin = f"the header's {blocks:g} RF blocks of {1000 * _SECONDS_PER_RF_BLOCK:g} ms"
        reading.offer("LabelingDuration", round(blocks * _SECONDS_PER_RF_BLOCK, 4), origin)
    if "ep2d" in series.sequence:
        reading.first = "label"
        reading.offer("PostLabelingDelay", series.value("PostLabelingDelay", "PostLabelDelay"))
        return
    reading.leading = ("m0scan", "n/a") if len(series) % 2 == 0 else ()
    if isinstance(delays := series.fields.get("PostLabelingDelay"), list) and len(delays) == len(series):
        reading.offer("PostLabelingDelay", delays)
    # dcm2niix calls this time the label duration, which the RF blocks and the TR contradict.
    if time := _seconds(series, "sWipMemBlock.adFree[2]") or series.value("LabelingDuration"):
        reading.hints["PostLabelingDelay"] = (
            f"The header has {time:g} s in the field where the 2D version of this sequence stores its delay"
        )


def m0_scale(series: Series, m0: Series, reading: Reading) -> float:
    """Return the factor that puts a separate M0 on the series' scale, as far as their protocols show."""
    if differing := [
        key
        for key in ("dOverallImageScaleFactor", "sRXSPEC.lGain")
        if series.protocol and m0.protocol and series.protocol.get(key) != m0.protocol.get(key)
    ]:
        reading.warnings.append(
            Message(
                "import-gain-differs",
                f"The M0 scan and the ASL series differ in the gain setting {' and '.join(differing)}. "
                "Siemens does not document how this setting changes image intensity, so M0 was not "
                "rescaled, and CBF may be wrong by a constant factor. If you know the factor that brings "
                "M0 to the scale of the series, import again with --set M0Scale=FACTOR.",
            )
        )
    ours, theirs = (one.protocol.get("dOverallImageScaleCorrectionFactor") for one in (series, m0))
    return ours / theirs if ours and theirs else 1.0
