"""The compiled search for each voxel's global least-squares fit of Buxton's model (Buxton 1998).

The *cost*, which is the residual sum of squares, has a kink at every ATT at which an edge of the bolus
coincides with a readout. Those ATTs are the *knots*, and each *interval* between two knots can hold a local
minimum. Within an interval, at a fixed T1, every curve is a non-negative combination of the curves at its two
knots. So each interval's minimum can be screened in closed form, and only those that could be the lowest are
refined by Gauss-Newton iterations on the exact model (branch and bound).

A *point* is ``(cbf, att, t1)``, in mL/100 g/min and seconds. Its T1 is the tissue's, or the apparent one if
the partition coefficient is infinite. Small vectors are tuples, because numba keeps those off the heap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...kinetics.buxton import tissue_curve_gradient
from ...kinetics.model import apparent_t1
from ...numerics.compiled import kernel

Triple = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # entries 00, 01, 02, 11, 12, 22

# The last axis of ``knots``: the knot's ATT and apparent T1, one over its curve's length, and the cosine of
# the angle between its curve and the next knot's.
KNOT_ATT, KNOT_T1, KNOT_INVERSE_NORM, KNOT_COSINE = range(4)
# The columns of ``intervals``: the screened fit's residual norm, its CBF, its position from the first knot
# (0) to the second (1), its T1 level, and a lower bound on the residual norm of the exact fit.
_RESIDUAL, _CBF, _POSITION, _LEVEL, _BOUND = range(5)
_DEFERRED = 1e300  # in place of the bound: refine this interval only if a fit ends next to it
_FINISHED = np.inf  # in place of the bound: do not refine this interval (again)

_KNOT_MARGIN = 1e-8  # seconds; on a knot itself, the derivative could be that of the next interval
_NEAR_KNOT = 0.05  # seconds; if a fit ends this close to a knot, a lower minimum may lie just beyond it
_COST_TOLERANCE = 1e-8  # relative
_MAX_ITERATIONS = 40
_MAX_ANGLE_PER_T1 = (
    0.7  # radians by which a curve's direction can turn for each unit of relative change in T1
)
_T1_LEVEL_SLACK = (
    0.03  # how much better a T1 between the tabulated ones can fit, as a fraction of the data's norm
)


class Problem(NamedTuple):
    """The constants of a fit, which all voxels share.

    Attributes
    ----------
    input_decay
        That of the labeling scheme.
    t1_blood, partition_coefficient, max_cbf
        In seconds, in mL/g, and the upper bound of CBF in mL/100 g/min.
    """

    input_decay: float
    t1_blood: float
    partition_coefficient: float
    max_cbf: float


@register_jitable
def _evaluate(
    problem: Problem, protocol: np.ndarray, y: np.ndarray, point: Triple, model: np.ndarray
) -> tuple[float, Triple, Symmetric]:
    """Evaluate the model at a point, and return the cost and the normal equations.

    Parameters
    ----------
    problem, protocol
        As for ``search``.
    y, point
        One voxel's (K,) weighted data, and the parameters.
    model
        (K,) output: the weighted curve.

    Returns
    -------
    tuple
        The cost, ``g = J'r`` and ``h = J'J``, for the Jacobian J and the residuals r.
    """
    cbf, att, t1 = point
    apparent = apparent_t1(cbf, t1, problem.partition_coefficient)
    t1_by_cbf = -apparent * (1.0 - apparent / t1)  # CBF times the derivative of the apparent T1 by CBF
    cost = g0 = g1 = g2 = h00 = h01 = h02 = h11 = h12 = h22 = 0.0
    for k in range(len(y)):
        time, duration, weight = protocol[0, k], protocol[1, k], protocol[2, k]
        curve, by_att, by_t1 = tissue_curve_gradient(
            problem.input_decay, time, duration, att, apparent, problem.t1_blood
        )
        model[k] = weight * cbf * curve
        residual = y[k] - model[k]
        j0, j1, j2 = weight * (curve + by_t1 * t1_by_cbf), weight * cbf * by_att, weight * cbf * by_t1
        cost += residual * residual
        g0, g1, g2 = g0 + j0 * residual, g1 + j1 * residual, g2 + j2 * residual
        h00, h01, h02 = h00 + j0 * j0, h01 + j0 * j1, h02 + j0 * j2
        h11, h12, h22 = h11 + j1 * j1, h12 + j1 * j2, h22 + j2 * j2
    return cost, (g0, g1, g2), (h00, h01, h02, h11, h12, h22)


@register_jitable
def _solve_normal_equations(g: Triple, h: Symmetric, free0: float, free1: float, free2: float) -> Triple:
    """Solve ``h step = g`` by Gaussian elimination, and return the step.

    Parameters
    ----------
    g, h
        The normal equations, from ``_evaluate``.
    free0, free1, free2
        For each parameter, 1 if it may move and 0 if it is held fixed.
    """
    # p0, p1 and p2 are the inverse pivots. An inverse pivot of 0 removes its parameter from the system.
    ridge, tiny = 1.0 + 1e-11, 1e-200
    p0 = free0 / (h[0] * ridge + tiny)
    a, b = h[1] * p0, h[2] * p0
    p1 = free1 / (h[3] * ridge - a * h[1] + tiny)
    coupling = h[4] - a * h[2]
    c = coupling * p1
    p2 = free2 / (h[5] * ridge - b * h[2] - c * coupling + tiny)
    r1 = g[1] - a * g[0]
    d2 = (g[2] - b * g[0] - c * r1) * p2
    d1 = r1 * p1 - c * d2
    return g[0] * p0 - a * d1 - b * d2, d1, d2


@register_jitable
def _steps_to_bound(x: float, direction: float, low: float, high: float) -> float:
    """Return the multiple of a step at which one parameter reaches a bound.

    Parameters
    ----------
    x, direction
        The parameter's value and its step.
    low, high
        Its bounds. If they are equal, the result is 0.
    """
    if direction == 0.0:
        return np.inf if high > low else 0.0
    return ((high if direction > 0.0 else low) - x) / direction


@register_jitable
def _bounded_step(x: Triple, g: Triple, h: Symmetric, low: Triple, high: Triple) -> tuple[Triple, float]:
    """Compute a Gauss-Newton step, holding fixed any parameter that it would push through its bound.

    Parameters
    ----------
    x, low, high
        The current point and its bounds.
    g, h
        The normal equations at that point.

    Returns
    -------
    tuple
        The step, and the fraction of it that stays within the bounds.
    """
    free0 = 1.0 if _steps_to_bound(x[0], g[0], low[0], high[0]) > 0.0 else 0.0
    free1 = 1.0 if _steps_to_bound(x[1], g[1], low[1], high[1]) > 0.0 else 0.0
    free2 = 1.0 if _steps_to_bound(x[2], g[2], low[2], high[2]) > 0.0 else 0.0
    while True:
        d = _solve_normal_equations(g, h, free0, free1, free2)
        r0 = _steps_to_bound(x[0], d[0], low[0], high[0]) if free0 else np.inf
        r1 = _steps_to_bound(x[1], d[1], low[1], high[1]) if free1 else np.inf
        r2 = _steps_to_bound(x[2], d[2], low[2], high[2]) if free2 else np.inf
        if r2 <= 0.0:
            free2 = 0.0
        elif r1 <= 0.0:
            free1 = 0.0
        elif r0 <= 0.0:
            free0 = 0.0
        else:
            return d, min(1.0, min(r0, min(r1, r2)) * (1.0 + 1e-9))


@register_jitable
def _clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@register_jitable
def _refine(
    problem: Problem,
    protocol: np.ndarray,
    y: np.ndarray,
    start: Triple,
    low: Triple,
    high: Triple,
    model: np.ndarray,
) -> tuple[float, Triple, Symmetric]:
    """Minimise the cost within bounds, by Gauss-Newton iterations with backtracking.

    Parameters
    ----------
    problem, protocol, y, model
        As for ``_evaluate``. ``model`` is left with the curve of the returned point.
    start, low, high
        The starting point and the bounds.

    Returns
    -------
    tuple
        The cost, the point and the normal matrix ``h`` at the minimum.
    """
    base, step, fraction, cost_to_beat, is_last = start, (0.0, 0.0, 0.0), 0.0, np.inf, False
    for iteration in range(_MAX_ITERATIONS):
        point = (
            _clip(base[0] + fraction * step[0], low[0], high[0]),
            _clip(base[1] + fraction * step[1], low[1], high[1]),
            _clip(base[2] + fraction * step[2], low[2], high[2]),
        )
        cost, g, h = _evaluate(problem, protocol, y, point, model)
        if is_last:
            break
        # The cost's valleys are curved, so a step is judged by the cost that it would have at its best CBF.
        cbf_change = _clip(point[0] + g[0] / (h[0] + 1e-200), low[0], high[0]) - point[0]
        profiled_cost = cost - cbf_change * (2.0 * g[0] - cbf_change * h[0])
        if profiled_cost <= cost_to_beat:
            # That cost is only a linear prediction, so the next step gets a margin.
            base, cost_to_beat = point, profiled_cost + 0.1 * (cost - profiled_cost) + 1e-12 * cost
            step, fraction = _bounded_step(point, g, h, low, high)
            if g[0] * step[0] + g[1] * step[1] + g[2] * step[2] <= _COST_TOLERANCE * cost + 1e-16:
                break
        else:
            fraction *= 0.25
            if fraction < 1e-6 or iteration >= _MAX_ITERATIONS - 2:
                fraction, is_last = 0.0, True
    return cost, point, h


@register_jitable
def _nonnegative_pair(first: float, second: float, cosine: float) -> tuple[float, float]:
    """Return the non-negative least-squares coefficients of two unit vectors.

    ``first`` and ``second`` are the data's projections on them, and ``cosine`` is their inner product.
    """
    a, b = first - cosine * second, second - cosine * first
    if a > 0.0 and b > 0.0 and cosine < 1.0 - 1e-10:
        return a / (1.0 - cosine * cosine), b / (1.0 - cosine * cosine)
    return (max(first, 0.0), 0.0) if first > second else (0.0, max(second, 0.0))


@register_jitable
def _screen_intervals(
    problem: Problem,
    knots: np.ndarray,
    projections: np.ndarray,
    energy: float,
    t1: float,
    intervals: np.ndarray,
) -> None:
    """Find each interval's best fit among the tabulated curves, and a lower bound on its exact residual.

    Parameters
    ----------
    problem, knots
        As for ``search``.
    projections, energy
        One voxel's (levels, J) projections on the unit curves, and its sum of squared data.
    t1
        Its tissue T1 in seconds, which is used unless T1 is fitted.
    intervals
        (J - 1, 5) output, with the columns ``_RESIDUAL`` to ``_BOUND``.
    """
    for j in range(len(intervals)):
        explained, level, early, late = -1.0, 0, 0.0, 0.0
        for i in range(len(knots)):
            first, second = projections[i, j], projections[i, j + 1]
            a, b = _nonnegative_pair(first, second, knots[i, j, KNOT_COSINE])
            if a * first + b * second > explained:
                explained, level, early, late = a * first + b * second, i, a, b
        early *= knots[level, j, KNOT_INVERSE_NORM]
        late *= knots[level, j + 1, KNOT_INVERSE_NORM]
        slack = _T1_LEVEL_SLACK
        if len(knots) == 1:  # T1 is given, but the table has it rounded and with the outflow of another CBF
            apparent = apparent_t1(min(early + late, problem.max_cbf), t1, problem.partition_coefficient)
            slack = _MAX_ANGLE_PER_T1 * abs(apparent / knots[0, 0, KNOT_T1] - 1.0)
        intervals[j, _RESIDUAL] = np.sqrt(max(energy - explained, 0.0))
        intervals[j, _CBF] = early + late
        intervals[j, _POSITION] = late / (early + late + 1e-200)
        intervals[j, _LEVEL] = level
        intervals[j, _BOUND] = intervals[j, _RESIDUAL] - slack * np.sqrt(energy)
    # An interval whose best fit is on its knot with a better interval is deferred until a fit ends near
    # there.
    for j in range(len(intervals)):
        neighbour = (
            j - 1 if intervals[j, _POSITION] == 0.0 else j + 1 if intervals[j, _POSITION] == 1.0 else j
        )
        if 0 <= neighbour < len(intervals) and intervals[neighbour, _RESIDUAL] < intervals[j, _RESIDUAL] * (
            1.0 - 1e-9
        ):
            intervals[j, _BOUND] = _DEFERRED if intervals[j, _CBF] > 0.0 else _FINISHED


@kernel
def search(
    problem: Problem,
    protocol: np.ndarray,
    knots: np.ndarray,
    projections: np.ndarray,
    data: np.ndarray,
    t1: np.ndarray,
    results: np.ndarray,
    models: np.ndarray,
) -> None:
    """Fit a group of voxels that share a table of knots.

    Parameters
    ----------
    problem
        The constants of the fit.
    protocol
        (3, K) readout times and label durations in seconds, and the square roots of the weights.
    knots
        (levels, J, 4), with the ``KNOT_`` columns. T1 is fitted if there are several levels of it.
    projections
        (V, levels, J) inner products of the data with the knots' curves of unit length.
    data, t1
        (V, K) weighted data, and (V,) tissue T1 in seconds.
    results, models
        Outputs: (V, 10) rows of the point (3), the cost (1) and the normal matrix (6); and (V, K) curves.
    """
    intervals, model = np.empty((knots.shape[1] - 1, 5)), np.empty(data.shape[1])
    for v in range(len(data)):
        y, energy, best = data[v], 0.0, np.inf
        for k in range(len(y)):
            energy += y[k] * y[k]
        _screen_intervals(problem, knots, projections[v], energy, t1[v], intervals)
        min_t1, max_t1 = (t1[v], t1[v]) if len(knots) == 1 else (knots[0, 0, KNOT_T1], knots[-1, 0, KNOT_T1])
        for _ in range(len(intervals)):
            # Refine the interval with the lowest bound, until no bound is below the best fit so far.
            j = 0
            for other in range(1, len(intervals)):
                if intervals[other, _BOUND] < intervals[j, _BOUND]:
                    j = other
            if intervals[j, _BOUND] >= np.sqrt(best):
                break
            intervals[j, _BOUND] = _FINISHED
            early, late = knots[0, j, KNOT_ATT], knots[0, j + 1, KNOT_ATT]
            start = (
                intervals[j, _CBF],
                early + (late - early) * intervals[j, _POSITION],
                knots[int(intervals[j, _LEVEL]), 0, KNOT_T1],
            )
            low, high = (0.0, early + _KNOT_MARGIN, min_t1), (problem.max_cbf, late - _KNOT_MARGIN, max_t1)
            cost, point, h = _refine(problem, protocol, y, start, low, high, model)
            # If a good fit ends near a knot, the interval beyond that knot is refined next.
            beyond = j - 1 if point[1] - early < late - point[1] else j + 1
            near_knot = min(point[1] - early, late - point[1]) < min(_NEAR_KNOT, 0.2 * (late - early))
            if near_knot and cost < 1.02 * best and 0 <= beyond < len(intervals):
                intervals[beyond, _BOUND] = _FINISHED if intervals[beyond, _BOUND] == _FINISHED else 0.0
            if cost < best:
                best = results[v, 3] = cost
                for i in range(3):
                    results[v, i] = point[i]
                for i in range(6):
                    results[v, 4 + i] = h[i]
                for k in range(len(y)):
                    models[v, k] = model[k]
