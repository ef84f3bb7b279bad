"""What ``participants.tsv`` and the ``sessions.tsv`` files say of each subject and session."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...models.group.design_matrix import Cell
from ..io.tables import _MAYBE_THOUSANDS, parse_number, read_table
from ..io.text import read_json, read_text

_MISSING = ("", "n/a", "na", "nan", "#n/a")
Key = tuple[str, str | None]


@dataclass
class Participants:
    """Cells by subject and session label (None for the subject's own), and what each column means."""

    cells: dict[Key, dict[str, Cell]] = field(default_factory=dict)
    meanings: dict[str, Any] = field(default_factory=dict)

    def of(self, subject: str, session: str | None) -> dict[str, Cell]:
        """Every column; a session's value comes before its subject's."""
        own, visit = (self.cells.get((subject, label), {}) for label in (None, session))
        return {name: own.get(name) if visit.get(name) is None else visit[name] for name in self.meanings}


def read_participants(dataset: Path, subjects: Iterable[str]) -> Participants:
    """A column whose cells are all numbers holds floats, and any other text. A missing value is None."""
    found = Participants()
    _read(found, dataset / "participants.tsv", None, dataset / "participants.json")
    for subject in subjects:
        path = dataset / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        _read(found, path, subject, dataset / "sessions.json")
    for name in found.meanings:
        rows = [row for row in found.cells.values() if row.get(name) is not None]
        numbers = [parse_number(str(row[name])) for row in rows]
        # Codes such as 007, and long ones, would not be written back as they are.
        coded = any(re.fullmatch(r"0\d+|\d{9,}", str(row[name])) for row in rows)
        if None not in numbers and not coded and not has_doubtful_comma(str(row[name]) for row in rows):
            for row, number in zip(rows, numbers, strict=True):
                row[name] = number
    return found


def has_doubtful_comma(cells: Iterable[str]) -> bool:
    """Whether some of these numbers have a comma, and every such comma may mark thousands."""
    commas = [cell for cell in cells if "," in cell]
    return bool(commas) and all(map(_MAYBE_THOUSANDS.fullmatch, commas))


def _read(found: Participants, path: Path, subject: str | None, sidecar: Path) -> None:
    if not (path.is_file() or path.is_symlink()) or len((text := read_text(path)).split()) < 2:
        return
    key = "session_id" if subject else "participant_id"
    header = next((line for line in text.split("\n") if re.search(key.replace("_", ".?"), line, re.I)), "")
    if not header:
        raise InputError(f"{path}: it has no column {key}.")
    table = read_table(path, (key,))
    labels = [re.sub(r"^(sub|ses)-", "", cell, flags=re.I) for cell in table.pop(key)]
    table.pop("participant_id", None)
    visits = [cell.removeprefix("ses-") for cell in table.pop("session_id", ())]
    described = next((read_json(file) for file in (path.with_suffix(".json"), sidecar) if file.is_file()), {})
    known = {name.lower(): name for name in found.meanings}
    for lower in table:
        spelled = re.search(rf"(?<!\w){re.escape(lower)}(?!\w)", header, re.I)
        name = known.setdefault(lower, spelled[0] if spelled else lower)
        origin = "sessions.tsv" if subject else path.name
        found.meanings.setdefault(name, described.get(name) or {"Description": f"From {origin}"})
    for number, label in enumerate(labels):
        visit = visits[number] if visits and visits[number].lower() not in _MISSING else None
        # An accent can be stored in two ways, which would split a group.
        row: dict[str, Cell] = {
            known[lower]: None
            if cells[number].lower() in _MISSING
            else unicodedata.normalize("NFC", cells[number])
            for lower, cells in table.items()
        }
        whose = (subject, label) if subject else (label, visit)
        if found.cells.setdefault(whose, row) != row and not subject:
            raise InputError(f"{path}: {label} has two rows that differ. Keep one.")
        found.cells[whose] = {**found.cells[whose], **row}
