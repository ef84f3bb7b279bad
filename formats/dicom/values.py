"""A series' values, each with where it came from, and the questions that remain."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...messages import Message
from ...models.scan.acquisition import readout_time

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
    "RepetitionTimePreparation": ("SECONDS", {"": "TR: from one labeling to the next"}),
    "SliceDuration": (
        "SECONDS",
        {"": "(shortest TR - label - delay) / slices, if they ascend; else give SliceTiming as a list"},
    ),
    "MagneticFieldStrength": ("TESLA", {"": "the scanner's model"}),
    "MRAcquisitionType": ("2D|3D", {"": "the readout"}),
    "EchoTime": ("SECONDS", {"": "TE"}),
    "FlipAngle": ("DEGREES", {"": "flip angle"}),
    "VolumeTypes": ("m0scan,label,control", {"": "the first volumes, in order; the pairs at the end repeat"}),
    "DelayOrder": (
        "cycled|grouped",
        {"": "cycled: each delay in turn; grouped: all repeats of one, then the next"},
    ),
    "Repeats": ("N,N...", {"": "the pairs at each delay"}),
    "M0Scale": ("FACTOR", {"": "what M0 must be multiplied by; the sequence's manual has it, often 10 or 1"}),
    "NumberOfExcitations": ("N", {"": "NEX"}),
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
        """Take a value, unless it is empty or the key has one already."""
        if value not in (None, "", []):
            self.values.setdefault(key, Value(value, origin))

    def get(self, key: str) -> Any:
        """The value, or None."""
        return self.values[key].value if key in self.values else None

    def numbers(self, key: str) -> list[float]:
        """A number or a list, as a list; empty if there is none."""
        value = self.get(key)
        return [] if value is None else list(value) if isinstance(value, list) else [value]

    @property
    def readout_times(self) -> np.ndarray:
        """From the start of labeling, as far as the delays and durations are known."""
        delays = np.array(self.numbers("PostLabelingDelay") or [0.0])
        durations = np.array(self.numbers("LabelingDuration") or [0.0])
        pulsed = self.get("ArterialSpinLabelingType") == "PASL"
        return readout_time(pulsed, durations if len(durations) == len(delays) else durations.max(), delays)

    def state(self, key: str, given: Value) -> None:
        """Take the user's value in place of the header's."""
        held = self.values.get(key)
        if held and key != "VolumeTypes" and not _agree(held.value, given.value):
            ours, theirs = (", ".join(map(str, _distinct(one.value)[:10])) for one in (given, held))
            text = f"{key} is {ours} by {given.origin}, and {theirs} by {held.origin}. Yours was used."
            self.warnings.append(Message("import-header-overridden", text))
        self.values[key] = given
        self.stated.add(key)

    def ask(self, key: str, because: str = "") -> None:
        """Leave a value to the user."""
        form, places = _QUESTIONS[key]
        where = places.get(self.vendor) or places.get("") or "see the protocol sheet"
        if self.vendor in places and self.vendor:
            where = f"on the protocol sheet: {where}"
        remarks = [where, because, self.hints.get(key, "")]
        self.questions.setdefault(key, Question(key, form, ". ".join(filter(None, remarks))))

    def require(self, *keys: str) -> None:
        """Ask for those that are missing."""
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
