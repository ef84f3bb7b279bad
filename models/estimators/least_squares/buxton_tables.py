"""The fast least-squares fit of Buxton's model.

It tabulates the curves that the compiled search in ``buxton_search`` starts from, runs that search on groups
of voxels, and derives the SDs from the Fisher information.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...kinetics.buxton import tissue_curve
from ...kinetics.model import apparent_t1
from ...numerics.compiled import map_chunks
from ...parameters import PARAMETERS
from ...scan.physiology import REFERENCE_CBF
from ..contract import FitInput
from ..curves import Curves, calibration_error_factor, round_t1
from .buxton_search import KNOT_ATT, KNOT_COSINE, KNOT_INVERSE_NORM, KNOT_T1, Problem, search

_T1_BOUNDS = PARAMETERS["T1map"].bounds
_T1_LEVELS = 20  # the number of tabulated T1s, if T1 is fitted
_T1_SPACING = 0.04  # if T1 is given, voxels whose T1 agrees to this fraction share a table
_MAX_CBF = PARAMETERS["cbf"].bounds[1]
_MAX_CBF_OVER_TYPICAL = 4.0  # the bound is raised to this multiple of the typical CBF, if that is higher


@dataclass(frozen=True)
class VoxelFits:
    """The best fit of each voxel.

    Attributes
    ----------
    points
        (V, 3) CBF in mL/100 g/min, and ATT and T1 in seconds. A fitted T1 is the apparent one.
    squares
        (V,) residual sums of squares over all repeats.
    information
        (6, V) upper triangle of the Fisher matrix at unit noise variance.
    predicted
        (V, K) fitted curves.
    bounds
        (3, 2) lowest and highest value of each parameter; equal for T1 unless it is fitted.
    """

    points: np.ndarray
    squares: np.ndarray
    information: np.ndarray
    predicted: np.ndarray
    bounds: np.ndarray

    def standard_deviations(self, variance: np.ndarray) -> np.ndarray:
        """Return the (3, V) SDs of CBF, ATT and T1 from the Fisher matrix, given (V,) noise variances.

        The precision of a uniform distribution between the bounds is added to the diagonal. A parameter that
        the data do not determine then gets the SD of that distribution.
        """
        # The symmetric matrix is [[a, b, c], [b, d, e], [c, e, f]]. It is inverted by Cramer's rule.
        a, b, c, d, e, f = self.information / variance
        widths = np.ptp(self.bounds, axis=1)
        # The factor keeps a singular matrix positive definite despite rounding errors.
        a, d, f = (
            x * (1 + 1e-7) + 12 / (width or 1) ** 2 for x, width in zip((a, d, f), widths, strict=True)
        )
        if not widths[2]:  # T1 is not fitted
            return np.sqrt(np.array([d, a, np.zeros_like(a)]) / (a * d - b * b))
        minors = np.array([d * f - e * e, a * f - c * c, a * d - b * b])
        determinant = (minors[2] * minors[1] - (a * e - b * c) ** 2) / a
        return np.sqrt(minors / np.maximum(determinant, 1e-14 * a * d * f))


def fit_voxels(data: FitInput, curves: Curves, bolus: np.ndarray | None, *, fit_t1: bool) -> VoxelFits:
    """Fit Buxton's model in every voxel, weighting each measurement by its number of repeats.

    Parameters
    ----------
    data, curves
        The scan, and its differences averaged over repeats.
    bolus
        (V,) bolus durations in seconds, in place of the timing table's. Each distinct value needs its own
        table, so they should be rounded.
    fit_t1
        Whether to fit the apparent T1 as well as CBF and ATT.
    """
    typical_cbf, timing, n_voxels = curves.typical_cbf(), curves.timing, len(curves.mean)
    calibration_error = calibration_error_factor(typical_cbf)
    max_cbf = max(_MAX_CBF, _MAX_CBF_OVER_TYPICAL * typical_cbf)
    # An infinite partition coefficient removes the outflow, which makes the fitted T1 the apparent one.
    partition = np.inf if fit_t1 else data.constants.partition_coefficient * calibration_error
    problem = Problem(float(timing.scheme.input_decay), float(curves.t1_blood), partition, max_cbf)
    table_t1 = apparent_t1(
        REFERENCE_CBF * calibration_error, round_t1(curves.t1_tissue, _T1_SPACING), partition
    )
    # Voxels with equal keys share a table. A key of 0 means that T1 is fitted, or that the bolus is known.
    keys = (np.zeros(n_voxels) if fit_t1 else table_t1, np.zeros(n_voxels) if bolus is None else bolus)
    groups, sqrt_weights = curves.groups(*keys), np.sqrt(curves.counts)
    results, predicted = np.empty((n_voxels, 10)), np.empty_like(curves.mean)

    @lru_cache(maxsize=4)
    def table(offset: float, t1: float, duration: float) -> tuple[np.ndarray, ...]:
        protocol = np.array(
            [timing.times + offset, np.full(len(timing), duration or timing.durations), sqrt_weights]
        )
        levels = np.geomspace(*_T1_BOUNDS, _T1_LEVELS) if fit_t1 else np.array([t1])
        return protocol, *_tabulate_knots(problem, protocol, levels, float(curves.longest_att(offset)))

    def fit_group(which: slice) -> None:
        voxels = groups[which.start]
        protocol, knots, unit_curves = table(*(key[voxels[0]] for key in (curves.offsets, *keys)))
        y = np.take(curves.mean, voxels, axis=0) * (sqrt_weights / curves.gain)
        projections = (y @ unit_curves).reshape(len(y), *knots.shape[:2])
        group_results, models = np.empty((len(y), 10)), np.empty_like(y)
        search(problem, protocol, knots, projections, y, curves.t1_tissue[voxels], group_results, models)
        results[voxels], predicted[voxels] = group_results, models * (curves.gain / sqrt_weights)

    map_chunks(fit_group, len(groups), 1, data.n_threads)
    longest_att = float(curves.longest_att(curves.offsets.max()))
    return VoxelFits(
        points=results[:, :3],
        squares=curves.scatter + results[:, 3] * curves.gain**2,
        information=np.multiply(results[:, 4:].T, curves.gain**2, order="C"),
        predicted=predicted,
        bounds=np.array([(0.0, max_cbf), (0.0, longest_att), _T1_BOUNDS if fit_t1 else (0.0, 0.0)]),
    )


def _tabulate_knots(
    problem: Problem, protocol: np.ndarray, t1: np.ndarray, longest_att: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the model at the J knots: the ATTs at which an edge of the bolus coincides with a readout.

    Parameters
    ----------
    problem, protocol
        As for ``search``.
    t1, longest_att
        (levels,) apparent T1s, and the upper bound of ATT, in seconds.

    Returns
    -------
    tuple of numpy.ndarray
        The ``knots`` that ``search`` takes, and their curves scaled to unit length, as (K, levels * J).
    """
    times, durations, sqrt_weights = protocol
    att = np.sort(np.clip(np.concatenate([[0, longest_att], times, times - durations]), 0, longest_att))
    att = att[np.diff(att, prepend=-1) > 1e-7]
    table = sqrt_weights * tissue_curve(
        problem.input_decay, times, durations, att[:, None], t1[:, None, None], problem.t1_blood
    )
    knots = np.zeros((len(t1), len(att), 4))
    knots[..., KNOT_ATT], knots[..., KNOT_T1] = att, t1[:, None]
    knots[..., KNOT_INVERSE_NORM] = 1 / np.maximum(np.linalg.norm(table, axis=2), 1e-100)
    table *= knots[..., KNOT_INVERSE_NORM, None]
    knots[:, :-1, KNOT_COSINE] = (table[:, 1:] * table[:, :-1]).sum(axis=2)
    return knots, table.reshape(-1, len(times)).T
