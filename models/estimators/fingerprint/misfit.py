"""A goodness-of-fit test on the regions' mean residuals, and the search for the cause of a misfit.

Each candidate cause is an alternative model, which is fitted anew to a sample of voxels. A small step from
the current fit would not be enough: a wrong model can converge on other ATTs and flip angles, at which it
looks nearly right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, FLIP, T1
from ...kinetics.two_compartment_physics import Transit
from .att_search import SHORT_ATT_GRID, AttLikelihood, VoxelGroup, log_sum_exp, project_on_label_curves
from .likelihood import QUICK_DRIFT_VOXELS, FitState
from .refinement import converge_at_fixed_att, weak_priors
from .regions import RegionalResiduals
from .transit_fit import TransitFitter

_MAX_REDUCED_CHI2 = 1.5  # of the regions' residuals; a correct model gives 1.0 to 1.1
_SIGNIFICANT_Z = 5.0  # it must also be this many of its own SDs above 1
_MIN_CBF_ERROR = 2.0  # mL/100 g/min; a large brain reveals misfits that are too small to matter
_HIDDEN_MISFIT_RATIO = 0.3  # the assumed size of the misfit that is absorbed as CBF, over the part that shows
# Residual power per curve that follows the schedule, over that of other curves. Breathing gives under 3.
_MAX_SCHEDULE_LOCKED_RATIO = 5.0

_SAMPLE_VOXELS = 1000  # to which each alternative model is fitted
_PROFILE_SAMPLE_VOXELS = 200  # the same for a slice profile, which is slower to simulate
_SLAB_TIMES = (0.15, 0.3, 0.5)  # seconds
_PEAK_FLIP_RATIO = 1.2  # a typical profile's peak flip angle, over the single angle that best mimics it
_LARGE_REDUCED_CHI2 = 1.3  # a missing slice profile gives far more, as does a slab time longer than a frame
_MIN_EVIDENCE = 12.0  # the gain in log likelihood that an alternative model needs
_SHRINKAGE_CORRECTION = 1.5  # the weak prior on CBF hides about a third of any change in it


@dataclass(frozen=True)
class ModelTest:
    """The result of the goodness-of-fit test.

    Attributes
    ----------
    passed
        False if a misfit was found that is large enough to affect CBF.
    ratio
        The regions' mean reduced chi-squared: residual power divided by that of noise.
    cause
        ``slice-profile``, ``slab``, ``dispersion`` or ``tissue-lag``; None if none of those fits better.
    errors
        (V, 6) the error that the misfit may cause in each parameter; 0 if the test is passed.
    residuals
        (T1 classes, all frames) the mean residual as a fraction of M0; NaN in dropped frames.
    noise, t1
        (T1 classes,) the SD of that residual from noise alone, and the class's mean T1 in seconds.
    """

    passed: bool
    ratio: float
    cause: str | None
    errors: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    t1: np.ndarray

    def widen(self, sd: np.ndarray) -> np.ndarray:
        """Return the SDs (V, 6) enlarged for the misfit, or unchanged if the test was passed."""
        if self.passed:
            return sd
        # CBF is not scaled, because its ``errors`` already hold the effect of the excess residual.
        scale = np.where(np.arange(sd.shape[1]) == CBF, 1, np.sqrt(np.clip(self.ratio, 1, 25)))
        return np.hypot(sd * scale, self.errors)


@dataclass(frozen=True)
class _Cause:
    """An alternative model that fits better.

    It would change the parameters of the sampled ``voxels`` (S,) by ``shifts`` (S, 6).
    """

    name: str
    log_likelihood_gain_per_voxel: float
    voxels: np.ndarray
    shifts: np.ndarray


def check_model(
    fit: FitState, final: RegionalResiduals, uncorrected: RegionalResiduals, free: Sequence[str]
) -> ModelTest:
    """Test whether the model describes the scan, and estimate the errors if it does not.

    The test fails if an alternative model fits clearly better, or if the residuals are too large for noise.
    In both cases the effect on CBF must exceed ``_MIN_CBF_ERROR``.

    Parameters
    ----------
    fit, final
        The finished fit, and its residuals.
    uncorrected
        The residuals before physiological noise was removed; ``final`` itself if none was found.
    free
        The features of the transit model that were fitted.
    """
    regions, ratio = final.regions, float(final.reduced_chi2.mean())
    uncorrected_ratio = float(uncorrected.reduced_chi2.mean())
    excess_chi2 = np.maximum(final.reduced_chi2 - 1, 0) * final.degrees_of_freedom
    ratio_sd = np.sqrt(2 / final.degrees_of_freedom / len(regions))
    too_large = ratio > max(_MAX_REDUCED_CHI2, 1 + _SIGNIFICANT_Z * ratio_sd)
    if uncorrected is not final and (locked := _schedule_locked_chi2(fit, uncorrected)) is not None:
        too_large, excess_chi2 = True, np.maximum(excess_chi2, locked)
    sensitivities = np.abs([region.cbf_sensitivity for region in regions])
    cbf_errors = _HIDDEN_MISFIT_RATIO * np.sqrt(excess_chi2 * final.variances) / sensitivities
    cause = _CauseSearch(fit, free, uncorrected_ratio, final.correlation.inflation).likeliest()
    passed = not (cause or (too_large and np.median(cbf_errors) > _MIN_CBF_ERROR))
    errors = np.zeros(fit.parameters.shape) if passed else _parameter_errors(fit, final, cbf_errors, cause)

    # For the report, the slices of each T1 class are averaged with inverse-variance weights.
    classes = np.array([region.t1_class for region in regions])
    weights = (classes == np.unique(classes)[:, None]) / final.variances
    noise = weights.sum(axis=1) ** -0.5
    weights /= weights.sum(axis=1, keepdims=True)
    means = np.full((len(weights), len(fit.model.acquisition)), np.nan)
    means[:, fit.frames] = weights @ [
        region.residual for region in (final if passed else uncorrected).regions
    ]
    t1 = weights @ [fit.parameters[region.voxels, T1].mean() for region in regions]
    reported_ratio = ratio if passed else uncorrected_ratio
    return ModelTest(passed, reported_ratio, cause.name if cause else None, errors, means, noise, t1)


def _parameter_errors(
    fit: FitState, residuals: RegionalResiduals, cbf_errors: np.ndarray, cause: _Cause | None
) -> np.ndarray:
    """Estimate the error (V, 6) that a misfit causes, as one value for each T1 class and parameter.

    Parameters
    ----------
    fit, residuals
        The finished fit, and its R regions.
    cbf_errors
        (R,) the error in CBF that each region's excess residual suggests.
    cause
        If there is one, the mean shift that it would give each class is added in quadrature.
    """
    classes, errors = (
        np.array([region.t1_class for region in residuals.regions]),
        np.zeros(fit.parameters.shape),
    )
    for number in np.unique(classes):
        voxels = np.concatenate([region.voxels for region in residuals.regions if region.t1_class == number])
        if cause:
            in_class = np.isin(cause.voxels, voxels)
            errors[voxels] = np.abs((cause.shifts[in_class] if in_class.any() else cause.shifts).mean(axis=0))
        errors[voxels, CBF] = np.hypot(errors[voxels, CBF], np.median(cbf_errors[classes == number]))
    return errors


def _schedule_locked_chi2(fit: FitState, residuals: RegionalResiduals) -> np.ndarray | None:
    """Return the part (R,) of each region's chi-squared that follows the schedule; None if it may be chance.

    Breathing does not depend on a frame's duration or type. A model error that was mistaken for it does.
    """
    timing = fit.model.acquisition
    log_tr = np.log(timing.repetition_times)
    scaled_tr = 2 * (log_tr - log_tr.min()) / (np.ptp(log_tr) + 1e-9) - 1
    # Polynomials of this frame's TR, of the previous frame's, and of the TR of label frames and of RF frames.
    curves = np.polynomial.legendre.legvander(scaled_tr, 4).T
    kinds = np.array(timing.volume_types) == "label", np.array(timing.durations) > 0
    regressors = np.vstack([curves, np.roll(curves[1:3], 1, axis=1), *(curves[:3] * kind for kind in kinds)])
    degrees_of_freedom = residuals.degrees_of_freedom
    if degrees_of_freedom < 4 * len(regressors):
        return None
    locked = np.empty(len(residuals.regions))
    for i, region in enumerate(residuals.regions):
        basis = np.linalg.qr(region.unexplained(fit.kept_frames(regressors)).T)[0]
        locked[i] = np.square(region.residual @ basis).sum() / residuals.variances[i]
    other = (residuals.reduced_chi2 * degrees_of_freedom - locked).sum() / (
        degrees_of_freedom - len(regressors)
    )
    return locked if locked.sum() / len(regressors) > _MAX_SCHEDULE_LOCKED_RATIO * other else None


class _CauseSearch:
    """Compares the fitted model with alternatives, on a sample of voxels from the largest slices.

    Parameters
    ----------
    fit
        The finished fit, which is not changed.
    free
        The features of the transit model that were fitted.
    ratio
        The reduced chi-squared before physiological noise was removed, since that removal can hide a cause.
    inflation
        How many voxels share their noise.
    """

    def __init__(self, fit: FitState, free: Sequence[str], ratio: float, inflation: float) -> None:
        self.free, self.ratio, self.inflation = free, ratio, inflation
        counts = np.bincount(fit.slice_index)
        by_size = np.argsort(-counts, kind="stable")
        n_slices = 1 + np.searchsorted(np.cumsum(counts[by_size]), _SAMPLE_VOXELS)
        pool = np.flatnonzero(np.isin(fit.slice_index, by_size[:n_slices]))
        self.pool_size = len(pool)
        self.voxels = pool[np.linspace(0, len(pool) - 1, min(len(pool), _SAMPLE_VOXELS)).astype(int)]
        self.sample = fit.subset(self.voxels, fit.model.excitation)
        self.groups = project_on_label_curves(self.sample)
        self.causes: list[_Cause] = []
        # The current model is searched anew like the alternatives, so that the comparison is fair.
        self.log_likelihood, self.parameters = max(
            (
                _marginal_fit(self.sample, self.groups, one)
                for one in self._transits(self.sample, self.groups)
            ),
            key=lambda result: result[0].sum(),
        )

    def likeliest(self) -> _Cause | None:
        """Return the alternative that improves the fit most, or None if none does so clearly."""
        excitation, everyone = self.sample.model.excitation, np.arange(len(self.voxels))
        for feature in ("dispersion", "tissue_lag"):
            if feature not in self.free:
                transit = self._search_transit(self.sample, self.groups, [feature, *self.free])
                self._compare(
                    feature.replace("_", "-"), _marginal_fit(self.sample, self.groups, transit), everyone
                )
        for slab_time in () if excitation.slab_time else _SLAB_TIMES:
            with_slab = self.sample.subset(everyone, replace(excitation, slab_time=slab_time))
            if self._try_excitation("slab", with_slab, everyone) < 0 and self.ratio < _LARGE_REDUCED_CHI2:
                break
        if len(excitation.layers()[0]) == 1 and self.ratio > _LARGE_REDUCED_CHI2:
            few = everyone[:: -(-len(everyone) // _PROFILE_SAMPLE_VOXELS)]
            self._try_excitation("slice-profile", _refit_with_profile(self.sample, few), few)
        return max(self.causes, key=lambda cause: cause.log_likelihood_gain_per_voxel, default=None)

    def _try_excitation(self, name: str, alternative: FitState, rows: np.ndarray) -> float:
        """Compare a fit of some ``rows`` of the sample under another excitation; return its best gain."""
        groups = project_on_label_curves(alternative)
        return max(
            self._compare(name, _marginal_fit(alternative, groups, transit), rows)
            for transit in self._transits(alternative, groups)
        )

    def _compare(self, name: str, result: tuple[np.ndarray, np.ndarray], rows: np.ndarray) -> float:
        """Return an alternative's gain in log likelihood, and record it as a cause if it is clearly better.

        ``result`` is its ``_marginal_fit`` for these ``rows`` of the sample.
        """
        log_likelihood, parameters = result
        gain, shifts = (
            float(np.sum(log_likelihood - self.log_likelihood[rows])),
            parameters - self.parameters[rows],
        )
        shifts[:, CBF] *= _SHRINKAGE_CORRECTION
        # Noise that the voxels share does not average out, so it raises the evidence that is needed.
        needed = _MIN_EVIDENCE * (1 + (self.inflation * max(self.ratio, 1) - 1) * len(rows) / self.pool_size)
        if gain > needed and abs(shifts[:, CBF].mean()) > _MIN_CBF_ERROR:
            self.causes.append(_Cause(name, gain / len(rows), self.voxels[rows], shifts))
        return gain

    def _transits(self, fit: FitState, groups: list[VoxelGroup]) -> list[Transit]:
        """Return the fitted transit model and, if it has fitted features, one with those searched anew.

        A feature that was found may only have been compensating for a wrong excitation.
        """
        transit = fit.model.transit
        found = [feature for feature in self.free if getattr(transit, feature)]
        return [transit, self._search_transit(fit, groups, found)] if found else [transit]

    def _search_transit(self, fit: FitState, groups: list[VoxelGroup], features: Sequence[str]) -> Transit:
        """Reset these features of the fit's transit model to 0, and return the result of a grid search."""
        priors, start = weak_priors(fit.n_voxels), replace(fit.model.transit, **dict.fromkeys(features, 0.0))
        fitter = TransitFitter(groups, fit.parameters[:, T1], features, self.inflation)
        return fitter.grid_search(start, priors[CBF], priors[ABV])


def _refit_with_profile(fit: FitState, voxels: np.ndarray) -> FitState:
    """Return a new fit of some voxels with the slice profile of a Hann-windowed sinc pulse.

    It keeps the noise of ``fit`` in scanner units, so that the two likelihoods can be compared.
    """
    alternative = fit.subset(voxels, replace(fit.model.excitation, slice_profile="hann"))
    alternative.parameters[:, FLIP] *= _PEAK_FLIP_RATIO
    for _ in range(2):
        converge_at_fixed_att(alternative)
        alternative.update_drift(QUICK_DRIFT_VOXELS)
    alternative.noise_sd = (fit.noise_sd * fit.m0)[voxels] / alternative.m0
    return alternative


def _marginal_fit(
    fit: FitState, groups: Sequence[VoxelGroup], transit: Transit
) -> tuple[np.ndarray, np.ndarray]:
    """Return each voxel's log marginal likelihood (V,) and posterior mean parameters (V, 6).

    CBF, aBV and ATT are integrated out under weak priors. The other parameters keep their values.
    """
    log_marginal, parameters, priors = (
        np.empty(fit.n_voxels),
        fit.parameters.copy(),
        weak_priors(fit.n_voxels),
    )
    likelihood = AttLikelihood(transit, SHORT_ATT_GRID)
    for group in groups:
        by_att, cbf, abv = likelihood.of_group(group, priors[CBF], priors[ABV])
        log_total = log_sum_exp(by_att)
        log_marginal[group.voxels] = log_total - group.energy * group.precision / 2
        posterior = np.exp(by_att - log_total[:, None])
        att = SHORT_ATT_GRID + transit.white_share(group.t1)[:, None] * transit.white_delay
        for column, values in ((CBF, cbf), (ABV, abv), (ATT, att)):
            parameters[group.voxels, column] = (posterior * values).sum(axis=1)
    return log_marginal, parameters
