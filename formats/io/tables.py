"""Reading tables as people and spreadsheets save them, and writing TSV files."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from .atomic import write_text
from .cells import has_doubtful_comma
from .cells import parse_number as parse_number
from .text import read_text, shown

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MAX_TITLE_LINES = 30
_MAX_CELLS = 2_000_000
# A spreadsheet's #N/A or #VALUE! is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_DECORATION = re.compile(r'("?sep=.?"?|```\w*)\s*')
_OPEN_QUOTE = re.compile(r'(^|[\t;,|])"[^"\t;,|][^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"\t]*"([\t;,|]|$)')

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_table(path: str | Path, columns: Sequence[str] = ()) -> dict[str, list[str]]:
    """Return a table's cells as text, by lower-case column name.

    ``columns`` lists the required columns, and names those of a file that has no header. Tabs, semicolons,
    commas, bars or spaces may separate cells. Titles above the header, blank rows and ``#`` comments are
    skipped.
    """
    names, rows, *_ = _parse(path, columns)
    return {name: [cells[i] for _, cells in rows] for i, name in enumerate(names) if name}


def read_numbers(path: str | Path, columns: Sequence[str]) -> dict[str, list[float]]:
    """Return the named columns of a table as finite numbers, which may have a decimal point or comma."""
    names, rows, delimiter, has_header = _parse(path, columns)
    cells = [(line, name, row[names.index(name)]) for line, row in rows for name in columns]
    commas = [cell for cell in cells if "," in cell[2]]
    # Semicolons come from the spreadsheets that write decimal commas.
    if delimiter != ";" and has_doubtful_comma(text for *_, text in commas):
        line, name, text = commas[0]
        raise InputError(
            f"{path}: line {line}: {name} is {text!r}, where the comma may mark decimals or thousands. "
            "Write it with a decimal point, or with no comma."
        )
    table: dict[str, list[float]] = {name: [] for name in columns}
    for line, name, text in cells:
        if (number := parse_number(text)) is None:
            hint = (
                f" A header row must name {', '.join(columns)}."
                if line == rows[0][0] and not has_header
                else ""
            )
            raise InputError(f"{path}: line {line}: {name} is {shown(text)}; write a plain number.{hint}")
        table[name].append(number)
    return table


def _parse(path: str | Path, columns: Sequence[str]) -> tuple[list[str], list[Row], str, bool]:
    """Return the column names, the padded rows with line numbers, the delimiter, and if there is a header."""
    text = read_text(path).replace("\xa0", " ")
    if sum(map(text.count, "\n\t;,|")) > _MAX_CELLS:
        raise InputError(
            f"{path}: the table is over the limit of {_MAX_CELLS:,} cells. Check that it is the right file."
        )
    lines = _lines(text)
    if not lines:
        raise InputError(f"{path}: the table is empty.")
    if header := _find_header(path, lines, columns):
        position, names, delimiter = header
        rows = _split(lines[position + 1 :], delimiter, len(names))
        # Joined files repeat their header.
        rows = [row for row in rows if _names(row[1], columns)[: len(names)] != names]
    else:
        names = list(columns)
        rows, delimiter = _split_without_header(path, lines, columns)
    if not rows:
        raise InputError(f"{path}: the table has a header and no rows.")
    if len(rows) * len(names) > _MAX_CELLS:
        raise InputError(
            f"{path}: the table is over the limit of {_MAX_CELLS:,} cells. Check that it is the right file."
        )
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}: line {line} has {len(cells)} cells, but the columns are "
                f"{shown(', '.join(names))}. Name every column in a header row, and separate cells with tabs."
            )
        cells[:] = (cells + [""] * len(names))[: len(names)]
    return names, rows, delimiter, header is not None


def _lines(text: str) -> list[Line]:
    """Return the non-blank lines with their numbers. A lone ``""`` is an empty cell, and so is kept."""
    lines: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        if lines and line.count('"') % 2 and _OPEN_QUOTE.search(lines[-1][1]) and _CLOSING_QUOTE.match(line):
            lines[-1] = (lines[-1][0], f"{lines[-1][1]} {line}")
        elif line == '""' or (line.strip(' \t;,|"') and not _DECORATION.fullmatch(line)):
            lines.append((number, line))
    while lines and lines[-1][1] == '""':
        lines.pop()
    return lines


def _find_header(
    path: str | Path, lines: list[Line], columns: Sequence[str]
) -> tuple[int, list[str], str] | None:
    """Return the header's position, names and delimiter, or None if no line names any of ``columns``."""
    candidates = []
    for position, (_, line) in enumerate(lines[:_MAX_TITLE_LINES]):
        if not columns and line.startswith("#"):
            continue
        # Spaces come last, so that a title's words are not taken for column names.
        for delimiter in [mark for mark in _DELIMITERS[:-1] if mark in line] or ["\t", " "]:
            names = _names(_cells(line.lstrip("#"), delimiter), columns)
            while names and not names[-1]:
                names.pop()
            found = len(set(columns) & set(names))
            if not columns and delimiter == " ":
                continue
            width = len(names) > 1 if not columns else 0
            candidates.append(((found, delimiter != " ", width, -position), position, names, delimiter))
    if not candidates:
        return None
    (found, *_), position, names, delimiter = max(candidates, key=lambda candidate: candidate[0])
    if columns and not found:
        return None
    if missing := [name for name in columns if name not in names]:
        raise InputError(
            f"{path}: the header on line {lines[position][0]} has no column {', '.join(missing)}. Its "
            f"columns are {shown(', '.join(names))}. Add or rename a column."
        )
    if twice := [name for name in columns or names[:1000] if name and names.count(name) > 1]:
        raise InputError(f"{path}: two columns are named {shown(twice[0])}. Keep one.")
    return position, names, delimiter


def _names(cells: list[str], columns: Sequence[str]) -> list[str]:
    """Return lower-case names, spelled as in ``columns`` where only spaces and dashes differ."""
    wanted = {re.sub(r"[ _-]", "", name.lower()): name for name in columns}
    return [wanted.get(re.sub(r"[ _-]", "", cell.lower()), cell.lower()) for cell in cells]


def _split_without_header(
    path: str | Path, lines: list[Line], columns: Sequence[str]
) -> tuple[list[Row], str]:
    """Infer the delimiter of a table that has no header, and return its rows and that delimiter."""
    texts = [line.strip() for _, line in lines if not _COMMENT.match(line)]
    if len(columns) == 1 and all(parse_number(text) is not None for text in texts):
        starts = [text.partition(",")[0] for text in texts]
        numbered = any(starts == [str(first + i) for i in range(len(texts))] for first in (0, 1))
        delimiter = "," if numbered and all("," in text for text in texts) else "\t"
        return _split(lines, delimiter, 1), delimiter
    delimiter = next((mark for mark in _DELIMITERS if all(mark in text for text in texts)), "\t")
    if len(columns) == 1 and len(texts) == 1:
        rows = _split(lines, delimiter, 0)
        return [(line, [cell]) for line, cells in rows for cell in cells if cell], delimiter
    if delimiter == "," and all(len(text.split()) == len(columns) and ", " not in text for text in texts):
        delimiter = " " if len(columns) > 1 else ","
    rows = _split(lines, delimiter, len(columns))
    for line, cells in rows:
        if len(cells) < len(columns):
            raise InputError(
                f"{path}: line {line} has {len(cells)} of {len(columns)} cells. "
                f"Give the columns {', '.join(columns)}, under a header row with those names."
            )
    return rows, delimiter


def _split(lines: list[Line], delimiter: str, width: int) -> list[Row]:
    """Split lines into cells. If spaces are the delimiter, the last of ``width`` cells takes the rest."""
    rows = []
    for number, line in lines:
        if _COMMENT.match(line):
            continue
        cells = _cells(line, delimiter)
        if delimiter == " " and 1 < width < len(cells):
            cells[width - 1 :] = [" ".join(cells[width - 1 :])]
        rows.append((number, cells))
    return rows


def _cells(line: str, delimiter: str) -> list[str]:
    text = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True), [])
    except csv.Error:
        # A quote that does not enclose its cell is part of the text.
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def write_table(path: str | Path, columns: Mapping[str, Any]) -> Path:
    """Write a TSV from equally long columns. None and NaN become ``n/a``."""
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return write_text(path, "".join(table_lines(rows)))


def table_lines(rows: Iterable[Iterable[Any]]) -> Iterator[str]:
    """Yield rows as TSV lines, for a table that is too large to hold in memory."""
    return ("\t".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = " ".join(value.split())
        # A leading quote keeps a spreadsheet from running the cell as a formula.
        return f"'{text}" if text.startswith(("=", "+", "-", "@", '"')) else text
    return "n/a" if value is None or not math.isfinite(value) else f"{value:.8g}"
