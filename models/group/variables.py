"""Decide whether each column of a model is a number or a category, and compute its regressors.

The input is a table with one row for each run. Its columns describe the run (such as its session and its
quality) and its subject (the columns of participants.tsv).
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import UsageError
from ...messages import Message
from ..quality.catalogue import MEASURES
from .formula import Factor

Cell = str | float | None  # a category, a number, or a missing value
Row = Mapping[str, Cell]

_MAX_NUMERIC_LEVELS = 6  # a categorical column may have this many levels that look like numbers
_MAX_CODES = 12  # a longer run of consecutive whole numbers is more likely a score
_LABEL_COLUMN = re.compile(
    r"((study|scan|imaging|mri?).?)?(site|cent(er|re)|scanner|hospital|cohort|batch|group|arm|diagnosis)"
    r".?(id|code|number|no|nr)?",
    re.IGNORECASE,
)
# Levels that the others are compared with, unless the formula names another.
_BASELINE = re.compile(r"pre|before|base(line)?|bl|rest|controls?|ctl|ctrl|hc|cn|healthy|placebo|sham", re.I)


@dataclass(frozen=True)
class Variable:
    """A column as it enters a model.

    Attributes
    ----------
    column, transform
        The column's name in the table, and any transform of its numbers.
    levels
        Its categories, with the reference first. Empty for a number.
    regional
        True for a column of the regional tables, which has another value in each region.
    """

    column: str
    transform: str = ""
    levels: tuple[Cell, ...] = ()
    regional: bool = False

    @property
    def name(self) -> str:
        """Return the name in tables, such as ``age`` or ``within(years)``."""
        return f"{self.transform}({self.column})" if self.transform else self.column

    def labels(self) -> list[str]:
        """Return the name of each regressor, such as ``group[patient-control]``."""
        differences = [f"{format_cell(level)}-{format_cell(self.levels[0])}" for level in self.levels[1:]]
        return [f"{self.column}[{difference}]" for difference in differences] or [self.name]

    def values(self, cells: Sequence[Cell] | np.ndarray, people: np.ndarray) -> np.ndarray:
        """Return each run's transformed number, or the position of its level. Both inputs are (runs,)."""
        if self.levels:
            return np.array([self.levels.index(cell) for cell in cells], float)
        numbers = np.array(cells, float)
        if self.transform == "log":
            return np.log(np.where(numbers > 0, numbers, np.nan))
        if self.transform == "square":
            return numbers**2
        if self.transform in ("within", "between"):
            known = np.isfinite(numbers)
            totals, counts = np.bincount(people, np.where(known, numbers, 0)), np.bincount(people, known)
            means = (totals / np.where(counts, counts, np.nan))[people]
            # A mean of equal numbers can differ from them by rounding, which would count as a change.
            means = np.where(np.isclose(numbers, means, rtol=1e-12, atol=0), numbers, means)
            return means if self.transform == "between" else numbers - means
        return numbers

    def regressors(self, values: np.ndarray, centre: float) -> np.ndarray:
        """Encode (runs,) ``values`` as (runs, k) regressors. A number has ``centre`` subtracted.

        Each indicator has 1/levels subtracted. Its coefficient is still a level minus the reference, but a
        main effect is then the average over the levels of the factors that it interacts with (type III).
        """
        if not self.levels:
            return (values - centre)[:, None]
        return (values[:, None] == np.arange(1, len(self.levels))) - 1 / len(self.levels)


def format_cell(cell: Cell) -> str:
    """Format a cell as a user would type it, so that 2.0 becomes ``2``."""
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def find_column(name: str, rows: Sequence[Row], flag: str, regional: Collection[str] = ()) -> str:
    """Return the column that the user meant by ``name``, ignoring case unless there is an exact match.

    Parameters
    ----------
    name, flag
        What was typed, and the option that it was given to. A ``UsageError`` names both if nothing matches.
    rows, regional
        The table of runs, and the names of any regional columns that are also allowed.
    """
    columns = dict.fromkeys([*(column for row in rows for column in row), *regional])
    wanted = "session" if name.strip().lower() == "session_id" else name.strip().lower()
    for column in sorted(columns, key=lambda column: column != name):
        if column.lower() == wanted:
            return column
    raise UsageError(
        f"{flag} names the column {name!r}, which does not exist. Add it to participants.tsv, or use one of "
        f"these: {', '.join(columns)}."
    )


def locate(factor: Factor, rows: Sequence[Row], flag: str, regional: Collection[str]) -> Variable:
    """Find a factor's column. A column of the runs comes before a regional one of the same name.

    Parameters
    ----------
    factor, flag
        What was typed, and the option that it was given to.
    rows, regional
        The table of runs, and the names of the regional columns.
    """
    if factor.transform == "regional":
        return Variable(find_column(factor.column, [], flag, regional), regional=True)
    column = find_column(factor.column, rows, flag, regional)
    transform = "" if factor.transform in ("C", "numeric") else factor.transform
    return Variable(column, transform, regional=not any(column in row for row in rows))


def categories(factor: Factor, variable: Variable, rows: Sequence[Row]) -> tuple[tuple[Cell, ...], list]:
    """Return a variable's levels in the runs that are analysed (none for a number), and any note on them."""
    column = variable.column
    if variable.regional:
        return (), []
    values = {row[column] for row in rows}
    numeric = all(isinstance(value, float) for value in values)
    if factor.transform not in ("", "C"):
        _require_numbers(factor, values)
        return (), []
    notes = []
    if not factor.transform and numeric:
        if column in MEASURES or not _are_codes(column, rows):
            return (), []
        text = (
            f"The numbers in the column {column} ({', '.join(map(format_cell, sort_levels(values)))}) look "
            f"like codes, so each was fitted as a category. For a slope, write numeric({column})."
        )
        notes.append(Message("group-codes-as-categories", text))
    elif not factor.transform:
        refuse_mostly_numeric(column, values)
    levels = sort_levels(values)
    if factor.reference is not None:
        names = list(map(format_cell, levels))
        if factor.reference not in names:
            raise UsageError(
                f"The reference level {factor.reference!r} is not a value of {column}. Use one of these: "
                f"{', '.join(names)}."
            )
        levels.insert(0, levels.pop(names.index(factor.reference)))
    return tuple(levels), notes


def sort_levels(values: Iterable[Cell]) -> list[Cell]:
    """Sort levels with any baseline (such as ``pre`` or ``control``) first, and ``2`` before ``10``."""

    def key(level: Cell) -> tuple:
        text = format_cell(level)
        padded = re.sub(r"\d+", lambda digits: digits[0].zfill(12), text.lower())
        return not _BASELINE.fullmatch(text), level if isinstance(level, float) else 0, padded, text

    return sorted(values, key=key)


def count_changing(column: str, rows: Sequence[Row]) -> int:
    """Count the subjects who have more than one value in a column."""
    values = defaultdict(set)
    for row in rows:
        values[row["participant_id"]].add(row.get(column))
    return sum(len(own - {None}) > 1 for own in values.values())


def refuse_mostly_numeric(column: str, values: Iterable[Cell]) -> None:
    """Raise a ``UsageError`` for a categorical column that was probably meant to be numeric.

    A single age of ``89+`` turns the whole column into text. Every age would then be fitted as a category.
    """
    levels = sorted(map(format_cell, values))
    numbers = [level for level in levels if re.fullmatch(r"[+-]?(0|[1-9]\d{0,7})([.,]\d+)*", level)]
    culprits = [level for level in levels if level not in numbers]
    culprits = culprits or [level for level in levels if "," in level]
    if culprits and len(numbers) > max(_MAX_NUMERIC_LEVELS, len(levels) / 2):
        raise UsageError(
            f"The column {column} is mostly numeric, but also contains {', '.join(map(repr, culprits[:3]))}, "
            "which is not a number. Replace such cells with plain numbers or n/a. If the column really is "
            f"categorical, write C({column})."
        )


def _require_numbers(factor: Factor, values: Iterable[Cell]) -> None:
    """Refuse a transform of a value that is not a number or, for a logarithm, not positive."""
    for value in values:
        try:
            number = float(format_cell(value))
        except ValueError:
            number = np.nan
        if not np.isfinite(number) or (factor.transform == "log" and number <= 0):
            needed = "positive numbers" if factor.transform == "log" else "numbers"
            raise UsageError(
                f"{factor.transform}({factor.column}) needs {needed}, but the column contains "
                f"{format_cell(value)!r}. Correct that cell, or remove the transform."
            )


def _are_codes(column: str, rows: Sequence[Row]) -> bool:
    """Decide whether a numeric column holds codes for categories, such as sites 1, 2 and 3.

    A line through such codes leaves most of the sites' differences in the data, whereas fitting a true score
    as categories costs only some degrees of freedom. So a doubtful column is taken as codes.
    """
    values = np.unique(np.array([row[column] for row in rows], float))
    if (values % 1).any() or not len(values):
        return False
    if _LABEL_COLUMN.fullmatch(column):
        return True
    consecutive = values[0] in (0, 1) and (np.diff(values) == 1).all()
    few = len(values) <= min(_MAX_CODES, len({row["participant_id"] for row in rows}) / 2)
    return bool(consecutive and few and not count_changing(column, rows))
