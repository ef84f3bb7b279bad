"""An ASL series' values, each with its origin, and the missing values that the user must give."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...messages import Message
from ...models.scan.labeling.base import Labeling
from ...models.scan.labeling.catalogue import SCHEMES

HEADER, IMAGES = "the header", "the images"
# What to type, and where each vendor's protocol sheet has it.
_QUESTIONS: dict[str, tuple[str, dict[str, str]]] = {
    "ArterialSpinLabelingType": (
        "PCASL|CASL|PASL",
        {
            "siemens": "Contrast > Perfusion mode",
            "philips": "dyn/ang > Arterial Spin labeling (STAR is PASL)",
        },
    ),
    "PostLabelingDelay": (
        "SECONDS[,SECONDS...]",
        {
            "siemens": "Postlabeling Delay or, for PASL, Inversion Time; else under Sequence > Special",
            "philips": "dyn/ang > post label delay (label delay for STAR)",
            "ge": "Post Label Delay; multi-delay: user CVs 4 to 7",
        },
    ),
    "LabelingDuration": (
        "SECONDS",
        {
            "siemens": "Labeling Duration; research sequences: Sequence > Special",
            "philips": "dyn/ang > label duration",
            "ge": "Labeling Duration; multi-delay: user CVs 4 to 7",
        },
    ),
    "BolusCutOffFlag": ("true|false", {"": "true if the bolus is cut off, by QUIPSS II or Q2TIPS"}),
    "BolusCutOffDelayTime": ("SECONDS", {"": "Bolus Duration, or TI1"}),
    "BolusCutOffTechnique": ("Q2TIPS|QUIPSSII|QUIPSS", {"": "the name of the labeling mode"}),
    "BackgroundSuppression": (
        "true|false",
        {"siemens": "Suppression Mode, or BGS under Sequence > Special", "philips": "dyn/ang > back. supp."},
    ),
    "RepetitionTimePreparation": ("SECONDS", {"": "the TR, which is the time from one labeling to the next"}),
    "SliceDuration": (
        "SECONDS",
        {
            "": "the time per slice: (shortest TR - labeling duration - delay) / number of slices, for "
            "ascending slices; otherwise give SliceTiming as a list"
        },
    ),
    "MagneticFieldStrength": ("TESLA", {"": "the scanner's field strength"}),
    "MRAcquisitionType": ("2D|3D", {"": "whether the readout is 2D multi-slice or 3D"}),
    "EchoTime": ("SECONDS", {"": "the echo time (TE)"}),
    "FlipAngle": ("DEGREES", {"": "the readout's flip angle"}),
    "VolumeTypes": (
        "m0scan,label,control",
        {"": "list the types of the first volumes in order; the last label and control repeat"},
    ),
    "DelayOrder": (
        "cycled|grouped",
        {"": "cycled: each delay in turn; grouped: all repeats of one, then the next"},
    ),
    "Repeats": ("N,N...", {"": "the number of label-control pairs at each delay"}),
    "M0Scale": (
        "FACTOR",
        {"": "the factor by which to multiply M0; see the sequence's manual (often 10 or 1)"},
    ),
    "M0": ("SERIES|none", {"": "the number of the series that calibrates this one"}),
    "FieldMap": ("SERIES|none", {"": "the number of the series that corrects this one's distortion"}),
    "NumberOfExcitations": ("N", {"": "the number of excitations (NEX)"}),
}


@dataclass(frozen=True)
class Value:
    """A field's value, and where it came from in words."""

    value: Any
    origin: str


@dataclass(frozen=True)
class Question:
    """A value that only the user can give: its ``key``, the ``form`` to type, and ``where`` to find it."""

    key: str
    form: str
    where: str


@dataclass
class Reading:
    """What is known of one ASL series.

    Attributes
    ----------
    stated
        The keys whose values the user gave.
    first
        Which of label and control the sequence is known to start with.
    leading
        The volumes that the sequence is known to put before the pairs.
    subtracted
        Whether the sequence stores differences, and not pairs.
    lost, cut_short
        The numbers of the acquisitions or repeats that are absent, and whether the last ones are too.
    hints
        By key, what the header holds that may be the missing value.
    """

    vendor: str = ""
    values: dict[str, Value] = field(default_factory=dict)
    stated: set[str] = field(default_factory=set)
    first: str | None = None
    leading: tuple[str, ...] = ()
    subtracted: bool = False
    lost: list[int] = field(default_factory=list)
    cut_short: bool = False
    hints: dict[str, str] = field(default_factory=dict)
    questions: dict[str, Question] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    notes: list[Message] = field(default_factory=list)

    def offer(self, key: str, value: Any, origin: str = HEADER) -> None:
        """Set a value, unless it is empty or the key already has one."""
        if value not in (None, "", []):
            self.values.setdefault(key, Value(value, origin))

    def get(self, key: str) -> Any:
        """Return a key's value, or None."""
        return self.values[key].value if key in self.values else None

    def numbers(self, key: str) -> list[float]:
        """Return a key's number or numbers as a list, which is empty if there is none."""
        value = self.get(key)
        return [] if value is None else list(value) if isinstance(value, list) else [value]

    @property
    def scheme(self) -> Labeling | None:
        """The labeling scheme, or None while ArterialSpinLabelingType is missing or names no known one."""
        scheme = SCHEMES.get(str(self.get("ArterialSpinLabelingType") or ""))
        return None if scheme is None else scheme()

    @property
    def readout_times(self) -> np.ndarray:
        """Seconds from the start of labeling to each readout. An unknown delay or duration counts as 0."""
        delays = np.array(self.numbers("PostLabelingDelay") or [0.0])
        durations = np.array(self.numbers("LabelingDuration") or [0.0])
        duration = durations if len(durations) == len(delays) else durations.max()
        scheme = self.scheme
        return delays + duration if scheme is None else scheme.readout_time(duration, delays)

    def state(self, key: str, given: Value) -> None:
        """Set a value that the user gave, with a warning if it replaces a different one from the headers."""
        held = self.values.get(key)
        if held and key != "VolumeTypes" and not _agree(held.value, given.value):
            ours, theirs = (", ".join(map(str, _distinct(one.value)[:10])) for one in (given, held))
            text = (
                f"You gave {key} as {ours}, but it is {theirs} according to {held.origin}. Your value was "
                "used; check that it is right."
            )
            self.warnings.append(Message("import-header-overridden", text))
        self.values[key] = given
        self.stated.add(key)

    def ask(self, key: str, because: str = "") -> None:
        """Record that the user must give a value, with where to find it and, optionally, why."""
        form, places = _QUESTIONS[key]
        where = places.get(self.vendor) or places.get("") or "see the protocol sheet"
        if self.vendor in places and self.vendor:
            where = f"on the protocol sheet: {where}"
        remarks = [where, because, self.hints.get(key, "")]
        self.questions.setdefault(key, Question(key, form, ". ".join(filter(None, remarks))))

    def require(self, *keys: str) -> None:
        """Ask the user for each of these keys that has no value."""
        for key in keys:
            if key not in self.values:
                self.ask(key)


def _distinct(value: Any) -> list[Any]:
    return [item for item in dict.fromkeys(value) if item] if isinstance(value, list) else [value]


def _agree(first: Any, second: Any) -> bool:
    one, other = _distinct(first), _distinct(second)
    if len(one) != len(other) or any(isinstance(item, str) for item in one + other):
        return one == other
    return bool(np.allclose(one, other, rtol=0.01))
