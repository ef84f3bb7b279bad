"""A scan's settings, each with where it came from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...messages import Message
from ...models.mrf3d.sequence import PulseTrain
from ..derivatives.facts import Facts

_DEFAULT = "default"
# Each setting's name in sidecars, and its unit.
SETTINGS = {
    "matrix": ("Matrix", ""),
    "fov": ("FieldOfView", "mm"),
    "tr": ("RepetitionTimeExcitation", "s"),
    "te": ("EchoTime", "s"),
    "ti": ("InversionTime", "s"),
    "rest": ("RestTime", "s"),
    "dwell": ("DwellTime", "s"),
    "inversion_efficiency": ("InversionEfficiency", ""),
}

# The settings that each source gives. Later sources overrule earlier ones.
Sources = dict[str, dict[str, Any]]


def merged(sources: Sources) -> dict[str, Any]:
    """Each setting from the last source to give it."""
    return {name: value for settings in sources.values() for name, value in settings.items()}


def settings_record(sources: Sources, train: PulseTrain) -> Facts:
    """The settings for the sidecars, with a note for each default and a warning for each disagreement."""
    settings, warnings, notes = {}, [], []
    for name, (key, units) in SETTINGS.items():
        values = {source: _stated(name, given[name]) for source, given in sources.items() if name in given}
        if not values and name == "dwell":
            continue
        *overruled, (source, value) = (values or {_DEFAULT: _stated(name, getattr(train, name))}).items()
        if source == _DEFAULT:
            assumed = f"{value:g} s is assumed, as in Cao 2022."
            if name == "inversion_efficiency":
                assumed = "a perfect inversion is assumed. If it is less, T1 reads low by about as much."
            flag = name.replace("_", "-")
            notes.append(Message("recon-setting-assumed", f"No file or option gives --{flag}: {assumed}"))
        warnings += [
            Message(
                "recon-setting-overruled",
                f"{key} is {as_text(value)} from the {source}, in place of {as_text(other)} "
                f"from the {origin}.",
            )
            for origin, other in overruled
            if not np.allclose(value, other, rtol=1e-3, atol=0)
        ]
        settings[key] = {"Value": value, "Units": units, "Source": source}
    return {"Settings": settings, "Warnings": warnings, "Notes": notes}


def as_text(value: Any) -> str:
    """One number, or three sides as 220x220x160."""
    return "x".join(f"{number:g}" for number in np.atleast_1d(value))


def _stated(name: str, value: Any) -> Any:
    """The mean of a time that varies; and of three sides, one if they are equal."""
    if name not in ("matrix", "fov"):
        return round(float(np.mean(value)), 9)
    sides = np.atleast_1d(value).tolist()
    return sides if len(set(sides)) > 1 else sides[0]
