"""The blur of a 3D readout, from how the perfusion image departs from the tissue fractions.

Signal decays along the echo train, which spreads each slice over its neighbours as a two-sided exponential.
Undoing that would multiply the noise, so the fractions are blurred to match instead.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

FACTORS = np.arange(8) * 0.1  # by which the kernel falls a voxel; beyond 0.7 no cortex is left to see
_REACH = 10
_TREND_MM = 12.0  # SD of the smooth changes of flow and coil gain, which say nothing about blur
_LEAST_EXPLAINED = 0.05  # of the image's detail; with less, the search would follow noise
_FEWEST_SLICES = 6


def blurred(image: np.ndarray, factors: tuple[float, ...]) -> np.ndarray:
    """Spread along the first three axes, by a kernel that falls with these factors a voxel."""
    for axis, factor in enumerate(factors):
        if factor:
            kernel = factor ** np.abs(np.arange(-_REACH, _REACH + 1))
            image = ndimage.convolve1d(image, kernel / kernel.sum(), axis=axis, mode="nearest")
    return image


def fwhm(factor: float, spacing: float) -> float:
    """The width in mm of the Gaussian that spreads as far."""
    return float(2.355 * spacing * np.sqrt(2 * factor) / (1 - factor))


def estimate_blur(
    perfusion: np.ndarray, tissues: np.ndarray, mask: np.ndarray, spacing: np.ndarray
) -> tuple[float, ...] | None:
    """The factor along each axis; None if the tissues do not show in the image.

    Errors of registration and segmentation look like blur along every axis, and the readout's along one. So
    the least of the three is left out.
    """
    box = tuple(slice(rows.min(), rows.max() + 1) for rows in np.nonzero(mask))
    inside, fractions = mask[box], tissues[box][..., :2].astype(np.float32)
    if min(inside.shape) < _FEWEST_SLICES:
        return None
    sigmas, weight = _TREND_MM / np.asarray(spacing), inside.astype(np.float32)
    nearby = ndimage.gaussian_filter(weight, sigmas) + 1e-6
    level, expected = (
        ndimage.gaussian_filter(image * weight, sigmas) / nearby
        for image in (perfusion[box], fractions @ np.array([3, 1], np.float32))
    )
    gain, target = (level / np.maximum(expected, 1e-6))[inside, None], perfusion[box][inside]

    def unexplained(*columns: np.ndarray) -> float:
        design = np.column_stack([*columns, gain, level[inside]]).astype(float)
        return float(
            np.sum(
                (target - design @ np.linalg.lstsq(design.T @ design, target @ design, rcond=1e-10)[0]) ** 2
            )
        )

    def misfit(factors: np.ndarray) -> float:
        seen = blurred(np.pad(fractions, ((1, 1),) * 3 + ((0, 0),)), tuple(factors))[1:-1, 1:-1, 1:-1]
        return unexplained(seen[inside] * gain)

    factors = np.zeros(3)
    for axis in (*np.argsort(spacing)[::-1], *np.argsort(spacing)[::-1]):
        factors[axis] = _least([misfit(np.where(np.arange(3) == axis, trial, factors)) for trial in FACTORS])
    if not misfit(factors) < (1 - _LEAST_EXPLAINED) * unexplained():
        return None
    variances = 2 * factors / (1 - factors) ** 2 * np.square(spacing)
    excess = (variances - variances.min()) / np.square(spacing)
    return tuple(np.round(excess / (1 + excess + np.sqrt(1 + 2 * excess)), 3).tolist())


def _least(costs: list[float]) -> float:
    """The bottom of the parabola through the lowest cost and its neighbours."""
    best = int(np.clip(np.argmin(costs), 1, len(costs) - 2))
    before, here, after = costs[best - 1 : best + 2]
    if (bend := before - 2 * here + after) <= 0:
        return float(FACTORS[np.argmin(costs)])
    return float(np.clip(FACTORS[best] + FACTORS[1] * (before - after) / (2 * bend), *FACTORS[[0, -1]]))
