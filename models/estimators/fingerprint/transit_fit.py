"""One transit model for the whole brain: dispersion, tissue lag and white-matter delay.

No single voxel can separate these three features from CBF, so the voxels' marginal likelihoods are summed.
Each voxel's CBF, aBV and ATT are integrated over its spatial priors. A feature stays 0 unless it clearly
raises that likelihood.

The spatial priors were learned under the previous transit model, and would favour it. So their means may
shift, as piecewise linear functions of T1. The variance of the ATT prior may change in the same way, because
one that is too wide favours dispersion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kinetics.two_compartment_physics import Transit
from .att_posterior import OUTLIER_PROBABILITY
from .att_search import ATT_GRID, ATT_STEP, SHORT_ATT_GRID, AttLikelihood, VoxelGroup, log_sum_exp
from .spatial_prior import GREY_WHITE_T1_RATIO, Gaussian, pure_tissue_t1s


class _Field(NamedTuple):
    """The bounds, Gaussian prior and finite-difference step of one field of ``Transit``, in its own unit."""

    low: float
    high: float
    prior_mean: float
    prior_sd: float
    step: float


class _Feature(NamedTuple):
    """A field of ``Transit`` that may be 0: the fields that matter only with it, and values to try first."""

    companions: tuple[str, ...]
    trial_values: tuple[float, ...]


_FIELDS = {
    "dispersion": _Field(0.015, 0.6, 0.1, 0.3, 0.0005),
    "skewness": _Field(0.1, 2.5, 1.0, 0.7, 0.005),
    "growth": _Field(0.0, 1.0, 0.5, 0.35, 0.005),  # 0.5 if variances add up along a vessel
    "tissue_lag": _Field(0.1, 1.5, 0.0, 0.7, 0.004),  # noise can mimic a lag below 0.1 s
    "white_delay": _Field(0.1, 1.2, 0.3, 0.4, 0.002),
    "t1_white": _Field(0.1, 8.0, np.nan, 0.1, 0.001),  # the prior means of both T1s come from the T1 map
    "t1_grey": _Field(0.1, 8.0, np.nan, 0.2, 0.003),
    "least_white": _Field(0.0, 0.4, 0.1, 0.1, 0.005),
}
_FEATURES = {
    "dispersion": _Feature(("skewness", "growth"), (0.04, 0.08, 0.14, 0.22, 0.35)),
    "tissue_lag": _Feature((), (0.15, 0.35, 0.6, 0.9)),
    "white_delay": _Feature(("t1_white", "t1_grey", "least_white"), (0.2, 0.3, 0.4, 0.5, 0.65, 0.8)),
}
_MIN_EVIDENCE = 5.0  # the gain in log likelihood that a feature needs; chance gives it in 1% of scans
_CERTAIN_Z = 10.0  # a feature this many SDs from 0 is kept without fitting a model that lacks it
_MIN_T1_RATIO = 1.3  # of grey to white matter, for a white-matter delay
_MIN_DISPERSED_DELAY = 0.25  # seconds; the shortest white-matter delay that is accepted with dispersion
# Prior SDs of the four shifts: of the mean CBF, aBV and ATT, and of the log of the ATT prior's variance.
_SHIFT_SDS = (30.0, 0.01, 0.2, 1.0)
_N_KNOTS = 4  # T1 values at which each shift is defined
_MIN_ATT_VARIANCE = (0.7 * ATT_STEP) ** 2  # a narrower prior would fall between the grid's points
_ATT_MARGIN = 0.3  # seconds; the grid is evaluated this far beyond the means of a group's ATT priors
_SAMPLE_GROUPS = 10
_SAMPLE_VOXELS = 4000  # in all those groups together
_MAX_STEPS = 12
_QUADRATIC_RANGE = 100.0  # this close to its peak, the log posterior is quadratic enough for BFGS updates


@dataclass(frozen=True)
class TransitFit:
    """The fitted transit model.

    Attributes
    ----------
    transit, sds
        The estimate, and the SD of each fitted field by name.
    cbf_variance
        (V,) the variance of the error in CBF that voxels of similar T1 share.
    priors
        The spatial priors of CBF, aBV and ATT, shifted to suit ``transit``.
    log_posterior
        Of the estimate, up to a constant.
    """

    transit: Transit
    sds: dict[str, float]
    cbf_variance: np.ndarray
    priors: tuple[Gaussian, ...]
    log_posterior: float


@dataclass(frozen=True)
class _Optimum:
    """The end of one optimisation. ``information`` is of the fitted fields, followed by the shifts."""

    transit: Transit
    shifts: np.ndarray
    log_posterior: float
    information: np.ndarray


class TransitFitter:
    """Fits a ``Transit`` to a sample of the brain's voxels.

    Parameters
    ----------
    groups
        From ``project_on_label_curves``.
    t1
        (V,) in seconds.
    free
        The features to fit: any of ``dispersion``, ``tissue_lag`` and ``white_delay``.
    inflation
        How many voxels share their noise. The summed log likelihood is divided by it.
    """

    def __init__(
        self, groups: Sequence[VoxelGroup], t1: np.ndarray, free: Sequence[str], inflation: float
    ) -> None:
        self.groups, self.free, self.inflation = _sample_groups(groups), free, inflation
        self.voxels = np.concatenate([group.voxels for group in self.groups])
        t1_white, t1_grey = pure_tissue_t1s(t1)
        knots = np.geomspace(t1_white, t1_grey, _N_KNOTS)
        self.knot_weights = np.column_stack([np.interp(t1, knots, row) for row in np.eye(_N_KNOTS)])
        self.prior_means = {name: field.prior_mean for name, field in _FIELDS.items()}
        self.prior_means |= {"t1_white": t1_white, "t1_grey": GREY_WHITE_T1_RATIO * t1_white}

    def grid_search(self, transit: Transit, cbf: Gaussian, abv: Gaussian) -> Transit:
        """Try a few values of each free feature in turn, and return ``transit`` with those that clearly help.

        This needs no spatial priors: ATT is uniform, and ``cbf`` and ``abv`` may be weak priors.
        """

        def log_evidence(candidate: Transit) -> float:
            likelihood = AttLikelihood(candidate, SHORT_ATT_GRID)
            return sum(log_sum_exp(likelihood.of_group(group, cbf, abv)[0]).sum() for group in self.groups)

        best = log_evidence(transit)
        for feature in self.free:
            trials = [
                self._with_feature(transit, feature, value) for value in _FEATURES[feature].trial_values
            ]
            scores = list(map(log_evidence, trials))
            if max(scores) > best + _MIN_EVIDENCE * self.inflation:
                best, transit = max(scores), trials[int(np.argmax(scores))]
        return transit

    def fit(
        self, start: Transit, cbf: Gaussian, abv: Gaussian, att: Gaussian, add_features: bool
    ) -> TransitFit:
        """Optimise the transit model, and choose its features by stepwise selection.

        Parameters
        ----------
        start
            Each free feature that is not 0 here is optimised, and is dropped if the data do not need it.
        cbf, abv, att
            The spatial priors (V,).
        add_features
            Whether to try the free features that are 0 in ``start``, too.
        """
        self._priors = cbf, abv, att
        self._grid = ATT_GRID[np.percentile(att.mean, 99) + 0.5 > ATT_GRID]
        active = [feature for feature in self.free if getattr(start, feature)]
        best = self._optimise(start, np.zeros((len(_SHIFT_SDS), _N_KNOTS)), active)
        for feature in list(active):
            position = _fields_of(active).index(feature)
            sd = np.sqrt(np.linalg.inv(best.information)[position, position])
            if _is_plausible(best.transit) and getattr(best.transit, feature) > _CERTAIN_Z * sd:
                continue
            others, reduced = (
                [name for name in active if name != feature],
                replace(best.transit, **{feature: 0.0}),
            )
            without = self._optimise(reduced, best.shifts, others, best.log_posterior - 4 * _MIN_EVIDENCE)
            if not _is_needed(feature, best, without):
                best, active = without, others
        for feature in (name for name in self.free if add_features and not getattr(start, name)):
            # Dispersion can mimic a delay, and then a small delay gains nothing. So start from a typical one.
            field = _FIELDS[feature]
            value = max(field.low, field.prior_mean) if best.transit.dispersion else field.low
            extended = self._with_feature(best.transit, feature, value)
            richer = self._optimise(
                extended, best.shifts, [*active, feature], best.log_posterior + _MIN_EVIDENCE
            )
            if _is_needed(feature, richer, best):
                best, active = richer, [*active, feature]
        names, covariance = _fields_of(active), np.linalg.inv(best.information)
        sds = dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=False))
        cbf_shifts = np.s_[len(names) : len(names) + _N_KNOTS]
        cbf_variance = ((self.knot_weights @ covariance[cbf_shifts, cbf_shifts]) * self.knot_weights).sum(
            axis=1
        )
        return TransitFit(
            best.transit, sds, cbf_variance, self._shifted_priors(best.shifts), best.log_posterior
        )

    def _shifted_priors(self, shifts: np.ndarray) -> tuple[Gaussian, ...]:
        """Return the priors of CBF, aBV and ATT after the four ``shifts`` (4, knots) are applied."""
        *mean_shifts, log_widening = shifts @ self.knot_weights.T
        cbf, abv, att = (
            Gaussian(prior.mean + shift, prior.variance)
            for prior, shift in zip(self._priors, mean_shifts, strict=True)
        )
        att_variance = att.variance * np.exp(np.minimum(log_widening, 10)) + _MIN_ATT_VARIANCE
        return cbf, abv, Gaussian(att.mean, att_variance)

    def _with_feature(self, transit: Transit, feature: str, value: float) -> Transit:
        """Return ``transit`` with a feature set to ``value``, and its companions at their prior means."""
        companions = {name: self.prior_means[name] for name in _FEATURES[feature].companions}
        return replace(transit, **{feature: value}, **companions)

    def _log_likelihoods(self, transit: Transit, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sampled voxels' log marginal likelihoods (n,), and derivatives (n, 4) by the shifts."""
        cbf, abv, att = self._shifted_priors(shifts)
        att_likelihood, values, derivatives = AttLikelihood(transit, self._grid), [], []
        for group in self.groups:
            variance = att.variance[group.voxels, None]
            grey_att = att.mean[group.voxels] - transit.white_share(group.t1) * transit.white_delay
            ends = np.clip([grey_att.min(), grey_att.max()], *self._grid[[0, -1]])
            span = slice(*np.searchsorted(self._grid, ends + _ATT_MARGIN * np.array([-1, 1])))
            log_likelihood, *posterior_means = att_likelihood.of_group(group, cbf, abv, span)
            z = ((self._grid[span] - grey_att[:, None]) / np.sqrt(variance)).astype(np.float32)
            top, squared_z = log_likelihood.max(axis=1, keepdims=True), z**2
            likelihood = np.exp(np.maximum(log_likelihood - top, -60), dtype=np.float32)
            # The ATT prior is a Gaussian, plus a uniform part for outliers.
            gaussian_part = likelihood * np.exp(np.maximum(-squared_z / 2, -20))
            gaussian_part *= (ATT_STEP / np.sqrt(2 * np.pi * variance)).astype(np.float32)
            posterior = gaussian_part + likelihood * (OUTLIER_PROBABILITY / len(ATT_GRID))
            total = posterior.sum(axis=1, dtype=float)
            values.append(top[:, 0] + np.log(total))
            # The derivative by a prior's mean is the posterior mean minus that mean, over its variance.
            by_cbf, by_abv = (
                (np.einsum("vg,vg->v", posterior, means) / total - prior.mean[group.voxels])
                / prior.variance[group.voxels]
                for means, prior in zip(posterior_means, (cbf, abv), strict=True)
            )
            by_att = np.einsum("vg,vg->v", gaussian_part, z) / total / np.sqrt(variance[:, 0])
            adjustable = 1 - _MIN_ATT_VARIANCE / variance[:, 0]
            by_width = np.einsum("vg,vg->v", gaussian_part, squared_z - 1) / total * adjustable / 2
            derivatives.append(np.column_stack([by_cbf, by_abv, by_att, by_width]))
        return np.concatenate(values), np.concatenate(derivatives)

    def _optimise(
        self, transit: Transit, shifts: np.ndarray, features: Sequence[str], to_beat: float = -np.inf
    ) -> _Optimum:
        """Maximise the log posterior over some features and the shifts, by bounded quasi-Newton steps.

        The curvature is first the covariance of the voxels' gradients, which estimates the Fisher
        information. Near the peak it is improved by BFGS updates.

        Parameters
        ----------
        transit, shifts
            The starting point. ``shifts`` is (4, knots).
        features
            Those to fit, each with its companions.
        to_beat
            The search stops early once it is unlikely to reach this log posterior.
        """
        names = _fields_of(features)
        n_fields = len(names)
        low, high, _, sds, steps = np.reshape([_FIELDS[name] for name in names], (n_fields, 5)).T
        precision = np.append(sds, np.repeat(_SHIFT_SDS, _N_KNOTS)) ** -2
        mean = np.append([self.prior_means[name] for name in names], np.zeros(shifts.size))

        def unpack(x: np.ndarray) -> tuple[Transit, np.ndarray]:
            fields = dict(zip(names, x.tolist(), strict=False))
            return replace(transit, **fields), x[n_fields:].reshape(-1, _N_KNOTS)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            by_voxel, derivatives = self._log_likelihoods(*unpack(x))
            return by_voxel.sum() / self.inflation - precision @ (x - mean) ** 2 / 2, by_voxel, derivatives

        x = np.append([getattr(transit, name) for name in names], shifts)
        (log_posterior, by_voxel, derivatives), previous = evaluate(x), None
        for _ in range(_MAX_STEPS):
            # Each voxel's gradient: by finite differences for the fields, and analytic for the shifts.
            perturbed = x + np.eye(n_fields, len(x)) * steps[:, None]
            by_field = [
                (evaluate(row)[1] - by_voxel) / step for row, step in zip(perturbed, steps, strict=True)
            ]
            by_shift = derivatives[:, :, None] * self.knot_weights[self.voxels, None]
            scores = np.column_stack([*by_field, by_shift.reshape(len(derivatives), -1)])
            gradient = scores.sum(axis=0) / self.inflation - precision * (x - mean)
            scores -= scores.mean(axis=0)
            information = scores.T @ scores / self.inflation + np.diag(precision)
            # A forward difference gives the slope half a step ahead. Correlated fields magnify that error.
            gradient[:n_fields] += steps / 2 * np.diag(information)[:n_fields]
            curvature = information
            if previous is not None:
                curvature = _bfgs_update(previous[0], x - previous[1], previous[2] - gradient)

            at_bound = np.where(gradient[:n_fields] < 0, x[:n_fields] <= low, x[:n_fields] >= high)
            free, step = ~np.append(at_bound, np.zeros(shifts.size, bool)), np.zeros(len(x))
            step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
            expected_gain = gradient @ step / 2
            if expected_gain < 0.2 or log_posterior + 3 * expected_gain < to_beat:
                break
            before = log_posterior
            previous = (curvature, x, gradient) if expected_gain < _QUADRATIC_RANGE else None
            for length in (1.0, 0.4, 0.15):  # a backtracking line search
                trial = x + length * step
                trial[:n_fields] = np.clip(trial[:n_fields], low, high)
                if (result := evaluate(trial))[0] > log_posterior:
                    x, (log_posterior, by_voxel, derivatives) = trial, result
                    break
            if log_posterior - before < 0.1 or (log_posterior < to_beat and not _is_plausible(unpack(x)[0])):
                break
        return _Optimum(*unpack(x), log_posterior, information)


def _bfgs_update(curvature: np.ndarray, step: np.ndarray, decrease: np.ndarray) -> np.ndarray:
    """Return the curvature (minus the Hessian) after a ``step`` and its ``decrease`` in gradient."""
    if decrease @ step <= 0:
        return curvature
    expected = curvature @ step
    observed_term = np.outer(decrease, decrease) / (decrease @ step)
    return curvature + observed_term - np.outer(expected, expected) / (expected @ step)


def _is_plausible(transit: Transit) -> bool:
    """Return whether the white-matter delay, if there is one, can be a real difference between two tissues.

    Between similar T1s, a delay only bends the trend of ATT with T1. A short one only changes the shape of a
    dispersed bolus.
    """
    if not transit.white_delay:
        return True
    long_enough = transit.white_delay >= _MIN_DISPERSED_DELAY or not transit.dispersion
    return long_enough and transit.t1_grey >= _MIN_T1_RATIO * transit.t1_white


def _is_needed(feature: str, with_feature: _Optimum, without: _Optimum) -> bool:
    """Return whether the fit with a feature is plausible, and clearly better than the fit without it."""
    plausible = feature != "white_delay" or _is_plausible(with_feature.transit)
    return plausible and with_feature.log_posterior - without.log_posterior > _MIN_EVIDENCE


def _fields_of(features: Sequence[str]) -> list[str]:
    """Return the fields of ``Transit`` to fit: each feature, followed by its companions."""
    return [name for feature in features for name in (feature, *_FEATURES[feature].companions)]


def _sample_groups(groups: Sequence[VoxelGroup]) -> list[VoxelGroup]:
    """Return the groups at evenly spaced quantiles of the voxels' T1, thinned to ``_SAMPLE_VOXELS``."""
    ordered = sorted(groups, key=lambda group: float(np.median(group.t1)))
    ends = np.cumsum([len(group.voxels) for group in ordered])
    chosen = np.unique(np.searchsorted(ends, (np.arange(_SAMPLE_GROUPS) + 0.5) / _SAMPLE_GROUPS * ends[-1]))
    per_group = _SAMPLE_VOXELS // len(chosen)
    return [ordered[i].thinned(-(-len(ordered[i].voxels) // per_group)) for i in chosen]
