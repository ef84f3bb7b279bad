"""Decide whether a column of participants.tsv is numeric or categorical, and read its cells accordingly."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...messages import Message, list_briefly
from ..io.cells import (
    YEARS_PER_UNIT,
    doubtful_points,
    has_doubtful_comma,
    is_missing,
    parse_quantity,
    unit_name,
)
from ..io.text import shown
from .levels import Levels, similar_levels
from .subject_tables import Owner, owner_name, stated_in

Cell = str | float | None  # a category, a number, or a missing value

_AGE_UNIT = r"[ _(\[]+(?:in[ _])?(?:year|yr|month|week|day)s?[)\]]?"
AGE_COLUMN = re.compile(rf"(?<![a-z_])age(?:[ _]at[ _](?:scan|mri))?(?:{_AGE_UNIT})?(?![a-z_])", re.I)
HEMATOCRIT_COLUMN = re.compile(r"ha?ematocrit|(?<![a-z])hct(?![a-z])", re.IGNORECASE)
_USUALLY_CATEGORICAL = re.compile(r"site|cent(re|er)|scanner|batch|cohort|group|diagnosis", re.IGNORECASE)
_SAYS_MISSING = re.compile(r"missing( \w+)?|unknown|not (known|available|recorded|measured)|n\.?d\.?", re.I)
_IDENTIFIER = re.compile(r"0\d+|\d{9,}")  # as numbers, these would not be written back as they are
_MISSING_CODE = re.compile(r"(-9{2,}|9{3,})([.,]0+)?")
_MAX_CODES = 6  # a column with more distinct values than this is taken for a measurement


@dataclass
class Variable:
    """One column, as it is analysed.

    Attributes
    ----------
    values
        The value of each subject or session that has one: all numbers, or all text.
    units
        The unit of the numbers, if the table states one.
    levels
        The spellings of a categorical column.
    notes, warnings
        How cells were read, and what may be wrong if the column is used in an analysis.
    """

    name: str
    values: dict[Owner, Cell] = field(default_factory=dict)
    units: str = ""
    levels: Levels | None = None
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)


def read_variable(
    name: str, cells: Mapping[Owner, str], meaning: dict[str, Any], units: Mapping[Owner, str]
) -> Variable:
    """Interpret a column.

    It is categorical if its description declares ``Levels`` for most of its values. Otherwise it is numeric
    if all its cells are plain numbers, or if it is a measurement and most of its cells are numbers.

    Parameters
    ----------
    name
        The column's name.
    cells
        Its text for each subject or session.
    meaning
        Its entry in the table's JSON sidecar.
    units
        For each cell, the unit that its table states for the column, or an empty string.
    """
    variable, declared = Variable(name), _declared_levels(meaning)
    cells = _without_missing(variable, cells, declared)
    levels = Levels(name, cells.values(), {key: text for key, text in declared.items() if text is not None})
    distinct = set(map(levels.resolve, cells.values()))
    if 2 * len(distinct & declared.keys()) > len(distinct) or not _read_numbers(variable, cells, units):
        _read_categories(variable, cells, levels)
    return variable


def _declared_levels(meaning: dict[str, Any]) -> dict[str, str | None]:
    """Return the description of each declared level; None for a level that stands for a missing value."""
    levels = stated_in(meaning, "Levels")
    if isinstance(levels, list):
        levels = dict.fromkeys(map(str, levels), "")
    declared: dict[str, str | None] = {}
    for key, entry in levels.items() if isinstance(levels, dict) else ():
        text = str((stated_in(entry, "Description") or "") if isinstance(entry, dict) else entry).strip()
        absent = (
            key.lower() == "n/a"
            or _SAYS_MISSING.fullmatch(text)
            or (text and is_missing(text) and text != key)
        )
        declared[key.strip()] = None if absent else text
    return declared


def _without_missing(
    variable: Variable, cells: Mapping[Owner, str], declared: Mapping[str, str | None]
) -> dict[Owner, str]:
    """Return the cells that hold a value, and note those that were taken as missing but are not ``n/a``."""
    signs = {"+", "-"} if "+" in cells.values() else set()  # as in amyloid status

    def holds_value(text: str) -> bool:
        if text in declared:
            return declared[text] is not None
        return text in signs or not (is_missing(text) or _SAYS_MISSING.fullmatch(text))

    filled = {owner: text for owner, text in cells.items() if holds_value(text)}
    unusual = {o: text for o, text in cells.items() if o not in filled and text.lower() not in ("", "n/a")}
    if unusual:
        text = f"In the column {variable.name}, these cells were read as missing values: {_listed(unusual)}."
        variable.notes.append(Message("cells-missing", text))
    return filled


def _read_numbers(variable: Variable, cells: Mapping[Owner, str], units: Mapping[Owner, str]) -> bool:
    """Read a column as numbers in one unit, and return True; or return False if it is not numeric."""
    name, distinct = variable.name, set(cells.values())
    is_age = bool(AGE_COLUMN.fullmatch(name))
    is_quantity = is_age or bool(HEMATOCRIT_COLUMN.fullmatch(name)) or any(units.values())
    is_measurement = is_quantity or len(distinct) > min(_MAX_CODES, max(len(cells) / 2, 3))
    if not is_quantity and any(map(_IDENTIFIER.fullmatch, distinct)):
        return False
    quantities = {owner: quantity for owner, text in cells.items() if (quantity := parse_quantity(text))}
    if has_doubtful_comma(cells[owner] for owner in quantities):
        example = next(text for text in cells.values() if "," in text)
        text = (
            f"The column {name} has numbers such as {shown(example)}, whose comma may mark decimals or "
            "thousands, so it was read as categories. Write a decimal point, or no comma."
        )
        variable.warnings.append(Message("column-comma-ambiguous", text))
        return False
    with_units = {owner: cells[owner] for owner, (_, unit) in quantities.items() if unit}
    numbers, unit = _in_one_unit(quantities, units, is_age)
    if HEMATOCRIT_COLUMN.fullmatch(name):
        numbers = _as_percentages(variable, cells, numbers)
    is_plain = len(numbers) == len(cells) and not with_units
    if not (is_plain or (is_measurement and 2 * len(numbers) > len(cells))):
        return False

    for owner in _missing_codes(cells, numbers):
        del numbers[owner]
    variable.values, variable.units = dict(numbers), unit if with_units or any(units.values()) else ""
    if converted := sorted({text for owner, text in with_units.items() if owner in numbers}):
        text = f"The column {name} was read as numbers in {unit}, from cells such as {shown(converted[0])}."
        variable.notes.append(Message("column-units", text))
    if unread := {owner: text for owner, text in cells.items() if owner not in numbers}:
        text = (
            f"The column {name} is numeric, but these cells are not a number{f' in {unit}' if unit else ''}, "
            f"or look like a code for a missing value: {_listed(unread)}. An analysis that uses the column "
            "leaves these subjects out. Write a plain number, or n/a."
        )
        variable.warnings.append(Message("cells-unreadable", text))
    if suspect := _thousands_point(cells, numbers):
        text = (
            f"In the column {name}, {shown(suspect)} was read with a decimal point, but the other cells "
            "suggest that the point marks thousands. If it does, remove it."
        )
        variable.warnings.append(Message("column-point-ambiguous", text))
    if not is_quantity and _may_be_codes(name, list(numbers.values())):
        codes = list_briefly([f"{code:.10g}" for code in sorted(set(numbers.values()))])
        text = (
            f"The column {name} ({codes}) counts as a number, so as a covariate it is fitted by a straight "
            "line. If these are codes for categories, list them as its Levels in the table's JSON sidecar."
        )
        variable.warnings.append(Message("column-codes-numeric", text))
    return True


def _in_one_unit(
    quantities: Mapping[Owner, tuple[float, str]], stated: Mapping[Owner, str], is_age: bool
) -> tuple[dict[Owner, float], str]:
    """Convert numbers to the column's unit, leaving out those that cannot be. Return them and that unit.

    The column's unit is the one that its table states, else years for an age, else its cells' commonest.
    """
    typed = [unit for _, unit in quantities.values() if unit]
    of_time = is_age or any(unit_name(unit) in YEARS_PER_UNIT for unit in (*typed, *stated.values()))
    candidates = list(filter(None, stated.values())) or (["years"] if is_age else typed)
    if not any(stated.values()) and 2 * len(typed) < len(quantities) and "%" not in typed and not is_age:
        candidates = []  # a few cells such as "3b" or "4O" do not give a unit to all the others
    counts = Counter(unit_name(unit, of_time=of_time) for unit in candidates)
    common = counts.most_common(1)[0][0] if counts else ""
    # A spreadsheet shows the same value as 41% in one cell and as 0.41 in another.
    percentages = [number for number, unit in quantities.values() if unit == "%"]
    has_fractions = common == "%" and bool(percentages) and min(percentages) > 1
    numbers = {}
    for owner, (number, written) in quantities.items():
        unit = unit_name(written or stated[owner], of_time=of_time) or common
        if unit == common:
            numbers[owner] = 100 * number if has_fractions and not written and 0 < number < 1 else number
        elif unit in YEARS_PER_UNIT and common in YEARS_PER_UNIT:
            numbers[owner] = number * YEARS_PER_UNIT[unit] / YEARS_PER_UNIT[common]
    return numbers, common


def _as_percentages(
    variable: Variable, cells: Mapping[Owner, str], numbers: dict[Owner, float]
) -> dict[Owner, float]:
    """Convert the hematocrits that are fractions to percentages, if the column mixes the two."""
    fractions = {owner: cells[owner] for owner, number in numbers.items() if 0 < number < 1}
    if not fractions or not any(1 < number < 100 for number in numbers.values()):
        return numbers
    text = (
        f"The column {variable.name} was read in percent, also where it is a fraction: {_listed(fractions)}."
    )
    variable.notes.append(Message("column-units", text))
    return {owner: 100 * number if owner in fractions else number for owner, number in numbers.items()}


def _missing_codes(cells: Mapping[Owner, str], numbers: Mapping[Owner, float]) -> list[Owner]:
    """Find cells such as -999 that lie further outside the other values than those span."""
    suspects = {owner for owner in numbers if _MISSING_CODE.fullmatch(cells[owner])}
    others = [number for owner, number in numbers.items() if owner not in suspects]
    if not suspects or len(set(others)) < 2:
        return []
    low, high = min(others), max(others)
    return [owner for owner in suspects if not 2 * low - high <= numbers[owner] <= 2 * high - low]


def _thousands_point(cells: Mapping[Owner, str], numbers: Mapping[Owner, float]) -> str | None:
    """Return a cell such as ``1.450`` if the others have decimal commas, or are far larger whole numbers."""
    if not (points := set(doubtful_points(cells[owner] for owner in numbers))):
        return None
    largest = max(abs(number) for owner, number in numbers.items() if cells[owner] in points)
    others = [owner for owner in numbers if cells[owner] not in points]
    return min(points) if any("," in cells[o] or abs(numbers[o]) > 10 * largest for o in others) else None


def _may_be_codes(name: str, numbers: list[float]) -> bool:
    """Return whether numbers look like codes of three or more categories. With two, the fit is the same."""
    count = len(set(numbers))
    few = count <= min(_MAX_CODES, len(numbers) / 2) or bool(_USUALLY_CATEGORICAL.search(name))
    return count > 2 and few and all(number.is_integer() for number in numbers)


def _read_categories(variable: Variable, cells: Mapping[Owner, str], levels: Levels) -> None:
    """Read a column as categories, joining the spellings of a level and warning of likely misspellings."""
    name, values = variable.name, {owner: levels.resolve(text) for owner, text in cells.items()}
    variable.values, variable.levels = dict(values), levels
    if respelled := sorted({(text, values[o]) for o, text in cells.items() if text != values[o]}):
        pairs = ", ".join(f"{shown(text)} as {shown(level)}" for text, level in respelled)
        text = f"The column {name} spells a level in more than one way. It was read with {pairs}."
        variable.notes.append(Message("levels-joined", text))
    if levels.declared and all(map(parse_quantity, values.values())):
        text = (
            f"The column {name} is categorical, because its sidecar lists Levels. Remove them to fit a slope."
        )
        variable.notes.append(Message("column-levels-declared", text))

    def holders(chosen: Iterable[str]) -> str:
        wanted = set(chosen)
        return _listed({owner: level for owner, level in values.items() if level in wanted})

    counts = Counter(values.values())
    if levels.declared:
        if undeclared := counts.keys() - levels.declared.keys():
            text = (
                f"The column {name} has values that are not among its declared Levels "
                f"({list_briefly(list(levels.declared))}): {holders(undeclared)}. Each counts as a separate "
                "category. Correct the cells, or declare the levels."
            )
            variable.warnings.append(Message("level-undeclared", text))
        return
    for rarer, commoner in similar_levels(counts):
        text = (
            f"In the column {name}, {holders([rarer])} resembles {shown(commoner)}, but counts as a separate "
            "category. If they are the same, correct the cells. If not, list both as the column's Levels in "
            "the table's JSON sidecar."
        )
        variable.warnings.append(Message("levels-similar", text))


def _listed(cells: Mapping[Owner, str]) -> str:
    """List cells with all the subjects that have them, as in ``'-' (sub-01, sub-04)``."""
    owners = defaultdict(list)
    for owner, text in cells.items():
        owners[text].append(owner_name(owner))
    return ", ".join(f"{shown(text)} ({', '.join(names)})" for text, names in owners.items())
