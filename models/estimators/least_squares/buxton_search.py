"""The compiled search for each voxel's least-squares fit of the kinetic model.

The cost has a kink wherever an edge of the bolus crosses a readout, and may have a minimum between any two.
But between two kinks, at a fixed T1, every curve is a positive mix of the curves at the ends. So each span's
minimum has a closed form, and only spans that could hold the lowest are refined with the exact model.

A point is ``(cbf, att, t1)``: the tissue's T1, or with an infinite partition coefficient the apparent one.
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

_INSIDE = 1e-8  # keeps a point off its span's kinks, where the derivative could be the next span's
_NEAR_KNOT = 0.05  # seconds; from this close, a lower minimum may lie just across
_TOLERANCE = 1e-8  # of the cost
_MOST_STEPS = 40
_TURN_PER_T1 = 0.7  # no curve's direction turns by more than this times a relative change in T1
_LEVEL_SLACK = 0.03  # of the data: how much a T1 between the table's levels may fit better
_DORMANT, _DONE = 1e300, np.inf  # in place of a span's lowest possible residual
_RESIDUAL, _CBF, _LATE, _LEVEL, _BOUND = range(5)  # what is kept of each span


class Problem(NamedTuple):
    """What a group of voxels shares. T1 is fitted if the table has several levels."""

    pulsed: bool
    t1_blood: float
    partition_coefficient: float
    highest_cbf: float


@register_jitable
def _evaluate(
    problem: Problem, protocol: np.ndarray, y: np.ndarray, point: Triple, model: np.ndarray
) -> tuple[float, Triple, Symmetric]:
    """The cost, and the two sides of the normal equations. Fills ``model``."""
    cbf, att, t1 = point
    apparent = apparent_t1(cbf, t1, problem.partition_coefficient)
    t1_by_cbf = -apparent * (1.0 - apparent / t1)  # times CBF
    cost = g0 = g1 = g2 = h00 = h01 = h02 = h11 = h12 = h22 = 0.0
    for k in range(len(y)):
        time, duration, weight = protocol[0, k], protocol[1, k], protocol[2, k]
        curve, by_att, by_t1 = tissue_curve_gradient(
            problem.pulsed, time, duration, att, apparent, problem.t1_blood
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
def _solve(g: Triple, h: Symmetric, m0: float, m1: float, m2: float) -> Triple:
    """The Gauss-Newton step in the parameters whose ``m`` is 1, by elimination."""
    ridge, tiny = 1.0 + 1e-11, 1e-200
    p0 = m0 / (h[0] * ridge + tiny)
    a, b = h[1] * p0, h[2] * p0
    p1 = m1 / (h[3] * ridge - a * h[1] + tiny)
    coupling = h[4] - a * h[2]
    c = coupling * p1
    p2 = m2 / (h[5] * ridge - b * h[2] - c * coupling + tiny)
    r1 = g[1] - a * g[0]
    d2 = (g[2] - b * g[0] - c * r1) * p2
    d1 = r1 * p1 - c * d2
    return g[0] * p0 - a * d1 - b * d2, d1, d2


@register_jitable
def _room(x: float, direction: float, low: float, high: float) -> float:
    """How many times ``direction`` fits before a bound."""
    if direction == 0.0:
        return np.inf if high > low else 0.0
    return ((high if direction > 0.0 else low) - x) / direction


@register_jitable
def _step(x: Triple, g: Triple, h: Symmetric, low: Triple, high: Triple) -> tuple[Triple, float]:
    """A step that holds parameters pressed against a bound, and the share of it that stays within bounds."""
    m0 = 1.0 if _room(x[0], g[0], low[0], high[0]) > 0.0 else 0.0
    m1 = 1.0 if _room(x[1], g[1], low[1], high[1]) > 0.0 else 0.0
    m2 = 1.0 if _room(x[2], g[2], low[2], high[2]) > 0.0 else 0.0
    while True:
        d = _solve(g, h, m0, m1, m2)
        r0 = _room(x[0], d[0], low[0], high[0]) if m0 else np.inf
        r1 = _room(x[1], d[1], low[1], high[1]) if m1 else np.inf
        r2 = _room(x[2], d[2], low[2], high[2]) if m2 else np.inf
        if r2 <= 0.0:
            m2 = 0.0
        elif r1 <= 0.0:
            m1 = 0.0
        elif r0 <= 0.0:
            m0 = 0.0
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
    """Bounded Gauss-Newton. Returns the cost, point and normal matrix that go with ``model``."""
    base, step, share, merit, last = start, (0.0, 0.0, 0.0), 0.0, np.inf, False
    for iteration in range(_MOST_STEPS):
        point = (
            _clip(base[0] + share * step[0], low[0], high[0]),
            _clip(base[1] + share * step[1], low[1], high[1]),
            _clip(base[2] + share * step[2], low[2], high[2]),
        )
        cost, g, h = _evaluate(problem, protocol, y, point, model)
        if last:
            break
        # Valleys curve, so a step is judged by what its cost would be with the best CBF.
        rescale = _clip(point[0] + g[0] / (h[0] + 1e-200), low[0], high[0]) - point[0]
        reachable = cost - rescale * (2.0 * g[0] - rescale * h[0])
        if reachable <= merit:
            base, merit = point, reachable + 0.1 * (cost - reachable) + 1e-12 * cost  # it is only a forecast
            step, share = _step(point, g, h, low, high)
            if g[0] * step[0] + g[1] * step[1] + g[2] * step[2] <= _TOLERANCE * cost + 1e-16:
                break
        else:
            share *= 0.25
            if share < 1e-6 or iteration >= _MOST_STEPS - 2:
                share, last = 0.0, True
    return cost, point, h


@register_jitable
def _best_mix(first: float, second: float, cosine: float) -> tuple[float, float]:
    """Non-negative least squares on two unit vectors, from the data's projections on them."""
    a, b = first - cosine * second, second - cosine * first
    if a > 0.0 and b > 0.0 and cosine < 1.0 - 1e-10:
        return a / (1.0 - cosine * cosine), b / (1.0 - cosine * cosine)
    return (max(first, 0.0), 0.0) if first > second else (0.0, max(second, 0.0))


@register_jitable
def _scan(
    problem: Problem, knots: np.ndarray, projections: np.ndarray, energy: float, t1: float, spans: np.ndarray
) -> None:
    """Fill ``spans`` with each span's best fit in the table, and how low its exact residual could be."""
    for j in range(len(spans)):
        explained, level, early, late = -1.0, 0, 0.0, 0.0
        for i in range(len(knots)):
            first, second = projections[i, j], projections[i, j + 1]
            a, b = _best_mix(first, second, knots[i, j, 3])
            if a * first + b * second > explained:
                explained, level, early, late = a * first + b * second, i, a, b
        early, late = early * knots[level, j, 2], late * knots[level, j + 1, 2]
        slack = _LEVEL_SLACK
        if len(knots) == 1:
            apparent = apparent_t1(min(early + late, problem.highest_cbf), t1, problem.partition_coefficient)
            slack = _TURN_PER_T1 * abs(apparent / knots[0, 0, 1] - 1.0)
        spans[j, _RESIDUAL] = np.sqrt(max(energy - explained, 0.0))
        spans[j, _CBF], spans[j, _LATE], spans[j, _LEVEL] = (
            early + late,
            late / (early + late + 1e-200),
            level,
        )
        spans[j, _BOUND] = spans[j, _RESIDUAL] - slack * np.sqrt(energy)
    # A span that only slopes down to a better one waits until a fit ends near their common knot.
    for j in range(len(spans)):
        below = j - 1 if spans[j, _LATE] == 0.0 else j + 1 if spans[j, _LATE] == 1.0 else j
        if 0 <= below < len(spans) and spans[below, _RESIDUAL] < spans[j, _RESIDUAL] * (1.0 - 1e-9):
            spans[j, _BOUND] = _DORMANT if spans[j, _CBF] > 0.0 else _DONE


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
    """Fit (V, K) weighted data.

    ``protocol`` has rows of times, durations and weights. ``knots`` is (levels, J, 4): each knot's ATT, its
    apparent T1, its curve's inverse norm, and that curve's cosine with the next. ``projections`` (V, levels,
    J) are the data's on the unit curves. Fills ``results`` (V, 10) with the point, cost and normal matrix,
    and ``models`` (V, K).
    """
    spans, model = np.empty((knots.shape[1] - 1, 5)), np.empty(data.shape[1])
    for v in range(len(data)):
        y, energy, best = data[v], 0.0, np.inf
        for k in range(len(y)):
            energy += y[k] * y[k]
        _scan(problem, knots, projections[v], energy, t1[v], spans)
        shortest, longest = (t1[v], t1[v]) if len(knots) == 1 else (knots[0, 0, 1], knots[-1, 0, 1])
        for _ in range(len(spans)):
            j = 0
            for other in range(1, len(spans)):
                if spans[other, _BOUND] < spans[j, _BOUND]:
                    j = other
            if spans[j, _BOUND] >= np.sqrt(best):
                break
            spans[j, _BOUND], early, late = _DONE, knots[0, j, 0], knots[0, j + 1, 0]
            start = (
                spans[j, _CBF],
                early + (late - early) * spans[j, _LATE],
                knots[int(spans[j, _LEVEL]), 0, 1],
            )
            low, high = (0.0, early + _INSIDE, shortest), (problem.highest_cbf, late - _INSIDE, longest)
            cost, point, h = _refine(problem, protocol, y, start, low, high, model)
            beyond = j - 1 if point[1] - early < late - point[1] else j + 1
            near_knot = min(point[1] - early, late - point[1]) < min(_NEAR_KNOT, 0.2 * (late - early))
            if near_knot and cost < 1.02 * best and 0 <= beyond < len(spans):
                spans[beyond, _BOUND] = _DONE if spans[beyond, _BOUND] == _DONE else 0.0
            if cost < best:
                best = results[v, 3] = cost
                for i in range(3):
                    results[v, i] = point[i]
                for i in range(6):
                    results[v, 4 + i] = h[i]
                for k in range(len(y)):
                    models[v, k] = model[k]
