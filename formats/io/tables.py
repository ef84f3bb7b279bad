"""Tables in and out."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from .atomic import write_text
from .text import read_text, shown

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_LINES = 30
_MOST_CELLS = 2_000_000
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
# A spreadsheet's #N/A or #VALUE! is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_DECORATION = re.compile(r'("?sep=.?"?|```\w*)\s*')
_OPEN_QUOTE, _CLOSING_QUOTE = re.compile(r'(^|[\t;,|])"[^"\t;,|][^"]*$'), re.compile(r'[^"\t]*"([\t;,|]|$)')

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_table(path: str | Path, columns: Sequence[str] = ()) -> dict[str, list[str]]:
    """Cells by lower-case column name. ``columns`` must be there, and name those of a file with no header.

    Any usual delimiter will do. Titles above the header, blank rows and ``#`` comments are skipped.
    """
    names, rows, *_ = _parse(path, columns)
    return {name: [cells[i] for _, cells in rows] for i, name in enumerate(names) if name}


def read_numbers(path: str | Path, columns: Sequence[str]) -> dict[str, list[float]]:
    """Like ``read_table``, for columns of finite numbers with a decimal point or comma."""
    names, rows, delimiter, headed = _parse(path, columns)
    cells = [(line, name, row[names.index(name)]) for line, row in rows for name in columns]
    commas = [cell for cell in cells if "," in cell[2]]
    # Semicolons come from the spreadsheets that write decimal commas.
    if commas and delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(text) for *_, text in commas):
        line, name, text = commas[0]
        raise InputError(
            f"{path}: line {line}: {name} is {text!r}, where the comma may mark decimals or thousands. "
            "Write it with a decimal point, or with no comma."
        )
    table: dict[str, list[float]] = {name: [] for name in columns}
    for line, name, text in cells:
        if (number := parse_number(text)) is None:
            hint = (
                f" A header row must name {', '.join(columns)}." if line == rows[0][0] and not headed else ""
            )
            raise InputError(f"{path}: line {line}: {name} is {shown(text)}; write a plain number.{hint}")
        table[name].append(number)
    return table


def parse_number(text: str) -> float | None:
    """A finite number as people type it, or None."""
    text = text.strip().replace("\u2212", "-")
    if len(text) > 100 or not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def _parse(path: str | Path, columns: Sequence[str]) -> tuple[list[str], list[Row], str, bool]:
    """The column names, equally long rows with their line numbers, the delimiter, and if it has a header."""
    text = read_text(path).replace("\xa0", " ")
    if sum(map(text.count, "\n\t;,|")) > _MOST_CELLS:
        raise InputError(f"{path}: it is over the limit of {_MOST_CELLS:,} cells for a table.")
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
        rows, delimiter = _split_headless(path, lines, columns)
    if not rows:
        raise InputError(f"{path}: the table has a header and no rows.")
    if len(rows) * len(names) > _MOST_CELLS:
        raise InputError(f"{path}: it is over the limit of {_MOST_CELLS:,} cells for a table.")
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}: line {line} has {len(cells)} cells, but the columns are "
                f"{shown(', '.join(names))}. Name every column in a header row, and separate cells with tabs."
            )
        cells[:] = (cells + [""] * len(names))[: len(names)]
    return names, rows, delimiter, header is not None


def _lines(text: str) -> list[Line]:
    """The lines that hold something. A lone ``""`` is a spreadsheet's empty cell, and so is kept."""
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
    """The header's position, names and delimiter; None if no line names any of ``columns``."""
    candidates = []
    for position, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]):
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
            f"{path}: line {lines[position][0]} has no column {', '.join(missing)}; "
            f"it names {shown(', '.join(names))}."
        )
    if twice := [name for name in columns or names[:1000] if name and names.count(name) > 1]:
        raise InputError(f"{path}: two columns are named {shown(twice[0])}. Keep one.")
    return position, names, delimiter


def _names(cells: list[str], columns: Sequence[str]) -> list[str]:
    """Lower-case names, spelled as in ``columns`` where only spaces and dashes differ."""
    wanted = {re.sub(r"[ _-]", "", name.lower()): name for name in columns}
    return [wanted.get(re.sub(r"[ _-]", "", cell.lower()), cell.lower()) for cell in cells]


def _split_headless(path: str | Path, lines: list[Line], columns: Sequence[str]) -> tuple[list[Row], str]:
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
    """Rows as the lines of a TSV, for one that is too large to hold."""
    return ("\t".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = " ".join(value.split())
        # A leading quote keeps a spreadsheet from running the cell as a formula.
        return f"'{text}" if text.startswith(("=", "+", "-", "@", '"')) else text
    return "n/a" if value is None or not math.isfinite(value) else f"{value:.8g}"
