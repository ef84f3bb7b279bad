"""Read the variables of a study from ``participants.tsv`` and the sessions tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...messages import Message
from ..io.cells import is_missing
from .subject_tables import Owner, SubjectTable, owner_name, read_subject_table, stated_in, table_paths
from .variables import Cell, Variable, read_variable


@dataclass
class Participants:
    """The variables of a study.

    Attributes
    ----------
    cells
        The values of each row, by subject and session label. The session is None in a subject's own row.
        A numeric column holds floats and a categorical one holds text. A missing value is None or absent.
    meanings
        Each column's description, for the sidecar of a table that repeats the column.
    variables
        How each column was read, by its lower-case name.
    tables
        The files that were read.
    """

    cells: dict[Owner, dict[str, Cell]] = field(default_factory=dict)
    meanings: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    tables: list[SubjectTable] = field(default_factory=list)

    def of(self, subject: str, session: str | None) -> dict[str, Cell]:
        """Return the value of every column for one session. The session's comes before the subject's."""
        own, visit = (self.cells.get((subject, label), {}) for label in (None, session))
        return {name: own.get(name) if visit.get(name) is None else visit[name] for name in self.meanings}

    def level(self, column: str, typed: str) -> str:
        """Return the level of a column that a typed word means, such as ``M`` for ``male``; else the word."""
        variable = self.variables.get(column.lower())
        return variable.levels.resolve(typed) if variable and variable.levels else typed

    def messages(self, used: Iterable[str] = ()) -> tuple[list[Message], list[Message]]:
        """Return the notes and the warnings on how the tables were read.

        A doubt about a column is a warning if the column is among those ``used`` in an analysis. For the
        other columns, only cells that were changed or dropped are noted.
        """
        notes = [note for table in self.tables for note in table.notes]
        warnings = [warning for table in self.tables for warning in table.warnings]
        analysed = {name.strip().lower() for name in used}
        for lower, variable in self.variables.items():
            notes += variable.notes
            if lower in analysed:
                warnings += variable.warnings
            else:
                notes += [warning for warning in variable.warnings if warning.code == "cells-unreadable"]
        return notes, warnings


def read_participants(dataset: Path, subjects: Iterable[str]) -> Participants:
    """Read participants.tsv, and the sessions tables of the dataset and of these subjects."""
    found = Participants(tables=[read_subject_table(path) for path in table_paths(dataset, subjects)])
    names: dict[str, str] = {}  # the first spelling of each column
    texts: dict[str, dict[Owner, str]] = defaultdict(dict)
    units: dict[str, dict[Owner, str]] = defaultdict(dict)
    for table in found.tables:
        origin = "sessions.tsv" if table.path.name.startswith("sub-") else table.path.name
        for column, meaning in table.meanings.items():
            name = names.setdefault(column.lower(), column)
            found.meanings[name] = {
                "Description": f"From {origin}",
                **meaning,
                **found.meanings.get(name, {}),
            }
        for owner, (row, *others) in table.rows.items():
            if others:
                raise InputError(f"{table.path}: {owner_name(owner)} has two rows that differ. Keep one.")
            found.cells.setdefault(owner, {})
            for column, text in row.items():
                name = names[column.lower()]
                if owner not in texts[name] or not is_missing(text):
                    texts[name][owner], units[name][owner] = text, table.units[column]
    for lower, name in names.items():
        variable = found.variables[lower] = read_variable(
            name, texts[name], found.meanings[name], units[name]
        )
        if variable.units and not stated_in(found.meanings[name], "Units"):
            found.meanings[name]["Units"] = variable.units
        for owner in texts[name]:
            found.cells[owner][name] = variable.values.get(owner)
    return found
