"""How label travels, fitted to the whole brain: no single voxel can tell dispersion or lag from flow.

Each voxel's CBF, arterial volume and transit time are integrated over what its neighbours predict. Those
predictions were made under another model, so each may shift with tissue type. So may the width of
the transit time's: one that is too wide favours a dispersed bolus, which asks less of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment_physics import Transit
from .pooling import GREY_OVER_WHITE_T1, Prior, white_and_grey
from .scan import COARSE_GRID, GRID, STEP, Group, Scan, log_sum
from .transit import LONE_SHARE

# Lowest and highest value, prior mean and SD, and the step of a derivative. The T1s' means come from the map.
_TERMS = {
    "dispersion": (0.015, 0.6, 0.1, 0.3, 0.0005),
    "skewness": (0.1, 2.5, 1.0, 0.7, 0.005),
    "growth": (0.0, 1.0, 0.5, 0.35, 0.005),  # 0.5 if variances add up along a vessel
    "tissue_lag": (0.1, 1.5, 0.0, 0.7, 0.004),
    "white_delay": (0.1, 1.2, 0.3, 0.4, 0.002),
    "t1_white": (0.1, 8.0, np.nan, 0.1, 0.001),
    "t1_grey": (0.1, 8.0, np.nan, 0.2, 0.003),
    "least_white": (0.0, 0.4, 0.1, 0.1, 0.005),
}
# What is kept only on evidence: the terms that go with it, and values to start from.
_FEATURES = {
    "dispersion": (("skewness", "growth"), (0.04, 0.08, 0.14, 0.22, 0.35)),
    "tissue_lag": ((), (0.15, 0.35, 0.6, 0.9)),
    "white_delay": (("t1_white", "t1_grey", "least_white"), (0.2, 0.3, 0.4, 0.5, 0.65, 0.8)),
}
_EVIDENCE = 5.0  # in log likelihood; chance gives that about once in a hundred scans
_LEAST_T1_RATIO, _LEAST_DISPERSED_DELAY = 1.3, 0.25  # the second in seconds
# Of the neighbours' CBF, arterial volume and transit time, and of the log of that time's variance.
_SHIFT_SDS = (30.0, 0.01, 0.2, 1.0)
_BEYOND_DOUBT = 10.0  # SDs from 0, at which a feature is kept without a fit to compare
_KNOTS = 4
_LEAST_VARIANCE = (
    0.7 * STEP
) ** 2  # of a transit time's prior; a narrower one falls between the grid's points
_REACH = 0.3  # seconds beyond the times that neighbours predict
_MOST_GROUPS, _MOST_VOXELS = 10, 400  # the second in each group
_MOST_STEPS = 12
_NEAR = 100.0  # in log likelihood below the peak, where that is close to a parabola


@dataclass(frozen=True)
class TransitFit:
    """The estimate, with the SDs of its fitted terms.

    Attributes
    ----------
    cbf_variance
        (V,) of the error in CBF that voxels of like T1 share.
    priors
        The neighbours' predictions of CBF, arterial volume and transit time, shifted to suit ``transit``.
    height
        The log posterior of the estimate.
    """

    transit: Transit
    sds: dict[str, float]
    cbf_variance: np.ndarray
    priors: tuple[Prior, ...]
    height: float


class PooledTransit:
    """The likelihood of a ``Transit``, of which the ``free`` features are unknown."""

    def __init__(
        self, groups: Sequence[Group], t1: np.ndarray, free: Sequence[str], inflation: float
    ) -> None:
        self.groups, self.free, self.inflation = _representative(groups), free, inflation
        self.voxels = np.concatenate([group.voxels for group in self.groups])
        low, high = white_and_grey(t1)
        knots = np.geomspace(low, high, _KNOTS)
        self.hats = np.column_stack([np.interp(t1, knots, row) for row in np.eye(_KNOTS)])
        self.means = {name: term[2] for name, term in _TERMS.items()}
        self.means |= {"t1_white": low, "t1_grey": GREY_OVER_WHITE_T1 * low}

    def coarse(self, transit: Transit, cbf: Prior, abv: Prior) -> Transit:
        """The best of a few values of each feature, before neighbours have been heard."""

        def evidence(candidate: Transit) -> float:
            scan = Scan(candidate, COARSE_GRID)
            return sum(log_sum(scan(group, cbf, abv)[0]).sum() for group in self.groups)

        best = evidence(transit)
        for feature in self.free:
            trials = [self._switched_on(transit, feature, value) for value in _FEATURES[feature][1]]
            scores = list(map(evidence, trials))
            if max(scores) > best + _EVIDENCE * self.inflation:
                best, transit = max(scores), trials[int(np.argmax(scores))]
        return transit

    def fit(self, transit: Transit, cbf: Prior, abv: Prior, att: Prior, add: bool) -> TransitFit:
        """Start from ``transit``, and keep the features that the data ask for. ``add`` tries others."""
        self._priors = cbf, abv, att
        self._grid = GRID[np.percentile(att.mean, 99) + 0.5 > GRID]
        active = [feature for feature in self.free if getattr(transit, feature)]
        best = self._climb(transit, np.zeros((len(_SHIFT_SDS), _KNOTS)), active)
        for feature in list(active):
            place = _names(active).index(feature)
            sd = np.sqrt(np.linalg.inv(best.information)[place, place])
            if _is_plausible(best.transit) and getattr(best.transit, feature) > _BEYOND_DOUBT * sd:
                continue
            others = [name for name in active if name != feature]
            without = self._climb(
                replace(best.transit, **{feature: 0.0}), best.shifts, others, best.height - 4 * _EVIDENCE
            )
            if not _is_needed(feature, best, without):
                best, active = without, others
        for feature in (name for name in self.free if add and not getattr(transit, name)):
            least, _, usual, *_ = _TERMS[feature]
            # Dispersion can stand in for a delay, and then a small one gains nothing.
            start = self._switched_on(
                best.transit, feature, max(least, usual * bool(best.transit.dispersion))
            )
            richer = self._climb(start, best.shifts, [*active, feature], best.height + _EVIDENCE)
            if _is_needed(feature, richer, best):
                best, active = richer, [*active, feature]
        names = _names(active)
        covariance, count = np.linalg.inv(best.information), len(names)
        levels = covariance[count:, count:][:_KNOTS, :_KNOTS]
        sds = dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=False))
        shared = ((self.hats @ levels) * self.hats).sum(axis=1)
        return TransitFit(best.transit, sds, shared, self._shifted(best.shifts), best.height)

    def _shifted(self, shifts: np.ndarray) -> tuple[Prior, ...]:
        *moved, widening = shifts @ self.hats.T
        cbf, abv, att = (Prior(p.mean + by, p.variance) for p, by in zip(self._priors, moved, strict=True))
        return cbf, abv, Prior(att.mean, att.variance * np.exp(np.minimum(widening, 10)) + _LEAST_VARIANCE)

    def _switched_on(self, transit: Transit, feature: str, value: float) -> Transit:
        return replace(transit, **{feature: value}, **{n: self.means[n] for n in _FEATURES[feature][0]})

    def _evaluate(self, transit: Transit, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's log likelihood (V,), and its derivatives (V, 4) by what ``shifts`` change."""
        cbf, abv, att = self._shifted(shifts)
        scan, heights, slopes = Scan(transit, self._grid), [], []
        for group in self.groups:
            variance = att.variance[group.voxels, None]
            expected = att.mean[group.voxels] - transit.white_share(group.t1) * transit.white_delay
            ends = np.clip([expected.min(), expected.max()], *self._grid[[0, -1]])
            span = slice(*np.searchsorted(self._grid, ends + _REACH * np.array([-1, 1])))
            curves, *amounts = scan(group, cbf, abv, span)
            scores = ((self._grid[span] - expected[:, None]) / np.sqrt(variance)).astype(np.float32)
            top, squares = curves.max(axis=1, keepdims=True), scores**2
            likelihood = np.exp(np.maximum(curves - top, -60), dtype=np.float32)
            near = likelihood * np.exp(np.maximum(-squares / 2, -20))
            near *= (STEP / np.sqrt(2 * np.pi * variance)).astype(np.float32)
            posterior = near + likelihood * (LONE_SHARE / len(GRID))
            total = posterior.sum(axis=1, dtype=float)
            heights.append(top[:, 0] + np.log(total))
            moves = [
                (np.einsum("vg,vg->v", posterior, amount) / total - prior.mean[group.voxels])
                / prior.variance[group.voxels]
                for amount, prior in zip(amounts, (cbf, abv), strict=True)
            ]
            later = np.einsum("vg,vg->v", near, scores) / total / np.sqrt(variance[:, 0])
            wider = (
                np.einsum("vg,vg->v", near, squares - 1) / total * (1 - _LEAST_VARIANCE / variance[:, 0]) / 2
            )
            slopes.append(np.column_stack([*moves, later, wider]))
        return np.concatenate(heights), np.concatenate(slopes)

    def _climb(
        self, transit: Transit, shifts: np.ndarray, features: Sequence[str], rival: float = -np.inf
    ) -> _Peak:
        """Quasi-Newton steps from the spread of the voxels' gradients, until a ``rival`` is out of reach."""
        names, count = _names(features), len(_names(features))
        low, high, _, sds, steps = np.reshape([_TERMS[name] for name in names], (count, 5)).T
        precision = np.append(sds, np.repeat(_SHIFT_SDS, _KNOTS)) ** -2
        mean = np.append([self.means[name] for name in names], np.zeros(shifts.size))

        def at(x: np.ndarray) -> tuple[Transit, np.ndarray]:
            return replace(transit, **dict(zip(names, x.tolist(), strict=False))), x[count:].reshape(
                -1, _KNOTS
            )

        def measure(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            heights, slopes = self._evaluate(*at(x))
            return heights.sum() / self.inflation - precision @ (x - mean) ** 2 / 2, heights, slopes

        x = np.append([getattr(transit, name) for name in names], shifts)
        (height, heights, slopes), last = measure(x), None
        for _ in range(_MOST_STEPS):
            nudged = x + np.eye(count, len(x)) * steps[:, None]
            columns = [(measure(row)[1] - heights) / step for row, step in zip(nudged, steps, strict=True)]
            by_shift = (slopes[:, :, None] * self.hats[self.voxels, None]).reshape(len(slopes), -1)
            scores = np.column_stack([*columns, by_shift])
            gradient = scores.sum(axis=0) / self.inflation - precision * (x - mean)
            scores -= scores.mean(axis=0)
            information = scores.T @ scores / self.inflation + np.diag(precision)
            # A forward difference is the slope half a step on, and the ridge would magnify that error.
            gradient[:count] += steps / 2 * np.diag(information)[:count]
            curvature = information if last is None else _secant(last[0], x - last[1], last[2] - gradient)
            stuck = np.where(gradient[:count] < 0, x[:count] <= low, x[:count] >= high)
            moving, step = ~np.append(stuck, np.zeros(shifts.size, bool)), np.zeros(len(x))
            step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], gradient[moving])
            if (promise := gradient @ step / 2) < 0.2 or height + 3 * promise < rival:
                break
            before, last = height, (curvature, x, gradient) if promise < _NEAR else None
            for length in (1.0, 0.4, 0.15):
                trial = x + length * step
                trial[:count] = np.clip(trial[:count], low, high)
                if (found := measure(trial))[0] > height:
                    x, (height, heights, slopes) = trial, found
                    break
            if height - before < 0.1 or (height < rival and not _is_plausible(at(x)[0])):
                break
        return _Peak(*at(x), height, information)


@dataclass(frozen=True)
class _Peak:
    transit: Transit
    shifts: np.ndarray
    height: float
    information: np.ndarray


def _secant(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update for a step over which the gradient fell so much."""
    if fall @ step <= 0:
        return curvature
    expected = curvature @ step
    return curvature + np.outer(fall, fall) / (fall @ step) - np.outer(expected, expected) / (expected @ step)


def _is_plausible(transit: Transit) -> bool:
    if not transit.white_delay:
        return True
    # Between T1s that are alike, a delay would only bend the trend of transit time with T1. A short one
    # would only reshape a dispersed bolus.
    distinct = transit.white_delay >= _LEAST_DISPERSED_DELAY or not transit.dispersion
    return distinct and transit.t1_grey >= _LEAST_T1_RATIO * transit.t1_white


def _is_needed(feature: str, richer: _Peak, poorer: _Peak) -> bool:
    plausible = feature != "white_delay" or _is_plausible(richer.transit)
    return plausible and richer.height - poorer.height > _EVIDENCE


def _names(features: Sequence[str]) -> list[str]:
    return [name for feature in features for name in (feature, *_FEATURES[feature][0])]


def _representative(groups: Sequence[Group]) -> list[Group]:
    """Groups at even steps through the voxels in order of T1, so that large ones of every tissue are met."""
    ordered = sorted(groups, key=lambda group: float(np.median(group.t1)))
    ends = np.cumsum([len(group.voxels) for group in ordered])
    chosen = np.unique(np.searchsorted(ends, (np.arange(_MOST_GROUPS) + 0.5) / _MOST_GROUPS * ends[-1]))
    most = _MOST_VOXELS * _MOST_GROUPS // len(chosen)
    return [ordered[i].every(-(-len(ordered[i].voxels) // most)) for i in chosen]
