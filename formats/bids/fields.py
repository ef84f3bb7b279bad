"""Finding the sidecars that apply to a file by BIDS inheritance, and reading their fields with checks.

Problems are collected instead of raised, so that the user sees them all in one message.
"""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...messages import Message
from ..io.tables import parse_number
from ..io.text import Conflict, read_json, shown
from .layout import entities, stem

_TRUE = ("true", "on", "yes", "1")
_FALSE = ("false", "off", "no", "0", "none")
# Keys of converters and older drafts. Some hold another quantity, so they are named and never adopted.
_LOOK_ALIKES = {
    "ArterialSpinLabelingType": ("LabelingType", "ASLContrastTechnique", "ASLLabelingTechnique"),
    "PostLabelingDelay": ("PostLabelDelay", "InitialPostLabelDelay", "PLD", "InversionTime"),
    "LabelingDuration": ("TagDuration", "LabelDuration", "NumRFBlocks", "BolusDuration"),
    "BolusCutOffDelayTime": ("BolusDuration", "LabelingDuration", "TI1"),
    "M0Type": ("M0",),
}
_MAX_ENTITIES = 12


@dataclass
class Findings:
    """Problems that stop a run, warnings that its numbers may be wrong, and notes on choices made."""

    problems: list[str] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    notes: list[Message] = field(default_factory=list)

    def refuse_if_any(self, subject: str | Path) -> None:
        """If there are problems, raise one error that lists them and the warnings, to be fixed together."""
        if self.problems:
            lines = [f"  - {problem}" for problem in dict.fromkeys(self.problems)]
            lines += [f"  - Also: {warning}" for warning in dict.fromkeys(self.warnings)]
            raise InputError("\n".join([f"{subject} cannot be used:", *lines]))


class Fields:
    """An image's sidecars, merged from the top down. A getter returns None for an absent or bad field."""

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
                first = own.setdefault(_normalized_key(key), value)
                if first is not value and first != value:
                    own[_normalized_key(key)] = Conflict(first, value)
            self._entries.update({key: (value, path.name) for key, value in own.items()})

    def __contains__(self, key: str) -> bool:
        value = self._entries.get(_normalized_key(key), (None,))[0]
        return value not in (None, []) and not (
            isinstance(value, str) and value.strip().lower() in ("", "n/a")
        )

    def _about(self, key: str, text: str) -> str:
        return f"{self._entries.get(_normalized_key(key), (None, self.name))[1]}: {key} {text}"

    def refuse(self, key: str, text: str) -> None:
        """Record a problem; ``text`` continues a sentence that starts with the key."""
        self.findings.problems.append(self._about(key, text))

    def warn(self, code: str, key: str, text: str) -> None:
        """Record a warning; ``text`` continues a sentence that starts with the key."""
        self.findings.warnings.append(Message(code, self._about(key, text)))

    def note(self, code: str, key: str, text: str) -> None:
        """Record a note; ``text`` continues a sentence that starts with the key."""
        self.findings.notes.append(Message(code, self._about(key, text)))

    def require(self, key: str, cure: str) -> bool:
        """Return whether the key is present. If not, record a problem, with ``cure`` as the advice."""
        if key in self:
            return True
        others = [
            f"{other} ({shown(self.raw(other))})" for other in _LOOK_ALIKES.get(key, ()) if other in self
        ]
        hint = (
            f" The value may be in {' or '.join(others)}; check that against the scanner's protocol."
            if others
            else ""
        )
        self.refuse(key, f"is missing. {cure}{hint}")
        return False

    def raw(self, key: str) -> Any:
        """Return the value as JSON gave it."""
        if key not in self:
            return None
        value = self._entries[_normalized_key(key)][0]
        if isinstance(value, Conflict):
            self.refuse(key, f"is given twice, as {shown(value.first)} and {shown(value.second)}. Keep one.")
            return None
        return value

    def text(self, key: str) -> str | None:
        """Return the value as trimmed text."""
        value = self.raw(key)
        return value if value is None else (value if isinstance(value, str) else shown(value)).strip()

    def word(self, key: str) -> str | None:
        """Return the value's letters and digits in upper case: ``QUIPSSII`` for ``Quipss-II``."""
        text = self.text(key)
        return text and re.sub(r"[\W_]", "", text).upper()

    @property
    def direction(self) -> str | None:
        """``PhaseEncodingDirection`` as BIDS spells it, where it can be understood."""
        text = self.text("PhaseEncodingDirection")
        match = re.fullmatch(r"([ijkxyz])(?:\+|(-))?", (text or "").lower().replace("\N{MINUS SIGN}", "-"))
        return match[1].translate(str.maketrans("xyz", "ijk")) + (match[2] or "") if match else text

    def flag(self, key: str) -> bool | None:
        """Return the value as true or false."""
        text = self.text(key)
        if text is None:
            return None
        if (word := text.lower().removesuffix(".0")) in _TRUE + _FALSE:
            return word in _TRUE
        self.refuse(key, f"is {shown(self.raw(key))}; write true or false.")
        return None

    def numbers(self, key: str) -> list[float] | None:
        """Return a number, or a list of numbers, as a list."""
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
        """Return the value as one number from ``low`` to ``high``."""
        numbers = self.numbers(key)
        if numbers is None:
            return None
        if len(set(numbers)) > 1 or not low <= numbers[0] <= high:
            self.refuse(key, f"is {shown(self.raw(key))}; give one number from {low:g} to {high:g}.")
            return None
        return numbers[0]


def as_number(value: Any) -> float | None:
    """Return a finite JSON number, or one written as text, as a float; otherwise None."""
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300:
        return None
    return float(value) if math.isfinite(value) else None


def _normalized_key(key: str) -> str:
    return key.strip().lower().replace("labelling", "labeling")


def dataset_of(path: Path) -> Path:
    """Return the folder above the file's ``sub-`` folder, or the file's own folder if it has none."""
    subjects = [folder for folder in path.parents[:3] if folder.name.startswith("sub-")]
    return subjects[0].parent if subjects else path.parent


def applicable(path: Path, dataset: Path, ending: str, findings: Findings) -> list[Path]:
    """Return the metadata files that apply to a file, from the most general to the most specific.

    Parameters
    ----------
    path
        The image.
    dataset
        The dataset's top folder, where the search starts.
    ending
        The suffix and extension to look for, such as ``asl.json``.
    findings
        Receives a problem if two files apply and neither is more specific.
    """
    pairs = [f"{key}-{value}" for key, value in entities(path).items()][:_MAX_ENTITIES]
    subsets = [subset for size in range(len(pairs) + 1) for subset in itertools.combinations(pairs, size)]
    names = dict.fromkeys(["_".join([*subset, ending]) for subset in subsets])
    names[f"{stem(path)}_{ending}".lstrip("_")] = None
    folders = [folder for folder in reversed(path.parents) if folder.is_relative_to(dataset)] or [path.parent]
    # Trying each possible name costs the same however many subjects the top folder holds.
    found = [folder / name for folder in folders for name in names if os.path.lexists(folder / name)]
    if len(found) > 1:
        first, last = found[-2:]
        if first.parent == last.parent and not entities(first).items() <= entities(last).items():
            findings.problems.append(
                f"{first.name} and {last.name} both apply to {path.name}, and neither is more specific. "
                f"Merge them into {stem(path)}_{ending}."
            )
    return found


def inherited_fields(path: Path, dataset: Path, suffix: str, findings: Findings) -> tuple[Fields, list[Path]]:
    """Return the merged ``<suffix>.json`` sidecars of an image, and their paths; see ``applicable``."""
    paths = applicable(path, dataset, f"{suffix}.json", findings)
    return Fields(paths, f"{stem(path)}_{suffix}.json".lstrip("_"), findings), paths
