"""The hematocrit that a dataset states for a run."""

from __future__ import annotations

import re
from functools import lru_cache
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from ...models.scan.constants import HEMATOCRIT_RANGE
from ..io.tables import parse_number, read_table
from ..io.text import shown
from .fields import Fields
from .names import entities

_NAME = re.compile(r"ha?ematocrit|(?<![a-z])hct(?![a-z])", re.IGNORECASE)
_ABOUT_IT = re.compile(r"date|time|unit|method|source|note")  # as in hematocrit_date
_BLANKS = ("", "n/a", "na", "nan", "none", "null", "-")
_HEAD_BYTES = 1 << 18  # holds the header of thousands of columns


def find_hematocrit(image: Path, dataset: Path, fields: Fields) -> tuple[float, str] | None:
    """A fraction and the name of its file: from the sidecar, else the session's row, else the subject's."""
    own, warnings = entities(image), fields.findings.warnings
    subject, session = own.get("sub", ""), own.get("ses", "")
    tables = [
        (dataset / f"sub-{subject}/sub-{subject}_sessions.tsv", "session_id"),
        (dataset / "sessions.tsv", "participant_id"),
        (dataset / "participants.tsv", "participant_id"),
    ]
    try:
        if stated := fields.text("Hematocrit") or fields.text("Haematocrit"):
            return _fraction({stated}, fields.name), fields.name
        owners, unlisted = [(subject, session), (subject, ""), ("", session)], []
        for path, key in tables:
            rows = _rows(path, key, (path.stat().st_mtime_ns, path.stat().st_size)) if path.is_file() else {}
            if cells := next(filter(None, map(rows.get, owners)), None):
                return _fraction(cells, path.name), path.name
            if any(rows.values()) and rows.keys().isdisjoint(owners):
                unlisted.append(path.name)
        if unlisted:
            whose = f"sub-{subject}" + f", ses-{session}" * bool(session)
            raise InputError(f"{unlisted[0]}: it lists hematocrits, but no row is that of {whose}.")
    except InputError as error:
        warnings.append(
            Message("hematocrit-unreadable", f"{error} The dataset's hematocrit was not used for blood T1.")
        )
    return None


@lru_cache(maxsize=4)  # participants.tsv is asked once for each run of a study
def _rows(path: Path, key: str, _changed: tuple[int, int]) -> dict[tuple[str, str], set[str]]:
    """What the table's hematocrit columns hold for each subject and session; "" where it names none."""
    if not _names_hematocrit(path):
        return {}
    table = read_table(path, [key])
    blank = [""] * len(table[key])
    labels = zip(table.get("participant_id", blank), table.get("session_id", blank), strict=True)
    owners = [(sub.removeprefix("sub-"), ses.removeprefix("ses-").replace("n/a", "")) for sub, ses in labels]
    rows: dict[tuple[str, str], set[str]] = {owner: set() for owner in owners if any(owner)}
    names = [name for name in table if _NAME.search(name)]
    for name in [name for name in names if not _ABOUT_IT.search(name)] or names:
        for owner, cell in zip(owners, table[name], strict=True):
            if any(owner) and cell.lower() not in _BLANKS:
                rows[owner].add(cell)
    return rows


def _names_hematocrit(path: Path) -> bool:
    """Told from the bytes, so that a table which cannot be decoded is warned of if it matters."""
    try:
        with path.open("rb") as file:
            return bool(_NAME.search(file.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")))
    except OSError:
        return False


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
