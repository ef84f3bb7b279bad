"""From the networks' estimates to the peak of the likelihood, or of the posterior under a spatial prior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, FLIP, MT_RATE, PARAMETERS, T1
from .derivatives import N_FREE, SLOW, SMOOTH, VAGUE_SD
from .likelihood import Likelihood, Quadratic
from .pooling import Neighbours, Prior, fit_trend, tissue_trends, trend_prior
from .scan import Group, Scan
from .transit import summarise, with_neighbours

# Wider than the networks' ranges. CBF and its like may fall below 0, or noise would bias their means.
LIMITS = np.array([(-200.0, 500.0), (0.1, 3.4), (-0.05, 0.5), (-0.05, 0.3), (0.1, 8.0), (2.0, 170.0)])
_USUAL = np.array([45.0, 0.005, 0.015, 1.3, 90.0])  # of SMOOTH
_USUAL_SD = {CBF: 30.0, ABV: 0.005}  # only to weigh transit times before neighbours are heard
_POOLED = (FLIP, MT_RATE, ABV, CBF)
# Some schedules hardly tell slow water from flip angle, and a voxel would drift far along that ridge.
_STARTING_SLOW_SD = 0.05
_MOST_STEPS = 12
_SETTLED = 0.05  # a smaller step in log T1 or flip angle leaves the linear model good


def usual_priors(count: int) -> dict[int, Prior]:
    """Of CBF and arterial volume, by column, for voxels whose neighbours are not heard."""
    return {
        column: Prior(np.full(count, _USUAL[SMOOTH.index(column)]), np.full(count, sd**2))
        for column, sd in _USUAL_SD.items()
    }


def refine(
    fit: Likelihood,
    groups: Sequence[Group],
    priors: dict[int, Prior],
    neighbours: Neighbours | None,
    drift_voxels: int,
) -> tuple[np.ndarray, dict[int, Prior]]:
    """Move ``fit`` to the best transit times and then the best other parameters.

    Returns their standard deviations (V, 6), and by column what neighbours predict for each voxel.
    """
    voxels, transit, t1 = np.arange(len(fit.series)), fit.model.transit, fit.parameters[:, T1]
    curves = Scan(transit).log_likelihood(groups, priors[CBF], priors[ABV], fit.n_threads)
    later = transit.white_share(t1) * transit.white_delay  # the scan is over grey matter's time
    att, expected = with_neighbours(curves, t1, neighbours) if neighbours else (summarise(curves), None)
    fit.parameters[:, ATT] = att.mean + later
    fit.update_drift(drift_voxels)
    quadratic, (precision, mean) = fit.linearise(voxels), _vague_prior(fit, voxels)
    inherited = np.zeros_like(mean)
    if neighbours and expected:
        priors, inherited = _learn_priors(fit, quadratic, precision, mean, neighbours)
        priors[ATT] = Prior(expected.mean + later, expected.variance)
    step, variance = quadratic.solve(precision, mean)
    variance += inherited
    _move(fit, voxels, step)
    sd = np.empty((len(voxels), len(PARAMETERS)))
    sd[:, SMOOTH], sd[:, ATT] = np.sqrt(np.abs(variance[:, : len(SMOOTH)])), np.sqrt(att.variance)
    return sd, priors


def likelihood_step(fit: Likelihood, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One Gauss-Newton step (V, N_FREE), and its variance."""
    precision, mean = _vague_prior(fit, voxels)
    precision[:, SLOW] = _STARTING_SLOW_SD**-2
    return fit.linearise(voxels).solve(precision, mean)


def approach(fit: Likelihood) -> None:
    """Step until T1 and flip angle, in which the signal is far from linear, have settled."""
    voxels, fit.parameters = np.arange(len(fit.series)), np.clip(fit.parameters, *LIMITS.T)
    for _ in range(_MOST_STEPS):
        before = fit.parameters[voxels][:, [T1, FLIP]]
        _move(fit, voxels, likelihood_step(fit, voxels)[0])
        change = np.abs(np.log(fit.parameters[voxels][:, [T1, FLIP]] / before)).max(axis=1)
        if not len(voxels := voxels[change > _SETTLED]):
            return


def _vague_prior(fit: Likelihood, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Precision and mean (V, N_FREE) of the step."""
    mean = np.zeros((len(voxels), N_FREE))
    mean[:, : len(SMOOTH)] = _USUAL - fit.parameters[voxels][:, SMOOTH]
    return np.tile(VAGUE_SD**-2, (len(voxels), 1)), mean


def _move(fit: Likelihood, voxels: np.ndarray, step: np.ndarray) -> None:
    """Take a step, shortened where it would change T1 or flip angle by more than half."""
    parameters, full = fit.parameters[voxels], np.zeros((len(voxels), len(PARAMETERS)))
    full[:, SMOOTH] = step[:, : len(SMOOTH)]
    excess = np.maximum(2 * np.abs(full[:, [T1, FLIP]] / parameters[:, [T1, FLIP]]).max(axis=1), 1)
    fit.parameters[voxels] = np.clip(parameters + full / excess[:, None], *LIMITS.T)
    fit.m0[voxels] *= np.exp(np.clip(step[:, -1] / excess, -1, 1))


def _learn_priors(
    fit: Likelihood, quadratic: Quadratic, precision: np.ndarray, mean: np.ndarray, neighbours: Neighbours
) -> tuple[dict[int, Prior], np.ndarray]:
    """Give each pooled parameter its spatial prior, in place, from what the data say of it alone.

    The parameters trade off against each other, so a prior on one sharpens the evidence on the next. It also
    passes on its error, which neighbours share and so cannot average out. Returns the priors by column, and
    that inherited variance (V, N_FREE).
    """
    t1, att = fit.parameters[:, T1], fit.parameters[:, ATT]
    trends = tissue_trends(t1)
    likeness = neighbours.likeness(t1, att - fit_trend(att, np.ones(len(att)), trends))
    # Left free, slow water would cost T1 and flip angle most of their precision, even where there is none.
    step, variance = quadratic.solve(precision, mean)
    slow = trend_prior(step[:, SLOW], np.abs(variance[:, SLOW]), trends)
    precision[:, SLOW], mean[:, SLOW] = 1 / slow.variance, slow.mean
    priors, inherited = {}, np.zeros_like(mean)
    errors = np.zeros((*mean.shape, N_FREE))  # of each prior's mean, by independent source
    for column in _POOLED:
        k, current = SMOOTH.index(column), fit.parameters[:, column]
        step, variance = quadratic.solve(precision, mean)
        guides = (
            (neighbours.smooth_fields(), np.ones_like(likeness)) if column == FLIP else (trends, likeness)
        )
        priors[column] = prior = neighbours.prior(
            current + step[:, k], np.abs(variance[:, k]), *guides, proportional=column in (CBF, ABV)
        )
        errors[:, k] = np.einsum("vj,vjs->vs", quadratic.covariance(precision)[:, k] * precision, errors)
        inherited[:, k], errors[:, k, k] = np.square(errors[:, k]).sum(axis=1), np.sqrt(prior.shared)
        precision[:, k], mean[:, k] = 1 / prior.variance, prior.mean - current
    return priors, inherited
