"""Stage 2: CBF, ATT and arterial volume by least squares, at a fixed T1.

The arterial term makes the cost a step function of ATT, so ATT is found by a grid search. At each ATT the
signal is nearly linear in the other two parameters: CBF times a tissue curve, plus arterial volume (aBV)
times an arterial curve. Voxels of similar T1 share those curves. The residuals come from each voxel's exact
model, however, so repeating the search removes the error of both approximations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable

from ...kinetics.two_compartment import ABV, ATT, CBF, T1
from ...numerics.compiled import kernel, map_chunks
from ...numerics.voxel_rows import group_voxels
from ...parameters import PARAMETERS
from ...scan.physiology import REFERENCE_CBF

Signal = Callable[[np.ndarray, float], np.ndarray]  # parameters (V, 6) and a slice offset, to signals (V, M)
MAX_CBF = PARAMETERS["cbf"].bounds[1]
MAX_ABV = PARAMETERS["abv"].bounds[1]
# The values that stage 1 assumes at first, and at which the two curves are computed.
NOMINAL_CBF = REFERENCE_CBF
NOMINAL_ABV = 0.01  # fraction
_ATT_STEP = 0.01  # seconds
_FIRST_ATT = 0.1 - 1e-6  # seconds; the shift keeps the grid off round delays, where the arterial term jumps
_LOG_T1_BIN = 0.15  # voxels within one such bin share their curves
_TIE_TOLERANCE = 0.05  # in noise variances; fits whose costs differ by less count as equally good
_NEGLIGIBLE_LOG_LIKELIHOOD = 10  # an ATT this far below the best adds nothing to the variances
_MIN_ARTERIAL_ENERGY = 1e-3  # the squared norm of an arterial curve from which aBV can be fitted
_CHUNK_VOXELS = 256


class AttSearch:
    """The grid search for one signal model.

    Its methods take parameters (V, 6) in the columns of ``FingerprintModel``, and measurements (V, M) on the
    scale of ``signal``.

    Parameters
    ----------
    signal
        The exact model of the M measurements.
    offsets
        (V,) seconds by which each voxel's slice is read after the first.
    longest_att
        (V,) where each voxel's grid ends, in seconds.
    arterial
        Whether to fit aBV. Otherwise it is 0.
    n_threads
        For the groups of voxels.
    """

    def __init__(
        self, signal: Signal, offsets: np.ndarray, longest_att: np.ndarray, arterial: bool, n_threads: int
    ) -> None:
        self.signal, self.offsets, self.longest_att = signal, offsets, longest_att
        self.arterial, self.n_threads = arterial, n_threads
        self._tables: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}

    def improve(
        self, parameters: np.ndarray, measured: np.ndarray, voxels: np.ndarray, noise_variance: np.ndarray
    ) -> None:
        """Search once, and write the best CBF, ATT and aBV of some voxels into ``parameters``.

        Parameters
        ----------
        parameters, measured
            (V, 6) and (V, M), of all voxels.
        voxels
            The indices of those to update.
        noise_variance
            (V,) of ``measured``. It decides which fits count as equally good.
        """
        found = self._search(parameters, measured, voxels, noise_variance, with_variances=False)[voxels]
        parameters[voxels, ATT] = _FIRST_ATT + _ATT_STEP * found[:, 0]
        parameters[voxels, CBF], parameters[voxels, ABV] = found[:, 1], found[:, 2]

    def variances(
        self, parameters: np.ndarray, measured: np.ndarray, noise_variance: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the variances (V,) of ``cbf``, ``att`` and ``abv``, given that (V,) of ``measured``."""
        voxels, noise_variance = np.arange(len(parameters)), np.maximum(noise_variance, 1e-30)
        found = self._search(parameters, measured, voxels, noise_variance, with_variances=True)
        # Rounding to the grid adds 1/12 of a squared step.
        return {"cbf": found[:, 4], "att": _ATT_STEP**2 * (found[:, 3] + 1 / 12), "abv": found[:, 5]}

    def _search(
        self,
        parameters: np.ndarray,
        measured: np.ndarray,
        voxels: np.ndarray,
        noise_variance: np.ndarray,
        with_variances: bool,
    ) -> np.ndarray:
        """Return the output of ``_best_fits``: (V, 3), or (V, 6) ``with_variances``.

        The other arguments are those of ``improve``. Only the rows of ``voxels`` are filled.
        """
        t1_bins = np.round(np.log(parameters[:, T1]) / _LOG_T1_BIN)
        groups = group_voxels(self.offsets[voxels], t1_bins[voxels], most=_CHUNK_VOXELS)
        result = np.empty((len(parameters), 6 if with_variances else 3))

        def search_group(which: slice) -> None:
            group = voxels[groups[which.start]]
            current, offset = parameters[group], self.offsets[group[0]]
            curves, table = self._table(current[0], offset, t1_bins[group[0]], self.longest_att[group[0]])
            size = table.shape[1]
            at = np.clip(np.round((current[:, ATT] - _FIRST_ATT) / _ATT_STEP).astype(int), 0, size - 1)
            # Fit the exact residual plus the linear model's current signal, so that its error cancels.
            linear = current[:, CBF, None] * curves[at] + current[:, ABV, None] * curves[size + at]
            target = measured[group] - self.signal(current, offset) + linear
            found = np.zeros((len(group), result.shape[1]))
            _best_fits(target @ curves.T, table, noise_variance[group], found)
            result[group] = found

        map_chunks(search_group, len(groups), 1, self.n_threads)
        return result

    def _table(
        self, example: np.ndarray, offset: float, t1_bin: float, longest_att: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compute, once for each slice and T1 bin, the two curves at each of G grid points.

        Parameters
        ----------
        example
            (6,) any voxel's parameters, for the MT rate and the flip angle.
        offset, longest_att
            The slice's time offset and the end of the grid, in seconds.
        t1_bin
            Log T1 in units of ``_LOG_T1_BIN``.

        Returns
        -------
        curves : numpy.ndarray
            (2G, M) the tissue curves for a CBF of 1, followed by the arterial curves for an aBV of 1.
        table : numpy.ndarray
            (4, G) as ``_best_fits`` takes it.
        """
        if (offset, t1_bin) not in self._tables:
            grid = np.arange(_FIRST_ATT, max(longest_att, 2 * _FIRST_ATT), _ATT_STEP)
            # The first point has no blood signal, and is subtracted from the others.
            points = np.tile(example, (2 * len(grid) + 1, 1))
            points[:, [CBF, ABV]], points[:, T1] = 0, np.exp(t1_bin * _LOG_T1_BIN)
            points[1:, ATT] = np.tile(grid, 2)
            points[1 : len(grid) + 1, CBF], points[len(grid) + 1 :, ABV] = NOMINAL_CBF, NOMINAL_ABV
            signals = self.signal(points, offset)
            curves = (signals[1:] - signals[0]) / (points[1:, CBF] + points[1:, ABV])[:, None]
            tissue, artery = np.split(curves, 2)
            tt, ta, aa = (
                np.einsum("gm,gm->g", *pair)
                for pair in ((tissue, tissue), (tissue, artery), (artery, artery))
            )
            # At an ATT for which no readout finds label in the arteries, aBV has no effect and is held at 0.
            free = self.arterial & (aa > _MIN_ARTERIAL_ENERGY)
            table = [tt * (1 + 1e-9) + 1e-20, ta * free, np.where(free, aa, 1.0), MAX_ABV * free]
            self._tables[offset, t1_bin] = curves, np.array(table)
        return self._tables[offset, t1_bin]


@kernel
def _best_fits(products: np.ndarray, table: np.ndarray, noise_variance: np.ndarray, out: np.ndarray) -> None:
    """Solve for bounded CBF and aBV at each of G grid points, and write each voxel's best fit into ``out``.

    Parameters
    ----------
    products
        (V, 2G) inner products of the data with the tissue curves, and then with the arterial curves.
    table
        (4, G) the inner products tissue-tissue (tt), tissue-artery (ta) and artery-artery (aa), and the
        upper bound of aBV.
    noise_variance
        (V,) of the data.
    out
        (V, 3) for the grid index, CBF and aBV; or (V, 6) for their variances too. Those are averaged over
        the grid, each point weighted by its likelihood.
    """
    tt, ta, aa, max_abv = table[0], table[1], table[2], table[3]
    size = len(tt)
    over_tt, over_aa, over_det = 1 / tt, 1 / aa, 1 / (tt * aa - ta * ta)
    cbf, abv, explained = np.empty(size), np.empty(size), np.empty(size)
    for voxel in range(len(products)):
        tissue, artery = products[voxel, :size], products[voxel, size:]
        for i in range(size):
            # Clip the joint solution's aBV (v), then solve for CBF (f) and for aBV in turn, within bounds.
            v = min(max((tt[i] * artery[i] - ta[i] * tissue[i]) * over_det[i], 0.0), max_abv[i])
            f = min(max((tissue[i] - ta[i] * v) * over_tt[i], 0.0), MAX_CBF)
            v = min(max((artery[i] - ta[i] * f) * over_aa[i], 0.0), max_abv[i])
            cbf[i], abv[i] = f, v
            explained[i] = f * (2 * tissue[i] - f * tt[i] - 2 * v * ta[i]) + v * (2 * artery[i] - v * aa[i])
        best, highest = _best_grid_point(explained, abv, noise_variance[voxel])
        out[voxel, 0], out[voxel, 1], out[voxel, 2] = best, cbf[best], abv[best]
        if out.shape[1] == 3:
            continue
        total = att_sum = cbf_sum = abv_sum = 0.0
        for i in range(size):
            below_best = (highest - explained[i]) / (2 * noise_variance[voxel])
            if below_best < _NEGLIGIBLE_LOG_LIKELIHOOD:
                weight, scale = np.exp(-below_best), noise_variance[voxel] * over_det[i]
                total += weight
                att_sum += weight * (i - best) ** 2
                # The variance at one ATT is capped, since it is unbounded where the two curves are alike.
                cbf_sum += weight * ((cbf[i] - cbf[best]) ** 2 + min(scale * aa[i], MAX_CBF**2 / 12))
                abv_sum += weight * ((abv[i] - abv[best]) ** 2 + min(scale * tt[i], NOMINAL_ABV**2 * 4))
        out[voxel, 3], out[voxel, 4], out[voxel, 5] = att_sum / total, cbf_sum / total, abv_sum / total


@register_jitable
def _best_grid_point(explained: np.ndarray, abv: np.ndarray, noise_variance: float) -> tuple[int, float]:
    """Return the index of the ATT to report, and the highest of the explained sums of squares (G,).

    Between two delays, a later ATT with a larger aBV fits almost equally well. The middle of such a plateau
    is reported. If its first point has an aBV near 0, the data need no arteries, and that point is reported.
    """
    first, highest = 0, explained[0]
    for i in range(len(explained)):
        if explained[i] > highest:
            first, highest = i, explained[i]
    last, as_good = first, highest - 1e-7 * abs(highest) - _TIE_TOLERANCE * noise_variance
    while first > 0 and explained[first - 1] >= as_good:
        first -= 1
    while last < len(explained) - 1 and explained[last + 1] >= as_good:
        last += 1
    if first < last and abv[first] < 1.5 * (abv[first + 1] - abv[first]):
        return first, highest
    return (first + last) // 2, highest
