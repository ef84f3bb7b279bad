"""Voxelwise least squares for any kinetic model: a grid search for the start, then Levenberg-Marquardt."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.compiled import map_chunks
from ...scan.constants import Constants
from ...scan.physiology import REFERENCE_CBF
from ..contract import FitInput
from ..curves import Curves, calibration_error_factor, round_t1
from ..solver import covariance, levenberg_marquardt

# The cost has a kink wherever an edge of the bolus crosses a readout, and may have a minimum between any two.
_ATT_GRID_STEP = 0.02  # seconds; well under the distance between two kinks
_N_STARTS = 3  # the fit is started once from each third of the ATT range
_GRID_FRACTIONS = (0.15, 0.5, 0.85)  # grid points of each further parameter, as fractions of its range
_T1_GROUP_WIDTH = 0.04  # relative; voxels this close in T1 share one grid of curves
_UNIFORM_PRECISION = 12  # the inverse variance of a uniform distribution of width 1
_COVARIANCE_DAMPING = 1e-7  # keeps a nearly singular Fisher matrix invertible


@dataclass(frozen=True)
class GeneralFits:
    """The best fit of P parameters to K distinct measurements, in each of V voxels.

    Attributes
    ----------
    points
        (V, P) the fitted values.
    bounds
        (P, 2) the lowest and highest value allowed.
    information
        (V, P, P) Fisher matrices for a noise variance of 1.
    predicted
        (V, K) the fitted curves.
    squares
        (V,) residual sums of squares over all repeats.
    """

    points: np.ndarray
    bounds: np.ndarray
    information: np.ndarray
    predicted: np.ndarray
    squares: np.ndarray

    def standard_deviations(self, variance: np.ndarray) -> np.ndarray:
        """Return the SD (P, V) of each parameter, given each voxel's noise variance (V,).

        A parameter that the data do not determine gets the SD of a uniform distribution between its bounds.
        """
        widths = np.ptp(self.bounds, axis=1)
        relative_information = self.information / variance[:, None, None] * np.outer(widths, widths)
        relative_covariance = covariance(relative_information, _UNIFORM_PRECISION, _COVARIANCE_DAMPING)
        return (np.sqrt(np.abs(np.einsum("vpp->vp", relative_covariance))) * widths).T


def fit_any_model(
    data: FitInput, curves: Curves, bolus: np.ndarray | None, free: Sequence[str]
) -> GeneralFits:
    """Fit the kinetic model of ``curves`` to every voxel, and return the best fit of several starts.

    Parameters
    ----------
    data
        Gives the constants and the number of threads.
    curves
        The difference signals (V, K) averaged over repeats, with their timing and kinetic model.
    bolus
        (V,) bolus durations in seconds, or None to use the timing table's. Round them: each distinct value
        needs its own grid of curves.
    free
        The names of the parameters to fit. The first two are ``cbf`` and ``att``.
    """
    cbf_unit = calibration_error_factor(curves.typical_cbf())
    bounds = np.array([curves.model.parameters[name].bounds for name in free])
    groups = curves.groups(round_t1(curves.t1_tissue, _T1_GROUP_WIDTH), *([] if bolus is None else [bolus]))
    points, predicted = np.empty((len(curves.mean), len(free))), np.empty_like(curves.mean)
    information = np.empty((*points.shape, len(free)))

    def fit_group(which: slice) -> None:
        voxels = groups[which.start]
        offset, t1 = curves.offsets[voxels[0]], curves.t1_tissue[voxels]
        group_bounds = np.array([bounds[0], (0, curves.longest_att(offset)), *bounds[2:]])
        fixed = {"slice_offset": offset, "bolus": None if bolus is None else bolus[voxels[0]]}
        model = _WeightedModel(curves, data.constants, free, group_bounds, fixed)
        points[voxels] = best = model.fit(curves.mean[voxels] * model.weights / cbf_unit, t1)
        jacobian = model.jacobian(best, t1) * np.r_[1, np.full(len(free) - 1, cbf_unit)]
        information[voxels] = jacobian.swapaxes(1, 2) @ jacobian
        predicted[voxels] = cbf_unit * model.signal(best, t1) / model.weights

    map_chunks(fit_group, len(groups), 1, data.n_threads)
    points[:, 0] *= cbf_unit
    bounds[:2, 1] = cbf_unit * bounds[0, 1], curves.longest_att(curves.offsets.max())
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ curves.counts
    return GeneralFits(points, bounds, information, predicted, squares)


class _WeightedModel:
    """The kinetic model of voxels that share a slice time and a bolus duration.

    Each measurement is weighted by the square root of its number of repeats.

    Parameters
    ----------
    curves, constants
        Give the kinetic model, the timing and the repeats; and the physical constants.
    free, bounds
        The names of the P fitted parameters, and their limits (P, 2).
    fixed
        Further keyword arguments of the kinetic model, which all the voxels share.
    """

    def __init__(
        self,
        curves: Curves,
        constants: Constants,
        free: Sequence[str],
        bounds: np.ndarray,
        fixed: dict[str, Any],
    ) -> None:
        self.model, self.timing, self.constants = curves.model, curves.timing, constants
        self.free, self.bounds, self.fixed = free, bounds, fixed
        self.weights = np.sqrt(curves.counts)

    def signal(self, points: np.ndarray, t1: np.ndarray | float) -> np.ndarray:
        """Return the weighted signal (V, K) of parameters (V, P). ``t1`` is used unless T1 is fitted."""
        return self.weights * self.model.signal(self.timing, self.constants, **self._arguments(points, t1))

    def jacobian(self, points: np.ndarray, t1: np.ndarray) -> np.ndarray:
        """Return the derivatives (V, K, P) of ``signal``."""
        slopes = self.model.jacobian(self.timing, self.constants, by=self.free, **self._arguments(points, t1))
        return self.weights[:, None] * slopes

    def fit(self, measured: np.ndarray, t1: np.ndarray) -> np.ndarray:
        """Fit weighted data (V, K) from each start, and return the parameters (V, P) of the lowest cost."""
        fits = [
            levenberg_marquardt(
                lambda points, voxels: self.signal(points, t1[voxels]),
                lambda points, voxels: self.jacobian(points, t1[voxels]),
                measured,
                start,
                self.bounds,
            )
            for start in self._starts(measured, t1[0])
        ]
        minima, costs = zip(*fits, strict=True)
        return np.array(minima)[np.argmin(costs, axis=0), np.arange(len(measured))]

    def _arguments(self, points: np.ndarray, t1: np.ndarray | float) -> dict[str, Any]:
        """Return the kinetic model's keyword arguments for parameters (V, P)."""
        values = dict(zip(self.free, points.T, strict=True))
        return {"t1_tissue": values.pop("T1map", t1), **values, **self.fixed}

    def _starts(self, measured: np.ndarray, t1: float) -> list[np.ndarray]:
        """Return each voxel's best grid point (V, P) within each part of the ATT range.

        The signal is nearly proportional to CBF, so CBF needs no grid: it scales the best-matching curve.
        """
        other_axes = [low + (high - low) * np.array(_GRID_FRACTIONS) for low, high in self.bounds[2:]]
        att_axis = np.arange(_ATT_GRID_STEP / 2, self.bounds[1, 1], _ATT_GRID_STEP)
        starts = []
        for att in filter(len, np.array_split(att_axis, _N_STARTS)):
            grid = np.array(list(itertools.product([REFERENCE_CBF], att, *other_axes)))
            shapes = self.signal(grid, t1)
            norms = np.linalg.norm(shapes, axis=1) + 1e-100
            projections = measured @ shapes.T / norms
            best = projections.argmax(axis=1)
            start = grid[best]
            start[:, 0] *= projections.max(axis=1) / norms[best]
            starts.append(np.clip(start, *self.bounds.T))
        return starts
