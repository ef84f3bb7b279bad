"""The hematocrit that a dataset states for a run."""

from __future__ import annotations

import re
from functools import lru_cache
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from ...models.constants import HEMATOCRIT_RANGE
from ..tables import parse_number, read_table
from ..text import read_text, shown
from .fields import Fields
from .names import entities

_NAME = re.compile(r"(?<![a-z])(ha?ematocrit|hct)(?![a-z])", re.IGNORECASE)
_ABOUT_IT = re.compile(r"date|time|unit|method|source|note")  # as in hematocrit_date
_BLANKS = ("", "n/a", "na", "nan", "none", "null", "-")


def find_hematocrit(image: Path, dataset: Path, fields: Fields) -> tuple[float, str] | None:
    """A fraction and the name of its file: from the sidecar, else the session's row, else the subject's."""
    own, warnings = entities(image), fields.findings.warnings
    subject, session = own.get("sub", ""), own.get("ses", "")
    tables = [
        *[(dataset / f"sub-{subject}/sub-{subject}_sessions.tsv", "session_id")] * bool(session),
        *[(dataset / "sessions.tsv", "participant_id")] * bool(session),
        (dataset / "participants.tsv", "participant_id"),
    ]
    try:
        if stated := fields.text("Hematocrit") or fields.text("Haematocrit"):
            return _fraction({stated}, fields.name), fields.name
        for path, key in tables:
            rows = _rows(path, key, (path.stat().st_mtime_ns, path.stat().st_size)) if path.is_file() else {}
            if cells := rows.get((subject, session)) or rows.get((subject, "")) or rows.get(("", session)):
                return _fraction(cells, path.name), path.name
    except InputError as error:
        warnings.append(
            Message("hematocrit-unreadable", f"{error} The dataset's hematocrit was not used for blood T1.")
        )
    return None


@lru_cache(maxsize=4)  # participants.tsv is asked once for each run of a study
def _rows(path: Path, key: str, _changed: tuple[int, int]) -> dict[tuple[str, str], set[str]]:
    """What the table's hematocrit columns hold for each subject and session; "" where it names none."""
    try:
        if not _NAME.search(read_text(path)):
            return {}
    except InputError:
        return {}  # nothing shows that it has such a column
    table = read_table(path, [key])
    blank = [""] * len(table[key])
    labels = zip(table.get("participant_id", blank), table.get("session_id", blank), strict=True)
    owners = [(sub.removeprefix("sub-"), ses.removeprefix("ses-").replace("n/a", "")) for sub, ses in labels]
    rows: dict[tuple[str, str], set[str]] = {}
    for name in (name for name in table if _NAME.search(name) and not _ABOUT_IT.search(name)):
        for owner, cell in zip(owners, table[name], strict=True):
            if any(owner) and cell.lower() not in _BLANKS:
                rows.setdefault(owner, set()).add(cell)
    return rows


def _fraction(cells: set[str], name: str) -> float:
    low, high = HEMATOCRIT_RANGE
    numbers = [parse_number(cell.removesuffix("%")) or 0.0 for cell in cells]
    fractions = {round(number / 100 if number > 1 else number, 6) for number in numbers}
    if len(fractions) > 1 or not low <= min(fractions) <= high:
        raise InputError(
            f"{name}: the hematocrit is {' and '.join(map(shown, sorted(cells)))}; give one fraction from "
            f"{low:g} to {high:g}, or one percentage."
        )
    return fractions.pop()
