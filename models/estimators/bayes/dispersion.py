"""One dispersion for the scan, from the evidence in small blocks of its best-perfused voxels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.buxton import BUXTON
from ...kinetics.dispersion import Dispersed
from ...kinetics.look_locker import LookLocker
from ...kinetics.model import KineticModel
from ...kinetics.multi_echo import MultiEcho
from .att_grid import AttGrid, Table, cells
from .noise import Noise

PRIOR_MEAN, PRIOR_SD = 0.19, 0.04  # about what real scans give
# Weight, mean and SD: usual heads; plug flow, as in a simulation or a phantom; and anything else.
_PRIOR = ((0.77, PRIOR_MEAN, PRIOR_SD), (0.2, 0.0, 0.02), (0.03, PRIOR_MEAN, 0.15))
# Finite exchange and dispersion look alike in a curve, and a bolus that shows the one has met vessels that
# cause the other. So the exchange time rises from none at plug flow to 0.24 s at the prior's mean, and
# levels off at the long end of what is measured (1/kw; Bladt 2020 has a kw of 1.8/s).
_LONGEST_EXCHANGE, _LONGEST_AT = 0.6, 0.3
_LEVELS = np.arange(5) * 0.1  # the evidence is smooth enough to interpolate between these
_BLOCK_SNR = 25  # where a curve's shape, and not the arterial term's prior, decides
_WIDEST_BLOCK = 4  # voxels; across more, ATT's own gradient would pass for dispersion
_MOST_BLOCKS = 600  # a limit on the time that it takes
_FINEST = 4  # times the grid's points; at 8 the tables' own errors pass for dispersion in noiseless data
_INDEPENDENT_BLOCKS = 40  # the model's errors are regional, so a brain holds no more evidence than these
_ODD_BLOCKS = 0.1  # the odds that a block has a dispersion of its own, as across a lesion's edge
_MOST_ARTERIAL = 0.6  # were arteries allowed in every block, they could stand in for any shape
_LOG_T1_SD = 0.15  # how far the given tissue T1 may be off (Bladt 2020, Table 1)
_ATT_SD = 0.3  # seconds: what is known of a block's ATT before its data
_ROUNDS = 30


@dataclass(frozen=True)
class Dispersion:
    """The SD of the transit time over its mean, how uncertain that is, and where it came from."""

    value: float
    sd: float
    source: str


def model_with(dispersion: float, like: KineticModel = BUXTON, *, exchange: bool = True) -> KineticModel:
    """The kinetic model of ``bayes``, read out as ``like`` is. Echoes measure the exchange themselves."""
    if isinstance(like, LookLocker | MultiEcho):
        exchange &= not isinstance(like, MultiEcho)
        return replace(like, inner=model_with(dispersion, like.inner, exchange=exchange))
    texch = _LONGEST_EXCHANGE * min(dispersion / _LONGEST_AT, 1) ** 2 * exchange
    return Dispersed(dispersion, round(texch, 4)) if dispersion else BUXTON


def learn_dispersion(grid: AttGrid, mask: np.ndarray, noise: Noise) -> Dispersion:
    """The posterior mean and SD."""
    (y, variance, voxels), like = _blocks(grid, mask, noise), grid.curves.model
    # On precise data the grid's step would hide how much better the right model fits. Fewer blocks do there.
    floor = grid.least_variance(y, grid.tables(model_with(0, like), voxels[-1:]))
    factor = int(np.clip(np.ceil(np.sqrt(np.median(floor / variance))), 1, _FINEST))
    grid, kept = grid.finer(factor), slice(None, None, -(-factor * len(y) // _MOST_BLOCKS))
    y, variance = y[kept], np.maximum(variance, floor / factor**2)[kept]
    groups, members = np.unique(voxels[kept], return_inverse=True)
    weight = min(_INDEPENDENT_BLOCKS / len(y), 1)
    found = []
    for level in _LEVELS:
        tables, longer = (grid.tables(model_with(level, like), groups, t1) for t1 in (1, np.exp(0.05)))
        by_t1 = (longer.tissue - tables.tissue)[members] / 0.05
        table = Table(*(part[..., members, :, :] for part in tables))
        found.append(_evidence(grid, table, by_t1, y, variance, noise.gain_variance, weight))
    own, common = map(np.array, zip(*found, strict=True))
    own = np.exp(own - own.max(axis=0))
    evidence = weight * np.log(own + _ODD_BLOCKS * own.mean(axis=0)).sum(axis=1) + common
    fine = np.linspace(0, _LEVELS[-1], 81)
    density = np.interp(fine, _LEVELS, evidence) + _curvature(fine, evidence)
    prior = sum(share / sd * np.exp(-0.5 * ((fine - mean) / sd) ** 2) for share, mean, sd in _PRIOR)
    weights = prior * np.exp(density - density.max())
    mean = np.average(fine, weights=weights)
    sd = np.sqrt(np.average((fine - mean) ** 2, weights=weights))
    return Dispersion(round(float(mean), 3), round(float(sd), 3), "learnt from the scan")


def _curvature(fine: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """What a parabola adds to straight lines between the levels, so that a peak can lie between them."""
    bends = np.minimum(np.pad(np.diff(evidence, 2), 1, mode="edge"), 0)
    share = fine / _LEVELS[1] % 1
    return -np.interp(fine, _LEVELS, bends) * share * (1 - share) / 2


def _blocks(grid: AttGrid, mask: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean curves (N, K) of patches within a slice, their (N,) variance, and a voxel for each."""
    variance = noise.variance / grid.signal_unit**2 + 1e-12
    snr = np.sqrt(np.quantile((grid.y.astype(float) ** 2).sum(axis=1) / variance, 0.75)) + 1e-6
    width = int(np.clip(np.ceil(_BLOCK_SNR / snr), 1, _WIDEST_BLOCK))
    timing, position = grid.curves.timing, np.argwhere(mask)
    across = timing.slice_axis if timing.slice_offsets else 2 - int(np.argmin(mask.shape[::-1]))
    # Counted from the middle, so that flipping the image changes no block.
    offset = position - (position.min(axis=0) + position.max(axis=0)) / 2
    cell = np.where(np.arange(3) == across, position, np.sign(offset) * np.ceil(np.abs(offset) / width))
    key = (cell.astype(int) + max(mask.shape)) @ (2 * max(mask.shape) + 1) ** np.arange(3)
    _, first, member = np.unique(key, return_index=True, return_inverse=True)
    precision = np.bincount(member, 1 / variance)
    y = np.array([np.bincount(member, column / variance) for column in grid.y.T]).T / precision[:, None]
    shared = np.prod(
        [1 + 2 * (1 - 1 / width) * r for axis, r in enumerate(noise.correlation) if axis != across]
    )
    # White matter has another T1, and its blocks would be mixtures. Each slice keeps its stronger half.
    level, offsets = y @ grid.roots, grid.curves.offsets[first]
    strong = np.zeros(len(y), bool)
    for within in (offsets == value for value in np.unique(offsets)):
        strong |= within & (level >= np.median(level[within]))
    kept = np.flatnonzero(strong)[np.argsort(level[strong])]
    stand_in = np.empty(len(variance), int)
    for voxels in grid.groups:
        stand_in[voxels] = voxels[0]
    return y[kept], shared / precision[kept], stand_in[first[kept]]


def _evidence(
    grid: AttGrid,
    table: Table,
    by_t1: np.ndarray,
    y: np.ndarray,
    variance: np.ndarray,
    gain_variance: np.ndarray,
    weight: float,
) -> tuple[np.ndarray, float]:
    """Each block's log probability at the likeliest errors common to all, and those errors' log prior."""
    precision = (1 / variance[:, None]).astype(np.float32)
    tissue, artery, plain, arterial, peak = cells(table, y.astype(np.float32), precision, grid.has_arteries)
    prior, chance, total = _population(grid.att, plain, arterial.sum(axis=0), 0.3 * grid.has_arteries)
    flow, in_arteries = (1 - chance) * plain * prior / total * tissue.flow, np.zeros_like(y)
    if artery is not None:
        share, volume = chance * arterial * prior / total, artery.volume()[0]
        flow += (share * (tissue.flow - artery.flow_per_volume * volume)).sum(axis=0)
        in_arteries = np.einsum("hng,hngk->nk", share * volume, table.arteries)
    in_tissue, by_att, by_t1 = (
        np.einsum("ng,ngk->nk", flow, part) for part in (table.tissue, table.slope, by_t1)
    )

    # Labeling varies from shot to shot, and T1 is not known exactly. Both bend every block's curve alike, and
    # would pass for dispersion. They are fitted, to first order.
    fitted, identity = in_tissue + in_arteries, np.eye(y.shape[1])
    common = np.concatenate([fitted[:, :, None] * identity, by_t1[:, :, None]], axis=2)
    own = np.stack([in_tissue, _ATT_SD * by_att, in_arteries], axis=2)
    covariance = variance[:, None, None] * identity + own @ own.swapaxes(1, 2)
    information = common.swapaxes(1, 2) @ np.linalg.solve(covariance, common)
    pull = np.einsum("nkp,nk->np", common, (y - fitted) * precision)
    stiffness = 1 / np.r_[gain_variance + 1e-8, _LOG_T1_SD**2]
    errors = np.linalg.solve(weight * information.sum(axis=0) + np.diag(stiffness), weight * pull.sum(axis=0))
    explained = pull @ errors - information @ errors @ errors / 2
    return (np.log(total) + peak)[:, 0] + explained, float(-stiffness @ errors**2 / 2)


def _population(
    att: np.ndarray, plain: np.ndarray, arterial: np.ndarray, chance: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The likeliest smooth (G,) distribution of ATT and chance of an artery; and the (N, 1) likelihoods."""
    smoothing = np.exp(-0.5 * ((att[:, None] - att.astype(float)) / (_ATT_SD / 3)) ** 2)
    smoothing /= smoothing.sum(axis=0)
    plain, arterial, weights = plain @ smoothing, arterial @ smoothing, np.full(len(att), 1 / len(att))
    for _ in range(_ROUNDS):
        with_artery = chance * (arterial @ weights)
        inverse = 1 / ((1 - chance) * (plain @ weights) + with_artery)
        weights = weights * ((1 - chance) * (inverse @ plain) + chance * (inverse @ arterial)) / len(inverse)
        chance = min(float((with_artery * inverse).mean()), _MOST_ARTERIAL)
    return (
        smoothing @ weights,
        chance,
        ((1 - chance) * (plain @ weights) + chance * (arterial @ weights))[:, None],
    )
