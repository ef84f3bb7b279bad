"""The duration of a PASL bolus that is not cut off, from many voxels together."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..kinetics.model import apparent_t1
from ..numerics.neighbours import Lattice, gaussian_taps
from ..parameters import PARAMETERS
from .contract import FitInput
from .curves import USUAL_CBF, Curves, t1_levels
from .noise import noise_variance
from .spatial.predictors import Normal

_RANGE = PARAMETERS["bolus"].bounds
_STEP = 0.05
_ATT_STEP = 0.025
_WINDOW, _REACH = 2.5, 6  # voxels: one artery's territory shares its bolus
_LEADS = (0.3, 0.55)  # seconds by which label reaches a voxel's arteries before its tissue
_COST_OF_ARTERY = 3.0  # in log-likelihood: noise alone pays it in about one voxel of a hundred
_FEWEST_FOR_ARTERIES = 5  # one more than CBF, ATT, the bolus and arterial volume
_REGIONAL_SD = 0.15  # seconds about the brain's own value


def common_bolus(data: FitInput, curves: Curves) -> float:
    """The one duration that fits the brain best."""
    levels, log_likelihood = _likelihood(data, curves)
    return float(_moments(levels, log_likelihood.sum(axis=1, keepdims=True)).mean[0])


def regional_bolus(data: FitInput, curves: Curves, *, local: bool = True) -> Normal:
    """A smooth map of the duration; without ``local``, the brain's one value in every voxel."""
    levels, log_likelihood = _likelihood(data, curves)
    whole = _moments(levels, log_likelihood.sum(axis=1, keepdims=True))
    if not local:
        return Normal(*(np.repeat(x, len(curves.mean)) for x in (whole.mean, whole.variance)))
    lattice, taps = Lattice(data.mask, _REACH), gaussian_taps(data.mask, data.voxel_size, _WINDOW, _REACH)
    pooled = np.array([lattice.sum(row, taps) for row in log_likelihood])
    prior = -0.5 * (levels[:, None] - whole.mean) ** 2 / (whole.variance + _REGIONAL_SD**2)
    return _moments(levels, pooled + prior)


def cbf_variance_from_bolus(curves: Curves, cbf: np.ndarray, att: np.ndarray, bolus: Normal) -> np.ndarray:
    """What the bolus's uncertainty adds to the variance of (V,) CBF."""
    sd = np.minimum(np.sqrt(bolus.variance), bolus.mean / 2)
    shorter, longer = (curves.unit_curves(att, curves.t1_tissue, bolus.mean + side * sd) for side in (-1, 1))
    return (cbf * curves.amplitude(longer - shorter, longer + shorter)) ** 2


def _likelihood(data: FitInput, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Durations, and their (durations, V) log-likelihood. One past the last readout fits like any longer.

    ATT is integrated over: at its best value in each voxel, a short bolus would win by fitting the noise.
    So are arteries allowed, whose early peak would otherwise pass for a short bolus of high flow.
    """
    longest = np.clip(curves.timing.times.max(), 2 * _RANGE[0], _RANGE[1])
    levels = np.linspace(_RANGE[0], longest, round((longest - _RANGE[0]) / _STEP) + 1)
    t1 = apparent_t1(USUAL_CBF, t1_levels(curves.t1_tissue, 0.06), data.constants.partition_coefficient)
    roots = np.sqrt(curves.counts)
    y, groups = curves.mean * roots, curves.groups(t1)

    def fits(voxels: np.ndarray, leads: tuple[float, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each duration: the (ATTs, voxels) squares that tissue explains, and each lead's artery adds."""
        offset, values = curves.offsets[voxels[0]], y[voxels].T.astype(np.float32)
        att = np.arange(0, float(curves.longest_att(offset)), _ATT_STEP)[:, None]
        at = curves.readouts(offset, levels[:, None, None])
        tissue = _unit(roots * curves.model.tissue(at, att, t1[voxels[0]]))
        arteries = np.zeros((len(leads), *tissue.shape), np.float32)
        for n, lead in enumerate(leads):
            artery = roots * curves.model.artery(at, np.maximum(att - lead, att / 3))
            arteries[n] = _unit(artery - tissue * (artery * tissue).sum(axis=-1, keepdims=True))
        for table, others in zip(tissue, arteries.swapaxes(0, 1), strict=True):
            yield np.maximum(table @ values, 0) ** 2, np.maximum(others @ values, 0) ** 2

    best = np.empty(len(y))
    for voxels in groups:
        best[voxels] = np.max([explained.max(axis=0) for explained, _ in fits(voxels, ())], axis=0)
    squares = curves.scatter + np.maximum((y**2).sum(axis=1) - best, 0)
    variance, _ = noise_variance(data, squares, len(curves.columns) - 3, curves.mean)
    scale = (0.5 / np.maximum(variance, 2e-4 * best)).astype(np.float32)  # no peak is narrower than the grid
    result, leads = np.empty((len(levels), len(y))), _LEADS * (len(roots) >= _FEWEST_FOR_ARTERIES)
    for voxels in groups:
        for level, (explained, added) in enumerate(fits(voxels, leads)):
            with_artery = added.max(axis=0, initial=0) * scale[voxels] - _COST_OF_ARTERY
            explained = explained * scale[voxels] + np.maximum(with_artery, 0)
            peak = explained.max(axis=0)
            result[level, voxels] = peak + np.log(np.exp(np.maximum(explained - peak, -30)).sum(axis=0))
    return levels, result - best * scale


def _unit(curves: np.ndarray) -> np.ndarray:
    return (curves / (np.linalg.norm(curves, axis=-1, keepdims=True) + 1e-9)).astype(np.float32)


def _moments(levels: np.ndarray, log_density: np.ndarray) -> Normal:
    """A peak narrower than the levels' spacing is widened, so that its mean can lie between them."""
    peak, columns = np.clip(log_density.argmax(axis=0), 1, len(levels) - 2), np.arange(log_density.shape[1])
    curvature = (
        2 * log_density[peak, columns] - log_density[peak - 1, columns] - log_density[peak + 1, columns]
    )
    weights = np.exp((log_density - log_density.max(axis=0)) * 3 / np.maximum(curvature, 3))
    weights /= weights.sum(axis=0)
    mean = levels @ weights
    return Normal(mean, np.maximum(levels**2 @ weights - mean**2, _STEP**2 / 12))
