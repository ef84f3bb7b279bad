"""Turn ``--model`` or ``--contrast`` into a design, and refuse one that cannot be estimated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...errors import UsageError
from ...messages import Message
from .design_matrix import Design, Observation
from .formula import Factor, parse_factor, parse_formula
from .sandwich import MIN_RESIDUAL_DOF, ColumnSpace
from .variables import (
    Cell,
    Row,
    Variable,
    categories,
    count_changing,
    find_column,
    format_cell,
    locate,
    refuse_mostly_numeric,
)

_MAX_LEVELS_LISTED = 20  # in an error message
_MIN_CHANGING_SUBJECTS = 3  # for a slope within subjects; fewer leave under two degrees of freedom


def build_model(formula: str, rows: Sequence[Row], regional: Collection[str] = ()) -> Design:
    """Build the design of a formula, with one observation for each visit.

    Runs of one session are averaged, unless they differ in one of the model's categories, such as ``task``.

    Parameters
    ----------
    formula
        Such as ``group * session + age + site``.
    rows
        One for each run, with its ``participant_id``.
    regional
        The columns of the regional tables, which the formula may also name.

    Raises
    ------
    UsageError
        If a column does not exist, or the model cannot be estimated from these subjects.
    """
    parsed = parse_formula(formula)
    located = {factor: locate(factor, rows, "--model", regional) for term in parsed.terms for factor in term}
    reasons = _missing_values(rows, located.values())
    used = [number for number in range(len(rows)) if number not in reasons]
    variables, notes = _with_levels(located, [rows[number] for number in used])
    design = Design(
        formula,
        "model",
        rows,
        tuple(dict.fromkeys(tuple(variables[factor] for factor in term) for term in parsed.terms)),
        _observations(rows, used, ["session", *(each.column for each in variables.values() if each.levels)]),
        _name_dropped(rows, reasons),
        None if parsed.random_slopes is None else tuple(variables[each] for each in parsed.random_slopes),
        notes,
    )
    _require_estimable(design, f"--model {formula!r}")
    return replace(design, notes=(*notes, *_mixed_slope_notes(design)))


def build_design(
    spec: str,
    rows: Sequence[Row],
    covariates: Sequence[str] = (),
    regional: Collection[str] = (),
    level: Callable[[str, str], str] = lambda _, typed: typed,
) -> Design:
    """Build the design that tests one contrast.

    Parameters
    ----------
    spec
        ``COLUMN:A-B`` for the difference A minus B, which is paired if any subject has runs of both. Or
        ``COLUMN`` for the slope on a numeric column, which is within subjects if the column changes there.
    rows
        One for each run, with its ``participant_id``.
    covariates
        The columns to adjust for.
    regional
        The columns of the regional tables, which may be among the covariates.
    level
        Gives the level of a column that a typed word means, such as ``M`` for ``male``.

    Raises
    ------
    UsageError
        If a column or value does not exist, or the model cannot be estimated from these subjects.
    """
    column = find_column(spec.partition(":")[0], rows, "--contrast")
    tested = Variable(column, levels=_parse_levels(spec, column, rows, level)[::-1])
    located = {each: locate(each, rows, "--covariates", regional) for each in map(parse_factor, covariates)}
    located = {factor: each for factor, each in located.items() if each != Variable(column)}
    reasons = _missing_values(rows, [tested, *located.values()])
    used = [number for number in range(len(rows)) if number not in reasons]
    kind, leading, notes = "two-group" if tested.levels else "covariate", [tested], []
    units = _observations(rows, used, [])
    if tested.levels and (pairs := _pairs(rows, used, tested)):
        kind, units = "paired", pairs
        paired = {one.subject for one in pairs}
        unpaired = [number for number in used if rows[number]["participant_id"] not in paired]
        reasons |= dict.fromkeys(unpaired, "only one half of the pair")
    elif count_changing(column, [rows[number] for number in used]) >= _MIN_CHANGING_SUBJECTS:
        units = _observations(rows, used, ["session", column])
        means = [np.mean([rows[n][column] for n in one.plus]) for one in _observations(rows, used, [])]  # type: ignore[arg-type]
        leading = [Variable(column, "within")]
        leading += [] if np.allclose(means, means[0]) else [Variable(column, "between")]
        text = (
            f"The column {column} changes within subjects, so --contrast {spec} tests its slope within "
            f'subjects. For the slope between subjects, use --model "between({column})".'
        )
        notes.append(Message("group-slope-within", text))
    variables, level_notes = _with_levels(located, [rows[n] for n in used if n not in reasons])
    # A covariate with one level, such as the site of a subgroup, has nothing to adjust for.
    adjusted_for = [variable for variable in variables.values() if len(variable.levels) != 1]
    terms = tuple((variable,) for variable in dict.fromkeys([*leading, *adjusted_for]))
    # A pair's other sessions are no loss, so a run with a third level is named only if its subject is lost.
    kept = {one.subject for one in units}
    reasons = {
        number: reason
        for number, reason in reasons.items()
        if rows[number]["participant_id"] not in kept or not reason.startswith(f"{column} is ")
    }
    design = Design(
        spec, kind, rows, terms, units, _name_dropped(rows, reasons), None, (*notes, *level_notes)
    )
    _require_estimable(design, f"--contrast {spec}")
    return design


def _missing_values(rows: Sequence[Row], variables: Iterable[Variable]) -> dict[int, str]:
    """Return why each unusable run cannot enter a model of these variables, by its row number."""
    reasons, variables = {}, [variable for variable in variables if not variable.regional]
    for number, row in enumerate(rows):
        lacking = dict.fromkeys(each.column for each in variables if row.get(each.column) is None)
        other = [
            each for each in variables if each.levels and row.get(each.column) not in (*each.levels, None)
        ]
        if other:
            reasons[number] = f"{other[0].column} is {format_cell(row[other[0].column])}"
        elif lacking:
            reasons[number] = f"no value for {', '.join(lacking)}"
    return reasons


def _name_dropped(rows: Sequence[Row], reasons: dict[int, str]) -> dict[str, str]:
    """Key the reasons by subject where all of a subject's runs are dropped, and otherwise by run."""
    kept = {row["participant_id"] for number, row in enumerate(rows) if number not in reasons}
    named: dict[str, dict[str, None]] = defaultdict(dict)
    for number, reason in sorted(reasons.items()):
        subject = rows[number]["participant_id"]
        named[str(rows[number].get("run_id", subject) if subject in kept else subject)][reason] = None
    return {name: "; ".join(own) for name, own in named.items()}


def _with_levels(
    located: dict[Factor, Variable], rows: Sequence[Row]
) -> tuple[dict[Factor, Variable], tuple[Message, ...]]:
    """Give each categorical variable the levels that it has in these runs. Also return the notes on them."""
    variables, notes = {}, []
    for factor, variable in located.items():
        levels, own_notes = categories(factor, variable, rows)
        variables[factor] = replace(variable, levels=levels)
        notes += own_notes
    return variables, tuple(notes)


def _observations(
    rows: Sequence[Row], used: Sequence[int], columns: Sequence[str]
) -> tuple[Observation, ...]:
    """Make one observation of each subject's runs that agree in all of these columns."""
    runs: dict[str, dict[tuple, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number in used:
        runs[str(rows[number]["participant_id"])][tuple(map(rows[number].get, columns))].append(number)
    return tuple(
        Observation(subject, tuple(own)) for subject, cells in runs.items() for own in cells.values()
    )


def _pairs(rows: Sequence[Row], used: Sequence[int], tested: Variable) -> tuple[Observation, ...]:
    """Make an observation of each subject that has runs at both levels of the tested variable."""
    pairs = []
    for one in _observations(rows, used, []):
        minus, plus = (tuple(n for n in one.plus if rows[n][tested.column] == each) for each in tested.levels)
        if plus and minus:
            pairs.append(Observation(one.subject, plus, minus))
    return tuple(pairs)


def _parse_levels(
    spec: str, column: str, rows: Sequence[Row], level: Callable[[str, str], str]
) -> tuple[Cell, ...]:
    """Find the two values of a column that the text ``A-B`` names.

    Parameters
    ----------
    spec, column
        The whole contrast, and the column that it tests.
    rows, level
        As for ``build_design``.

    Returns
    -------
    tuple
        The cells A and B. Empty if nothing was typed and the column is numeric, which asks for a slope.
    """
    values = {format_cell(value): value for row in rows if (value := row.get(column)) is not None}
    if not (typed := spec.partition(":")[2]):
        if all(isinstance(value, float) for value in values.values()):
            return ()
        refuse_mostly_numeric(column, values)
    if column == "session":
        typed = typed.replace("ses-", "")
    # A value may itself contain a dash, as in user-non-user, so every dash is tried as the minus sign.
    for dash in (position for position, character in enumerate(typed) if character == "-"):
        words = typed[:dash].strip(), typed[dash + 1 :].strip()
        first, second = (word if word in values else level(column, word) for word in words)
        if first != second and first in values and second in values:
            return values[first], values[second]
    raise UsageError(
        f"--contrast {spec} does not name two values of the column {column}. Write {column}:A-B to test A "
        "minus B. The included runs have these values: "
        f"{', '.join(sorted(values)[:_MAX_LEVELS_LISTED]) or 'none'}."
    )


def _mixed_slope_notes(design: Design) -> list[Message]:
    """Point out each number that differs both between and within subjects, as its slope blends the two."""
    notes = []
    for variable in design.variables:
        if variable.levels or variable.regional or variable.transform or not design.varies_within(variable):
            continue
        means = np.bincount(design.people, design.values(variable)) / np.bincount(design.people)
        if not np.allclose(means, means[0]):
            text = (
                f"The column {variable.column} differs both within and between subjects, and its effect "
                f"combines the two slopes. To separate them, write within({variable.column}) + "
                f"between({variable.column})."
            )
            notes.append(Message("group-slope-combined", text))
    return notes


def _require_estimable(design: Design, name: str) -> None:
    """Raise a ``UsageError`` that names the columns at fault, if the design's effects are not determined."""
    n_subjects, n_observations = len(design.subjects), len(design.units)
    start = f"{name} cannot be estimated from the {n_subjects} subjects that have all its values"
    if not design.units:
        raise UsageError(f"{start}: {'; '.join(dict.fromkeys(design.dropped.values()))}.")
    if constant := [variable for variable in design.variables if len(variable.levels) == 1]:
        column, level = constant[0].column, format_cell(constant[0].levels[0])
        raise UsageError(f"{start}: {column} is {level} in all of them. Remove it from the model.")
    known = np.isfinite(design.matrix).all(axis=0)  # regional columns are checked in each region
    needed = design.matrix.shape[1] + MIN_RESIDUAL_DOF
    if n_observations < needed or n_subjects <= MIN_RESIDUAL_DOF:
        raise UsageError(
            f"{start}. It needs at least {needed} observations and {MIN_RESIDUAL_DOF + 1} subjects. Add "
            f"subjects, or remove some of these columns: {', '.join(each.name for each in design.variables)}."
        )
    space, undetermined = ColumnSpace(design.matrix[:, known]), np.zeros(len(known), bool)
    undetermined[known] = [not space.determines(row[None]) for row in np.eye(known.sum())]
    terms = [term for term, columns in design.columns.items() if undetermined[columns].any()]
    if names := list(dict.fromkeys(variable.name for term in terms for variable in term)):
        cause = f"{names[0]} is the same in all of them. Remove it"
        if len(names) > 1:
            cause = (
                f"the effects of {' and '.join(names)} cannot be told apart. One of these columns follows "
                "from the others, or a combination of their levels has no subject. Remove one of them"
            )
        raise UsageError(f"{start}: {cause}.")
    if design.random_slopes is not None:
        if any(variable.regional for variable in design.random_slopes):
            raise UsageError(f"{name} has a random slope on a regional value. Remove that slope.")
        n_random = 1 + sum(len(variable.labels()) for variable in design.random_slopes)
        if n_observations <= n_random * n_subjects:
            raise UsageError(
                f"{start}: its random term has {n_random * n_subjects} effects for {n_observations} visits. "
                "Remove the random slopes, or the whole random term."
            )
