"""Gauss-Newton refinement of each voxel, from the networks' estimates to the peak of the posterior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, FLIP, MT_RATE, PARAMETERS, T1
from ...scan.physiology import GREY_MATTER_T1
from ..solver import NormalEquations, covariance, iterate_until_converged
from .att_posterior import att_from_density, att_with_spatial_prior
from .att_search import AttLikelihood, VoxelGroup
from .derivatives import LONG_T1_TERM, N_TERMS, SMOOTH, VAGUE_SD
from .likelihood import FitState
from .spatial_prior import Gaussian, Neighbours, fit_trend, t1_trend_basis, trend_prior

# The lowest and highest value of each parameter, wider than the networks' training ranges. CBF, aBV and the
# MT rate may be negative: clipping their noise at 0 would bias regional means.
BOUNDS = np.array([(-200.0, 500.0), (0.1, 3.4), (-0.05, 0.5), (-0.05, 0.3), (0.1, 8.0), (2.0, 170.0)])
# The centres of the weak priors, in the order of SMOOTH. CBF and the MT rate are the middles of the training
# ranges. They belong to the method, and are the same for every population.
_WEAK_PRIOR_MEANS = np.array([45.0, 0.005, 0.015, GREY_MATTER_T1, 90.0])
_WEAK_PRIOR_SDS = {CBF: 30.0, ABV: 0.005}  # used only to compare ATTs when there is no spatial prior yet
_SPATIAL_PRIOR_ORDER = (FLIP, MT_RATE, ABV, CBF)
# Some schedules hardly separate long-T1 water from flip angle. Without this prior on the long-T1 fraction,
# the first steps could go far along that ridge.
_INITIAL_LONG_T1_SD = 0.05
_MAX_STEPS = 12
_LINEAR_RANGE = 0.05  # the linearisation holds for a smaller step than this in log T1 and log flip angle


def weak_priors(n_voxels: int) -> dict[int, Gaussian]:
    """Return broad priors on CBF and aBV, by parameter column, that are the same for every voxel."""
    return {
        column: Gaussian(np.full(n_voxels, _WEAK_PRIOR_MEANS[SMOOTH.index(column)]), np.full(n_voxels, sd**2))
        for column, sd in _WEAK_PRIOR_SDS.items()
    }


def refine(
    fit: FitState,
    groups: Sequence[VoxelGroup],
    priors: dict[int, Gaussian],
    neighbours: Neighbours | None,
    drift_voxels: int,
) -> tuple[np.ndarray, dict[int, Gaussian]]:
    """Update every voxel once: its ATT by a grid search, the drift, and the rest by one Gauss-Newton step.

    Parameters
    ----------
    fit
        Changed in place.
    groups
        From ``project_on_label_curves``.
    priors
        By parameter column. Those of CBF and aBV are used in the grid search.
    neighbours
        For the spatial priors, or None to fit each voxel alone.
    drift_voxels
        The most voxels to fit the drift to.

    Returns
    -------
    sd : numpy.ndarray
        (V, 6) posterior SDs.
    priors : dict
        The new spatial priors by parameter column; or, without ``neighbours``, the given priors.
    """
    voxels, transit, t1 = np.arange(fit.n_voxels), fit.model.transit, fit.parameters[:, T1]
    log_likelihood = AttLikelihood(transit).of_all_voxels(groups, priors[CBF], priors[ABV], fit.n_threads)
    if neighbours:
        att, att_prior = att_with_spatial_prior(log_likelihood, t1, neighbours)
    else:
        att, att_prior = att_from_density(log_likelihood), None
    # The grid is of the ATT to a voxel's grey matter. The map is of the mean over its grey and white matter.
    white_matter_shift = transit.white_share(t1) * transit.white_delay
    fit.parameters[:, ATT] = att.mean + white_matter_shift
    fit.update_drift(drift_voxels)

    equations, (precision, prior_step) = fit.linearise(voxels), _vague_prior(fit, voxels)
    propagated = np.zeros_like(prior_step)
    if neighbours and att_prior:
        priors, propagated = _learn_priors(fit, equations, precision, prior_step, neighbours)
        priors[ATT] = Gaussian(att_prior.mean + white_matter_shift, att_prior.variance)
    step, variance = equations.posterior(precision, prior_step)
    variance += propagated
    _apply_step(fit, voxels, step)
    sd = np.empty((len(voxels), len(PARAMETERS)))
    sd[:, SMOOTH], sd[:, ATT] = np.sqrt(np.abs(variance[:, : len(SMOOTH)])), np.sqrt(att.variance)
    return sd, priors


def likelihood_step(fit: FitState, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Newton step without spatial priors, and its variance, each (voxels, N_TERMS)."""
    precision, prior_step = _vague_prior(fit, voxels)
    precision[:, LONG_T1_TERM] = _INITIAL_LONG_T1_SD**-2
    return fit.linearise(voxels).posterior(precision, prior_step)


def converge_at_fixed_att(fit: FitState) -> None:
    """Take Gauss-Newton steps in place, without spatial priors, until T1 and flip angle have converged.

    The signal is strongly nonlinear in only those two, so afterwards one more step is enough for the others.
    """
    fit.parameters = np.clip(fit.parameters, *BOUNDS.T)

    def update(voxels: np.ndarray) -> np.ndarray:
        before = fit.parameters[voxels][:, [T1, FLIP]]
        _apply_step(fit, voxels, likelihood_step(fit, voxels)[0])
        return np.abs(np.log(fit.parameters[voxels][:, [T1, FLIP]] / before)).max(axis=1) > _LINEAR_RANGE

    iterate_until_converged(update, fit.n_voxels, _MAX_STEPS)


def _vague_prior(fit: FitState, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vague prior's precision, and the step that would reach its mean, each (voxels, N_TERMS)."""
    prior_step = np.zeros((len(voxels), N_TERMS))
    prior_step[:, : len(SMOOTH)] = _WEAK_PRIOR_MEANS - fit.parameters[voxels][:, SMOOTH]
    return np.tile(VAGUE_SD**-2, (len(voxels), 1)), prior_step


def _apply_step(fit: FitState, voxels: np.ndarray, step: np.ndarray) -> None:
    """Add a step (voxels, N_TERMS) to the fit, shortened if it changes T1 or flip angle by more than 50%."""
    parameters, change = fit.parameters[voxels], np.zeros((len(voxels), len(PARAMETERS)))
    change[:, SMOOTH] = step[:, : len(SMOOTH)]
    shortening = np.maximum(2 * np.abs(change[:, [T1, FLIP]] / parameters[:, [T1, FLIP]]).max(axis=1), 1)
    fit.parameters[voxels] = np.clip(parameters + change / shortening[:, None], *BOUNDS.T)
    fit.m0[voxels] *= np.exp(np.clip(step[:, -1] / shortening, -1, 1))


def _learn_priors(
    fit: FitState,
    equations: NormalEquations,
    precision: np.ndarray,
    prior_step: np.ndarray,
    neighbours: Neighbours,
) -> tuple[dict[int, Gaussian], np.ndarray]:
    """Learn the spatial priors of flip angle, MT rate, aBV and CBF, in that order (empirical Bayes).

    The errors of these parameters are correlated, so each prior sharpens the estimates from which the next
    is learned. It also passes on its own error. Neighbours share that error, so it does not average out.

    Parameters
    ----------
    fit, equations
        The fit, and the normal equations of all its voxels.
    precision, prior_step
        (V, N_TERMS) from ``_vague_prior``. The learned priors are written into them.
    neighbours
        Of the same voxels.

    Returns
    -------
    priors : dict
        By parameter column.
    propagated : numpy.ndarray
        (V, N_TERMS) the variance that each term receives from the errors of the earlier priors.
    """
    t1, att = fit.parameters[:, T1], fit.parameters[:, ATT]
    tissue_basis = t1_trend_basis(t1)
    similarity = neighbours.similarity(t1, att - fit_trend(att, np.ones(len(att)), tissue_basis))
    # A free long-T1 fraction would cost T1 and flip angle most of their precision, even where it is 0.
    step, variance = equations.posterior(precision, prior_step)
    long_t1 = trend_prior(step[:, LONG_T1_TERM], np.abs(variance[:, LONG_T1_TERM]), tissue_basis)
    precision[:, LONG_T1_TERM], prior_step[:, LONG_T1_TERM] = 1 / long_t1.variance, long_t1.mean

    priors, propagated = {}, np.zeros_like(prior_step)
    errors = np.zeros((*prior_step.shape, N_TERMS))  # of each term's prior mean, by independent source
    for column in _SPATIAL_PRIOR_ORDER:
        term, current = SMOOTH.index(column), fit.parameters[:, column]
        step, variance = equations.posterior(precision, prior_step)
        if column == FLIP:  # B1 is smooth in space and does not follow the anatomy
            basis, weights = neighbours.polynomial_basis(), np.ones_like(similarity)
        else:
            basis, weights = tissue_basis, similarity
        priors[column] = prior = neighbours.learn_prior(
            current + step[:, term],
            np.abs(variance[:, term]),
            basis,
            weights,
            proportional=column in (CBF, ABV),
        )
        # How far this term's estimate moves when the mean of each prior moves by 1.
        sensitivity = covariance(equations.information, precision)[:, term] * precision
        errors[:, term] = np.einsum("vj,vjs->vs", sensitivity, errors)
        propagated[:, term] = np.square(errors[:, term]).sum(axis=1)
        errors[:, term, term] = np.sqrt(prior.shared_variance)
        precision[:, term], prior_step[:, term] = 1 / prior.variance, prior.mean - current
    return priors, propagated
