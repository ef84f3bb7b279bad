"""The hematocrit and the age that a dataset states for the person in a run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from ...models.scan.constants import HEMATOCRIT_RANGE
from ..io.tables import parse_number, read_table
from ..io.text import read_json, shown
from .fields import Fields, Findings
from .layout import entities

_HEMATOCRIT = re.compile(r"ha?ematocrit|(?<![a-z])hct(?![a-z])", re.IGNORECASE)
_AGE = re.compile(r"(?<![a-z_])age(?:[ _(\[]+(?:in[ _])?(year|yr|month|week|day)s?[)\]]?)?(?![a-z_])", re.I)
_AGE_CELL = re.compile(
    r"[<>]?\s*([\d.,]+)\s*\+?\s*(?:([ymwd])[a-z]*\.?)?", re.IGNORECASE
)  # 034Y, 89+, 6 weeks
_YEARS_PER_UNIT = {"y": 1.0, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25}
_OLDEST = 125.0  # years
_ABOUT_A_VALUE = re.compile(r"date|time|unit|method|source|note")  # as in hematocrit_date
_BLANKS = ("", "n/a", "na", "nan", "none", "null", "-")
_HEAD_BYTES = 1 << 18  # holds the header of thousands of columns

_Owner = tuple[str, str]  # the labels of a subject and a session; "" where a row names none


@dataclass(frozen=True)
class _Cells:
    """What one table holds for a run in the columns of interest, as (column, text) pairs."""

    table: Path
    own: frozenset[tuple[str, str]]
    omits_run: bool  # it has such values for others, and no row for this run


def find_hematocrit(image: Path, dataset: Path, fields: Fields) -> tuple[float, str] | None:
    """Return the hematocrit as a fraction and the name of its file, from the sidecar or else from a table."""
    try:
        if stated := fields.text("Hematocrit") or fields.text("Haematocrit"):
            return _fraction({stated}, fields.name), fields.name
        omitting = []
        for found in _cells(image, dataset, _HEMATOCRIT):
            if found.own:
                return _fraction({text for _, text in found.own}, found.table.name), found.table.name
            if found.omits_run:
                omitting.append(found.table.name)
        if omitting:
            own = entities(image)
            whose = ", ".join(f"{key}-{own[key]}" for key in ("sub", "ses") if key in own)
            raise InputError(f"{omitting[0]}: it lists hematocrits, but has no row for {whose}.")
    except InputError as error:
        text = f"{error} The dataset's hematocrit was not used for blood T1."
        fields.findings.warnings.append(Message("hematocrit-unreadable", text))
    return None


def find_age(image: Path, dataset: Path, findings: Findings) -> tuple[float, str] | None:
    """Return the age in years and the name of its table. An age that cannot be read gives a note and None."""
    try:
        for found in _cells(image, dataset, _AGE):
            ages = {_years(found.table, *cell) for cell in found.own if _AGE.fullmatch(cell[0])}
            if ages:
                return min(ages), found.table.name
    except InputError as error:
        text = f"{error} The age was not used to choose the population; pass --population to set it."
        findings.notes.append(Message("age-unreadable", text))
    return None


def _cells(image: Path, dataset: Path, columns: re.Pattern[str]) -> Iterator[_Cells]:
    """Yield a run's cells in the matching columns of each table, from the session's to the subject's."""
    own = entities(image)
    subject, session = own.get("sub", ""), own.get("ses", "")
    owners = [(subject, session), (subject, ""), ("", session)]
    for table, key in (
        (dataset / f"sub-{subject}/sub-{subject}_sessions.tsv", "session_id"),
        (dataset / "sessions.tsv", "participant_id"),
        (dataset / "participants.tsv", "participant_id"),
    ):
        if table.is_file():
            rows = _rows(table, key, columns, (table.stat().st_mtime_ns, table.stat().st_size))
            cells = next(filter(None, map(rows.get, owners)), set())
            yield _Cells(table, frozenset(cells), any(rows.values()) and rows.keys().isdisjoint(owners))


@lru_cache(maxsize=8)  # participants.tsv is consulted for each run of a study
def _rows(
    path: Path, key: str, columns: re.Pattern[str], _stamp: tuple[int, int]
) -> dict[_Owner, set[tuple[str, str]]]:
    """Read the filled cells of the matching columns, by owner. ``_stamp`` makes the cache see a change."""
    if not _mentions(path, columns):
        return {}
    table = read_table(path, [key])
    blank = [""] * len(table[key])
    labels = zip(table.get("participant_id", blank), table.get("session_id", blank), strict=True)
    owners = [(sub.removeprefix("sub-"), ses.removeprefix("ses-").replace("n/a", "")) for sub, ses in labels]
    rows: dict[_Owner, set[tuple[str, str]]] = {owner: set() for owner in owners if any(owner)}
    names = [name for name in table if columns.search(name)]
    for name in [name for name in names if not _ABOUT_A_VALUE.search(name)] or names:
        for owner, cell in zip(owners, table[name], strict=True):
            if any(owner) and cell.lower() not in _BLANKS:
                rows[owner].add((name, cell))
    return rows


def _mentions(path: Path, columns: re.Pattern[str]) -> bool:
    """Search the file's bytes, so that a table which cannot be decoded is reported only if it matters."""
    try:
        with path.open("rb") as file:
            return bool(columns.search(file.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")))
    except OSError:
        return False


def _fraction(cells: set[str], name: str) -> float:
    """Convert hematocrits, as fractions or percentages, to the one fraction on which they must agree."""
    low, high = HEMATOCRIT_RANGE
    numbers = [parse_number(cell.removesuffix("%")) or 0.0 for cell in cells]
    fractions = {round(number / 100 if number > 1 else number, 6) for number in numbers}
    if len(fractions) > 1 or not low <= min(fractions) <= high:
        raise InputError(
            f"{name}: the hematocrit is {' and '.join(map(shown, sorted(cells)))}; give one fraction from "
            f"{low:g} to {high:g}, or one percentage."
        )
    return fractions.pop()


def _years(table: Path, column: str, cell: str) -> float:
    """Convert an age to years. The unit is the cell's, else the column name's, else the table sidecar's."""
    match, named = _AGE_CELL.fullmatch(cell), _AGE.fullmatch(column)
    number = parse_number(match[1]) if match else None
    if match and named and number is not None:
        unit = (match[2] or named[1] or _described_unit(table, column))[0].lower()
        if unit in _YEARS_PER_UNIT and number * _YEARS_PER_UNIT[unit] <= _OLDEST:
            return number * _YEARS_PER_UNIT[unit]
    raise InputError(
        f"{table.name}: {column} is {shown(cell)}, which is not an age in years or other known units."
    )


def _described_unit(table: Path, column: str) -> str:
    """Return the Units that the table's JSON sidecar gives a column. BIDS's default is years."""
    inherited = [table.parents[1] / "sessions.json"] if table.name.startswith("sub-") else []
    for sidecar in filter(Path.is_file, [table.with_suffix(".json"), *inherited]):
        entry = {key.lower(): value for key, value in read_json(sidecar).items()}.get(column.lower())
        units = (
            {key.lower(): value for key, value in entry.items()}.get("units")
            if isinstance(entry, dict)
            else None
        )
        if units:
            return str(units).strip() or "years"
    return "years"
