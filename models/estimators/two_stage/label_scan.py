"""The second stage: CBF, ATT and arterial volume by least squares, at a fixed T1.

The arterial term makes the cost a step function of ATT, so ATT is scanned. At each value the signal is
nearly linear in the other two. Voxels of like T1 share those linear shapes, but residuals come from each
voxel's exact model, so that repeating the scan removes the error of both approximations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable

from ...kinetics.two_compartment import ABV, ATT, CBF, T1
from ...numerics.compiled import kernel, map_chunks
from ...numerics.grouping import alike_voxels
from ...parameters import PARAMETERS
from ..curves import USUAL_CBF

Signal = Callable[[np.ndarray, float], np.ndarray]  # parameters (V, 6) and a slice offset, to (V, M)
HIGHEST_CBF, HIGHEST_ABV = PARAMETERS["cbf"].bounds[1], PARAMETERS["abv"].bounds[1]
NOMINAL_ABV = 0.01
_ATT_STEP = 0.01
_SHORTEST_ATT = 0.1 - 1e-6  # keeps the grid off round delays, where the arterial term jumps
_T1_SPACING = 0.15
_CHUNK = 256


@register_jitable
def _best_position(gain: np.ndarray, abv: np.ndarray, variance: float) -> tuple[int, float]:
    """Where on the grid the fit is best, and its gain.

    Between two delays, a later ATT with more arterial volume fits all but equally well. Of such a run the
    middle is taken, unless its first fit needs no arteries.
    """
    first, top = 0, gain[0]
    for a in range(len(gain)):
        if gain[a] > top:
            first, top = a, gain[a]
    last, as_good = first, top - 1e-7 * abs(top) - 0.05 * variance
    while first > 0 and gain[first - 1] >= as_good:
        first -= 1
    while last < len(gain) - 1 and gain[last + 1] >= as_good:
        last += 1
    if first < last and abv[first] < 1.5 * (abv[first + 1] - abv[first]):
        return first, top
    return (first + last) // 2, top


@kernel
def _best_fits(products: np.ndarray, table: np.ndarray, variance: np.ndarray, out: np.ndarray) -> None:
    """Write each voxel's best grid position, CBF and arterial volume, and given room, their variances.

    ``products`` (V, 2G) are the data times the tissue and the arterial shapes. ``table`` holds the shapes'
    inner products and the highest arterial volume, for each ATT. Variances count every ATT that fits well.
    """
    gg, gh, hh, highest_abv = table[0], table[1], table[2], table[3]
    size = len(gg)
    over_gg, over_hh, over_det = 1 / gg, 1 / hh, 1 / (gg * hh - gh * gh)
    cbf, abv, gain = np.empty(size), np.empty(size), np.empty(size)
    for voxel in range(len(products)):
        g, h = products[voxel, :size], products[voxel, size:]
        for a in range(size):
            v = min(max((gg[a] * h[a] - gh[a] * g[a]) * over_det[a], 0.0), highest_abv[a])
            f = min(max((g[a] - gh[a] * v) * over_gg[a], 0.0), HIGHEST_CBF)
            v = min(max((h[a] - gh[a] * f) * over_hh[a], 0.0), highest_abv[a])
            cbf[a], abv[a] = f, v
            gain[a] = f * (2 * g[a] - f * gg[a] - 2 * v * gh[a]) + v * (2 * h[a] - v * hh[a])
        best, top = _best_position(gain, abv, variance[voxel])
        out[voxel, 0], out[voxel, 1], out[voxel, 2] = best, cbf[best], abv[best]
        if out.shape[1] == 3:
            continue
        total = spread_a = spread_f = spread_v = 0.0
        for a in range(size):
            deficit = (top - gain[a]) / (2 * variance[voxel])
            if deficit < 10:
                weight, noise = np.exp(-deficit), variance[voxel] * over_det[a]
                total += weight
                spread_a += weight * (a - best) ** 2
                spread_f += weight * ((cbf[a] - cbf[best]) ** 2 + min(noise * hh[a], HIGHEST_CBF**2 / 12))
                spread_v += weight * ((abv[a] - abv[best]) ** 2 + min(noise * gg[a], NOMINAL_ABV**2 * 4))
        out[voxel, 3], out[voxel, 4], out[voxel, 5] = spread_a / total, spread_f / total, spread_v / total


class LabelScan:
    """Fits of one signal model. Parameters have the simulator's columns."""

    def __init__(
        self, signal: Signal, offsets: np.ndarray, longest_att: np.ndarray, arterial: bool, n_threads: int
    ) -> None:
        self.signal, self.offsets, self.longest_att = signal, offsets, longest_att
        self.arterial, self.n_threads = arterial, n_threads
        self._tables: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}

    def improve(
        self, parameters: np.ndarray, measured: np.ndarray, voxels: np.ndarray, noise: np.ndarray
    ) -> None:
        """Move these voxels' CBF, ATT and arterial volume, in place, toward their best fit."""
        found = self._scan(parameters, measured, voxels, noise, 3)[voxels]
        parameters[voxels, ATT] = _SHORTEST_ATT + _ATT_STEP * found[:, 0]
        parameters[voxels, CBF], parameters[voxels, ABV] = found[:, 1], found[:, 2]

    def variances(
        self, parameters: np.ndarray, measured: np.ndarray, noise: np.ndarray
    ) -> dict[str, np.ndarray]:
        """By BIDS suffix, for a noise variance (V,) of ``measured``."""
        found = self._scan(parameters, measured, np.arange(len(parameters)), np.maximum(noise, 1e-30), 6)
        return {"cbf": found[:, 4], "att": _ATT_STEP**2 * (found[:, 3] + 1 / 12), "abv": found[:, 5]}

    def _scan(
        self, parameters: np.ndarray, measured: np.ndarray, voxels: np.ndarray, noise: np.ndarray, width: int
    ) -> np.ndarray:
        levels = np.round(np.log(parameters[:, T1]) / _T1_SPACING)
        groups = [voxels[group] for group in alike_voxels(self.offsets[voxels], levels[voxels], most=_CHUNK)]
        result = np.empty((len(parameters), width))

        def run(which: slice) -> None:
            group = groups[which.start]
            current, offset = parameters[group], self.offsets[group[0]]
            shapes, table = self._table(current[0], offset, levels[group[0]], self.longest_att[group[0]])
            size = table.shape[1]
            at = np.clip(np.round((current[:, ATT] - _SHORTEST_ATT) / _ATT_STEP).astype(int), 0, size - 1)
            linear = current[:, CBF, None] * shapes[at] + current[:, ABV, None] * shapes[size + at]
            target = measured[group] - self.signal(current, offset) + linear
            found = np.zeros((len(group), width))
            _best_fits(target @ shapes.T, table, noise[group], found)
            result[group] = found

        map_chunks(run, len(groups), 1, self.n_threads)
        return result

    def _table(
        self, example: np.ndarray, offset: float, level: float, longest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The tissue shapes above the arterial ones (2G, M), and the table that ``_best_fits`` takes."""
        if (offset, level) not in self._tables:
            grid = np.arange(_SHORTEST_ATT, max(longest, 2 * _SHORTEST_ATT), _ATT_STEP)
            points = np.tile(example, (2 * len(grid) + 1, 1))
            points[:, [CBF, ABV]], points[:, T1] = 0, np.exp(level * _T1_SPACING)
            points[1:, ATT] = np.tile(grid, 2)
            points[1 : len(grid) + 1, CBF], points[len(grid) + 1 :, ABV] = USUAL_CBF, NOMINAL_ABV
            signals = self.signal(points, offset)
            shapes = (signals[1:] - signals[0]) / (points[1:, CBF] + points[1:, ABV])[:, None]
            g, h = np.split(shapes, 2)
            gg, gh, hh = (np.einsum("gm,gm->g", a, b) for a, b in ((g, g), (g, h), (h, h)))
            # Where no readout meets label in the arteries, their volume cannot be told and is held at 0.
            free = self.arterial & (hh > 1e-3)
            table = [gg * (1 + 1e-9) + 1e-20, gh * free, np.where(free, hh, 1.0), HIGHEST_ABV * free]
            self._tables[offset, level] = shapes, np.array(table)
        return self._tables[offset, level]
