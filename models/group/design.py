"""From a typed contrast and the runs' columns to a linear model with one row a subject."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import UsageError

Cell = str | float | None
Row = Mapping[str, Cell]
FEWEST_SPARE = 2  # degrees of freedom; with one, a variance is a single residual
_MOST_NUMBERED = 6  # a category may have a few numbers among its names; more are a measurement


@dataclass(frozen=True)
class Unit:
    """A subject's observation: the mean of the runs ``plus``, less that of any runs ``minus``."""

    subject: str
    plus: tuple[int, ...]
    minus: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Design:
    """``matrix`` is (subjects, regressors); the first regressor is tested, and any constant is the last.

    ``kind`` is ``two-group``, ``paired`` or ``covariate``; ``levels`` is empty for the last.
    """

    spec: str
    kind: str
    column: str
    levels: tuple[Cell, ...]
    covariates: tuple[str, ...]
    units: tuple[Unit, ...]
    matrix: np.ndarray
    incomplete: tuple[str, ...]


def subject_means(units: Sequence[Unit], values: np.ndarray) -> np.ndarray:
    """Their (subjects, M) observations from (runs, M) values, where NaN is a missing one."""

    def mean(runs: tuple[int, ...]) -> np.ndarray:
        count = np.isfinite(chosen := values[list(runs)]).sum(axis=0)
        return np.nansum(chosen, axis=0) / np.where(count, count, np.nan)

    return np.array([mean(unit.plus) - (mean(unit.minus) if unit.minus else 0) for unit in units])


def shown(cell: Cell) -> str:
    """A value as it would be typed."""
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def find_column(name: str, rows: Sequence[Row], flag: str) -> str:
    """The column that a typed name means, whatever its case."""
    columns = dict.fromkeys(column for row in rows for column in row)
    for column in sorted(columns, key=lambda column: column != name):
        if column.lower() == name.strip().lower():
            return "session" if column == "session_id" else column
    raise UsageError(f"{flag} names the column {name!r}, but the runs have only {', '.join(columns)}.")


def build_design(spec: str, rows: Sequence[Row], covariates: Sequence[str] = ()) -> Design:
    """The model for ``COLUMN:A-B`` or ``COLUMN``. It is paired if some subject has both A and B."""
    name, _, typed = spec.partition(":")
    column = find_column(name, rows, "--contrast")
    others = [find_column(other, rows, "--covariates") for other in covariates]
    others = [other for other in dict.fromkeys(others) if other != column]
    levels = _levels(spec, column, typed, rows)
    runs: dict[str, dict[Cell, list[int]]] = defaultdict(lambda: defaultdict(list))
    lacking = set()
    for number, row in enumerate(rows):
        subject, value = str(row["participant_id"]), row.get(column)
        if value is not None and levels and value not in levels:
            continue
        if value is None or any(row.get(other) is None for other in others):
            lacking.add(subject)
        else:
            runs[subject][value if levels else None].append(number)
    if paired := any(len(own) > 1 for own in runs.values()):
        units = [Unit(s, *(tuple(own[level]) for level in levels)) for s, own in runs.items() if len(own) > 1]
    else:
        units = [Unit(subject, tuple(*own.values())) for subject, own in runs.items()]
    cells = [[rows[number] for number in (*unit.plus, *unit.minus)] for unit in units]
    nuisance = [regressor for other in others for regressor in _regressors(other, cells)]
    constant = np.ones(len(units))
    if paired:
        regressors = [constant, *nuisance]
    elif levels:
        regressors = [np.array([own[0][column] == levels[0] for own in cells], float), *nuisance, constant]
    else:
        regressors = [*_regressors(column, cells), *nuisance, constant]
    matrix = np.column_stack(regressors)
    if not is_estimable(matrix):
        raise UsageError(
            f"--contrast {spec} cannot be tested on its {len(units)} subjects with complete values: it needs "
            f"{matrix.shape[1] + FEWEST_SPARE}, and {column} and each covariate must vary on their own."
        )
    kind = "paired" if paired else "two-group" if levels else "covariate"
    incomplete = tuple(sorted((lacking | set(runs)) - {unit.subject for unit in units}))
    return Design(spec, kind, column, levels, tuple(others), tuple(units), matrix, incomplete)


def is_estimable(matrix: np.ndarray) -> bool:
    """Whether each regressor has its own effect, and enough rows are left to measure the noise."""
    if len(matrix) < matrix.shape[1] + FEWEST_SPARE:
        return False
    return bool(np.linalg.matrix_rank(matrix, 1e-10 * np.abs(matrix).max()) == matrix.shape[1])


def _levels(spec: str, column: str, typed: str, rows: Sequence[Row]) -> tuple[Cell, ...]:
    values = {shown(value): value for row in rows if (value := row.get(column)) is not None}
    if not typed and all(isinstance(value, float) for value in values.values()):
        return ()
    # A value may hold a dash itself, so each dash is tried.
    typed = typed.replace("ses-", "") if column == "session" else typed
    for split in (n for n, letter in enumerate(typed) if letter == "-"):
        first, second = typed[:split].strip(), typed[split + 1 :].strip()
        if first != second and first in values and second in values:
            return values[first], values[second]
    raise UsageError(
        f"--contrast {spec}: write {column}:A-B with two of the values that the included runs have: "
        f"{', '.join(sorted(values)[:20]) or 'none'}."
    )


def _regressors(column: str, cells: Sequence[Sequence[Row]]) -> list[np.ndarray]:
    """Each subject's mean of a number, or of an indicator for all words but the first; centred."""
    values = {row[column] for own in cells for row in own}
    if all(isinstance(value, float) for value in values):
        raw = [[np.mean(np.array([row[column] for row in own], float)) for own in cells]]
    else:
        _refuse_spoiled_numbers(column, sorted(map(shown, values)))
        words = sorted(values, key=shown)[1:]
        raw = [[np.mean([row[column] == word for row in own]) for own in cells] for word in words]
    return [np.array(regressor) - (np.mean(regressor) if cells else 0) for regressor in raw]


def _refuse_spoiled_numbers(column: str, words: Sequence[str]) -> None:
    """One age of 89+ makes the column text, and each age would be fitted as a category of its own."""
    numbers = [word for word in words if re.fullmatch(r"[+-]?(0|[1-9]\d{0,7})([.,]\d+)*", word)]
    if len(numbers) > max(_MOST_NUMBERED, len(words) / 2):
        odd = [word for word in words if word not in numbers] or [word for word in words if "," in word]
        raise UsageError(
            f"--covariates {column} holds numbers, but also {', '.join(map(repr, odd[:3]))}. Write plain "
            "numbers or n/a; or, if it is a category, put a letter before each value."
        )
