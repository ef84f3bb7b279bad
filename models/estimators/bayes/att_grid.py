"""Each voxel's likelihood on a grid of ATT, with CBF and arterial volume solved in closed form.

Amplitudes are in units of the brain's typical CBF, and of the arterial volume that goes with it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kinetics.model import CBF_PER_FLOW, apparent_t1
from ...numerics.compiled import map_chunks
from ..contract import FitInput
from ..curves import USUAL_CBF, Curves, flow_unit, t1_levels

FLOW_PRIOR_MEAN, FLOW_PRIOR_VARIANCE = 0.7, 2.0
_STEP = 0.04  # seconds
_FEWEST_POINTS = 50
_T1_SPACING = 0.03
# Seconds by which label may reach a voxel's arteries before its tissue, each equally likely. Many leads
# look alike to the readouts, so three of them are fitted, each standing for those that it is most like.
_LEADS = np.r_[0.0, 0.0, np.linspace(0, 0.8, 17)]
_FITTED_LEADS = [0, 8, 15]
_USUAL_ABV = 0.01  # the scale of the half-normal prior, at the usual CBF
_FEWEST_FOR_ARTERIES = 4
_BLOCK = 256


class Table(NamedTuple):
    """Unit curves times the root of each measurement's weight: tissue (G, K) and arteries (H, G, K)."""

    tissue: np.ndarray
    arteries: np.ndarray
    lead_chances: np.ndarray  # (H, G)
    information: np.ndarray  # (G,) about ATT, at unit flow and noise, with flow unknown


@dataclass(frozen=True)
class TissueCells:
    """(voxels, G): the fit of tissue alone."""

    flow: np.ndarray
    variance: np.ndarray
    log_likelihood: np.ndarray


class ArterialCells:
    """(H, voxels, G): what a non-negative arterial term adds to ``TissueCells``."""

    def __init__(self, table: Table, y: np.ndarray, precision: np.ndarray, tissue: TissueCells) -> None:
        overlap = (table.arteries * table.tissue).sum(axis=2)[:, None] * precision
        self.visible = table.arteries.sum(axis=2)[:, None] > 0
        self.flow_per_volume = overlap * tissue.variance
        own = (table.arteries**2).sum(axis=2)[:, None] * precision
        self.sd = 1 / np.sqrt(1 + np.maximum(own - overlap * self.flow_per_volume, 0))
        self.score = ((y * precision) @ table.arteries.transpose(0, 2, 1) - overlap * tissue.flow) * self.sd
        # The Bayes factor is 2 sd exp(score^2 / 2) Phi(score). It is kept as factor * exp(exponent), with
        # Mills' ratio by the approximation of Borjesson and Sundberg 1979, which is good to 0.3%.
        self.exponent = 0.5 * np.maximum(self.score, 0) ** 2
        self.density = np.exp(-np.minimum(self.exponent, 40))
        mills = 1 / (1.657 * np.abs(self.score) + 0.8497 * np.sqrt(self.score**2 + 5.51))
        self.cumulative = mills + (self.score > 0) * (1 - mills * (1 + self.density))
        self.factor = 2 * table.lead_chances[:, None] * self.sd * self.cumulative

    def volume(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the truncated normal posterior."""
        hazard = 0.39894 * self.density / self.cumulative
        mean = np.maximum(self.score + hazard, 0)
        return mean * self.sd, np.clip(1 - hazard * mean, 0, 1) * self.sd**2


class AttGrid:
    """The grid, and the tables of each group of voxels that share slice time, T1 and bolus."""

    def __init__(self, data: FitInput, curves: Curves, weights: np.ndarray, bolus: np.ndarray | None) -> None:
        longest = float(curves.longest_att(curves.offsets.max()))
        points = max(_FEWEST_POINTS, int(longest / _STEP))
        self.step = longest / points
        self.att = ((np.arange(points) + 0.5) * self.step).astype(np.float32)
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
        keys = (self.t1,) if self.bolus is None else (self.t1, self.bolus)
        self.groups = [(voxels, self._table(voxels[0])) for voxels in curves.groups(*keys)]

    def _table(self, voxel: int) -> Table:
        model, att = self.curves.model, self.att.astype(float)[:, None]
        at = self.curves.readouts(
            self.curves.offsets[voxel], None if self.bolus is None else self.bolus[voxel]
        )
        tissue, slope, _ = np.array(model.tissue_gradient(at, att, self.t1[voxel])) * self.roots
        along = (tissue * slope).sum(axis=1) ** 2 / ((tissue**2).sum(axis=1) + 1e-30)
        information = np.maximum((slope**2).sum(axis=1) - along, 0)
        arrival = np.maximum(att - _LEADS[:, None, None], att / 3)
        arteries = model.artery(at, arrival) * self.roots
        present = arteries > 0
        distances = (present[:, None] != present[_FITTED_LEADS]).sum(axis=3)
        nearest = distances == distances.min(axis=1, keepdims=True)
        chances = (nearest / nearest.sum(axis=1, keepdims=True)).mean(axis=0)
        arteries = arteries[_FITTED_LEADS] * (CBF_PER_FLOW * _USUAL_ABV / USUAL_CBF)
        return Table(*(array.astype(np.float32) for array in (tissue, arteries, chances, information)))

    def for_each_block(self, work: Callable[[np.ndarray, Table], None]) -> None:
        """Call ``work(voxels, table)`` on blocks small enough for the processor's cache."""
        blocks = list(self._blocks())
        map_chunks(lambda which: work(*blocks[which.start]), len(blocks), 1, self.n_threads)

    def _blocks(self) -> Iterator[tuple[np.ndarray, Table]]:
        for voxels, table in self.groups:
            for start in range(0, len(voxels), _BLOCK):
                yield voxels[start : start + _BLOCK], table


def tissue_cells(table: Table, y: np.ndarray, precision: np.ndarray) -> TissueCells:
    """Flow is maximised over, under a weak prior: integrating it would favour long ATTs in every voxel."""
    pull = (y * precision) @ table.tissue.T + FLOW_PRIOR_MEAN / FLOW_PRIOR_VARIANCE
    variance = 1 / ((table.tissue**2).sum(axis=1) * precision + 1 / FLOW_PRIOR_VARIANCE)
    flow = pull * variance
    return TissueCells(flow, variance, 0.5 * pull * flow)
