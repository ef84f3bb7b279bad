"""Partial-volume correction by local linear regression (Asllani 2008), with Gaussian weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimators.noise import neighbour_correlation
from ..numerics.resampling import FWHM_PER_SIGMA
from .volume import Volume

KERNEL_FWHM_MM = 12.0
LEAST_FRACTION = 0.1
# Where a tissue is nearly absent from the kernel, its value leans on the whole brain's.
_SHRINKAGE = 0.003
# What no residual shows: wrong fractions, and a voxel's own departure from the kernel's mean.
_FRACTION_ERROR = 0.1
_FILLED, _FEWEST_FILLED = 0.9, 100  # voxels that lie wholly in the brain give the tissues' M0
_COIL_MM = 12.0  # SD of the coil's shading: wider than a gyrus


@dataclass(frozen=True)
class PureTissues:
    """(X, Y, Z, 2) values of pure grey and white matter, and their SDs; 0 outside the mask."""

    values: np.ndarray
    sd: np.ndarray


def shares_of_m0(m0: Volume, tissues: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each tissue's (X, Y, Z, 3) share of the M0 that CBF was divided by, which is its weight in that CBF.

    It differs from the tissue's fraction, since white matter is darker than grey, and the brain's edge too.
    """
    filled = mask & (tissues.sum(axis=-1) > _FILLED)
    if filled.sum() < _FEWEST_FILLED or not np.ptp(m0.data[mask]) > 1e-3 * m0.data[mask].max():
        return tissues

    def coil(densities: np.ndarray) -> np.ndarray:
        sums = (
            m0.holding(np.stack([m0.data, tissues @ densities], axis=-1) * filled[..., None])
            .smoothed(_COIL_MM)
            .data
        )
        return (sums[..., 0] + 1e-6 * m0.data[filled].mean()) / (sums[..., 1] + 1e-6)

    densities = np.ones(3)
    for _ in range(2):
        densities = np.linalg.lstsq(tissues[filled], (m0.data / coil(densities))[filled], rcond=None)[0].clip(
            0.5, 1.5
        )
    relative = np.clip(m0.data / coil(densities), 0.5, 2)
    return tissues * densities / relative[..., None]


def correct_partial_volume(cbf: Volume, tissues: np.ndarray, mask: np.ndarray) -> PureTissues:
    """A voxel's CBF is taken as the sum of each tissue's fraction times its CBF. CSF has no flow."""
    found = _separate(cbf, tissues[..., :2], mask, np.ones(mask.shape))
    return PureTissues(found.values, np.hypot(found.sd, _FRACTION_ERROR * found.values))


def correct_transit_time(
    att: Volume, att_sd: np.ndarray, tissues: np.ndarray, pure_cbf: np.ndarray, mask: np.ndarray
) -> PureTissues:
    """A voxel's ATT is the mean of its tissues', weighted by their flow, which also sets its precision."""
    flows = tissues[..., :2] * np.maximum(pure_cbf, 0) * mask[..., None]
    total = flows.sum(axis=-1)
    found = _separate(att, flows / (total[..., None] + 1e-9), mask, total / (total[mask].mean() + 1e-9))
    # Much of ATT's error is shared by neighbours, and no kernel averages it away.
    weights = flows**2
    both = att.holding(np.concatenate([weights * att_sd[..., None], weights], axis=-1))
    sums = both.smoothed(KERNEL_FWHM_MM / FWHM_PER_SIGMA).data
    return PureTissues(
        found.values, np.hypot(found.sd, sums[..., :2] / (sums[..., 2:] + 1e-9)) * mask[..., None]
    )


def _separate(image: Volume, shares: np.ndarray, mask: np.ndarray, weight: np.ndarray) -> PureTissues:
    design, target = (shares * weight[..., None])[mask].astype(float), (image.data * weight)[mask]
    sigma = KERNEL_FWHM_MM / FWHM_PER_SIGMA

    def local_mean(columns: np.ndarray, sigma: float) -> np.ndarray:
        volumes = np.zeros((*mask.shape, columns.shape[1] + 1), np.float32)
        volumes[mask] = np.column_stack([columns, np.ones(len(columns))])
        sums = image.holding(volumes).smoothed(sigma).data[mask].astype(float)
        return sums[:, :-1] / sums[:, -1:]

    overall = np.linalg.lstsq(design, target, rcond=None)[0]
    rest, products = target - design @ overall, design[:, [0, 0, 1]] * design[:, [0, 1, 1]]
    means, square = local_mean(np.column_stack([products, design * rest[:, None]]), sigma), [[0, 1], [1, 2]]
    inverse = np.linalg.inv(means[:, square] + _SHRINKAGE * np.eye(2))
    change = (inverse @ means[:, 3:, None])[..., 0]

    # The sandwich estimate. A Gaussian's square is a narrower one, and neighbours' errors are alike.
    residual = rest - (design * change).sum(axis=1)
    scatter = local_mean(products * residual[:, None] ** 2, sigma / np.sqrt(2))[:, square]
    alike = np.array(neighbour_correlation(mask, residual[:, None]))
    widths = np.maximum(2 * np.sqrt(np.pi) * sigma / image.spacing * (1 - alike) / (1 + alike), 1)
    variance = np.einsum("vij,vjk,vik->vi", inverse, scatter, inverse) / np.minimum(widths, mask.shape).prod()
    # What was borrowed from the whole brain is as uncertain as the tissue's spread over it.
    variance += _SHRINKAGE * np.einsum("vii->vi", inverse) * change.var(axis=0)
    values, sd = np.zeros((2, *mask.shape, 2), np.float32)
    values[mask], sd[mask] = overall + change, np.sqrt(np.abs(variance))
    return PureTissues(values, sd)
