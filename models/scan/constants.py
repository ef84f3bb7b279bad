"""The physiological and labeling constants of a run, each with its source."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypedDict

from ...errors import InputError
from ...messages import Message
from ...options import Options, option

GROUP = "constants"
LABELING_EFFICIENCY = {"PCASL": 0.85, "CASL": 0.68, "PASL": 0.98}
EFFICIENCY_PER_SUPPRESSION_PULSE = 0.95
PROLONGED_T1 = (1.6, 1.0)  # grey and white matter: the least biased pair in Bladt 2020
HEMATOCRIT_RANGE = (0.1, 0.8)
_MEASURED_HEMATOCRIT = (0.38, 0.46)  # Lu 2004
_USUAL_HEMATOCRIT = (0.34, 0.52)  # of healthy adults: near enough to that range to need no warning
_BLOOD_T1_BY_FIELD = {1.5: 1.35, 3.0: 1.65, 7.0: 2.1}
# Field name: sidecar key, lowest and highest accepted value.
_FIELDS = {
    "t1_blood": ("T1Blood", 0.3, 5.0),
    "t1_tissue": ("T1Tissue", 0.1, 6.0),
    "labeling_efficiency": ("LabelingEfficiency", 0.05, 1.0),
    "suppression_efficiency": ("SuppressionEfficiency", 0.05, 1.0),
    "partition_coefficient": ("PartitionCoefficient", 0.3, 1.5),
    "t2_blood": ("T2Blood", 0.01, 0.5),
    "t2_tissue": ("T2Tissue", 0.01, 0.5),
}
_OF_ECHOES = ("t2_blood", "t2_tissue")


class ConstantFacts(TypedDict):
    """A constant as sidecars record it."""

    Value: float
    Source: str


@dataclass(frozen=True)
class Constants:
    """The physical constants of a fit. The defaults are for PCASL at 3 T.

    Attributes
    ----------
    t1_blood, t1_tissue
        Seconds.
    labeling_efficiency
        The share of blood that is inverted.
    suppression_efficiency
        The share of label that survives all suppression pulses.
    partition_coefficient
        mL/g.
    sources
        Pairs of a field's name and where its value came from.
    warnings, notes
        What casts doubt on the values, and choices that the user should know of.
    t2_blood, t2_tissue
        Seconds.

    Raises
    ------
    InputError
        For a value outside its plausible range.
    """

    t1_blood: float = _BLOOD_T1_BY_FIELD[3.0]
    t1_tissue: float = 1.3
    labeling_efficiency: float = LABELING_EFFICIENCY["PCASL"]
    suppression_efficiency: float = 1.0
    partition_coefficient: float = 0.9
    sources: tuple[tuple[str, str], ...] = ()
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()
    t2_blood: float = 0.165
    t2_tissue: float = 0.085

    def __post_init__(self) -> None:
        for name, (key, low, high) in _FIELDS.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"{key} is {getattr(self, name):g}; it must be from {low:g} to {high:g}.")

    @property
    def efficiency(self) -> float:
        """The share of blood that is inverted and stays so through the suppression pulses."""
        return self.labeling_efficiency * self.suppression_efficiency

    def describe(self) -> dict[str, ConstantFacts]:
        """Each constant's value and source, as sidecars record them; T2s only where they have a source."""
        sources = dict(self.sources)
        return {
            key: {"Value": getattr(self, name), "Source": sources.get(name, "given by the caller")}
            for name, (key, _, _) in _FIELDS.items()
            if name in sources or name not in _OF_ECHOES
        }


@dataclass(frozen=True)
class ConstantOverrides(Options):
    """What the user set; each wins over the sidecar and the default.

    Examples
    --------
    >>> ConstantOverrides(t1_blood=1.7).given()
    {'t1_blood': 1.7}
    """

    t1_blood: float | None = option(
        None, GROUP, float, "blood T1 in seconds (default: by field strength, 1.65 at 3 T)"
    )
    hematocrit: float | None = option(
        None, GROUP, float, "as a fraction; sets blood T1 (default: the dataset's)"
    )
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
    t2_blood: float | None = option(
        None,
        GROUP,
        float,
        "for several echoes or --calibration csf: blood T2 in seconds (default: 0.165, for 3 T)",
    )
    t2_tissue: float | None = option(
        None, GROUP, float, "for several echoes: tissue T2 in seconds (default: from the data)"
    )

    def __post_init__(self) -> None:
        if self.hematocrit is not None and not HEMATOCRIT_RANGE[0] <= self.hematocrit <= HEMATOCRIT_RANGE[1]:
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
    hematocrit: tuple[float, str] | None = None,
    multi_echo: bool = False,
) -> Constants:
    """Take each constant from the user's options, else the sidecar's values, else its default.

    ``suppression_pulses`` is 0 without background suppression and None when their number is unknown.
    ``hematocrit`` is the dataset's, as a fraction, with the name of the file that states it.
    """
    overrides = overrides or ConstantOverrides()
    warnings: list[Message] = []
    notes: list[Message] = []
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
    elif suppression_pulses:
        found["suppression_efficiency"] = (
            round(EFFICIENCY_PER_SUPPRESSION_PULSE**suppression_pulses, 10),
            f"sidecar: {suppression_pulses} suppression pulses at {EFFICIENCY_PER_SUPPRESSION_PULSE} each",
        )
    if overrides.suppression_efficiency is None:
        stated = labeling_efficiency if overrides.labeling_efficiency is None else None
        _explain_suppression(labeling, stated, suppression_pulses, warnings, notes)
    at_3t = abs(field_strength - 3.0) < 0.25
    if overrides.hematocrit is not None:
        hematocrit = (overrides.hematocrit, "option --hematocrit")
    if hematocrit is not None and overrides.t1_blood is None:
        fraction, origin = hematocrit
        t1 = 1 / (0.52 * fraction + 0.38) * (1 if at_3t else found["t1_blood"][0] / Constants.t1_blood)
        found["t1_blood"] = (t1, f"{origin}: hematocrit {fraction:g} (Lu 2004)")
        low, high = _MEASURED_HEMATOCRIT
        if not (at_3t and low <= fraction <= high):
            usual = at_3t and _USUAL_HEMATOCRIT[0] <= fraction <= _USUAL_HEMATOCRIT[1]
            (notes if usual else warnings).append(
                Message(
                    "hematocrit-extrapolated",
                    f"Blood T1 is {t1:.3g} s, from a hematocrit of {fraction:g} ({origin}). That is "
                    f"extrapolated beyond 3 T and {low:g} to {high:g} (Lu 2004); --t1-blood overrides it.",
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
    if multi_echo:
        found |= {name: (getattr(Constants, name), "default at 3 T") for name in _OF_ECHOES}
        if not at_3t and overrides.t2_blood is None:
            text = (
                f"The default blood T2 is for 3 T and this scan is at {field_strength:.3g} T, so the "
                "exchange time may be far off. Pass --t2-blood."
            )
            warnings.append(Message("t2-blood-field", text))
    for name, value in overrides.given().items():
        if name in found:
            found[name] = (value, f"option {overrides.flag(name)}")
    return Constants(
        **{name: float(value) for name, (value, _) in found.items()},
        sources=tuple((name, source) for name, (_, source) in found.items()),
        warnings=tuple(warnings),
        notes=tuple(notes),
    )


def _explain_suppression(
    labeling: str, stated: float | None, pulses: int | None, warnings: list[Message], notes: list[Message]
) -> None:
    """BIDS does not say whether a ``stated`` LabelingEfficiency includes the loss to suppression."""
    if pulses and stated is not None:
        kept = EFFICIENCY_PER_SUPPRESSION_PULSE**pulses
        notes.append(
            Message(
                "efficiency-multiplied",
                f"LabelingEfficiency ({stated:.3g}) was multiplied by {kept:.3g} for the label lost to "
                f"{pulses} suppression pulses. ASLPrep takes it as final, so CBF is {1 / kept - 1:.0%} "
                "higher here. If it already includes that loss, pass --suppression-efficiency 1.",
            )
        )
    elif (
        pulses is None
        and (stated or 1) <= LABELING_EFFICIENCY[labeling] * EFFICIENCY_PER_SUPPRESSION_PULSE**2
    ):
        notes.append(
            Message(
                "efficiency-final",
                f"LabelingEfficiency ({stated:.3g}) is low enough to include the label lost to suppression, "
                "whose pulses are not counted, so it was taken as final. If it is not, pass "
                "--suppression-efficiency.",
            )
        )
    elif pulses is None:
        warnings.append(
            Message(
                "suppression-pulses-missing",
                "BackgroundSuppressionNumberPulses is missing, so the label lost to suppression is ignored "
                "and CBF may read about 5% low for each pulse. Add it, or pass --suppression-efficiency.",
            )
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
