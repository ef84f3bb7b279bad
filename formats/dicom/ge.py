"""GE's 3D spiral sequences, which store difference images on a scale of their own, and an M0."""

from __future__ import annotations

import math
import re

from ...messages import Message
from ...models.preprocessing.brightness import smoothest_volume
from ...models.scan.vendors import GE_DIFFERENCE_GAIN, ge_averages
from .series import Series
from .values import HEADER, IMAGES, Reading

_LAST_PROTOTYPE_SOFTWARE = 15  # up to this version, ExploreASL takes the gain as 45.24 and not 32
_SUPPRESSION_PULSES = 4  # as in the GE dataset of the BIDS examples; CBF does not depend on it
_TAGGED = {"ASLContrastTechnique", "ArterialSpinLabelingType"}  # older and newer dcm2niix


def read_ge(series: Series, reading: Reading) -> None:
    """Read the labeling from GE's product tags, or from the control variables of multi-delay eASL."""
    # The M0 pass is tagged as continuous labeling, and a converter may report that for the whole series.
    reading.values.pop("ArterialSpinLabelingType", None)
    marked = series.protocol.get("tagged") or _TAGGED & set(series.fields)
    named = re.search(r"spiral|3dasl|easl", f"{series.text('ScanOptions')} {series.sequence}".lower())
    spiral = series.text("MRAcquisitionType") == "3D" and (marked or named)
    reading.offer("ArterialSpinLabelingType", "PCASL" if spiral else None, "the sequence")
    if not spiral:
        return
    reading.offer("BackgroundSuppression", True, "the sequence")
    reading.offer("BackgroundSuppressionNumberPulses", _SUPPRESSION_PULSES, "the sequence")
    reading.offer("PulseSequenceType", "3D spiral", "the sequence")
    is_easl = "easl" in f"{series.sequence} {series.description.lower()}"
    excitations = series.value("NumberOfExcitations", "NumberOfAverages")
    averages = ge_averages(excitations, is_easl and series.protocol.get("CV6") != 1)
    origin = HEADER if averages == excitations else "the sequence, whose encodings are not averages"
    reading.offer("NumberOfExcitations", averages, origin)
    version = re.match(r"\d+", series.text("SoftwareVersions"))
    if version and int(version[0]) <= _LAST_PROTOTYPE_SOFTWARE:
        text = (
            f"GE's software {version[0]} may have run the prototype sequence, whose gain is 45.24 and not "
            f"{GE_DIFFERENCE_GAIN}. If CBF is 41% above the scanner's own map, add --set M0Scale=1.414."
        )
        reading.warnings.append(Message("import-ge-old-software", text))
    types, origin = _volume_types(series)
    if is_easl:
        _read_multi_delay(series, reading)
        count = len(reading.numbers("PostLabelingDelay"))
        if types and count > 1 and types.count("deltam") == count + 1:
            types[len(types) - 1 - types[::-1].index("deltam")] = "n/a"
            origin += "; the last difference combines the others"
    else:
        for key, name in (("PostLabelingDelay", "inversion"), ("LabelingDuration", "duration")):
            times = [getattr(v.frames[0], name) for v in series.volumes if v.frames[0].context == "deltam"]
            reading.offer(key, times if all(times) else None)
        if not types or types.count("deltam") == 1:
            reading.offer("PostLabelingDelay", series.value("PostLabelingDelay", "InversionTime"))
        reading.offer("LabelingDuration", series.value("LabelingDuration"))
    reading.offer("VolumeTypes", types, origin)
    reading.hints["VolumeTypes"] = (
        "GE stores difference images and an M0. Write them as deltam,m0scan, with n/a for any other volume"
    )
    reading.subtracted = True


def _volume_types(series: Series) -> tuple[list[str] | None, str]:
    """Return each volume's type, or None if that cannot be determined, and where the types came from."""
    contexts = series.column("context")
    if len(series) == 1:
        return ["deltam"], "the sequence"
    if contexts and contexts.count("m0scan") == 1:
        return contexts, "each frame's ASL technique"
    if (m0 := smoothest_volume(series.image.data)) is not None and (
        not contexts or "m0scan" not in contexts or contexts[m0] == "m0scan"
    ):
        others = ["n/a" if kind == "m0scan" else kind for kind in contexts or ["deltam"] * len(series)]
        return [*others[:m0], "m0scan", *others[m0 + 1 :]], f"{IMAGES}: M0 is the least noisy"
    return (contexts if contexts and "m0scan" not in contexts else None), "each frame's ASL technique"


def _read_multi_delay(series: Series, reading: Reading) -> None:
    """Compute eASL's delays and durations from control variables 4 to 7, if they are valid."""
    reading.warnings.append(
        Message(
            "import-ge-multi-delay",
            "The order and scale of GE eASL volumes follow public descriptions, and aslflow has not been "
            "tested on real eASL files. Compare CBF and transit time with the scanner's own maps.",
        )
    )
    first, total, count, linearity = (series.protocol.get(f"CV{index}") for index in range(4, 8))
    if not (first and total and count and 1 <= count <= 15) or linearity is None or not 0 <= linearity <= 1:
        return
    t1_blood = 1.65 if (series.value("MagneticFieldStrength") or 3) > 2 else 1.4
    durations = block_durations(first / 1000, total / 1000, int(count), linearity, t1_blood)
    delays = [first / 1000 + sum(durations[:index]) for index in range(len(durations))]
    for key, times in (("PostLabelingDelay", delays), ("LabelingDuration", durations)):
        reading.offer(key, [round(time, 4) for time in times], "GE's control variables 4 to 7")


def block_durations(delay: float, total: float, count: int, linearity: float, t1_blood: float) -> list[float]:
    """Return the durations of eASL's labeling blocks in seconds, starting with that of the shortest delay.

    Parameters
    ----------
    delay, total
        The shortest post-labeling delay and the total labeling duration, in seconds.
    count
        The number of blocks.
    linearity
        1 gives equal durations, 0 gives equal signal after T1 decay, and values between blend the two.
    t1_blood
        The T1 of blood, in seconds.
    """
    start, end = math.exp(-delay / t1_blood), math.exp(-(delay + total) / t1_blood)
    edges = [-t1_blood * math.log(start + (end - start) * index / count) for index in range(count + 1)]
    return [linearity * total / count + (1 - linearity) * (edges[i + 1] - edges[i]) for i in range(count)]


def has_product_m0_tags(series: Series) -> bool:
    """Decide whether a series is tagged as continuous labeling, as the M0 of GE's product sequence is."""
    return (
        series.text("ASLContrastTechnique") == "CONTINUOUS"
        or series.text("ArterialSpinLabelingType") == "CASL"
    )
