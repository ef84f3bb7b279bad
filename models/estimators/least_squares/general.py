"""Least squares in every voxel for any kinetic model: a grid for the start, then Levenberg-Marquardt."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.compiled import map_chunks
from ...scan.constants import Constants
from ..contract import FitInput
from ..curves import USUAL_CBF, Curves, flow_unit, t1_levels

_ATT_STEP = 0.02  # seconds; well under the distance between the cost's kinks
_LEVELS = (0.15, 0.5, 0.85)  # where each further parameter starts, as shares of its bounds
_STARTS = 3  # one from each third of the ATTs, since minima lie between kinks
_MOST_STEPS = 60
_SETTLED = 1e-9  # of the cost


@dataclass(frozen=True)
class GeneralFits:
    """The best fit of each voxel.

    Attributes
    ----------
    points, bounds
        (V, P) values, and (P, 2) limits.
    information
        (V, P, P) Fisher matrices at unit noise variance.
    predicted, squares
        (V, K) fitted curves, and (V,) residual sums of squares over all repeats.
    """

    points: np.ndarray
    bounds: np.ndarray
    information: np.ndarray
    predicted: np.ndarray
    squares: np.ndarray

    def standard_deviations(self, variance: np.ndarray) -> np.ndarray:
        """(P, V). What the data cannot tell gets the SD of a uniform guess between its bounds."""
        widths = np.ptp(self.bounds, axis=1)
        fisher = self.information / variance[:, None, None] * np.outer(widths, widths)
        covariance = np.linalg.inv(fisher * (1 + 1e-7 * np.eye(len(widths))) + 12 * np.eye(len(widths)))
        return (np.sqrt(np.abs(np.einsum("vpp->vp", covariance))) * widths).T


def fit_any_model(
    data: FitInput, curves: Curves, bolus: np.ndarray | None, free: Sequence[str]
) -> GeneralFits:
    """Fit the parameters ``free``, which start with ``cbf`` and ``att``. ``bolus`` is (V,), of few values."""
    unit, parameters = flow_unit(curves.typical_cbf()), curves.model.parameters
    bounds = np.array([parameters[name].bounds for name in free])
    groups = curves.groups(t1_levels(curves.t1_tissue, 0.04), *([] if bolus is None else [bolus]))
    points, predicted = np.empty((len(curves.mean), len(free))), np.empty_like(curves.mean)
    information = np.empty((*points.shape, len(free)))

    def fit(which: slice) -> None:
        voxels = groups[which.start]
        offset = curves.offsets[voxels[0]]
        own_bounds = np.array([bounds[0], (0, curves.longest_att(offset)), *bounds[2:]])
        given = {"slice_offset": offset, "bolus": None if bolus is None else bolus[voxels[0]]}
        problem = _Problem(curves, data.constants, free, own_bounds, given)
        y, t1 = curves.mean[voxels] * problem.roots / unit, curves.t1_tissue[voxels]
        found, costs = zip(
            *(problem.descend(y, t1, start) for start in problem.starts(y, t1[0])), strict=True
        )
        points[voxels] = best = np.array(found)[np.argmin(costs, axis=0), np.arange(len(y))]
        slopes = problem.jacobian(best, t1) * np.r_[1, np.full(len(free) - 1, unit)]
        information[voxels] = slopes.swapaxes(1, 2) @ slopes
        predicted[voxels] = unit * problem.signal(best, t1) / problem.roots

    map_chunks(fit, len(groups), 1, data.n_threads)
    points[:, 0] *= unit
    bounds[:2, 1] = unit * bounds[0, 1], curves.longest_att(curves.offsets.max())
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ curves.counts
    return GeneralFits(points, bounds, information, predicted, squares)


class _Problem:
    """The weighted model of voxels that share a slice time and a bolus. Points are (V, P)."""

    def __init__(
        self,
        curves: Curves,
        constants: Constants,
        free: Sequence[str],
        bounds: np.ndarray,
        given: dict[str, Any],
    ) -> None:
        self.model, self.timing, self.constants = curves.model, curves.timing, constants
        self.free, self.bounds, self.given, self.roots = free, bounds, given, np.sqrt(curves.counts)

    def _values(self, points: np.ndarray, t1: np.ndarray | float) -> dict[str, Any]:
        values = dict(zip(self.free, points.T, strict=True))
        return {"t1_tissue": values.pop("T1map", t1), **values, **self.given}

    def signal(self, points: np.ndarray, t1: np.ndarray | float) -> np.ndarray:
        return self.roots * self.model.signal(self.timing, self.constants, **self._values(points, t1))

    def jacobian(self, points: np.ndarray, t1: np.ndarray) -> np.ndarray:
        slopes = self.model.jacobian(self.timing, self.constants, by=self.free, **self._values(points, t1))
        return self.roots[:, None] * slopes

    def starts(self, y: np.ndarray, t1: float) -> list[np.ndarray]:
        """The best points of a grid, with CBF solved in closed form."""
        others = [low + (high - low) * np.array(_LEVELS) for low, high in self.bounds[2:]]
        att = np.arange(_ATT_STEP / 2, self.bounds[1, 1], _ATT_STEP)
        found = []
        for part in filter(len, np.array_split(att, _STARTS)):
            grid = np.array(list(itertools.product([USUAL_CBF], part, *others)))
            shapes = self.signal(grid, t1)
            norms = np.linalg.norm(shapes, axis=1) + 1e-100
            projections = y @ shapes.T / norms
            best = projections.argmax(axis=1)
            start = grid[best]
            start[:, 0] *= projections.max(axis=1) / norms[best]
            found.append(np.clip(start, *self.bounds.T))
        return found

    def descend(self, y: np.ndarray, t1: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest minimum within the bounds, and its cost."""
        residuals = y - self.signal(points, t1)
        costs, damping = (residuals**2).sum(axis=1), np.full(len(y), 1e-3)
        moving, (low, high), identity = np.arange(len(y)), self.bounds.T, np.eye(len(self.free))
        for _ in range(_MOST_STEPS):
            here, slopes = points[moving], self.jacobian(points[moving], t1[moving])
            pull = np.einsum("vkp,vk->vp", slopes, residuals[moving])
            free = ~((here <= low) & (pull < 0) | (here >= high) & (pull > 0))
            slopes *= free[:, None]
            normal = slopes.swapaxes(1, 2) @ slopes
            normal = normal * (1 + damping[moving, None, None] * identity) + 1e-30 * identity
            trial = np.clip(here + np.linalg.solve(normal, (pull * free)[..., None])[..., 0], low, high)
            left = y[moving] - self.signal(trial, t1[moving])
            gain = costs[moving] - (left**2).sum(axis=1)
            better = moving[gain > 0]
            points[better], residuals[better] = trial[gain > 0], left[gain > 0]
            costs[better] -= gain[gain > 0]
            damping[moving] = np.maximum(damping[moving] * np.where(gain > 0, 0.2, 8), 1e-8)
            if not len(moving := moving[(np.abs(gain) > _SETTLED * costs[moving]) & (damping[moving] < 1e6)]):
                break
        return points, costs
