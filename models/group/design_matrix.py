"""Build the design matrix of a group contrast, with one row for each subject.

The input is a table with one row for each run. Its columns describe the run (such as its session) and its
subject (the columns of participants.tsv).
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import UsageError

Cell = str | float | None  # a category, a number, or a missing value
Row = Mapping[str, Cell]

_MIN_RESIDUAL_DOF = 2  # with one degree of freedom, the noise variance would rest on a single residual
_RANK_TOLERANCE = 1e-10  # singular values below this fraction of the matrix's largest entry count as 0
_MAX_NUMERIC_LEVELS = 6  # a categorical column may have this many levels that look like numbers
_MAX_LEVELS_LISTED = 20  # in an error message


@dataclass(frozen=True)
class Observation:
    """The runs that give one subject's value in a contrast.

    The value is the mean of the runs ``plus``. In a paired design, the mean of the runs ``minus`` is
    subtracted from it. Both hold row numbers in the table of runs.
    """

    subject: str
    plus: tuple[int, ...]
    minus: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Design:
    """The linear model of one contrast.

    Attributes
    ----------
    spec
        The contrast as the user typed it, such as ``group:patient-control``.
    kind
        ``two-group``, ``paired``, or ``covariate`` for the slope on a numeric column.
    column
        The column that is tested.
    levels
        The two values A and B of the contrast A minus B. Empty for a slope.
    covariates
        The columns that the test is adjusted for.
    units
        The units of analysis: one observation for each subject, in the order of the matrix's rows.
    matrix
        (subjects, regressors). The first regressor is tested. It is the intercept in a paired design; in the
        other designs the intercept comes last.
    incomplete
        The subjects that were excluded, because they lack a value or one half of a pair.
    """

    spec: str
    kind: str
    column: str
    levels: tuple[Cell, ...]
    covariates: tuple[str, ...]
    units: tuple[Observation, ...]
    matrix: np.ndarray
    incomplete: tuple[str, ...]


def subject_means(observations: Sequence[Observation], values: np.ndarray) -> np.ndarray:
    """Reduce (runs, M) values to (subjects, M): each subject's mean or, if paired, its difference of means.

    M counts regions or voxels. NaN marks a missing value, and is skipped in a mean.
    """

    def mean(runs: tuple[int, ...]) -> np.ndarray:
        chosen = values[list(runs)]
        count = np.isfinite(chosen).sum(axis=0)
        return np.nansum(chosen, axis=0) / np.where(count, count, np.nan)

    return np.array([mean(one.plus) - (mean(one.minus) if one.minus else 0) for one in observations])


def format_cell(cell: Cell) -> str:
    """Format a cell as a user would type it, so that 2.0 becomes ``2``."""
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def find_column(name: str, rows: Sequence[Row], flag: str) -> str:
    """Return the column that the user meant by ``name``, ignoring case unless there is an exact match.

    Raises a ``UsageError`` that names the command-line ``flag`` if there is no such column.
    """
    columns = dict.fromkeys(column for row in rows for column in row)
    for column in sorted(columns, key=lambda column: column != name):
        if column.lower() == name.strip().lower():
            return "session" if column == "session_id" else column
    raise UsageError(
        f"{flag} names the column {name!r}, which does not exist. Add it to participants.tsv, or use one of "
        f"these: {', '.join(columns)}."
    )


def build_design(spec: str, rows: Sequence[Row], covariates: Sequence[str] = ()) -> Design:
    """Build the linear model that tests one contrast.

    Parameters
    ----------
    spec
        ``COLUMN:A-B`` for the difference A minus B, or ``COLUMN`` for the slope on a numeric column. A
        difference is tested as paired if any subject has runs of both A and B.
    rows
        One for each run, with its ``participant_id``.
    covariates
        Names of the columns to adjust for.

    Returns
    -------
    Design
        The design matrix, and the runs behind each of its rows.

    Raises
    ------
    UsageError
        If a column or value does not exist, or the model cannot be estimated from these subjects.
    """
    name, _, typed_levels = spec.partition(":")
    column = find_column(name, rows, "--contrast")
    named = dict.fromkeys(find_column(covariate, rows, "--covariates") for covariate in covariates)
    adjusted_for = tuple(covariate for covariate in named if covariate != column)
    levels = _parse_levels(spec, column, typed_levels, rows)
    observations, incomplete = _select_observations(rows, column, levels, adjusted_for)

    subject_rows = [[rows[number] for number in (*one.plus, *one.minus)] for one in observations]
    nuisance = [regressor for covariate in adjusted_for for regressor in _regressors(covariate, subject_rows)]
    intercept = np.ones(len(observations))
    if any(one.minus for one in observations):
        kind, regressors = "paired", [intercept, *nuisance]
    elif levels:
        in_first_group = np.array([runs[0][column] == levels[0] for runs in subject_rows], float)
        kind, regressors = "two-group", [in_first_group, *nuisance, intercept]
    else:
        kind, regressors = "covariate", [*_regressors(column, subject_rows), *nuisance, intercept]
    matrix = np.column_stack(regressors)
    if not is_estimable(matrix):
        raise UsageError(
            f"--contrast {spec} cannot be tested with the {len(observations)} subjects that have all its "
            f"values. The model needs at least {matrix.shape[1] + _MIN_RESIDUAL_DOF} subjects, and neither "
            f"{column} nor a covariate may be constant or collinear with the others. Add subjects, or use "
            "fewer --covariates."
        )
    return Design(spec, kind, column, levels, adjusted_for, observations, matrix, incomplete)


def is_estimable(matrix: np.ndarray) -> bool:
    """Return whether a design matrix has full column rank, and enough rows to estimate the noise."""
    n_subjects, n_regressors = matrix.shape
    if n_subjects < n_regressors + _MIN_RESIDUAL_DOF:
        return False
    return bool(np.linalg.matrix_rank(matrix, _RANK_TOLERANCE * np.abs(matrix).max()) == n_regressors)


def _parse_levels(spec: str, column: str, typed: str, rows: Sequence[Row]) -> tuple[Cell, ...]:
    """Find the two values of a column that the text ``A-B`` names.

    Parameters
    ----------
    spec
        The whole contrast, for the error message.
    column
        The column that is tested.
    typed
        The part of ``spec`` after the colon, which may be empty.
    rows
        The table of runs.

    Returns
    -------
    tuple
        The cells A and B. Empty if nothing was typed and the column is numeric, which asks for a slope.
    """
    values = {format_cell(value): value for row in rows if (value := row.get(column)) is not None}
    if not typed and all(isinstance(value, float) for value in values.values()):
        return ()
    if column == "session":
        typed = typed.replace("ses-", "")
    # A value may itself contain a dash, as in user-non-user, so every dash is tried as the minus sign.
    for dash in (position for position, character in enumerate(typed) if character == "-"):
        first, second = typed[:dash].strip(), typed[dash + 1 :].strip()
        if first != second and first in values and second in values:
            return values[first], values[second]
    raise UsageError(
        f"--contrast {spec} does not name two values of the column {column}. Write {column}:A-B to test A "
        "minus B. The included runs have these values: "
        f"{', '.join(sorted(values)[:_MAX_LEVELS_LISTED]) or 'none'}."
    )


def _select_observations(
    rows: Sequence[Row], column: str, levels: tuple[Cell, ...], covariates: Sequence[str]
) -> tuple[tuple[Observation, ...], tuple[str, ...]]:
    """Group the runs that take part in a contrast by subject, and pair them if any subject has both levels.

    Parameters
    ----------
    rows
        The table of runs.
    column
        The column that is tested.
    levels
        Its values A and B, or nothing for a slope. Runs with a third value are not part of the contrast.
    covariates
        Further columns in which a run must have a value.

    Returns
    -------
    observations
        One for each subject that can be tested.
    incomplete
        The subjects that cannot, because they lack a value or one half of the pair.
    """
    runs: dict[str, dict[Cell, list[int]]] = defaultdict(lambda: defaultdict(list))  # by subject and level
    candidates = set()
    for number, row in enumerate(rows):
        subject, value = str(row["participant_id"]), row.get(column)
        if value is not None and levels and value not in levels:
            continue
        candidates.add(subject)
        if value is not None and all(row.get(covariate) is not None for covariate in covariates):
            runs[subject][value if levels else None].append(number)
    observations = [
        Observation(subject, tuple(by_level[levels[0]]), tuple(by_level[levels[1]]))
        for subject, by_level in runs.items()
        if len(by_level) == 2
    ]
    if not observations:  # no subject has both levels, so the design is unpaired
        observations = [Observation(subject, tuple(*by_level.values())) for subject, by_level in runs.items()]
    return tuple(observations), tuple(sorted(candidates - {one.subject for one in observations}))


def _regressors(column: str, subject_rows: Sequence[Sequence[Row]]) -> list[np.ndarray]:
    """Encode a column as mean-centred regressors of shape (subjects,), averaging each subject's rows.

    A numeric column gives one regressor. A categorical column is dummy coded: it gives one indicator for
    each level but the first.
    """
    values = {row[column] for runs in subject_rows for row in runs}
    if all(isinstance(value, float) for value in values):
        uncentred = [[np.mean(np.array([row[column] for row in runs], float)) for runs in subject_rows]]
    else:
        _refuse_mostly_numeric(column, sorted(map(format_cell, values)))
        uncentred = [
            [np.mean([row[column] == level for row in runs]) for runs in subject_rows]
            for level in sorted(values, key=format_cell)[1:]
        ]
    return [np.array(regressor) - (np.mean(regressor) if subject_rows else 0) for regressor in uncentred]


def _refuse_mostly_numeric(column: str, levels: Sequence[str]) -> None:
    """Raise a ``UsageError`` for a categorical column that was probably meant to be numeric.

    A single age of ``89+`` turns the whole column into text. Every age would then be fitted as a category.
    """
    numbers = [level for level in levels if re.fullmatch(r"[+-]?(0|[1-9]\d{0,7})([.,]\d+)*", level)]
    if len(numbers) > max(_MAX_NUMERIC_LEVELS, len(levels) / 2):
        culprits = [level for level in levels if level not in numbers]
        culprits = culprits or [level for level in levels if "," in level]
        raise UsageError(
            f"--covariates {column} is mostly numeric, but also contains "
            f"{', '.join(map(repr, culprits[:3]))}, so every value would be fitted as a separate category. "
            "Replace such cells with plain numbers or n/a. If the column really is categorical, put a letter "
            "before each value."
        )
