"""The means that a model predicts in one region, for a figure of one of its terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .design_matrix import Design, Hypothesis, Observation, Regional, Term, subject_means
from .inference import fit_regions
from .options import GroupOptions
from .variables import format_cell

_SLOPE_POINTS = 11  # along a line; enough for its confidence band to look smooth


@dataclass(frozen=True, eq=False)
class Profile:
    """One region's observations and predicted means, along one variable and in the groups of another.

    Attributes
    ----------
    variable, levels
        The name of the variable along x and, for a category, the names of its positions 0, 1, and so on.
    groups
        The names of the groups. There is one, with an empty name, for a main effect.
    x, y, group, person
        (observations,): the two values, the number of the group, and the number of the subject.
    grid
        (K,) values of x at which the means are predicted.
    means, margins
        (groups, K) means, averaged over the sample's other variables, and half of their 95% intervals.
    """

    variable: str
    levels: list[str]
    groups: list[str]
    x: np.ndarray
    y: np.ndarray
    group: np.ndarray
    person: np.ndarray
    grid: np.ndarray
    means: np.ndarray
    margins: np.ndarray


def can_profile(term: Term) -> bool:
    """Return whether a term is a main effect, or an interaction of a category with one other variable."""
    return len(term) == 1 or (len(term) == 2 and any(variable.levels for variable in term))


def predict_profile(design: Design, term: Term, values: np.ndarray, region: Regional) -> Profile:
    """Predict the estimated marginal means of a term.

    Parameters
    ----------
    design, term
        The model, and one of its terms for which ``can_profile`` is true.
    values, region
        The region's (runs,) outcome, and its values of any regional variables.
    """
    if design.kind == "paired":  # show both halves of each pair, and not only their difference
        halves = (Observation(one.subject, runs) for one in design.units for runs in (one.minus, one.plus))
        design = replace(design, kind="model", units=tuple(halves))
    # A number goes along x in preference to a category, and a visit in preference to a group.
    along, *across = sorted(term, key=lambda each: (bool(each.levels), not design.varies_within(each)))
    x, y = design.values(along, region), subject_means(design.units, values[:, None])[:, 0]
    known = np.isfinite(y + design.matrix_in(region).sum(axis=1))
    grid = np.linspace(x[known].min(), x[known].max(), _SLOPE_POINTS)
    if along.levels:
        grid = np.arange(len(along.levels), dtype=float)
    groups = [format_cell(level) for variable in across for level in variable.levels] or [""]
    strata, hypotheses = design.strata(term), []
    for group in range(len(groups)):
        for position in grid:
            matrix = design.matrix_in(region, {along: position, **dict.fromkeys(across, group)})
            hypotheses.append(Hypothesis("", term, matrix[known].mean(axis=0, keepdims=True), strata))
    regional = {column: own[:, None] for column, own in region.items()}
    results = fit_regions(design, values[:, None], GroupOptions(), 0, regional, hypotheses)
    means, margins = np.reshape([(each.effect, each.margin) for each in results], (len(groups), -1, 2)).T
    members = design.values(across[0]).round().astype(int) if across else np.zeros(len(x), int)
    observed = (each[known] for each in (x, y, members, design.people))
    levels = list(map(format_cell, along.levels))
    return Profile(along.name, levels, groups, *observed, grid, means.T, margins.T)  # type: ignore[call-arg]
