"""The sidecar fields that set a run's constants."""

from __future__ import annotations

import re
from pathlib import Path

from ..tables import parse_number
from ..text import shown
from .fields import Fields, Findings

_GAUSS_PER_TESLA = 10_000


def read_scanner(sidecar: Path) -> tuple[float, float | None, int | None]:
    """A lone sidecar's field strength, labeling efficiency and number of suppression pulses."""
    fields = Fields([sidecar], sidecar.name, Findings())
    found = field_strength(fields), labeling_efficiency(fields), suppression(fields)[1]
    fields.findings.refuse_if_any(sidecar)
    return found


def labeling_efficiency(fields: Fields) -> float | None:
    """A fraction, if the sidecar gives it."""
    return fields.number("LabelingEfficiency", 0.05, 1)


def field_strength(fields: Fields) -> float:
    """In tesla."""
    key = "MagneticFieldStrength"
    text = fields.text(key)
    if text is None:
        fields.warn(
            "field-strength-missing", key, "is missing, so the constants are those for 3 T. Add it, in tesla."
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
    """Whether static tissue may be suppressed, and by how many pulses (None if that is unknown)."""
    key = "BackgroundSuppression"
    flag, count = fields.flag(key), fields.number(f"{key}NumberPulses", 0, 20)
    pulses = None if count is None else round(count)
    if flag is False and pulses:
        fields.warn(
            "suppression-contradicted",
            key,
            f"is false, but {key}NumberPulses is {pulses}. No label loss was allowed for, and the controls "
            "were not trusted as M0. Correct one of them.",
        )
        return True, 0
    if key not in fields and pulses is None and not fields.flag("Fingerprinting"):
        fields.warn(
            "suppression-missing",
            key,
            "is missing, so the controls were not trusted as M0. Add true or false.",
        )
        return True, None
    suppressed = bool(pulses) if flag is None else flag
    return suppressed, pulses if suppressed else 0
