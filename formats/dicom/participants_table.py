"""Adding a subject to the user's ``participants.tsv``, without changing a byte of what it holds."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import shutil
from pathlib import Path

from ...errors import AslflowError
from ...messages import Message
from ..io.atomic import atomic_path

# UTF-32's little-endian mark begins with UTF-16's. Latin-1 maps any other file's bytes one to one.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "latin-1",
    b"": "latin-1",
}
_ID_COLUMN = re.compile(r"\W*participant[ _-]?id\W*", re.IGNORECASE)


def list_subject(path: Path, label: str) -> list[Message]:
    """Append a row in the table's own encoding, delimiter and style, unless the subject has one.

    Returns a warning if the table exists but cannot be extended safely. It is then left as it is.
    """
    if not os.path.lexists(path):
        return []
    try:
        content = path.read_bytes()
        mark = next(mark for mark in _ENCODINGS if content.startswith(mark))
        row = _new_row(content[len(mark) :].decode(_ENCODINGS[mark]), label)
        if row and (path.is_symlink() or not path.stat().st_mode & 0o200):
            raise ValueError("it is a link or is read-only")
        if row:
            with atomic_path(path) as partial:
                partial.write_bytes(content + row.encode(_ENCODINGS[mark]))
                shutil.copymode(path, partial)
    except (OSError, ValueError, csv.Error, AslflowError) as error:
        text = (
            f"{path.name} was left as it is ({error}). If it has no row for this subject, add one, or group "
            "analyses will lack the subject's values."
        )
        return [Message("import-participants-unchanged", text)]
    return []


def _new_row(text: str, label: str) -> str:
    """Return the text to append for a subject, which is empty if the table lists it."""
    delimiter, names, labels = _read(text)
    if _plain(label) in map(_plain, labels):
        return ""
    bare = labels and not any(cell.lower().startswith("sub-") for cell in labels)
    own = label if bare else f"sub-{label}"
    cells = [own if _ID_COLUMN.fullmatch(name) else "n/a" if name.strip() else "" for name in names]
    newline = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else "\n"
    row = ("" if text.endswith(("\r", "\n")) else newline) + delimiter.join(cells) + newline
    if "\0" in text or "\x1a" in text or _read(text + row)[2] != [*labels, own]:
        raise ValueError("a new row would not be read as one")
    return row


def _read(text: str) -> tuple[str, list[str], list[str]]:
    """Return the delimiter, the column names and the filled cells of ``participant_id``."""
    lines = io.StringIO(text, newline="").readlines()
    for position, line in enumerate(lines):
        for delimiter in [mark for mark in "\t;,|" if mark in line] or ["\t", " "]:
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if columns := [index for index, name in enumerate(names) if _ID_COLUMN.fullmatch(name)]:
                rows = csv.reader(lines[position + 1 :], delimiter=delimiter, skipinitialspace=True)
                cells = (row[columns[0]].strip() for row in rows if len(row) > columns[0])
                return delimiter, names, [cell for cell in cells if cell]
    raise ValueError("it has no column participant_id")


def _plain(label: str) -> str:
    """Reduce a label to what survives a spreadsheet, which may show 01 as 1, 1.0 or '01."""
    bare = re.sub(r"^[^a-z0-9]*(sub-)?|[^a-z0-9]*$", "", label.lower())
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", bare)
