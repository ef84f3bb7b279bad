"""The fast path for Buxton's model: tables for the search, and the covariance of what it finds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...kinetics.buxton import tissue_curve
from ...kinetics.model import apparent_t1
from ...numerics.compiled import map_chunks
from ...parameters import PARAMETERS
from ..contract import FitInput
from ..curves import USUAL_CBF, Curves, flow_unit, t1_levels
from .buxton_search import Problem, search

_T1_RANGE, _T1_LEVELS = PARAMETERS["T1map"].bounds, 20
_HIGHEST_CBF = PARAMETERS["cbf"].bounds[1]
_HIGHEST_OVER_TYPICAL = 4.0
_T1_SPACING = 0.04


@dataclass(frozen=True)
class VoxelFits:
    """The best fit of each voxel.

    Attributes
    ----------
    points
        (V, 3) CBF, ATT and T1, which if fitted is the apparent one.
    squares
        (V,) residual sums of squares over all repeats.
    information
        (6, V) upper triangle of the Fisher matrix at unit noise variance.
    predicted
        (V, K) fitted curves.
    bounds
        (3, 2) lowest and highest value of each parameter; equal for T1 unless it is fitted.
    """

    points: np.ndarray
    squares: np.ndarray
    information: np.ndarray
    predicted: np.ndarray
    bounds: np.ndarray

    def standard_deviations(self, variance: np.ndarray) -> np.ndarray:
        """(3, V). What the data cannot tell gets the SD of a uniform guess between its bounds."""
        a, b, c, d, e, f = self.information / variance
        widths = np.ptp(self.bounds, axis=1)
        # The margin keeps a singular matrix positive through rounding.
        a, d, f = (
            x * (1 + 1e-7) + 12 / (width or 1) ** 2 for x, width in zip((a, d, f), widths, strict=True)
        )
        if not widths[2]:
            return np.sqrt(np.array([d, a, np.zeros_like(a)]) / (a * d - b * b))
        minors = np.array([d * f - e * e, a * f - c * c, a * d - b * b])
        determinant = (minors[2] * minors[1] - (a * e - b * c) ** 2) / a
        return np.sqrt(minors / np.maximum(determinant, 1e-14 * a * d * f))


def fit_voxels(data: FitInput, curves: Curves, bolus: np.ndarray | None, *, fit_t1: bool) -> VoxelFits:
    """Weight each measurement by its repeats. A (V,) ``bolus``, of few values, replaces the durations."""
    typical, timing = curves.typical_cbf(), curves.timing
    unit, highest = flow_unit(typical), max(_HIGHEST_CBF, _HIGHEST_OVER_TYPICAL * typical)
    partition = np.inf if fit_t1 else data.constants.partition_coefficient * unit
    problem = Problem(timing.pulsed, float(curves.t1_blood), partition, highest)
    table_t1 = apparent_t1(USUAL_CBF * unit, t1_levels(curves.t1_tissue, _T1_SPACING), partition)
    keys = (table_t1 * (not fit_t1), np.zeros(len(table_t1)) if bolus is None else bolus)
    groups, weights = curves.groups(*keys), np.sqrt(curves.counts)
    results, predicted = np.empty((len(table_t1), 10)), np.empty_like(curves.mean)

    @lru_cache(maxsize=4)
    def table(offset: float, t1: float, duration: float) -> tuple[np.ndarray, ...]:
        protocol = np.array(
            [timing.times + offset, np.full(len(timing), duration or timing.durations), weights]
        )
        levels = np.geomspace(*_T1_RANGE, _T1_LEVELS) if fit_t1 else np.array([t1])
        return protocol, *_table(problem, protocol, levels, float(curves.longest_att(offset)))

    def fit(which: slice) -> None:
        voxels = groups[which.start]
        protocol, knots, directions = table(*(key[voxels[0]] for key in (curves.offsets, *keys)))
        y = np.take(curves.mean, voxels, axis=0) * (weights / curves.gain)
        projections = (y @ directions).reshape(len(y), *knots.shape[:2])
        found, models = np.empty((len(y), 10)), np.empty_like(y)
        search(problem, protocol, knots, projections, y, curves.t1_tissue[voxels], found, models)
        results[voxels], predicted[voxels] = found, models * (curves.gain / weights)

    map_chunks(fit, len(groups), 1, data.n_threads)
    longest = float(curves.longest_att(curves.offsets.max()))
    return VoxelFits(
        points=results[:, :3],
        squares=curves.scatter + results[:, 3] * curves.gain**2,
        information=np.multiply(results[:, 4:].T, curves.gain**2, order="C"),
        predicted=predicted,
        bounds=np.array([(0.0, highest), (0.0, longest), _T1_RANGE if fit_t1 else (0.0, 0.0)]),
    )


def _table(
    problem: Problem, protocol: np.ndarray, t1: np.ndarray, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The knots that ``search`` takes, and their unit curves as (K, levels * J)."""
    times, durations, weights = protocol
    att = np.sort(np.clip(np.concatenate([[0, longest], times, times - durations]), 0, longest))
    att = att[np.diff(att, prepend=-1) > 1e-7]
    table = weights * tissue_curve(
        problem.pulsed, times, durations, att[:, None], t1[:, None, None], problem.t1_blood
    )
    knots = np.zeros((len(t1), len(att), 4))
    knots[..., 0], knots[..., 1] = att, t1[:, None]
    knots[..., 2] = 1 / np.maximum(np.linalg.norm(table, axis=2), 1e-100)
    table *= knots[..., 2:3]
    knots[:, :-1, 3] = (table[:, 1:] * table[:, :-1]).sum(axis=2)
    return knots, table.reshape(-1, len(times)).T
