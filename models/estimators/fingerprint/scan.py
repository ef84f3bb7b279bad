"""How well each transit time explains each voxel. The signal steps with that time, so it is scanned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, FLIP, T1, FingerprintModel
from ...kinetics.two_compartment_physics import Transit
from ...numerics.compiled import kernel, map_chunks
from ...numerics.grouping import alike_voxels
from .derivatives import stepped_signals
from .likelihood import Likelihood
from .pooling import Prior

STEP = 0.02
GRID = np.arange(0.1, 3.4 + STEP / 2, STEP)  # mean times to the arteries of a voxel's grey matter
COARSE_GRID = GRID[GRID < 2.4]  # enough to judge a model by
_TIMES = np.arange(0, 4.6, STEP)  # at which a part of the label may then arrive
_QUANTILES = 96
_T1_BIN, _FLIP_BIN = 0.3, 15.0  # of log T1; degrees


@dataclass(frozen=True)
class Group:
    """Voxels that share the label's two shapes: in tissue for a unit of CBF, in arteries for one of volume.

    Attributes
    ----------
    products
        (2, V, times) of each voxel's signal with each shape.
    grams
        (3, times, times) of tissue with tissue, tissue with arteries, and arteries with arteries.
    energy, weight
        (V,) the product of each signal with itself, and the inverse of its noise variance.
    """

    voxels: np.ndarray
    t1: np.ndarray
    products: np.ndarray
    grams: np.ndarray
    energy: np.ndarray
    weight: np.ndarray

    def every(self, step: int) -> Group:
        """Some of the voxels."""
        some = np.s_[::step]
        return Group(
            self.voxels[some],
            self.t1[some],
            self.products[:, some],
            self.grams,
            self.energy[some],
            self.weight[some],
        )


def correlate(fit: Likelihood) -> list[Group]:
    """Compare every voxel with a sharp bolus that arrives at each time.

    The label's signal is linear in CBF and arterial volume, and a dispersed bolus is a sum of sharp ones. Its
    shapes change slowly with T1 and flip angle, so that voxels alike in those share them.
    """
    t1, flip = fit.parameters[:, T1], fit.parameters[:, FLIP]
    groups = alike_voxels(np.round(np.log(t1) / _T1_BIN), np.round(flip / _FLIP_BIN), fit.offsets)
    bloodless = fit.parameters.copy()
    bloodless[:, [CBF, ABV]] = 0
    sharp = FingerprintModel(fit.model.acquisition, fit.model.constants, excitation=fit.model.excitation)

    def run(one: slice) -> Group:
        voxels = groups[one.start]
        offset = fit.offsets[voxels[0]]
        shapes, nuisance = _label_shapes(fit, sharp, np.median(bloodless[voxels], axis=0), offset)
        products, energy = np.empty((2, len(voxels), len(_TIMES)), np.float32), np.empty(len(voxels))
        for part in np.array_split(np.arange(len(voxels)), 1 + len(voxels) // 1024):
            static = fit.fitted(sharp.signals(bloodless[voxels[part]], offset, labelled=False))
            blood = fit.corrected(voxels[part]) - static
            products[:, part] = blood.astype(np.float32) @ shapes.swapaxes(1, 2)
            energy[part] = np.einsum("vn,vn->v", blood, blood) - np.square(blood @ nuisance).sum(axis=1)
        grams = np.array([shapes[i] @ shapes[j].T for i, j in ((0, 0), (0, 1), (1, 1))])
        return Group(voxels, t1[voxels], products, grams, energy, fit.noise[voxels] ** -2)

    return map_chunks(run, len(groups), 1, fit.n_threads)


def _label_shapes(
    fit: Likelihood, sharp: FingerprintModel, bloodless: np.ndarray, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """(2, times, N) signal for a unit of CBF and of arterial volume, less what others can mimic (N, K)."""
    amounts, table = np.array([50.0, 0.01]), np.tile(bloodless, (2, len(_TIMES), 1))
    table[..., [CBF, ABV]], table[..., ATT] = np.diag(amounts)[:, None], _TIMES
    # These span MT rate, T1, flip angle, slow water and M0.
    static = fit.fitted(stepped_signals(sharp, bloodless[None], offset, labelled=False))[0, 2:]
    shapes = (fit.fitted(sharp.signals(table, offset)) - static[-1]) / amounts[:, None, None]
    nuisance = np.linalg.qr(np.column_stack([static.T, fit.basis * static[-1][:, None]]))[0]
    return (shapes - shapes @ nuisance @ nuisance.T).astype(np.float32), nuisance


class Scan:
    """The likelihood over some of ``GRID``, for one way in which label travels."""

    def __init__(self, transit: Transit, grid: np.ndarray = GRID) -> None:
        self.transit, self.grid = transit, grid
        means = np.concatenate([grid, grid + transit.white_delay]) if transit.white_delay else grid
        scores = transit.scores(_QUANTILES) if transit.dispersion else np.zeros(1)
        times = means[:, None] + np.outer(transit.spread(means), scores)
        weights = np.array([_shares(times + transit.tissue_lag), _shares(times)])
        self._weights = weights.reshape(2, -1, len(grid), len(_TIMES))  # tissue and arteries, by route

    def __call__(self, group: Group, cbf: Prior, abv: Prior, span: slice = np.s_[:]) -> np.ndarray:
        """(3, V, span): the log likelihood with CBF and arterial volume integrated out, and their means."""
        by_route = self._weights[:, :, span]
        reached = np.flatnonzero(by_route[:, :, [0, -1]].any(axis=(0, 1, 2)))
        used, size = np.s_[reached[0] : reached[-1] + 1], by_route.shape[2]
        by_route = np.ascontiguousarray(by_route[..., used])
        weights = by_route.reshape(2, -1, by_route.shape[-1])
        white = self.transit.white_share(group.t1)[:, None]
        shares = np.hstack([1 - white, white]) if self.transit.white_delay else np.ones_like(white)
        grams = np.empty((3, len(by_route[0]), len(by_route[0]), size), np.float32)
        for pair, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
            half = (weights[i] @ group.grams[pair, used, used]).reshape(by_route.shape[1:])
            grams[pair] = np.einsum("rgk,sgk->rsg", half, by_route[j])
        products = group.products[..., used] @ weights.swapaxes(1, 2)
        priors = np.column_stack(
            [column[group.voxels] for p in (cbf, abv) for column in (p.mean, p.variance)]
        )
        out = np.empty((4, len(shares), size))
        _integrate(products, grams, shares, group.weight, priors, out)
        out[0] -= np.log(out[3], out=out[3])
        return out[:3]

    def log_likelihood(self, groups: Sequence[Group], cbf: Prior, abv: Prior, n_threads: int) -> np.ndarray:
        """(V, G) of all voxels, 0 at each one's best time."""
        result = np.empty((len(cbf.mean), len(self.grid)), np.float32)

        def run(one: slice) -> None:
            curves = self(groups[one.start], cbf, abv)[0]
            result[groups[one.start].voxels] = curves - curves.max(axis=1, keepdims=True)

        map_chunks(run, len(groups), 1, n_threads)
        return result


def log_sum(curves: np.ndarray) -> np.ndarray:
    """(V,) the log of each row's summed exponentials. SciPy's takes five times as long."""
    top = curves.max(axis=1)
    return top + np.log(np.exp(np.maximum(curves - top[:, None], -60), dtype=np.float32).sum(axis=1))


def _shares(times: np.ndarray) -> np.ndarray:
    """Each row's equally likely times (rows, Q), shared out between the two nearest of ``_TIMES``."""
    place = np.clip(times / STEP, 0, len(_TIMES) - 1.001)
    below = place.astype(int)
    cells, size = (below + len(_TIMES) * np.arange(len(times))[:, None]).ravel(), len(times) * len(_TIMES)
    above = (place - below).ravel()
    counts = np.bincount(cells, 1 - above, size) + np.bincount(cells + 1, above, size)
    return (counts.reshape(len(times), -1) / times.shape[1]).astype(np.float32)


@kernel
def _integrate(
    products: np.ndarray,
    grams: np.ndarray,
    shares: np.ndarray,
    weight: np.ndarray,
    priors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (4, V, span): the exponent, the two means, and the root of the posterior's determinant."""
    size = out.shape[2]
    sums = np.empty((5, size))  # two products and three grams, over the routes and in units of noise
    for v in range(len(shares)):
        cbf, abv = priors[v, 0], priors[v, 2]
        cbf_precision, abv_precision = 1 / priors[v, 1], 1 / priors[v, 3]
        constant = cbf**2 * cbf_precision + abv**2 * abv_precision
        sums[:] = 0.0
        for route in range(shares.shape[1]):
            share, first = shares[v, route] * weight[v], np.uint64(route * size)
            for k in range(2):
                for t in range(size):
                    sums[k, t] += share * products[k, v, first + np.uint64(t)]
            for other in range(shares.shape[1]):
                both = share * shares[v, other]
                for k in range(3):
                    for t in range(size):
                        sums[2 + k, t] += both * grams[k, route, other, t]
        for t in range(size):
            g, gg, gh = sums[0, t] + cbf * cbf_precision, sums[2, t] + cbf_precision, sums[3, t]
            hh = max(sums[4, t] - gh**2 / gg, 0.0) + abv_precision
            h = sums[1, t] + abv * abv_precision - g * gh / gg
            out[0, v, t] = (g**2 / gg + h**2 / hh - constant) / 2
            out[1, v, t], out[2, v, t] = (g - gh * h / hh) / gg, h / hh
            out[3, v, t] = np.sqrt(gg * hh)
