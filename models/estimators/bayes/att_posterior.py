"""The posterior on the ATT grid, under priors for ATT and for arteries that are learnt from the scan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kinetics.model import KineticModel
from ..spatial.predictors import NEAR, Normal, Windows
from .att_grid import AttGrid, Table, cells
from .att_prior import Pools, brain_prior, signal_strength

# Neighbours' likelihoods are multiplied together, as their priors on flow would be. So this one is weak.
_POOLED_FLOW_VARIANCE = 8.0
# With long labels, an artery beside late tissue gives the curve of early tissue. Learnt from such data, the
# chance of an artery would fall to 0 and take ATT with it. So while ATT is pooled it is even odds in grey
# matter, and less with the cube of the signal, since large arteries run over the cortex.
_CHANCE_IN_GREY, _STEEPNESS = 0.5, 3
_SCEPTICISM = 0.05  # the share of voxels added as having no artery, so that noise alone leaves none
_RARE = 1e-3  # a chance of arteries below which their term is not worth its time


@dataclass(frozen=True)
class Posterior:
    """(V,) moments in the grid's units, and the (V, K) mean of the whole signal.

    ``flow.variance`` leaves out ``flow_variance_from_att``, which neighbours share, so smoothing keeps it.
    """

    att: Normal
    flow: Normal
    flow_variance_from_att: np.ndarray
    volume: Normal
    artery_probability: np.ndarray
    signal: np.ndarray


class Likelihood:
    """(V, G) likelihoods without and with an arterial term, for noise of a (V,) variance."""

    def __init__(self, grid: AttGrid, model: KineticModel, variance: np.ndarray) -> None:
        self.grid, self.blocks = grid, grid.blocks(model)
        self.precision, self.amplitude = np.empty((len(variance), 1), np.float32), np.empty(len(variance))
        self.plain, self.arterial = np.empty((2, len(variance), len(grid.att)), np.float32)
        usual = len(grid.att) // 3

        def fill(voxels: np.ndarray, table: Table) -> None:
            y, curve = grid.y[voxels], table.tissue[usual]
            self.amplitude[voxels] = y @ curve / (curve @ curve + 1e-30)
            self.precision[voxels, 0] = 1 / np.maximum(variance[voxels], grid.least_variance(y, table))
            _, _, plain, arterial, _ = cells(
                table, y, self.precision[voxels], grid.has_arteries, _POOLED_FLOW_VARIANCE
            )
            self.plain[voxels], self.arterial[voxels] = plain, arterial.sum(axis=0)

        grid.for_each(self.blocks, fill)
        self.widening = np.maximum(1 / (variance * self.precision[:, 0]), 1)

    def posterior(self, prior: np.ndarray, chance: np.ndarray) -> Posterior:
        """Under a (V, G) prior for ATT, and a (V,) chance of an artery."""
        att, arteries = self.grid.att.astype(float), bool(chance.mean() > _RARE)
        chance = (chance * arteries).astype(np.float32)[:, None]
        moments, signal = np.zeros((9, len(chance))), np.zeros_like(self.grid.y)

        def integrate(voxels: np.ndarray, table: Table) -> None:
            tissue, artery, plain, arterial, _ = cells(
                table, self.grid.y[voxels], self.precision[voxels], arteries
            )
            weight, flow = plain * prior[voxels] * (1 - chance[voxels]), tissue.flow
            first, second = weight * flow, weight * (flow**2 + tissue.variance)
            if artery is not None:
                share = arterial * (prior[voxels] * chance[voxels])
                volume, variance = artery.volume()
                lower = flow - artery.flow_per_volume * volume
                weight = weight + share.sum(axis=0)
                first += (share * lower).sum(axis=0)
                spread = tissue.variance + artery.flow_per_volume**2 * variance
                second += (share * (lower**2 + spread)).sum(axis=0)
                share *= artery.visible
                amount = share * volume
                signal[voxels] += (amount @ table.arteries).sum(axis=0)
                parts = share, amount, amount * volume + share * variance
                moments[6:, voxels] = [part.sum(axis=0).sum(axis=1) for part in parts]
            signal[voxels] += first @ table.tissue
            moments[:6, voxels] = (
                weight.sum(axis=1),
                weight @ att,
                weight @ att**2,
                first.sum(axis=1),
                second.sum(axis=1),
                first @ att,
            )

        self.grid.for_each(self.blocks, integrate)
        mean, square, flow, flow2, cross, probability, volume, volume2 = moments[1:] / moments[0]
        att_variance = np.maximum(square - mean**2, self.grid.step**2 / 12)
        flow_variance = np.maximum(flow2 - flow**2, 1e-8)
        shared = np.minimum((cross - flow * mean) ** 2 / att_variance, 0.9 * flow_variance)
        return Posterior(
            att=Normal(mean, att_variance),
            flow=Normal(flow, flow_variance - shared),
            flow_variance_from_att=shared,
            volume=Normal(volume, np.maximum(volume2 - volume**2, 0)),
            artery_probability=np.clip(probability, 0, 1),
            signal=signal / moments[0][:, None],
        )


def infer(likelihood: Likelihood, windows: Windows | None) -> Posterior:
    """Learn the prior of ATT, then how common arteries are, and then each voxel's posterior."""
    grid, plain, arterial = likelihood.grid, likelihood.plain, likelihood.arterial
    strength = signal_strength(likelihood.amplitude, windows)
    chance = (
        np.clip(_CHANCE_IN_GREY * np.maximum(strength, 0) ** _STEEPNESS, 0.02, 0.9) * grid.has_arteries
    ).astype(np.float32)
    mixed = plain * (1 - chance[:, None]) + arterial * chance[:, None]
    prior = (
        Pools(grid.att, strength, windows).prior(mixed) if windows else brain_prior(grid.att, strength, mixed)
    )
    if grid.has_arteries:
        without, within = (np.einsum("vg,vg->v", prior, part).astype(float) for part in (plain, arterial))
        chance = _chance_of_artery(within / (without + 1e-30), chance, windows)
    return likelihood.posterior(prior, chance)


def _chance_of_artery(bayes_factor: np.ndarray, expected: np.ndarray, windows: Windows | None) -> np.ndarray:
    """Half the ``expected`` chances, scaled to fit the brain; and half how likely arteries are nearby."""
    ratio, odds, low, high = (
        np.clip(bayes_factor, 0, 1e12),
        expected / (1 - expected.astype(float)),
        1e-5,
        100.0,
    )

    def probability(factor: np.ndarray | float) -> np.ndarray:
        return 1 - 1 / (1 + factor * odds)

    for _ in range(20):  # bisection for the scale that reproduces itself
        scale = np.sqrt(low * high)
        too_low = probability(scale * ratio).mean() > probability(scale).mean() * (1 + _SCEPTICISM)
        low, high = (scale, high) if too_low else (low, scale)
    if windows is None:
        return probability(scale)
    return (probability(scale) + windows.average(probability(scale * ratio), NEAR)) / 2
