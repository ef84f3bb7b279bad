"""The posterior of the bolus dispersion, which has one value for the whole scan.

Dispersion is the SD of the transit time divided by its mean. One voxel says almost nothing about it, so the
data are averaged in small patches of the best-perfused voxels. The marginal likelihood of those patches is
computed at five dispersions, interpolated, and multiplied by a prior. ``multi_delay`` then fits all voxels at
the posterior mean, and ``systematic_errors`` carries the posterior SD into the SD maps.

Shapes are written with N patches.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kinetics.buxton import BUXTON
from ...kinetics.dispersion import Dispersed
from ...kinetics.look_locker import LookLocker
from ...kinetics.model import KineticModel
from ...kinetics.multi_echo import MultiEcho
from .att_grid import AttGrid, CurveTable
from .likelihood import fit_on_grid
from .noise import Noise

TYPICAL_DISPERSION = 0.19  # near the estimates from two real scans
TYPICAL_DISPERSION_SD = 0.04
# The weight, mean and SD of each normal component of the prior.
_PRIOR_COMPONENTS = (
    (0.77, TYPICAL_DISPERSION, TYPICAL_DISPERSION_SD),  # typical heads
    (0.2, 0.0, 0.02),  # plug flow, as in a simulation or a phantom
    (0.03, TYPICAL_DISPERSION, 0.15),  # anything else
)
# Slow water exchange and dispersion change a curve in nearly the same way, so the exchange time is tied to
# the dispersion. It rises from 0 at plug flow to 0.24 s at the typical dispersion, and then levels off. This
# tie was tuned on simulated heads.
_MAX_EXCHANGE_TIME = 0.6  # seconds: the long end of measured values of 1/kw (Bladt 2020 has a kw of 1.8/s)
_DISPERSION_AT_MAX_EXCHANGE = 0.3

_TRIAL_DISPERSIONS = np.arange(5) * 0.1  # the log likelihood is smooth enough to interpolate between these
_PATCH_SNR = 25  # from this SNR the curve's shape decides, and not the prior of the arterial term
_MAX_PATCH_WIDTH = 4  # voxels; in a wider patch, a gradient of ATT would be mistaken for dispersion
_MAX_PATCHES = 600  # limits the run time
_MAX_GRID_REFINEMENT = 4  # at 8, errors of the tables were mistaken for dispersion in noise-free data
_EFFECTIVE_PATCHES = 40  # errors of the model are regional, so a brain counts as at most this many patches
_OUTLIER_ODDS = 0.1  # the prior odds that a patch has a dispersion of its own, as across a lesion's edge
_INITIAL_ARTERY_PROBABILITY = 0.3
_MAX_ARTERY_PROBABILITY = 0.6  # if every patch could have an artery, arteries could imitate any dispersion
_LOG_T1_SD = 0.15  # the uncertainty of the assumed tissue T1 (Bladt 2020, Table 1)
_LOG_T1_STEP = 0.05  # of the finite difference by T1
_ATT_SD = 0.3  # seconds: the prior uncertainty of a patch's ATT
_EM_ITERATIONS = 30  # of expectation-maximisation


@dataclass(frozen=True)
class Dispersion:
    """A scan's dispersion, the SD of that value, and where it came from, in words for the sidecar."""

    value: float
    sd: float
    source: str


class _Patches(NamedTuple):
    """The (N, K) mean signals of patches, their (N,) noise variances, and a voxel with each one's table."""

    signal: np.ndarray
    variance: np.ndarray
    representatives: np.ndarray


def dispersed_model(dispersion: float, like: KineticModel = BUXTON, *, exchange: bool = True) -> KineticModel:
    """Build the kinetic model of ``bayes`` at a dispersion, with the same readout effects as ``like``.

    With ``exchange`` it includes the exchange time that is tied to that dispersion. A multi-echo model never
    does, because it has an exchange time of its own.
    """
    if isinstance(like, LookLocker | MultiEcho):
        exchange = exchange and not isinstance(like, MultiEcho)
        return replace(like, inner=dispersed_model(dispersion, like.inner, exchange=exchange))
    texch = _MAX_EXCHANGE_TIME * min(dispersion / _DISPERSION_AT_MAX_EXCHANGE, 1) ** 2 if exchange else 0.0
    return Dispersed(dispersion, round(texch, 4)) if dispersion else BUXTON


def estimate_dispersion(grid: AttGrid, mask: np.ndarray, noise: Noise) -> Dispersion:
    """Return the posterior mean and SD of the scan's dispersion."""
    log_likelihood = _trial_log_likelihoods(grid, _average_patches(grid, mask, noise), noise)
    dispersions = np.linspace(0, _TRIAL_DISPERSIONS[-1], 81)
    interpolated = _interpolate(dispersions, log_likelihood)
    prior = sum(
        weight / sd * np.exp(-0.5 * ((dispersions - mean) / sd) ** 2)
        for weight, mean, sd in _PRIOR_COMPONENTS
    )
    posterior = prior * np.exp(interpolated - interpolated.max())
    mean = np.average(dispersions, weights=posterior)
    sd = np.sqrt(np.average((dispersions - mean) ** 2, weights=posterior))
    return Dispersion(round(float(mean), 3), round(float(sd), 3), "learnt from the scan")


def _interpolate(dispersions: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """Interpolate between the trial dispersions, by parabolas where the log likelihood is concave."""
    curvature = np.minimum(np.pad(np.diff(log_likelihood, 2), 1, mode="edge"), 0)
    position = dispersions / _TRIAL_DISPERSIONS[1] % 1
    bulge = -np.interp(dispersions, _TRIAL_DISPERSIONS, curvature) * position * (1 - position) / 2
    return np.interp(dispersions, _TRIAL_DISPERSIONS, log_likelihood) + bulge


def _average_patches(grid: AttGrid, mask: np.ndarray, noise: Noise) -> _Patches:
    """Average the signal in square patches within each slice, and keep the stronger half, weakest first.

    The patches are just wide enough to reach ``_PATCH_SNR``. The weaker half is dropped because it holds
    white matter, whose T1 is different.
    """
    variance = noise.variance / grid.signal_unit**2 + 1e-12
    snr = np.sqrt(np.quantile((grid.signal.astype(float) ** 2).sum(axis=1) / variance, 0.75)) + 1e-6
    width = int(np.clip(np.ceil(_PATCH_SNR / snr), 1, _MAX_PATCH_WIDTH))
    timing, position = grid.curves.timing, np.argwhere(mask)
    # A 3D readout has no slices of its own, so its shortest axis is used.
    slice_axis = timing.slice_axis if timing.slice_offsets else 2 - int(np.argmin(mask.shape[::-1]))
    # Patches are counted from the centre, so that flipping the image does not change them.
    offset = position - (position.min(axis=0) + position.max(axis=0)) / 2
    cell = np.where(np.arange(3) == slice_axis, position, np.sign(offset) * np.ceil(np.abs(offset) / width))
    key = (cell.astype(int) + max(mask.shape)) @ (2 * max(mask.shape) + 1) ** np.arange(3)
    _, first_voxel, patch_of_voxel = np.unique(key, return_index=True, return_inverse=True)

    precision = np.bincount(patch_of_voxel, 1 / variance)
    sums = np.array([np.bincount(patch_of_voxel, column / variance) for column in grid.signal.T])
    signal = sums.T / precision[:, None]
    in_plane = [correlation for axis, correlation in enumerate(noise.correlation) if axis != slice_axis]
    variance_inflation = np.prod([1 + 2 * (1 - 1 / width) * correlation for correlation in in_plane])

    strength, slice_times = signal @ grid.sqrt_weights, grid.curves.offsets[first_voxel]
    is_strong = np.zeros(len(signal), bool)
    for in_slice in (slice_times == time for time in np.unique(slice_times)):
        is_strong |= in_slice & (strength >= np.median(strength[in_slice]))
    kept = np.flatnonzero(is_strong)[np.argsort(strength[is_strong])]
    representative = np.empty(len(variance), int)
    for voxels in grid.groups:
        representative[voxels] = voxels[0]
    return _Patches(signal[kept], variance_inflation / precision[kept], representative[first_voxel[kept]])


def _trial_log_likelihoods(grid: AttGrid, patches: _Patches, noise: Noise) -> np.ndarray:
    """Return the log marginal likelihood of all patches together, at each of the trial dispersions."""
    like = grid.curves.model
    # With precise data the grid's step would hide how much better the right model fits, so the grid is
    # refined. Such data need fewer patches, which keeps the run time the same.
    floor = grid.variance_floor(
        patches.signal, grid.tabulate(dispersed_model(0, like), patches.representatives[-1:])
    )
    factor = int(np.clip(np.ceil(np.sqrt(np.median(floor / patches.variance))), 1, _MAX_GRID_REFINEMENT))
    grid, kept = grid.refined(factor), slice(None, None, math.ceil(factor * len(floor) / _MAX_PATCHES))
    variance = np.maximum(patches.variance, floor / factor**2)
    patches = _Patches(patches.signal[kept], variance[kept], patches.representatives[kept])
    voxels, table_of_patch = np.unique(patches.representatives, return_inverse=True)
    patch_weight = min(_EFFECTIVE_PATCHES / len(patches.signal), 1)

    results = []
    for dispersion in _TRIAL_DISPERSIONS:
        model = dispersed_model(dispersion, like)
        tables, longer_t1 = grid.tabulate(model, voxels), grid.tabulate(model, voxels, np.exp(_LOG_T1_STEP))
        t1_derivative = (longer_t1.tissue - tables.tissue)[table_of_patch] / _LOG_T1_STEP
        table = tables.select(table_of_patch)
        results.append(_patch_log_likelihoods(grid, table, t1_derivative, patches, noise, patch_weight))
    by_patch, nuisance_log_prior = map(np.array, zip(*results, strict=True))
    likelihood = np.exp(by_patch - by_patch.max(axis=0))
    robust = likelihood + _OUTLIER_ODDS * likelihood.mean(axis=0)
    return patch_weight * np.log(robust).sum(axis=1) + nuisance_log_prior


def _patch_log_likelihoods(
    grid: AttGrid,
    table: CurveTable,
    t1_derivative: np.ndarray,
    patches: _Patches,
    noise: Noise,
    patch_weight: float,
) -> tuple[np.ndarray, float]:
    """Compute each patch's log marginal likelihood at one dispersion.

    Fluctuations of the labeling and an error of tissue T1 distort the curves of all patches alike, and would
    be mistaken for dispersion. They are fitted as nuisance parameters, in a linear approximation.

    Parameters
    ----------
    grid, patches, noise
        The ATT grid, the data, and the noise model, which gives the prior of the labeling's fluctuations.
    table, t1_derivative
        The (N, G, K) curves at this dispersion, and the tissue curve's derivative by the log of T1.
    patch_weight
        The factor, at most 1, on each patch's log likelihood.

    Returns
    -------
    tuple
        The (N,) log likelihoods at the most probable nuisance parameters, and the log prior of those.
    """
    signal, variance = patches.signal, patches.variance
    precision = (1 / variance[:, None]).astype(np.float32)
    fit = fit_on_grid(table, signal.astype(np.float32), precision, grid.fits_arteries)
    initial = _INITIAL_ARTERY_PROBABILITY if grid.fits_arteries else 0.0
    att_prior, artery_prior, marginal = _fit_priors(
        grid.att, fit.without_artery, fit.with_artery.sum(axis=0), initial
    )

    # The posterior means of the tissue signal, of its two derivatives and of the arterial signal, each (N,
    # K).
    weighted_flow = (1 - artery_prior) * fit.without_artery * att_prior / marginal * fit.tissue.flow
    arterial = np.zeros_like(signal)
    if fit.artery is not None:
        weight, volume = artery_prior * fit.with_artery * att_prior / marginal, fit.artery.volume_moments()[0]
        weighted_flow += (weight * (fit.tissue.flow - fit.artery.flow_per_volume * volume)).sum(axis=0)
        arterial = np.einsum("hng,hngk->nk", weight * volume, table.arterial)
    tissue, by_att, by_t1 = (
        np.einsum("ng,ngk->nk", weighted_flow, part)
        for part in (table.tissue, table.att_derivative, t1_derivative)
    )

    # Generalised least squares for K labeling factors and the log of T1. A patch's own flow, ATT and arterial
    # volume can absorb part of their effect, so those three enter its covariance as random effects.
    fitted, identity = tissue + arterial, np.eye(signal.shape[1])
    design = np.concatenate([fitted[:, :, None] * identity, by_t1[:, :, None]], axis=2)
    random_effects = np.stack([tissue, _ATT_SD * by_att, arterial], axis=2)
    covariance = variance[:, None, None] * identity + random_effects @ random_effects.swapaxes(1, 2)
    information = design.swapaxes(1, 2) @ np.linalg.solve(covariance, design)
    score = np.einsum("nkp,nk->np", design, (signal - fitted) * precision)
    prior_precision = 1 / np.r_[noise.labeling_variance + 1e-8, _LOG_T1_SD**2]
    nuisances = np.linalg.solve(
        patch_weight * information.sum(axis=0) + np.diag(prior_precision), patch_weight * score.sum(axis=0)
    )
    improvement = score @ nuisances - information @ nuisances @ nuisances / 2
    return (np.log(marginal) + fit.log_scale)[:, 0] + improvement, float(-prior_precision @ nuisances**2 / 2)


def _fit_priors(
    att: np.ndarray, without_artery: np.ndarray, with_artery: np.ndarray, artery_prior: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """Estimate the patches' distribution of ATT and their probability of an artery (empirical Bayes).

    Parameters
    ----------
    att
        (G,) grid, in seconds.
    without_artery, with_artery
        (N, G) likelihoods.
    artery_prior
        The probability at which expectation-maximisation starts. If it is 0, it stays 0.

    Returns
    -------
    tuple
        The smooth (G,) distribution, the probability, and the (N, 1) marginal likelihoods under both.
    """
    components = np.exp(-0.5 * ((att[:, None] - att.astype(float)) / (_ATT_SD / 3)) ** 2)
    components /= components.sum(axis=0)
    without_artery, with_artery = without_artery @ components, with_artery @ components
    weights = np.full(len(att), 1 / len(att))
    for _ in range(_EM_ITERATIONS):
        arterial_part = artery_prior * (with_artery @ weights)
        inverse = 1 / ((1 - artery_prior) * (without_artery @ weights) + arterial_part)
        gradient = (1 - artery_prior) * (inverse @ without_artery) + artery_prior * (inverse @ with_artery)
        weights = weights * gradient / len(inverse)
        artery_prior = min(float((arterial_part * inverse).mean()), _MAX_ARTERY_PROBABILITY)
    marginal = (1 - artery_prior) * (without_artery @ weights) + artery_prior * (with_artery @ weights)
    return components @ weights, artery_prior, marginal[:, None]
