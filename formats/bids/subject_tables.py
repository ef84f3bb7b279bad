"""Read ``participants.tsv`` or a sessions table as text, and match its rows to subjects and sessions."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...messages import Message, counted, list_briefly
from ..io.cells import is_missing, parse_quantity
from ..io.tables import read_table
from ..io.text import read_json, read_text, shown

Owner = tuple[str, str | None]  # the labels of a subject and a session; None for the subject's own row

_UNIT_IN_NAME = re.compile(r"(?:.*[^a-z])((?:year|yr|month|week|day)s?)[)\]]?|.*[(\[](.+)[)\]]", re.I)


@dataclass
class SubjectTable:
    """The content of one table.

    Attributes
    ----------
    rows
        Each row's cells as text, by column. A subject or session has several rows only if they differ.
    meanings
        For each column, spelled as in the header, its entry in the JSON sidecar; empty if it has none.
    units
        For each column, the unit that its name, a row of units or the sidecar states; empty if none does.
    notes, warnings
        Rows that were matched by a similar label, or were not used.
    """

    path: Path
    rows: dict[Owner, list[dict[str, str]]] = field(default_factory=dict)
    meanings: dict[str, dict[str, Any]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)


def table_paths(dataset: Path, subjects: Iterable[str]) -> list[Path]:
    """Return the tables that describe these subjects, from the most general to the most specific."""
    paths = [dataset / "participants.tsv", dataset / "sessions.tsv"]
    paths += [dataset / f"sub-{subject}" / f"sub-{subject}_sessions.tsv" for subject in subjects]
    return [path for path in paths if path.is_file() or path.is_symlink()]


def sidecar_paths(table: Path) -> list[Path]:
    """Return the JSON files that describe a table's columns, the most specific one last."""
    inherited = [table.parents[1] / "sessions.json"] if table.name.startswith("sub-") else []
    return [path for path in (*inherited, table.with_suffix(".json")) if path.is_file()]


def read_subject_table(path: Path) -> SubjectTable:
    """Read one of the tables that ``table_paths`` returns. A table with no rows is empty, and no error."""
    table, of_one_subject = SubjectTable(path), path.name.startswith("sub-")
    key = "session_id" if of_one_subject else "participant_id"
    lines = [line for line in read_text(path).split("\n") if line.strip(" \t;,")]
    headers = [line for line in lines if re.search(key.replace("_", ".?"), line, re.I)]
    if lines and not headers:
        raise InputError(f"{path}: it has no column {key}. Give the column of labels that name.")
    if len(lines) < 2:
        return table
    columns = read_table(path, (key,))
    unit_row = _take_unit_row(columns, key)
    if unit_row:
        stated = ", ".join(filter(None, unit_row.values()))
        text = f"{path.name}: the row under the header ({stated}) was read as the units of the columns."
        table.notes.append(Message("table-units-row", text))
    owners = _take_owners(table, columns)

    described = {
        name.lower(): entry for file in sidecar_paths(path) for name, entry in read_json(file).items()
    }
    names = {lower: _as_in_header(lower, headers) for lower in columns}
    for lower, name in names.items():
        entry, in_name = described.get(lower), _UNIT_IN_NAME.fullmatch(name)
        table.meanings[name] = entry if isinstance(entry, dict) else {}
        unit = in_name and (in_name[1] or in_name[2])
        table.units[name] = str(unit or unit_row.get(lower) or stated_in(table.meanings[name], "Units") or "")

    for number, owner in enumerate(owners):
        # An accent can be stored in two ways, which would split a group.
        row = {names[lower]: unicodedata.normalize("NFC", cells[number]) for lower, cells in columns.items()}
        if owner and row not in table.rows.setdefault(owner, []):
            table.rows[owner].append(row)
    if unowned := owners.count(None):
        text = f"{path.name}: {counted(unowned, 'row')} with no {key} could not be used. Fill in the label."
        table.warnings.append(Message("table-row-unlabeled", text))
    return table


def stated_in(meaning: dict[str, Any], key: str) -> Any:
    """Return a field of a column's description, such as ``Units``, in any letter case; None if absent."""
    return next((value for name, value in meaning.items() if name.lower() == key.lower()), None)


def owner_name(owner: Owner) -> str:
    """Return a subject or session as it is named in file names, such as ``sub-01_ses-2``."""
    return f"sub-{owner[0]}" + (f"_ses-{owner[1]}" if owner[1] else "")


def match_labels(cells: Sequence[str], entity: str, known: Iterable[str]) -> list[str]:
    """Return the label that each cell means, or an empty string for a missing one.

    The prefix, such as ``sub-``, is optional. A spreadsheet turns ``01`` into ``1``, so a cell that is none
    of the ``known`` labels means the one that differs from it only in leading zeros, letter case or
    punctuation. This holds only if there is one such label, and no other cell claims it.
    """
    labels = [_without_prefix(cell, entity) for cell in cells]
    existing, typed = set(known), set(labels)
    similar: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for label in (existing ^ typed) - {""}:
        similar[_loosely(label, entity)][label in existing].append(label)
    matches = {cell[0]: label[0] for cell, label in similar.values() if len(cell) == len(label) == 1}
    return [matches.get(label, label) for label in labels]


def _without_prefix(cell: str, entity: str) -> str:
    return "" if is_missing(cell) else re.sub(rf"^{entity}-", "", cell, flags=re.I)


def _loosely(label: str, entity: str) -> str:
    """Reduce a label to what remains of it however it is typed."""
    label = re.sub(rf"^{entity}|[.,]0+$|[\W_]", "", label.lower())
    return re.sub(r"(?<!\d)0+(?=\d)", "", label)


def _take_owners(table: SubjectTable, columns: dict[str, list[str]]) -> list[Owner | None]:
    """Remove the label columns, and return whose each row is: None if it lacks its label."""
    path, count = table.path, len(next(iter(columns.values())))
    subjects, sessions = (columns.pop(name, [""] * count) for name in ("participant_id", "session_id"))
    renamed: dict[str, str] = {}

    def matched(cells: list[str], entity: str, folder: Path) -> list[str]:
        known = (child.name[4:] for child in folder.glob(f"{entity}-*")) if any(cells) else ()
        labels = match_labels(cells, entity, known)
        for cell, label in zip(cells, labels, strict=True):
            if label != _without_prefix(cell, entity):
                renamed[cell] = f"{entity}-{label}"
        return labels

    owners: list[Owner | None] = [None] * count
    if path.name.startswith("sub-"):
        for number, label in enumerate(matched(sessions, "ses", path.parent)):
            owners[number] = (path.parent.name[4:], label) if label else None
    else:
        rows_of = defaultdict(list)
        for number, label in enumerate(matched(subjects, "sub", path.parent)):
            rows_of[label].append(number)
        rows_of.pop("", None)
        for subject, numbers in rows_of.items():
            labels = matched([sessions[n] for n in numbers], "ses", path.parent / f"sub-{subject}")
            for number, label in zip(numbers, labels, strict=True):
                owners[number] = (subject, label or None)
    if renamed:
        pairs = list_briefly([f"{shown(cell)} as {label}" for cell, label in renamed.items()])
        text = f"{path.name} spells some labels unlike the dataset's folders. It was read with {pairs}."
        table.notes.append(Message("table-labels-matched", text))
    return owners


def _take_unit_row(columns: dict[str, list[str]], key: str) -> dict[str, str]:
    """Remove a row of units from under the header, and return it. Return nothing if there is no such row.

    It has no label of a subject or session, no number, and a word at the top of a column of numbers.
    """
    first = {name: "" if is_missing(cells[0]) else cells[0] for name, cells in columns.items()}
    is_label = re.search(r"\d|^(sub|ses)-", first[key], re.I)
    if is_label or any(map(parse_quantity, first.values())):
        return {}
    if not any(first[name] and any(map(parse_quantity, columns[name])) for name in columns if name != key):
        return {}
    # Where all labels are words, such as "pre" and "post", a word in the first row is a label too.
    if first[key] and not any(re.search(r"\d|^(sub|ses)-", cell, re.I) for cell in columns[key][1:]):
        return {}
    for cells in columns.values():
        del cells[0]
    return first


def _as_in_header(lower: str, headers: Sequence[str]) -> str:
    """Return a lower-case column name in the letter case that the header has."""
    spelled = re.search(rf"(?<!\w){re.escape(lower)}(?!\w)", "\n".join(headers), re.I)
    return spelled[0] if spelled else lower
