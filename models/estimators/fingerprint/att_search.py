"""The likelihood of each voxel's ATT on a grid, with CBF and aBV integrated out.

The signal is a step function of ATT, so gradients cannot find it. The label's part of the signal is linear:
CBF times a tissue curve, plus aBV times an arterial curve. A dispersed bolus is a weighted sum of undispersed
ones. So ``project_on_label_curves`` compares the data once with undispersed curves at every arrival time, and
``AttLikelihood`` then evaluates any transit model cheaply, as weighted sums of those inner products.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, FLIP, T1, FingerprintModel
from ...kinetics.two_compartment_physics import Transit
from ...numerics.compiled import kernel, map_chunks
from ...numerics.voxel_rows import group_voxels
from ...scan.physiology import REFERENCE_CBF
from .derivatives import perturbed_signals
from .likelihood import FitState
from .spatial_prior import Gaussian

ATT_STEP = 0.02  # seconds
ATT_GRID = np.arange(0.1, 3.4 + ATT_STEP / 2, ATT_STEP)  # mean times to the arteries of a voxel's grey matter
SHORT_ATT_GRID = ATT_GRID[ATT_GRID < 2.4]  # enough for comparing models, and faster
_ARRIVAL_TIMES = np.arange(0, 4.6, ATT_STEP)  # the T times at which any part of a dispersed bolus may arrive
_N_QUANTILES = 96  # equally probable transit times that represent a dispersed bolus
_LOG_T1_BIN = 0.3
_FLIP_BIN = 15.0  # degrees
_CURVE_AMPLITUDES = np.array([REFERENCE_CBF, 0.01])  # the CBF and aBV at which the curves are simulated
_CURVE_PAIRS = ((0, 0), (0, 1), (1, 1))  # tissue with tissue, tissue with artery, artery with artery
_CHUNK_VOXELS = 1024


@dataclass(frozen=True)
class VoxelGroup:
    """Voxels of one slice time and of similar T1 and flip angle, which share their label curves.

    Attributes
    ----------
    voxels, t1
        (n,) their indices in the fit, and their T1s in seconds.
    products
        (2, n, T) the inner products of each voxel's label signal with the tissue and the arterial curves.
    grams
        (3, T, T) the inner products among the curves, in the order of ``_CURVE_PAIRS``.
    energy
        (n,) the sum of squares of each voxel's label signal.
    precision
        (n,) the inverse of each voxel's noise variance.
    """

    voxels: np.ndarray
    t1: np.ndarray
    products: np.ndarray
    grams: np.ndarray
    energy: np.ndarray
    precision: np.ndarray

    def thinned(self, step: int) -> VoxelGroup:
        """Return the group with only every ``step``-th voxel."""
        kept = np.s_[::step]
        return VoxelGroup(
            self.voxels[kept],
            self.t1[kept],
            self.products[:, kept],
            self.grams,
            self.energy[kept],
            self.precision[kept],
        )


def project_on_label_curves(fit: FitState) -> list[VoxelGroup]:
    """Group the voxels, and project their label signal on the curves of an undispersed bolus at each time.

    A voxel's label signal is its measured signal minus the model of its static tissue.
    """
    t1, flip = fit.parameters[:, T1], fit.parameters[:, FLIP]
    groups = group_voxels(np.round(np.log(t1) / _LOG_T1_BIN), np.round(flip / _FLIP_BIN), fit.offsets)
    without_blood = fit.parameters.copy()
    without_blood[:, [CBF, ABV]] = 0
    model = FingerprintModel(fit.model.acquisition, fit.model.constants, excitation=fit.model.excitation)

    def project_group(which: slice) -> VoxelGroup:
        voxels = groups[which.start]
        offset = fit.offsets[voxels[0]]
        curves, nuisance = _label_curves(fit, model, np.median(without_blood[voxels], axis=0), offset)
        products, energy = np.empty((2, len(voxels), len(_ARRIVAL_TIMES)), np.float32), np.empty(len(voxels))
        for chunk in np.array_split(np.arange(len(voxels)), 1 + len(voxels) // _CHUNK_VOXELS):
            static = fit.kept_frames(model.signals(without_blood[voxels[chunk]], offset, labelled=False))
            label = fit.corrected_series(voxels[chunk]) - static
            products[:, chunk] = label.astype(np.float32) @ curves.swapaxes(1, 2)
            energy[chunk] = np.einsum("vn,vn->v", label, label) - np.square(label @ nuisance).sum(axis=1)
        grams = np.array([curves[i] @ curves[j].T for i, j in _CURVE_PAIRS])
        return VoxelGroup(voxels, t1[voxels], products, grams, energy, fit.noise_sd[voxels] ** -2)

    return map_chunks(project_group, len(groups), 1, fit.n_threads)


def _label_curves(
    fit: FitState, model: FingerprintModel, without_blood: np.ndarray, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate one group's tissue and arterial curves, and remove the part that other terms could explain.

    Parameters
    ----------
    fit
        Gives the kept frames and the drift curves.
    model
        Without dispersion or delays.
    without_blood
        (6,) the group's typical parameters, with a CBF and an aBV of 0.
    offset
        Its slice time offset in seconds.

    Returns
    -------
    curves : numpy.ndarray
        (2, T, N) the signal for a CBF of 1 and for an aBV of 1, at each arrival time.
    nuisance : numpy.ndarray
        (N, K) an orthonormal basis of what was removed: MT rate, T1, flip angle, long-T1 water, M0 and drift.
    """
    table = np.tile(without_blood, (2, len(_ARRIVAL_TIMES), 1))
    table[..., [CBF, ABV]], table[..., ATT] = np.diag(_CURVE_AMPLITUDES)[:, None], _ARRIVAL_TIMES
    static = fit.kept_frames(perturbed_signals(model, without_blood[None], offset, labelled=False))[0, 2:]
    curves = (fit.kept_frames(model.signals(table, offset)) - static[-1]) / _CURVE_AMPLITUDES[:, None, None]
    nuisance = np.linalg.qr(np.column_stack([static.T, fit.drift_basis * static[-1][:, None]]))[0]
    return (curves - curves @ nuisance @ nuisance.T).astype(np.float32), nuisance


class AttLikelihood:
    """The likelihood of each of the G ATTs of a ``grid``, under one ``transit`` model.

    The label takes one route to a voxel, or two if it reaches white matter later than grey matter.
    """

    def __init__(self, transit: Transit, grid: np.ndarray = ATT_GRID) -> None:
        self.transit, self.grid = transit, grid
        means = np.concatenate([grid, grid + transit.white_delay]) if transit.white_delay else grid
        scores = transit.scores(_N_QUANTILES) if transit.dispersion else np.zeros(1)
        times = means[:, None] + np.outer(transit.spread(means), scores)
        weights = np.array([_arrival_histograms(times + transit.tissue_lag), _arrival_histograms(times)])
        # (tissue and arteries, routes, G, T): the fraction of the label that arrives at each time.
        self._weights = weights.reshape(2, -1, len(grid), len(_ARRIVAL_TIMES))

    def of_group(self, group: VoxelGroup, cbf: Gaussian, abv: Gaussian, span: slice = np.s_[:]) -> np.ndarray:
        """Evaluate the likelihood for one group of n voxels, integrating CBF and aBV over their priors.

        Parameters
        ----------
        group
            From ``project_on_label_curves``.
        cbf, abv
            Priors (V,) for all voxels of the fit.
        span
            The part of the grid to evaluate.

        Returns
        -------
        numpy.ndarray
            (3, n, span): the log marginal likelihood up to a constant for each voxel, and the posterior
            means of CBF and of aBV.
        """
        by_route = self._weights[:, :, span]
        # Only the arrival times between those of the first and the last ATT need to be summed.
        reached = np.flatnonzero(by_route[:, :, [0, -1]].any(axis=(0, 1, 2)))
        used, size = np.s_[reached[0] : reached[-1] + 1], by_route.shape[2]
        by_route = np.ascontiguousarray(by_route[..., used])
        weights = by_route.reshape(2, -1, by_route.shape[-1])
        white = self.transit.white_share(group.t1)[:, None]
        fractions = np.hstack([1 - white, white]) if self.transit.white_delay else np.ones_like(white)
        grams = np.empty((3, len(by_route[0]), len(by_route[0]), size), np.float32)
        for pair, (i, j) in enumerate(_CURVE_PAIRS):
            half = (weights[i] @ group.grams[pair, used, used]).reshape(by_route.shape[1:])
            grams[pair] = np.einsum("rgk,sgk->rsg", half, by_route[j])
        products = group.products[..., used] @ weights.swapaxes(1, 2)
        priors = np.column_stack(
            [column[group.voxels] for prior in (cbf, abv) for column in (prior.mean, prior.variance)]
        )
        out = np.empty((4, len(fractions), size))
        _marginalise(products, grams, fractions, group.precision, priors, out)
        out[0] -= np.log(out[3], out=out[3])
        return out[:3]

    def of_all_voxels(
        self, groups: Sequence[VoxelGroup], cbf: Gaussian, abv: Gaussian, n_threads: int
    ) -> np.ndarray:
        """Return the log likelihood (V, G) of every voxel, shifted so that each voxel's maximum is 0.

        Parameters
        ----------
        groups
            All the groups of the fit.
        cbf, abv
            Priors (V,), over which those two are integrated.
        n_threads
            For the groups.
        """
        result = np.empty((len(cbf.mean), len(self.grid)), np.float32)

        def evaluate_group(which: slice) -> None:
            group = groups[which.start]
            log_likelihood = self.of_group(group, cbf, abv)[0]
            result[group.voxels] = log_likelihood - log_likelihood.max(axis=1, keepdims=True)

        map_chunks(evaluate_group, len(groups), 1, n_threads)
        return result


def log_sum_exp(values: np.ndarray) -> np.ndarray:
    """Return ``log(sum(exp(row)))`` of each row. SciPy's ``logsumexp`` takes five times as long."""
    top = values.max(axis=1)
    return top + np.log(np.exp(np.maximum(values - top[:, None], -60), dtype=np.float32).sum(axis=1))


def _arrival_histograms(times: np.ndarray) -> np.ndarray:
    """Turn each row of equally probable times (rows, Q) into weights (rows, T) on ``_ARRIVAL_TIMES``.

    Each time is divided between its two nearest grid points by linear interpolation.
    """
    position = np.clip(times / ATT_STEP, 0, len(_ARRIVAL_TIMES) - 1.001)
    below = position.astype(int)
    bins = (below + len(_ARRIVAL_TIMES) * np.arange(len(times))[:, None]).ravel()
    upper_weight, size = (position - below).ravel(), len(times) * len(_ARRIVAL_TIMES)
    counts = np.bincount(bins, 1 - upper_weight, size) + np.bincount(bins + 1, upper_weight, size)
    return (counts.reshape(len(times), -1) / times.shape[1]).astype(np.float32)


@kernel
def _marginalise(
    products: np.ndarray,
    grams: np.ndarray,
    fractions: np.ndarray,
    precision: np.ndarray,
    priors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Integrate the Gaussian likelihood over CBF and aBV in closed form, for n voxels at G ATTs.

    Parameters
    ----------
    products
        (2, n, routes * G) inner products of the data with the tissue and the arterial curves.
    grams
        (3, routes, routes, G) inner products among the curves, in the order of ``_CURVE_PAIRS``.
    fractions
        (n, routes) the fraction of each voxel's label that takes each route.
    precision
        (n,) the inverse noise variance.
    priors
        (n, 4) the prior mean and variance of CBF, and those of aBV.
    out
        Output (4, n, G): the exponent of the integral, the posterior means of CBF and of aBV, and the square
        root of the determinant of their posterior precision.
    """
    size = out.shape[2]
    sums = np.empty((5, size))  # the two products and three grams, summed over routes, in units of noise
    for v in range(len(fractions)):
        cbf, abv = priors[v, 0], priors[v, 2]
        cbf_precision, abv_precision = 1 / priors[v, 1], 1 / priors[v, 3]
        constant = cbf**2 * cbf_precision + abv**2 * abv_precision
        sums[:] = 0.0
        for route in range(fractions.shape[1]):
            weight, first = fractions[v, route] * precision[v], np.uint64(route * size)
            for k in range(2):
                for t in range(size):
                    sums[k, t] += weight * products[k, v, first + np.uint64(t)]
            for other in range(fractions.shape[1]):
                pair_weight = weight * fractions[v, other]
                for k in range(3):
                    for t in range(size):
                        sums[2 + k, t] += pair_weight * grams[k, route, other, t]
        for t in range(size):
            # Solve the 2 x 2 system by eliminating CBF. In tt, ta and aa, t is tissue and a is artery.
            tissue, tt, ta = sums[0, t] + cbf * cbf_precision, sums[2, t] + cbf_precision, sums[3, t]
            aa = max(sums[4, t] - ta**2 / tt, 0.0) + abv_precision
            artery = sums[1, t] + abv * abv_precision - tissue * ta / tt
            out[0, v, t] = (tissue**2 / tt + artery**2 / aa - constant) / 2
            out[1, v, t], out[2, v, t] = (tissue - ta * artery / aa) / tt, artery / aa
            out[3, v, t] = np.sqrt(tt * aa)
