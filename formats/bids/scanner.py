"""The sidecar fields that set a run's constants."""

from __future__ import annotations

import re
from pathlib import Path

from ...models.scan.vendors import vendor_of
from ..io.tables import parse_number
from ..io.text import shown
from .fields import Fields, Findings, as_number

_GAUSS_PER_TESLA = 10_000
_MOST_PULSES = 8


def read_scanner(sidecar: Path) -> tuple[float, float | None, int | None]:
    """Read a sidecar's field strength (T), labeling efficiency and number of suppression pulses."""
    fields = Fields([sidecar], sidecar.name, Findings())
    found = field_strength(fields), labeling_efficiency(fields), suppression(fields)[1]
    fields.findings.refuse_if_any(sidecar)
    return found


def vendor(fields: Fields) -> str:
    """Return ``GE``, ``Siemens``, ``Philips``, or an empty string."""
    return vendor_of(fields.text("Manufacturer") or fields.text("ManufacturersModelName") or "")


def labeling_efficiency(fields: Fields) -> float | None:
    """Return the labeling efficiency as a fraction, if the sidecar gives it."""
    return fields.number("LabelingEfficiency", 0.05, 1)


def field_strength(fields: Fields) -> float:
    """Return the field strength in tesla; 3 if it is missing."""
    key = "MagneticFieldStrength"
    text = fields.text(key)
    if text is None:
        fields.warn(
            "field-strength-missing",
            key,
            "is missing, so the constants are those for 3 T. At any other field strength, CBF is "
            "biased. Add it, in tesla.",
        )
        return 3.0
    value = parse_number(re.sub(r"(?i)t(esla)?$", "", text)) or 0.0
    if 0.2 <= value / _GAUSS_PER_TESLA <= 25:
        fields.warn(
            "field-strength-gauss", key, f"is {value:g}, so it was read as gauss. BIDS gives it in tesla."
        )
        return value / _GAUSS_PER_TESLA
    if not 0.01 <= value <= 25:
        fields.refuse(key, f"is {shown(fields.raw(key))}; give it in tesla.")
    return value


def suppression(fields: Fields) -> tuple[bool, int | None]:
    """Return whether background suppression may be on, and its number of pulses (None if unknown)."""
    key = "BackgroundSuppression"
    flag, pulses = fields.flag(key), _pulses(fields)
    if flag is False and pulses:
        fields.warn(
            "suppression-contradicted",
            key,
            f"is false, but the sidecar lists {pulses} suppression pulses. The controls were not used as "
            "M0. The loss of label to suppression was ignored, so CBF is too low if suppression was on. "
            "Correct either this field or the pulses.",
        )
        return True, 0
    if key not in fields and pulses is None and not fields.flag("Fingerprinting"):
        fields.warn(
            "suppression-missing",
            key,
            "is missing, so the controls may be suppressed, and were not used as M0. Add true or false.",
        )
        return True, None
    suppressed = bool(pulses) if flag is None else flag
    return suppressed, pulses if suppressed else 0


def _pulses(fields: Fields) -> int | None:
    """Return the stated number of suppression pulses, or else count their times; None without either."""
    key = "BackgroundSuppressionPulseTime"
    count = fields.number("BackgroundSuppressionNumberPulses", 0, 20)
    listed = fields.raw(key)
    numbers = [as_number(time) for time in (listed if isinstance(listed, list) else [listed])]
    # A pulse at or before the start of labeling meets no label.
    times = {time for time in numbers if time is not None and time > 0}
    # A longer list joins the times of several delays.
    timed = len(times) if 0 < len(times) <= _MOST_PULSES else None
    if count is None:
        if timed:
            fields.note(
                "suppression-pulses-counted", key, f"lists {timed} pulses, so that many were assumed."
            )
        return timed
    if timed and count != len(numbers) and (count == 0 or timed % count):
        fields.warn(
            "suppression-contradicted",
            key,
            f"lists {timed} pulses, but BackgroundSuppressionNumberPulses is {count:g}, which was used. Each "
            "pulse changes CBF by about 5%: correct one of them.",
        )
    return round(count)
