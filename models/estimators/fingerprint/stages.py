"""The stages of the ``network`` estimator, from the networks' estimates to the final maps.

1. Fit each voxel alone at the networks' ATT, and fit the drift.
2. Drop frames with spikes, and remove the noise floor.
3. Fit the slice profile, if there is one.
4. Find a rough transit model, and the first spatial priors.
5. Once or twice: fit physiological noise, the slice profile, the transit model and then the maps.
6. Test the model.

Each stage removes an error that the next would otherwise mistake for its own effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, T1
from ...kinetics.two_compartment_physics import Transit
from .att_posterior import att_with_spatial_prior
from .att_search import AttLikelihood, VoxelGroup, project_on_label_curves
from .findings import MIN_VOXELS, Findings
from .likelihood import FINAL_DRIFT_VOXELS, QUICK_DRIFT_VOXELS, FitState
from .misfit import check_model
from .noise import find_spikes, noise_floor
from .physiological_noise import fit_physiological_noise
from .refinement import converge_at_fixed_att, refine, weak_priors
from .regions import regional_residuals, split_residuals
from .slice_profile import expand_coarse_profile, refine_profile
from .spatial_prior import Gaussian, Neighbours
from .transit_fit import TransitFit, TransitFitter

_MAX_DROPPED_FRACTION = 0.2  # of the frames
_LARGE_SCAN_VOXELS = 8000  # above this, a second pass for the transit model alone changes too little to pay
_INFLATION_TOLERANCE = 0.1  # the neighbours are chosen again if the log of the noise inflation changes more


def fit_in_stages(
    fit: FitState,
    mask: np.ndarray,
    voxel_size: tuple[float, ...],
    *,
    free: Sequence[str],
    detect_profile: bool,
    spatial_prior: bool,
    background: np.ndarray | None,
) -> Findings:
    """Run all the stages, and return what they found besides the maps.

    Parameters
    ----------
    fit
        Starts with the networks' estimates and the user's transit model, and ends with the final ones.
    mask, voxel_size
        The 3D mask of the fit's voxels, and their size in mm.
    free
        The features of the transit model to fit: any of ``dispersion``, ``tissue_lag`` and ``white_delay``.
    detect_profile
        Whether to add a slice profile if the residuals show one.
    spatial_prior
        Whether the final maps use spatial priors. Properties of the whole scan are learned with them anyway.
    background
        (B, N) voxels outside the mask, for the noise floor; or None.
    """
    if fit.n_voxels < MIN_VOXELS:
        return _fit_few_voxels(fit)
    expand_coarse_profile(fit)
    _refit_voxels_and_drift(fit)
    given_transit, network_att = fit.model.transit, fit.parameters[:, ATT].copy()
    _drop_spiked_frames(fit, free)
    floor = 0.0 if background is None else _remove_noise_floor(fit, background)

    residuals = regional_residuals(fit, mask)
    neighbours = Neighbours(mask, voxel_size, residuals.correlation)
    has_profile = refine_profile(fit, mask, residuals, (), detect_profile)
    if has_profile and np.any(fit.parameters[:, ATT] != network_att):
        # The search for spikes fitted ATT and a transit model, which compensated for the missing profile.
        fit.set_model(given_transit)
        fit.parameters[:, ATT] = network_att
        _refit_voxels_and_drift(fit)
        refine_profile(fit, mask, regional_residuals(fit, mask), (), detect_profile)

    stage = _TransitStage(fit, project_on_label_curves(fit), neighbours, free)
    priors, physiological = stage.restart(given_transit), None
    for first_pass in (True, False):
        fit.physiological_gains = None
        uncorrected = regional_residuals(fit, mask)
        earlier, physiological = physiological, fit_physiological_noise(fit, uncorrected, free, physiological)
        if abs(np.log(uncorrected.correlation.inflation / stage.neighbours.inflation)) > _INFLATION_TOLERANCE:
            stage.neighbours = Neighbours(mask, voxel_size, uncorrected.correlation)
        residuals = regional_residuals(fit, mask) if physiological else uncorrected
        has_profile = refine_profile(fit, mask, residuals, free, detect_profile)
        if has_profile or physiological or earlier:
            fit.update_drift(FINAL_DRIFT_VOXELS)
            stage.groups = project_on_label_curves(fit)
            if first_pass:  # the old priors would preserve the bias that has just been corrected
                priors = stage.restart(given_transit)
        previous_transit, transit_fit = fit.model.transit, stage.fit_transit(priors, first_pass)
        fit.set_model(transit_fit.transit)
        priors = dict(zip((CBF, ABV, ATT), transit_fit.priors, strict=True))
        sd, priors = refine(fit, stage.groups, priors, stage.neighbours, FINAL_DRIFT_VOXELS)
        transit_is_final = fit.model.transit == previous_transit or fit.n_voxels > _LARGE_SCAN_VOXELS
        if transit_is_final and not (physiological or has_profile):
            break

    final = regional_residuals(fit, mask)
    test = check_model(fit, final, uncorrected if physiological else final, free)
    if not spatial_prior:
        for _ in range(2):
            sd = refine(fit, stage.groups, weak_priors(fit.n_voxels), None, FINAL_DRIFT_VOXELS)[0]
    return Findings(sd, floor, stage.neighbours.correlation, physiological, transit_fit, test)


@dataclass
class _TransitStage:
    """The fit of the transit model's ``free`` features, with the current label projections and neighbours."""

    fit: FitState
    groups: list[VoxelGroup]
    neighbours: Neighbours
    free: Sequence[str]

    def restart(self, given: Transit) -> dict[int, Gaussian]:
        """Find a rough transit model from the ``given`` one, refine the maps, and return new priors."""
        weak = weak_priors(self.fit.n_voxels)
        self.fit.set_model(self._fitter().grid_search(given, weak[CBF], weak[ABV]))
        return refine(self.fit, self.groups, weak, self.neighbours, QUICK_DRIFT_VOXELS)[1]

    def fit_transit(self, priors: dict[int, Gaussian], first_pass: bool) -> TransitFit:
        """Fit the transit model under the spatial ``priors``. Only the first pass may add features to it."""
        start = self.fit.model.transit
        found = self._fitter().fit(start, priors[CBF], priors[ABV], priors[ATT], add_features=first_pass)
        if not (first_pass and found.transit.white_delay):
            return found
        # ATT priors that were learned under a white-matter delay would confirm it. So learn them again
        # without the delay, and keep the better of the two fits.
        (cbf, abv, _), no_delay = found.priors, replace(found.transit, white_delay=0.0)
        log_likelihood = AttLikelihood(no_delay).of_all_voxels(self.groups, cbf, abv, self.fit.n_threads)
        att = att_with_spatial_prior(log_likelihood, self.fit.parameters[:, T1], self.neighbours)[1]
        without = self._fitter().fit(no_delay, cbf, abv, att, add_features=False)
        return without if without.log_posterior > found.log_posterior else found

    def _fitter(self) -> TransitFitter:
        return TransitFitter(self.groups, self.fit.parameters[:, T1], self.free, self.neighbours.inflation)


def _fit_few_voxels(fit: FitState) -> Findings:
    """Refine each voxel alone, when there are too few to learn spatial priors or test the model."""
    _refit_voxels_and_drift(fit)
    groups = project_on_label_curves(fit)
    for drift_voxels in (QUICK_DRIFT_VOXELS, FINAL_DRIFT_VOXELS):
        sd = refine(fit, groups, weak_priors(fit.n_voxels), None, drift_voxels)[0]
    return Findings(sd)


def _refit_voxels_and_drift(fit: FitState) -> None:
    converge_at_fixed_att(fit)
    fit.update_drift(QUICK_DRIFT_VOXELS)


def _drop_spiked_frames(fit: FitState, free: Sequence[str]) -> None:
    """Drop the frames that have spikes, refitting after each batch, until none is left or the limit is met.

    This is repeated because large spikes hide small ones, by raising the estimate of the noise. Nothing is
    dropped before ATT and the ``free`` features of the transit model have been fitted once: in a scan with
    little noise, their errors also make some frames stand out.
    """
    allowed, given_transit, att_is_fitted = (
        int(_MAX_DROPPED_FRACTION * len(fit.frames)),
        fit.model.transit,
        False,
    )
    while len(spiked := find_spikes(split_residuals(fit)[1], fit.slice_index)[:allowed]):
        if att_is_fitted:
            allowed -= len(spiked)
            fit.drop_frames(spiked)
            converge_at_fixed_att(fit)
        groups, weak = project_on_label_curves(fit), weak_priors(fit.n_voxels)
        fitter = TransitFitter(groups, fit.parameters[:, T1], free, inflation=1.0)
        fit.set_model(fitter.grid_search(given_transit, weak[CBF], weak[ABV]))
        refine(fit, groups, weak, None, QUICK_DRIFT_VOXELS)
        _refit_voxels_and_drift(fit)
        att_is_fitted = True


def _remove_noise_floor(fit: FitState, background: np.ndarray) -> float:
    """Measure the noise floor in ``background`` (B, N), subtract it in quadrature and refit; return it."""
    noise_sd = float(np.median(fit.noise_sd * fit.m0))
    if floor := noise_floor(fit.kept_frames(background), fit.series.mean(axis=0, dtype=float), noise_sd):
        fit.series = floor * np.sqrt(np.maximum((fit.series / floor) ** 2 - 1, 1e-6))
        _refit_voxels_and_drift(fit)
    return floor
