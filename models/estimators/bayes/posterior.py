"""Each voxel's posterior of ATT, flow and arterial volume, from its likelihood on the ATT grid.

Two priors are first estimated from the scan (empirical Bayes): that of ATT, by ``att_prior``, and the
probability that a voxel holds an artery. The posterior is then summed over the grid, and over the models with
and without an artery (Bayesian model averaging). Flow still has only its weak prior here; ``flow``
applies the spatial one afterwards. Amplitudes are in the units of ``att_grid``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..spatial.predictors import NEAR, Normal, Windows
from .att_grid import CurveTable
from .att_prior import SpatialAttPrior, relative_signal, whole_brain_att_prior
from .late_territory import LATE_READING_SD, LateTerritory
from .likelihood import ScanLikelihood, fit_on_grid

# With long labels, late tissue plus an artery gives the same curve as early tissue. If the probability of an
# artery were estimated together with ATT, it would fall to 0 and ATT would be too short. So it is fixed while
# the prior of ATT is estimated. It falls as a power of the signal, because large arteries run over the
# cortex. Both numbers were tuned on simulated heads with dispersion, exchange and arteries.
_ARTERY_PROBABILITY_IN_GREY = 0.5
_ARTERY_SIGNAL_EXPONENT = 3
_ARTERY_PROBABILITY_RANGE = (0.02, 0.9)
# Voxels without an artery that are added to the data, as a fraction. Noise alone then gives no arteries.
_ARTERY_FREE_PSEUDO_FRACTION = 0.05
_NEGLIGIBLE_ARTERY_PROBABILITY = 1e-3  # below this mean over the brain, the term is skipped to save time
_MAX_FLOW_VARIANCE_FROM_ATT = 0.9  # as a fraction of the whole, so that some is left for the spatial prior


@dataclass(frozen=True)
class Posterior:
    """The posterior moments of every voxel.

    Attributes
    ----------
    att, flow, arterial_volume
        (V,) means and variances. That of ``flow`` excludes ``flow_variance_from_att``.
    flow_variance_from_att
        (V,) part of flow's variance that is due to the uncertainty of ATT. Neighbours share their error of
        ATT, so smoothing does not reduce this part.
    artery_probability
        (V,) probability that the voxel has a detectable arterial signal.
    arterial_signal
        (V, K) posterior mean of the arteries' signal, scaled like ``AttGrid.signal``.
    """

    att: Normal
    flow: Normal
    flow_variance_from_att: np.ndarray
    arterial_volume: Normal
    artery_probability: np.ndarray
    arterial_signal: np.ndarray


def estimate_posterior(
    likelihood: ScanLikelihood, windows: Windows | None, typical_att: float, late: LateTerritory | None = None
) -> Posterior:
    """Estimate the priors of ATT and of arteries from the scan, and return the posterior under them.

    Without ``windows``, no prior depends on a voxel's neighbours. ``typical_att`` is that of the population,
    in seconds. In a ``late`` territory, the reading from its arteries replaces the neighbours' ATT.
    """
    grid, without_artery, with_artery = likelihood.grid, likelihood.without_artery, likelihood.with_artery
    signal = relative_signal(likelihood.amplitude, windows)
    artery_prior = np.zeros(len(signal), np.float32)
    if grid.fits_arteries:
        expected = _ARTERY_PROBABILITY_IN_GREY * np.maximum(signal, 0) ** _ARTERY_SIGNAL_EXPONENT
        if late is not None:  # its signal is weak because it is late, and not because it is white matter
            expected = np.maximum(expected, _ARTERY_PROBABILITY_IN_GREY * late.probability)
        artery_prior = np.clip(expected, *_ARTERY_PROBABILITY_RANGE).astype(np.float32)

    att_likelihood = without_artery * (1 - artery_prior[:, None]) + with_artery * artery_prior[:, None]
    if windows is None:
        att_prior = whole_brain_att_prior(grid.att, signal, att_likelihood)
    else:
        spatial_prior = SpatialAttPrior(grid.att, signal, windows, typical_att)
        att_prior = spatial_prior.probabilities(att_likelihood)
        if late is not None:
            late_prior = spatial_prior.around(late.att, LATE_READING_SD)
            att_prior = _mix_readings(att_prior, late_prior, late.probability, att_likelihood)

    if grid.fits_arteries:
        marginal_without, marginal_with = (
            np.einsum("vg,vg->v", att_prior, part).astype(float) for part in (without_artery, with_artery)
        )
        artery_prior = _estimate_artery_prior(
            marginal_with / (marginal_without + 1e-30), artery_prior, windows
        )
    return _posterior_moments(likelihood, att_prior, artery_prior)


def _mix_readings(
    early_prior: np.ndarray, late_prior: np.ndarray, late_probability: np.ndarray, likelihood: np.ndarray
) -> np.ndarray:
    """Mix two (V, G) priors on ATT, so that the second has the (V,) ``late_probability`` in the posterior.

    One voxel's (V, G) ``likelihood`` must not choose between them: it would favour the early reading, which
    needs no artery. So each prior is divided by its marginal likelihood.
    """
    mixture = np.zeros(early_prior.shape)
    for prior, weight in ((early_prior, 1 - late_probability), (late_prior, late_probability)):
        mixture += prior * (weight / (np.einsum("vg,vg->v", prior, likelihood) + 1e-30))[:, None]
    return (mixture / mixture.sum(axis=1, keepdims=True)).astype(np.float32)


def _estimate_artery_prior(
    bayes_factor: np.ndarray, initial_prior: np.ndarray, windows: Windows | None
) -> np.ndarray:
    """Return each voxel's prior probability of an artery, given (V,) Bayes factors in favour of one.

    The odds of the (V,) ``initial_prior`` are multiplied by one factor for the whole brain, at which the mean
    posterior probability agrees with the mean prior probability (empirical Bayes). With ``windows``, the
    result is averaged with the neighbours' posterior probabilities, since arteries span several voxels.
    """
    bayes_factor = np.clip(bayes_factor, 0, 1e12)
    odds = initial_prior / (1 - initial_prior.astype(float))

    def probability(odds_factor: np.ndarray | float) -> np.ndarray:
        return 1 - 1 / (1 + odds_factor * odds)

    low, high = 1e-5, 100.0
    for _ in range(20):  # bisection on a logarithmic scale
        scale = np.sqrt(low * high)
        mean_prior, mean_posterior = probability(scale).mean(), probability(scale * bayes_factor).mean()
        is_too_low = mean_posterior > mean_prior * (1 + _ARTERY_FREE_PSEUDO_FRACTION)
        low, high = (scale, high) if is_too_low else (low, scale)
    if windows is None:
        return probability(scale)
    return (probability(scale) + windows.neighbour_mean(probability(scale * bayes_factor), NEAR)) / 2


def _posterior_moments(
    likelihood: ScanLikelihood, att_prior: np.ndarray, artery_prior: np.ndarray
) -> Posterior:
    """Sum the posterior over the grid, given a (V, G) prior on ATT and a (V,) probability of an artery."""
    grid, att = likelihood.grid, likelihood.grid.att.astype(float)
    fit_arteries = bool(artery_prior.mean() > _NEGLIGIBLE_ARTERY_PROBABILITY)
    artery_prior = (artery_prior if fit_arteries else np.zeros_like(artery_prior)).astype(np.float32)[:, None]
    # These sums are weighted by prior times likelihood, and are divided by the sum of those weights below.
    tissue_sums, arterial_sums = np.zeros((6, len(artery_prior))), np.zeros((3, len(artery_prior)))
    arterial_signal = np.zeros_like(grid.signal)

    def accumulate(voxels: np.ndarray, table: CurveTable) -> None:
        fit = fit_on_grid(table, grid.signal[voxels], likelihood.precision[voxels], fit_arteries)
        tissue, artery = fit.tissue, fit.artery
        weight = fit.without_artery * att_prior[voxels] * (1 - artery_prior[voxels])
        weighted_flow = weight * tissue.flow
        weighted_flow_square = weight * (tissue.flow**2 + tissue.flow_variance)
        if artery is not None:
            arterial_weight = fit.with_artery * (att_prior[voxels] * artery_prior[voxels])
            volume, volume_variance = artery.volume_moments()
            flow = tissue.flow - artery.flow_per_volume * volume
            flow_variance = tissue.flow_variance + artery.flow_per_volume**2 * volume_variance
            weight = weight + arterial_weight.sum(axis=0)
            weighted_flow += (arterial_weight * flow).sum(axis=0)
            weighted_flow_square += (arterial_weight * (flow**2 + flow_variance)).sum(axis=0)
            # An artery that no readout could see is not reported.
            arterial_weight *= artery.detectable
            weighted_volume = arterial_weight * volume
            arterial_signal[voxels] = (weighted_volume @ table.arterial).sum(axis=0)
            terms = (
                arterial_weight,
                weighted_volume,
                weighted_volume * volume + arterial_weight * volume_variance,
            )
            arterial_sums[:, voxels] = [term.sum(axis=0).sum(axis=1) for term in terms]
        tissue_sums[:, voxels] = (
            weight.sum(axis=1),
            weight @ att,
            weight @ att**2,
            weighted_flow.sum(axis=1),
            weighted_flow_square.sum(axis=1),
            weighted_flow @ att,
        )

    grid.for_each(likelihood.chunks, accumulate)
    total_weight = tissue_sums[0]
    att_mean, att_square, flow_mean, flow_square, flow_times_att = tissue_sums[1:] / total_weight
    artery_probability, volume_mean, volume_square = arterial_sums / total_weight
    att_variance = np.maximum(att_square - att_mean**2, grid.step**2 / 12)  # at least that of rounding
    flow_variance = np.maximum(flow_square - flow_mean**2, 1e-8)
    covariance = flow_times_att - flow_mean * att_mean
    from_att = np.minimum(covariance**2 / att_variance, _MAX_FLOW_VARIANCE_FROM_ATT * flow_variance)
    return Posterior(
        att=Normal(att_mean, att_variance),
        flow=Normal(flow_mean, flow_variance - from_att),
        flow_variance_from_att=from_att,
        arterial_volume=Normal(volume_mean, np.maximum(volume_square - volume_mean**2, 0)),
        artery_probability=np.clip(artery_probability, 0, 1),
        arterial_signal=arterial_signal / total_weight[:, None],
    )
