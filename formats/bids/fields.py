"""A sidecar's fields as the types that they should have, with every problem kept for one message."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...messages import Message
from ..io.tables import parse_number
from ..io.text import Conflict, read_json, shown

_TRUE, _FALSE = ("true", "on", "yes", "1"), ("false", "off", "no", "0", "none")
# Keys of converters and older drafts. Some hold another quantity, so they are named and never adopted.
_LOOK_ALIKES = {
    "ArterialSpinLabelingType": ("LabelingType", "ASLContrastTechnique", "ASLLabelingTechnique"),
    "PostLabelingDelay": ("PostLabelDelay", "InitialPostLabelDelay", "PLD", "InversionTime"),
    "LabelingDuration": ("TagDuration", "LabelDuration", "NumRFBlocks", "BolusDuration"),
    "BolusCutOffDelayTime": ("BolusDuration", "LabelingDuration", "TI1"),
    "M0Type": ("M0",),
}


@dataclass
class Findings:
    """What stops a run, what casts doubt on its numbers, and choices that the user should know of."""

    problems: list[str] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    notes: list[Message] = field(default_factory=list)

    def refuse_if_any(self, subject: str | Path) -> None:
        """Raise one error with every problem, and with the warnings, which are best mended together."""
        if self.problems:
            lines = [f"  - {problem}" for problem in dict.fromkeys(self.problems)]
            lines += [f"  - Also: {warning}" for warning in dict.fromkeys(self.warnings)]
            raise InputError("\n".join([f"{subject} cannot be used:", *lines]))


class Fields:
    """Sidecars merged from the top down. A getter gives None for a field that is absent or wrong."""

    def __init__(self, paths: Sequence[Path], name: str, findings: Findings) -> None:
        self.name, self.findings = name, findings
        self.readable = True
        self._entries: dict[str, tuple[Any, str]] = {}
        for path in paths:
            try:
                content = read_json(path, keep_conflicts=True)
            except InputError as error:
                findings.problems.append(str(error))
                self.readable = False
                continue
            own: dict[str, Any] = {}
            for key, value in content.items():
                first = own.setdefault(_plain(key), value)
                if first is not value and first != value:
                    own[_plain(key)] = Conflict(first, value)
            self._entries.update({key: (value, path.name) for key, value in own.items()})

    def __contains__(self, key: str) -> bool:
        value = self._entries.get(_plain(key), (None,))[0]
        return value not in (None, []) and not (
            isinstance(value, str) and value.strip().lower() in ("", "n/a")
        )

    def _about(self, key: str, text: str) -> str:
        return f"{self._entries.get(_plain(key), (None, self.name))[1]}: {key} {text}"

    def refuse(self, key: str, text: str) -> None:
        """Record a problem; ``text`` continues a sentence that starts with the key."""
        self.findings.problems.append(self._about(key, text))

    def warn(self, code: str, key: str, text: str) -> None:
        """Record a doubt; ``text`` continues a sentence that starts with the key."""
        self.findings.warnings.append(Message(code, self._about(key, text)))

    def note(self, code: str, key: str, text: str) -> None:
        """Record a choice; ``text`` continues a sentence that starts with the key."""
        self.findings.notes.append(Message(code, self._about(key, text)))

    def require(self, key: str, cure: str) -> bool:
        """Whether the key is there. If not, say how to supply it and which keys may hold it."""
        if key in self:
            return True
        others = [
            f"{other} ({shown(self.raw(other))})" for other in _LOOK_ALIKES.get(key, ()) if other in self
        ]
        hint = f" It may be in {' or '.join(others)}; check against the protocol." if others else ""
        self.refuse(key, f"is missing. {cure}{hint}")
        return False

    def raw(self, key: str) -> Any:
        """The value as JSON gave it."""
        if key not in self:
            return None
        value = self._entries[_plain(key)][0]
        if isinstance(value, Conflict):
            self.refuse(key, f"is given twice, as {shown(value.first)} and {shown(value.second)}. Keep one.")
            return None
        return value

    def text(self, key: str) -> str | None:
        """The value as trimmed text."""
        value = self.raw(key)
        return value if value is None else (value if isinstance(value, str) else shown(value)).strip()

    def word(self, key: str) -> str | None:
        """The value's letters and digits in upper case: ``QUIPSSII`` for ``Quipss-II``."""
        text = self.text(key)
        return text and re.sub(r"[\W_]", "", text).upper()

    @property
    def direction(self) -> str | None:
        """``PhaseEncodingDirection`` as BIDS spells it, where it can be understood."""
        text = self.text("PhaseEncodingDirection")
        match = re.fullmatch(r"([ijkxyz])(?:\+|(-))?", (text or "").lower().replace("\N{MINUS SIGN}", "-"))
        return match[1].translate(str.maketrans("xyz", "ijk")) + (match[2] or "") if match else text

    def flag(self, key: str) -> bool | None:
        """The value as true or false."""
        text = self.text(key)
        if text is None:
            return None
        if (word := text.lower().removesuffix(".0")) in _TRUE + _FALSE:
            return word in _TRUE
        self.refuse(key, f"is {shown(self.raw(key))}; write true or false.")
        return None

    def numbers(self, key: str) -> list[float] | None:
        """A number or a list of them, as a list."""
        value = self.raw(key)
        if value is None:
            return None
        numbers = []
        for item in value if isinstance(value, list) else [value]:
            if (number := as_number(item)) is None:
                self.refuse(
                    key, f"holds {shown(item)}; write a plain number, with a decimal point and no unit."
                )
                return None
            numbers.append(number)
        return numbers

    def number(self, key: str, low: float, high: float) -> float | None:
        """One number within bounds."""
        numbers = self.numbers(key)
        if numbers is None:
            return None
        if len(set(numbers)) > 1 or not low <= numbers[0] <= high:
            self.refuse(key, f"is {shown(self.raw(key))}; give one number from {low:g} to {high:g}.")
            return None
        return numbers[0]


def as_number(value: Any) -> float | None:
    """A finite JSON number, or one written as text."""
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300:
        return None
    return float(value) if math.isfinite(value) else None


def _plain(key: str) -> str:
    return key.strip().lower().replace("labelling", "labeling")
