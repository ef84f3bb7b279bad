"""Describe the subjects of a design, as in the first table of a paper."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .design_matrix import Design
from .variables import Cell, Row, format_cell, sort_levels

_ALWAYS_DESCRIBED = ("session", "age", "sex", "fd_mean", "cbf_brain")  # where the study has them


def groups_of(design: Design) -> dict[str, list[Row]]:
    """Split a design's runs by the first category that it compares between subjects. Empty if it has none."""
    tested = design.variables if design.kind == "model" else design.terms[0]
    rows = [design.rows[number] for number in design.runs]
    for variable in tested:
        if variable.levels and not design.varies_within(variable):
            return {
                f"{variable.column} {format_cell(level)}": [
                    row for row in rows if row[variable.column] == level
                ]
                for level in variable.levels
            }
    return {}


def count_subjects(rows: Sequence[Row]) -> int:
    """Count the subjects that these runs belong to."""
    return len({row["participant_id"] for row in rows})


def sample_table(design: Design) -> dict[str, list[str]]:
    """Return a table with a column for each group and for all subjects, and a row for each characteristic.

    A number is averaged within each subject first. A category counts the subjects that have a run with it.
    """
    rows = [design.rows[number] for number in design.runs]
    groups = {**groups_of(design), "all": rows}
    lines = {
        "Subjects": [str(count_subjects(own)) for own in groups.values()],
        "Runs": [str(len(own)) for own in groups.values()],
    }
    categorical = {variable.column for variable in design.variables if variable.levels}
    columns = [variable.column for variable in design.variables if not variable.regional]
    for column in dict.fromkeys([*columns, *(name for name in rows[0] if name.lower() in _ALWAYS_DESCRIBED)]):
        values = {row.get(column) for row in rows} - {None}
        if column in categorical or not all(isinstance(value, float) for value in values):
            for level in sort_levels(values):
                if (name := f"{column} {format_cell(level)}") not in groups:
                    lines[f"{name}, n (%)"] = [_share(own, column, level) for own in groups.values()]
        elif values:
            lines[f"{column}, mean (SD)"] = [_mean_and_sd(own, column) for own in groups.values()]
    cells = map(list, zip(*lines.values(), strict=True))
    return {"characteristic": list(lines), **dict(zip(groups, cells, strict=True))}


def _share(rows: Sequence[Row], column: str, level: Cell) -> str:
    count = count_subjects([row for row in rows if row.get(column) == level])
    return f"{count} ({count / count_subjects(rows):.0%})"


def _mean_and_sd(rows: Sequence[Row], column: str) -> str:
    by_subject = defaultdict(list)
    for row in rows:
        if isinstance(value := row.get(column), float):
            by_subject[row["participant_id"]].append(value)
    means = np.array([np.mean(own) for own in by_subject.values()])
    if len(means) < 2:
        return f"{means[0]:.3g}" if len(means) else "n/a"
    digits = 1 if np.abs(means).max() >= 10 else 2 if np.abs(means).max() >= 0.1 else 4
    return f"{means.mean():.{digits}f} ({means.std(ddof=1):.{digits}f})"
