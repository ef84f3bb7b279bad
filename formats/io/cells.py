"""Read one cell of a table: a number, a number with a unit, or a mark for a missing value."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

_NUMBER = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*((?:[^\W\d_]|[%°])[\w%°/^. ]*)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_MISSING = re.compile(r"|#?n[./\\ ]?a\.?|nan|<na>|null|#[a-z/0]+[!?]|[-\u2010-\u2015\u2212]+|[?.]+", re.I)
_MAYBE_THOUSANDS_POINT = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
# The typographic minus, and the full-width characters of East Asian keyboards.
_TO_ASCII = {0x2212: ord("-"), **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}}
_MAX_NUMBER_LENGTH = 100  # characters

YEARS_PER_UNIT = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25}
_UNIT_SPELLINGS = {
    "years": r"(y|yrs?|years?)( old)?|y[./]?o",
    "months": r"(mos?|mths?|months?)( old)?",
    "weeks": r"(w|wks?|weeks?)( old)?",
    "days": r"(d|days?)( old)?",
    "%": r"%|pct|per ?cent(age)?",
}


def is_missing(text: str) -> bool:
    """Return whether a cell is blank, ``n/a``, a dash, a question mark, or a spreadsheet's error code."""
    return bool(_MISSING.fullmatch(text.strip()))


def parse_number(text: str) -> float | None:
    """Return the finite number that a text spells, with a decimal point or comma; otherwise None."""
    quantity = parse_quantity(text)
    return quantity[0] if quantity and not quantity[1] else None


def parse_quantity(text: str) -> tuple[float, str] | None:
    """Split a text such as ``034Y`` or ``41 %`` into its number and its unit, which is empty if it has none.

    Returns None if the text is not a finite number, followed at most by a unit.
    """
    text = text.strip().translate(_TO_ASCII)
    match = _QUANTITY.fullmatch(text) if len(text) <= _MAX_NUMBER_LENGTH else None
    if match is None or not math.isfinite(number := float(match[1].replace(",", "."))):
        return None
    return number, match[2] or ""


def unit_name(text: str, *, of_time: bool = False) -> str:
    """Return one lower-case spelling for a unit, such as ``years`` for ``Y`` and for ``[yrs]``.

    ``m`` stands for months, as in DICOM's ages, only if the quantity is known to be ``of_time``.
    """
    unit = text.strip(" .()[]").lower().removeprefix("in ")
    if unit == "m" and of_time:
        return "months"
    return next((name for name, pattern in _UNIT_SPELLINGS.items() if re.fullmatch(pattern, unit)), unit)


def has_doubtful_comma(cells: Iterable[str]) -> bool:
    """Return whether some of these numbers have a comma, and every such comma may mark thousands."""
    commas = [re.sub(r"[^\d,]+$", "", cell) for cell in cells if "," in cell]
    return bool(commas) and all(map(_MAYBE_THOUSANDS.fullmatch, commas))


def doubtful_points(cells: Iterable[str]) -> list[str]:
    """Return the numbers that have a point, if every such point may mark thousands, as in ``1.450``."""
    points = [cell for cell in cells if "." in cell]
    return points if all(map(_MAYBE_THOUSANDS_POINT.fullmatch, points)) else []
