"""Each voxel's likelihood on a grid of ATT, with CBF and arterial volume solved in closed form.

Amplitudes are in units of the brain's typical CBF, and of the arterial volume that goes with it.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kinetics.model import CBF_PER_FLOW, KineticModel, apparent_t1
from ...numerics.compiled import map_chunks
from ..contract import FitInput
from ..curves import USUAL_CBF, Curves, flow_unit, t1_levels

# A brain's mean flow is about 0.7 of its upper quartile. The variance spans from none to three times that.
FLOW_PRIOR_MEAN, FLOW_PRIOR_VARIANCE = 0.7, 2.0
_STEP = 0.04  # seconds: below the best precision that pooling reaches
_FEWEST_POINTS = 50  # for the short transit times of small animals
_T1_SPACING = 0.03  # voxels this alike share a table; the rest is corrected afterwards
# Seconds by which label reaches a voxel's arteries before its tissue. Readouts cannot tell finer steps.
_LEADS = np.array([0.0, 0.3, 0.65])
_EARLIEST_SHARE = 1 / 3  # of ATT: however short that is, label must first travel to the arteries
_USUAL_ABV = 0.01  # the scale of the half-normal prior, at the usual CBF (Lahiri 2020)
_FEWEST_FOR_ARTERIES = 4  # one more than CBF, ATT and arterial volume
_BLOCK = 256  # voxels whose arrays stay in the processor's cache


class Table(NamedTuple):
    """Unit curves times the root of each measurement's weight.

    ``tissue`` and its ``slope`` by ATT are (G, K) if voxels share them, and else (voxels, G, K). ``arteries``
    has the H leads in front of that.
    """

    tissue: np.ndarray
    slope: np.ndarray
    arteries: np.ndarray


@dataclass(frozen=True)
class TissueCells:
    """(voxels, G): the fit of tissue alone."""

    flow: np.ndarray
    variance: np.ndarray
    log_likelihood: np.ndarray


class ArterialCells:
    """(H, voxels, G): what a non-negative arterial term adds to ``TissueCells``."""

    def __init__(self, table: Table, y: np.ndarray, precision: np.ndarray, tissue: TissueCells) -> None:
        overlap = _by_voxel((table.arteries * table.tissue).sum(axis=-1)) * precision
        self.flow_per_volume = overlap * tissue.variance
        own = _by_voxel((table.arteries**2).sum(axis=-1)) * precision
        self.visible = own > 0.01  # else the readouts could not see an artery ten times the usual
        self.sd = 1 / np.sqrt(1 + np.maximum(own - overlap * self.flow_per_volume, 0))
        self.score = (_projected(y * precision, table.arteries, table) - overlap * tissue.flow) * self.sd
        # The Bayes factor is 2 sd exp(score^2 / 2) Phi(score). It is kept as factor * exp(exponent), with
        # Mills' ratio by the approximation of Borjesson and Sundberg 1979, which is good to 0.3%.
        self.exponent = 0.5 * np.maximum(self.score, 0) ** 2
        self.density = bounded_exp(-self.exponent)
        mills = 1 / (1.657 * np.abs(self.score) + 0.8497 * np.sqrt(self.score**2 + 5.51))
        self.cumulative = mills + (self.score > 0) * (1 - mills * (1 + self.density))
        self.factor = 2 / len(_LEADS) * self.sd * self.cumulative

    def volume(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the truncated normal posterior."""
        hazard = self.density / (self.cumulative * np.float32(np.sqrt(2 * np.pi)))
        mean = np.maximum(self.score + hazard, 0)
        return mean * self.sd, np.clip(1 - hazard * mean, 0, 1) * self.sd**2


class AttGrid:
    """The grid, the data in its units, and the groups of voxels that share slice time, T1 and bolus."""

    def __init__(self, data: FitInput, curves: Curves, weights: np.ndarray, bolus: np.ndarray | None) -> None:
        longest = float(curves.longest_att(curves.offsets.max()))
        points = max(_FEWEST_POINTS, int(longest / _STEP))
        self._divide(longest, points)
        self.curves, self.roots, self.n_threads = curves, np.sqrt(weights), data.n_threads
        self.cbf_unit = curves.typical_cbf()
        self.abv_unit = _USUAL_ABV * self.cbf_unit / USUAL_CBF
        self.signal_unit = curves.gain * self.cbf_unit
        self.partition_coefficient = data.constants.partition_coefficient * flow_unit(self.cbf_unit)
        self.has_arteries = len(weights) - (bolus is not None) >= _FEWEST_FOR_ARTERIES
        self.y = (curves.mean * (self.roots / self.signal_unit)).astype(np.float32)
        levels = t1_levels(curves.t1_tissue, _T1_SPACING)
        self.t1 = apparent_t1(FLOW_PRIOR_MEAN * self.cbf_unit, levels, self.partition_coefficient)
        self.bolus = None if bolus is None else np.round(bolus / _STEP) * _STEP
        self.groups = curves.groups(self.t1, *([] if self.bolus is None else [self.bolus]), most=None)

    def _divide(self, longest: float, points: int) -> None:
        self.step = longest / points
        self.att = ((np.arange(points) + 0.5) * self.step).astype(np.float32)

    def finer(self, factor: int) -> AttGrid:
        """The same, with this many times the points."""
        twin = copy(self)
        twin._divide(self.step * len(self.att), factor * len(self.att))
        return twin

    def tables(self, model: KineticModel, voxels: np.ndarray, t1_factor: float = 1.0) -> Table:
        """(voxels, G, K) curves for a few voxels, each of which stands for its group."""
        column, att = np.s_[voxels, None, None], self.att.astype(float)[:, None]
        at = self.curves.readouts(
            self.curves.offsets[column], None if self.bolus is None else self.bolus[column]
        )
        tissue, later = (
            model.tissue(at, att + step, self.t1[column] * t1_factor) for step in (0, self.step / 4)
        )
        arrival = np.maximum(att - _LEADS[:, None, None, None], _EARLIEST_SHARE * att)
        arteries = model.artery(at, arrival) * (CBF_PER_FLOW * _USUAL_ABV / USUAL_CBF)
        parts = tissue, (later - tissue) / (self.step / 4), arteries
        return Table(*((part * self.roots).astype(np.float32) for part in parts))

    def blocks(self, model: KineticModel) -> list[tuple[np.ndarray, Table]]:
        """All voxels, a few at a time, with their table."""
        every = self.tables(model, np.array([voxels[0] for voxels in self.groups]))
        return [
            (voxels[start : start + _BLOCK], Table(*(part[..., number, :, :] for part in every)))
            for number, voxels in enumerate(self.groups)
            for start in range(0, len(voxels), _BLOCK)
        ]

    def least_variance(self, y: np.ndarray, table: Table) -> np.ndarray:
        """A floor under the noise of (N, K) curves, or a narrow peak would snap to a point of the grid."""
        usual = np.s_[..., len(self.att) // 3 :, :]
        tissue, slope = table.tissue[usual].astype(float), table.slope[usual]
        energy = (tissue**2).sum(axis=-1) + 1e-30
        turning = (
            (slope**2).sum(axis=-1) - (tissue * slope).sum(axis=-1) ** 2 / energy
        ).mean() / energy.mean()
        # A peak's SD is then 0.4 steps or more. The limits are for shapes that turn very fast, or not at all.
        return (y**2).sum(axis=1) * np.clip(turning, 0.08, 4) * (0.4 * self.step) ** 2 + 1e-8

    def for_each(
        self, blocks: list[tuple[np.ndarray, Table]], work: Callable[[np.ndarray, Table], None]
    ) -> None:
        """Call ``work(voxels, table)`` on each block."""
        map_chunks(lambda which: work(*blocks[which.start]), len(blocks), 1, self.n_threads)


def tissue_cells(
    table: Table, y: np.ndarray, precision: np.ndarray, variance: float = FLOW_PRIOR_VARIANCE
) -> TissueCells:
    """Flow is maximised over, under a weak prior: integrating it would favour long ATTs in every voxel."""
    pull = _projected(y * precision, table.tissue, table) + FLOW_PRIOR_MEAN / variance
    posterior_variance = 1 / ((table.tissue**2).sum(axis=-1) * precision + 1 / variance)
    flow = pull * posterior_variance
    return TissueCells(flow, posterior_variance, 0.5 * pull * flow)


def cells(
    table: Table, y: np.ndarray, precision: np.ndarray, arteries: bool, variance: float = FLOW_PRIOR_VARIANCE
) -> tuple[TissueCells, ArterialCells | None, np.ndarray, np.ndarray, np.ndarray]:
    """Both fits; their likelihoods, (voxels, G) and (H, voxels, G); and the (voxels, 1) log of their unit."""
    tissue = tissue_cells(table, y, precision, variance)
    artery = ArterialCells(table, y, precision, tissue) if arteries else None
    joint = tissue.log_likelihood[None] if artery is None else artery.exponent + tissue.log_likelihood
    peak = joint.max(axis=0).max(axis=1, keepdims=True)
    plain = bounded_exp(tissue.log_likelihood - peak)
    return (
        tissue,
        artery,
        plain,
        plain[None] if artery is None else bounded_exp(joint - peak) * artery.factor,
        peak,
    )


def _projected(y: np.ndarray, curves: np.ndarray, table: Table) -> np.ndarray:
    """(..., voxels, G) inner products of the data with one of a table's parts."""
    return y @ curves.swapaxes(-1, -2) if table.tissue.ndim == 2 else (curves @ y[:, :, None])[..., 0]


def _by_voxel(values: np.ndarray) -> np.ndarray:
    """(H, G) or (H, voxels, G), as the second."""
    return values.reshape(len(values), -1, values.shape[-1])


def bounded_exp(exponent: np.ndarray) -> np.ndarray:
    """Clipped so that products of two stay clear of subnormal numbers, which are slow."""
    return np.exp(np.maximum(exponent, -38))
