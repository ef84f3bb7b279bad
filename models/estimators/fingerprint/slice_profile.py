"""The slice profile, fitted to the whole scan.

CBF needs the signal to within 0.1%, and no pulse's profile is known that well. So a slice is modelled as a
few layers, each at a fixed multiple of the voxel's flip angle. The signal is linear in the layers' weights,
which are fitted to the regions' residuals. The profile of a pulse near 90 degrees changes with B1, so each
weight is a linear function of the voxel's flip angle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment import FLIP
from ...kinetics.two_compartment_physics import Excitation
from .likelihood import FitState
from .refinement import converge_at_fixed_att
from .regions import Region, RegionalResiduals, regional_residuals, transit_derivatives

# As multiples of the slice's mean flip angle. The smallest is for side lobes, which stay fully relaxed.
_LAYER_ANGLES = np.array([0.11, 0.32, 0.58, 0.85, 1.08, 1.26])
_FRACTION_SD = 0.1  # the prior SD of a layer's signal fraction, about that of the starting profile
_SLOPE_SD = 0.15  # the prior SD of its slope against the relative flip angle
_MEAN_ANGLE_SD = 0.003  # holds the layers' mean angle, since the flip map could make up for any change in it
_MAX_ROUNDS = 5
_SAMPLE_VOXELS = 1500
# An "improvement" is the fall in the regions' reduced chi-squared that a step of the weights gives.
_SMALL_IMPROVEMENT = 0.1  # below this, the profile has converged
_LARGE_IMPROVEMENT = 0.5  # above this, further steps are taken on a sample of voxels
_DAMPING = 0.65  # scales the steps after the first, because full steps oscillate
_MIN_CHI2_GAIN = 30.0  # to detect a profile; chance gives this in under 0.1% of scans
# The variance of the layers' angles is 0.1 for a Hann-windowed sinc, and under 0.002 from other model errors.
_MIN_ANGLE_VARIANCE = 0.004
# A nearly rectangular profile has no such variance. It is detected by its improvement relative to the
# remaining misfit, which is under 0.1 for other model errors.
_MIN_RELATIVE_IMPROVEMENT = 0.3


@dataclass(frozen=True, kw_only=True)
class LayeredProfile(Excitation):
    """An excitation whose slice profile is fitted. Each tuple has one value for each layer.

    Attributes
    ----------
    angles
        As multiples of the voxel's flip angle.
    reference_flip
        The voxel flip angle, in degrees, at which ``fractions`` apply.
    fractions
        Of the fully relaxed signal. They sum to 1.
    slopes
        What each fraction would gain at twice ``reference_flip``.
    prior_fractions
        The fractions before the fit.
    """

    angles: tuple[float, ...]
    reference_flip: float
    fractions: tuple[float, ...]
    slopes: tuple[float, ...]
    prior_fractions: tuple[float, ...]

    @property
    def angle_variance(self) -> float:
        """The variance of the layers' angles, weighted by their fractions."""
        mean = np.dot(self.fractions, self.angles)
        return float(np.square(np.subtract(self.angles, mean)) @ self.fractions)

    def layers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the layers' angles, weights and changes of weight per degree, as ``Excitation.layers``."""
        angles, slopes = np.array(self.angles), np.array(self.slopes)
        return angles, (self.fractions - slopes) / angles, slopes / angles / self.reference_flip


def refine_profile(
    fit: FitState, mask: np.ndarray, residuals: RegionalResiduals, free: Sequence[str], detect: bool
) -> bool:
    """Fit the slice profile, and refit the voxels if it changed much. Return whether the model has a profile.

    Parameters
    ----------
    fit
        Changed in place.
    mask
        3D; locates the voxels.
    residuals
        Of ``fit`` as it is now.
    free
        The features of the transit model that are being fitted.
    detect
        Whether a model without a slice profile gets one, if the residuals show one.
    """
    current = fit.model.excitation
    is_ideal = len(current.layers()[0]) == 1
    if is_ideal and not detect:
        return False
    start = current if isinstance(current, LayeredProfile) else _as_layers(fit)
    profile, improvement, remaining = _fit_layers(fit, residuals, start, free)
    significant = (
        improvement * residuals.degrees_of_freedom * len(residuals.regions) > _MIN_CHI2_GAIN * remaining
    )
    like_a_profile = (
        profile.angle_variance > _MIN_ANGLE_VARIANCE or improvement > _MIN_RELATIVE_IMPROVEMENT * remaining
    )
    if is_ideal and not (significant and like_a_profile):
        return False
    if improvement > _LARGE_IMPROVEMENT:
        profile = _converge_on_sample(fit, mask, profile, free)
    fit.set_model(fit.model.transit, profile)
    if improvement > _SMALL_IMPROVEMENT:  # after a smaller change, the voxels' next regular step is enough
        converge_at_fixed_att(fit)
    return True


def expand_coarse_profile(fit: FitState) -> None:
    """Replace a profile that the user gave as only a few flip angles by the full set of layers.

    Call this before the first step, or the voxels would converge under too coarse a profile.
    """
    if 1 < len(fit.model.excitation.layers()[0]) < len(_LAYER_ANGLES):
        fit.set_model(fit.model.transit, _as_layers(fit))


def layer_derivatives(fit: FitState, region: Region, profile: LayeredProfile) -> np.ndarray:
    """Return the change (layers, N) in a region's signal if the whole slice had the angle of each layer."""
    ideal = fit.subset(region.sample(), Excitation(slab_time=profile.slab_time))
    angles, offset = np.array(profile.angles)[:, None], ideal.offsets[0]
    parameters = np.tile(ideal.parameters, (len(angles), 1, 1))
    parameters[..., FLIP] *= angles
    current = fit.model.signals(ideal.parameters, offset).mean(axis=0)
    return fit.kept_frames(ideal.model.signals(parameters, offset).mean(axis=1) / angles - current)


def _converge_on_sample(
    fit: FitState, mask: np.ndarray, profile: LayeredProfile, free: Sequence[str]
) -> LayeredProfile:
    """Refit voxels and ``profile`` alternately on a sample of the voxels, and return the new profile.

    This is fast, but less precise than one step on all voxels. ``fit`` is not changed, and ``mask`` and
    ``free`` are as in ``refine_profile``.
    """
    chosen = np.arange(fit.n_voxels) % -(-fit.n_voxels // _SAMPLE_VOXELS) == 0
    sample, sample_mask = fit.subset(np.flatnonzero(chosen), profile), mask.copy()
    sample.physiological_gains, sample_mask[mask] = fit.physiological_gains, chosen
    for _ in range(_MAX_ROUNDS):
        converge_at_fixed_att(sample)
        profile, improvement, _ = _fit_layers(sample, regional_residuals(sample, sample_mask), profile, free)
        sample.set_model(sample.model.transit, profile)
        if improvement < _SMALL_IMPROVEMENT:
            break
    return profile


def _as_layers(fit: FitState) -> LayeredProfile:
    """Express the model's excitation on ``_LAYER_ANGLES``, scaled so that the flip map keeps its meaning."""
    excitation = fit.model.excitation
    given_angles, weights, _ = excitation.layers()
    mean_angle = given_angles**2 @ weights  # a layer's signal fraction is its angle times its weight
    if len(given_angles) < len(_LAYER_ANGLES):  # too coarse: start from a Hann pulse of the same mean angle
        given_angles, weights, _ = Excitation(slice_profile="hann").layers()
        stretch = mean_angle / (given_angles**2 @ weights)
        given_angles, weights = given_angles * stretch, weights / stretch
    angles = _LAYER_ANGLES * max(mean_angle, given_angles[-1] / _LAYER_ANGLES[-1])
    # A layer's signal divided by its angle is close to a polynomial in the squared angle, so two profiles
    # with the same even moments give the same signal.
    powers = 2 * np.arange(len(angles))[:, None]
    fractions = tuple(
        np.linalg.solve(angles**powers, given_angles**powers @ (given_angles * weights)).tolist()
    )
    return LayeredProfile(
        **vars(excitation),
        angles=tuple(angles.tolist()),
        reference_flip=float(np.median(fit.parameters[:, FLIP])),
        fractions=fractions,
        slopes=(0.0,) * len(angles),
        prior_fractions=fractions,
    )


def _fit_layers(
    fit: FitState, residuals: RegionalResiduals, profile: LayeredProfile, free: Sequence[str]
) -> tuple[LayeredProfile, float, float]:
    """Fit the layers' fractions and slopes to the regions' residuals, by regularised linear least squares.

    Parameters
    ----------
    fit, residuals, free
        As in ``refine_profile``. Whatever the voxels' terms or the transit model can explain is ignored.
    profile
        Gives the angles, the current values and the prior.

    Returns
    -------
    profile : LayeredProfile
        With the new fractions and slopes.
    improvement : float
        The fall in reduced chi-squared that an undamped step would give.
    remaining : float
        The reduced chi-squared that no layers can explain, and at least 1.
    """
    current = np.array([*profile.fractions, *profile.slopes])
    # If the model already has these layers, their effect is added back, so that the fit is for the total.
    in_model = current if isinstance(fit.model.excitation, LayeredProfile) else np.zeros_like(current)
    # Each region gives two sets of equations: its mean residual, and that residual's slope with flip angle.
    # In each block, the last row is the target and the others are the regressors.
    mean_blocks, slope_blocks = [], []
    for region, variance in zip(residuals.regions, residuals.variances, strict=True):
        region = region.with_nuisance(transit_derivatives(fit, region, free))
        layers = region.unexplained(layer_derivatives(fit, region, profile))
        on_mean = np.vstack([layers, layers * (region.flip_mean / profile.reference_flip - 1)])
        on_slope = np.vstack([np.zeros_like(layers), layers * region.flip_sd / profile.reference_flip])
        mean_blocks.append(np.vstack([on_mean, region.residual + in_model @ on_mean]) / np.sqrt(variance))
        slope_target = region.unexplained(region.flip_slope) + in_model @ on_slope
        slope_blocks.append(np.vstack([on_slope, slope_target]) / np.sqrt(variance))
    table, degrees_of_freedom = np.hstack(mean_blocks), residuals.degrees_of_freedom * len(mean_blocks)
    unexplained = table[-1] - np.linalg.lstsq(table[:-1].T, table[-1])[0] @ table[:-1]
    remaining = max(1.0, unexplained @ unexplained / degrees_of_freedom)  # breathing, say, is noise here

    table = np.hstack([table, *slope_blocks])
    design, target = table[:-1], table[-1]
    identity, angles = np.eye(len(profile.angles)), np.array(profile.angles)
    precision = np.kron(np.diag(np.array([_FRACTION_SD, _SLOPE_SD]) ** -2), identity)
    precision += np.kron(np.eye(2), np.outer(angles, angles)) / _MEAN_ANGLE_SD**2
    directions = np.kron(np.eye(2), identity[1:] - identity[0])  # these keep the fractions' sum at 1
    information = directions @ (design @ design.T + remaining * precision) @ directions.T
    best = np.append(profile.prior_fractions, np.zeros_like(angles))
    best += np.linalg.solve(information, directions @ design @ (target - best @ design)) @ directions
    chi2_gain = float(np.sum((target - in_model @ design) ** 2 - (target - best @ design) ** 2))
    if in_model.any():
        best = current + _DAMPING * (best - current)
    fractions, slopes = map(tuple, best.reshape(2, -1).tolist())
    return replace(profile, fractions=fractions, slopes=slopes), chi2_gain / degrees_of_freedom, remaining
