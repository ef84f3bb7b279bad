"""The physiological and labeling constants of a run, each with its source."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypedDict

from ..errors import InputError
from ..messages import Message
from ..options import Options, option

GROUP = "constants"
LABELING_EFFICIENCY = {"PCASL": 0.85, "CASL": 0.68, "PASL": 0.98}
EFFICIENCY_PER_SUPPRESSION_PULSE = 0.95
PROLONGED_T1 = (1.6, 1.0)  # grey and white matter: the least biased pair in Bladt 2020
_BLOOD_T1_BY_FIELD = {1.5: 1.35, 3.0: 1.65, 7.0: 2.1}
# Field name: sidecar key, lowest and highest accepted value.
_FIELDS = {
    "t1_blood": ("T1Blood", 0.3, 5.0),
    "t1_tissue": ("T1Tissue", 0.1, 6.0),
    "labeling_efficiency": ("LabelingEfficiency", 0.05, 1.0),
    "suppression_efficiency": ("SuppressionEfficiency", 0.05, 1.0),
    "partition_coefficient": ("PartitionCoefficient", 0.3, 1.5),
}


class ConstantFacts(TypedDict):
    """A constant as sidecars record it."""

    Value: float
    Source: str


@dataclass(frozen=True)
class Constants:
    """T1s in seconds, the partition coefficient in mL/g. The defaults are for PCASL at 3 T."""

    t1_blood: float = _BLOOD_T1_BY_FIELD[3.0]
    t1_tissue: float = 1.3
    labeling_efficiency: float = LABELING_EFFICIENCY["PCASL"]
    suppression_efficiency: float = 1.0
    partition_coefficient: float = 0.9
    sources: tuple[tuple[str, str], ...] = ()
    warnings: tuple[Message, ...] = ()

    def __post_init__(self) -> None:
        for name, (key, low, high) in _FIELDS.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"{key} is {getattr(self, name):g}; it must be from {low:g} to {high:g}.")

    @property
    def efficiency(self) -> float:
        """The share of blood that is inverted and stays so through the suppression pulses."""
        return self.labeling_efficiency * self.suppression_efficiency

    def describe(self) -> dict[str, ConstantFacts]:
        """Each constant's value and source, as sidecars record them."""
        sources = dict(self.sources)
        return {
            key: {"Value": getattr(self, name), "Source": sources.get(name, "given by the caller")}
            for name, (key, _, _) in _FIELDS.items()
        }


@dataclass(frozen=True)
class ConstantOverrides(Options):
    """What the user set; each wins over the sidecar and the default."""

    t1_blood: float | None = option(
        None, GROUP, float, "blood T1 in seconds (default: by field strength, 1.65 at 3 T)"
    )
    hematocrit: float | None = option(None, GROUP, float, "as a fraction; sets blood T1 at 3 T")
    t1_tissue: float | None = option(
        None, GROUP, str, "seconds; GM,WM; prolonged; or a T1 map (default: 1.3)", metavar="T1"
    )
    labeling_efficiency: float | None = option(
        None, GROUP, float, "default: the sidecar's, else 0.85 PCASL, 0.98 PASL, 0.68 CASL"
    )
    suppression_efficiency: float | None = option(
        None, GROUP, float, "share of label that survives all suppression pulses (default: 0.95 a pulse)"
    )
    partition_coefficient: float | None = option(None, GROUP, float, "in mL/g (default: 0.9)")

    def __post_init__(self) -> None:
        if self.hematocrit is not None and not 0.1 <= self.hematocrit <= 0.8:
            raise InputError(f"The hematocrit is {self.hematocrit:g}; give a fraction from 0.1 to 0.8.")
        Constants(**self.given())

    def given(self) -> dict:
        """The constants that are set outright."""
        return {name: getattr(self, name) for name in _FIELDS if getattr(self, name) is not None}


def resolve_constants(
    labeling: str,
    overrides: ConstantOverrides | None = None,
    *,
    field_strength: float = 3.0,
    labeling_efficiency: float | None = None,
    suppression_pulses: int | None = 0,
) -> Constants:
    """Take each constant from the user's options, else the sidecar's values, else its default.

    ``suppression_pulses`` is 0 without background suppression and None when their number is unknown.
    """
    overrides = overrides or ConstantOverrides()
    warnings = []
    found = {
        "t1_blood": _blood_t1(field_strength),
        "t1_tissue": (Constants.t1_tissue, "default at 3 T (as BASIL)"),
        "labeling_efficiency": (LABELING_EFFICIENCY[labeling], f"default for {labeling}"),
        "suppression_efficiency": (1.0, "default: no background suppression"),
        "partition_coefficient": (Constants.partition_coefficient, "default (Alsop 2015)"),
    }
    if labeling_efficiency is not None:
        found["labeling_efficiency"] = (labeling_efficiency, "sidecar: LabelingEfficiency")
    if suppression_pulses is None:
        found["suppression_efficiency"] = (1.0, "default: the number of suppression pulses is unknown")
        if overrides.suppression_efficiency is None:
            warnings.append(
                Message(
                    "suppression-pulses-missing",
                    "BackgroundSuppressionNumberPulses is missing, so the label lost to suppression is "
                    "ignored and CBF may read about 5% low for each pulse. Add it, or pass "
                    "--suppression-efficiency.",
                )
            )
    elif suppression_pulses:
        found["suppression_efficiency"] = (
            round(EFFICIENCY_PER_SUPPRESSION_PULSE**suppression_pulses, 10),
            f"sidecar: {suppression_pulses} suppression pulses at {EFFICIENCY_PER_SUPPRESSION_PULSE} each",
        )
    at_3t = abs(field_strength - 3.0) < 0.25
    if overrides.hematocrit is not None and overrides.t1_blood is None:
        found["t1_blood"] = (1 / (0.52 * overrides.hematocrit + 0.38), "option --hematocrit (Lu 2004)")
        if not (at_3t and 0.38 <= overrides.hematocrit <= 0.46):
            warnings.append(
                Message(
                    "hematocrit-extrapolated",
                    "Blood T1 from --hematocrit is extrapolated beyond 3 T and 0.38 to 0.46 (Lu 2004).",
                )
            )
    if not at_3t and overrides.t1_tissue is None:
        warnings.append(
            Message(
                "t1-tissue-field",
                f"The default tissue T1 is for 3 T and this scan is at {field_strength:.3g} T. Pass "
                "--t1-tissue.",
            )
        )
    for name, value in overrides.given().items():
        found[name] = (value, f"option {overrides.flag(name)}")
    return Constants(
        **{name: float(value) for name, (value, _) in found.items()},
        sources=tuple((name, source) for name, (_, source) in found.items()),
        warnings=tuple(warnings),
    )


def _blood_t1(field_strength: float) -> tuple[float, str]:
    fields, values = zip(*_BLOOD_T1_BY_FIELD.items(), strict=True)
    for field, value in _BLOOD_T1_BY_FIELD.items():
        if math.isclose(field_strength, field, abs_tol=1e-3):
            return value, f"default at {field:g} T"
    upper = 1 if field_strength < fields[1] else 2
    slope = (values[upper] - values[upper - 1]) / (fields[upper] - fields[upper - 1])
    how = "interpolated" if fields[0] < field_strength < fields[-1] else "extrapolated"
    value = values[upper] + slope * (field_strength - fields[upper])
    return round(float(value), 4), f"default, {how} to {field_strength:.3g} T"
