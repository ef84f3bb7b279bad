"""The posterior on the ATT grid, under priors for ATT and for arteries that are learnt from the scan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..spatial.predictors import NEAR, Normal, Windows
from ..spatial.shrinkage import att_centre, att_prior
from .att_grid import ArterialCells, AttGrid, Table, TissueCells, tissue_cells

_USUAL_ATT = 1.3
_SEARCH_SDS = (0.6, 0.3, 0.13)  # seconds: how far each round looks from the neighbours' ATT
_LOCAL_FLOW_VARIANCE = 0.04
_SURPRISE = 0.02  # the prior probability that a voxel's ATT has nothing to do with its neighbours'
_SCEPTICISM = 0.05  # the share of voxels added as having no artery, when learning how common arteries are
_RARE = 1e-3
_TINY = 1e-30


@dataclass(frozen=True)
class Posterior:
    """(V,) moments in the grid's units, and the (V, K) arterial signal.

    ``flow.variance`` leaves out ``flow_variance_from_att``, which neighbours share, so smoothing keeps it.
    """

    att: Normal
    flow: Normal
    flow_variance_from_att: np.ndarray
    volume: Normal
    artery_probability: np.ndarray
    arterial_signal: np.ndarray


class Glimpse(NamedTuple):
    """(V,) normal observations of ATT that move a prior as the likelihood does, and by-products."""

    att: Normal
    flow: np.ndarray
    chance_of_artery: np.ndarray


class Likelihood:
    """(V, G) likelihoods without and with an arterial term, for noise of a (V,) variance."""

    def __init__(self, grid: AttGrid, variance: np.ndarray) -> None:
        self.grid = grid
        self.precision = np.empty((len(variance), 1), np.float32)
        self.plain, self.arterial = np.empty((2, len(variance), len(grid.att)), np.float32)

        def fill(voxels: np.ndarray, table: Table) -> None:
            # A peak narrower than the grid's step would snap to the nearest point, and so it is widened.
            usual = len(grid.att) // 3
            sharpest = table.information[usual:].mean() / (
                (table.tissue[usual:] ** 2).sum(axis=1).mean() + _TINY
            )
            energy = (grid.y[voxels] ** 2).sum(axis=1)
            floor = energy * max(min(sharpest, 4) * (0.4 * grid.step) ** 2, 2e-5) + 1e-8
            self.precision[voxels, 0] = 1 / np.maximum(variance[voxels], floor)
            _, _, plain, arterial = self._cells(voxels, table, grid.has_arteries)
            self.plain[voxels], self.arterial[voxels] = plain, arterial.sum(axis=0)

        grid.for_each_block(fill)
        self.widening = np.maximum(1 / (variance * self.precision[:, 0]), 1)

    def _cells(
        self, voxels: np.ndarray, table: Table, arteries: bool
    ) -> tuple[TissueCells, ArterialCells | None, np.ndarray, np.ndarray]:
        y, precision = self.grid.y[voxels], self.precision[voxels]
        tissue = tissue_cells(table, y, precision)
        if not arteries:
            plain = _exp(tissue.log_likelihood - tissue.log_likelihood.max(axis=1, keepdims=True))
            return tissue, None, plain, plain[None]
        artery = ArterialCells(table, y, precision, tissue)
        joint = artery.exponent + tissue.log_likelihood
        peak = joint.max(axis=0).max(axis=1, keepdims=True)
        return tissue, artery, _exp(tissue.log_likelihood - peak), _exp(joint - peak) * artery.factor

    def observe(self, centre: np.ndarray, sd: float, windows: Windows | None) -> Glimpse:
        """What the likelihood says about ATTs within a few ``sd`` of a (V,) centre."""
        att = self.grid.att
        powers = np.array([np.ones_like(att), att]).T
        sums, (information, along, norm) = np.empty((3, len(centre), 2)), np.empty((3, len(centre)))

        def integrate(voxels: np.ndarray, table: Table) -> None:
            prior = _exp((att - centre[voxels, None].astype(np.float32)) ** 2 * (-0.5 / sd**2))
            sums[0, voxels] = prior @ powers
            sums[1, voxels] = (prior * self.plain[voxels]) @ powers
            sums[2, voxels] = (prior * self.arterial[voxels]) @ powers
            information[voxels] = prior @ table.information
            curve = prior @ table.tissue
            along[voxels], norm[voxels] = ((curve * x).sum(axis=1) for x in (self.grid.y[voxels], curve))

        self.grid.for_each_block(integrate)
        norm = norm / sums[0, :, 0] ** 2 + 1e-6
        flow = along / sums[0, :, 0] / norm
        if windows is not None:
            own = 0.5 / (1 + 1 / (_LOCAL_FLOW_VARIANCE * norm * self.precision[:, 0]))
            flow = own * flow + (1 - own) * windows.average(flow, NEAR)
        chance = np.zeros(len(centre))
        if self.grid.has_arteries:
            chance = _chance_of_artery(sums[1, :, 0], sums[2, :, 0], windows)
        total, first = ((1 - chance[:, None]) * sums[1] + chance[:, None] * sums[2]).T
        before, after = sums[0, :, 1] / sums[0, :, 0], first / total
        # Taken under the prior: at the voxel's own estimate, its errors would bias a weighted mean.
        information *= flow**2 * self.precision[:, 0] / sums[0, :, 0]
        variance = 1 / (information + 0.1)
        reach = 3 * np.sqrt(variance)
        observed = after + np.clip((after - before) * variance / sd**2, -reach, reach)
        return Glimpse(Normal(observed, variance), flow, chance)

    def posterior(self, prior: Normal, chance: np.ndarray) -> Posterior:
        """Under a heavy-tailed prior for ATT, and a (V,) chance of an artery."""
        att, arteries = self.grid.att, bool(chance.mean() > _RARE)
        scale = np.maximum(prior.variance, (0.5 * self.grid.step) ** 2).astype(np.float32)[:, None]
        centre, chance = (x.astype(np.float32)[:, None] for x in (prior.mean, chance * arteries))
        moments, signal = np.zeros((9, len(scale))), np.zeros_like(self.grid.y)

        def integrate(voxels: np.ndarray, table: Table) -> None:
            tissue, artery, plain, arterial = self._cells(voxels, table, arteries)
            offset = att - centre[voxels]
            falloff = 1 + offset**2 / (5 * scale[voxels])  # Student's t, with 5 degrees of freedom
            density = 0.38 / (np.sqrt(scale[voxels]) * falloff * falloff * falloff) + _SURPRISE / att[-1]
            weight, flow = plain * density * (1 - chance[voxels]), tissue.flow
            first, second = weight * flow, weight * (flow**2 + tissue.variance)
            if artery is not None:
                share = arterial * (density * chance[voxels])
                volume, variance = artery.volume()
                lower = flow - artery.flow_per_volume * volume
                weight = weight + share.sum(axis=0)
                first += (share * lower).sum(axis=0)
                spread = tissue.variance + artery.flow_per_volume**2 * variance
                second += (share * (lower**2 + spread)).sum(axis=0)
                share *= artery.visible
                amount = share * volume
                signal[voxels] = (amount @ table.arteries).sum(axis=0)
                parts = share, amount, amount * volume + share * variance
                moments[6:, voxels] = [part.sum(axis=0).sum(axis=1) for part in parts]
            terms = weight, weight * offset, weight * offset**2, first, second, first * offset
            moments[:6, voxels] = [term.sum(axis=1) for term in terms]

        self.grid.for_each_block(integrate)
        shift, shift2, flow, flow2, cross, probability, volume, volume2 = moments[1:] / moments[0]
        att_variance = np.maximum(shift2 - shift**2, self.grid.step**2 / 12)
        flow_variance = np.maximum(flow2 - flow**2, 1e-8)
        shared = np.minimum((cross - flow * shift) ** 2 / att_variance, 0.9 * flow_variance)
        return Posterior(
            att=Normal(prior.mean + shift, att_variance),
            flow=Normal(flow, flow_variance - shared),
            flow_variance_from_att=shared,
            volume=Normal(volume, np.maximum(volume2 - volume**2, 0)),
            artery_probability=np.clip(probability, 0, 1),
            arterial_signal=signal / moments[0][:, None],
        )


def infer(likelihood: Likelihood, windows: Windows | None) -> Posterior:
    """Alternate between what each voxel says about its ATT and what its neighbours say."""
    att = likelihood.grid.att
    centre = np.full(len(likelihood.plain), min(_USUAL_ATT, att[-1] / 2))
    for sd in _SEARCH_SDS[:-1]:
        glimpse = likelihood.observe(centre, sd, windows)
        centre = np.clip(att_centre(glimpse.att, glimpse.flow, windows), att[0], att[-1])
    glimpse = likelihood.observe(centre, _SEARCH_SDS[-1], windows)
    prior = att_prior(glimpse.att, glimpse.flow, windows).prior()
    return likelihood.posterior(
        Normal(np.clip(prior.mean, att[0], att[-1]), prior.variance), glimpse.chance_of_artery
    )


def _chance_of_artery(plain: np.ndarray, arterial: np.ndarray, windows: Windows | None) -> np.ndarray:
    """Half how common arteries are in the brain, and half how likely they are nearby."""
    ratio, low, high = np.clip(arterial / (plain + _TINY), 0, 1e12), 1e-5, 0.98

    def probability(chance: float) -> np.ndarray:
        return chance * ratio / (1 + chance * (ratio - 1))

    for _ in range(20):  # bisection for the share that reproduces itself
        common = np.sqrt(low * high)
        low, high = (
            (common, high) if probability(common).mean() > common * (1 + _SCEPTICISM) else (low, common)
        )
    if windows is None:
        return np.full(len(ratio), common)
    return (common + windows.average(probability(common), NEAR)) / 2


def _exp(exponent: np.ndarray) -> np.ndarray:
    """Clipped so that products of two stay clear of subnormal numbers, which are slow."""
    return np.exp(np.maximum(exponent, -38))
