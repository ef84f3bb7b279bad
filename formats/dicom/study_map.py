"""The map of a study: a table that says which folder or archive belongs to which subject and session."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from ...errors import InputError, UsageError
from ...messages import Message, list_briefly
from ..io.atomic import write_text
from ..io.tables import read_table
from ..io.text import read_text
from .choices import label_of
from .sources import entries_of

COLUMNS = ("source", "participant_id", "session_id", "examination", "patient", "date")
_BLANK = ("", "n/a", "-")


@dataclass(frozen=True)
class Row:
    """One session to import. ``examination`` selects it where its ``source`` holds several."""

    source: Path
    subject: str
    session: str | None = None
    examination: str = ""

    @property
    def name(self) -> str:
        """The start of its files' names, such as ``sub-01_ses-a``."""
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")


def read_map(path: Path, top: Path) -> tuple[list[Row], list[Message]]:
    """Read a map whose sources are relative to ``top``. Also returns warnings on what it leaves out.

    Raises
    ------
    UsageError
        If the table cannot be read, has an invalid label, or would mix up two sessions.
    """
    try:
        if not re.search(r"(?i)participant[ _-]?id", read_text(path)):
            raise UsageError("it needs a header row with the columns source and participant_id.")
        table = {_column(name): cells for name, cells in read_table(path, COLUMNS[:2]).items()}
        rows, unlabeled = [], []
        for cells in (dict(zip(table, own, strict=True)) for own in zip(*table.values(), strict=True)):
            source, subject, session, examination = (
                "" if (cell := cells.get(name, "")).lower() in _BLANK else cell for name in COLUMNS[:4]
            )
            if source and subject:
                labels = _label(subject, "sub"), _label(session, "ses") if session else None
                rows.append(Row(_locate(top, source), *labels, examination.lower()))
            elif source or subject:
                unlabeled.append(source or subject)
        _require_distinct(rows)
    except InputError as error:
        raise UsageError(str(error)) from error
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error
    used = {row.source.resolve() for row in rows}
    omissions = {
        "These rows of the map lack a source or a participant_id, and were not imported": unlabeled,
        "The map has no row for these, so they were not imported": [
            os.path.relpath(entry, top) for entry in _unmapped(top, used, path.resolve())
        ],
        "These columns of the map were not used": [name for name in table if name not in COLUMNS],
    }
    return rows, [
        Message("import-map-omits", f"{text}: {list_briefly(names, 50)}.")
        for text, names in omissions.items()
        if names
    ]


def _column(name: str) -> str:
    return "session_id" if re.fullmatch(r"ses(sion)?[ _-]?(id|label)?", name) else name


def _label(cell: str, key: str) -> str:
    return label_of(re.sub(rf"(?i)^{key}-", "", cell), key)


def _locate(top: Path, cell: str) -> Path:
    """Return the path that a cell names, also if it has backslashes or stores its accents in another way."""
    for text in (cell, cell.replace("\\", "/")):
        for spelling in (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)):
            if os.path.exists(top / spelling):
                return top / spelling
    return top / cell


def _require_distinct(rows: Sequence[Row]) -> None:
    """Refuse rows that share a source or a session, and subjects that BIDS could not hold."""
    if not rows:
        raise UsageError("no row has both a source and a participant_id.")
    sources: dict[tuple[Path, str], Row] = {}
    sessions: dict[str, Row] = {}
    subjects: dict[str, Row] = {}
    for row in rows:
        if (other := sessions.setdefault(row.name.lower(), row)) is not row:
            raise UsageError(
                f"both {other.source} and {row.source} are given to {row.name}. Give each row its own "
                "participant_id or session_id."
            )
        if (other := sources.setdefault((row.source.resolve(), row.examination), row)) is not row:
            raise UsageError(f"{row.source} is given to both {other.name} and {row.name}. Keep one row.")
        other = subjects.setdefault(row.subject.lower(), row)
        if other.subject != row.subject or bool(other.session) != bool(row.session):
            raise UsageError(
                f"{other.name} and {row.name} cannot be in one dataset. Spell a subject's label in one way, "
                "and give a session_id to all of its rows or to none."
            )


def _unmapped(top: Path, used: set[Path], map_file: Path) -> list[Path]:
    """Return the folders and archives below ``top`` that no row covers."""
    above = {parent for source in used for parent in source.parents}

    def search(path: Path) -> Iterable[Path]:
        if (real := path.resolve()) in above - used:
            return (found for entry in entries_of(path) for found in search(entry))
        return () if real in used or real == map_file else (path,)

    return [] if top.resolve() in used else [found for entry in entries_of(top) for found in search(entry)]


def write_map(dataset: Path, rows: Sequence[Mapping[str, str]]) -> Path:
    """Write a proposed map beside a dataset, since it names people. No existing file is replaced."""
    text = io.StringIO()
    columns = [name for name in COLUMNS if any(row.get(name) for row in rows)]
    writer = csv.DictWriter(text, columns, extrasaction="ignore", delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    content = text.getvalue().encode("utf-8", "surrogateescape")
    paths = (dataset.with_name(f"{dataset.name}_map{f'-{n}' if n > 1 else ''}.tsv") for n in count(1))
    path = next(p for p in paths if not os.path.lexists(p) or (p.is_file() and p.read_bytes() == content))
    return write_text(path, text.getvalue())
